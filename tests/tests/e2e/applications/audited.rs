//! Our changes to the publication fire the user's own event triggers, which may fail.

use pglarder_tests::{Lab, Script, check};

/// It finds its table only on the usual search path.
const AUDIT: &str = "root: CREATE TABLE log (tag text); GRANT ALL ON log TO PUBLIC
    root: CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (tg_tag); END'";

#[test]
fn a_failing_trigger_does_not_keep_a_table_published() {
    for event in ["ddl_command_start", "ddl_command_end", "sql_drop"] {
        check(&format!(
            "direct: CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (id int PRIMARY KEY)
             direct: INSERT INTO t VALUES (1); INSERT INTO u VALUES (1)
             a cached: SELECT t.id, u.id FROM t, u => 1,1
             {AUDIT}
             root: CREATE EVENT TRIGGER audit ON {event} EXECUTE FUNCTION audit()
             direct: BEGIN; ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET id = 2
             direct: SHOW session_replication_role => origin
             direct: SELECT tag FROM log => ALTER TABLE
             direct: ALTER TABLE u SET UNLOGGED; UPDATE u SET id = 3; COMMIT
             a soon: SELECT t.id, u.id FROM t, u => 2,3"
        ));
    }
}

#[test]
fn a_failing_trigger_does_not_stop_the_proxys_own_connection() {
    check(&format!(
        "direct: CREATE TABLE t (id int NOT NULL); CREATE UNIQUE INDEX k ON t (id); INSERT INTO t VALUES (1)
         direct: ALTER TABLE t REPLICA IDENTITY USING INDEX k
         a cached: SELECT id FROM t => 1
         {AUDIT}
         root: CREATE EVENT TRIGGER audit ON sql_drop EXECUTE FUNCTION audit()
         direct: BEGIN; SELECT id FROM t
         b start: DROP INDEX CONCURRENTLY k
         b blocked:
         direct2: UPDATE t SET id = 2
         direct: COMMIT
         b finish:
         a soon: SELECT id FROM t => 2"
    ));
}

#[test]
fn a_working_trigger_sees_the_change_and_one_that_always_fires_can_refuse_it() {
    let lab = Lab::start();
    Script::new(&lab).run(&format!(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         a cached: SELECT id FROM t => 1
         {AUDIT}
         root: CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit(); ALTER EVENT TRIGGER audit ENABLE ALWAYS
         direct: ALTER TABLE t DROP CONSTRAINT t_pkey => ERROR 42P01
         direct: UPDATE t SET id = 2
         root: ALTER FUNCTION audit() SET search_path = public; TRUNCATE log
         direct: ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET id = 3
         direct: SELECT tag FROM log ORDER BY 1 => ALTER PUBLICATION;ALTER TABLE"
    ));
}
