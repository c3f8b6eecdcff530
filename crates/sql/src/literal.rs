//! The values lifted out of a statement: for each, a tag, a 32-bit length and its bytes.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Literal {
    /// As written. Only an IN list's element carries its minus sign.
    Number(String),
    /// With quotes and escapes decoded.
    String(Vec<u8>),
    Bool(bool),
    /// `$n`, counted from one.
    Parameter(u16),
    /// A bit string.
    Other,
}

pub(crate) mod tag {
    pub const NUMBER: u8 = b'n';
    pub const NEGATIVE: u8 = b'-';
    pub const STRING: u8 = b's';
    pub const BINARY: u8 = b'b';
    pub const HEX: u8 = b'x';
    pub const PARAMETER: u8 = b'$';
    pub const LIST_START: u8 = b'(';
    pub const LIST_END: u8 = b')';
    /// Not a value: source text that the server may warn about, refuse or read differently from its decoded form. It
    /// is there to keep such a spelling's cache key apart.
    pub const SPELLING: u8 = b'!';
}

const HEADER: usize = 5;

#[inline]
pub(crate) fn push(literals: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    let start = begin(literals, tag);
    literals.extend_from_slice(bytes);
    finish(literals, start);
}

/// Starts a record whose bytes the caller appends before it calls [`finish`].
#[inline]
pub(crate) fn begin(literals: &mut Vec<u8>, tag: u8) -> usize {
    let start = literals.len();
    literals.extend_from_slice(&[tag, 0, 0, 0, 0]);
    start
}

#[inline]
pub(crate) fn finish(literals: &mut [u8], start: usize) {
    // The scanner's bound on a text keeps every length within 32 bits.
    let len = u32::try_from(literals.len() - start - HEADER).unwrap_or(u32::MAX);
    literals[start + 1..start + HEADER].copy_from_slice(&len.to_le_bytes());
}

pub(crate) fn pop<'a>(literals: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&[tag, len @ ..], rest) = literals.split_first_chunk::<HEADER>()?;
    let (bytes, rest) = rest.split_at_checked(usize::try_from(u32::from_le_bytes(len)).ok()?)?;
    *literals = rest;
    Some((tag, bytes))
}

pub(crate) fn has_spelling(mut literals: &[u8]) -> bool {
    std::iter::from_fn(|| pop(&mut literals)).any(|(tag, _)| tag == tag::SPELLING)
}

/// The values of each slot: one, or an IN list's several.
pub(crate) fn slots(mut literals: &[u8]) -> Vec<Vec<Literal>> {
    let mut slots: Vec<Vec<Literal>> = Vec::new();
    let mut in_list = false;
    while let Some((tag, bytes)) = pop(&mut literals) {
        let literal = match (tag, bytes) {
            (tag::SPELLING, _) => continue,
            (tag::LIST_START, _) => {
                in_list = true;
                slots.push(Vec::new());
                continue;
            }
            (tag::LIST_END, _) => {
                in_list = false;
                continue;
            }
            (tag::NUMBER, _) => Literal::Number(String::from_utf8_lossy(bytes).into_owned()),
            (tag::NEGATIVE, _) => Literal::Number(format!("-{}", String::from_utf8_lossy(bytes))),
            (tag::STRING, _) => Literal::String(bytes.to_vec()),
            (tag::PARAMETER, &[low, high]) => Literal::Parameter(u16::from_le_bytes([low, high])),
            _ => Literal::Other,
        };
        match slots.last_mut() {
            Some(list) if in_list => list.push(literal),
            _ => slots.push(vec![literal]),
        }
    }
    slots
}
