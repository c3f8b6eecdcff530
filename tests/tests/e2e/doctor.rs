//! `pglarder doctor`. The fixes that it prints are run, to show that they work.

use pglarder_cluster::Cluster;
use pglarder_tests::{Lab, Proxy, pglarder, wait_until};

use crate::cli::Run;
use crate::signals::make_certificate;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY)";

/// Runs the fixes that are SQL, as a superuser.
fn apply_fixes(lab: &Lab, run: &Run) {
    let fixes = run.text.lines().map(|line| line.trim().trim_start_matches("Fix: "));
    for fix in fixes.filter(|fix| ["ALTER ", "GRANT ", "CREATE "].iter().any(|verb| fix.starts_with(verb))) {
        lab.direct("postgres").run(fix);
    }
}

#[test]
fn passes_a_sound_server_and_changes_nothing() {
    let lab = Lab::start();
    lab.direct("app").run(TABLE);
    let expected = ["1 of 1 tables can be cached", "says trust for this host", "--replica-identity-full", "Errors: 0"];
    Run::in_lab(&lab, "doctor", "").expect(0, &expected).lacks("Database postgres");
    Run::in_lab(&lab, "doctor --all-databases", "").expect(0, &["Database lab", "Database postgres"]).lacks("template");
    lab.direct("postgres").expect("SELECT count(*) FROM pg_publication", "0");

    Run::in_lab(&lab, "doctor", "create_objects = false").expect(1, &["Fix: pglarder setup"]);
    Run::in_lab(&lab, "doctor", "databases.include = ['other']").expect(1, &["the rules exclude this database"]);
    lab.cluster().stop().unwrap();
    Run::in_lab(&lab, "doctor", "").expect(1, &["could not connect"]);
}

#[test]
fn fails_a_server_that_cannot_stream() {
    let builder = Lab::builder().setting("wal_level", "replica").setting("max_replication_slots", "0");
    let lab = builder.setting("synchronous_commit", "local").setting("synchronous_standby_names", "*").start();
    let expected =
        ["SET wal_level = logical", "SET max_replication_slots", "SET synchronous_standby_names", "Errors: 3"];
    Run::in_lab(&lab, "doctor", "").expect(1, &expected);
}

#[test]
fn its_fixes_make_an_ordinary_role_work() {
    let lab = Lab::builder().service_role("plain", "").start();
    lab.direct("app")
        .run(&format!("{TABLE}; CREATE TABLE \"No Key\" (n int); CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY)"));
    let first = Run::in_lab(&lab, "doctor", "admin_role = 'ops'");
    first.expect(
        1,
        &["may not replicate", "may not create a publication", "cannot publish them: public.t", "no event triggers"],
    );
    first.expect(
        1,
        &["cannot read all rows of: public.t", "identity: public.\"No Key\"", "foreign: public.scratch", "admin_role"],
    );
    apply_fixes(&lab, &first);
    Run::in_lab(&lab, "doctor", "admin_role = 'ops'").expect(0, &["3 of 3 tables can be cached"]).lacks("admin_role");
    lab.client("app").until_hit("SELECT count(*) FROM t, \"No Key\", scratch", "0");
}

/// A server that wants a password from this host, but for these rules, and its superuser's URL.
fn guarded(rules: &str) -> (Cluster, String) {
    let cluster = Cluster::builder().hba(&format!("{rules}\nhost all all all scram-sha-256")).start().unwrap();
    let mut psql = cluster.command("psql");
    psql.arg("-h").arg(cluster.directory()).args([
        "-p",
        &cluster.port().to_string(),
        "-U",
        "postgres",
        "-d",
        "postgres",
    ]);
    Run::of(psql.args(["-Xc", "ALTER ROLE postgres PASSWORD 's3cret'"])).expect(0, &[]);
    let url = cluster.url("postgres", "postgres").replace('@', ":s3cret@");
    (cluster, url)
}

#[test]
fn trust_for_another_host_is_no_finding() {
    let (_cluster, url) = guarded("host all all 10.0.0.0/8 trust");
    let run = Run::of(pglarder().args(["doctor", "--upstream", &url]));
    run.expect(0, &["found no trust or peer login"]).lacks("s3cret");
}

#[test]
fn serve_warns_of_trust_when_it_listens_beyond_loopback() {
    // No such role exists, so the open port lets nobody in.
    let (_cluster, url) = guarded("host all nobody 127.0.0.0/8 trust");
    let proxy = Proxy::start_with(&url, "", |command| {
        command.args(["--listen", "0.0.0.0:0"]);
    });
    wait_until("it warns", || proxy.log().contains("beyond loopback, and line 1 of pg_hba.conf says trust"));
}

#[test]
fn notices_unreadable_verifiers_with_tls_on_both_legs() {
    let directory = tempfile::tempdir().unwrap();
    let config = make_certificate(directory.path(), "both");
    let read = |name| std::fs::read(directory.path().join(name)).unwrap();
    let builder = Lab::builder().service_role("plain", "REPLICATION IN ROLE app").setting("ssl", "on");
    let lab = builder
        .cluster(|cluster| cluster.file("server.crt", read("tls.crt")).file("server.key", read("tls.key")))
        .start();
    Run::in_lab(&lab, "doctor", "").expect(0, &[]).lacks("verifiers");
    apply_fixes(&lab, Run::in_lab(&lab, "doctor", &config).expect(0, &["cannot read SCRAM verifiers"]));
    Run::in_lab(&lab, "doctor", &config).expect(0, &[]).lacks("verifiers");
}

#[test]
fn a_table_that_cannot_be_unpublished_is_named_and_holds_up_no_other() {
    let lab = Lab::builder().service_role("plain", "LOGIN REPLICATION IN ROLE app").start();
    let (mut client, mut root) = (lab.client("app"), lab.direct("postgres"));
    for table in ["a", "b"] {
        client.run(&format!("CREATE TABLE {table} (id int PRIMARY KEY)"));
        client.until_hit(&format!("SELECT count(*) FROM {table}"), "0");
    }
    root.run("CREATE SCHEMA archive; ALTER TABLE a SET SCHEMA archive; ALTER TABLE archive.a DROP CONSTRAINT a_pkey");
    client.run("ALTER TABLE b DROP CONSTRAINT b_pkey; UPDATE b SET id = 1");

    let fix = "ALTER PUBLICATION pglarder DROP TABLE ONLY archive.a;";
    wait_until("the fix is logged", || lab.proxy().log().contains(fix));
    Run::in_lab(&lab, "doctor", "").expect(1, &["updates and deletes fail", fix]);
    root.run(&format!("{fix} UPDATE archive.a SET id = 1"));
    Run::in_lab(&lab, "doctor", "").lacks("updates and deletes fail");
}
