//! The command line.

use clap::{Parser, Subcommand};

use crate::commands::{completions, config, serve};
use crate::error::Error;

/// A caching proxy for PostgreSQL.
#[derive(Parser)]
#[command(name = "pglarder", version, after_help = "Flags win over PGLARDER_* variables, and those over the file.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run the proxy
    Serve(serve::Flags),
    /// Check the configuration, and print it as `serve` would use it, without secrets
    Config(serve::Flags),
    /// Print a shell's completion script
    Completions(completions::Flags),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Error> {
        match self {
            Self::Serve(flags) => serve::run(&flags),
            Self::Config(flags) => config::run(&flags),
            Self::Completions(flags) => completions::run(&flags),
        }
    }
}
