//! Reading and composing frames.

use bytes::BytesMut;
use pglarder_wire::compose;
use pglarder_wire::frame::{self, Bind, Execute, Header, Malformed, Parse, Target};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::raw::{Raw, message};
use crate::support::Server;

#[test]
fn headers() {
    assert_eq!(frame::header(b"S\0\0\0"), Ok(None));
    assert_eq!(frame::header(b"S\0\0\0\x04"), Ok(Some(Header { tag: b'S', len: 5 })));
    assert_eq!(frame::header(b"S\0\0\0\x03"), Err(Malformed::Length));
    assert_eq!(frame::header(b"Q\x80\0\0\0"), Err(Malformed::Length));
    for (tag, len, expected) in [
        (b'E', 10_001, Ok(())),
        (b'E', 10_002, Err(Malformed::Length)),
        (b'F', (1 << 30) - 1, Ok(())),
        (b'Q', 1 << 30, Err(Malformed::Length)),
        (b'p', 5, Err(Malformed::Tag(b'p'))),
    ] {
        assert_eq!(frame::check_frontend(Header { tag, len }), expected);
    }
}

/// The body is accepted, and no longer is with a byte more or any number fewer.
fn check_exact(body: &[u8], accepts: fn(&[u8]) -> bool) {
    assert!(accepts(body) && !accepts(&[body, b"\0"].concat()));
    assert!((0..body.len()).all(|len| !accepts(&body[..len])));
}

#[test]
fn bodies_must_be_exact() {
    check_exact(b"s\0SELECT $1\0\0\x01\0\0\0\x17", |body| Parse::read(body).is_some());
    check_exact(b"p\0s\0\0\x01\0\x01\0\x01\0\0\0\x01a\0\x01\0\0", |body| Bind::read(body).is_some());
    check_exact(b"p\0\0\0\0\x01", |body| Execute::read(body).is_some());
    check_exact(b"Pp\0", |body| Target::read(body).is_some());
    check_exact(b"caf\xe9\0", |body| frame::query(body).is_some());
    check_exact(b"\0\x02\xff\xff\xff\xff\0\0\0\x01a", |body| frame::data_row(body).is_some());
    assert_eq!(Execute::read(b"\0\xff\xff\xff\xff"), Some(Execute { portal: b"", limit: 0 }));
    assert_eq!(Target::read(b"Xp\0"), None);
}

#[test]
fn bind_formats() {
    let body = |formats: &[u8]| [b"\0\0", formats, b"\0\x02\0\0\0\x01a\xff\xff\xff\xff", formats].concat();
    for (formats, expected) in [
        (&b"\0\0"[..], Some([false, false])),
        (b"\0\x01\0\x01", Some([true, true])),
        (b"\0\x02\0\0\0\x01", Some([false, true])),
        (b"\0\x03\0\0\0\0\0\0", None),
        (b"\0\x01\0\x02", None),
    ] {
        let body = body(formats);
        let found =
            Bind::read(&body).map(|bind| (bind.parameters().collect(), [0, 1].map(|at| bind.binary_result(at))));
        assert_eq!(found, expected.map(|binary| (vec![(binary[0], Some(&b"a"[..])), (binary[1], None)], binary)));
    }
}

#[test]
fn a_nul_cannot_add_a_field_to_an_error() {
    let mut out = BytesMut::new();
    compose::error(&mut out, "ERROR", "42601", "a\0Hb");
    let [(b'E', body)] = frame::split(&out).collect::<Vec<_>>()[..] else { panic!() };
    assert_eq!([b'C', b'H'].map(|code| frame::error_field(body, code)), [Some(&b"42601"[..]), None]);
}

#[tokio::test]
async fn composed_messages_match_the_servers() {
    let server = Server::plain().await;
    let mut session = Raw(server.upstream("").log_in("postgres", &[]).await.unwrap());
    let (mut out, mut expected) = (BytesMut::new(), BytesMut::new());
    compose::parse(&mut out, b"s", "SELECT 1::int8 AS a, NULL::text AS b");
    compose::parse_complete(&mut expected);
    compose::describe_statement(&mut out, b"s");
    expected.extend(message(b't', &[0; 2]));
    compose::row_description(&mut expected, &[("a", 20), ("b", 25)]);
    compose::bind(&mut out, b"p", b"s");
    compose::bind_complete(&mut expected);
    compose::execute(&mut out, b"p");
    compose::data_row(&mut expected, &[Some(b"1"), None]);
    compose::command_complete(&mut expected, "SELECT 1");
    compose::close(&mut out, true, b"p");
    compose::close_complete(&mut expected);
    compose::flush(&mut out);
    compose::sync(&mut out);
    compose::ready(&mut expected, b'I');
    compose::query(&mut out, "BEGIN");
    compose::command_complete(&mut expected, "BEGIN");
    compose::ready(&mut expected, b'T');
    session.send(&out).await.expect(&expected).await;

    out.clear();
    compose::no_data(&mut out);
    compose::portal_suspended(&mut out);
    compose::copy_data(&mut out, b"\xff");
    compose::terminate(&mut out);
    assert_eq!(frame::split(&out).collect::<Vec<_>>(), [(b'n', &b""[..]), (b's', b""), (b'd', b"\xff"), (b'X', b"")]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4096, failure_persistence: None, ..Default::default() })]

    #[test]
    fn readers_account_for_every_byte(body in prop::collection::vec(prop_oneof![8 => Just(0_u8), 2 => 1..6_u8, 1 => Just(255)], 0..16)) {
        if let Some(parse) = Parse::read(&body) {
            prop_assert_eq!(parse.name.len() + parse.sql.len() + parse.types.len() + 4, body.len());
        }
        if let Some(bind) = Bind::read(&body) {
            prop_assert_eq!([bind.portal, bind.statement, bind.arguments].join(&0), body.clone());
        }
        if let Some(row) = frame::data_row(&body) {
            prop_assert_eq!(row.iter().map(|value| 4 + value.map_or(0, <[u8]>::len)).sum::<usize>() + 2, body.len());
        }
        let frames: Vec<u8> = frame::split(&body).flat_map(|(tag, body)| message(tag, body)).collect();
        prop_assert!(body.starts_with(&frames));
    }
}
