use std::fmt::Write;
use std::path::PathBuf;

use crate::cluster::free_port;
use crate::{Cluster, Error};

/// Durability is traded for speed: the data is thrown away.
const DEFAULTS: [(&str, &str); 9] = [
    ("listen_addresses", "127.0.0.1"),
    ("wal_level", "logical"),
    ("fsync", "off"),
    ("full_page_writes", "off"),
    ("shared_buffers", "32MB"),
    ("max_wal_senders", "20"),
    ("max_replication_slots", "20"),
    ("timezone", "UTC"),
    ("lc_messages", "C"),
];

const TRUST: &str = "local all all trust
host all all 127.0.0.1/32 trust
local replication all trust
host replication all 127.0.0.1/32 trust
";

const PORT_ATTEMPTS: u32 = 10;

/// Describes a cluster. By default it has logical WAL, UTF8, the C locale, and trusts every role on loopback.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    settings: Vec<(String, String)>,
    hba: String,
    files: Vec<(String, Vec<u8>)>,
    initdb_arguments: Vec<String>,
    original: Option<PathBuf>,
    parent: Option<PathBuf>,
    major: Option<u32>,
}

impl Builder {
    /// Adds a line to `postgresql.conf`. The value is quoted for you.
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Adds lines to `pg_hba.conf`, ahead of the ones that trust everybody else.
    pub fn hba(mut self, lines: &str) -> Self {
        self.hba.push_str(lines);
        self.hba.push('\n');
        self
    }

    /// Puts a private file in the data directory, where a setting such as `ssl_key_file` finds it by its bare name.
    pub fn file(mut self, name: &str, contents: impl Into<Vec<u8>>) -> Self {
        self.files.push((name.into(), contents.into()));
        self
    }

    /// Passes one more argument to `initdb`, such as `--encoding=LATIN1`.
    pub fn initdb_argument(mut self, argument: &str) -> Self {
        self.initdb_arguments.push(argument.into());
        self
    }

    /// Starts from a copy of a stopped cluster's data, which is much quicker than `initdb`. An argument for that
    /// overrides this.
    pub fn copying(mut self, original: &Cluster) -> Self {
        self.original = Some(original.data_directory());
        self
    }

    /// Makes the private directory in this one, which the server's user has to be able to reach. A path that leaves no
    /// room for the socket's name is passed over for the temporary directory.
    pub fn within(mut self, parent: impl Into<PathBuf>) -> Self {
        self.parent = Some(parent.into());
        self
    }

    /// Prefers this major version where several are installed.
    pub fn major(mut self, major: u32) -> Self {
        self.major = Some(major);
        self
    }

    /// Makes the cluster, and returns once it accepts connections.
    pub fn start(self) -> Result<Cluster, Error> {
        let mut cluster = Cluster::create(self.parent.as_deref(), self.major)?;
        match self.original.as_ref().filter(|_| self.initdb_arguments.is_empty()) {
            Some(original) => cluster.copy(original)?,
            None => cluster.initialise(&self.initdb_arguments)?,
        }
        cluster.install("postgresql.conf", self.configuration())?;
        cluster.install("pg_hba.conf", self.hba + TRUST)?;
        for (name, contents) in &self.files {
            cluster.install(name, contents)?;
        }
        let mut attempts = 1;
        loop {
            match cluster.start_on(free_port()?) {
                Err(error) if error.is_port_taken() && attempts < PORT_ATTEMPTS => attempts += 1,
                outcome => return outcome.map(|()| cluster),
            }
        }
    }

    fn configuration(&self) -> String {
        let chosen = self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        DEFAULTS.into_iter().chain(chosen).fold(String::new(), |mut text, (name, value)| {
            let value = value.replace('\\', r"\\").replace('\'', "''").replace('\n', r"\n");
            writeln!(text, "{name} = '{value}'").ok();
            text
        })
    }
}
