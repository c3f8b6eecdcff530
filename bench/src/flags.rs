//! The command line.

use std::fmt;
use std::path::PathBuf;

use clap::{Parser, ValueEnum, value_parser};

/// Compares pglarder with PostgreSQL, PgBouncer, Pgpool-II and a server that does no work.
#[derive(Parser)]
#[command(name = "scripts/bench", after_help = "PGLARDER_* variables reach the proxy, for trying other settings.")]
pub struct Flags {
    /// What to measure, separated by commas
    #[arg(long, value_delimiter = ',', value_enum, default_values_t = Case::value_variants().to_vec())]
    pub cases: Vec<Case>,
    /// Who takes part in the comparisons
    #[arg(long, value_delimiter = ',', value_enum, default_values_t = Kind::value_variants().to_vec())]
    pub contenders: Vec<Kind>,
    /// The cases `memory`, `budget` and `entries` use only the first
    #[arg(long, value_delimiter = ',', value_enum, default_values_t = Protocol::value_variants().to_vec())]
    pub protocols: Vec<Protocol>,
    /// The length of each contender's turn
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=600))]
    pub seconds: u32,
    /// Turns for each contender
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    pub rounds: u32,
    /// Seconds for which a warm cache runs a mix with writes before it is measured
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=600))]
    pub settle: u32,
    /// Entries in the large cache of the case `entries`. The case `memory` stores a tenth as many
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(20_000..=10_000_000))]
    pub entries: u32,
    /// The proxy's `max_memory` in the case `budget`, in MiB
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u32).range(1..=65_536))]
    pub budget: u32,
    /// Pgpool-II's `backend_clustering_mode`
    #[arg(long, default_value = "streaming_replication", value_parser = ["streaming_replication", "raw"])]
    pub pgpool_mode: String,
    /// The pglarder to measure, in place of a fresh release build
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,
    /// Write benchmark-results.md and benchmark.svg to this directory [default: docs]
    #[arg(long, value_name = "DIRECTORY", num_args = 0..=1, default_missing_value = "docs")]
    pub write: Option<PathBuf>,
    /// Be the floor server, on this loopback port.
    #[arg(long, hide = true)]
    pub serve_floor: Option<u16>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// One row by its key, warm
    Point,
    /// The shop's four reads, warm
    Reads,
    /// The same, with strict consistency
    Strict,
    /// A read that cannot be cached
    Relay,
    /// Reads that never repeat
    Miss,
    /// The reads and 5% writes, with full replica identity
    Mixed,
    /// The same, with the default replica identity
    MixedDefault,
    /// The reads and 20% writes
    #[value(name = "mixed-20")]
    Mixed20,
    /// pgbench's built-in script
    Write,
    /// From an outside commit until the proxy shows it, under `mixed`
    Lag,
    /// Memory for an entry and for an idle connection
    Memory,
    /// Resident memory while ten times the budget flows through
    Budget,
    /// Hits in a small and in a large cache
    Entries,
    /// Hits on 8 and on 500 connections
    Connections,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Direct,
    Pgbouncer,
    Pgpool,
    Floor,
    Pglarder,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Simple,
    Prepared,
}

fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&name(self))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&name(self))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "direct",
            Self::Pgbouncer => "PgBouncer",
            Self::Pgpool => "Pgpool-II",
            Self::Floor => "floor",
            Self::Pglarder => "pglarder",
        })
    }
}
