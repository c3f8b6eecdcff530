//! Transactions that have been streamed and not yet applied.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pglarder_upstream::{Error, Event, Lsn, Moment, Snapshot, Stream, Transaction};
use tokio::sync::Notify;

use crate::Freshness;

/// Past this, new transactions keep only the names of their tables.
const MAX_WEIGHT: usize = 32 << 20;
const MAX_TRANSACTIONS: usize = 200_000;
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A server that is busy decoding still answers every 5 s.
const MAX_SILENCE: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Backlog {
    transactions: Vec<Transaction>,
    weight: usize,
    /// Every commit before this has been received.
    reached: Lsn,
    /// The server may forget the log before this.
    done: Lsn,
}

#[derive(Default)]
pub(crate) struct Feed {
    backlog: Mutex<Backlog>,
    /// The stream has got further.
    pub(crate) advanced: Notify,
    /// A change has arrived while the cache is being read.
    pub(crate) changed: Notify,
}

impl Feed {
    /// For a database without a stream, whose cycle only watches the catalog.
    pub(crate) fn silent() -> Self {
        Self { backlog: Mutex::new(Backlog { reached: Lsn(u64::MAX), ..Backlog::default() }), ..Self::default() }
    }

    pub(crate) async fn pump(&self, mut stream: Stream, freshness: &Freshness) -> Result<Infallible, Error> {
        let mut reports = tokio::time::interval(REPORT_EVERY);
        reports.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut heard = Instant::now();
        loop {
            let (mut urgent, mut changed) = (false, false);
            while let Some(event) = stream.event()? {
                let mut backlog = self.backlog.lock();
                match event {
                    Event::Commit(transaction) => {
                        changed |= transaction.matters();
                        backlog.push(transaction)?;
                    }
                    Event::Position { reached, urgent: asked } => {
                        backlog.reached = backlog.reached.max(reached);
                        urgent |= asked;
                    }
                }
            }
            self.advanced.notify_waiters();
            if changed && freshness.has_readers(Instant::now()) {
                self.changed.notify_one();
            } else if changed {
                // With nobody reading, the cycle can wait for the first who does.
                freshness.bar(freshness.next(false));
            }
            let due = urgent
                || tokio::select! {
                    biased;
                    _ = reports.tick() => true,
                    received = stream.receive() => {
                        received?;
                        heard = Instant::now();
                        false
                    }
                };
            if heard.elapsed() > MAX_SILENCE {
                return Err(Error::Stream("the server has stopped answering".into()));
            }
            if due {
                let (reached, done) = {
                    let backlog = self.backlog.lock();
                    (backlog.reached, backlog.done)
                };
                stream.report(reached, done, !urgent).await?;
            }
        }
    }

    /// Whether every commit that the moment sees has been received. That is so when the stream has reached its
    /// position, or has delivered each transaction that ended since the last cycle.
    pub(crate) fn has_caught_up(&self, moment: &Moment, earlier: Option<&Snapshot>) -> bool {
        let backlog = self.backlog.lock();
        if backlog.reached >= moment.position {
            return true;
        }
        let mut received: Vec<u64> = backlog.transactions.iter().map(|one| moment.snapshot.widen(one.id)).collect();
        received.sort_unstable();
        earlier
            .is_some_and(|earlier| moment.snapshot.ended_since(earlier).all(|id| received.binary_search(&id).is_ok()))
    }

    /// Takes the transactions that the moment sees. The rest are committed but not visible yet: invalidating for them
    /// now would let a refill store the old rows for good.
    pub(crate) fn take(&self, moment: &Moment) -> Vec<Transaction> {
        let mut backlog = self.backlog.lock();
        let taken: Vec<_> = backlog.transactions.extract_if(.., |one| moment.snapshot.sees(one.id)).collect();
        backlog.weight = backlog.transactions.iter().map(|one| one.weight).sum();
        // Never up to a commit that is still waiting, as it may be waiting for a synchronous standby.
        let waiting = backlog.transactions.first().map(|one| Lsn(one.end.0.saturating_sub(1)));
        backlog.done = backlog.done.max(waiting.unwrap_or(backlog.reached).min(moment.position));
        taken
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.backlog.lock().transactions.iter().any(Transaction::matters)
    }
}

impl Backlog {
    fn push(&mut self, mut transaction: Transaction) -> Result<(), Error> {
        if self.transactions.len() >= MAX_TRANSACTIONS {
            return Err(Error::Stream("the cycle has fallen too far behind it".into()));
        }
        if self.weight + transaction.weight > MAX_WEIGHT {
            transaction.collapse();
        }
        self.weight += transaction.weight;
        self.reached = self.reached.max(transaction.end);
        self.transactions.push(transaction);
        Ok(())
    }
}
