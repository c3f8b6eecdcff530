//! No stale result, whatever the order of events and whatever happens to the change stream.

mod effects;
mod obstacles;
mod publication;
mod races;
mod sharing;
mod store;
mod stream;

use pglarder_tests::{Client, Lab, LabBuilder};

const READ: &str = "SELECT v FROM t WHERE id = 1";
/// A read of a table that no test writes to.
const BYSTANDER: &str = "SELECT v FROM still";
const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'old'), (2, 'two'), (3, 'three');
    CREATE TABLE still (v text PRIMARY KEY); INSERT INTO still VALUES ('same')";

/// A relayed lab, and a client for which both reads are hits.
fn warm(builder: LabBuilder) -> (Lab, Client) {
    let lab = builder.relay().start();
    lab.direct("app").run(TABLES);
    let mut reader = lab.client("app");
    reader.until_hit(BYSTANDER, "same");
    reader.until_hit(READ, "old");
    (lab, reader)
}

/// For a proxy whose only reason to hold back a hit is the one under test.
fn patient() -> LabBuilder {
    Lab::builder().config("max_staleness = '1h'")
}

fn set(value: &str) -> String {
    format!("UPDATE t SET v = '{value}' WHERE id = 1")
}

/// Returns once a cycle that began after this call has published.
fn await_cycle(lab: &Lab) {
    lab.proxy().client_with("app", &[("options", "-c pglarder.consistency=strict")]).until_hit(BYSTANDER, "same");
}
