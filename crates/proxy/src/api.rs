//! What the program around the proxy gives it, and learns from it.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use pglarder_invalidate::{Database, SearchPath};
use pglarder_sql::{Admin, Dialect, Reason, Refusal};
use pglarder_wire::ServerTls;

#[derive(Clone)]
pub struct Settings {
    pub tls: Option<ServerTls>,
    /// The share of hits, from 0 to 1, that go upstream after all and are compared with the stored result.
    pub verify: f64,
    /// Serves nothing from the cache, and checks every hit that there would have been.
    pub shadow: bool,
    /// Further clients are refused.
    pub max_connections: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { tls: None, verify: 0.0, shadow: false, max_connections: 10_000 }
    }
}

/// How a statement was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    /// The cache had the result, but it was fetched to be compared: by `verify`, or in shadow mode.
    Checked,
    Miss,
    Bypass(Reason),
}

/// What comparing a stored result with the server's showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verification {
    Match,
    /// They differ, but a write came between them, or the query has more than one right answer.
    Inconclusive,
    Mismatch,
}

pub trait Observer: Send + Sync {
    /// Called for every statement, hits included, so it has to be quick.
    fn answered(&self, outcome: Outcome, took: Duration);
    fn verified(&self, verification: Verification);
}

/// A session's last statement that was not one of ours.
#[derive(Clone, Debug)]
pub struct Last {
    pub outcome: Outcome,
    /// The table, function or construct behind a bypass. May be empty.
    pub detail: String,
    pub took: Duration,
}

/// One of our own statements, with what it may need to know of its session.
pub struct Request {
    pub statement: Admin,
    pub database: Arc<Database>,
    /// The current role. `None` when it cannot be found out, which grants nothing.
    pub role: Option<String>,
    pub path: SearchPath,
    pub dialect: Dialect,
    pub last: Option<Last>,
    /// Why this session could not use the cache just now, whatever it asked.
    pub session: Option<Refusal>,
    /// The names of its temporary objects.
    pub temporary: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    Text,
    /// Sent as `bigint`.
    Integer,
}

/// Each value as text; an integer column's in decimal digits.
pub type Rows = Vec<Vec<Option<String>>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub sqlstate: &'static str,
    pub message: String,
}

/// Runs our own statements. The session turns their rows into a result set in either protocol.
pub trait Console: Send + Sync {
    fn columns(&self, statement: &Admin) -> &'static [(&'static str, ColumnType)];
    fn run(self: Arc<Self>, request: Request) -> Pin<Box<dyn Future<Output = Result<Rows, Failure>> + Send>>;
}
