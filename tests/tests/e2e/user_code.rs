//! Planning a query can call a user's function. That must never happen on a connection of the service role.

use pglarder_tests::{Lab, wait_until};

use crate::refresh::{CONFIG, await_refreshes};

const NOTE: &str = "CREATE FUNCTION note() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN
    RAISE LOG 'called by %', (SELECT usename FROM pg_stat_activity WHERE pid = pg_backend_pid()); RETURN 1; END$$";
const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, v int)";
const PARTITIONED: &str = "CREATE TABLE t (id int, v int) PARTITION BY LIST";
const LEAF: &str = "ALTER TABLE leaf ADD PRIMARY KEY (id)";

fn start(config: &str, schema: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run(&format!("{NOTE}; {schema}; INSERT INTO t VALUES (1, 1)"));
    lab
}

#[track_caller]
fn expect_no_call(lab: &Lab) {
    let log = lab.cluster().log();
    assert!(log.contains("called by app") && !log.contains("called by larder"), "{log}");
}

#[test]
fn a_refresh_calls_none() {
    for schema in [
        format!("{PLAIN}; CREATE INDEX ON t ((v + note()))"),
        format!("{PLAIN}; CREATE STATISTICS s ON (v + note()) FROM t; INSERT INTO t VALUES (0, 0); ANALYZE t"),
        format!("{PARTITIONED} ((id + note())); CREATE TABLE leaf PARTITION OF t DEFAULT; {LEAF}"),
        format!("{PARTITIONED} (id); CREATE TABLE leaf PARTITION OF t (CHECK (v >= note())) DEFAULT; {LEAF}"),
    ] {
        let lab =
            start(CONFIG, &format!("CREATE TABLE u AS SELECT 1 AS v; ALTER TABLE u ADD PRIMARY KEY (v); {schema}"));
        let mut client = lab.client("app");
        let slow = |table, count| format!("SELECT max(v) FROM {table}, generate_series(1, {count}) WHERE v > 0");
        // The quickest goes first, so the other's refresh shows that its turn has come.
        let reads = [slow("t", 50_000), slow("u", 500_000)];
        for read in &reads {
            (0..6).for_each(|_| client.until_hit(read, "1"));
        }
        client.run("UPDATE t SET v = 2; UPDATE u SET v = 2");
        await_refreshes(lab.proxy(), "stored", if schema.contains("CHECK") { 2 } else { 1 });
        client.until_hit(&reads[0], "2");
        expect_no_call(&lab);
    }
}

#[test]
fn a_validity_probe_calls_none() {
    let rule = "[[validity]]\ntable = 't'\nperiod = '1h'\nprobe = 'SELECT count(*) FROM t'";
    let lab = start(rule, "CREATE TABLE t (id int, v int); CREATE INDEX ON t ((v + note()))");
    let mut client = lab.client("app");
    wait_until("the check is refused", || {
        client.expect_miss("SELECT v FROM t", "1");
        lab.proxy().log().contains("would call a user's function")
    });
    expect_no_call(&lab);
}

#[test]
fn a_cache_table_calls_none() {
    let lab = start("", &format!("{PLAIN}; CREATE INDEX ON t ((v + note()))"));
    lab.client("postgres").expect("CREATE CACHE TABLE t", "ERROR 0A000");
    expect_no_call(&lab);
}
