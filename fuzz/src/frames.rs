//! Tagged frames, as a client, a server or the change stream sends them.

use pglarder_upstream::Event;
use pglarder_wire::Socket;
use pglarder_wire::frame::{self, Bind, Execute, Parse, Target};

use crate::peer::converse;

/// The most that a login reads of one message.
const LOGIN_LIMIT: usize = 65_535;

pub fn check(data: &[u8]) {
    let frames: Vec<_> = frame::split(data).map(|(tag, body)| [&[tag][..], &length(body, 4), body].concat()).collect();
    assert!(data.starts_with(&frames.concat()));
    frame::split(data).for_each(|(_, body)| encodes_back(body));

    let (read, _) = converse(data, pglarder_wire::fuzzing::frames);
    assert!(read.iter().eq(frames.iter().take_while(|frame| frame.len() <= LOGIN_LIMIT + frame::HEADER_LEN)));
    converse(data, events);
}

async fn events(socket: Socket) -> Vec<String> {
    let (mut stream, mut events) = (pglarder_upstream::fuzzing::stream(socket), Vec::new());
    loop {
        match stream.event() {
            Ok(Some(Event::Commit(transaction))) => events.push(format!("{transaction:?}")),
            Ok(Some(Event::Position { reached, urgent })) => events.push(format!("{reached:?} {urgent}")),
            Ok(None) if stream.receive().await.is_ok() => {}
            Ok(None) => return events,
            Err(error) => return [events, vec![error.to_string()]].concat(),
        }
    }
}

/// Whichever readers accept the body have accounted for every byte of it.
fn encodes_back(body: &[u8]) {
    let is = |parts: &[&[u8]]| assert_eq!(parts.concat(), body);
    if let Some(Parse { name, sql, types }) = Parse::read(body) {
        is(&[name, b"\0", sql, b"\0", &count(types.len() / 4), types]);
    }
    if let Some(bind) = Bind::read(body) {
        is(&[bind.portal, b"\0", bind.statement, b"\0", bind.arguments]);
        let (binary, parameters): (Vec<_>, Vec<_>) = bind.parameters().unzip();
        let (formats, rest) = split_formats(bind.arguments);
        let (results, rest) = split_formats(rest.strip_prefix(&*values(&parameters)).expect("the parameters"));
        assert_eq!(rest, b"");
        assert!(binary.iter().enumerate().all(|(at, binary)| *binary == is_binary(formats, at)));
        assert!((0..4).all(|at| bind.binary_result(at) == is_binary(results, at)));
    }
    if let Some(Execute { portal, limit: limit @ 1.. }) = Execute::read(body) {
        is(&[portal, b"\0", &limit.to_be_bytes()]);
    }
    if let Some(Target { is_portal, name }) = Target::read(body) {
        is(&[if is_portal { b"P" } else { b"S" }, name, b"\0"]);
    }
    if let Some(sql) = frame::query(body) {
        is(&[sql, b"\0"]);
    }
    if let Some(row) = frame::data_row(body) {
        is(&[&values(&row)]);
    }
    if let Some(message) = frame::error_field(body, b'M') {
        assert!(body.split(|byte| *byte == 0).any(|field| field.strip_prefix(b"M") == Some(message)));
    }
}

fn split_formats(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes[2..].split_at(2 * usize::from(u16::from_be_bytes([bytes[0], bytes[1]])))
}

fn is_binary(formats: &[u8], at: usize) -> bool {
    formats == [0, 1] || formats.chunks(2).nth(at) == Some(&[0, 1])
}

fn values(values: &[Option<&[u8]>]) -> Vec<u8> {
    let value = |value: Option<&[u8]>| value.map_or(vec![0xff; 4], |bytes| [&length(bytes, 0), bytes].concat());
    count(values.len()).into_iter().chain(values.iter().copied().flat_map(value)).collect()
}

fn count(count: usize) -> [u8; 2] {
    u16::try_from(count).expect("a count that was read").to_be_bytes()
}

pub(crate) fn length(bytes: &[u8], extra: usize) -> [u8; 4] {
    u32::try_from(bytes.len() + extra).expect("a length that was read").to_be_bytes()
}
