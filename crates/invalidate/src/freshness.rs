//! What sessions and the cycle tell each other about time.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::signal::Signal;

/// The cache counts as being read for this long after a lookup found a result.
const READERS_LINGER: Duration = Duration::from_millis(100);

/// A cycle's number. Whoever holds one is up to date once that cycle has published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub struct Freshness {
    origin: Instant,
    started: AtomicU64,
    published: Signal,
    /// No hit may be served before this cycle has published.
    barrier: AtomicU64,
    /// The cycle that follows the last commit which may have changed privileges.
    suspicion: AtomicU64,
    /// The latest cycle that somebody is waiting for.
    awaited: AtomicU64,
    /// The next cycle has to look at the roles and the catalog too.
    inspect: AtomicBool,
    /// In microseconds from `origin`, like the next three. Zero while there is no stream.
    fresh_until: AtomicU64,
    fresh_as_of: AtomicU64,
    read_until: AtomicU64,
    last_used: AtomicU64,
    pub(crate) wake: Notify,
}

impl Freshness {
    pub(crate) fn new() -> Self {
        Self {
            origin: Instant::now(),
            started: 0.into(),
            published: Signal::default(),
            barrier: 0.into(),
            suspicion: 0.into(),
            awaited: 0.into(),
            inspect: false.into(),
            fresh_until: 0.into(),
            fresh_as_of: 0.into(),
            read_until: 0.into(),
            last_used: 0.into(),
            wake: Notify::new(),
        }
    }

    /// The first cycle that begins after this call. With `inspect`, it also notices changes of roles and owners.
    pub fn next(&self, inspect: bool) -> Ticket {
        // Set first: a cycle takes its number and then the flag, so the one we name cannot miss it.
        if inspect {
            self.inspect.store(true, SeqCst);
        }
        Ticket(self.started.load(SeqCst) + 1)
    }

    /// Makes all hits from now on wait for this cycle.
    pub fn bar(&self, ticket: Ticket) {
        self.barrier.fetch_max(ticket.0, SeqCst);
    }

    /// The next cycle, after a commit that may have changed privileges.
    pub fn suspect(&self) -> Ticket {
        let ticket = self.next(true);
        self.suspicion.fetch_max(ticket.0, SeqCst);
        ticket
    }

    /// Whether every commit through this proxy that may have changed privileges has been looked into.
    pub fn has_inspected(&self) -> bool {
        self.published.get() >= self.suspicion.load(SeqCst)
    }

    /// The cycle that a read arriving now must not be ahead of.
    pub fn barrier(&self) -> Ticket {
        Ticket(self.barrier.load(SeqCst))
    }

    pub fn has_published(&self, ticket: Ticket) -> bool {
        self.published.get() >= ticket.0
    }

    /// The last cycle that began, if it has also published. What is derived from a live entry may be stored only if
    /// this is so after its fill was registered: a cycle under way may have passed the one and not reached the other.
    pub fn settled(&self) -> Option<Ticket> {
        Some(Ticket(self.started.load(SeqCst))).filter(|ticket| self.has_published(*ticket))
    }

    /// Whether the last full cycle began within `max_staleness`.
    pub fn is_recent(&self, now: Instant) -> bool {
        self.micros(now) < self.fresh_until.load(SeqCst)
    }

    /// How long ago the last published cycle began. `None` without a stream.
    pub fn staleness(&self, now: Instant) -> Option<Duration> {
        let age = self.micros(now).saturating_sub(self.fresh_as_of.load(SeqCst));
        (self.fresh_until.load(SeqCst) != 0).then(|| Duration::from_micros(age))
    }

    /// Has the cycle run now, and waits for it. Without a stream it never comes, so bound the wait.
    pub async fn reach(&self, ticket: Ticket) {
        if self.awaited.fetch_max(ticket.0, SeqCst) < ticket.0 {
            self.wake.notify_one();
        }
        self.published.reaches(ticket.0).await;
    }

    /// Notes that a statement consulted the cache, and whether it found a result.
    pub fn touch(&self, now: Instant, found: bool) {
        // Written at most every 10 ms, so that readers on many cores do not fight over the line.
        let refresh = |cell: &AtomicU64, value: u64| {
            if value > cell.load(Relaxed) + 10_000 {
                cell.store(value, Relaxed);
            }
        };
        refresh(&self.last_used, self.micros(now));
        if found {
            refresh(&self.read_until, self.micros(now + READERS_LINGER));
        }
    }

    /// Whether a barrier would be likely to hold up a reader.
    pub fn has_readers(&self, now: Instant) -> bool {
        self.micros(now) < self.read_until.load(Relaxed) && self.is_recent(now)
    }

    pub(crate) fn unused_for(&self, now: Instant) -> Duration {
        Duration::from_micros(self.micros(now).saturating_sub(self.last_used.load(Relaxed)))
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.awaited.load(SeqCst) > self.published.get()
    }

    /// Numbers a new cycle, and says whether it was asked to inspect the catalog.
    pub(crate) fn begin(&self) -> (Ticket, bool) {
        let ticket = Ticket(self.started.fetch_add(1, SeqCst) + 1);
        (ticket, self.inspect.swap(false, SeqCst))
    }

    /// `good_for` is given by a cycle that has checked everything, the catalog included.
    pub(crate) fn publish(&self, ticket: Ticket, began: Instant, good_for: Option<Duration>) {
        self.fresh_as_of.store(self.micros(began), SeqCst);
        if let Some(good_for) = good_for {
            self.fresh_until.store(self.micros(began.checked_add(good_for).unwrap_or(began)), SeqCst);
        }
        self.published.raise_to(ticket.0);
    }

    pub(crate) fn lapse(&self) {
        self.fresh_until.store(0, SeqCst);
    }

    fn micros(&self, at: Instant) -> u64 {
        u64::try_from(at.saturating_duration_since(self.origin).as_micros()).unwrap_or(u64::MAX)
    }
}
