//! What each fuzz target asserts of its input. The hooks that this uses exist only under `--cfg fuzzing`.

#![cfg(fuzzing)]
#![expect(clippy::expect_used, reason = "a panic is how a target reports a finding")]

pub mod admin;
mod catalog;
pub mod frames;
mod peer;
pub mod pgoutput;
pub mod queries_file;
pub mod sql;
pub mod startup;
pub mod tables_file;
