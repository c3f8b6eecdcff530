//! The command line, and what the tests of the other commands share.

use std::net::TcpListener;
use std::process::Command;

use pglarder_tests::{Lab, pglarder};

/// A finished command, with its standard output and then its standard error.
pub(crate) struct Run {
    code: Option<i32>,
    pub(crate) text: String,
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self { code: output.status.code(), text: String::from_utf8([output.stdout, output.stderr].concat()).unwrap() }
    }

    /// `pglarder` with these words, the lab's upstream and this configuration.
    pub(crate) fn in_lab(lab: &Lab, words: &str, config: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, config).unwrap();
        Self::of(pglarder().args(words.split(' ')).args(["--upstream", &lab.upstream(), "--config"]).arg(file.path()))
    }

    #[track_caller]
    pub(crate) fn expect(&self, code: i32, parts: &[&str]) -> &Self {
        assert_eq!(self.code, Some(code), "{}", self.text);
        for part in parts {
            assert!(self.text.contains(part), "no {part:?} in:\n{}", self.text);
        }
        self
    }

    #[track_caller]
    pub(crate) fn lacks(&self, part: &str) -> &Self {
        assert!(!self.text.contains(part), "{part:?} in:\n{}", self.text);
        self
    }
}

#[track_caller]
fn check(words: &str, code: i32, expected: &str) {
    Run::of(pglarder().args(words.split_whitespace())).expect(code, &[expected]).lacks("s3cret");
}

#[test]
fn tells_about_itself() {
    check("--version", 0, concat!("pglarder ", env!("CARGO_PKG_VERSION")));
    check("--help", 0, "teardown");
    for shell in ["bash", "zsh", "fish"] {
        check(&format!("completions {shell}"), 0, "replica-identity-full");
    }
}

#[test]
fn names_what_is_wrong() {
    check("", 2, "Usage");
    check("serve --upstrem x", 2, "--upstream");
    check("completions dos", 2, "bash");
    check("setup --lock-timeout 0s", 2, "1ms to 1h");
    check("serve", 1, "no upstream server");
    check("doctor", 1, "no upstream server");
    check("serve --upstream mysql://u:s3cret@localhost/d", 1, "--upstream: ");
    check("serve --upstream postgres://u:s3cret@localhost:99999/d", 1, "port");
    check("serve --listen 6543", 1, "--listen: invalid listen address");
    check("serve --metrics nowhere", 1, "--metrics: ");
    check("serve --config /nonexistent/p.toml", 1, "could not read /nonexistent/p.toml");
}

#[test]
fn a_port_in_use_is_an_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    check(&format!("serve --upstream postgres://u@{address}/d --listen {address}"), 1, "in use");
}

#[test]
fn listens_on_a_unix_socket_as_well() {
    let (lab, directory) = (Lab::start(), tempfile::tempdir().unwrap());
    let socket = directory.path().join(".s.PGSQL.7");
    let proxy = pglarder_tests::Proxy::start_with(&lab.upstream(), "", |command| {
        command.arg("--listen").arg(&socket);
    });
    proxy.client("app").expect("SELECT 1", "1");
    Run::of(lab.command("psql", 7, "app").env("PGHOST", directory.path()).args(["-XAtc", "SELECT 6 * 7"]))
        .expect(0, &["42"]);
    proxy.signal("TERM");
    assert!(proxy.wait_for_exit().success());
    assert!(!socket.exists());
}

#[test]
#[cfg(target_os = "linux")]
fn outlives_a_want_of_descriptors() {
    use pglarder_tests::wait_until;

    let lab = Lab::start();
    let proxy = lab.proxy();
    Run::of(Command::new("prlimit").args(["--nofile=40:40", "--pid", &proxy.pid().to_string()])).expect(0, &[]);
    let crowd: Vec<_> = (0..60).map(|_| std::net::TcpStream::connect(("127.0.0.1", proxy.port())).unwrap()).collect();
    wait_until("accepting fails", || proxy.log().contains("could not accept a connection"));
    drop(crowd);
    wait_until("a client gets in", || {
        lab.command("psql", proxy.port(), "app").args(["-Xc", ""]).output().unwrap().status.success()
    });
    crate::metrics::reaches(proxy, "accept_errors_total", 1.0);
}
