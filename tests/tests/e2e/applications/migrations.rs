//! Migrations and maintenance that being cached must not get in the way of.

use pglarder_tests::{Lab, Script, check};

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
    pglarder_tests::wait_until("the slot is being made", || {
        reader.run("SELECT id FROM t");
        writer.answer("SELECT count(*) FROM pg_replication_slots") == "1"
    });
    root.run("DROP DATABASE scratch WITH (FORCE)");
    assert_eq!(root.answer("SELECT count(*) FROM pg_database WHERE datname = 'scratch'"), "0");
}
