//! The configuration, from the file to what the proxy does.

use std::fs;

use pglarder_tests::{Lab, check, pglarder, wait_until};

use crate::cli::Run;

#[test]
fn flags_win_over_variables_and_those_over_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{feff}listen = 'file:1'\r\nmetrics = 'file:2'\r\nmode = 'shadow'\r\nupstream = 'host=h user=u password=s3cret'\r\n";
    fs::write(&file, text).unwrap();
    let mut command = pglarder();
    command.args(["config", "--listen", "flag:1", "--listen", "flag:2"]).env("PGLARDER_CONFIG", file.path());
    command.envs([("PGLARDER_LISTEN", "variable:1"), ("PGLARDER_METRICS", "variable:2")]);
    let expected =
        [r#"listen = ["flag:1", "flag:2"]"#, r#"metrics = "variable:2""#, r#"mode = "shadow""#, "postgres://u@h:"];
    Run::of(&mut command).expect(0, &expected).lacks("s3cret");
    Run::of(command.env("PGLARDER_VERIFY", "2")).expect(1, &["PGLARDER_VERIFY: expected a share"]);
}

#[test]
fn a_certificate_is_looked_for_beside_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("p.toml");
    fs::write(&path, "[tls]\ncert = 'a.crt'\nkey = 'a.key'").unwrap();
    let cert = directory.path().join("a.crt");
    Run::of(pglarder().args(["config", "--config"]).arg(path)).expect(1, &[cert.to_str().unwrap()]);
}

#[test]
fn rules_exclude_tables_and_roles() {
    check(
        "config: tables = { include = ['public.t*'], exclude = ['tmp'] }
         config: roles.exclude = ['bob']
         direct: CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE tmp (LIKE t INCLUDING ALL)
         direct: CREATE TABLE other (LIKE t INCLUDING ALL); GRANT SELECT ON t TO alice, bob
         a cached: SELECT count(*) FROM t => 0
         alice cached: SELECT count(*) FROM t => 0
         bob uncached: SELECT count(*) FROM t => 0
         a uncached: SELECT count(*) FROM tmp => 0
         a uncached: SELECT count(*) FROM t, other => 0",
    );
}

#[test]
fn an_excluded_database_is_left_alone() {
    check(
        "config: databases.exclude = ['l*']
         direct: CREATE TABLE t (id int PRIMARY KEY)
         a uncached: SELECT count(*) FROM t => 0
         root: SELECT count(*) FROM pg_publication => 0",
    );
}

#[test]
fn a_result_over_the_limit_is_not_kept() {
    let lab = Lab::builder().config("max_result = '1KiB'").start();
    let mut client = lab.client("app");
    client.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    client.until_hit("SELECT repeat('x', 100) FROM t", &"x".repeat(100));
    for _ in 0..3 {
        client.expect_miss("SELECT repeat('x', 2000) FROM t", &"x".repeat(2000));
    }
}

#[test]
fn json_logs_are_json_and_hold_no_secret() {
    let lab = Lab::start();
    let upstream = lab.upstream().replace('@', ":s3cret@");
    let proxy = lab.proxy_with(&upstream, "log_format = 'json'\nlog_level = 'trace'");
    let mut client = proxy.client("app");
    client.run("CREATE TABLE t (word text PRIMARY KEY)");
    client.until_hit("SELECT count(*) FROM t WHERE word = 's3cret'", "0");
    wait_until("the stream is logged", || proxy.log().contains("the change stream is running"));
    let log = proxy.log();
    assert!(!log.contains("s3cret"), "{log}");
    for line in log.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        lab.direct("app").expect(&format!("SELECT $log${line}$log$::jsonb ?& '{{timestamp,level,message}}'"), "t");
    }
}
