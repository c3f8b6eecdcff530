//! A private PostgreSQL with the shop in it.

use std::cell::Cell;
use std::process::Command;

use pglarder_cluster::Cluster;

use crate::Result;
use crate::client::Client;
use crate::pgbench::CLIENTS;
use crate::process::output;

pub const SETTINGS: [(&str, &str); 8] = [
    ("fsync", "off"),
    ("synchronous_commit", "on"),
    ("full_page_writes", "off"),
    ("wal_level", "logical"),
    ("max_wal_size", "4GB"),
    ("shared_buffers", "256MB"),
    ("max_connections", "600"),
    // At the default the listing's plan flips after some writes, and PostgreSQL looks ten times slower than it is.
    ("random_page_cost", "1.1"),
];

const SCHEMA: &str = include_str!("../shop/schema.sql");
const FULL_IDENTITY: &str = include_str!("../shop/identity.sql");

pub struct Server {
    pub cluster: Cluster,
    full_identity: Cell<bool>,
}

impl Server {
    pub fn start() -> Result<Self> {
        let builder = SETTINGS.iter().fold(Cluster::builder(), |builder, (name, value)| builder.setting(name, value));
        let server = Self { cluster: builder.start()?, full_identity: Cell::new(false) };
        let (port, schema) = (server.cluster.port(), server.cluster.install("schema.sql", SCHEMA)?);
        output(server.client("createdb", port).arg("shop"))?;
        // Skips the foreign keys' checks, which would take most of the time.
        let unchecked = "SET session_replication_role = replica";
        output(server.client("psql", port).args(["-Xq", "-vON_ERROR_STOP=1", "-c", unchecked, "-f"]).arg(schema))?;
        Ok(server)
    }

    /// One of PostgreSQL's client programs, aimed at a loopback port whatever the environment says.
    pub fn client(&self, program: &str, port: u16) -> Command {
        let mut command = self.cluster.command(program);
        command.env_clear().env("PGPORT", port.to_string()).envs([
            ("PGHOST", "127.0.0.1"),
            ("PGUSER", "postgres"),
            ("PGDATABASE", "shop"),
            ("PGSSLMODE", "disable"),
            ("PGGSSENCMODE", "disable"),
        ]);
        command
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(self.cluster.port())
    }

    pub fn set_full_identity(&self, full: bool) -> Result<()> {
        if self.full_identity.get() != full {
            self.connect()?.query(&FULL_IDENTITY.replace("FULL", if full { "FULL" } else { "DEFAULT" }))?;
            self.full_identity.set(full);
        }
        Ok(())
    }

    /// With a branch for each client, so that the script measures more than waiting for row locks.
    pub fn load_pgbench_tables(&self) -> Result<()> {
        let scale = format!("--scale={CLIENTS}");
        output(self.client("pgbench", self.cluster.port()).args(["--initialize", "--quiet", &scale])).map(drop)
    }
}
