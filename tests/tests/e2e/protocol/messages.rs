//! The messages that have nothing to do with caching.

use std::net::Shutdown;

use pglarder_tests::Direction::ToServer;
use pglarder_tests::frames::{
    self, Value, copy_data, copy_done, copy_fail, extended, frame, function_call, query, sync,
};
use pglarder_tests::{Class, Client, Lab, wait_until};

use super::{READ, ROWS, compare, shapes, warm};

#[test]
fn copy_works_in_both_protocols() {
    let lab = Lab::start();
    let mut reader = warm(&lab);
    let copy = "COPY t FROM STDIN";
    // libpq sends a Sync before it knows that a copy begins. The server ignores that one.
    for (start, finish) in [(query(copy), Vec::new()), ([extended(copy, &[]), sync()].concat(), sync())] {
        for (data, end, expected) in [
            ("4\tfour\n", copy_done(), "one;two;three;four"),
            ("4\tfour\n", copy_fail("no"), ROWS),
            ("not a number\tfour\n", copy_done(), ROWS),
        ] {
            let (replies, _) = compare(&lab, |client| {
                client.send(std::slice::from_ref(&start));
                let begun = client.read_until("G");
                let ended = client.exchange(&[copy_data(data), end.clone(), finish.clone()]);
                vec![begun, ended, client.query(READ), client.query("DELETE FROM t WHERE id = 4"), client.query(READ)]
            });
            assert_eq!(replies[2].answer(), expected);
            reader.until_hit(READ, ROWS);
        }
    }

    let (replies, _) = compare(&lab, |client| {
        client.send(&[query("COPY t TO STDOUT"), extended("COPY t TO STDOUT", &[]), sync(), query(READ)]);
        client.send(&[query(format!("{copy}; {copy}")), copy_done(), copy_done(), query(READ)]);
        (0..5).map(|_| client.reply()).collect()
    });
    assert_eq!(shapes(&replies), "HdddcCZ 12nHdddcCZ TDDDCZ GCGCZ TDDDCZ");

    let mut writer = lab.client("app");
    assert_eq!(writer.exchange(&[query(copy), copy_data("0\tze"), copy_data("ro\n"), copy_done()]).tags(), "GCZ");
    reader.expect_miss(READ, "zero;one;two;three");
    writer.until_hit(READ, "zero;one;two;three");
}

#[test]
fn calls_notices_notifications_and_other_encodings_pass() {
    let lab = Lab::start();
    let mut client = warm(&lab);
    let length = client.answer("SELECT 'length(text)'::regprocedure::oid").parse().unwrap();
    let (replies, _) = compare(&lab, |client| {
        client.send(&[function_call(length, &[Value::Text("a")]), function_call(1, &[]), query(READ)]);
        client.send(&[
            query("DO $$BEGIN RAISE NOTICE 'hello'; END$$"),
            query("COMMIT"),
            query("BEGIN"),
            query("BEGIN"),
        ]);
        (0..7).map(|_| client.reply()).collect()
    });
    assert_eq!(shapes(&replies), "VZ EZ TDDDCZ NCZ NCZ CZ NCZ");

    // The lexer's notice belongs to the text, and not to the tokens that the texts have in common.
    let [fits, cut] = [63, 70].map(|length| format!("SELECT v AS {} FROM t WHERE id = 1", "n".repeat(length)));
    let (replies, _) = compare(&lab, |client| vec![client.query(&fits), client.query(&cut), client.query(&fits)]);
    assert_eq!(shapes(&replies), "TDCZ NTDCZ TDCZ");

    client.run("LISTEN news");
    client.until_hit(READ, ROWS);
    lab.client("app").run("NOTIFY news");
    assert_eq!(client.read().tag, b'A');

    client.run("INSERT INTO t VALUES (4, 'é'), (5, 'è')");
    let mut latin = lab.proxy().client_with("app", &[("client_encoding", "LATIN1")]);
    for (byte, id) in [(0xe9, "4"), (0xe8, "5")] {
        latin.exchange_until_hit(&[query([&b"SELECT id FROM t WHERE v = '"[..], &[byte], b"'"].concat())], id);
        latin.exchange_until_hit(&[extended("SELECT id FROM t WHERE v = $1", &[Value::Encoded(&[byte])]), sync()], id);
    }
    client.until_hit("SELECT v FROM t WHERE id = 4", "é");
    assert_eq!(latin.query("SELECT v FROM t WHERE id = 4").0[1].values(), [Some(&[0xe9][..])]);
}

/// From version 18 the server reports the search path, which may be longer than one read.
#[test]
fn a_long_report_of_a_setting_passes_and_takes_effect() {
    let lab = Lab::start();
    warm(&lab).run("CREATE SCHEMA other; CREATE TABLE other.t (LIKE t INCLUDING ALL)");
    let set = format!("SET search_path = {}other", "missing_schema_with_a_long_name, ".repeat(6000));
    let (replies, _) = compare(&lab, |client| vec![client.query(READ), client.query(&set), client.query(READ)]);
    assert_eq!([replies[0].answer(), replies[2].answer()], [ROWS, ""]);
}

#[test]
fn a_cancel_request_reaches_its_own_statement_only() {
    let lab = Lab::builder().relay().start();
    let (mut client, mut bystander, mut holder) = (warm(&lab), lab.client("app"), lab.direct("app"));
    let blocking = [query("SELECT pg_advisory_xact_lock_shared(1)")];
    holder.run("SELECT pg_advisory_lock(1)");
    for waiting in [&mut client, &mut bystander] {
        waiting.send(&blocking);
        lab.wait_until_blocked(waiting);
    }
    let mut wrong = Client::open(lab.proxy().port());
    wrong.send(&[frames::cancel_request(&[&bystander.key()[..4], &client.key()[4..]].concat())]);
    assert_eq!(wrong.read_to_end().tags(), "");
    client.cancel();
    assert_eq!(client.reply().answer(), "ERROR 57014");

    client.cancel();
    client.until_hit(READ, ROWS);
    client.expect("SELECT 1", "1");

    // This request arrives after its session has ended and another has begun.
    lab.relay().hold(Class::Cancel, ToServer);
    let mut late = Client::open(lab.proxy().port());
    late.send(&[frames::cancel_request(client.key())]);
    lab.relay().wait_until_held(Class::Cancel, ToServer);
    drop(client);
    let mut successor = lab.client("app");
    successor.send(&blocking);
    lab.wait_until_blocked(&successor);
    lab.relay().release(Class::Cancel, ToServer);
    late.read_to_end();
    holder.run("SELECT pg_advisory_unlock(1)");
    assert_eq!([bystander.reply().tags(), successor.reply().tags()], ["TDCZ", "TDCZ"]);
}

#[test]
fn a_broken_client_costs_only_its_own_connection() {
    let lab = Lab::builder().relay().start();
    let mut bystander = warm(&lab);
    for broken in [frame(b'?', &[]), b"Q\0\0\0\x03".to_vec(), b"Q\xff\xff\xff\xff".to_vec(), b"S\x10\0\0\0".to_vec()] {
        let mut client = lab.client("app");
        client.send(&[query(READ), broken.clone()]);
        assert_eq!(client.reply().answer(), ROWS);
        assert_eq!(client.read_to_end().answer(), "ERROR 08P01", "{}", broken.escape_ascii());
    }
    // A sound frame with a broken body is for PostgreSQL to judge.
    let trailing = frame(b'Q', format!("{READ}\0more").as_bytes());
    let bodies = [b'P', b'B', b'D', b'E', b'C'].map(|tag| [frame(tag, b"x"), sync()].concat());
    for broken in bodies.into_iter().chain([frame(b'Q', READ.as_bytes()), trailing]) {
        let (replies, _) =
            compare(&lab, |client| vec![client.exchange(std::slice::from_ref(&broken)), client.query(READ)]);
        assert_eq!(shapes(&replies), "EZ TDDDCZ");
    }

    let mut leaving = lab.client("app");
    leaving.run("BEGIN; DELETE FROM t");
    leaving.send(&[query(READ)[..9].to_vec()]);
    leaving.socket().shutdown(Shutdown::Both).unwrap();
    wait_until("their upstream connections are closed", || lab.relay().connections(Class::Client) == 1);
    bystander.until_hit(READ, ROWS);

    // The server's last words reach a client that has only had hits.
    lab.direct("postgres").run(&format!("SELECT pg_terminate_backend({})", bystander.pid()));
    assert_eq!(bystander.read_to_end().answer(), "ERROR 57P01");
}
