//! What the stream leaves out, and what publishing a table could break.

use pglarder_tests::{Lab, Script, check};

#[test]
fn being_cached_makes_no_statement_fail() {
    check(
        "a: CREATE TABLE keyless (v int); INSERT INTO keyless VALUES (1)
        a: CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL); INSERT INTO t VALUES (1, 1)
        a: CREATE TABLE unread (id int PRIMARY KEY)
        a cached: SELECT v FROM t => 1
        a uncached: SELECT v FROM keyless => 1
        direct: UPDATE keyless SET v = 2
        a miss: SELECT v FROM keyless => 2
        root: SELECT tablename FROM pg_publication_tables => t

        direct: ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET v = 2
        a soon: SELECT v FROM t => 2
        a uncached: SELECT v FROM t => 2
        b: CREATE UNIQUE INDEX by_v ON t (v); ALTER TABLE t REPLICA IDENTITY USING INDEX by_v
        a cached: SELECT v FROM t => 2
        b: DROP INDEX by_v; UPDATE t SET v = 3
        a uncached: SELECT v FROM t => 3
        b: ALTER TABLE t ADD PRIMARY KEY (id), REPLICA IDENTITY DEFAULT
        a cached: SELECT v FROM t => 3
        b: ALTER TABLE t REPLICA IDENTITY NOTHING; UPDATE t SET v = 4
        a uncached: SELECT v FROM t => 4
        b: ALTER TABLE t REPLICA IDENTITY DEFAULT
        a cached: SELECT v FROM t => 4

        b: ALTER TABLE t SET UNLOGGED
        b: UPDATE t SET v = 5
        a uncached: SELECT v FROM t => 5
        b: ALTER TABLE t SET LOGGED
        a cached: SELECT v FROM t => 5
        direct: ALTER TABLE t SET UNLOGGED; UPDATE t SET v = 6
        a soon: SELECT v FROM t => 6
        b: ALTER TABLE t SET LOGGED
        a cached: SELECT v FROM t => 6
        b: ALTER TABLE t DROP COLUMN id; DELETE FROM t
        a uncached: SELECT v FROM t => (none)
        a: SELECT relreplident FROM pg_class WHERE relname = 'keyless' => d

        # The event triggers run inside an ordinary owner's DDL.
        root: CREATE SCHEMA hers AUTHORIZATION alice
        alice: CREATE TABLE hers.\"odd \"\"name\" (id int PRIMARY KEY); CREATE TYPE hers.mood AS ENUM ('ok')
        alice cached: SELECT count(*) FROM hers.\"odd \"\"name\" => 0
        alice: CREATE INDEX CONCURRENTLY again ON hers.\"odd \"\"name\" (id)
        alice: DROP INDEX CONCURRENTLY hers.again
        alice: ALTER TABLE hers.\"odd \"\"name\" SET UNLOGGED
        alice: ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO bob; ALTER TYPE hers.mood ADD VALUE 'sad'
        alice: DROP OWNED BY alice",
    );
}

#[test]
fn writers_that_were_under_way_are_waited_out() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)
        direct: CREATE TABLE u (id int PRIMARY KEY, v int); INSERT INTO u VALUES (1, 1)
        # The slot cannot be made.
        direct: BEGIN; UPDATE t SET v = 2
        a uncached: SELECT v FROM t => 1
        direct: COMMIT
        a cached: SELECT v FROM t => 2

        # The table is published after this transaction wrote to it.
        direct: BEGIN; UPDATE u SET v = 2
        a uncached: SELECT v FROM u => 1
        root soon: SELECT count(*) FROM pg_publication_tables WHERE tablename = 'u' => 1
        a uncached: SELECT v FROM u => 1
        direct: COMMIT
        a cached: SELECT v FROM u => 2
        direct: UPDATE u SET v = 3
        a soon: SELECT v FROM u => 3",
    );
}

#[test]
fn values_that_the_stream_leaves_out_are_unknown_and_not_null() {
    check(
        "a: CREATE TABLE t (id int PRIMARY KEY, kind int, twice int GENERATED ALWAYS AS (kind * 2) STORED, big text)
        a: ALTER TABLE t ALTER big SET STORAGE EXTERNAL; INSERT INTO t (id, kind, big) VALUES (1, 1, repeat('x', 9000))
        a cached: SELECT id FROM t WHERE kind = 1 => 1
        a cached: SELECT id FROM t WHERE kind = 2 AND big IS NOT NULL => (none)
        a cached: SELECT id FROM t WHERE twice = 4 => (none)
        b: UPDATE t SET kind = 2
        a miss: SELECT id FROM t WHERE kind = 1 => (none)
        a miss: SELECT id FROM t WHERE kind = 2 AND big IS NOT NULL => 1
        a miss: SELECT id FROM t WHERE twice = 4 => 1
        b: ALTER TABLE t DROP twice, REPLICA IDENTITY FULL
        a cached: SELECT id FROM t WHERE kind = 3 AND big IS NOT NULL => (none)
        b: UPDATE t SET kind = 3
        a miss: SELECT id FROM t WHERE kind = 3 AND big IS NOT NULL => 1",
    );
}

/// From version 18, publishing such a table would make its updates fail.
#[test]
fn a_generated_column_under_full_identity_breaks_neither_reads_nor_updates() {
    let lab = Lab::start();
    let verb = if lab.major() < 18 { "cached" } else { "uncached" };
    Script::new(&lab).run(&format!(
        "a: CREATE TABLE t (id int PRIMARY KEY, v int); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 1)
        a cached: SELECT v FROM t => 1
        direct: ALTER TABLE t ADD twice int GENERATED ALWAYS AS (v * 2) STORED; UPDATE t SET v = 2
        a soon: SELECT twice FROM t => 4
        a {verb}: SELECT twice FROM t => 4
        b: UPDATE t SET v = 3
        a miss: SELECT twice FROM t => 6"
    ));
}

#[test]
fn changes_that_are_not_rows_invalidate() {
    check(
        "a: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
        a cached: SELECT * FROM t => 1
        b: ALTER TABLE t ADD v int DEFAULT 7
        a cached: SELECT * FROM t => 1,7
        root: SET session_replication_role = replica; ALTER TABLE t ALTER v TYPE int USING 8
        a soon: SELECT * FROM t => 1,8
        a cached: SELECT * FROM t => 1,8
        direct: CREATE TEMP TABLE scratch (v int); CREATE INDEX ON scratch (v); DROP TABLE scratch
        c: SET pglarder.consistency = strict
        c: SELECT * FROM t => 1,8
        a hit: SELECT * FROM t => 1,8
        b: BEGIN; ALTER TABLE t RENAME TO old; CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (5); COMMIT
        a cached: SELECT * FROM t => 5
        b: TRUNCATE t
        a cached: SELECT * FROM t => (none)

        root: CREATE ROLE readers; GRANT SELECT ON t TO readers; GRANT readers TO alice, bob
        alice cached: SELECT count(*) FROM t => 0
        su: REVOKE readers FROM alice
        alice: SELECT count(*) FROM t => ERROR 42501
        bob cached: SELECT count(*) FROM t => 0
        root: REVOKE readers FROM bob
        bob soon: SELECT count(*) FROM t => ERROR 42501
        root: ALTER TABLE t OWNER TO alice
        alice cached: SELECT count(*) FROM t => 0
        root: REASSIGN OWNED BY alice TO bob
        alice soon: SELECT count(*) FROM t => ERROR 42501
        bob cached: SELECT count(*) FROM t => 0
        su: REASSIGN OWNED BY bob TO app
        bob: SELECT count(*) FROM t => ERROR 42501

        # Our own objects are tampered with.
        a cached: SELECT count(*) FROM t => 0
        root: ALTER PUBLICATION pglarder DROP TABLE t; INSERT INTO t VALUES (1)
        a soon: SELECT count(*) FROM t => 1
        a cached: SELECT count(*) FROM t => 1
        root: DROP SCHEMA pglarder CASCADE; DROP PUBLICATION pglarder; INSERT INTO t VALUES (2)
        a soon: SELECT count(*) FROM t => 2
        a cached: SELECT count(*) FROM t => 2",
    );
}

#[test]
fn service_connections_run_no_code_of_an_ordinary_role() {
    let lab = Lab::start();
    Script::new(&lab).run(
        "direct: CREATE FUNCTION checked(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RAISE LOG 'run by %', session_user; RETURN true; END$$
        direct: CREATE DOMAIN code AS int CHECK (public.checked(VALUE))
        direct: CREATE TABLE t (id code PRIMARY KEY, v int); CREATE TABLE u (id code PRIMARY KEY, kind int)
        direct: CREATE FUNCTION public.pg_current_snapshot() RETURNS bool LANGUAGE sql AS 'SELECT public.checked(1)'
        direct: ALTER DATABASE lab SET search_path = public, pg_catalog
        a: INSERT INTO u VALUES (1, 1)
        a cached: SELECT v FROM t JOIN u USING (id) WHERE kind = 1 AND checked(v) => (none)
        b: INSERT INTO t VALUES (1, 5)
        a cached: SELECT v FROM t JOIN u USING (id) WHERE kind = 1 AND checked(v) => 5",
    );
    let log = lab.cluster().log();
    assert!(log.contains("run by app") && !log.contains("run by larder"));
}

#[test]
fn a_service_role_with_the_least_privileges_is_enough() {
    let lab = Lab::builder().service_role("managed", "REPLICATION IN ROLE app").start();
    Script::new(&lab).run(
        "root: ALTER DATABASE lab OWNER TO postgres; GRANT CREATE ON DATABASE lab TO managed
        root: GRANT CREATE ON SCHEMA public TO app
        a: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); GRANT SELECT ON t TO alice
        a cached: SELECT * FROM t => 1
        root: SELECT count(*) FROM pg_event_trigger => 0
        b: UPDATE t SET id = 2
        a cached: SELECT * FROM t => 2
        b: ALTER TABLE t ADD v int DEFAULT 7
        a cached: SELECT * FROM t => 2,7
        direct: ALTER TABLE t ALTER v TYPE int USING 8
        a soon: SELECT * FROM t => 2,8
        alice cached: SELECT * FROM t => 2,8
        direct: REVOKE SELECT ON t FROM alice
        alice soon: SELECT * FROM t => ERROR 42501

        a: CREATE VIEW w AS SELECT v FROM t; CREATE MATERIALIZED VIEW m AS SELECT v FROM t
        a cached: SELECT * FROM w => 8
        direct: CREATE OR REPLACE VIEW w AS SELECT -v AS v FROM t
        a soon: SELECT * FROM w => -8
        a: SELECT * FROM m => 8
        a: SELECT * FROM m => 8
        b: UPDATE t SET v = 9; REFRESH MATERIALIZED VIEW m
        a: SELECT * FROM m => 9

        a cached: SELECT v FROM t => 9
        b: ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET v = 10
        a uncached: SELECT v FROM t => 10
        b: ALTER TABLE t ADD PRIMARY KEY (id)
        a cached: SELECT v FROM t => 10
        b: ALTER TABLE t SET UNLOGGED
        b: UPDATE t SET v = 11
        a uncached: SELECT v FROM t => 11
        b: ALTER TABLE t SET LOGGED
        a cached: SELECT v FROM t => 11

        # Past the proxy, with no event trigger, the table leaves the publication a moment later.
        direct: ALTER TABLE t DROP CONSTRAINT t_pkey
        direct soon: UPDATE t SET v = 12 RETURNING v => 12
        a soon: SELECT v FROM t => 12",
    );
}
