//! Nobody gets a result that their own role and settings could not have fetched.

use pglarder_tests::frames::{Value, extended, sync};
use pglarder_tests::{Lab, Script, check};

#[test]
fn the_role_the_path_and_the_settings_are_part_of_the_key() {
    check(
        "root: CREATE SCHEMA alice AUTHORIZATION alice; GRANT alice TO bob; ALTER ROLE bob NOINHERIT
        a: CREATE TABLE t (v text PRIMARY KEY, at timestamptz, raw bytea, secret int)
        a: INSERT INTO t VALUES ('public', '2020-03-04 00:00Z', 'x', 7); GRANT SELECT (v) ON t TO PUBLIC
        alice: CREATE TABLE alice.t (v text PRIMARY KEY); INSERT INTO t VALUES ('hers')
        a cached: SELECT secret FROM t => 7
        bob: SELECT secret FROM t => ERROR 42501
        alice cached: SELECT v FROM t => hers
        bob cached: SELECT v FROM t => public
        bob: SET ROLE alice
        bob cached: SELECT v FROM t => hers
        bob: SET search_path = public
        bob cached: SELECT v FROM t => public
        su cached: SELECT secret FROM t => 7
        su: SET SESSION AUTHORIZATION bob
        su: SELECT secret FROM t => ERROR 42501

        a cached: SELECT at, raw FROM t => 2020-03-04 00:00:00+00,\\x78
        b: SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape
        b cached: SELECT at, raw FROM t => 2020-03-04 09:00:00+09,x
        b: RESET TimeZone; SET DateStyle = German
        b cached: SELECT at, raw FROM t => 04.03.2020 00:00:00 UTC,x

        # A setting goes back with its transaction or its savepoint.
        a: BEGIN
        a: SET bytea_output = escape
        a cached: SELECT raw FROM t => x
        a: SAVEPOINT s
        a: SET LOCAL bytea_output = hex
        a cached: SELECT raw FROM t => \\x78
        a: ROLLBACK TO s
        a cached: SELECT raw FROM t => x
        a: ROLLBACK
        a cached: SELECT raw FROM t => \\x78
        a: SET bytea_output = escape; SELECT 1 / 0 => ERROR 22012
        a hit: SELECT raw FROM t => \\x78

        # Code on the server changes it.
        a: CREATE FUNCTION switch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET bytea_output = escape; RETURN NULL; END'
        a: CREATE FUNCTION restore() RETURNS void LANGUAGE plpgsql AS 'BEGIN RESET bytea_output; END'
        a: CREATE TABLE log (id int PRIMARY KEY); CREATE TRIGGER s AFTER INSERT ON log EXECUTE FUNCTION switch()
        a cached: SELECT raw FROM t => \\x78
        a: INSERT INTO log VALUES (1)
        a cached: SELECT raw FROM t => x
        a: SELECT restore()
        a cached: SELECT raw FROM t => \\x78
        a: UPDATE pg_settings SET setting = 'escape' WHERE name = 'bytea_output'
        a cached: SELECT raw FROM t => x

        # So does a reload.
        c cached: SELECT raw FROM t => \\x78
        root: ALTER SYSTEM SET bytea_output = escape
        root: SELECT pg_reload_conf()
        c soon: SELECT raw FROM t => x

        c cached: SELECT v FROM t => public
        c: CREATE TEMP TABLE t AS SELECT 'temporary' AS v
        c uncached: SELECT v FROM t => temporary
        a cached: SELECT v FROM t => public
        c: DISCARD TEMP
        c cached: SELECT v FROM t => public",
    );
}

#[test]
fn row_security_follows_settings_and_the_policys_tables() {
    let lab = Lab::start();
    let mut script = Script::new(&lab);
    script.run(
        "a: CREATE TABLE note (id int PRIMARY KEY, tenant text); INSERT INTO note VALUES (1, 'x'), (2, 'y'), (3, 'z')
        a: CREATE TABLE share (note int, who text, PRIMARY KEY (note, who))
        a: ALTER TABLE note ENABLE ROW LEVEL SECURITY; GRANT SELECT ON note, share TO PUBLIC
        a: CREATE POLICY own ON note USING (tenant = current_setting('shop.tenant', true))
        a: CREATE POLICY shared ON note USING (id IN (SELECT note FROM share WHERE who = current_user))
        a cached: SELECT id FROM note ORDER BY 1 => 1;2;3
        alice cached: SELECT id FROM note ORDER BY 1 => (none)
        alice: SET shop.tenant = x
        alice cached: SELECT id FROM note ORDER BY 1 => 1
        alice2: SET shop.tenant = y
        alice2 cached: SELECT id FROM note ORDER BY 1 => 2

        alice: BEGIN
        alice: SET LOCAL shop.tenant = y
        alice hit: SELECT id FROM note ORDER BY 1 => 2
        alice: SELECT set_config('shop.tenant', 'z', true) => z
        alice cached: SELECT id FROM note ORDER BY 1 => 3
        alice: COMMIT
        alice hit: SELECT id FROM note ORDER BY 1 => 1
        alice: SELECT set_config('shop.tenant', 'y', true) => y
        alice hit: SELECT id FROM note ORDER BY 1 => 1
        alice: SELECT set_config('shop.tenant', 'y', false) => y
        alice hit: SELECT id FROM note ORDER BY 1 => 2
        alice: RESET ALL
        alice cached: SELECT id FROM note ORDER BY 1 => (none)

        b: INSERT INTO share VALUES (3, 'alice')
        alice cached: SELECT id FROM note ORDER BY 1 => 3
        bob cached: SELECT id FROM note ORDER BY 1 => (none)
        b: DROP POLICY shared ON note
        alice cached: SELECT id FROM note ORDER BY 1 => (none)
        su: ALTER ROLE alice BYPASSRLS
        alice cached: SELECT id FROM note ORDER BY 1 => 1;2;3
        su: ALTER ROLE alice NOBYPASSRLS
        alice cached: SELECT id FROM note ORDER BY 1 => (none)
        alice: SET row_security = off
        alice: SELECT id FROM note ORDER BY 1 => ERROR 42501
        a cached: SELECT id FROM note ORDER BY 1 => 1;2;3
        b: ALTER TABLE note FORCE ROW LEVEL SECURITY
        a cached: SELECT id FROM note ORDER BY 1 => (none)

        alice2 cached: SELECT current_setting('shop.tenant') FROM note => y
        b: CREATE POLICY by_session ON share USING (pg_backend_pid() > 0); ALTER TABLE share ENABLE ROW LEVEL SECURITY
        bob uncached: SELECT note FROM share => 3",
    );

    // The tenant is a parameter, and is set in the same write as the read.
    let bob = script.client("bob");
    let choose = |tenant| extended("SELECT set_config('shop.tenant', $1, true)", &[Value::Text(tenant)]);
    let read = extended("SELECT id FROM note", &[]);
    for (tenant, id) in [("x", "1"), ("y", "2")].repeat(3) {
        assert_eq!(bob.exchange(&[choose(tenant), read.clone(), sync()]).answer(), format!("{tenant};{id}"));
        bob.exchange_until_hit(&[read.clone(), sync()], "");
    }
}

#[test]
fn a_session_can_opt_out_in_every_way_that_a_setting_is_made() {
    let lab = Lab::start();
    Script::new(&lab).run(
        "a: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); GRANT SELECT ON t TO PUBLIC
        root: ALTER ROLE alice SET pglarder.cache = off
        a cached: SELECT id FROM t => 1
        b: SET pglarder.cache = off
        b uncached: SELECT id FROM t => 1
        b: UPDATE t SET id = 2
        a miss: SELECT id FROM t => 2
        b: RESET pglarder.cache
        b cached: SELECT id FROM t => 2
        b: BEGIN; SET LOCAL pglarder.cache = off
        b uncached: SELECT id FROM t => 2
        b: COMMIT
        b hit: SELECT id FROM t => 2
        alice uncached: SELECT id FROM t => 2
        alice: SET pglarder.cache = on
        alice cached: SELECT id FROM t => 2
        alice: DISCARD ALL
        alice uncached: SELECT id FROM t => 2
        b: SET pglarder.consistency = 'misspelt'
        b uncached: SELECT id FROM t => 2
        direct: SET pglarder.cache = off",
    );
    lab.proxy().client_with("app", &[("options", "-c pglarder.cache=off")]).expect_miss("SELECT id FROM t", "2");
}
