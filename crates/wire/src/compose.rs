//! Appends the messages that the proxy makes itself.
//!
//! pgwire encodes them, except those that carry a client's statement or portal name: its types hold text as
//! `String`, and such a name need not be UTF-8.

use bytes::{BufMut, Bytes, BytesMut};
use pgwire::messages::response::{CommandComplete, ErrorResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::{Message, copy, data, extendedquery, simplequery};

pub fn error(out: &mut BytesMut, severity: &str, sqlstate: &str, message: &str) {
    let fields = [(b'S', severity), (b'V', severity), (b'C', sqlstate), (b'M', message)];
    put(out, &ErrorResponse::new(fields.into_iter().map(|(code, value)| (code, text(value))).collect()));
}

/// `status` is `I`, `T` or `E`.
pub fn ready(out: &mut BytesMut, status: u8) {
    let status = match status {
        b'T' => TransactionStatus::Transaction,
        b'E' => TransactionStatus::Error,
        _ => TransactionStatus::Idle,
    };
    put(out, &ReadyForQuery::new(status));
}

pub fn command_complete(out: &mut BytesMut, tag: &str) {
    put(out, &CommandComplete::new(text(tag)));
}

/// Describes text-format columns by name and type oid.
pub fn row_description(out: &mut BytesMut, columns: &[(&str, u32)]) {
    let field = |&(name, oid): &(&str, u32)| data::FieldDescription::new(text(name), 0, 0, oid, type_size(oid), -1, 0);
    put(out, &data::RowDescription::new(columns.iter().map(field).collect()));
}

pub fn data_row(out: &mut BytesMut, values: &[Option<&[u8]>]) {
    let mut row = BytesMut::new();
    for value in values {
        row.put_i32(value.map_or(-1, |value| length(value.len())));
        row.put_slice(value.unwrap_or_default());
    }
    put(out, &data::DataRow::new(row, i16::try_from(values.len()).unwrap_or(i16::MAX)));
}

pub fn parse_complete(out: &mut BytesMut) {
    put(out, &extendedquery::ParseComplete::new());
}

pub fn bind_complete(out: &mut BytesMut) {
    put(out, &extendedquery::BindComplete::new());
}

pub fn close_complete(out: &mut BytesMut) {
    put(out, &extendedquery::CloseComplete::new());
}

pub fn no_data(out: &mut BytesMut) {
    put(out, &data::NoData::new());
}

pub fn portal_suspended(out: &mut BytesMut) {
    put(out, &extendedquery::PortalSuspended::new());
}

pub fn query(out: &mut BytesMut, sql: &str) {
    put(out, &simplequery::Query::new(text(sql)));
}

/// A Parse that leaves parameter types to the server.
pub fn parse(out: &mut BytesMut, name: &[u8], sql: &str) {
    parse_bytes(out, name, text(sql).as_bytes(), &[]);
}

/// A Bind with no parameters and text results.
pub fn bind(out: &mut BytesMut, portal: &[u8], statement: &[u8]) {
    bind_bytes(out, portal, statement, &[0; 6]);
}

/// `types` has four bytes for each parameter.
pub fn parse_bytes(out: &mut BytesMut, name: &[u8], sql: &[u8], types: &[u8]) {
    let count = u16::try_from(types.len() / 4).unwrap_or(0).to_be_bytes();
    raw(out, b'P', &[name, b"\0", sql, b"\0", &count, types]);
}

/// `arguments` is all that follows the two names.
pub fn bind_bytes(out: &mut BytesMut, portal: &[u8], statement: &[u8], arguments: &[u8]) {
    raw(out, b'B', &[portal, b"\0", statement, b"\0", arguments]);
}

pub fn describe_statement(out: &mut BytesMut, name: &[u8]) {
    raw(out, b'D', &[b"S", name, b"\0"]);
}

/// An Execute with no row limit.
pub fn execute(out: &mut BytesMut, portal: &[u8]) {
    raw(out, b'E', &[portal, b"\0", &[0; 4]]);
}

pub fn close(out: &mut BytesMut, is_portal: bool, name: &[u8]) {
    raw(out, b'C', &[if is_portal { b"P" } else { b"S" }, name, b"\0"]);
}

pub fn sync(out: &mut BytesMut) {
    put(out, &extendedquery::Sync::new());
}

pub fn flush(out: &mut BytesMut) {
    put(out, &extendedquery::Flush::new());
}

pub fn terminate(out: &mut BytesMut) {
    put(out, &pgwire::messages::terminate::Terminate::new());
}

pub fn copy_data(out: &mut BytesMut, data: &[u8]) {
    put(out, &copy::CopyData::new(Bytes::copy_from_slice(data)));
}

/// Bypasses `Message::encode`, which leaves half a frame behind when a message exceeds pgwire's own limits.
pub(crate) fn put<M: Message>(out: &mut BytesMut, message: &M) {
    out.extend(M::message_type());
    out.put_i32(length(message.message_length()));
    let encoded = message.encode_body(out);
    debug_assert!(encoded.is_ok(), "encoding a body into memory cannot fail");
}

/// A message of these parts.
pub fn raw(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    out.put_u8(tag);
    out.put_i32(length(4 + parts.iter().map(|part| part.len()).sum::<usize>()));
    for part in parts {
        out.put_slice(part);
    }
}

fn length(len: usize) -> i32 {
    i32::try_from(len).unwrap_or(i32::MAX)
}

/// A NUL would end the string early and let the rest pass for further fields.
pub(crate) fn text(value: &str) -> String {
    value.replace('\0', "\u{fffd}")
}

/// `pg_type.typlen` of the common fixed-width types.
fn type_size(oid: u32) -> i16 {
    match oid {
        16 | 18 => 1,
        21 => 2,
        23 | 26 | 700 | 1082 => 4,
        20 | 701 | 1114 | 1184 => 8,
        1186 | 2950 => 16,
        19 => 64,
        _ => -1,
    }
}
