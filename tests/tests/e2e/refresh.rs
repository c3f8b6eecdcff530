//! Costly results are fetched again in the background, and served meanwhile to sessions that accept their age.

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Client, Lab, LabBuilder, Proxy, Script, wait_until};

pub const CONFIG: &str = "[refresh]\nmin_cost = '2ms'";
/// Makes a query on `t` costly, and lets a lock on `gate` hold up its refresh.
pub const FROM: &str = "FROM t, gate, generate_series(1, 200000) g WHERE g = 1";
pub const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, v int, owner text); CREATE TABLE gate (id int PRIMARY KEY); \
    INSERT INTO t VALUES (1, 1, 'alice'), (2, 10, 'bob'); INSERT INTO gate VALUES (1); GRANT SELECT ON t, gate TO PUBLIC";

#[track_caller]
pub fn await_refreshes(proxy: &Proxy, outcome: &str, count: u32) {
    let series = format!("pglarder_refreshes_total{{outcome=\"{outcome}\"}}");
    wait_until(&format!("{series} is {count}"), || proxy.metric(&series) >= f64::from(count));
}

fn start(builder: LabBuilder) -> Lab {
    let lab = builder.config(CONFIG).start();
    lab.direct("app").run(SCHEMA);
    lab
}

/// A [`Script`] with more: `…` is [`FROM`], `await OUTCOME N` waits for that many refreshes in all, and the verb
/// `popular` has a query cached and then read often.
fn run(lab: &Lab, steps: &str) {
    let mut script = Script::new(lab);
    for step in steps.replace('…', FROM).lines().map(str::trim) {
        if let Some((outcome, count)) = step.strip_prefix("await ").and_then(|rest| rest.split_once(' ')) {
            await_refreshes(lab.proxy(), outcome, count.parse().unwrap());
        } else if step.contains(" popular:") {
            (0..6).for_each(|_| script.run(&step.replace(" popular:", " cached:")));
        } else {
            script.run(step);
        }
    }
}

fn check(steps: &str) {
    run(&start(Lab::builder()), steps);
}

fn refreshers(root: &mut Client) -> String {
    root.answer("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pglarder refresh'")
}

#[test]
fn a_popular_result_comes_back_after_a_write_and_after_ddl_but_one_read_once_does_not() {
    check(
        "a popular: SELECT sum(v) … => 11
         a miss: SELECT max(v) … => 10
         direct: UPDATE t SET v = v + 1
         await stored 1
         a hit: SELECT sum(v) … => 13
         direct: ALTER TABLE t ALTER v TYPE bigint USING v * 2
         await stored 2
         a hit: SELECT sum(v) … => 26
         a miss: SELECT max(v) … => 22",
    );
}

#[test]
fn each_is_refreshed_as_its_own_roles_and_under_its_own_settings() {
    check(
        "direct: ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (owner = current_user)
         alice: SET app.label = 'it''s'; SET DateStyle = German
         su: SET ROLE bob
         alice popular: SELECT v, current_setting('app.label'), date '2020-01-02' + v … => 1,it's,03.01.2020
         su popular: SELECT v, session_user, current_user … => 10,postgres,bob
         direct: UPDATE t SET v = v + 1
         await stored 2
         alice hit: SELECT v, current_setting('app.label'), date '2020-01-02' + v … => 2,it's,04.01.2020
         su hit: SELECT v, session_user, current_user … => 11,postgres,bob",
    );
}

#[test]
fn a_prepared_statement_is_refreshed_only_while_its_description_holds() {
    let lab = start(Lab::builder());
    let (mut client, mut owner) = (lab.client("app"), lab.direct("app"));
    let parse = frames::parse("s", format!("SELECT t.* {FROM} AND t.id = $1"), &[]);
    assert!(client.exchange(&[parse, frames::describe_statement("s"), frames::sync()]).error().is_none());
    let read = [frames::bind("", "s", &[Value::Binary(&[0, 0, 0, 1])]), frames::execute("", 0), frames::sync()];
    (0..6).for_each(|_| drop(client.exchange_until_hit(&read, "1,1,alice")));
    owner.run("UPDATE t SET v = 2");
    await_refreshes(lab.proxy(), "stored", 1);
    let (reply, hit) = client.judged(&read);
    assert_eq!((reply.answer().as_str(), hit), ("1,2,alice", true));
    owner.run("ALTER TABLE t ADD extra int");
    await_refreshes(lab.proxy(), "refused", 1);
    assert_eq!(client.exchange(&read).answer(), "ERROR 0A000");
}

#[test]
fn a_query_that_has_come_to_need_user_code_or_other_settings_is_not_run() {
    let lab = start(Lab::builder());
    run(
        &lab,
        "direct: CREATE VIEW one AS SELECT v …; CREATE VIEW two AS SELECT v …
         direct: CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'
         a popular: SELECT sum(v) FROM one => 11
         a popular: SELECT sum(v) FROM two => 11
         direct: CREATE OR REPLACE VIEW one AS SELECT f(v) AS v …; \
                 CREATE OR REPLACE VIEW two AS SELECT v … AND current_setting('app.x', true) IS NULL
         await refused 2",
    );
    let log = lab.proxy().log();
    assert!(log.contains("neither built in") && log.contains("other settings"), "{log}");
}

#[test]
fn a_service_role_that_cannot_become_the_client_says_so_once() {
    let lab = start(Lab::builder().service_role("larder", "REPLICATION IN ROLE app"));
    run(
        &lab,
        "a popular: SELECT sum(v) … => 11
         a popular: SELECT max(v) … => 10
         a: UPDATE t SET v = 0
         await refused 2
         a miss: SELECT sum(v) … => 0",
    );
    assert_eq!(lab.proxy().log().matches("cannot become its role").count(), 1);
}

#[test]
fn an_invalidated_result_serves_only_sessions_that_accept_its_age() {
    check(
        "a: SET pglarder.max_age = '1h'
         c: SET pglarder.max_age = '1ms'
         a popular: SELECT sum(v) … => 11
         direct2: BEGIN; LOCK gate
         a: UPDATE t SET v = 0
         await failed 1
         a hit: SELECT sum(v) … => 11
         b start: SELECT sum(v) …
         b blocked:
         c start: SELECT sum(v) …
         a hit: SELECT sum(v) … => 11
         direct2: COMMIT
         b finish: => 0
         c finish: => 0
         a hit: SELECT sum(v) … => 0",
    );
}

#[test]
fn a_session_that_only_gets_invalidated_results_is_not_taken_for_idle() {
    check(
        "a: SET pglarder.max_age = '1h'; SET idle_session_timeout = '20s'
         a popular: SELECT sum(v) … => 11
         direct2: BEGIN; LOCK gate
         b: UPDATE t SET v = 0
         await failed 1
         a: SELECT 1
         a hit: SELECT sum(v) … => 11
         direct: SELECT pg_sleep(2.1)
         a start: SELECT sum(v) …
         a blocked:
         direct2: COMMIT
         a finish: => 0",
    );
}

#[test]
fn a_flush_or_a_change_of_privileges_ends_that_at_once() {
    let revoke = "REVOKE SELECT ON t FROM PUBLIC";
    for (ending, answer) in [("FLUSH CACHE FOR TABLE t", "0"), ("FLUSH CACHE", "0"), (revoke, "ERROR 42501")] {
        check(&format!(
            "alice: SET pglarder.max_age = '1h'
             alice popular: SELECT sum(v) … => 11
             direct2: BEGIN; LOCK gate
             a: UPDATE t SET v = 0
             await failed 1
             alice hit: SELECT sum(v) … => 11
             su: {ending}
             alice start: SELECT sum(v) …
             alice blocked:
             direct2: COMMIT
             alice finish: => {answer}"
        ));
    }
}

#[test]
fn a_result_on_the_clock_is_renewed_before_it_is_too_old() {
    let lab = start(Lab::builder());
    let (mut client, sql) = (lab.client("app"), format!("SELECT max(now()) {FROM}"));
    client.run("SET pglarder.max_age = '2s'");
    let mut before = String::new();
    wait_until("it is renewed", || {
        let renewed = lab.proxy().metric("pglarder_refreshes_total{outcome=\"stored\"}") > 0.0;
        let answer = client.answer(&sql);
        assert!(answer >= before, "{answer} came after {before}");
        before = answer;
        renewed
    });
}

#[test]
fn a_result_under_validity_periods_comes_back_after_a_write() {
    run(
        &start(Lab::builder().config("[[validity]]\ntable = 't'\nperiod = '1h'")),
        "direct: ALTER TABLE t SET UNLOGGED
         a popular: SELECT sum(v) … => 11
         a: UPDATE t SET v = 0
         await stored 1
         a hit: SELECT sum(v) … => 0",
    );
}

#[test]
fn a_costly_popular_result_outlives_cheap_ones() {
    // A service role that cannot refresh, so that the result is not simply brought back.
    let lab = start(Lab::builder().config("max_memory = '64KiB'").service_role("larder", "REPLICATION IN ROLE app"));
    let cheap = |id: u32| format!("SELECT v FROM t WHERE id = {id}");
    run(&lab, &format!("a cached: {} => 1\na popular: SELECT sum(v) … => 11", cheap(1)));
    let mut client = lab.client("app");
    (3..800).for_each(|id| client.expect(&cheap(id), ""));
    client.expect_hit(&format!("SELECT sum(v) {FROM}"), "11");
    // Which cheap results go depends on their hashes, so no single one is sure to.
    let evicted = lab.proxy().metric("pglarder_evictions_total");
    assert!(evicted > 2.0 * lab.proxy().metric("pglarder_cache_entries"), "only {evicted} were evicted");
}

/// Returns while a refresh runs that would take hours.
fn endless_refresh(lab: &Lab, root: &mut Client) {
    let series = "generate_series(1, 10000 * v) a, generate_series(1, 10 * v) b, generate_series(1, v) c";
    run(
        lab,
        &format!(
            "a popular: SELECT count(*) FROM t, {series} WHERE id = 1 => 100000
             direct: UPDATE t SET v = 100"
        ),
    );
    let running =
        "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pglarder refresh' AND query ~ 'series'";
    root.eventually(running, "1");
}

#[test]
fn a_running_refresh_does_not_hold_up_drop_database() {
    let lab = start(Lab::builder());
    let mut root = Client::connect(lab.proxy().port(), "postgres", "postgres");
    endless_refresh(&lab, &mut root);
    root.run("DROP DATABASE lab");
    assert_eq!(refreshers(&mut root), "0");
}

#[test]
fn shadow_mode_stops_refreshes() {
    let lab = start(Lab::builder());
    let mut root = lab.direct("postgres");
    endless_refresh(&lab, &mut root);
    std::fs::write(lab.proxy().config_path(), format!("mode = 'shadow'\n{CONFIG}")).unwrap();
    lab.proxy().signal("HUP");
    wait_until("the refresh has gone", || refreshers(&mut root) == "0");
}

#[test]
fn a_refresh_has_a_time_out() {
    let lab = Lab::builder().config(CONFIG).config("timeout = '1s'").start();
    lab.direct("app").run(SCHEMA);
    endless_refresh(&lab, &mut lab.direct("postgres"));
    await_refreshes(lab.proxy(), "failed", 1);
    assert!(lab.cluster().log().contains("statement timeout"));
}
