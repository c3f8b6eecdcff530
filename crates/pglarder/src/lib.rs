//! The command line, the configuration, the admin statements and the metrics, and the wiring between the other crates.

mod cli;
mod commands;
mod config;
mod console;
mod error;
mod logs;
mod metrics;
mod refresh;
mod runtime;
mod service;
mod signals;
mod state;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
#[cfg(fuzzing)]
pub use refresh::fuzzing;

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    match cli::Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            writeln!(std::io::stderr(), "pglarder: {error}").ok();
            ExitCode::FAILURE
        }
    }
}
