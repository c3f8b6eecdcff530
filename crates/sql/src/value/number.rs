//! Integers and decimals, as the value times 10^18.

use super::oid;

const SCALE: i32 = 18;
pub(crate) const ONE: i128 = 1_000_000_000_000_000_000;

pub(crate) fn is_integer(value: i128) -> bool {
    value % ONE == 0
}

pub(super) fn from_text(text: &[u8]) -> Option<i128> {
    let (negative, text) = match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    };
    let mut parts = text.splitn(2, |byte| matches!(byte, b'e' | b'E'));
    let mut halves = parts.next()?.splitn(2, |&byte| byte == b'.');
    let (whole, fraction) = (halves.next()?, halves.next().unwrap_or_default());
    let exponent: i16 = parts.next().map_or(Some(0), |text| str::from_utf8(text).ok()?.parse().ok())?;
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut power = i32::from(i16::try_from(whole.len()).ok()?) + i32::from(exponent) + SCALE;
    let mut value = 0_i128;
    for &digit in whole.iter().chain(fraction) {
        power = power.checked_sub(1)?;
        value = value.checked_add(shift(char::from(digit).to_digit(10)?.into(), power)?)?;
    }
    Some(if negative { -value } else { value })
}

pub(super) fn from_binary(type_oid: u32, bytes: &[u8]) -> Option<i128> {
    let integer: i64 = match type_oid {
        oid::INT2 => i16::from_be_bytes(bytes.try_into().ok()?).into(),
        oid::INT4 => i32::from_be_bytes(bytes.try_into().ok()?).into(),
        oid::INT8 => i64::from_be_bytes(bytes.try_into().ok()?),
        _ => return numeric(bytes),
    };
    Some(i128::from(integer) * ONE)
}

/// A count, a weight, a sign and a scale, then digits in base 10,000.
fn numeric(bytes: &[u8]) -> Option<i128> {
    let ([count, weight, sign, scale, digits @ ..], []) = bytes.as_chunks::<2>() else { return None };
    if usize::from(u16::from_be_bytes(*count)) != digits.len() {
        return None;
    }
    let mut power = i32::from(i16::from_be_bytes(*weight)) * 4 + SCALE;
    let mut value = 0_i128;
    for &digit in digits {
        value = value.checked_add(shift(u16::from_be_bytes(digit).into(), power)?)?;
        power -= 4;
    }
    // The server cuts off the digits that the scale hides.
    shift(value, i32::from(u16::from_be_bytes(*scale)).min(SCALE) - SCALE)?;
    match sign {
        [0x00, 0] => Some(value),
        [0x40, 0] => Some(-value),
        _ => None,
    }
}

/// `value * 10^power`, if that is an integer and fits.
fn shift(value: i128, power: i32) -> Option<i128> {
    if value == 0 {
        return Some(0);
    }
    let factor = 10_i128.checked_pow(power.unsigned_abs())?;
    if power >= 0 { value.checked_mul(factor) } else { (value % factor == 0).then(|| value / factor) }
}

/// Whether a type has the value. Only the integer types lack any.
pub(crate) fn fits(type_oid: u32, value: i128) -> bool {
    let bits = match type_oid {
        oid::INT2 => 15,
        oid::INT4 => 31,
        oid::INT8 => 63,
        _ => return true,
    };
    is_integer(value) && (-(1 << bits)..1 << bits).contains(&(value / ONE))
}

/// Whether the type's own input or receive function accepts these bytes, given that we can read them.
pub(crate) fn is_plain(type_oid: u32, binary: bool, bytes: &[u8]) -> bool {
    let small = |word: &[u8; 2]| u16::from_be_bytes(*word) < 10_000;
    bytes.len() <= 128
        && match (binary, type_oid == oid::NUMERIC) {
            (true, true) => bytes.as_chunks().0.iter().skip(3).all(small),
            (true, false) => true,
            (false, point) => bytes.iter().all(|&byte| b"+-0123456789".contains(&byte) || (point && byte == b'.')),
        }
}
