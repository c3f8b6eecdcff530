//! The state directory, and the queries that are run again after a start.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use pglarder_tests::{Lab, Proxy, pglarder};
use tempfile::TempDir;

use crate::refresh::{CONFIG, FROM, SCHEMA, await_refreshes};

struct Site {
    lab: Lab,
    state: TempDir,
}

impl Site {
    /// After a first run, in which alice read one query often.
    fn new() -> Self {
        let site = Self { lab: Lab::start(), state: TempDir::new().unwrap() };
        site.lab.direct("app").run(SCHEMA);
        let proxy = site.start("");
        (0..3).for_each(|_| proxy.client("alice").until_hit(&sql(), "11"));
        stop(&proxy);
        site
    }

    fn start(&self, more: &str) -> Proxy {
        let config = format!("state_dir = '{}'\n{CONFIG}\n{more}", self.state.path().display());
        self.lab.proxy_with(&self.lab.upstream(), &config)
    }

    fn file(&self, name: &str) -> std::path::PathBuf {
        self.state.path().join(name)
    }
}

fn sql() -> String {
    format!("SELECT sum(v) {FROM}")
}

fn stop(proxy: &Proxy) {
    proxy.signal("TERM");
    assert!(proxy.wait_for_exit().success());
}

#[test]
fn the_first_read_after_a_restart_is_a_hit_on_new_data() {
    let site = Site::new();
    assert_eq!(fs::metadata(site.file("queries")).unwrap().permissions().mode() & 0o777, 0o600);
    site.lab.direct("app").run("UPDATE t SET v = 2");
    let proxy = site.start("");
    await_refreshes(&proxy, "stored", 1);
    proxy.client("alice").expect_hit(&sql(), "4");
}

#[test]
fn a_saved_query_is_held_to_the_rules_and_privileges_of_the_day() {
    let site = Site::new();
    let proxy = site.start("[roles]\nexclude = ['alice']");
    await_refreshes(&proxy, "refused", 1);
    stop(&proxy);
    site.lab.direct("app").run("REVOKE SELECT ON t FROM PUBLIC");
    let proxy = site.start("");
    await_refreshes(&proxy, "failed", 1);
    proxy.client("alice").expect(&sql(), "ERROR 42501");
}

#[test]
fn a_damaged_file_is_set_aside_and_the_switch_leaves_no_file() {
    let site = Site::new();
    let whole = fs::read(site.file("queries")).unwrap();
    fs::write(site.file("queries"), &whole[..whole.len() / 2]).unwrap();
    let proxy = site.start("");
    proxy.client("alice").until_hit(&sql(), "11");
    assert!(proxy.log().contains("set aside") && site.file("queries.damaged").exists());
    stop(&proxy);

    assert!(site.file("queries").exists());
    let proxy = site.start("warm_restart = false");
    proxy.client("alice").until_hit(&sql(), "11");
    stop(&proxy);
    assert!(!site.file("queries").exists() && !site.file("queries.damaged").exists());
}

#[test]
fn a_named_directory_has_to_be_usable_and_the_default_need_not_be() {
    let (lab, home) = (Lab::start(), TempDir::new().unwrap());
    let first = Proxy::start_with(&lab.upstream(), "", |command| {
        command.env("PGLARDER_STATE_DIR", home.path());
    });
    let mut second = pglarder();
    second.args(["serve", "--upstream", &lab.upstream(), "--listen", "127.0.0.1:0", "--state-dir"]).arg(home.path());
    let output = second.output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("another pglarder"));

    let homeless = Proxy::start_with(&lab.upstream(), "", |command| {
        command.env("XDG_STATE_HOME", home.path().join("version"));
    });
    assert!(homeless.log().contains("nothing is kept between runs"));
    for proxy in [first, homeless] {
        proxy.client("app").expect("SELECT 1", "1");
    }
}
