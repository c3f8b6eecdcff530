//! Answers that are worked out from another query's stored result.

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Class, Client, Direction, Lab, Script, wait_until};

const TABLE: &str = "CREATE TABLE r1 (a1 int PRIMARY KEY, a2 int, a3 int); \
    INSERT INTO r1 VALUES (1, 1, 1), (2, 1, 5), (3, 2, 1), (4, 1, NULL), (5, 1, 0); GRANT SELECT (a2) ON r1 TO alice";
const WIDE: &str = "SELECT a1, a3 FROM r1 WHERE a2 = 1 ORDER BY a1";

/// A lab in which [`WIDE`] is cached.
fn lab(config: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run(TABLE);
    lab.client("app").until_hit(WIDE, "1,1;2,5;4,NULL;5,0");
    lab
}

fn outcome(client: &mut Client) -> String {
    client.run("SHOW CACHE LAST").rows()[0][0].clone()
}

#[test]
fn the_papers_queries_come_from_the_one_that_contains_them() {
    let lab = lab("");
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    for condition in ["a2 = 1 AND a3 <= 3", "a2 = 1", "a2 = 1 AND a3 >= 1"] {
        let sql = format!("SELECT a1 FROM r1 WHERE {condition} ORDER BY a1 DESC");
        let expected = direct.run(&sql);
        assert_eq!(client.judged(&[frames::query(&sql)]), (expected, true), "{sql}");
        assert_eq!(outcome(&mut client), "derived");
    }
    client.expect_miss("SELECT a1 FROM r1 WHERE a2 <= 2 AND a3 = 1 ORDER BY a1", "1;3");
}

#[test]
fn a_derived_answer_is_as_fresh_as_a_hit() {
    Script::new(&lab("")).run(
        "a hit: SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3 ORDER BY a1 => 1;5
         b: UPDATE r1 SET a3 = 2 WHERE a1 = 2
         a: SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3 ORDER BY a1 => 1;2;5
         a: SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 4 ORDER BY a1 => 1;2;5
         a cached: SELECT a1, a3 FROM r1 WHERE a2 = 1 ORDER BY a1 => 1,1;2,2;4,NULL;5,0
         c: SET pglarder.consistency = strict
         direct: DELETE FROM r1 WHERE a1 = 5
         c: SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 5 ORDER BY a1 => 1;2
         a cached: SELECT a1, a3 FROM r1 WHERE a2 = 1 ORDER BY a1 => 1,1;2,2;4,NULL
         a: BEGIN
         a: DELETE FROM r1 WHERE a1 = 1
         a: SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 6 ORDER BY a1 => 2",
    );
}

#[test]
fn another_roles_result_answers_nothing() {
    lab("").client("alice").expect("SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3", "ERROR 42501");
}

#[test]
fn a_prepared_statement_gets_the_bytes_that_the_server_would_send() {
    let lab = lab("");
    let [mut client, mut direct] = [lab.client("app"), lab.direct("app")];
    let run = |bound| [frames::bind("", "s", &[Value::Text(bound)]), frames::execute("", 0), frames::sync()];
    for one in [&mut client, &mut direct] {
        one.exchange(&[
            frames::parse("s", "SELECT * FROM r1 WHERE a2 = 1 AND a3 < $1 ORDER BY a1", &[]),
            frames::sync(),
        ]);
    }
    client.until_hit("SELECT * FROM r1 ORDER BY a1", "1,1,1;2,1,5;3,2,1;4,1,NULL;5,1,0");
    let expected = direct.exchange(&run("2"));
    assert_eq!(client.judged(&run("2")), (expected, true));
    assert_eq!(client.exchange(&run("x")).answer(), "ERROR 22P02");

    client.run("ALTER TABLE r1 ADD a4 int");
    client.until_hit("SELECT * FROM r1 ORDER BY a1", "1,1,1,NULL;2,1,5,NULL;3,2,1,NULL;4,1,NULL,NULL;5,1,0,NULL");
    assert_eq!(client.exchange(&run("3")).answer(), "ERROR 0A000");
}

#[test]
fn it_can_be_switched_off() {
    let lab = lab("[prediction]\ncontainment = false");
    lab.client("app").expect_miss("SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3 ORDER BY a1", "1;5");
}

#[test]
fn verify_compares_derived_answers_with_the_servers() {
    let lab = Lab::builder().config("verify = 1.0").start();
    lab.direct("app").run(TABLE);
    let mut client = lab.client("app");
    wait_until("the wide result is stored", || client.run(WIDE).error().is_none() && outcome(&mut client) == "checked");
    let matches = || lab.proxy().metric("pglarder_verifications_total{outcome=\"match\"}");
    let (before, mut limit) = (matches(), 100);
    // One that is derived while a cycle is under way is not stored, and so cannot be compared.
    wait_until("a query that was never asked is checked", || {
        limit += 1;
        client.expect_miss(&format!("SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3 ORDER BY a1 LIMIT {limit}"), "1;5");
        outcome(&mut client) == "checked"
    });
    assert!(matches() > before);
}

/// A lab with a table so large that a scan takes many round trips' time, and a result for the rows up to 3.
fn lab_with_probe() -> (Lab, Client) {
    let lab = Lab::builder()
        .relay()
        .config("max_staleness = '20s'\n[prediction]\nmin_latency = '0s'\nprefetch = false")
        .start();
    lab.direct("app").run(
        "CREATE TABLE big (id int PRIMARY KEY, v int) WITH (autovacuum_enabled = off);
         INSERT INTO big SELECT g, g FROM generate_series(1, 400000) g",
    );
    let mut client = lab.client("app");
    client.until_hit("SELECT id, v FROM big WHERE v <= 3 ORDER BY id", "1,1;2,2;3,3");
    // The quickest of these is what the proxy takes for a round trip.
    for _ in 0..20 {
        client.run("SELECT 1");
    }
    (lab, client)
}

#[test]
fn a_costly_query_fetches_only_its_remainder() {
    let (lab, mut client) = lab_with_probe();
    let sql = "SELECT id, v FROM big WHERE v <= 5 ORDER BY id";
    assert_eq!(client.run(sql), lab.direct("app").run(sql));
    assert_eq!(outcome(&mut client), "derived");
    assert_eq!(lab.judge().mentioning("IS NOT TRUE").reads(), 1);
    client.expect_hit(sql, "1,1;2,2;3,3;4,4;5,5");
}

#[test]
fn a_probe_and_a_remainder_from_different_states_are_not_joined() {
    let (lab, mut client) = lab_with_probe();
    lab.relay().hold_at(Class::Client, Direction::ToServer, "IS NOT TRUE");
    client.send(&[frames::query("SELECT id, v FROM big WHERE v <= 5 ORDER BY id")]);
    lab.relay().wait_until_held(Class::Client, Direction::ToServer);
    // The row moves from the probe to the remainder, and would be in both.
    lab.direct("app").run("UPDATE big SET v = 5 WHERE id = 1");
    lab.relay().release(Class::Client, Direction::ToServer);
    assert_eq!(client.reply().answer(), "1,5;2,2;3,3;4,4;5,5");
}

#[test]
fn cancelling_a_remainder_on_the_server_cancels_its_statement() {
    let (lab, mut client) = lab_with_probe();
    let mut locker = lab.direct("app");
    locker.run("BEGIN; LOCK big");
    client.send(&[frames::query("SELECT id, v FROM big WHERE v <= 5 ORDER BY id")]);
    lab.wait_until_blocked(&client);
    locker.expect("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query ~ 'IS NOT [T]RUE'", "t");
    assert_eq!(client.reply().answer(), "ERROR 57014");
    locker.run("ROLLBACK");
    client.until_hit("SELECT id FROM big WHERE id = 1", "1");
}

#[test]
fn a_deferrable_key_is_not_taken_for_unique() {
    Script::new(&Lab::start()).run(
        "root: CREATE TABLE d (id int NOT NULL UNIQUE DEFERRABLE, v int); ALTER TABLE d REPLICA IDENTITY FULL
         root: SET session_replication_role = replica; INSERT INTO d VALUES (1, 1), (1, 1)
         su cached: SELECT * FROM d => 1,1;1,1
         su cached: SELECT v FROM d WHERE id = 1 LIMIT 1 => 1",
    );
}

#[test]
fn an_extensions_minus_matters_only_to_queries_that_have_one() {
    let lab = Lab::start();
    lab.direct("postgres").run("CREATE EXTENSION hstore");
    lab.direct("app").run(TABLE);
    let mut client = lab.client("app");
    client.until_hit(WIDE, "1,1;2,5;4,NULL;5,0");
    client.expect_hit("SELECT a1 FROM r1 WHERE a2 = 1 AND a3 > 0 ORDER BY a1", "1;2");
    assert_eq!(outcome(&mut client), "derived");
}
