//! Migrations and maintenance that being cached must not get in the way of.

use pglarder_tests::{Lab, Script, check, wait_until};

#[test]
fn dynamic_sql_can_make_a_cached_table_unlogged() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         direct: CREATE PROCEDURE unlog(name text) LANGUAGE plpgsql AS $$ BEGIN EXECUTE format('ALTER TABLE %I SET UN' || 'LOGGED', name); END $$
         a cached: SELECT id FROM t => 1
         direct: CALL unlog('t'); UPDATE t SET id = 2
         a soon: SELECT id FROM t => 2",
    );
}

#[test]
fn a_semicolon_within_the_statement_does_not_keep_a_table_logged() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         a cached: SELECT id FROM t => 1
         direct: ALTER TABLE t /* one; two */ ADD c text DEFAULT ';', SET UNLOGGED
         direct: UPDATE t SET id = 2
         a soon: SELECT id FROM t => 2",
    );
}

#[test]
fn jobs_that_only_read_a_cached_table_do_not_wait_for_each_other() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)
         a cached: SELECT id FROM t => 1
         direct: BEGIN; CREATE UNLOGGED TABLE s1 AS SELECT * FROM t; ALTER TABLE s1 ADD PRIMARY KEY (id); ALTER TABLE s1 SET UNLOGGED
         direct2: SET lock_timeout = '1s'; CREATE UNLOGGED TABLE s2 AS SELECT * FROM t; ALTER TABLE s2 ADD PRIMARY KEY (id)
         direct: COMMIT
         a cached: SELECT id FROM t => 1",
    );
}

#[test]
fn a_partitioned_tables_key_can_be_dropped_without_event_triggers() {
    let lab = Lab::builder().service_role("plain", "LOGIN REPLICATION IN ROLE app").start();
    Script::new(&lab).run(
        "direct: CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p DEFAULT
         direct: INSERT INTO p VALUES (1, 1)
         a cached: SELECT v FROM p => 1
         b: BEGIN; ALTER TABLE p DROP CONSTRAINT p_pkey; UPDATE p SET v = 2; ALTER TABLE p ADD PRIMARY KEY (id); COMMIT
         a cached: SELECT v FROM p => 2",
    );
}

#[test]
fn a_database_can_be_dropped_while_its_slot_waits_for_a_writer() {
    let lab = Lab::start();
    let mut root = lab.client("postgres");
    root.run("CREATE DATABASE scratch");
    let mut reader = lab.proxy().client_with("postgres", &[("database", "scratch")]);
    reader.run("CREATE TABLE t (id int PRIMARY KEY)");
    let mut writer = lab.direct("app");
    writer.run("BEGIN; SELECT txid_current()");
    wait_until("the slot is being made", || {
        reader.run("SELECT id FROM t");
        writer.answer("SELECT count(*) FROM pg_replication_slots") == "1"
    });
    root.run("DROP DATABASE scratch WITH (FORCE)");
    assert_eq!(root.answer("SELECT count(*) FROM pg_database WHERE datname = 'scratch'"), "0");
}

#[test]
fn ddl_waits_for_no_other_published_table() {
    check(
        "direct: CREATE SCHEMA other; CREATE TABLE other.t (id int PRIMARY KEY); CREATE TABLE t (id int PRIMARY KEY, v int)
         direct: CREATE INDEX extra ON t (v); CREATE TABLE u (LIKE t INCLUDING ALL)
         a cached: SELECT count(*) FROM t, u, other.t x => 0
         direct2: BEGIN; LOCK other.t
         direct: SET lock_timeout = '1s'; ALTER TABLE t ADD w int; ALTER TABLE t DROP w; DROP INDEX extra
         direct: ALTER TABLE public.t SET UNLOGGED; ALTER TABLE u DROP CONSTRAINT u_pkey; UPDATE u SET v = 1
         root: SELECT prrelid::regclass FROM pg_publication_rel => other.t",
    );
}

#[test]
fn ddl_waits_for_no_unpublished_table() {
    for isolation in ["READ COMMITTED", "REPEATABLE READ"] {
        check(&format!(
            "direct: CREATE TABLE t (id int PRIMARY KEY CONSTRAINT positive CHECK (id > 0)); CREATE SCHEMA other; CREATE TABLE other.t ()
             direct: CREATE TABLE log (day int) PARTITION BY LIST (day); CREATE TABLE log1 PARTITION OF log FOR VALUES IN (1)
             direct: CREATE TABLE log2 (day int)
             a cached: SELECT count(*) FROM t => 0
             direct2: BEGIN; TRUNCATE log1, other.t
             direct: BEGIN ISOLATION LEVEL {isolation}; SET lock_timeout = '1s'; ALTER TABLE t DROP CONSTRAINT positive
             direct: ALTER TABLE log ATTACH PARTITION log2 FOR VALUES IN (2); COMMIT
             root: SELECT prrelid::regclass FROM pg_publication_rel => t"
        ));
    }
}

#[test]
fn a_key_can_be_dropped_under_a_snapshot_that_is_older_than_the_table_or_its_identity() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1)
         direct: CREATE TABLE stays (id int PRIMARY KEY); ALTER TABLE stays REPLICA IDENTITY FULL
         a cached: SELECT id FROM t WHERE NOT EXISTS (TABLE stays) => 1
         direct2: BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1
         direct: ALTER TABLE t REPLICA IDENTITY DEFAULT; CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)
         a cached: SELECT t.id + u.id FROM t, u => 2
         direct2: ALTER TABLE t DROP CONSTRAINT t_pkey; ALTER TABLE u DROP CONSTRAINT u_pkey
         direct2: ALTER TABLE stays DROP CONSTRAINT stays_pkey; COMMIT
         direct: UPDATE t SET id = 2; UPDATE u SET id = 2
         root: SELECT prrelid::regclass FROM pg_publication_rel => stays
         a soon: SELECT t.id + u.id FROM t, u => 4",
    );
}

#[test]
fn a_table_leaves_the_publication_however_its_identity_is_lost() {
    for loss in [
        "DROP INDEX identity",
        "ALTER TABLE t DROP id",
        "DROP DOMAIN key CASCADE",
        "ALTER TABLE t REPLICA IDENTITY NOTHING",
    ] {
        check(&format!(
            "direct: CREATE DOMAIN key AS int; CREATE TABLE t (id key NOT NULL, v int); CREATE UNIQUE INDEX identity ON t (id)
             direct: ALTER TABLE t REPLICA IDENTITY USING INDEX identity; INSERT INTO t VALUES (1, 1)
             direct: CREATE TABLE warm (id int PRIMARY KEY)
             a cached: SELECT count(*) FROM warm => 0
             direct: BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1
             a cached: SELECT v FROM t => 1
             direct: {loss}; UPDATE t SET v = 2; COMMIT
             a soon: SELECT v FROM t => 2"
        ));
    }
}

#[test]
fn a_table_leaves_the_publication_after_a_concurrent_drop_of_its_identity_has_failed() {
    let lab = Lab::start();
    let mut script = Script::new(&lab);
    script.run(
        "direct: CREATE TABLE t (id int NOT NULL, v int); CREATE UNIQUE INDEX identity ON t (id)
         direct: ALTER TABLE t REPLICA IDENTITY USING INDEX identity; INSERT INTO t VALUES (1, 1)
         a cached: SELECT v FROM t => 1
         direct: BEGIN; TABLE t
         direct2 start: DROP INDEX CONCURRENTLY identity
         direct2 blocked:",
    );
    wait_until("the proxy has met the lock", || lab.cluster().log().contains("due to lock timeout"));
    script.run(
        "root: SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE query ^@ 'DROP INDEX' => 1
         direct2 finish: => ERROR 57014
         direct: COMMIT
         root soon: SELECT count(*) FROM pg_publication_rel => 0
         direct: UPDATE t SET v = 2
         a uncached: SELECT v FROM t => 2",
    );
}

#[test]
fn a_table_leaves_the_publication_after_losing_an_identity_that_was_newer_than_the_snapshot() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL); CREATE UNIQUE INDEX identity ON t (v)
         a cached: SELECT count(*) FROM t => 0
         direct: BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1
         direct2: ALTER TABLE t REPLICA IDENTITY USING INDEX identity
         direct: DROP INDEX identity; COMMIT
         root soon: SELECT count(*) FROM pg_publication_rel => 0
         direct: UPDATE t SET v = 2",
    );
}

#[test]
fn any_spelling_of_a_cached_table_can_be_made_unlogged() {
    let lab = Lab::start();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    direct.run("SET standard_conforming_strings = off");
    for (name, spelt) in [
        ("\"Übung\"", "\"Übung\""),
        ("plain", "IF EXISTS ONLY Public . PLAIN"),
        ("unlogged_1$", "/* set */ ONLY (lab.public.unlogged_1$)"),
        ("\"a.\"\"b\"", "\"public\".\"a.\"\"b\" -- why\n"),
    ] {
        direct.run(&format!("CREATE TABLE {name} (id int PRIMARY KEY)"));
        client.until_hit(&format!("SELECT count(*) FROM {name}"), "0");
        direct.run(&format!("ALTER TABLE {spelt} SET UNLOGGED"));
    }
}

/// Version 18 refuses more for a published table than earlier ones do.
#[test]
fn generated_columns_can_be_added_and_changed() {
    for (builder, writer) in
        [(Lab::builder(), "direct"), (Lab::builder().service_role("plain", "REPLICATION IN ROLE app"), "b")]
    {
        let lab = builder.start();
        let mut script = Script::new(&lab);
        script.run(&format!(
            "direct: CREATE TABLE t (id int PRIMARY KEY, v int); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 1)
             a cached: SELECT v FROM t => 1
             {writer}: BEGIN; ALTER TABLE t ADD g int GENERATED ALWAYS AS (v * 2) STORED; UPDATE t SET v = 2; COMMIT
             a soon: SELECT g FROM t => 4"
        ));
        if lab.major() >= 18 {
            script.run(&format!(
                "b: CREATE TABLE u (id int PRIMARY KEY, g int GENERATED ALWAYS AS (id * 2) VIRTUAL); INSERT INTO u VALUES (1)
                 a cached: SELECT g FROM u => 2
                 {writer}: ALTER TABLE u ALTER g SET EXPRESSION AS (id * 3)
                 a soon: SELECT g FROM u => 3
                 a cached: SELECT g FROM u => 3"
            ));
        }
    }
}
