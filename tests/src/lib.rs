//! The harness of the end-to-end tests: a real PostgreSQL, the real `pglarder` binary, and a client that hides nothing.
//!
//! Most tests are a script for [`check`]. Those about the protocol take a [`Client`] from a [`Lab`] and send it
//! [`frames`]. Those about a race put a [`Relay`] between the proxy and the server.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a harness reports by failing the test")]

mod binary;
mod caching;
mod client;
pub mod frames;
mod judge;
mod lab;
mod login;
mod proxy;
mod relay;
mod reply;
mod script;
mod wait;

pub use binary::{pglarder, target_directory};
pub use client::Client;
pub use judge::Judge;
pub use lab::{DATABASE, Lab, LabBuilder, SERVICE_ROLE};
pub use proxy::Proxy;
pub use relay::{Class, Direction, Relay};
pub use reply::{Message, Reply};
pub use script::{Script, check};
pub use wait::{DEADLINE, wait_until};
