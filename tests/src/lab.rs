use std::process::{Command, Stdio};
use std::sync::{LazyLock, OnceLock};
use std::thread;

use pglarder_cluster::{Builder, Cluster};

use crate::binary::remove_variables;
use crate::{Client, Judge, Proxy, Relay, wait_until};

/// The lab's database, which the ordinary role `app` owns.
pub const DATABASE: &str = "lab";
/// The superuser that the proxy logs in as, unless a test names another role.
pub const SERVICE_ROLE: &str = "larder";

/// What every lab starts from. It is never dropped: its watchdog removes it when the process ends.
static BLANK: LazyLock<Cluster> =
    LazyLock::new(|| Cluster::start().and_then(|it| it.stop().map(|()| it)).unwrap_or_else(|error| panic!("{error}")));

/// A cluster with the roles `app`, `alice`, `bob` and `postgres`, and a proxy in front of it.
///
/// The proxy starts when it is first needed, so a test can prepare the server before the proxy sees it.
#[derive(Debug)]
pub struct Lab {
    proxy: OnceLock<Proxy>,
    relay: Option<Relay>,
    judge: Judge,
    config: String,
    service_role: String,
    cluster: Cluster,
}

#[derive(Debug)]
#[must_use]
pub struct LabBuilder {
    cluster: Builder,
    config: String,
    service_role: (String, String),
    relayed: bool,
}

impl LabBuilder {
    /// A line of `postgresql.conf`.
    pub fn setting(self, name: &str, value: &str) -> Self {
        self.cluster(|cluster| cluster.setting(name, value))
    }

    /// Lines of `pg_hba.conf`, ahead of those that trust everybody. The lab needs `postgres` to stay trusted.
    pub fn hba(self, lines: &str) -> Self {
        self.cluster(|cluster| cluster.hba(lines))
    }

    /// Any other change to the cluster.
    pub fn cluster(mut self, change: impl FnOnce(Builder) -> Builder) -> Self {
        self.cluster = change(self.cluster);
        self
    }

    /// Lines of the proxy's configuration file.
    pub fn config(mut self, lines: &str) -> Self {
        self.config.push_str(lines);
        self.config.push('\n');
        self
    }

    /// Creates the proxy's role with these options of CREATE ROLE, such as `REPLICATION IN ROLE app`.
    pub fn service_role(mut self, name: &str, options: &str) -> Self {
        self.service_role = (name.into(), options.into());
        self
    }

    /// Puts a [`Relay`] between the proxy and the server.
    pub fn relay(mut self) -> Self {
        self.relayed = true;
        self
    }

    pub fn start(self) -> Lab {
        let cluster = self.cluster.start().unwrap_or_else(|error| panic!("{error}"));
        let (service_role, options) = self.service_role;
        let mut root = Client::connect(cluster.port(), "postgres", "postgres");
        // In another database than the lab's, which the tests may copy, dump or drop.
        root.run("CREATE EXTENSION pg_stat_statements");
        root.run(&format!("CREATE USER app; CREATE USER alice; CREATE USER bob; CREATE USER {service_role} {options}"));
        root.run(&format!("CREATE DATABASE {DATABASE} OWNER app"));
        Lab {
            proxy: OnceLock::new(),
            relay: self.relayed.then(|| Relay::start(cluster.port())),
            judge: Judge::new(cluster.port(), DATABASE, &service_role),
            config: self.config,
            service_role,
            cluster,
        }
    }
}

impl Lab {
    pub fn builder() -> LabBuilder {
        let cluster = Cluster::builder()
            .copying(&BLANK)
            .setting("shared_preload_libraries", "pg_stat_statements")
            .setting("max_prepared_transactions", "10");
        let service_role = (SERVICE_ROLE.into(), "SUPERUSER".into());
        LabBuilder { cluster, config: String::new(), service_role, relayed: false }
    }

    pub fn start() -> Self {
        Self::builder().start()
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The server's major version.
    pub fn major(&self) -> u32 {
        self.direct("postgres").answer("SELECT current_setting('server_version_num')::int / 10000").parse().unwrap()
    }

    pub fn judge(&self) -> &Judge {
        &self.judge
    }

    #[track_caller]
    pub fn relay(&self) -> &Relay {
        self.relay.as_ref().expect("this lab was built without a relay")
    }

    pub fn proxy(&self) -> &Proxy {
        self.proxy.get_or_init(|| self.another_proxy())
    }

    /// One more proxy with the same upstream and configuration.
    pub fn another_proxy(&self) -> Proxy {
        self.proxy_with(&self.upstream(), &self.config)
    }

    /// One more proxy, whose clients this lab judges.
    pub fn proxy_with(&self, upstream: &str, config: &str) -> Proxy {
        let mut proxy = Proxy::start(upstream, config);
        proxy.judge = Some(self.judge.clone());
        proxy
    }

    /// The proxy's `--upstream`.
    pub fn upstream(&self) -> String {
        let port = self.relay.as_ref().map_or(self.cluster.port(), Relay::port);
        format!("postgres://{}@127.0.0.1:{port}/{DATABASE}", self.service_role)
    }

    /// A connection through the proxy.
    #[track_caller]
    pub fn client(&self, role: &str) -> Client {
        self.proxy().client(role)
    }

    /// A connection past the proxy.
    #[track_caller]
    pub fn direct(&self, role: &str) -> Client {
        let mut client = Client::connect(self.cluster.port(), role, DATABASE);
        client.judge = Some(self.judge.clone());
        client
    }

    /// A command whose `PG*` variables point at the lab's database on `port`, and nowhere else.
    /// A bare name is one of PostgreSQL's programs; an absolute path is any other.
    pub fn command(&self, program: &str, port: u16, role: &str) -> Command {
        let mut command = Command::new(self.cluster.program(program));
        remove_variables(&mut command, &["PG"]);
        command.envs([("PGHOST", "127.0.0.1"), ("PGUSER", role), ("PGDATABASE", DATABASE)]);
        command.env("PGPORT", port.to_string()).stdin(Stdio::null());
        command
    }

    /// Returns once the client's statement waits for a lock.
    #[track_caller]
    pub fn wait_until_blocked(&self, client: &Client) {
        let mut root = Client::connect(self.cluster.port(), "postgres", "postgres");
        let sql = format!("SELECT cardinality(pg_blocking_pids({})) > 0", client.pid());
        wait_until("the statement waits for a lock", || root.answer(&sql) == "t");
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        const SHOWN: usize = 40;
        if thread::panicking() {
            let log = self.cluster.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- end of PostgreSQL's log ----\n{}", lines[lines.len().saturating_sub(SHOWN)..].join("\n"));
        }
    }
}
