//! The benchmark. `scripts/bench --help` lists its flags, and `method.md` says how it measures.

#![allow(clippy::cast_precision_loss, reason = "counts here are far below 2^52, and end up as rounded figures")]

mod cases;
mod chart;
mod client;
mod contender;
mod flags;
mod floor;
mod growth;
mod lag;
mod memory;
mod pgbench;
mod process;
mod race;
mod report;
mod rig;
mod scripts;
mod server;

use std::fs;
use std::process::ExitCode;

use clap::Parser;

use crate::flags::Flags;
use crate::report::Report;
use crate::rig::Rig;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> ExitCode {
    let flags = Flags::parse();
    match flags.serve_floor.map_or_else(|| run(&flags), floor::serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(flags: &Flags) -> Result<()> {
    let rig = Rig::new(flags)?;
    let mut report = Report::new(rig.describe()?);
    let mut failed = 0;
    for (at, &case) in flags.cases.iter().enumerate() {
        rig.say(format_args!("== {case} ({} of {})", at + 1, flags.cases.len()));
        if let Err(error) = cases::run(case, &rig, &mut report) {
            rig.say(format_args!("{case} failed: {error}"));
            failed += 1;
        }
    }
    rig.say(format_args!("done"));
    println!("{}", report.tables());
    if failed > 0 {
        return Err(format!("{failed} of the cases could not be measured").into());
    }
    if let Some(directory) = &flags.write {
        fs::create_dir_all(directory)?;
        fs::write(directory.join("benchmark-results.md"), report.page("benchmark.svg"))?;
        fs::write(directory.join("benchmark.svg"), chart::draw(&report.rows))?;
        rig.say(format_args!("wrote benchmark-results.md and benchmark.svg in {}", directory.display()));
    }
    Ok(())
}
