//! The session settings that change how a text is split into tokens.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dialect {
    /// `standard_conforming_strings`.
    pub standard_strings: bool,
    pub encoding: Encoding,
}

impl Default for Dialect {
    fn default() -> Self {
        Self { standard_strings: true, encoding: Encoding::Utf8 }
    }
}

/// What can be read in a client encoding without converting it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Encoding {
    Utf8,
    /// A byte below 128 is always an ASCII character, so strings can be skipped but other names cannot be read.
    AsciiSafe,
    /// The second byte of a character can look like a backslash or a letter: SJIS, BIG5, GBK and their kin.
    Unsafe,
}

impl Encoding {
    /// Takes the name that the server reports. One that we do not know is [`Encoding::Unsafe`].
    pub fn from_name(client_encoding: &[u8]) -> Self {
        const SAFE_PREFIXES: [&[u8]; 9] =
            [b"SQL_ASCII", b"LATIN", b"ISO_8859_", b"EUC_", b"WIN125", b"WIN866", b"WIN874", b"KOI8", b"MULE_INTERNAL"];
        match client_encoding.to_ascii_uppercase().as_slice() {
            b"UTF8" | b"UTF-8" | b"UNICODE" => Self::Utf8,
            name if SAFE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => Self::AsciiSafe,
            _ => Self::Unsafe,
        }
    }
}
