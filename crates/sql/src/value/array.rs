//! The elements of arrays, in the text and the binary format.

use super::oid;

/// The element type of an array type whose elements have a domain.
pub(crate) fn element_type(array_type: u32) -> Option<u32> {
    Some(match array_type {
        1000 => oid::BOOL,
        1005 => oid::INT2,
        1007 => oid::INT4,
        1009 => oid::TEXT,
        1014 => oid::BPCHAR,
        1015 => oid::VARCHAR,
        1016 => oid::INT8,
        1115 => oid::TIMESTAMP,
        1182 => oid::DATE,
        1185 => oid::TIMESTAMPTZ,
        1231 => oid::NUMERIC,
        2951 => oid::UUID,
        _ => return None,
    })
}

pub(crate) struct Element {
    pub text: Vec<u8>,
    /// A bare NULL, which is that word and not a null when `array_nulls` is off.
    pub null: bool,
}

/// Reads an array of one dimension without explicit bounds.
pub(crate) fn from_text(text: &[u8]) -> Option<Vec<Element>> {
    let mut rest = text.trim_ascii().strip_prefix(b"{")?.strip_suffix(b"}")?.trim_ascii_start();
    let mut elements = Vec::new();
    while !rest.is_empty() {
        if !elements.is_empty() {
            rest = rest.strip_prefix(b",")?.trim_ascii_start();
        }
        elements.push(if rest.starts_with(b"\"") { quoted(&mut rest)? } else { bare(&mut rest)? });
        rest = rest.trim_ascii_start();
    }
    Some(elements)
}

fn quoted(rest: &mut &[u8]) -> Option<Element> {
    rest.split_off_first()?;
    let mut text = Vec::new();
    loop {
        match *rest.split_off_first()? {
            b'"' => return Some(Element { text, null: false }),
            b'\\' => text.push(*rest.split_off_first()?),
            byte => text.push(byte),
        }
    }
}

fn bare(rest: &mut &[u8]) -> Option<Element> {
    let len = rest.iter().position(|&byte| byte == b',').unwrap_or(rest.len());
    let text = rest.split_off(..len)?.trim_ascii_end();
    // The server also trims vertical tabs.
    let plain = !text.is_empty() && !text.iter().any(|byte| b"{}\"\\\x0b".contains(byte));
    plain.then(|| Element { text: text.to_vec(), null: text.eq_ignore_ascii_case(b"null") })
}

/// The element type, and the elements that are not null.
pub(crate) fn from_binary(mut bytes: &[u8]) -> Option<(u32, Vec<&[u8]>)> {
    const MAX_DIMENSIONS: u32 = 6;
    let (dimensions, _flags, element_type) = (word(&mut bytes)?, word(&mut bytes)?, word(&mut bytes)?);
    if dimensions > MAX_DIMENSIONS {
        return None;
    }
    let mut count = u32::from(dimensions > 0);
    for _ in 0..dimensions {
        let (len, _lower_bound) = (word(&mut bytes)?, word(&mut bytes)?);
        count = count.checked_mul(len)?;
    }
    let mut elements = Vec::new();
    for _ in 0..count {
        match word(&mut bytes)? {
            u32::MAX => {}
            len => elements.push(bytes.split_off(..usize::try_from(len).ok()?)?),
        }
    }
    bytes.is_empty().then_some((element_type, elements))
}

fn word(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?))
}
