//! The change stream stalls, breaks or idles.

use std::fs;
use std::process::Command;

use pglarder_tests::Direction::ToProxy;
use pglarder_tests::{Class, Client, Lab, SERVICE_ROLE, wait_until};

use super::{BYSTANDER, READ, TABLES, patient, set, warm};

#[test]
fn hits_stop_while_a_connection_is_half_open() {
    let (lab, mut reader) = warm(Lab::builder().config("max_staleness = '300ms'"));
    for (class, value) in [(Class::Replication, "one"), (Class::Service, "two")] {
        lab.relay().hold(class, ToProxy);
        lab.direct("app").run(&set(value));
        reader.eventually(READ, value);
        wait_until("no read is a hit", || lab.judge().count(|| reader.expect(BYSTANDER, "same")).1 == 1);
        reader.expect_miss(BYSTANDER, "same");
        lab.relay().release(class, ToProxy);
        reader.until_hit(BYSTANDER, "same");
        reader.until_hit(READ, value);
    }
}

#[test]
fn a_lost_stream_empties_the_cache_and_comes_back() {
    let (lab, mut reader) = warm(patient());
    let relay = lab.relay();
    relay.hold(Class::Replication, ToProxy);
    lab.direct("app").run(&set("lost"));
    relay.refuse(Class::Replication, true);
    relay.cut(Class::Replication);
    relay.release(Class::Replication, ToProxy);
    reader.eventually(READ, "lost");
    reader.expect_miss(BYSTANDER, "same");
    reader.expect_miss(BYSTANDER, "same");
    lab.direct("app").run(&set("unseen"));
    relay.refuse(Class::Replication, false);
    reader.until_hit(READ, "unseen");

    relay.cut(Class::Service);
    lab.client("app").run(&set("cut"));
    reader.until_hit(READ, "cut");

    lab.direct("postgres").run("SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_replication");
    lab.client("app").run(&set("terminated"));
    reader.until_hit(READ, "terminated");
}

#[test]
fn a_restore_leaves_no_result_of_the_old_server() {
    let (lab, _) = warm(patient());
    let cluster = lab.cluster();
    let (data, backup) = (cluster.data_directory(), cluster.directory().join("backup"));
    cluster.stop().unwrap();
    assert!(Command::new("cp").arg("-Rp").args([&data, &backup]).status().unwrap().success());
    cluster.restart().unwrap();
    lab.client("app").run(&set("undone"));
    lab.client("app").until_hit(READ, "undone");

    // The proxy does not even hear that the old server has gone.
    let background = [Class::Replication, Class::Service];
    for class in background {
        lab.relay().hold(class, ToProxy);
    }
    cluster.crash().unwrap();
    fs::remove_dir_all(&data).unwrap();
    fs::rename(backup, data).unwrap();
    cluster.restart().unwrap();
    lab.client("app").expect_miss(READ, "old");
    for class in background {
        lab.relay().release(class, ToProxy);
    }
    lab.client("app").until_hit(READ, "old");
}

#[test]
fn an_idle_database_sees_no_writes_and_holds_no_log() {
    let (lab, mut reader) = warm(Lab::builder().setting("autovacuum", "off").config("max_staleness = '200ms'"));
    let mut root = Client::connect(lab.cluster().port(), "postgres", "postgres");
    let next_transaction = "SELECT pg_snapshot_xmax(pg_current_snapshot())";
    let cycles = || lab.proxy().metric("pglarder_cycle_duration_seconds_count");
    // What the warm-up left unflushed may cost a write. A quiet stretch has to follow.
    wait_until("20 cycles pass without a write", || {
        let (before, first) = (root.answer(next_transaction), cycles());
        wait_until("20 cycles have run", || cycles() >= first + 20.0);
        root.answer(next_transaction) == before
    });
    reader.until_hit(READ, "old");

    root.run("CREATE TABLE elsewhere AS SELECT generate_series(1, 10000)");
    let position = root.answer("SELECT pg_switch_wal()");
    wait_until("the slot lets go of another database's log", || {
        root.run("CHECKPOINT");
        root.answer(&format!("SELECT temporary, restart_lsn >= '{position}' FROM pg_replication_slots")) == "t,t"
    });

    lab.proxy().signal("KILL");
    root.eventually("SELECT count(*) FROM pg_replication_slots", "0");
    lab.direct("app").run(&format!("{}; ALTER TABLE t DROP CONSTRAINT t_pkey; {}", set("a"), set("b")));
}

#[test]
fn an_unread_database_is_let_go_and_taken_up_again() {
    let (lab, mut reader) = warm(Lab::builder().config("release_after = '2s'"));
    let relay = lab.relay();
    wait_until("the proxy has left", || relay.connections(Class::Replication) + relay.connections(Class::Service) == 0);
    lab.direct("app").run(&set("new"));
    reader.expect_miss(READ, "new");
    reader.until_hit(READ, "new");
}

#[test]
fn a_table_that_lost_its_key_while_the_stream_was_down_leaves_the_publication() {
    let (lab, mut reader) = warm(Lab::builder().service_role("managed", "REPLICATION IN ROLE app"));
    let (relay, mut direct) = (lab.relay(), lab.direct("app"));
    relay.refuse(Class::Service, true);
    relay.cut(Class::Service);
    direct.run("ALTER TABLE t DROP CONSTRAINT t_pkey");
    direct.expect(&set("new"), "ERROR 55000");
    relay.refuse(Class::Service, false);
    direct.eventually(&format!("{} RETURNING v", set("new")), "new");
    reader.until_hit(BYSTANDER, "same");
    reader.expect_miss(READ, "new");
}

#[test]
fn the_servers_time_limits_do_not_end_our_connections() {
    let lab = Lab::start();
    let mut root = lab.direct("postgres");
    let limits = ["idle_session_timeout", "idle_in_transaction_session_timeout", "transaction_timeout"];
    for limit in &limits[..if lab.major() < 17 { 2 } else { 3 }] {
        root.run(&format!("ALTER ROLE {SERVICE_ROLE} SET {limit} = '500ms'"));
    }
    lab.direct("app").run(TABLES);
    let mut reader = lab.client("app");
    reader.until_hit(READ, "old");
    root.run("SELECT pg_sleep(1.2)");
    reader.until_hit(READ, "old");
    let log = lab.cluster().log();
    assert!(!log.contains("terminating connection due to"), "{log}");
}
