//! Builders of frontend messages. They share no code with the proxy, so a mistake there cannot cancel out here.

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const PROTOCOL_3_2: u32 = PROTOCOL_3_0 + 2;
pub(crate) const CANCEL_REQUEST: u32 = 80_877_102;
pub(crate) const SSL_REQUEST: u32 = 80_877_103;
pub(crate) const GSS_REQUEST: u32 = 80_877_104;

/// A parameter of Bind or an argument of `FunctionCall`.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Text(&'a str),
    /// Text format, in an encoding other than UTF-8.
    Encoded(&'a [u8]),
    Binary(&'a [u8]),
    Null,
}

/// Any tag with any body, under a correct length.
pub fn frame(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &packet(body)].concat()
}

pub fn startup(version: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let pairs: Vec<u8> = parameters.iter().flat_map(|(name, value)| [cstr(name), cstr(value)].concat()).collect();
    packet(&[&version.to_be_bytes()[..], &pairs, &[0]].concat())
}

pub fn ssl_request() -> Vec<u8> {
    packet(&SSL_REQUEST.to_be_bytes())
}

pub fn gss_request() -> Vec<u8> {
    packet(&GSS_REQUEST.to_be_bytes())
}

/// `key` is the body of `BackendKeyData`.
pub fn cancel_request(key: &[u8]) -> Vec<u8> {
    packet(&[&CANCEL_REQUEST.to_be_bytes(), key].concat())
}

pub fn query(sql: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'Q', &cstr(sql))
}

pub fn parse(statement: &str, sql: impl AsRef<[u8]>, types: &[u32]) -> Vec<u8> {
    let oids = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
    frame(b'P', &[cstr(statement), cstr(sql), count(types.len()), oids].concat())
}

/// Asks for results in text format.
pub fn bind(portal: &str, statement: &str, parameters: &[Value]) -> Vec<u8> {
    bind_with_formats(portal, statement, parameters, &[])
}

/// `results` are format codes: `&[1]` makes every column binary.
pub fn bind_with_formats(portal: &str, statement: &str, parameters: &[Value], results: &[u16]) -> Vec<u8> {
    let formats = results.iter().flat_map(|format| format.to_be_bytes()).collect();
    frame(b'B', &[cstr(portal), cstr(statement), values(parameters), count(results.len()), formats].concat())
}

pub fn describe_statement(name: &str) -> Vec<u8> {
    target(b'D', b'S', name)
}

pub fn describe_portal(name: &str) -> Vec<u8> {
    target(b'D', b'P', name)
}

/// A `limit` of 0 asks for every row.
pub fn execute(portal: &str, limit: i32) -> Vec<u8> {
    frame(b'E', &[&cstr(portal)[..], &limit.to_be_bytes()].concat())
}

pub fn close_statement(name: &str) -> Vec<u8> {
    target(b'C', b'S', name)
}

pub fn close_portal(name: &str) -> Vec<u8> {
    target(b'C', b'P', name)
}

pub fn sync() -> Vec<u8> {
    frame(b'S', &[])
}

pub fn flush() -> Vec<u8> {
    frame(b'H', &[])
}

pub fn terminate() -> Vec<u8> {
    frame(b'X', &[])
}

/// Asks for the result in text format.
pub fn function_call(oid: u32, arguments: &[Value]) -> Vec<u8> {
    frame(b'F', &[&oid.to_be_bytes()[..], &values(arguments), &[0, 0]].concat())
}

pub fn copy_data(data: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'd', data.as_ref())
}

pub fn copy_done() -> Vec<u8> {
    frame(b'c', &[])
}

pub fn copy_fail(reason: &str) -> Vec<u8> {
    frame(b'f', &cstr(reason))
}

/// Parse, Bind, Describe and Execute of an unnamed statement, without the Sync.
pub fn extended(sql: &str, parameters: &[Value]) -> Vec<u8> {
    [parse("", sql, &[]), bind("", "", parameters), describe_portal(""), execute("", 0)].concat()
}

pub(crate) fn cstr(text: impl AsRef<[u8]>) -> Vec<u8> {
    [text.as_ref(), &[0]].concat()
}

pub(crate) fn sized(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap().to_be_bytes(), bytes].concat()
}

fn packet(body: &[u8]) -> Vec<u8> {
    [&u32::try_from(body.len() + 4).unwrap().to_be_bytes(), body].concat()
}

fn target(tag: u8, kind: u8, name: &str) -> Vec<u8> {
    frame(tag, &[vec![kind], cstr(name)].concat())
}

fn count(items: usize) -> Vec<u8> {
    u16::try_from(items).unwrap().to_be_bytes().into()
}

fn values(values: &[Value]) -> Vec<u8> {
    let formats = values.iter().flat_map(|value| [0, matches!(value, Value::Binary(_)).into()]).collect();
    let data = values.iter().flat_map(|value| match value {
        Value::Text(text) => sized(text.as_bytes()),
        Value::Encoded(bytes) | Value::Binary(bytes) => sized(bytes),
        Value::Null => (-1_i32).to_be_bytes().into(),
    });
    [count(values.len()), formats, count(values.len()), data.collect()].concat()
}
