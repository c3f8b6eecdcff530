//! Values that compare in Rust exactly as in PostgreSQL. What we cannot read for certain is unknown.

pub(crate) mod array;
pub(crate) mod number;
pub(crate) mod print;
mod time;

use std::fmt;

pub(crate) mod oid {
    pub const BOOL: u32 = 16;
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT4: u32 = 23;
    pub const TEXT: u32 = 25;
    pub const UNKNOWN: u32 = 705;
    pub const BPCHAR: u32 = 1042;
    pub const VARCHAR: u32 = 1043;
    pub const DATE: u32 = 1082;
    pub const TIMESTAMP: u32 = 1114;
    pub const TIMESTAMPTZ: u32 = 1184;
    pub const NUMERIC: u32 = 1700;
    pub const UUID: u32 = 2950;
}

/// A family of types whose values compare with each other whatever the session's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Domain {
    /// `int2`, `int4`, `int8` and `numeric`, as the value times 10^18.
    Number,
    Bool,
    Uuid,
    /// Days since 2000.
    Date,
    /// Microseconds since 2000.
    Timestamp,
    TimestampTz,
    /// `text`, `varchar` and `bpchar`, as a hash: equal values have equal scalars, and so may unequal ones.
    Text,
    /// An enum's label, hashed like text.
    Label,
}

impl Domain {
    /// The domain of a built-in type. An enum cannot be told by its oid.
    pub fn of(type_oid: u32) -> Option<Self> {
        Some(match type_oid {
            oid::INT2 | oid::INT4 | oid::INT8 | oid::NUMERIC => Self::Number,
            oid::BOOL => Self::Bool,
            oid::UUID => Self::Uuid,
            oid::DATE => Self::Date,
            oid::TIMESTAMP => Self::Timestamp,
            oid::TIMESTAMPTZ => Self::TimestampTz,
            oid::TEXT | oid::VARCHAR | oid::BPCHAR => Self::Text,
            _ => return None,
        })
    }

    /// Whether its scalars sort as its values do.
    pub fn is_ordered(self) -> bool {
        !matches!(self, Self::Text | Self::Label)
    }

    /// Reads a value as the server prints it with `DateStyle` ISO, in the server's encoding.
    pub fn read(self, server_text: &[u8]) -> Value {
        self.parse_text(server_text).map_or(Value::Unknown, |value| Value::Known(Scalar::new(value)))
    }

    pub(crate) fn parse_text(self, text: &[u8]) -> Option<i128> {
        match self {
            Self::Number => number::from_text(text.trim_ascii()),
            Self::Bool => boolean(text.trim_ascii()).map(i128::from),
            Self::Uuid => uuid(text),
            Self::Date | Self::Timestamp | Self::TimestampTz => time::from_text(self, text.trim_ascii()),
            Self::Text | Self::Label => Some(hash(text)),
        }
    }

    /// Reads the binary format of one of this domain's types.
    pub(crate) fn parse_binary(self, type_oid: u32, bytes: &[u8]) -> Option<i128> {
        match self {
            Self::Number => number::from_binary(type_oid, bytes),
            Self::Bool => Some((u8::from_be_bytes(bytes.try_into().ok()?) != 0).into()),
            Self::Uuid => Some(signed(u128::from_be_bytes(bytes.try_into().ok()?))),
            Self::Date => Some(i32::from_be_bytes(bytes.try_into().ok()?).into()),
            Self::Timestamp | Self::TimestampTz => Some(i64::from_be_bytes(bytes.try_into().ok()?).into()),
            Self::Text | Self::Label => Some(hash(bytes)),
        }
    }
}

/// A value's place in its domain: an `i128` without that type's alignment, which would pad every index entry.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scalar([u32; 4]);

impl Scalar {
    pub fn new(value: i128) -> Self {
        // With the sign bit flipped and the high word first, the derived order is the numbers' order.
        let bytes = (value ^ i128::MIN).to_be_bytes();
        let (words, _) = bytes.as_chunks();
        Self(std::array::from_fn(|index| u32::from_be_bytes(words[index])))
    }

    pub fn get(self) -> i128 {
        signed(self.0.iter().fold(0, |bits, &word| bits << 32 | u128::from(word)))
    }
}

impl fmt::Debug for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scalar").field(&self.get()).finish()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Known(Scalar),
    Null,
    Unknown,
}

/// Keeps the order.
fn signed(bits: u128) -> i128 {
    bits.cast_signed() ^ i128::MIN
}

fn boolean(text: &[u8]) -> Option<bool> {
    let abbreviates = |word: &str, least: usize| {
        text.len() >= least && word.as_bytes().get(..text.len()).is_some_and(|start| start.eq_ignore_ascii_case(text))
    };
    if abbreviates("true", 1) || abbreviates("yes", 1) || abbreviates("on", 2) || text == b"1" {
        Some(true)
    } else if abbreviates("false", 1) || abbreviates("no", 1) || abbreviates("off", 2) || text == b"0" {
        Some(false)
    } else {
        None
    }
}

/// Eight groups of four digits, with an optional hyphen between any two and optional braces around all.
fn uuid(text: &[u8]) -> Option<i128> {
    let mut rest = if let [b'{', inner @ .., b'}'] = text { inner } else { text };
    let mut bits = 0_u128;
    for group in 0..8 {
        if group > 0 {
            rest = rest.strip_prefix(b"-").unwrap_or(rest);
        }
        for &digit in rest.split_off(..4)? {
            bits = bits << 4 | u128::from(char::from(digit).to_digit(16)?);
        }
    }
    rest.is_empty().then(|| signed(bits))
}

/// FNV-1a. Trailing blanks do not count, as in `bpchar`.
fn hash(text: &[u8]) -> i128 {
    const BASIS: u128 = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
    const PRIME: u128 = (1 << 88) + 0x13b;
    let hash = trim_blanks(text).iter().fold(BASIS, |hash, byte| (hash ^ u128::from(*byte)).wrapping_mul(PRIME));
    hash.cast_signed()
}

pub(crate) fn trim_blanks(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b' '] = text {
        text = rest;
    }
    text
}
