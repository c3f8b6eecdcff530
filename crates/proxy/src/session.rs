//! One client's conversation with the server, as a state machine.
//!
//! Every message sent upstream leaves a [`Pending`](queue::Pending) in the queue, and every reply is matched with the
//! oldest. What a statement does to the session is applied when its reply begins. The cache is consulted only while
//! nothing is outstanding that could change the answer.

mod capture;
mod commits;
mod console;
mod context;
mod derive;
mod flight;
mod learning;
mod lookup;
mod miss;
mod own;
mod plans;
mod prefetch;
mod prepared;
mod queue;
mod relay;
mod replies;
mod requests;
mod step;
mod tracker;
mod union;
mod unit;

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use pglarder_invalidate::{Database, Hold, Ticket};
use pglarder_sql::{Dialect, Scanner};
use pglarder_store::Entry;
use pglarder_wire::compose;

use crate::outbox::Outbox;
use crate::{Failure, Last, Outcome, Predictor, Proxy, Rows};

/// Past this many bytes for one side, nothing more is taken from the other.
const HIGH_WATER: usize = 128 << 10;

pub(crate) type Job = Pin<Box<dyn Future<Output = Finished> + Send>>;

/// Why the client's next message cannot be handled yet. Each time is the latest at which to look again.
pub(crate) enum Wait {
    /// For replies from the server, or for room in a buffer.
    Relay,
    /// For the rest of a statement's messages.
    Input(Instant),
    /// For an analysis, the stream or a table.
    Progress(u64, Instant),
    Cycle(Ticket, Instant),
    /// For another session's identical query.
    Fill(Arc<Entry>, Instant),
    Job(Job),
}

pub(crate) enum Finished {
    Waiting,
    Console(Result<Rows, Failure>),
    Holds(Vec<Hold>),
    Reply(Bytes),
}

/// What has been done so far for the statement at the front of the client's input.
#[expect(clippy::struct_excessive_bools, reason = "independent steps")]
struct Attempt {
    arrived: Instant,
    /// The cycle that must have published before it may be served, and until when to wait for it.
    need: Option<(Ticket, Instant)>,
    probes: u8,
    shared_fills: u8,
    asked_source: bool,
    /// Its probe has to discard the server's plans.
    replans: bool,
    /// It was fetched together with what is expected to follow it.
    rode: bool,
    /// A remainder was sent in its place.
    split: bool,
    /// It has been cancelled, and ends with this error.
    cancelled: Option<Failure>,
    finished: Option<Finished>,
}

/// The client's messages since its last Sync.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
struct Batch {
    number: u64,
    /// Some went upstream, so the Sync has to follow them.
    upstream: bool,
    /// Some were answered here.
    local: bool,
    /// A read that we answered would have begun a transaction on the server.
    hides_first: bool,
    /// One failed, and the server ignores the rest.
    skipping: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Tracking,
    /// We cannot match replies with requests, so all is relayed and every reply may acknowledge a commit.
    Blind,
    Closed,
}

pub(crate) struct Session {
    proxy: Arc<Proxy>,
    database: Arc<Database>,
    pub(crate) to_client: Outbox,
    pub(crate) to_server: BytesMut,
    mode: Mode,
    queue: queue::Queue,
    batch: Batch,
    tracker: tracker::Tracker,
    commits: commits::Commits,
    statements: prepared::Statements,
    plans: plans::Plans,
    templates: step::Templates,
    replies: replies::Replies,
    learner: learning::Learner,
    /// For containing results.
    searches: learning::Attention,
    foresight: prefetch::Foresight,
    flights: flight::Flights,
    dialect: Dialect,
    /// Taken out while a statement borrows them.
    scratch: Option<Box<Scratch>>,
    attempt: Option<Attempt>,
    /// What is left to pass on of a message too large to look at.
    passing: usize,
    last: Option<Last>,
    /// When the server last heard from us.
    last_sent: Instant,
    random: u64,
}

#[derive(Default)]
struct Scratch {
    scanner: Scanner,
    key: Vec<u8>,
}

impl Session {
    /// Begins after AuthenticationOk.
    pub(crate) fn new(proxy: Arc<Proxy>, database: Arc<Database>, replication: bool, sets_triggers: bool) -> Self {
        use std::hash::BuildHasher;
        Self {
            learner: learning::Learner::new(Arc::clone(&proxy.predictor)),
            searches: learning::Attention::default(),
            foresight: prefetch::Foresight::default(),
            flights: flight::Flights::default(),
            proxy,
            to_client: Outbox::default(),
            to_server: BytesMut::new(),
            mode: if replication { Mode::Blind } else { Mode::Tracking },
            queue: if replication { queue::Queue::default() } else { queue::Queue::at_login() },
            batch: Batch::default(),
            tracker: tracker::Tracker::new(database.epoch()),
            commits: commits::Commits::new(sets_triggers),
            statements: prepared::Statements::default(),
            plans: plans::Plans::default(),
            templates: step::Templates::default(),
            replies: replies::Replies::default(),
            dialect: Dialect::default(),
            scratch: None,
            attempt: None,
            passing: 0,
            last: None,
            last_sent: Instant::now(),
            random: std::hash::RandomState::new().hash_one(0) | 1,
            database,
        }
    }

    pub(crate) fn database(&self) -> &Arc<Database> {
        &self.database
    }

    fn predictor(&self) -> &Predictor {
        &self.proxy.predictor
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.mode == Mode::Closed
    }

    /// A result that others may be waiting for is read to its end, however slow our own client is.
    pub(crate) fn wants_from_server(&self) -> bool {
        let limit = if self.queue.is_capturing() { self.proxy.cache.store().max_result() } else { 0 };
        self.to_client.len() < HIGH_WATER + limit || self.flights.are_next()
    }

    /// Hands back what a [`Wait`] ended with.
    pub(crate) fn resume(&mut self, finished: Finished) {
        if let (Some(attempt), false) = (&mut self.attempt, matches!(finished, Finished::Waiting)) {
            attempt.finished = Some(finished);
        }
    }

    /// The client has asked to cancel. Says whether that concerns a statement which is still waiting here.
    pub(crate) fn cancel(&mut self) -> bool {
        let waiting = self.attempt.as_mut().filter(|_| !self.queue.owes_client());
        let failure = Failure { sqlstate: "57014", message: "canceling statement due to user request".to_owned() };
        waiting.map(|attempt| attempt.cancelled = Some(failure)).is_some()
    }

    /// Ends the session, unless it is in the middle of something.
    pub(crate) fn shut_down(&mut self) {
        let busy = !self.queue.is_empty() || self.batch.upstream || self.batch.local || self.passing > 0;
        if !busy && !self.tracker.in_transaction() && !self.replies.is_mid_frame() && self.mode == Mode::Tracking {
            self.close("57P01", "terminating connection because pglarder is shutting down");
        }
    }

    fn close(&mut self, sqlstate: &str, message: &str) {
        if self.mode != Mode::Closed && !self.replies.is_mid_frame() {
            compose::error(&mut self.to_client.tail, "FATAL", sqlstate, message);
        }
        if self.passing == 0 {
            compose::terminate(&mut self.to_server);
        }
        self.mode = Mode::Closed;
    }

    fn attempt(&mut self, now: Instant) -> &mut Attempt {
        self.attempt.get_or_insert(Attempt {
            arrived: now,
            need: None,
            probes: 0,
            shared_fills: 0,
            asked_source: false,
            replans: false,
            rode: false,
            split: false,
            cancelled: None,
            finished: None,
        })
    }

    /// Ends the attempt, and says when its statement arrived.
    fn conclude(&mut self, now: Instant) -> Instant {
        self.attempt.take().map_or(now, |attempt| attempt.arrived)
    }

    fn record(&mut self, outcome: Outcome, detail: String, age: Option<Duration>, arrived: Instant, now: Instant) {
        let took = now.saturating_duration_since(arrived);
        self.proxy.observer.answered(outcome, took);
        self.last = Some(Last { outcome, detail, took, age });
    }
}
