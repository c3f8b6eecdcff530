//! Self-checking: `verify` and shadow mode.

use pglarder_tests::{Client, Lab, wait_until};

use crate::admin::status;
use crate::metrics::{equals, reaches};

/// The function claims to be immutable, so the proxy cannot know that `rates` matters.
const SCHEMA: &str = "
    CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2);
    CREATE TABLE rates (rate int PRIMARY KEY); INSERT INTO rates VALUES (10);
    CREATE FUNCTION taxed(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE
        AS $$ BEGIN RETURN n * (SELECT rate FROM rates); END $$";
const LYING: &str = "SELECT taxed(id) FROM t WHERE id = 1";
const MISMATCHES: &str = r#"verifications_total{outcome="mismatch"}"#;

fn lab(config: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run(SCHEMA);
    lab
}

/// Every answer on the way is right, and comes from PostgreSQL.
#[track_caller]
fn until_last_is(client: &mut Client, sql: &str, expected: &str, last: &str) {
    wait_until(&format!("the last statement is {last}"), || {
        client.expect_miss(sql, expected);
        client.answer("SHOW CACHE LAST").starts_with(last)
    });
}

#[test]
fn a_planted_wrong_entry_is_caught() {
    for config in ["verify = 1", "mode = 'shadow'"] {
        let lab = lab(config);
        let mut client = lab.client("app");
        until_last_is(&mut client, LYING, "10", "checked");
        equals(lab.proxy(), MISMATCHES, "0");
        lab.direct("app").run("UPDATE rates SET rate = 20");
        until_last_is(&mut client, LYING, "20", "bypass,mismatch");
        reaches(lab.proxy(), MISMATCHES, 1.0);
        assert_ne!(status(&mut client, "mismatches"), "0");
        wait_until("the template is logged", || lab.proxy().log().contains("taxed"));

        let mut root = lab.client("postgres");
        assert!(root.answer("SHOW CACHE TEMPLATES").contains("self-checking found a wrong result"));
        until_last_is(&mut client, "SELECT count(*) FROM t", "2", "checked");
        root.run("FLUSH CACHE");
        until_last_is(&mut client, LYING, "20", "checked");
    }
}

#[test]
fn shadow_mode_serves_nothing_and_reports_the_rate() {
    let lab = lab("mode = 'shadow'");
    let mut client = lab.client("app");
    until_last_is(&mut client, "SELECT count(*) FROM t", "2", "checked");
    client.expect_miss("SELECT count(*) FROM t", "2");
    client.expect_miss("SELECT count(*) FROM t", "2");
    reaches(lab.proxy(), r#"verifications_total{outcome="match"}"#, 3.0);
    assert_eq!(["mode", "hits", "hit_rate"].map(|name| status(&mut client, name)), ["shadow", "0", "75.0%"]);
}

#[test]
fn concurrent_writes_are_no_mismatch() {
    let lab = lab("verify = 1");
    let (mut client, mut writer) = (lab.client("app"), lab.direct("app"));
    until_last_is(&mut client, "SELECT count(*) FROM t", "2", "checked");
    for id in 3..100 {
        writer.run(&format!("INSERT INTO t VALUES ({id})"));
        client.expect("SELECT count(*) FROM t", &id.to_string());
        client.expect("SELECT count(*) FROM t", &id.to_string());
    }
    until_last_is(&mut client, "SELECT count(*) FROM t", "99", "checked");
    equals(lab.proxy(), MISMATCHES, "0");
}

#[test]
fn a_share_of_the_hits_is_checked() {
    let lab = lab("verify = 0.5");
    let mut client = lab.client("app");
    client.until_hit("SELECT count(*) FROM t", "2");
    (0..100).for_each(|_| client.expect("SELECT count(*) FROM t", "2"));
    reaches(lab.proxy(), r#"requests_total{outcome="checked"}"#, 10.0);
    reaches(lab.proxy(), r#"requests_total{outcome="hit"}"#, 10.0);
}
