//! Hits inside transactions, and what pools and frameworks do between them.

use pglarder_tests::frames::{Value, extended, query, sync};
use pglarder_tests::{Class, Lab, Script, check, wait_until};

#[test]
fn only_a_read_committed_transaction_that_has_not_written_uses_the_cache() {
    check(
        "a: CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)
        a cached: SELECT v FROM t => 1
        a: BEGIN
        a hit: SELECT v FROM t => 1
        b: UPDATE t SET v = 2
        a cached: SELECT v FROM t => 2
        b hit: SELECT v FROM t => 2
        a: SAVEPOINT s
        a: UPDATE t SET v = 3
        a uncached: SELECT v FROM t => 3
        a uncached: SELECT v + 1 FROM t => 4
        b cached: SELECT v FROM t => 2
        b miss: SELECT v + 1 FROM t => 3
        a: ROLLBACK TO s
        a: SELECT v FROM t => 2
        a: SELECT 1 / 0 => ERROR 22012
        a: SELECT v FROM t => ERROR 25P02
        a: COMMIT
        a cached: SELECT v FROM t => 2

        a: BEGIN ISOLATION LEVEL REPEATABLE READ
        a uncached: SELECT v FROM t => 2
        b: UPDATE t SET v = 5
        a uncached: SELECT v FROM t => 2
        b cached: SELECT v FROM t => 5
        a: COMMIT AND CHAIN
        a uncached: SELECT v FROM t => 5
        a: ROLLBACK
        a: BEGIN
        a: SET TRANSACTION ISOLATION LEVEL SERIALIZABLE
        a uncached: SELECT v FROM t => 5
        a: COMMIT
        a: SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ
        a: BEGIN
        a uncached: SELECT v FROM t => 5
        a: COMMIT
        a: BEGIN ISOLATION LEVEL READ COMMITTED, READ ONLY
        a cached: SELECT v FROM t => 5
        # The BEGIN that was kept back still counts.
        a: UPDATE t SET v = 6 => ERROR 25006
        a: ROLLBACK

        c: BEGIN
        c cached: SELECT v FROM t => 5
        c uncached: SELECT v FROM t FOR UPDATE => 5
        b: SELECT v FROM t FOR UPDATE NOWAIT => ERROR 55P03
        c: DELETE FROM t
        c: ROLLBACK
        b cached: SELECT v FROM t => 5",
    );
}

#[test]
fn a_request_costs_no_round_trip_of_the_proxys_own() {
    const READ: &str = "SELECT v FROM t WHERE id = 1";
    let lab = Lab::builder().relay().start();
    let mut client = lab.client("app");
    client.run(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1); CREATE TABLE log (id serial PRIMARY KEY)",
    );
    client.until_hit(READ, "1");
    let simple = |sql: &str| query(sql);
    let unnamed = |sql: &str| [extended(sql, &[]), sync()].concat();
    let pool_reset = "SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL;";
    for (request, trips) in [
        (["BEGIN", READ, READ, "COMMIT"].map(simple).to_vec(), 0),
        (["START TRANSACTION READ ONLY", READ, "ROLLBACK"].map(simple).to_vec(), 0),
        (["BEGIN", READ, "COMMIT"].map(unnamed).to_vec(), 0),
        (vec![[extended("BEGIN", &[]), unnamed(READ)].concat(), unnamed("COMMIT")], 0),
        (["SELECT 1", READ].map(simple).to_vec(), 1),
        (["INSERT INTO log DEFAULT VALUES", READ].map(simple).to_vec(), 1),
        (["BEGIN", READ, "INSERT INTO log DEFAULT VALUES", "COMMIT", READ].map(simple).to_vec(), 2),
        (["DISCARD ALL", READ].map(simple).to_vec(), 1),
        ([pool_reset, READ].map(simple).to_vec(), 1),
    ] {
        wait_until(&format!("{} takes {trips} round trips", request.concat().escape_ascii()), || {
            let mut client = lab.client("app");
            client.expect(READ, "1");
            let before = lab.relay().round_trips(Class::Client);
            let replies: Vec<_> = request.chunks(1).map(|frames| client.exchange(frames)).collect();
            assert!(replies.iter().all(|reply| ["", "1"].contains(&reply.answer().as_str())), "{replies:?}");
            lab.relay().round_trips(Class::Client) == before + trips
        });
    }

    Script::new(&lab).run(
        "a: SET statement_timeout = '1min'; SET application_name = 'request 1'
        a hit: SELECT v FROM t WHERE id = 1 => 1
        a: BEGIN
        a: SET LOCAL lock_timeout = '1min'
        a hit: SELECT v FROM t WHERE id = 1 => 1
        a: COMMIT
        a: SET search_path = nowhere
        a: SELECT v FROM t WHERE id = 1 => ERROR 42P01
        a: DISCARD ALL
        a hit: SELECT v FROM t WHERE id = 1 => 1",
    );
}

#[test]
fn lists_of_any_length_share_a_template_and_refusals_are_remembered() {
    let lab = Lab::builder().relay().config("max_staleness = '1h'").start();
    let mut client = lab.client("app");
    client.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 1000)");
    let mut read = |length: usize| {
        let numbers: Vec<_> = (1..=length).map(|number| number.to_string()).collect();
        let sql = |prefix: &str| {
            format!("SELECT count(*) FROM t WHERE id IN ({prefix}{})", numbers.join(&format!(", {prefix}")))
        };
        client.until_hit(&sql(""), &length.to_string());
        let values: Vec<_> = numbers.iter().map(|number| Value::Text(number)).collect();
        client.exchange_until_hit(&[extended(&sql("$"), &values), sync()], &length.to_string());
        lab.proxy().metric("pglarder_templates")
    };
    let templates = read(1).max(read(2));
    assert!(templates > 0.0 && (3..40).chain([1000]).all(|length| read(length) <= templates));
    client.run("DELETE FROM t WHERE id = 3");
    client.expect_miss("SELECT count(*) FROM t WHERE id IN (1, 2, 3)", "2");

    let mut volatile = |id: usize| client.expect_miss(&format!("SELECT random() < 2 FROM t WHERE id = {id}"), "t");
    let trips = || [Class::Service, Class::Client].map(|class| lab.relay().round_trips(class));
    wait_until("twenty uncacheable reads cost twenty round trips, and no look at the catalog", || {
        let [service, relayed] = trips();
        (10..30).for_each(&mut volatile);
        trips() == [service, relayed + 20]
    });
}
