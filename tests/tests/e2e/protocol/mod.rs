//! The proxy is transparent on the wire.

mod habits;
mod logins;
mod messages;
mod programs;
mod volume;

use std::process::Command;

use pglarder_tests::{Client, Lab, Reply};

const READ: &str = "SELECT v FROM t ORDER BY id";
const ROWS: &str = "one;two;three";

/// A client for which [`READ`] is a hit.
fn warm(lab: &Lab) -> Client {
    let mut client = lab.client("app");
    client
        .run("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three')");
    client.until_hit(READ, ROWS);
    client
}

/// Holds the conversation with PostgreSQL and then, three times, with the proxy. The bytes are always the same.
/// Also says how many reads reached PostgreSQL the last time.
#[track_caller]
fn compare(lab: &Lab, converse: impl Fn(&mut Client) -> Vec<Reply>) -> (Vec<Reply>, u64) {
    let expected = converse(&mut lab.direct("app"));
    let mut reads = 0;
    for _ in 0..3 {
        let mut client = lab.client("app");
        let replies;
        (replies, reads) = lab.judge().mentioning("FROM t").count(|| converse(&mut client));
        assert_eq!(replies, expected);
    }
    (expected, reads)
}

fn shapes(replies: &[Reply]) -> String {
    replies.iter().map(Reply::tags).collect::<Vec<_>>().join(" ")
}

/// What a program that has to succeed prints.
#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
