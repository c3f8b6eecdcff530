//! The invalidation cycle and its polling queries.
//!
//! One [`Database`] stands for each upstream database. Its cycle keeps one invariant: when it publishes, every entry
//! left in the store is right as of the moment that the cycle began.

mod analyst;
mod batch;
mod cache;
mod coverage;
mod cycle;
mod database;
mod decide;
mod explain;
mod feed;
mod fingerprint;
mod follower;
mod freshness;
mod ledger;
mod link;
mod observer;
mod options;
mod poll;
mod poll_sql;
mod query;
mod registry;
mod signal;
mod template;
#[cfg(test)]
mod tests;
mod validity;

pub use cache::Cache;
pub use database::{Database, Hold, Status, Unready};
pub use explain::{Explanation, explain};
pub use follower::Follower;
pub use freshness::{Freshness, Ticket};
pub use observer::{Cause, Observer, PollOutcome};
pub use options::{Options, Precision, Rule, Validity};
pub use query::{Actor, Custom, Extended, KeyParts, Query, read_key, write_key};
pub use template::{SearchPath, Template, Verdict};
