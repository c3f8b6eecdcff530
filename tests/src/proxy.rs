use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::Mutex;
use std::thread;

use pglarder_cluster::free_port;
use tempfile::TempDir;

use crate::{Client, DATABASE, DEADLINE, Judge, pglarder, wait_until};

const PORT_ATTEMPTS: usize = 5;

/// A running `pglarder serve`. Dropping it kills the process, and shows its log if the test is failing.
#[derive(Debug)]
pub struct Proxy {
    process: Mutex<Child>,
    port: u16,
    metrics_port: u16,
    directory: TempDir,
    pub(crate) judge: Option<Judge>,
}

impl Proxy {
    /// Returns once the proxy listens. An empty `config` means no configuration file.
    pub fn start(upstream: &str, config: &str) -> Self {
        Self::start_with(upstream, config, |_| {})
    }

    /// `adjust` may add flags and variables to the command.
    pub fn start_with(upstream: &str, config: &str, adjust: impl Fn(&mut Command)) -> Self {
        for _ in 0..PORT_ATTEMPTS {
            let proxy = Self::spawn(upstream, config, &adjust);
            // Only the log shows that both ports are bound. A connection may reach whoever took one of them first.
            wait_until("the proxy listens", || proxy.exit_status().is_some() || proxy.log().contains("listening"));
            let Some(status) = proxy.exit_status() else { return proxy };
            assert!(proxy.log().contains("in use"), "the proxy did not start: {status}");
        }
        panic!("the proxy found no free port");
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn metrics_port(&self) -> u16 {
        self.metrics_port
    }

    pub fn pid(&self) -> u32 {
        self.process.lock().unwrap().id()
    }

    pub fn url(&self, role: &str, database: &str) -> String {
        format!("postgres://{role}@127.0.0.1:{}/{database}", self.port)
    }

    /// A connection through this proxy to the lab's database.
    #[track_caller]
    pub fn client(&self, role: &str) -> Client {
        self.client_with(role, &[])
    }

    /// The same with more start-up parameters, such as `options`.
    #[track_caller]
    pub fn client_with(&self, role: &str, parameters: &[(&str, &str)]) -> Client {
        let mut client =
            Client::connect_with(self.port, &[&[("user", role), ("database", DATABASE)], parameters].concat());
        client.judge.clone_from(&self.judge);
        client
    }

    /// Everything that the process has written so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.path().join("log")).unwrap()).into_owned()
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.path().join("pglarder.toml")
    }

    /// The status code and body of a GET on the metrics port.
    pub fn get(&self, path: &str) -> (u16, String) {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.metrics_port)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect("not an HTTP response");
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    /// The sum of the series with this name and at least these labels: `name` or `name{label="value"}`.
    /// As in Prometheus, a series that was never touched is absent; it counts as 0.
    pub fn metric(&self, selector: &str) -> f64 {
        let (status, page) = self.get("/metrics");
        assert_eq!(status, 200, "{page}");
        sum(&page, selector)
    }

    /// Sends a signal by name: `TERM`, `HUP`, `STOP`.
    pub fn signal(&self, name: &str) {
        assert_eq!(self.exit_status(), None, "the proxy has already exited");
        let kill = Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &self.pid().to_string()]).status();
        assert!(kill.unwrap().success(), "cannot send {name}");
    }

    /// `None` while the process runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.process.lock().unwrap().try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait_for_exit(&self) -> ExitStatus {
        wait_until("the proxy exits", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    fn spawn(upstream: &str, config: &str, adjust: impl Fn(&mut Command)) -> Self {
        let directory = TempDir::new().unwrap();
        let (port, metrics_port) = (free_port().unwrap(), free_port().unwrap());
        let log = File::create(directory.path().join("log")).unwrap();
        let mut command = pglarder();
        command.args(["serve", "--listen", &format!("127.0.0.1:{port}"), "--upstream", upstream]);
        command.args(["--metrics", &format!("127.0.0.1:{metrics_port}")]);
        command.env("XDG_STATE_HOME", directory.path()).env("NO_COLOR", "1");
        command.stdout(log.try_clone().unwrap()).stderr(log);
        if !config.is_empty() {
            let path = directory.path().join("pglarder.toml");
            fs::write(&path, config).unwrap();
            command.arg("--config").arg(path);
        }
        adjust(&mut command);
        let process = Mutex::new(command.spawn().expect("cannot run pglarder"));
        Self { process, port, metrics_port, directory, judge: None }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Ok(process) = self.process.get_mut() {
            process.kill().ok();
            process.wait().ok();
        }
        let log = self.log();
        if thread::panicking() {
            eprintln!("---- log of the proxy on port {} ----\n{log}", self.port);
        } else {
            // A task can panic without taking the process, or the test's own connection, with it.
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}

fn sum(page: &str, selector: &str) -> f64 {
    fn split(series: &str) -> (&str, Vec<&str>) {
        let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
        (name, labels.split_terminator(',').map(str::trim).collect())
    }
    let (wanted_name, wanted_labels) = split(selector);
    let samples = page.lines().filter_map(|line| line.rsplit_once(' '));
    let matching = samples.filter(|(series, _)| {
        let (name, labels) = split(series);
        name == wanted_name && wanted_labels.iter().all(|label| labels.contains(label))
    });
    matching.fold(0.0, |total, (_, value)| total + value.parse::<f64>().unwrap())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_selector_sums_the_series_it_matches() {
        let page = "# TYPE n counter\nn{a=\"x\",b=\"y z\"} 1\nn{a=\"w\",b=\"y z\"} 2\nn_total 4\n";
        let cases = [("n", "3"), ("n{a=\"w\"}", "2"), ("n{b=\"y z\",a=\"x\"}", "1"), ("n_total", "4"), ("m", "0")];
        for (selector, expected) in cases {
            assert_eq!(super::sum(page, selector).to_string(), expected, "{selector}");
        }
    }
}
