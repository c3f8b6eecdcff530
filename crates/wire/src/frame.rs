//! Zero-copy views of raw frames. Text is never decoded.
//!
//! Each reader takes the bytes after the header and gives `None` unless they are exactly well formed.

/// A tag and a four-byte length.
pub const HEADER_LEN: usize = 5;

// PostgreSQL's own limits on the length field of a frontend message.
const SMALL_LIMIT: usize = 10_000;
const LARGE_LIMIT: usize = 0x3fff_fffe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub tag: u8,
    /// The length of the whole frame, tag included.
    pub len: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid message length")]
    Length,
    #[error("invalid frontend message type {0}")]
    Tag(u8),
}

/// The header at the start of `buffer`, or `None` if it has not all arrived.
#[inline]
pub fn header(buffer: &[u8]) -> Result<Option<Header>, Malformed> {
    let Some(&[tag, length @ ..]) = buffer.first_chunk::<HEADER_LEN>() else { return Ok(None) };
    match usize::try_from(i32::from_be_bytes(length)) {
        Ok(length @ 4..) => Ok(Some(Header { tag, len: length + 1 })),
        _ => Err(Malformed::Length),
    }
}

/// Accepts the tags and lengths that PostgreSQL accepts after login.
#[inline]
pub fn check_frontend(header: Header) -> Result<(), Malformed> {
    let limit = match header.tag {
        b'Q' | b'P' | b'B' | b'F' | b'd' => LARGE_LIMIT,
        b'C' | b'D' | b'E' | b'H' | b'S' | b'X' | b'c' | b'f' => SMALL_LIMIT,
        tag => return Err(Malformed::Tag(tag)),
    };
    if (HEADER_LEN..=limit + 1).contains(&header.len) { Ok(()) } else { Err(Malformed::Length) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parse<'a> {
    pub name: &'a [u8],
    pub sql: &'a [u8],
    /// The parameters' type oids, four bytes each.
    pub types: &'a [u8],
}

impl<'a> Parse<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let (name, rest) = cstr(body)?;
        let (sql, rest) = cstr(rest)?;
        let (count, types) = count(rest)?;
        (types.len() == count * 4).then_some(Self { name, sql, types })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    /// All that follows the two names: parameter formats, parameters and result formats.
    pub arguments: &'a [u8],
}

impl<'a> Bind<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let (portal, rest) = cstr(body)?;
        let (statement, arguments) = cstr(rest)?;
        let (parameters, count, results) = Self::layout(arguments)?;
        let fits = parameters.0.len() <= 1 || parameters.0.len() == count;
        (fits && parameters.are_known() && results.are_known()).then_some(Self { portal, statement, arguments })
    }

    /// Whether each parameter is binary, and its bytes unless it is NULL.
    pub fn parameters(&self) -> impl Iterator<Item = (bool, Option<&'a [u8]>)> + use<'a> {
        let (formats, rest) = Formats::read(self.arguments).unwrap_or_default();
        let (count, mut rest) = count(rest).unwrap_or_default();
        (0..count).map_while(move |index| Some((formats.is_binary(index), take_value(&mut rest).ok()?)))
    }

    pub fn binary_result(&self, column: usize) -> bool {
        Self::layout(self.arguments).is_some_and(|(_, _, results)| results.is_binary(column))
    }

    /// The parameters' formats, their number, and the results' formats.
    fn layout(arguments: &[u8]) -> Option<(Formats<'_>, usize, Formats<'_>)> {
        let (parameters, rest) = Formats::read(arguments)?;
        let (count, mut rest) = count(rest)?;
        for _ in 0..count {
            take_value(&mut rest).ok()?;
        }
        let (results, rest) = Formats::read(rest)?;
        rest.is_empty().then_some((parameters, count, results))
    }
}

/// Format codes: none means text, and a single one applies to every value.
#[derive(Clone, Copy, Default)]
struct Formats<'a>(&'a [[u8; 2]]);

impl<'a> Formats<'a> {
    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (count, rest) = count(bytes)?;
        let (codes, rest) = rest.split_at_checked(count * 2)?;
        Some((Self(codes.as_chunks().0), rest))
    }

    fn are_known(self) -> bool {
        self.0.iter().all(|code| matches!(code, [0, 0 | 1]))
    }

    fn is_binary(self, index: usize) -> bool {
        self.0.get(if self.0.len() == 1 { 0 } else { index }) == Some(&[0, 1])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Execute<'a> {
    pub portal: &'a [u8],
    /// Zero for no limit, which is also how PostgreSQL reads a negative one.
    pub limit: u32,
}

impl<'a> Execute<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let (portal, rest) = cstr(body)?;
        let limit = i32::from_be_bytes(rest.try_into().ok()?);
        Some(Self { portal, limit: u32::try_from(limit).unwrap_or(0) })
    }
}

/// What a Describe or a Close names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target<'a> {
    pub is_portal: bool,
    pub name: &'a [u8],
}

impl<'a> Target<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let [kind @ (b'P' | b'S'), rest @ ..] = body else { return None };
        Some(Self { is_portal: *kind == b'P', name: query(rest)? })
    }
}

/// The text of a Query.
#[inline]
pub fn query(body: &[u8]) -> Option<&[u8]> {
    cstr(body).and_then(|(text, rest)| rest.is_empty().then_some(text))
}

/// The bytes before the first NUL, and those after it.
#[inline]
pub fn cstr(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = std::ffi::CStr::from_bytes_until_nul(bytes).ok()?.to_bytes();
    Some((text, bytes.get(text.len() + 1..)?))
}

/// The values of a `DataRow`.
pub fn data_row(body: &[u8]) -> Option<Vec<Option<&[u8]>>> {
    let (count, mut rest) = count(body)?;
    let values = (0..count).map(|_| take_value(&mut rest).ok()).collect();
    if rest.is_empty() { values } else { None }
}

/// One field of an `ErrorResponse` or a `NoticeResponse`.
pub fn error_field(mut body: &[u8], code: u8) -> Option<&[u8]> {
    loop {
        let (&field, rest) = body.split_first().filter(|(field, _)| **field != 0)?;
        let (value, rest) = cstr(rest)?;
        if field == code {
            return Some(value);
        }
        body = rest;
    }
}

/// The tag and body of each frame, up to the first that is incomplete or malformed.
pub fn split(mut frames: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let header = header(frames).ok()??;
        let (frame, rest) = frames.split_at_checked(header.len)?;
        frames = rest;
        Some((header.tag, frame.get(HEADER_LEN..)?))
    })
}

fn count(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (count, rest) = bytes.split_first_chunk()?;
    Some((usize::from(u16::from_be_bytes(*count)), rest))
}

/// Takes a length and that many bytes. A length of -1 is NULL.
fn take_value<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    let (length, rest) = bytes.split_first_chunk().ok_or(Malformed::Length)?;
    *bytes = rest;
    match i32::from_be_bytes(*length) {
        -1 => Ok(None),
        length => {
            let value = usize::try_from(length).ok().and_then(|length| bytes.split_off(..length));
            value.map(Some).ok_or(Malformed::Length)
        }
    }
}
