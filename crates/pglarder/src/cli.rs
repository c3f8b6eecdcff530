//! The command line.

use clap::{Parser, Subcommand};

use crate::commands::{completions, config, demo, doctor, serve, setup, teardown};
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
    /// Try it on a private PostgreSQL with a small shop
    Demo(demo::Flags),
    /// Check the server, the service role and the tables, and say how to fix what is wrong
    Doctor(doctor::Flags),
    /// Make the publication and the event triggers, and publish the tables, ahead of time
    Setup(setup::Flags),
    /// Remove the publication and the event triggers
    Teardown(teardown::Flags),
    /// Check the configuration, and print it as `serve` would use it, without secrets
    Config(serve::Flags),
    /// Print a shell's completion script
    Completions(completions::Flags),
}

impl Command {
    pub(crate) fn run(self) -> Result<(), Error> {
        match self {
            Self::Serve(flags) => serve::run(&flags),
            Self::Demo(flags) => demo::run(&flags),
            Self::Doctor(flags) => doctor::run(&flags),
            Self::Setup(flags) => setup::run(&flags),
            Self::Teardown(flags) => teardown::run(&flags),
            Self::Config(flags) => config::run(&flags),
            Self::Completions(flags) => completions::run(&flags),
        }
    }
}
