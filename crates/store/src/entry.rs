//! One result, and the fill that brings it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::{Draft, Group, Store};

/// The entry itself, its allocations' headers, and its places in the store's table and the group's slots.
const OVERHEAD: usize = 256;
/// The hits that an entry can save up against eviction.
const SAVED_HITS: u8 = 3;

/// When a result was asked for, which it is no older than.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub asked: Instant,
    /// It depends on the clock, so it ages though nothing invalidates it.
    pub on_clock: bool,
}

pub struct Entry {
    pub(crate) key: Box<[u8]>,
    pub(crate) hash: u64,
    pub(crate) group: Arc<Group>,
    pub(crate) id: u32,
    pub(crate) reply: OnceLock<Box<[u8]>>,
    generation: u64,
    asked: Instant,
    on_clock: bool,
    hits: AtomicU32,
    tag_weight: u32,
    cost_micros: AtomicU32,
    dead: AtomicBool,
    speculative: AtomicBool,
    credit: AtomicU8,
}

impl Entry {
    pub(crate) fn new(group: Arc<Group>, id: u32, key: &[u8], hash: u64, tag_weight: usize, origin: Origin) -> Self {
        Self {
            asked: origin.asked,
            on_clock: origin.on_clock,
            hits: AtomicU32::new(0),
            speculative: AtomicBool::new(false),
            key: key.into(),
            hash,
            generation: group.generation(),
            group,
            id,
            reply: OnceLock::new(),
            tag_weight: u32::try_from(tag_weight).unwrap_or(u32::MAX),
            cost_micros: AtomicU32::new(0),
            dead: AtomicBool::new(false),
            credit: AtomicU8::new(0),
        }
    }

    /// The server's frames. Empty while the fill is under way.
    pub fn reply(&self) -> &[u8] {
        self.reply.get().map_or(&[], |reply| reply)
    }

    /// False once it has been invalidated, evicted or abandoned.
    pub fn is_alive(&self) -> bool {
        !self.dead.load(Acquire) && self.generation == self.group.generation()
    }

    pub fn group(&self) -> &Arc<Group> {
        &self.group
    }

    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Whether it was fetched before anybody asked for it.
    pub fn is_speculative(&self) -> bool {
        self.speculative.load(Relaxed)
    }

    pub fn origin(&self) -> Origin {
        Origin { asked: self.asked, on_clock: self.on_clock }
    }

    /// How often it has been served. The count wraps, and may lose hits that race.
    pub fn hits(&self) -> u32 {
        self.hits.load(Relaxed)
    }

    /// The time that the server took for it.
    pub fn cost(&self) -> Duration {
        Duration::from_micros(self.cost_micros.load(Relaxed).into())
    }

    /// Lets it outlast more passes of the eviction hand: for each use, one, and one for each doubling of its cost
    /// beyond a millisecond. So costly, popular results are the last to go.
    pub fn extend_life(&self, uses: u8) {
        let doublings = (self.cost_micros.load(Relaxed) / 1000).checked_ilog2().unwrap_or(0);
        let worth = u8::try_from(1 + doublings).unwrap_or(u8::MAX);
        let credit = self.credit.load(Relaxed);
        let extended = credit.saturating_add(worth.saturating_mul(uses)).min(worth.saturating_mul(SAVED_HITS));
        if extended > credit {
            self.credit.store(extended, Relaxed);
        }
    }

    /// A dead copy with this reply, for a fill that was cancelled on its way. It is in no store.
    pub fn outdated(&self, reply: &[u8], cost: Duration) -> Arc<Self> {
        Arc::new(Self {
            reply: OnceLock::from(Box::from(reply)),
            cost_micros: u32::try_from(cost.as_micros()).unwrap_or(u32::MAX).into(),
            dead: true.into(),
            ..Self::new(Arc::clone(&self.group), self.id, &self.key, self.hash, 0, self.origin())
        })
    }

    /// Counts a use of the result.
    pub fn record_hit(&self) {
        self.extend_life(1);
        self.hits.store(self.hits().wrapping_add(1), Relaxed);
        self.group.counters.hits.fetch_add(1, Relaxed);
        self.group.counters.saved_micros.fetch_add(self.cost_micros.load(Relaxed).into(), Relaxed);
    }

    /// Waits until the fill has ended, one way or the other.
    pub async fn settled(&self) {
        loop {
            let changed = self.group.settled.notified();
            if self.reply.get().is_some() || !self.is_alive() {
                return;
            }
            changed.await;
        }
    }

    pub(crate) fn kill(&self) {
        self.dead.store(true, Release);
    }

    pub(crate) fn weight(&self) -> usize {
        OVERHEAD + self.key.len() + self.tag_weight as usize + self.reply().len()
    }

    /// The eviction hand passes; true if the entry has nothing left to pay with.
    pub(crate) fn is_cold(&self) -> bool {
        let paid = self.credit.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).is_ok();
        !paid || !self.is_alive()
    }
}

/// A registered query on its way upstream. Dropping it gives up, and wakes those who wait for it.
pub struct Fill {
    entry: Arc<Entry>,
    reply: Draft,
}

impl Fill {
    pub(crate) fn new(store: Arc<Store>, entry: Arc<Entry>) -> Self {
        entry.group.counters.misses.fetch_add(1, Relaxed);
        Self { entry, reply: Draft::new(store) }
    }

    /// What the result will be, once the fill has finished and if it has not been cancelled.
    pub fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    /// Nobody has asked for this result yet. Until somebody does, it is among the first to be evicted.
    #[must_use]
    pub fn speculative(self) -> Self {
        self.entry.group.counters.misses.fetch_sub(1, Relaxed);
        self.entry.speculative.store(true, Relaxed);
        self.reply.store.note_speculative(&self.entry);
        self
    }

    /// Adds to the reply. Gives nothing back once there is no room for it.
    #[must_use]
    pub fn append(mut self, bytes: &[u8]) -> Option<Self> {
        self.reply.append(bytes).map(|()| self)
    }

    /// Stores the reply, unless the fill has been cancelled. `cost` is the time that the server took.
    pub fn finish(self, cost: Duration) {
        let micros = u32::try_from(cost.as_micros()).unwrap_or(u32::MAX);
        self.entry.cost_micros.store(micros, Relaxed);
        let smoothed = &self.entry.group.counters.miss_micros;
        let before = smoothed.load(Relaxed);
        smoothed.store(if before == 0 { micros.into() } else { (before * 7 + u64::from(micros)) / 8 }, Relaxed);
        self.reply.store.admit(&self.entry, self.reply.bytes().into());
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if self.entry.reply.get().is_none() {
            self.reply.store.remove(&self.entry);
        }
        self.entry.group.settled.notify_waiters();
    }
}
