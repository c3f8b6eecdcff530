//! Finds the results that may answer a query, by a few lookups.
//!
//! A result is filed under one of its columns: in a bucket for each value of an `=` or a list, or in the one or two
//! cells of a grid that its interval touches, where the cells are as wide as the interval. One without such a column
//! goes in its tables' general bucket. A result that contains a query also has the query's least value, so that is all
//! that has to be looked up, once for each width of cell in use.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

use pglarder_sql::Shape;
use pglarder_sql::shape::{Datum, FieldId, Scan};

use super::Bound;
use super::derive::Recipe;
use super::family::{Advice, Family};
use super::graph::Node;
use super::rewrite::is_probe;

/// A bucket keeps its newest results.
const BUCKET: usize = 32;
/// How many results one search examines, and how many it gives.
const EXAMINED: usize = 96;
const FOUND: usize = 4;
const SPARE_FAMILIES: usize = 256;
const POSTING_WEIGHT: usize = 96;

#[derive(Clone)]
pub struct Candidate<P> {
    pub query: Arc<Bound>,
    pub payload: P,
}

struct Item<K, P> {
    partition: K,
    family: u64,
    candidate: Candidate<P>,
    buckets: Vec<u64>,
    weight: usize,
}

/// Results by their tests. The oldest are forgotten first.
///
/// Only results with equal partitions `K` meet, so it has to stand for the database, its catalog epoch, and the
/// session's role and context. The payload `P` leads to a reply without keeping it alive. Searches take `&self` and
/// bounded time, and derive nothing, so the index can be behind a lock.
pub struct Index<K, P> {
    hasher: RandomState,
    families: HashMap<u64, Family>,
    buckets: HashMap<u64, VecDeque<Arc<Item<K, P>>>>,
    items: VecDeque<Arc<Item<K, P>>>,
    weight: usize,
    capacity: usize,
    pruned_to: usize,
}

#[derive(Hash)]
enum Key<'a> {
    General,
    /// The family's latest results, wherever else they are.
    Recent,
    Value(FieldId, &'a Datum),
    Cell(FieldId, u32, i128),
}

impl<K: Hash + Eq, P: Clone> Index<K, P> {
    /// `capacity` is about the bytes that its results' queries may take.
    pub fn new(capacity: usize) -> Self {
        let (families, buckets) = (HashMap::new(), HashMap::new());
        Self {
            hasher: RandomState::new(),
            families,
            buckets,
            items: VecDeque::new(),
            weight: 0,
            capacity,
            pruned_to: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Takes note of a miss, before it is bound. Call it once for each.
    ///
    /// A lookup by a unique key is neither searched for nor kept, after its first few, until its tables have a
    /// result of several rows, or another such lookup that could use its columns or supply them.
    pub fn advise(&mut self, partition: &K, shape: &Shape) -> Advice {
        self.family(self.family_key(partition, &shape.tables)).advise(shape)
    }

    /// Records a result, in place of any earlier one of the same query. It need not have been advised, as a union's is
    /// not. Leave out a reply that is known not to be [whole](Bound::is_whole).
    pub fn insert(&mut self, partition: K, query: Arc<Bound>, payload: P) {
        let family = self.family_key(&partition, &query.tables);
        let (mut buckets, mut levels) = (vec![self.bucket_key(family, &Key::Recent)], 0);
        for conjunction in query.region.iter().filter(|conjunction| !conjunction.graph.empty) {
            let choices = conjunction.graph.nodes.iter().filter_map(|(&id, node)| self.postings(family, id, node));
            // The emptiest buckets are those of the column that tells results apart.
            let load = |keys: &[u64]| keys.iter().filter_map(|key| self.buckets.get(key)).map(VecDeque::len).max();
            let choice = choices.min_by_key(|(keys, level)| (load(keys), *level, keys.len()));
            let (keys, level) = choice.unwrap_or_else(|| (vec![self.bucket_key(family, &Key::General)], None));
            buckets.extend(keys);
            levels |= level.map_or(0, |level| 1 << level);
        }
        buckets.sort_unstable();
        buckets.dedup();
        let weight = query.weight() + POSTING_WEIGHT * buckets.len();
        if query.offset > 0 || query.limit == 0 || weight > self.capacity {
            return;
        }
        while self.weight + weight > self.capacity
            && let Some(oldest) = self.items.pop_front()
        {
            self.forget(&oldest);
        }
        let known = self.family(family);
        known.items += 1;
        known.levels |= levels;
        known.has_sets |= !query.single;
        let item = Arc::new(Item { partition, family, candidate: Candidate { query, payload }, buckets, weight });
        for &key in &item.buckets {
            let bucket = self.buckets.entry(key).or_default();
            bucket.retain(|old| old.partition != item.partition || old.candidate.query != item.candidate.query);
            bucket.truncate(BUCKET - 1);
            bucket.push_front(Arc::clone(&item));
        }
        self.weight += weight;
        self.items.push_back(item);
    }

    /// Up to four results from which [`derive`](super::derive()) answers the query, if their replies allow it.
    ///
    /// Those whose payloads are not `alive` are passed over.
    pub fn containing(&self, partition: &K, query: &Bound, alive: impl Fn(&P) -> bool) -> Vec<Candidate<P>> {
        self.search(partition, query, false, |found| {
            alive(&found.payload) && Recipe::containing(&found.query, query).is_some()
        })
    }

    /// Up to four results for which [`remainder`](super::remainder) can complete the query. It finds those that share
    /// one of the query's first values or an end of its interval, and those among the latest on its tables.
    pub fn overlapping(&self, partition: &K, query: &Bound, alive: impl Fn(&P) -> bool) -> Vec<Candidate<P>> {
        self.search(partition, query, true, |found| alive(&found.payload) && is_probe(&found.query, query))
    }

    /// Whether it has grown enough since the last [`Self::prune`] to pay for another.
    pub fn is_overgrown(&self) -> bool {
        self.items.len() > 2 * self.pruned_to + BUCKET
    }

    /// Forgets the results whose payloads are not `alive`. It visits every result.
    pub fn prune(&mut self, alive: impl Fn(&P) -> bool) {
        for item in std::mem::take(&mut self.items) {
            if alive(&item.candidate.payload) {
                self.items.push_back(item);
            } else {
                self.forget(&item);
            }
        }
        self.pruned_to = self.items.len();
    }

    fn search(
        &self,
        partition: &K,
        query: &Bound,
        partial: bool,
        fits: impl Fn(&Candidate<P>) -> bool,
    ) -> Vec<Candidate<P>> {
        let family = self.family_key(partition, &query.tables);
        let (Some(known), Some(conjunction)) = (self.families.get(&family), query.conjunction()) else {
            return Vec::new();
        };
        let mut keys = Vec::new();
        for (&id, node) in &conjunction.graph.nodes {
            let values = node.among.iter().flatten().take(if partial { BUCKET } else { 1 });
            keys.extend(values.map(|value| Key::Value(id, value)));
            let ends = node.interval().into_iter().flat_map(<[i128; 2]>::from).take(if partial { 2 } else { 1 });
            for end in ends {
                let levels = (0..u128::BITS).filter(|level| known.levels >> level & 1 == 1);
                keys.extend(levels.map(|level| Key::Cell(id, level, end >> level)));
            }
        }
        keys.extend([Key::General].into_iter().chain(partial.then_some(Key::Recent)));
        let items = keys.iter().filter_map(|key| self.buckets.get(&self.bucket_key(family, key))).flatten();
        let mut seen = HashSet::new();
        let items = items.filter(|item| seen.insert(Arc::as_ptr(item))).take(EXAMINED);
        let found = items.filter(|item| item.partition == *partition && fits(&item.candidate));
        found.take(FOUND).map(|item| item.candidate.clone()).collect()
    }

    /// The buckets for filing a result under one column, and the level of their cells.
    fn postings(&self, family: u64, id: FieldId, node: &Node) -> Option<(Vec<u64>, Option<u32>)> {
        if let Some(values) = &node.among {
            return Some((values.iter().map(|value| self.bucket_key(family, &Key::Value(id, value))).collect(), None));
        }
        let (low, high) = node.interval()?;
        let level = (u128::BITS - high.abs_diff(low).leading_zeros()).min(u128::BITS - 1);
        Some(([low, high].map(|end| self.bucket_key(family, &Key::Cell(id, level, end >> level))).into(), Some(level)))
    }

    fn forget(&mut self, item: &Arc<Item<K, P>>) {
        self.weight -= item.weight;
        if let Some(family) = self.families.get_mut(&item.family) {
            family.items -= 1;
        }
        for key in &item.buckets {
            if let Some(bucket) = self.buckets.get_mut(key) {
                bucket.retain(|other| !Arc::ptr_eq(other, item));
                if bucket.is_empty() {
                    self.buckets.remove(key);
                }
            }
        }
    }

    fn family(&mut self, key: u64) -> &mut Family {
        if self.families.len() > 2 * self.items.len() + SPARE_FAMILIES {
            self.families.retain(|_, family| family.items > 0);
        }
        self.families.entry(key).or_default()
    }

    // Keys that collide cost only time, since each result that they lead to is checked.
    fn family_key(&self, partition: &K, tables: &[Scan]) -> u64 {
        let with = |key, scan: &Scan| self.hasher.hash_one((key, scan.table.oid, scan.only));
        tables.iter().fold(self.hasher.hash_one(partition), with)
    }

    fn bucket_key(&self, family: u64, key: &Key<'_>) -> u64 {
        self.hasher.hash_one((family, key))
    }
}
