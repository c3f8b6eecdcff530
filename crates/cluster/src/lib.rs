//! A private PostgreSQL server for cache tables, the demo and the tests.
//!
//! The server listens on a free loopback port, keeps everything in a temporary directory, and does not outlive the
//! process that started it, however that process ends.

mod account;
mod builder;
mod cluster;
mod error;
mod programs;
mod watchdog;

pub use builder::Builder;
pub use cluster::{Cluster, free_port};
pub use error::Error;
