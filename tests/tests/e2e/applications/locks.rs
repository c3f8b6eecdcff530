//! What one session's locks and plans must not do to another's answers.

use pglarder_tests::{Class, Direction, Lab, Script, frames};

#[test]
fn a_read_under_a_lock_sees_the_commit_that_released_it() {
    for lock in ["SELECT pg_advisory_xact_lock(1)", "SELECT take()"] {
        let lab = Lab::builder().config("max_staleness = '1h'").relay().start();
        let mut script = Script::new(&lab);
        script.run(&format!(
            "direct: CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)
             direct: CREATE FUNCTION take() RETURNS void LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_advisory_xact_lock(1); END $$
             a cached: SELECT v FROM t => 1
             direct: BEGIN; {lock}; UPDATE t SET v = 2
             a: BEGIN
             a start: {lock}
             a blocked:"
        ));
        lab.relay().hold(Class::Replication, Direction::ToProxy);
        script.run("direct: COMMIT\na finish:\na miss: SELECT v FROM t => 2");
        lab.relay().release(Class::Replication, Direction::ToProxy);
        script.run("a cached: SELECT v FROM t => 2");
    }
}

#[test]
fn a_plan_from_another_role_does_not_fill_the_cache() {
    let lab = Lab::start();
    lab.direct("postgres").run(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); GRANT SELECT ON t TO PUBLIC; GRANT alice, bob TO app;
         CREATE FUNCTION secret(int) RETURNS int LANGUAGE sql STABLE AS 'SELECT $1 * 42';
         REVOKE ALL ON FUNCTION secret FROM PUBLIC; GRANT EXECUTE ON FUNCTION secret TO alice",
    );
    let run = [frames::bind("", "s", &[]), frames::execute("", 0), frames::sync()];
    let session = |role: &str| {
        let mut client = lab.client("app");
        client.run(&format!("SET ROLE {role}"));
        client.exchange(&[frames::parse("s", "SELECT secret(id) FROM t", &[]), frames::sync()]);
        client
    };
    let mut first = session("alice");
    first.exchange_until_hit(&run, "42");
    first.run("SET ROLE bob");
    first.exchange(&run);
    assert_eq!(session("bob").exchange(&run).answer(), "ERROR 42501");
}
