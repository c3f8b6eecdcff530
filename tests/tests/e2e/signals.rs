//! Reloading on SIGHUP, and draining on SIGTERM.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use pglarder_tests::{Lab, Proxy, wait_until};

use crate::admin::status;
use crate::cli::Run;
use crate::metrics::{equals, reaches};

const COUNT: &str = "SELECT count(*) FROM t";

/// Writes a self-signed `tls.crt` and `tls.key`, and returns the configuration that names them.
pub(crate) fn make_certificate(directory: &Path, name: &str) -> String {
    let arguments = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout tls.key -out tls.crt";
    let mut openssl = Command::new("openssl");
    Run::of(openssl.args(arguments.split(' ')).args(["-subj", &format!("/CN={name}")]).current_dir(directory))
        .expect(0, &[]);
    format!("[tls]\ncert = '{0}/tls.crt'\nkey = '{0}/tls.key'\n", directory.display())
}

fn lab(config: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run("CREATE TABLE t (id int PRIMARY KEY)");
    lab
}

fn reload(proxy: &Proxy, config: &str) {
    let reloads = proxy.metric("pglarder_config_reloads_total");
    fs::write(proxy.config_path(), config).unwrap();
    proxy.signal("HUP");
    reaches(proxy, "config_reloads_total", reloads + 1.0);
}

#[test]
fn a_reload_changes_limits_and_rules_for_open_sessions() {
    let lab = lab("threads = 1");
    let (proxy, mut client) = (lab.proxy(), lab.client("app"));
    client.until_hit(COUNT, "0");
    reload(proxy, "threads = 2\nmax_memory = '1MiB'\nadmin_role = 'app'");
    assert_eq!(status(&mut client, "max_memory"), "1MiB");
    assert!(proxy.log().contains(r#"only after a restart keys="threads""#));
    client.expect_hit(COUNT, "0");
    client.run("SHOW CACHE TEMPLATES");
    for rule in ["tables.exclude = ['t']", "roles.exclude = ['app']", "databases.exclude = ['lab']"] {
        reload(proxy, rule);
        (0..3).for_each(|_| client.expect_miss(COUNT, "0"));
        reload(proxy, "");
        client.until_hit(COUNT, "0");
    }
}

#[test]
fn a_bad_reload_changes_nothing() {
    let lab = lab("max_memory = '8MiB'");
    let (proxy, mut client) = (lab.proxy(), lab.client("app"));
    reload(proxy, "max_memory = '1MiB'\nverfy = 1");
    wait_until("the cause is logged", || proxy.log().contains("pglarder.toml:2: unknown key `verfy`"));
    reload(proxy, "max_memory = '1MiB'\ntls = { cert = 'none.crt', key = 'none.key' }");
    equals(proxy, r#"config_reloads_total{outcome="refused"}"#, "2");
    assert_eq!(status(&mut client, "max_memory"), "8MiB");
}

#[test]
fn a_reload_reads_the_certificate_again() {
    let directory = tempfile::tempdir().unwrap();
    let config = make_certificate(directory.path(), "old") + "require = true";
    let lab = lab(&config);
    let psql = |mode| {
        let mut psql = lab.command("psql", lab.proxy().port(), "app");
        Run::of(psql.env("PGSSLMODE", mode).env("PGSSLROOTCERT", directory.path().join("tls.crt")).args(["-Xc", COUNT]))
    };
    psql("verify-ca").expect(0, &[]);
    psql("disable").expect(2, &["FATAL"]);
    make_certificate(directory.path(), "new");
    psql("verify-ca").expect(2, &["certificate verify failed"]);
    reload(lab.proxy(), &config);
    psql("verify-ca").expect(0, &[]);
}

#[test]
fn a_drain_lets_transactions_finish() {
    let lab = lab("shutdown_timeout = '1h'");
    let (proxy, mut idle, mut busy) = (lab.proxy(), lab.client("app"), lab.client("app"));
    busy.run("BEGIN; INSERT INTO t VALUES (1)");
    proxy.signal("TERM");
    assert_eq!(idle.read_to_end().answer(), "ERROR 57P01");
    assert_eq!((proxy.get("/readyz").0, proxy.get("/healthz").0), (503, 200));
    assert!(TcpStream::connect(("127.0.0.1", proxy.port())).is_err());
    busy.run("INSERT INTO t VALUES (2)");
    busy.run("COMMIT");
    assert_eq!(busy.read_to_end().answer(), "ERROR 57P01");
    assert!(proxy.wait_for_exit().success());
    lab.direct("app").expect(COUNT, "2");
}

#[test]
fn a_drain_ends_at_its_limit_or_on_a_second_signal() {
    let lab = lab("");
    for (limit, second) in [("100ms", None), ("1h", Some("INT"))] {
        let proxy = lab.proxy_with(&lab.upstream(), &format!("shutdown_timeout = '{limit}'"));
        let mut busy = proxy.client("app");
        busy.run("BEGIN; INSERT INTO t VALUES (1)");
        proxy.signal("TERM");
        wait_until("it drains", || proxy.log().contains("shutting down"));
        second.inspect(|name| proxy.signal(name));
        assert!(proxy.wait_for_exit().success());
        lab.direct("app").expect(COUNT, "0");
    }
}
