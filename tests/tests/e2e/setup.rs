//! `pglarder setup` and `pglarder teardown`.

use pglarder_tests::{Client, Lab, wait_until};

use crate::cli::Run;

const SCHEMA: &str = "
    CREATE TABLE t (id int PRIMARY KEY);
    CREATE TABLE \"odd\nname\" (n int);
    CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY);
    CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
    CREATE TABLE late PARTITION OF events DEFAULT";
const PUBLISHED: &str = "SELECT tablename FROM pg_publication_tables WHERE pubname = 'pglarder' ORDER BY 1";

fn lab(config: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run(SCHEMA);
    lab
}

fn dump(lab: &Lab) -> String {
    let run = Run::of(lab.command("pg_dump", lab.cluster().port(), "postgres").arg("--schema-only"));
    // Newer releases fence a dump with a random key.
    let lines = run.expect(0, &["CREATE TABLE"]).text.lines().filter(|line| !line.starts_with('\\'));
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn setup_serves_a_proxy_that_creates_nothing() {
    let lab = lab("create_objects = false");
    let (before, mut client) = (dump(&lab), lab.client("app"));
    wait_until("the proxy asks for setup", || {
        client.expect_miss("SELECT count(*) FROM t", "0");
        lab.proxy().log().contains("Fix: pglarder setup")
    });
    assert_eq!(dump(&lab), before);
    Run::in_lab(&lab, "setup", "").expect(0, &["Tables published: 3", "Left out: public.scratch"]);
    lab.direct("app").expect(PUBLISHED, "early;late;t");
    client.until_hit("SELECT count(*) FROM t", "0");
    Run::in_lab(&lab, "setup", "").expect(0, &["Tables published: 3"]).lacks(";");
}

#[test]
fn pg_dump_shows_that_a_dry_run_prints_the_sql_of_a_real_one() {
    let lab = lab("");
    let before = dump(&lab);
    let script = Run::in_lab(&lab, "setup --dry-run", "");
    assert_eq!(dump(&lab), before);
    lab.direct(pglarder_tests::SERVICE_ROLE).run(&script.expect(0, &["CREATE PUBLICATION"]).text);
    let by_hand = dump(&lab);
    Run::in_lab(&lab, "teardown --dry-run", "").expect(0, &["DROP PUBLICATION"]);
    assert_eq!(dump(&lab), by_hand);
    Run::in_lab(&lab, "teardown", "").expect(0, &[]);
    Run::in_lab(&lab, "setup", "").expect(0, &[]);
    assert_eq!(dump(&lab), by_hand);
}

#[test]
fn the_rules_choose_the_tables() {
    let lab = lab("");
    let rules = "[tables]\ninclude = ['events', 'odd*']\nexclude = ['late']";
    Run::in_lab(&lab, "setup --replica-identity-full", rules).expect(0, &[]);
    let mut direct = lab.direct("app");
    direct.expect(PUBLISHED, "early;odd\nname");
    direct.expect("SELECT relname FROM pg_class WHERE relreplident = 'f' ORDER BY 1", "early;odd\nname");
    direct.run("UPDATE \"odd\nname\" SET n = 1");
}

#[test]
fn a_locked_table_is_given_up_and_the_others_are_done() {
    let lab = lab("");
    let mut holder = lab.direct("app");
    holder.run("BEGIN; LOCK early");
    for words in ["setup --lock-timeout 200ms", "setup --lock-timeout 200ms --replica-identity-full"] {
        Run::in_lab(&lab, words, "tables.exclude = ['odd*']")
            .expect(1, &["Failed on public.early: gave up after 200ms"]);
    }
    holder.run("COMMIT");
    holder.expect(PUBLISHED, "late;t");
    Run::in_lab(&lab, "setup", "").expect(0, &[]);
    holder.expect(PUBLISHED, "early;late;t");
}

#[test]
fn pg_dump_shows_that_teardown_leaves_the_schema_as_it_was() {
    let lab = lab("");
    let before = dump(&lab);
    lab.client("app").until_hit("SELECT count(*) FROM t, events", "0");
    assert_ne!(dump(&lab), before);
    Run::in_lab(&lab, "teardown --dry-run", "").expect(0, &["still streaming"]);
    lab.proxy().signal("TERM");
    lab.proxy().wait_for_exit();
    Run::in_lab(&lab, "teardown", "").expect(0, &["DROP PUBLICATION"]);
    assert_eq!(dump(&lab), before);
    lab.direct("postgres").eventually("SELECT count(*) FROM pg_replication_slots", "0");
    Run::in_lab(&lab, "teardown", "").expect(0, &["Nothing of ours"]);
}

#[test]
fn teardown_knows_our_objects_without_their_comments() {
    let lab = lab("");
    let before = dump(&lab);
    Run::in_lab(&lab, "setup", "").expect(0, &[]);
    lab.direct("postgres").run("COMMENT ON SCHEMA pglarder IS NULL; COMMENT ON PUBLICATION pglarder IS NULL");
    Run::in_lab(&lab, "teardown", "").expect(0, &["DROP SCHEMA"]);
    assert_eq!(dump(&lab), before);
}

#[test]
fn all_databases_means_those_that_the_rules_allow() {
    let lab = lab("");
    lab.direct("postgres").run("CREATE DATABASE second");
    let publications = || {
        let count = |name| {
            Client::connect(lab.cluster().port(), "postgres", name).answer("SELECT count(*) FROM pg_publication")
        };
        ["lab", "second", "postgres", "template1"].map(count).join(",")
    };
    Run::in_lab(&lab, "setup --all-databases", "databases.exclude = ['postgres']").expect(0, &[]);
    assert_eq!(publications(), "1,1,0,0");
    Run::in_lab(&lab, "teardown", "").expect(0, &[]);
    assert_eq!(publications(), "0,1,0,0");
    Run::in_lab(&lab, "teardown --all-databases", "databases.exclude = ['second']").expect(0, &[]);
    assert_eq!(publications(), "0,0,0,0");
}

#[test]
fn full_identity_spares_a_table_that_another_publication_lists_by_columns() {
    let lab = lab("");
    let mut root = lab.direct("postgres");
    root.run("CREATE TABLE listed (id int PRIMARY KEY, n int); INSERT INTO listed VALUES (1, 1)");
    // Version 14 has no such lists.
    let listed = root.query("CREATE PUBLICATION theirs FOR TABLE listed (id)").error().is_none();
    Run::in_lab(&lab, "setup --replica-identity-full", "").expect(0, &[]);
    root.run("UPDATE listed SET n = 2");
    root.expect("SELECT relreplident FROM pg_class WHERE relname = 'listed'", if listed { "d" } else { "f" });
}
