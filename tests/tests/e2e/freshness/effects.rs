//! Statements that write or change settings, though they look like reads.

use pglarder_tests::Direction::ToProxy;
use pglarder_tests::{Class, check};

use super::{READ, patient, warm};

const WRITER: &str = "RETURNS int LANGUAGE sql AS $$UPDATE public.t SET v = 'new' WHERE id = 1 RETURNING 1$$";

/// `writer` sets its session up with `own`, and then writes with `sql` while the stream is held.
#[track_caller]
fn expect_seen(schema: &str, own: &str, sql: &str) {
    let (lab, mut reader) = warm(patient());
    reader.run(schema);
    reader.until_hit(READ, "old");
    // So that the statement has been analysed for the usual search path.
    reader.run(sql);
    reader.until_hit("SELECT count(*) FROM t", "3");
    let mut writer = lab.client("app");
    writer.run(own);
    reader.until_hit(READ, "old");
    lab.relay().hold(Class::Replication, ToProxy);
    writer.run(sql);
    reader.expect_miss(READ, "new");
}

#[test]
fn a_function_that_only_the_sessions_search_path_leads_to_is_a_write() {
    let schema =
        format!("CREATE SCHEMA s; CREATE FUNCTION s.f() {WRITER}; CREATE FUNCTION f() RETURNS int STABLE RETURN 1");
    expect_seen(&schema, "SET search_path = s, public", "SELECT f()");
}

#[test]
fn a_temporary_view_that_hides_a_table_may_write() {
    let view = "CREATE TEMP VIEW still AS SELECT bump() AS v";
    expect_seen(&format!("CREATE FUNCTION bump() {WRITER}"), view, "SELECT 1; SELECT v FROM still");
}

#[test]
fn a_function_that_only_the_sessions_search_path_leads_to_may_change_a_setting() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE SCHEMA s
         direct: CREATE FUNCTION init() RETURNS text STABLE RETURN 'x'
         direct: CREATE FUNCTION s.init() RETURNS text RETURN set_config('extra_float_digits', '-12', false)
         direct: ALTER ROLE app SET search_path = s, public
         a cached: SELECT id / 3::float8 FROM t => 0.3333333333333333
         b: SELECT init()
         c: SELECT init()
         c cached: SELECT id / 3::float8 FROM t => 0.333
         c: RESET ALL
         c cached: SELECT id / 3::float8 FROM t => 0.3333333333333333",
    );
}

#[test]
fn a_deferred_trigger_may_change_a_setting_after_a_reset() {
    let rounds = ["a", "b", "c"].map(|name| {
        format!(
            "{name}: UPDATE log SET id = 1; RESET ALL
             {name} cached: SELECT id / 3::float8 FROM t => 0.333
             {name}: RESET ALL
             {name} cached: SELECT id / 3::float8 FROM t => 0.3333333333333333"
        )
    });
    check(&format!(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE log AS TABLE t
         direct: CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET extra_float_digits = -12; RETURN NULL; END'
         direct: CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON log INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION f()
         {}",
        rounds.join("\n")
    ));
}

#[test]
fn a_function_with_a_custom_setting_of_its_own_leaves_it_empty() {
    check(
        "root: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         root: CREATE FUNCTION f() RETURNS int STABLE SET app.z = 'x' RETURN 1
         su cached: SELECT current_setting('app.z', true) IS NULL FROM t => t
         su uncached: SELECT f() FROM t => 1
         su cached: SELECT current_setting('app.z', true) IS NULL FROM t => f",
    );
}

#[test]
fn a_literal_that_is_compared_with_an_array_of_a_domain_runs_its_constraints() {
    check(
        "direct: CREATE TABLE known (id int PRIMARY KEY); INSERT INTO known VALUES (1)
         direct: CREATE FUNCTION is_known(int) RETURNS bool STABLE RETURN $1 IN (TABLE known)
         direct: CREATE DOMAIN d AS int CHECK (is_known(VALUE)); CREATE TABLE t (id int PRIMARY KEY, a d[])
         a cached: SELECT count(*) FROM t WHERE a = '{1}' => 0
         b: DELETE FROM known
         a: SELECT count(*) FROM t WHERE a = '{1}' => ERROR 23514",
    );
}

#[test]
fn an_update_to_a_value_that_prints_alike_is_seen() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, q tsquery); ALTER TABLE t REPLICA IDENTITY FULL
         direct: INSERT INTO t VALUES (1, 'a & (b & c)')
         a cached: SELECT q = 'a & (b & c)' FROM t WHERE id = 1 => t
         b: UPDATE t SET q = '(a & b) & c'
         a cached: SELECT q = 'a & (b & c)' FROM t WHERE id = 1 => f",
    );
}

#[test]
fn an_extensions_type_is_not_taken_to_print_exactly() {
    check(
        "root: CREATE EXTENSION seg
         direct: CREATE TABLE t (id int PRIMARY KEY, s seg); ALTER TABLE t REPLICA IDENTITY FULL
         direct: INSERT INTO t VALUES (1, '1.2345671')
         a cached: SELECT seg_lower(s) > 1.2345675 FROM t => f
         b: UPDATE t SET s = '1.2345679'
         a cached: SELECT seg_lower(s) > 1.2345675 FROM t => t",
    );
}

#[test]
fn asking_for_the_search_path_makes_no_temporary_schema() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); GRANT SELECT ON t TO alice
         root: REVOKE TEMP ON DATABASE lab FROM PUBLIC
         alice cached: SELECT id FROM t => 1
         alice: BEGIN; SET LOCAL search_path = nowhere, pg_temp, public
         alice uncached: SELECT id FROM t => 1
         alice: COMMIT
         alice: SET search_path = \"$user\", public, pg_temp
         alice cached: SELECT id FROM t => 1",
    );
}
