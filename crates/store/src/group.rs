//! All cached results and fills of one template.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use pglarder_sql::Value;
use tokio::sync::Notify;

use crate::instances::{Instance, Instances};
use crate::{Entry, Origin, Tags, Values, Watch};

/// Invalidations per hold of the lock, which new fills also need.
const CHUNK: usize = 2048;

/// Entries that can no longer be served. [`Store::reclaim`](crate::Store::reclaim) frees them, which can wait until
/// the cycle has published.
#[derive(Default)]
pub struct Doomed {
    instances: Vec<Instance>,
    groups: Vec<Instances>,
}

impl Doomed {
    pub fn len(&self) -> usize {
        self.instances.len() + self.groups.iter().map(Instances::len).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = Arc<Entry>> {
        self.instances
            .into_iter()
            .map(|instance| instance.entry)
            .chain(self.groups.into_iter().flat_map(Instances::into_entries))
    }
}

/// What a template has held and saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub hits: u64,
    pub misses: u64,
    pub invalidations: u64,
    pub entries: u64,
    pub bytes: u64,
    /// The upstream time of the results served, as measured when they were filled.
    pub saved: Duration,
    /// The upstream time of a recent miss, smoothed.
    pub miss_cost: Duration,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) hits: AtomicU64,
    pub(crate) misses: AtomicU64,
    pub(crate) invalidations: AtomicU64,
    pub(crate) entries: AtomicU64,
    pub(crate) bytes: AtomicU64,
    pub(crate) saved_micros: AtomicU64,
    pub(crate) miss_micros: AtomicU64,
}

pub struct Group {
    id: u64,
    tags: Tags,
    instances: Mutex<Instances>,
    /// An entry of an earlier generation is dead, so clearing takes constant time. Changes only under the lock.
    generation: AtomicU64,
    retired: AtomicBool,
    pub(crate) settled: Notify,
    pub(crate) counters: Counters,
}

impl Group {
    pub fn new(tags: Tags) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            instances: Mutex::new(Instances::new(&tags.indexes)),
            tags,
            generation: AtomicU64::new(0),
            retired: AtomicBool::new(false),
            settled: Notify::new(),
            counters: Counters::default(),
        })
    }

    /// Never used again in this process, so it can stand for the template and its plan in a key.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn tags(&self) -> &Tags {
        &self.tags
    }

    /// Results and fills.
    pub fn len(&self) -> usize {
        self.instances.lock().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn usage(&self) -> Usage {
        let counters = &self.counters;
        Usage {
            hits: counters.hits.load(Relaxed),
            misses: counters.misses.load(Relaxed),
            invalidations: counters.invalidations.load(Relaxed),
            entries: counters.entries.load(Relaxed),
            bytes: counters.bytes.load(Relaxed),
            saved: Duration::from_micros(counters.saved_micros.load(Relaxed)),
            miss_cost: Duration::from_micros(counters.miss_micros.load(Relaxed)),
        }
    }

    /// A miss has taken this long, and has not ended.
    pub fn note_slow_miss(&self, so_far: Duration) {
        self.counters.miss_micros.fetch_max(u32::try_from(so_far.as_micros()).unwrap_or(u32::MAX).into(), Relaxed);
    }

    /// Invalidates every instance.
    pub fn clear(&self, doomed: &mut Doomed) {
        let mut instances = self.instances.lock();
        if instances.len() > 0 {
            self.generation.fetch_add(1, Release);
            self.counters.invalidations.fetch_add(instances.len() as u64, Relaxed);
            doomed.groups.push(std::mem::replace(&mut instances, Instances::new(&self.tags.indexes)));
        }
    }

    /// Clears the group for good: it takes no more fills.
    pub fn retire(&self, doomed: &mut Doomed) {
        self.retired.store(true, Release);
        self.clear(doomed);
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Acquire)
    }

    /// How many instances [`Self::invalidate`] would drop, counting no further than `most`. It may overestimate.
    pub fn count(&self, watch: &Watch, row: &[Value], most: usize) -> usize {
        const LOOK_AT: usize = 256;
        let instances = self.instances.lock();
        if watch.filter.admits_all(row) {
            return instances.len().min(most);
        }
        let passes = |id| instances.get(id).is_some_and(|instance| watch.filter.admits(row, &instance.terms));
        instances
            .candidates(&watch.filter, row)
            .enumerate()
            .filter(|&(n, id)| n >= LOOK_AT || passes(id))
            .take(most)
            .count()
    }

    /// Invalidates the instances for which the row may pass the watch's conditions. `spare` is the number of
    /// candidates that may still be examined in vain; once it is spent, candidates go without a closer look.
    pub fn invalidate(&self, watch: &Watch, row: &[Value], spare: &mut usize, doomed: &mut Doomed) {
        if watch.filter.admits_all(row) {
            return self.clear(doomed);
        }
        let mut instances = self.instances.lock();
        // Fills that register meanwhile need not go, and must not keep us here.
        for _ in 0..=instances.len() / CHUNK + 1 {
            let mut goes = |id: &u32| {
                let goes = *spare == 0 || instances.get(*id).is_some_and(|one| watch.filter.admits(row, &one.terms));
                *spare -= usize::from(!goes);
                goes
            };
            let ids: Vec<u32> = instances.candidates(&watch.filter, row).filter(&mut goes).take(CHUNK).collect();
            // In separate passes, so that the cache misses of the second overlap.
            let before = doomed.instances.len();
            doomed.instances.extend(ids.iter().filter_map(|id| instances.remove(*id)));
            for instance in doomed.instances.iter().skip(before) {
                instance.entry.kill();
            }
            self.counters.invalidations.fetch_add((doomed.instances.len() - before) as u64, Relaxed);
            if ids.len() < CHUNK {
                return;
            }
            MutexGuard::bump(&mut instances);
        }
        drop(instances);
        self.clear(doomed);
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub(crate) fn register(
        self: &Arc<Self>,
        key: &[u8],
        hash: u64,
        values: Values,
        origin: Origin,
    ) -> Option<Arc<Entry>> {
        let mut instances = self.instances.lock();
        if self.is_retired() {
            return None;
        }
        let weight = values.weight();
        instances.insert(values, |id| Entry::new(Arc::clone(self), id, key, hash, weight, origin))
    }

    pub(crate) fn unregister(&self, entry: &Entry) {
        let mut instances = self.instances.lock();
        // Entries die only under this lock, so a live one still owns its slot.
        if entry.is_alive() {
            instances.remove(entry.id);
            entry.kill();
        }
    }
}
