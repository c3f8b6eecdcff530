//! Validity periods, and `pglarder.max_age` on the clock.

use std::thread::sleep;
use std::time::Duration;

use pglarder_tests::{Lab, Script, check, frames};

const CHECKS: &str = "pglarder_validity_check_duration_seconds_count";

fn rule(table: &str, rest: &str) -> String {
    format!("[[validity]]\ntable = '{table}'\n{rest}\n")
}

/// The Products example of Raghunathan and Murugesan, with a day shortened to 300 ms. Their Table 13 has 3 visits
/// with a change and 2 without, where expiry by query needs 5 and 3.
#[test]
fn the_papers_products_take_three_visits_with_a_change_and_two_without() {
    const DAY: Duration = Duration::from_millis(300);
    const Q1: &str = "SELECT * FROM products ORDER BY prodid";
    const Q2: &str = "SELECT name, type, price FROM products WHERE prodid = 'P12345'";
    const Q3: &str = "SELECT name, description FROM products WHERE type = 'Valve'";
    let lab = Lab::builder()
        .config(&rule("products", "period = '200d'\ncolumns = { price = '300ms', name = '90d' }"))
        .start();
    let (mut direct, mut client) = (lab.direct("app"), lab.client("app"));
    direct.run(
        "CREATE UNLOGGED TABLE products (prodid text PRIMARY KEY, name text, type text, description text, price int)",
    );
    direct.run("INSERT INTO products VALUES ('P12345', 'gate', 'Valve', 'brass', 5)");
    let answers = |price: u32| {
        [
            (Q1, format!("P12345,gate,Valve,brass,{price}")),
            (Q2, format!("gate,Valve,{price}")),
            (Q3, "gate,brass".into()),
        ]
    };
    for (sql, answer) in answers(5) {
        client.until_hit(sql, &answer);
    }
    let mut visits = |price| {
        let before = lab.proxy().metric(CHECKS);
        let ((), fetches) = lab.judge().count(|| {
            for (sql, answer) in answers(price) {
                sleep(2 * DAY);
                assert_eq!(client.answer(sql), answer);
            }
        });
        format!("{} checks, {fetches} fetches", lab.proxy().metric(CHECKS) - before)
    };
    assert_eq!(visits(5), "2 checks, 0 fetches");
    direct.run("UPDATE products SET price = 6");
    assert_eq!(visits(6), "1 checks, 2 fetches");
}

#[test]
fn a_strict_read_never_gets_a_row_that_came_and_went_between_checks() {
    let lab = Lab::builder().config(&rule("*", "period = '1h'")).start();
    Script::new(&lab).run(
        "direct: CREATE UNLOGGED TABLE jobs (id int PRIMARY KEY)
         b: SET pglarder.consistency = 'strict'
         a cached: SELECT max(id) IS NULL FROM jobs => t
         direct: INSERT INTO jobs VALUES (1)
         a cached: SELECT count(*) FROM jobs => 1
         direct: DELETE FROM jobs
         b miss: SELECT count(*) FROM jobs => 0
         b cached: SELECT count(*) FROM jobs => 0",
    );
}

#[test]
fn a_write_through_a_temporary_view_is_read_back() {
    let lab = Lab::builder().config(&rule("*", "period = '1h'")).start();
    let mut script = Script::new(&lab);
    script.run(
        "direct: CREATE UNLOGGED TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0)
         a cached: SELECT v FROM t => 0
         b: CREATE TEMP VIEW alias AS SELECT * FROM t",
    );
    for value in 1..5 {
        script.run(&format!("b: UPDATE alias SET v = v + 1\n a cached: SELECT v FROM t => {value}"));
    }
}

#[test]
fn a_clock_that_stands_still_fills_nothing() {
    let lab = Lab::start();
    Script::new(&lab).run(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         a: SET pglarder.max_age = '1h'
         a cached: SELECT count(*) FROM t WHERE id = 1 AND now() > '2000-01-01' => 1
         a: BEGIN; SELECT 1
         a uncached: SELECT count(*) FROM t WHERE id = 2 AND now() > '2000-01-01' => 0
         a: COMMIT
         a cached: SELECT count(*) FROM t WHERE id = 2 AND now() > '2000-01-01' => 0",
    );
    let mut client = lab.client("app");
    client.run("SET pglarder.max_age = '1h'");
    let sql = "SELECT id FROM t WHERE 'now'::timestamptz > '2000-01-01'";
    client.exchange(&[frames::parse("frozen", sql, &[]), frames::sync()]);
    for _ in 0..5 {
        let (reply, hit) = client.judged(&[frames::bind("", "frozen", &[]), frames::execute("", 0), frames::sync()]);
        assert_eq!((reply.answer().as_str(), hit), ("1", false));
    }
}

#[test]
fn a_check_notices_swapped_values_and_new_rows_and_spares_other_columns() {
    let lab = Lab::builder().config(&rule("*", "period = '1h'")).start();
    Script::new(&lab).run(
        "direct: CREATE UNLOGGED TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t VALUES (1, 1, 1), (2, 2, 2)
         direct: CREATE TABLE keyless (a int, b int); INSERT INTO keyless VALUES (1, 1), (2, 2)
         b: SET pglarder.consistency = 'strict'
         a cached: SELECT a FROM t WHERE id = 1 => 1
         a cached: SELECT b FROM t WHERE id = 1 => 1
         a cached: SELECT a FROM keyless WHERE b = 1 => 1
         direct: UPDATE t SET a = 3 - a; UPDATE keyless SET a = 3 - a
         # Within its period a result stays, but a strict read checks first, for everybody.
         a hit: SELECT a FROM t WHERE id = 1 => 1
         b miss: SELECT a FROM t WHERE id = 1 => 2
         a hit: SELECT a FROM t WHERE id = 1 => 2
         a hit: SELECT b FROM t WHERE id = 1 => 1
         b miss: SELECT a FROM keyless WHERE b = 1 => 2
         a cached: SELECT count(*) FROM t => 2
         direct: INSERT INTO t VALUES (3, 3, 3)
         b miss: SELECT count(*) FROM t => 3
         b cached: SELECT count(*) FROM t => 3",
    );
    assert!(lab.client("app").answer("EXPLAIN CACHE SELECT a FROM t").contains("a validity check, after 3600s"));
}

#[test]
fn writes_through_the_proxy_show_at_once_by_whatever_way() {
    let lab = Lab::builder().config(&rule("u", "period = '1h'")).start();
    Script::new(&lab).run(
        "direct: CREATE TABLE p (id int PRIMARY KEY, v int); CREATE TABLE other (id int PRIMARY KEY)
         direct: CREATE UNLOGGED TABLE u (id int PRIMARY KEY, p int REFERENCES p ON DELETE CASCADE); CREATE VIEW w AS TABLE u
         direct: CREATE FUNCTION grow() RETURNS void LANGUAGE plpgsql AS $$ BEGIN INSERT INTO u VALUES (9, 2); END $$
         direct: INSERT INTO p VALUES (1, 10), (2, 20); INSERT INTO u VALUES (1, 1)
         a cached: SELECT count(*) FROM u => 1
         b: INSERT INTO u VALUES (2, 2)
         a cached: SELECT count(*) FROM u => 2
         b: INSERT INTO w VALUES (3, 2)
         a cached: SELECT count(*) FROM u => 3
         b: DELETE FROM p WHERE id = 1
         a cached: SELECT count(*) FROM u => 2
         b: SELECT grow()
         a cached: SELECT count(*) FROM u => 3
         b: INSERT INTO other VALUES (1)
         # Templates are analysed in order, so this waits for that of the write.
         a cached: SELECT max(id) FROM u => 9
         a cached: SELECT count(*) FROM u => 3
         b: INSERT INTO other VALUES (2)
         a hit: SELECT count(*) FROM u => 3
         # Mixed with a streamed table, whose changes show as ever.
         a cached: SELECT sum(v) FROM u JOIN p ON p.id = u.p => 60
         direct: UPDATE p SET v = 1
         a soon: SELECT sum(v) FROM u JOIN p ON p.id = u.p => 3",
    );
}

#[test]
fn a_probe_replaces_the_fingerprint_and_covers_a_foreign_table() {
    let config =
        rule("public.t", "period = '1ms'\nprobe = 'SELECT max(version) FROM t;'") + &rule("far", "period = '1ms'");
    let lab = Lab::builder().config(&config).start();
    let file = lab.cluster().directory().join("far.csv").display().to_string();
    Script::new(&lab).run(&format!(
        "direct: CREATE UNLOGGED TABLE t (v int, version int); INSERT INTO t VALUES (1, 1)
         root: CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw; COPY (SELECT 1) TO '{file}'
         root: CREATE FOREIGN TABLE far (v int) SERVER files OPTIONS (filename '{file}'); GRANT SELECT ON far TO app
         a cached: SELECT v FROM far => 1
         a cached: SELECT v FROM t => 1
         direct: UPDATE t SET v = 2, version = 2
         root: COPY (SELECT 2) TO '{file}'
         a soon: SELECT v FROM t => 2
         a soon: SELECT v FROM far => 2
         a cached: SELECT v FROM far => 2"
    ));
}

#[test]
fn a_check_that_cannot_run_means_a_relay_with_its_cause() {
    let lab = Lab::builder().config(&rule("t", "period = '1h'\ncolumns = { prize = '1s' }")).start();
    Script::new(&lab).run("direct: CREATE UNLOGGED TABLE t (price int)\na uncached: SELECT count(*) FROM t => 0");
    assert!(lab.client("app").answer("EXPLAIN CACHE SELECT count(*) FROM t").contains("it has no column \"prize\""));
}

#[test]
fn they_work_without_logical_replication_and_with_an_unprivileged_role() {
    let config = rule("t", "period = '1h'\ncolumns = { v = '200ms' }");
    let lab = Lab::builder().setting("wal_level", "replica").service_role("reader", "LOGIN").config(&config).start();
    Script::new(&lab).run(
        "direct: CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1); CREATE TABLE unruled (id int PRIMARY KEY)
         direct: GRANT SELECT ON t TO reader, bob
         root: GRANT bob TO alice
         a cached: SELECT v FROM t => 1
         a uncached: SELECT count(*) FROM unruled => 0
         direct: UPDATE t SET v = 2
         a soon: SELECT v FROM t => 2
         a cached: SELECT id FROM t => 1
         b: UPDATE t SET id = 2
         a cached: SELECT id FROM t => 2
         # Privileges do not wait for a period.
         alice cached: SELECT id FROM t => 2
         root: REVOKE bob FROM alice
         alice soon: SELECT id FROM t => ERROR 42501
         bob cached: SELECT id FROM t => 2
         direct: REVOKE SELECT ON t FROM bob
         bob soon: SELECT id FROM t => ERROR 42501",
    );
    assert_eq!(lab.proxy().log().matches("ALTER SYSTEM SET wal_level = logical").count(), 1);
}

#[test]
fn a_query_on_the_clock_is_cached_only_up_to_the_age_that_its_session_accepts() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         a uncached: SELECT id FROM t WHERE now() > '2000-01-01' => 1
         a: SET pglarder.max_age = '1h'
         a cached: SELECT id FROM t WHERE now() > '2000-01-01' => 1
         a cached: SELECT id FROM t WHERE date 'today' > '2000-01-01' => 1
         b uncached: SELECT id FROM t WHERE now() > '2000-01-01' => 1
         b uncached: SELECT id FROM t WHERE date 'today' > '2000-01-01' => 1
         b: SET pglarder.max_age = '1ms'
         direct: SELECT pg_sleep(0.01)
         b miss: SELECT id FROM t WHERE now() > '2000-01-01' => 1
         b: SET pglarder.max_age = '1h'; SET pglarder.consistency = 'strict'
         b uncached: SELECT id FROM t WHERE now() > '2000-01-01' => 1
         c: SET pglarder.max_age = 'a while'
         c uncached: SELECT id FROM t => 1
         # A write still ends it.
         b: UPDATE t SET id = 2
         a: SELECT id FROM t WHERE now() > '2000-01-01' => 2",
    );
}

#[test]
fn a_partition_has_the_period_of_the_table_that_it_is_read_through() {
    let lab = Lab::builder().config(&rule("top", "period = '1h'")).config(&rule("mid", "period = '100ms'")).start();
    Script::new(&lab).run(
        "direct: CREATE TABLE top (id int, v int) PARTITION BY LIST (id)
         direct: CREATE TABLE mid PARTITION OF top DEFAULT PARTITION BY LIST (v); CREATE TABLE leaf PARTITION OF mid DEFAULT
         direct: INSERT INTO top VALUES (1, 0)
         a cached: SELECT v FROM top => 0
         a cached: SELECT v FROM mid => 0
         direct: UPDATE top SET v = 1
         a soon: SELECT v FROM mid => 1",
    );
}

#[test]
fn a_write_shows_though_its_client_has_gone_before_it_commits() {
    let lab = Lab::builder().config(&rule("u", "period = '1h'")).start();
    let (mut reader, mut writer, mut holder) = (lab.client("app"), lab.client("app"), lab.direct("app"));
    holder.run(
        "CREATE UNLOGGED TABLE u (v int); INSERT INTO u VALUES (0); SELECT pg_advisory_lock(1), pg_advisory_lock(2)",
    );
    reader.until_hit("SELECT v FROM u", "0");
    let write = "DO $$BEGIN UPDATE u SET v = 1; PERFORM pg_advisory_xact_lock(1);
        FOR n IN 1..3 LOOP RAISE NOTICE 'nobody listens'; PERFORM pg_sleep(0.02); END LOOP;
        PERFORM pg_advisory_xact_lock(2); END$$";
    // Unread replies make the close a reset.
    writer.send(&[frames::query("SELECT 1"), frames::query(write)]);
    lab.wait_until_blocked(&writer);
    drop(writer);
    holder.run("SELECT pg_advisory_unlock(1)");
    holder.eventually("SELECT objid FROM pg_locks WHERE NOT granted", "2");
    reader.until_hit("SELECT v FROM u", "0");
    holder.run("SELECT pg_advisory_unlock(2)");
    holder.eventually("SELECT v FROM u", "1");
    reader.eventually("SELECT v FROM u", "1");
}
