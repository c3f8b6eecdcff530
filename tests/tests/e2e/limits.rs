//! Past each limit of the manual, a client is refused or its statement is relayed, and nothing else changes.
//!
//! The limits on results are in `config` and `freshness::store`. Those that need load are the `edges` benchmark's.

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Client, DATABASE, Lab, LabBuilder, Reply, wait_until};

const READ: &str = "SELECT v FROM t WHERE k = 1";
const MIB: usize = 1 << 20;

/// A client for which [`READ`] is a hit.
fn warm(builder: LabBuilder) -> (Lab, Client) {
    let lab = builder.start();
    lab.direct("app").run("CREATE TABLE t (k int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'old')");
    let mut client = lab.client("app");
    client.until_hit(READ, "old");
    (lab, client)
}

#[track_caller]
fn expect_relayed(client: &mut Client, sql: &str, expected: &str, reason: &str) {
    // The first tries may still be waiting for the analysis.
    wait_until(&format!("the reason given is {reason}"), || {
        client.expect_miss(sql, expected);
        client.answer("SHOW CACHE LAST").starts_with(&format!("bypass,{reason},"))
    });
    client.expect_miss(sql, expected);
}

fn log_in(lab: &Lab) -> Reply {
    Client::open(lab.proxy().port()).log_in(frames::PROTOCOL_3_0, &[("user", "app"), ("database", DATABASE)], "")
}

/// A read that mentions `t` this often.
fn mentions(count: usize) -> String {
    format!("SELECT v FROM t WHERE true{}", " AND EXISTS (SELECT FROM t)".repeat(count - 1))
}

#[test]
fn a_full_proxy_refuses_clients_but_takes_cancel_requests() {
    let (lab, mut first) = warm(Lab::builder().config("max_connections = 2"));
    let mut second = lab.client("app");
    let refusal = log_in(&lab);
    assert_eq!(refusal.answer(), "ERROR 53300");
    assert!(refusal.error().unwrap().field(b'M').unwrap().contains("max_connections"), "{refusal:?}");

    let mut holder = lab.direct("app");
    holder.run("SELECT pg_advisory_lock(1)");
    second.send(&[frames::query("SELECT pg_advisory_lock(1)")]);
    lab.wait_until_blocked(&second);
    second.cancel();
    assert_eq!(second.reply().answer(), "ERROR 57014");
    first.until_hit(READ, "old");

    drop(second);
    wait_until("the place is free again", || log_in(&lab).error().is_none());
}

#[test]
fn a_template_is_cached_up_to_each_limit_and_relayed_past_it() {
    let (_lab, mut client) = warm(Lab::builder());
    let alias = "a".repeat(60);
    let bytes = |count| format!("SELECT coalesce(v{}) FROM t {alias}", format!(", {alias}.v").repeat(count));
    let tokens = |count: usize| format!("SELECT coalesce(v{}) FROM t", ",v".repeat(count / 2));
    let levels = |count| format!("SELECT {}v{} FROM t", "(".repeat(count), ")".repeat(count));
    for (within, past) in [
        (bytes(900), bytes(1100)),
        (tokens(19_900), tokens(20_000)),
        (levels(64), levels(65)),
        (mentions(256), mentions(257)),
    ] {
        client.until_hit(&within, "old");
        expect_relayed(&mut client, &past, "old", "too_complex");
    }
    client.until_hit(READ, "old");
}

#[test]
fn a_message_too_long_to_read_is_relayed() {
    let (_lab, mut client) = warm(Lab::builder());
    let padded = |bytes| format!("{READ} /* {} */", "x".repeat(bytes));
    client.until_hit(&padded(MIB - 100), "old");
    for _ in 0..3 {
        client.expect_miss(&padded(MIB), "old");
    }
    client.until_hit(READ, "old");
}

#[test]
fn too_many_templates_push_out_the_less_used_ones() {
    let (lab, mut client) = warm(Lab::builder());
    // A template weighs by its mentions of tables, so few of these fill the limit.
    let heavy = |number: usize| format!("{}{}", mentions(250), " AND k = k".repeat(number));
    let dropped = || lab.proxy().metric(r#"pglarder_invalidations_total{cause="templates"}"#);
    let mut count = 0;
    while dropped() < 1.0 {
        assert!(count < 200, "no template has gone");
        client.until_hit(&heavy(count), "old");
        client.until_hit(READ, "old");
        count += 1;
    }
    // A template that had gone would have begun its count again.
    let templates = lab.client("postgres").run("SHOW CACHE TEMPLATES").rows();
    assert!(templates.iter().any(|row| row[0].parse::<usize>().unwrap() > count), "the most used template has gone");

    client.run("UPDATE t SET v = 'new'");
    for number in 0..count {
        client.expect(&heavy(number), "new");
    }
}

#[test]
fn prepared_statements_past_a_sessions_limit_still_read_and_write() {
    let (lab, mut client) = warm(Lab::builder());
    let padding = format!("/* {} */", "x".repeat(MIB - 2000));
    let mut prepare = |name: &str, sql: &str| {
        let parse = frames::parse(name, format!("{sql} {padding}"), &[]);
        assert_eq!(client.exchange(&[parse, frames::describe_statement(name), frames::sync()]).error(), None);
    };
    for number in 0..9 {
        prepare(&format!("read{number}"), READ);
    }
    prepare("write", "UPDATE t SET v = $1");
    let run = |name, values: &[Value]| [frames::bind("", name, values), frames::execute("", 0), frames::sync()];

    client.exchange_until_hit(&run("read7", &[]), "old");
    for _ in 0..3 {
        let (reply, hit) = client.judged(&run("read8", &[]));
        assert_eq!((reply.answer().as_str(), hit), ("old", false));
    }
    let mut other = lab.client("app");
    other.until_hit(READ, "old");
    assert_eq!(client.exchange(&run("write", &[Value::Text("new")])).error(), None);
    other.expect(READ, "new");
    client.exchange_until_hit(&run("read7", &[]), "new");
}

#[test]
fn portals_past_a_sessions_limit_still_read_and_write() {
    let (lab, mut client) = warm(Lab::builder());
    let mut other = lab.client("app");
    other.until_hit(READ, "old");
    let mut batch = vec![frames::parse("read", READ, &[]), frames::parse("write", "UPDATE t SET v = 'new'", &[])];
    batch.extend((0..300).map(|number| frames::bind(&format!("p{number}"), "read", &[])));
    batch.push(frames::bind("last", "write", &[]));
    batch.extend(["p0", "p299", "last"].map(|portal| frames::execute(portal, 0)));
    batch.push(frames::sync());
    assert_eq!(client.exchange(&batch).answer(), "old;old");
    other.expect(READ, "new");
    client.until_hit(READ, "new");
}

#[test]
fn a_read_of_one_custom_setting_too_many_is_relayed() {
    let (_lab, mut client) = warm(Lab::builder());
    let read = |number| format!("SELECT current_setting('app.s{number}') FROM t");
    client.run(&(0..=64).map(|number| format!("SET app.s{number} = {number}")).collect::<Vec<_>>().join(";"));
    for number in 0..64 {
        client.until_hit(&read(number), &number.to_string());
    }
    expect_relayed(&mut client, &read(64), "64", "setting");
    client.run("SET app.s64 = 'changed'");
    client.expect(&read(64), "changed");
    client.until_hit(&read(0), "0");
}
