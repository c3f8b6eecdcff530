//! The crate against a real PostgreSQL and psql, through a minimal relay.
#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail by panicking")]

mod certificates;
mod connection_strings;
mod frames;
mod listener;
mod login;
mod raw;
mod scram;
mod sslmode;
mod startup;
mod support;
