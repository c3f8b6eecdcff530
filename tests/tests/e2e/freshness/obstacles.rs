//! A server that cannot stream: everything is relayed, and the log says once how to mend it.

use pglarder_tests::{Class, Lab, LabBuilder, Script, wait_until};

use super::{READ, TABLES, set};

/// `mend` follows the advice.
fn check(builder: LabBuilder, prepare: &str, advice: &str, mend: impl FnOnce(&Lab)) {
    let lab = builder.relay().start();
    lab.direct("app").run(TABLES);
    lab.direct("postgres").run(prepare);
    let mut client = lab.client("app");
    wait_until("the log gives the fix", || {
        client.expect_miss(READ, "old");
        lab.proxy().log().contains(advice)
    });
    let trips = lab.relay().round_trips(Class::Service);
    wait_until("the proxy has tried again", || {
        client.expect_miss(READ, "old");
        lab.relay().round_trips(Class::Service) >= trips + 12
    });
    client.run(&set("new"));
    client.expect_miss(READ, "new");
    lab.direct("postgres").expect("SELECT count(*) FROM pg_stat_replication", "0");
    assert_eq!(lab.proxy().log().matches(advice).count(), 1);
    mend(&lab);
    lab.client("app").until_hit(READ, "new");
}

fn check_with_statement(builder: LabBuilder, advice: &str) {
    check(builder, "", advice, |lab| drop(lab.direct("postgres").run(advice)));
}

#[test]
fn only_a_supported_version_is_cached() {
    let lab = Lab::start();
    let (mut direct, mut client) = (lab.direct("app"), lab.client("app"));
    direct.run(TABLES);
    let major = lab.major();
    if (14..=18).contains(&major) {
        return client.until_hit(READ, "old");
    }
    wait_until("the log names the version", || {
        client.expect_miss(READ, "old");
        lab.proxy().log().contains(&format!("PostgreSQL {major} is not supported"))
    });
    direct.expect("SELECT count(*) FROM pg_publication", "0");
}

#[test]
fn without_logical_wal() {
    let advice = "ALTER SYSTEM SET wal_level = logical;";
    check(Lab::builder().setting("wal_level", "replica"), "", advice, |lab| {
        lab.direct("postgres").run(advice);
        lab.cluster().restart().unwrap();
    });
}

#[test]
fn without_the_right_to_replicate() {
    check_with_statement(Lab::builder().service_role("weak", "IN ROLE app"), r#"ALTER ROLE "weak" REPLICATION;"#);
}

#[test]
fn without_the_right_to_make_a_publication() {
    let advice = r#"GRANT CREATE ON DATABASE "lab" TO "weak";"#;
    let builder = Lab::builder().service_role("weak", "REPLICATION IN ROLE app");
    check(builder, "ALTER DATABASE lab OWNER TO postgres", advice, |lab| drop(lab.direct("postgres").run(advice)));
}

#[test]
fn without_a_free_slot() {
    let builder = Lab::builder().setting("max_replication_slots", "1");
    let take = "SELECT pg_create_physical_replication_slot('taken')";
    check(builder, take, "ALTER SYSTEM SET max_replication_slots = 11;", |lab| {
        lab.direct("postgres").run("SELECT pg_drop_replication_slot('taken')");
    });
}

#[test]
fn where_any_consumer_would_be_a_synchronous_standby() {
    let builder = Lab::builder().setting("synchronous_standby_names", "*").setting("synchronous_commit", "local");
    check(builder, "", "ALTER SYSTEM SET synchronous_standby_names", |lab| {
        Script::new(lab)
            .run("root: ALTER SYSTEM SET synchronous_standby_names = 'other'\nroot: SELECT pg_reload_conf()");
    });
}

#[test]
fn a_running_stream_never_passes_for_a_synchronous_standby() {
    let (lab, mut reader) = super::warm(Lab::builder().setting("synchronous_commit", "local"));
    let mut script = Script::new(&lab);
    script.run(
        "root: ALTER SYSTEM SET synchronous_standby_names = '*'
        root: SELECT pg_reload_conf()
        root soon: SELECT count(*) FROM pg_stat_replication => 0",
    );
    wait_until("the log says why", || lab.proxy().log().contains("synchronous standby"));
    reader.expect_miss(READ, "old");
}
