//! What the server keeps of a prepared statement, and what a batch leaves behind, stays out of others' results.

use pglarder_tests::frames::{self, Value, extended, flush, query, sync};
use pglarder_tests::{Class, Client, Direction, Lab, wait_until};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text, at timestamptz);
    INSERT INTO t VALUES (1, NULL, '2020-01-01 12:00Z'), (2, 'two', NULL)";

fn lab() -> Lab {
    let lab = Lab::builder().relay().start();
    lab.direct("app").run(TABLE);
    lab.client("app").until_hit("SELECT count(*) FROM t", "2");
    lab
}

fn prepare(client: &mut Client, sql: &str) {
    assert_eq!(client.exchange(&[frames::parse("s", sql, &[]), sync()]).error(), None);
}

fn run(values: &[Value]) -> [Vec<u8>; 3] {
    [frames::bind("", "s", values), frames::execute("", 0), sync()]
}

/// Has `first` fill the cache, and expects another session with these settings to get the right answer from it.
#[track_caller]
fn expect_shared(lab: &Lab, first: &mut Client, settings: &str, sql: &str, expected: &str) {
    wait_until("the first session has a hit", || first.judged(&run(&[])).1);
    let mut second = lab.client("app");
    second.run(settings);
    prepare(&mut second, sql);
    let (reply, hit) = second.judged(&run(&[]));
    assert_eq!((reply.answer().as_str(), hit), (expected, true), "{sql}");
}

#[test]
fn a_statement_parsed_under_passing_settings_spoils_no_result() {
    let lab = lab();
    let (mut first, sql) = (lab.client("app"), "SELECT count(*) FROM t WHERE v = NULL");
    first.run("SET transform_null_equals = on");
    prepare(&mut first, sql);
    first.run("RESET transform_null_equals");
    expect_shared(&lab, &mut first, "", sql, "0");

    let (mut first, sql) = (lab.client("app"), "SELECT count(*) FROM t WHERE at < '2020-01-01 15:00'");
    first.exchange(&[
        extended("SELECT set_config('TimeZone', 'Asia/Tokyo', true)", &[]),
        frames::parse("s", sql, &[]),
        sync(),
    ]);
    expect_shared(&lab, &mut first, "", sql, "1");
}

#[test]
fn a_call_folded_under_earlier_settings_spoils_no_result() {
    let lab = lab();
    let (mut first, sql) = (lab.client("app"), "SELECT 'a'::bytea::text FROM t WHERE id = 1");
    prepare(&mut first, sql);
    first.exchange_until_hit(&run(&[]), r"\x61");
    first.run("SET bytea_output = escape");
    expect_shared(&lab, &mut first, "SET bytea_output = escape", sql, "a");
}

#[test]
fn plans_are_kept_across_settings_that_cannot_change_them() {
    let lab = lab();
    let mut client = lab.client("app");
    prepare(&mut client, "SELECT v FROM t WHERE id = $1");
    client.exchange_until_hit(&run(&[Value::Text("2")]), "two");
    lab.relay().hold_at(Class::Client, Direction::ToServer, "DISCARD PLANS");
    for id in ["3", "4", "5"] {
        client.run(&format!("BEGIN; SET LOCAL app.tenant = {id}"));
        assert_eq!(client.exchange(&run(&[Value::Text(id)])).answer(), "");
        client.run("COMMIT");
        assert!(client.judged(&run(&[Value::Text(id)])).1);
    }
}

#[test]
fn a_statement_prepared_as_another_role_vouches_for_no_schema() {
    let lab = lab();
    lab.direct("app").run(
        "CREATE SCHEMA s; CREATE TABLE s.u (id int PRIMARY KEY, secret text); INSERT INTO s.u VALUES (1, 'one');
         GRANT SELECT ON s.u TO alice",
    );
    let (mut first, mut second) = (lab.client("postgres"), lab.client("postgres"));
    let narrow = "SELECT secret FROM s.u WHERE id = 1";
    second.until_hit(narrow, "one");
    prepare(&mut first, "SELECT id, secret FROM s.u");
    first.exchange_until_hit(&run(&[]), "1,one");
    for client in [&mut first, &mut second] {
        client.run("SET ROLE alice");
    }
    first.exchange_until_hit(&run(&[]), "1,one");
    second.expect(narrow, "ERROR 42501");
}

#[test]
fn a_parameter_declared_as_a_type_that_looks_things_up_is_relayed() {
    let lab = lab();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    client.run(
        "CREATE FUNCTION is_there(int) RETURNS bool STABLE RETURN EXISTS (SELECT FROM t WHERE id = $1);
         CREATE DOMAIN there AS int CHECK (is_there(VALUE)); CREATE TYPE mood AS ENUM ('up');
         CREATE TABLE u (id int PRIMARY KEY, m mood); INSERT INTO u VALUES (2, 'up')",
    );
    let mut declared = |sql: &str, type_name: &str, value| {
        let oid = direct.answer(&format!("SELECT '{type_name}'::regtype::oid")).parse().unwrap();
        [frames::parse("", sql, &[oid]), frames::bind("", "", &[Value::Text(value)]), frames::execute("", 0), sync()]
    };
    client.exchange_until_hit(&declared("SELECT id FROM u WHERE m = $1", "mood", "up"), "2");
    let by_id = "SELECT m FROM u WHERE id = $1::int";
    client.exchange_until_hit(&declared(by_id, "int8", "2"), "up");
    for request in [declared(by_id, "there", "2"), declared(by_id, "regclass", "2")] {
        for _ in 0..3 {
            let (reply, hit) = client.judged(&request);
            assert_eq!((reply.answer().as_str(), hit), ("up", false));
        }
    }
}

#[test]
fn a_read_behind_a_sync_does_not_have_the_settings_of_the_batch_before() {
    let lab = lab();
    lab.direct("app").run(
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY; GRANT SELECT ON t TO alice;
         CREATE POLICY own ON t USING (id::text = current_setting('app.tenant', true))",
    );
    let read = |limit: u32| extended(&format!("SELECT id FROM t LIMIT {limit}"), &[]);
    let [mut first, mut second] = ["1", "2"].map(|tenant| {
        let mut client = lab.client("alice");
        client.run(&format!("SET app.tenant = {tenant}"));
        client.exchange_until_hit(&[read(10), sync()], tenant);
        client
    });
    first.send(&[extended("SET LOCAL app.tenant = 2", &[]), read(11), sync(), read(12), sync()]);
    assert_eq!([first.reply().answer(), first.reply().answer()], ["2", "1"]);
    second.exchange_until_hit(&[read(12), sync()], "2");
}

#[test]
fn an_error_after_an_unnamed_hit_ends_at_its_sync() {
    let lab = lab();
    let mut client = lab.client("app");
    prepare(&mut client, "INSERT INTO t VALUES (1)");
    client.exchange_until_hit(&[extended("SELECT v FROM t WHERE id = 2", &[]), sync()], "two");
    client.send(&[frames::bind("", "s", &[]), frames::execute("", 0), extended("SELECT 1", &[]), flush()]);
    assert_eq!(client.read_until("E").answer(), "ERROR 23505");
    assert_eq!(client.exchange(&[sync()]).tags(), "Z");
    let again = [frames::bind("p", "", &[]), frames::execute("p", 0), sync()];
    assert_eq!(client.exchange(&again).answer(), "two");
    client.until_hit("SELECT count(*) FROM t", "2");
}

#[test]
fn the_portal_of_a_hit_outlives_its_statement() {
    let lab = lab();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    let read = extended("SELECT v FROM t WHERE id = $1", &[Value::Text("2")]);
    client.exchange_until_hit(&[read.clone(), sync()], "two");
    let request =
        [read, frames::parse("", "SELECT 1", &[]), frames::describe_portal(""), frames::execute("", 0), sync()];
    assert_eq!(client.exchange(&request), direct.exchange(&request));
    assert_eq!(client.exchange(&[query("SELECT count(*) FROM pg_prepared_statements")]).answer(), "0");
}

const GUARDED: &str = "CREATE FUNCTION secret(int) RETURNS int STABLE RETURN $1;
    REVOKE EXECUTE ON FUNCTION secret FROM PUBLIC; GRANT EXECUTE ON FUNCTION secret TO alice; GRANT SELECT ON t TO PUBLIC";

#[test]
fn the_plan_of_a_function_does_not_carry_privileges_to_another_role() {
    let lab = lab();
    lab.direct("app").run(&format!(
        "{GUARDED}; CREATE FUNCTION outer_one() RETURNS int STABLE RETURN (SELECT secret(id) FROM t WHERE id = 1)"
    ));
    let mut client = lab.client("postgres");
    client.run("SET ROLE alice");
    client.until_hit("SELECT outer_one()", "1");
    client.run("SET ROLE bob");
    client.expect_miss("SELECT outer_one()", "ERROR 42501");
}

#[test]
fn plans_that_an_error_kept_from_being_discarded_fill_nothing() {
    let lab = lab();
    lab.direct("app").run(GUARDED);
    let failing = "SELECT 1 / (id - $1) FROM t WHERE id = 1";
    let [mut first, mut second] = ["alice", "bob"].map(|role| {
        let mut client = lab.client("postgres");
        client.run(&format!("SET ROLE {role}"));
        prepare(&mut client, "SELECT secret(id) FROM t WHERE id = 1");
        client
    });
    first.exchange_until_hit(&run(&[]), "1");
    first.run("SET ROLE bob");
    first.exchange_until_hit(&[extended(failing, &[Value::Text("0")]), sync()], "1");
    // With a Describe it is another result than the one that the failed batch set out to fill.
    let described = [frames::bind("", "s", &[]), frames::describe_portal(""), frames::execute("", 0), sync()];
    first.send(&[extended(failing, &[Value::Text("1")]), run(&[]).concat(), described.concat()]);
    assert_eq!([first.reply().answer(), first.reply().answer()], ["ERROR 22012", "ERROR 42501"]);
    assert_eq!(second.exchange(&described).answer(), "ERROR 42501");
}

#[test]
fn a_plan_made_inside_a_function_with_its_own_context_fills_nothing_outside_it() {
    let lab = lab();
    lab.direct("app").run(&format!(
        "{GUARDED}; CREATE FUNCTION inner_one() RETURNS int STABLE RETURN (SELECT secret(id) FROM t WHERE id = 1);
         CREATE FUNCTION definer() RETURNS int STABLE SECURITY DEFINER SET search_path = public RETURN inner_one();
         CREATE FUNCTION early(int) RETURNS bigint STABLE LANGUAGE sql
             AS $$ SELECT count(*) FROM t WHERE at < '2020-01-01 15:00' AND $1 > 0 $$;
         CREATE FUNCTION tokyo(int) RETURNS bigint STABLE SET TimeZone = 'Asia/Tokyo' RETURN early($1)"
    ));
    let mut client = lab.client("bob");
    client.until_hit("SELECT count(*) FROM t", "2");
    lab.client("alice").until_hit("SELECT inner_one()", "1");
    client.until_hit("SELECT definer()", "1");
    client.expect_miss("SELECT inner_one()", "ERROR 42501");

    client.until_hit("SELECT early(1)", "1");
    client.until_hit("SELECT tokyo(1)", "0");
    client.until_hit("SELECT early(2)", "1");
    client.send(&[extended("SELECT tokyo(3)", &[]), extended("SELECT early(3)", &[]), sync()]);
    client.reply();
    lab.client("bob").exchange_until_hit(&[extended("SELECT early(3)", &[]), sync()], "1");
}

#[test]
fn a_function_with_its_own_context_may_hide_in_an_index_or_a_procedural_body() {
    let lab = lab();
    lab.direct("app").run(
        "CREATE FUNCTION early(int) RETURNS bigint STABLE LANGUAGE sql
             AS $$ SELECT count(*) FROM public.t WHERE at < '2020-01-01 15:00' AND $1 > 0 $$;
         CREATE FUNCTION tokyo(int) RETURNS bigint IMMUTABLE SET TimeZone = 'Asia/Tokyo' RETURN early($1);
         CREATE FUNCTION wrapped(int) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN tokyo($1); END';
         CREATE TABLE indexed (id int); CREATE INDEX ON indexed (id, tokyo(id));
         CREATE TABLE partial (id int); CREATE INDEX ON partial (id) WHERE tokyo(id) > 0;
         CREATE TABLE routed (id int) PARTITION BY LIST (tokyo(id)); CREATE TABLE rest PARTITION OF routed DEFAULT",
    );
    let inserts = ["indexed", "partial", "routed"].map(|table| format!("INSERT INTO {table} VALUES (?)"));
    for (route, sql) in inserts.iter().map(String::as_str).chain(["SELECT wrapped(?) FROM t"]).enumerate() {
        let [mut first, mut client] = [(); 2].map(|()| lab.client("app"));
        // A statement that has yet to be analysed is trusted with nothing.
        first.run(&sql.replace('?', "1"));
        first.until_hit("SELECT early(1)", "1");
        client.until_hit(&format!("SELECT early(1{route})"), "1");
        client.run("DISCARD PLANS");
        client.run(&sql.replace('?', "2"));
        client.until_hit(&format!("SELECT early(2{route})"), "1");
    }
}

#[test]
fn a_statement_that_the_server_parses_again_under_passing_settings_spoils_no_result() {
    let lab = lab();
    let in_tokyo = "SET LOCAL TimeZone = 'Asia/Tokyo'";
    for (again, hour) in [
        (vec![extended(in_tokyo, &[]), frames::describe_statement("s"), sync()], 15),
        (vec![query(format!("{in_tokyo}; EXECUTE s(1)"))], 16),
        (vec![query(format!("{in_tokyo}; EXPLAIN EXECUTE s(1)"))], 17),
        (vec![query(format!("DO $$BEGIN {in_tokyo}; EXECUTE 'EXECUTE s(1)'; END$$"))], 18),
    ] {
        let sql = format!("SELECT count(*) FROM t WHERE at < '2020-01-01 {hour}:00' AND $1 > 0");
        let [mut first, mut second] = [(); 2].map(|()| {
            let mut client = lab.client("app");
            client.until_hit("SELECT count(*) FROM t", "2");
            prepare(&mut client, &sql);
            client
        });
        first.exchange_until_hit(&run(&[Value::Text("1")]), "1");
        // Unlike DDL, this outdates the server's plans without the proxy's knowing.
        lab.direct("app").run("TRUNCATE t; INSERT INTO t VALUES (1, NULL, '2020-01-01 12:00Z'), (2, 'two', NULL)");
        assert_eq!(first.exchange(&again).error(), None);
        first.exchange_until_hit(&run(&[Value::Text("2")]), "1");
        second.exchange_until_hit(&run(&[Value::Text("2")]), "1");
    }
}

#[test]
fn a_statement_that_sql_has_replaced_is_not_taken_for_the_old_one() {
    let lab = lab();
    let (mut client, sql) = (lab.client("app"), "SELECT id FROM t WHERE id = 1");
    for _ in 0..2 {
        client.exchange(&[frames::parse("twice", "SELECT 1", &[]), sync()]);
    }
    prepare(&mut client, sql);
    client.run("DO $$BEGIN EXECUTE 'DEALLOCATE s'; EXECUTE 'PREPARE s AS SELECT id FROM t WHERE id = 2'; END$$");
    for _ in 0..3 {
        let (reply, hit) = client.judged(&run(&[]));
        assert_eq!((reply.answer().as_str(), hit), ("2", false));
    }
}

#[test]
fn a_statement_behind_a_hit_is_not_the_first_of_its_batch() {
    let lab = lab();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    let read = extended("SELECT v FROM t WHERE id = 2", &[]);
    for next in ["LOCK t", "SET LOCAL work_mem = 100", "VACUUM t", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"] {
        client.exchange_until_hit(&[read.clone(), sync()], "two");
        let request = [read.clone(), extended(next, &[]), sync()];
        assert_eq!(client.exchange(&request), direct.exchange(&request), "{next}");
    }
}
