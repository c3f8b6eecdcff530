//! The files in `deploy/`, the compose stack and the release archive, as far as they can be run without containers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use pglarder_cluster::{Cluster, free_port};
use pglarder_tests::{Proxy, pglarder, wait_until};
use serde_json::Value;
use tempfile::TempDir;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: &str) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout
}

/// The items of the compose file's lists that begin with `prefix`, without it.
fn compose_items(prefix: &str) -> Vec<String> {
    let file = read("docker-compose.yml");
    let items = file.lines().filter_map(|line| line.trim().strip_prefix("- ")?.strip_prefix(prefix));
    items.map(String::from).collect()
}

/// The value of one of the variables that the compose file sets.
fn compose_variable(name: &str) -> String {
    let prefix = format!("{name}: ");
    read("docker-compose.yml").lines().find_map(|line| line.trim().strip_prefix(&prefix)).unwrap().into()
}

/// The compose stack's PostgreSQL and proxy, with loopback ports in place of its host names.
struct Stack {
    proxy: Proxy,
    cluster: Cluster,
}

impl Stack {
    fn start() -> Self {
        let database = compose_variable("POSTGRES_DB");
        // The image asks everybody who comes over the network for a password.
        let mut builder = Cluster::builder().setting("wal_level", "replica").hba("host all all all scram-sha-256");
        for setting in compose_items("-c") {
            let (name, value) = setting.split_once('=').unwrap();
            builder = builder.setting(name, value);
        }
        let cluster = builder.start().unwrap();
        let local = |program| {
            let mut command = Command::new(cluster.program(program));
            command.env_clear().env("PGHOST", cluster.directory()).env("PGPORT", cluster.port().to_string());
            command.env("PGUSER", "postgres").current_dir(root());
            command
        };
        run(local("createdb").arg(&database));
        for mount in compose_items("./") {
            if let Some((script, _)) = mount.split_once(":/docker-entrypoint-initdb.d/") {
                run(local("psql").args(["-Xq", "-vON_ERROR_STOP=1", "-f", script, &database]));
            }
        }
        let upstream = compose_variable("PGLARDER_UPSTREAM");
        let (login, _) = upstream.split_once('@').unwrap();
        let upstream = format!("{login}@127.0.0.1:{}/{database}", cluster.port());
        Self { proxy: Proxy::start(&upstream, &read("deploy/pglarder.toml")), cluster }
    }

    fn load(&self) -> Running {
        let mut command = Command::new("/bin/sh");
        command.arg(root().join("deploy/compose/load")).current_dir(root().join("bench/shop"));
        let path = format!("{}:/usr/bin:/bin", self.cluster.program("").display());
        command.env_clear().env("PATH", path).env("PGHOST", "127.0.0.1").env("PGPORT", self.proxy.port().to_string());
        command.envs(["PGUSER", "PGPASSWORD", "PGDATABASE"].map(|name| (name, compose_variable(name))));
        Running::start(&mut command)
    }
}

struct Running(Child);

impl Running {
    fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).stdout(Stdio::null()).spawn().unwrap())
    }

    #[track_caller]
    fn assert_alive(&mut self) {
        assert_eq!(self.0.try_wait().unwrap(), None);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

struct Prometheus {
    process: Running,
    url: String,
    directory: TempDir,
}

impl Prometheus {
    fn start(proxy: &Proxy) -> Self {
        let (directory, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", free_port().unwrap()));
        let config = read("deploy/compose/prometheus.yml");
        assert!(config.contains("pglarder:9643"));
        let config = config.replace("pglarder:9643", &format!("127.0.0.1:{}", proxy.metrics_port()));
        fs::write(directory.path().join("prometheus.yml"), config.replace("interval: 5s", "interval: 1s")).unwrap();
        fs::write(directory.path().join("alerts.yml"), read("deploy/alerts.yml")).unwrap();
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]);
        command.arg(format!("--web.listen-address={address}")).current_dir(&directory);
        Self { process: Running::start(&mut command), url: format!("http://{address}"), directory }
    }

    fn promtool(&self) -> Command {
        let mut command = Command::new("promtool");
        command.current_dir(&self.directory);
        command
    }

    /// NaN does not count: it is what a ratio or a quantile of nothing gives.
    fn has_data(&self, query: &str) -> bool {
        let output = self.promtool().args(["query", "instant", "--format=json", &self.url, query]).output().unwrap();
        let series: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_default();
        series.iter().any(|one| one["value"][1].as_str().unwrap().parse::<f64>().unwrap().is_finite())
    }
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("deploy/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    queries.map(|query| query.replace("$__rate_interval", "1m").replace("$instance", ".*")).collect()
}

fn metric_names(text: &str) -> Vec<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("pglarder_")).map(String::from).collect()
}

#[test]
fn the_stack_feeds_every_panel_and_rule() {
    let stack = Stack::start();
    let mut load = stack.load();
    let mut prometheus = Prometheus::start(&stack.proxy);
    run(prometheus.promtool().args(["check", "config", "prometheus.yml"]));

    let queries = [dashboard_queries(), metric_names(&read("deploy/alerts.yml"))].concat();
    let working = [r#"up{job="pglarder"} == 1"#, r#"rate(pglarder_requests_total{outcome="hit"}[1m]) > 0"#];
    for query in working.into_iter().chain(queries.iter().map(String::as_str)) {
        wait_until(&format!("there is data for {query}"), || {
            load.assert_alive();
            prometheus.process.assert_alive();
            prometheus.has_data(query)
        });
    }
    assert!(!prometheus.has_data(r#"ALERTS{alertstate="firing"}"#));

    let page = prometheus.directory.path().join("metrics");
    fs::write(&page, stack.proxy.get("/metrics").1).unwrap();
    run(prometheus.promtool().args(["check", "metrics"]).stdin(fs::File::open(page).unwrap()));
}

#[test]
fn the_alerts_fire_when_they_should() {
    run(Command::new("promtool").args(["check", "rules", "deploy/alerts.yml"]).current_dir(root()));
    run(Command::new("promtool").args(["test", "rules", "deploy/alerts-test.yml"]).current_dir(root()));
}

#[test]
fn the_compose_file_is_valid_and_stays_on_loopback() {
    let standalone = Command::new("docker-compose").arg("--version").output().is_ok();
    let mut compose = Command::new(if standalone { "docker-compose" } else { "docker" });
    compose.args((!standalone).then_some("compose")).args(["config", "--services"]).current_dir(root());
    let services = run(&mut compose);
    let mut services: Vec<_> = services.lines().collect();
    services.sort_unstable();
    assert_eq!(services, ["grafana", "load", "pglarder", "postgres", "prometheus"]);

    for mount in compose_items("./") {
        assert!(root().join(mount.split(':').next().unwrap()).exists(), "{mount}");
    }
    let file = read("docker-compose.yml");
    for list in file.split("ports:").skip(1) {
        let ports: Vec<_> = list.lines().skip(1).map_while(|line| line.trim().strip_prefix("- ")).collect();
        assert!(!ports.is_empty() && ports.iter().all(|port| port.starts_with("127.0.0.1:")), "{ports:?}");
    }
}

#[test]
fn the_manifests_set_real_keys() {
    for manifest in ["deploy/kubernetes/replicas.yaml", "deploy/kubernetes/sidecar.yaml"].map(read) {
        let variables = manifest.lines().filter_map(|line| {
            line.trim().strip_prefix("- {name: PGLARDER_")?.strip_suffix("\"}")?.split_once(", value: \"")
        });
        let variables: Vec<_> = variables.collect();
        assert_ne!(variables, []);
        let mut command = pglarder();
        command.args(["config", "--upstream", "postgres://pglarder@127.0.0.1/shop"]);
        let shown = run(command.envs(variables.iter().map(|(name, value)| (format!("PGLARDER_{name}"), value))));
        for (name, value) in variables {
            let key = format!("{} = ", name.to_lowercase());
            assert!(shown.lines().any(|line| line.starts_with(&key) && line.contains(value)), "{name} in:\n{shown}");
        }
    }
}

#[test]
fn the_release_archive_runs_the_demo() {
    let directory = TempDir::new().unwrap();
    let mut release = Command::new(root().join("scripts/release"));
    release.arg("--binary").arg(pglarder().get_program()).args(["--output", "dist"]).current_dir(&directory);
    let archive = PathBuf::from(run(&mut release).trim_end());
    run(Command::new("tar").args(["--strip-components=1", "-xzf"]).arg(&archive).current_dir(&directory));

    assert!(archive.with_extension("gz.sha256").is_file());
    for file in ["LICENSE", "README.md", "completions/pglarder.bash", "deploy/pglarder.service"] {
        assert_ne!(fs::read(directory.path().join(file)).unwrap(), b"", "{file}");
    }
    run(Command::new(directory.path().join("pglarder")).args(["demo", "--once"]).current_dir(&directory));
}
