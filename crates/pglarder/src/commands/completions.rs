//! `pglarder completions`.

use std::io::Write;

use clap::CommandFactory;

use crate::cli::Cli;
use crate::error::Error;

#[derive(clap::Args)]
pub(crate) struct Flags {
    shell: clap_complete::Shell,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    // The generator panics when a write fails, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(flags.shell, &mut Cli::command(), "pglarder", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
