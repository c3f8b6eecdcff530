//! Results that are too large to keep, that nobody takes, or that take long to arrive.

use std::io::{ErrorKind, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use pglarder_tests::frames::query;
use pglarder_tests::{Client, Lab, LabBuilder};

use crate::bystander::until_hit;

/// The bytes of `t.v`.
const UNIT: usize = 1000;
const UNITS_IN_500_MB: usize = 500_000;
const SLOW_CLIENTS: usize = 500;
const PATIENCE: Duration = Duration::from_mins(2);

fn unit() -> String {
    "0123456789".repeat(UNIT / 10)
}

fn start(builder: LabBuilder) -> Lab {
    let lab = builder.start();
    lab.direct("app")
        .run(&format!("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, '{}')", unit()));
    lab
}

pub fn lab() -> Lab {
    start(Lab::builder())
}

/// One template for all sizes, so that the large results begin as fills, like the small one that [`warm`] reads.
fn read(rows: usize, units: usize) -> String {
    format!("SELECT repeat(v, {units}) FROM t, generate_series(1, {rows})")
}

fn warm(lab: &Lab) -> Client {
    let mut client = lab.client("app");
    client.set_read_timeout(PATIENCE);
    until_hit(&mut client, &read(1, 1), &unit());
    client
}

/// Checks every byte of a reply, one row at a time.
fn take(client: &mut Client, rows: usize, units: usize) {
    let (unit, mut seen) = (unit(), 0);
    for message in std::iter::repeat_with(|| client.read()).take_while(|message| message.tag != b'Z') {
        assert_ne!(message.tag, b'E', "{message:?}");
        if message.tag == b'D' {
            let value = message.values()[0].unwrap();
            assert!(
                value.len() == units * UNIT && value.chunks(UNIT).all(|part| part == unit.as_bytes()),
                "row {seen}"
            );
            seen += 1;
        }
    }
    assert_eq!(seen, rows);
}

/// An empty store would leave whatever else the proxy holds its whole budget to hide in.
pub fn fill_store(lab: &Lab) {
    let mut client = warm(lab);
    // Each a result of its own, and together more than the default budget.
    for units in 600..1000 {
        client.send(&[query(read(1, units))]);
        take(&mut client, 1, units);
    }
    assert!(lab.proxy().metric("pglarder_evictions_total") > 0.0, "the store is not full");
}

fn relay(lab: &Lab, rows: usize, units: usize) -> Duration {
    let (mut client, start) = (warm(lab), Instant::now());
    client.send(&[query(read(rows, units))]);
    take(&mut client, rows, units);
    let took = start.elapsed();
    let kept = lab.proxy().metric("pglarder_cache_bytes");
    assert!(kept < crate::MIB, "the cache holds {kept} bytes");
    until_hit(&mut client, &read(1, 1), &unit());
    took
}

pub fn many_rows(lab: &Lab) -> String {
    format!("500 MB in 500,000 rows arrived whole in {:.1?}, and were not kept.", relay(lab, UNITS_IN_500_MB, 1))
}

pub fn huge_row(lab: &Lab) -> String {
    format!("500 MB in one value arrived whole in {:.1?}, and were not kept.", relay(lab, 1, UNITS_IN_500_MB))
}

pub fn never_read(lab: &Lab) -> String {
    const MAX_SENT: usize = 100_000_000;
    let (mut of_a_miss, mut of_hits, mut root) = (warm(lab), warm(lab), lab.direct("postgres"));
    of_a_miss.send(&[query(read(UNITS_IN_500_MB, 1))]);
    let state = format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {}", of_a_miss.pid());

    // The server cannot slow this one down, since it never hears of it.
    until_hit(&mut of_hits, &read(1, 100), &unit().repeat(100));
    let (mut socket, requests, mut sent) = (of_hits.socket(), query(read(1, 100)).repeat(1000), 0);
    socket.set_write_timeout(Some(Duration::from_secs(3))).unwrap();
    let stopped = loop {
        match socket.write_all(&requests) {
            Ok(()) => sent += requests.len(),
            Err(error) => break error,
        }
        assert!(sent < MAX_SENT, "the proxy keeps taking requests whose replies it cannot send");
    };
    assert_eq!(stopped.kind(), ErrorKind::WouldBlock, "{stopped}");
    sleep(Duration::from_secs(3));
    root.eventually(&state, "ClientWrite");

    let left = format!("SELECT count(*) FROM pg_stat_activity WHERE pid IN ({}, {})", of_a_miss.pid(), of_hits.pid());
    drop((of_a_miss, of_hits, socket));
    root.eventually(&left, "0");
    format!(
        "One asked for 500 MB, and the server was held back. One sent hits of 100 kB without end, and was held back \
         after {} MB of requests. Their sessions ended when they left.",
        sent.div_ceil(1_000_000)
    )
}

/// `gate` waits while advisory lock 1 is held. It stands in for a query that is slow to find its last row.
pub fn with_gate() -> Lab {
    let lab = start(Lab::builder().setting("max_connections", &(SLOW_CLIENTS + 100).to_string()));
    lab.direct("app").run(
        "CREATE FUNCTION gate(last bool, client int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
         AS 'BEGIN IF last THEN PERFORM pg_advisory_xact_lock_shared(1); END IF; RETURN true; END'",
    );
    lab
}

pub fn many_under_way(lab: &Lab) -> String {
    const ROWS: usize = 90;
    const UNITS: usize = 10;
    let slow =
        |rows: usize, client: usize| format!("{} g WHERE gate(g = {rows} AND id = 1, {client})", read(rows, UNITS));
    until_hit(&mut lab.client("app"), &slow(1, 0), &unit().repeat(UNITS));
    fill_store(lab);

    let mut root = lab.direct("postgres");
    root.run("SELECT pg_advisory_lock(1)");
    let begin = |number| {
        let mut client = lab.client("app");
        client.send(&[query(slow(ROWS, number))]);
        root.eventually(&format!("SELECT cardinality(pg_blocking_pids({}))", client.pid()), "1");
        client
    };
    let mut clients: Vec<_> = (0..SLOW_CLIENTS).map(begin).collect();
    root.run("SELECT pg_advisory_unlock(1)");
    for client in &mut clients {
        take(client, ROWS, UNITS);
    }

    format!(
        "With the store full, {SLOW_CLIENTS} results of 900 kB waited for their last row at once. Each arrived whole."
    )
}
