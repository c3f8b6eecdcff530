//! What the program around the proxy gives it, and learns from it.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use pglarder_invalidate::{Database, Query, SearchPath, Template};
use pglarder_predict::paths::Strategy;
use pglarder_sql::{Admin, Dialect, Reason, Refusal};
use pglarder_store::Entry;
use pglarder_wire::ServerTls;

use crate::{Prediction, Predictor};

#[derive(Clone)]
pub struct Settings {
    pub tls: Option<ServerTls>,
    /// The share of hits, from 0 to 1, that go upstream after all and are compared with the stored result.
    pub verify: f64,
    /// Serves nothing from the cache, and checks every hit that there would have been.
    pub shadow: bool,
    /// Further clients are refused.
    pub max_connections: usize,
    pub prediction: Prediction,
}

impl Default for Settings {
    fn default() -> Self {
        Self { tls: None, verify: 0.0, shadow: false, max_connections: 10_000, prediction: Prediction::default() }
    }
}

/// How a statement was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    /// The cache had the result, but it was fetched to be compared: by `verify`, or in shadow mode.
    Checked,
    /// Answered by a [`Source`].
    Local,
    /// Worked out from a stored result that has its rows, or from one that has some and a query for the rest.
    Derived,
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
    /// A query that no client wrote has been sent on a client's connection.
    fn speculated(&self, strategy: Strategy);
}

/// A session's last statement that was not one of ours.
#[derive(Clone, Debug)]
pub struct Last {
    pub outcome: Outcome,
    /// The table, function or construct behind a bypass. May be empty.
    pub detail: String,
    pub took: Duration,
    /// For an answer from the cache, how long ago the result was fetched.
    pub age: Option<Duration>,
}

/// One of our own statements, with what it may need to know of its session.
pub struct Request {
    pub statement: Admin,
    pub database: Arc<Database>,
    pub predictor: Arc<Predictor>,
    /// The current role. `None` when it cannot be found out, which grants nothing.
    pub role: Option<String>,
    pub path: SearchPath,
    pub dialect: Dialect,
    pub last: Option<Last>,
    /// Why this session could not use the cache just now, whatever it asked.
    pub session: Option<Refusal>,
    pub max_age: Option<Duration>,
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

/// Something other than the server that may be able to answer a miss.
pub trait Source: Send + Sync {
    /// Asked on every miss, so it has to be quick: whether [`Self::answer`] is worth calling.
    fn may_answer(&self, database: &Database, template: &Template) -> bool;

    /// Gives the frames that the server would send, as [`Query::run`] does, from a state that holds at least every
    /// batch which the cycle has handed to its follower by now. The reply is stored as an ordinary fill. With `None`,
    /// now or later, the query goes upstream.
    fn answer(self: Arc<Self>, database: &Arc<Database>, template: &Arc<Template>, query: Arc<Query>) -> Option<Reply>;
}

pub type Reply = Pin<Box<dyn Future<Output = Option<Vec<u8>>> + Send>>;

/// Keeps costly results fresh in the background.
pub trait Refresher: Send + Sync {
    /// Cheaper queries are not reported. Read on every miss. `None` when it is switched off.
    fn min_cost(&self) -> Option<Duration>;

    /// A client has fetched a costly result. The entry may be dead already.
    fn fetched(&self, database: &Arc<Database>, query: Arc<Query>, key: &[u8], entry: &Arc<Entry>);

    /// An invalidated result that is being refreshed, with the time since it was last known to be right.
    fn outdated(&self, key: &[u8], max_age: Duration) -> Option<(Arc<Entry>, Duration)>;
}
