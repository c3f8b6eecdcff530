//! The table of results, bounded in bytes.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Instant;

use hashbrown::HashTable;
use parking_lot::{Mutex, RwLock};

use crate::{Doomed, Entry, Fill, Group, Origin, Values};

const SHARDS: usize = 256;
/// Buckets that the eviction hand passes in one shard before it moves to the next.
const SWEEP: usize = 8;
/// Older speculative results take their chance with the rest.
const MAX_SPECULATIVE: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// For keys, results and their indexes together.
    pub max_bytes: usize,
    pub max_result: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_bytes: 256 << 20, max_result: 1 << 20 }
    }
}

pub enum Lookup {
    Hit(Arc<Entry>),
    /// Somebody is fetching it: wait for [`Entry::settled`], then look again.
    Filling(Arc<Entry>),
    Miss,
}

#[derive(Default)]
struct Table {
    entries: HashTable<Arc<Entry>>,
    hand: usize,
}

/// Aligned so that no two shards' locks share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard(RwLock<Table>);

pub struct Store {
    shards: Box<[Shard; SHARDS]>,
    hasher: foldhash::fast::RandomState,
    max_bytes: AtomicUsize,
    max_result: AtomicUsize,
    bytes: AtomicUsize,
    /// The bytes of all [`Draft`](crate::Draft)s.
    pub(crate) drafted: AtomicUsize,
    entries: AtomicUsize,
    evictions: AtomicU64,
    next_shard: AtomicUsize,
    speculative: Mutex<VecDeque<Weak<Entry>>>,
}

impl Store {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            shards: Box::new(std::array::from_fn(|_| Shard::default())),
            hasher: foldhash::fast::RandomState::default(),
            max_bytes: limits.max_bytes.into(),
            max_result: limits.max_result.into(),
            bytes: 0.into(),
            drafted: 0.into(),
            entries: 0.into(),
            evictions: 0.into(),
            next_shard: 0.into(),
            speculative: Mutex::default(),
        })
    }

    pub fn set_limits(&self, limits: Limits) {
        self.max_bytes.store(limits.max_bytes, Relaxed);
        self.max_result.store(limits.max_result, Relaxed);
        self.evict();
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn entries(&self) -> usize {
        self.entries.load(Relaxed)
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub fn max_result(&self) -> usize {
        self.max_result.load(Relaxed).min(self.max_bytes())
    }

    pub(crate) fn max_bytes(&self) -> usize {
        self.max_bytes.load(Relaxed)
    }

    pub fn lookup(&self, key: &[u8]) -> Lookup {
        let hash = self.hasher.hash_one(key);
        match self.shard(hash).read().entries.find(hash, |entry| *entry.key == *key) {
            Some(entry) if !entry.is_alive() => Lookup::Miss,
            Some(entry) if entry.reply.get().is_some() => Lookup::Hit(Arc::clone(entry)),
            Some(entry) => Lookup::Filling(Arc::clone(entry)),
            None => Lookup::Miss,
        }
    }

    /// Registers a query that is about to be sent. `None` if the key is taken, or the group retired.
    pub fn begin_fill(self: &Arc<Self>, group: &Arc<Group>, key: &[u8], values: Values) -> Option<Fill> {
        self.begin_fill_from(group, key, values, Origin { asked: Instant::now(), on_clock: false })
    }

    pub fn begin_fill_from(
        self: &Arc<Self>,
        group: &Arc<Group>,
        key: &[u8],
        values: Values,
        origin: Origin,
    ) -> Option<Fill> {
        let hash = self.hasher.hash_one(key);
        let entry = group.register(key, hash, values, origin)?;
        let mut table = self.shard(hash).write();
        match table.entries.find_mut(hash, |other| *other.key == *key) {
            Some(other) if other.is_alive() => {
                drop(table);
                group.unregister(&entry);
                return None;
            }
            Some(dead) => {
                self.discount(dead);
                *dead = Arc::clone(&entry);
            }
            None => drop(table.entries.insert_unique(hash, Arc::clone(&entry), |entry| entry.hash)),
        }
        Some(Fill::new(Arc::clone(self), entry))
    }

    pub fn reclaim(&self, doomed: Doomed) {
        doomed.into_entries().for_each(|entry| self.unlist(&entry));
    }

    pub fn remove(&self, entry: &Arc<Entry>) {
        entry.group.unregister(entry);
        self.unlist(entry);
    }

    pub(crate) fn admit(&self, entry: &Arc<Entry>, reply: Box<[u8]>) {
        {
            // Under the shard's lock, so that an entry is counted exactly while it is listed with a reply.
            let _table = self.shard(entry.hash).write();
            if !entry.is_alive() || entry.reply.set(reply).is_err() {
                return;
            }
            self.bytes.fetch_add(entry.weight(), Relaxed);
            self.entries.fetch_add(1, Relaxed);
            entry.group.counters.bytes.fetch_add(entry.weight() as u64, Relaxed);
            entry.group.counters.entries.fetch_add(1, Relaxed);
        }
        self.evict();
    }

    pub(crate) fn note_speculative(&self, entry: &Arc<Entry>) {
        let mut speculative = self.speculative.lock();
        // A weak reference keeps its entry's allocation, so those that are gone are not left to wait for the bound.
        while speculative.len() >= MAX_SPECULATIVE || speculative.front().is_some_and(|old| old.strong_count() == 0) {
            speculative.pop_front();
        }
        speculative.push_back(Arc::downgrade(entry));
    }

    fn unused_speculation(&self) -> Option<Arc<Entry>> {
        let mut speculative = self.speculative.lock();
        let unused = |entry: &Arc<Entry>| entry.hits() == 0 && entry.reply.get().is_some();
        std::iter::from_fn(|| speculative.pop_front()).find_map(|entry| entry.upgrade().filter(unused))
    }

    fn shard(&self, hash: u64) -> &RwLock<Table> {
        // The table uses the hash's lowest and highest bits, so the shard comes from the middle.
        &self.shards[usize::from(hash.to_le_bytes()[4])].0
    }

    fn unlist(&self, entry: &Arc<Entry>) {
        let mut table = self.shard(entry.hash).write();
        if let Ok(found) = table.entries.find_entry(entry.hash, |other| Arc::ptr_eq(other, entry)) {
            found.remove();
            self.discount(entry);
            if table.entries.len() < table.entries.capacity() / 8 {
                let room = table.entries.len() * 2;
                table.entries.shrink_to(room, |entry| entry.hash);
            }
        }
    }

    fn discount(&self, entry: &Entry) {
        if entry.reply.get().is_some() {
            self.bytes.fetch_sub(entry.weight(), Relaxed);
            self.entries.fetch_sub(1, Relaxed);
            entry.group.counters.bytes.fetch_sub(entry.weight() as u64, Relaxed);
            entry.group.counters.entries.fetch_sub(1, Relaxed);
        }
    }

    fn evict(&self) {
        while self.bytes() > self.max_bytes() {
            if let Some(victim) = self.unused_speculation().or_else(|| self.sweep()) {
                self.remove(&victim);
                self.evictions.fetch_add(1, Relaxed);
            }
        }
    }

    /// One step of a clock over the tables' buckets. Hits buy an entry more passes of the hand.
    fn sweep(&self) -> Option<Arc<Entry>> {
        let mut table = self.shards[self.next_shard.fetch_add(1, Relaxed) % SHARDS].0.write();
        let buckets = table.entries.num_buckets();
        (0..SWEEP.min(buckets)).find_map(|_| {
            table.hand = (table.hand + 1) % buckets;
            let entry = table.entries.get_bucket(table.hand)?;
            (entry.reply.get().is_some() && entry.is_cold()).then(|| Arc::clone(entry))
        })
    }
}
