//! The program behind `scripts/torture`. See `docs/torture.md`.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness reports by failing the run")]

// Not part of the library, which every end-to-end test links.
#[path = "../torture/mod.rs"]
mod torture;

use std::env;
use std::process::ExitCode;

use torture::Options;

fn main() -> ExitCode {
    if env::args().any(|argument| matches!(argument.as_str(), "--help" | "-h")) {
        println!("{}", Options::usage());
        return ExitCode::SUCCESS;
    }
    let options = Options::parse(env::args().skip(1)).and_then(|options| match env::var_os("PGLARDER_TEST_BINARY") {
        Some(_) => Ok(options),
        None => Err("PGLARDER_TEST_BINARY has to name the proxy, as it does under scripts/torture".into()),
    });
    match options.map(torture::torture) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(problem) => {
            eprintln!("error: {problem}\n\n{}", Options::usage());
            ExitCode::from(2)
        }
    }
}
