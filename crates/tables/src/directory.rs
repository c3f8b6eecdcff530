//! What the cache database holds, kept in memory so that choosing a plan asks no server.
//!
//! A slice is all the upstream's rows that have one value in one column. An on-demand table's rows are exactly those of
//! its slices, so any slice can be evicted without regard to the others.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::schema::{RowId, Schema, Site};
use crate::value::Key;

/// About what an entry takes in memory, beyond its values.
pub(crate) const OVERHEAD: usize = 200;

pub(crate) struct Row {
    pub(crate) id: RowId,
    /// One for each tracked column.
    pub(crate) keys: Vec<Option<Key>>,
    pub(crate) weight: usize,
}

#[derive(Default)]
struct Slice {
    rows: HashMap<RowId, Arc<Row>>,
    used: AtomicU64,
}

#[derive(Default)]
struct Index {
    slices: HashMap<Key, Slice>,
    /// For a unique column, every row: each is all that has its value.
    unique: Option<HashMap<Key, Arc<Row>>>,
}

#[derive(Default)]
pub(crate) struct Holdings {
    rows: HashMap<RowId, Arc<Row>>,
    indexes: Vec<Index>,
    weight: usize,
    /// Rows that moved into a predicate without all their values. The table is of no use until they are fetched.
    pub(crate) holes: HashSet<RowId>,
}

pub(crate) struct Directory {
    pub(crate) tables: Vec<Holdings>,
    clock: AtomicU64,
}

impl Holdings {
    pub(crate) fn row(&self, id: &RowId) -> Option<&Arc<Row>> {
        self.rows.get(id)
    }

    /// Whether a row with these keys is in one of the slices.
    pub(crate) fn wants(&self, keys: &[Option<Key>]) -> bool {
        self.indexes.iter().zip(keys).any(|(index, key)| key.as_ref().is_some_and(|key| index.slices.contains_key(key)))
    }

    /// Also for a row that is there already, to enter it in new slices.
    pub(crate) fn insert(&mut self, row: &Arc<Row>) {
        for (index, key) in self.indexes.iter_mut().zip(&row.keys) {
            let Some(key) = key else { continue };
            if let Some(slice) = index.slices.get_mut(key) {
                slice.rows.insert(row.id.clone(), Arc::clone(row));
            }
            if let Some(unique) = &mut index.unique {
                unique.insert(key.clone(), Arc::clone(row));
            }
        }
        let replaced = self.rows.insert(row.id.clone(), Arc::clone(row));
        self.weight = self.weight + row.weight - replaced.map_or(0, |old| old.weight);
    }

    pub(crate) fn remove(&mut self, id: &RowId) -> Option<Arc<Row>> {
        let row = self.rows.remove(id)?;
        for (index, key) in self.indexes.iter_mut().zip(&row.keys) {
            let Some(key) = key else { continue };
            if let Some(slice) = index.slices.get_mut(key) {
                slice.rows.remove(id);
            }
            if let Some(unique) = &mut index.unique {
                unique.remove(key);
            }
        }
        self.weight -= row.weight;
        Some(row)
    }

    /// Gives up a slice, and names the rows that no other slice keeps.
    pub(crate) fn release(&mut self, column: usize, key: &Key) -> Vec<RowId> {
        let Some(slice) = self.indexes.get_mut(column).and_then(|index| index.slices.remove(key)) else {
            return Vec::new();
        };
        self.weight -= OVERHEAD + key.len();
        let orphans = slice.rows.into_values().filter(|row| !self.wants(&row.keys));
        let orphans: Vec<_> = orphans.map(|row| row.id.clone()).collect();
        for id in &orphans {
            self.remove(id);
        }
        orphans
    }
}

impl Directory {
    pub(crate) fn new(schema: &Schema) -> Self {
        let tables = schema.tables.iter().map(|table| {
            let indexes =
                table.tracked.iter().map(|it| Index { unique: it.unique.then(HashMap::new), ..Index::default() });
            Holdings { indexes: indexes.collect(), ..Holdings::default() }
        });
        Self { tables: tables.collect(), clock: AtomicU64::new(0) }
    }

    pub(crate) fn weight(&self) -> usize {
        self.tables.iter().map(|table| table.weight).sum()
    }

    /// A time later than that of every use so far.
    pub(crate) fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn holds(&self, site: Site, key: &Key) -> bool {
        self.index(site).is_some_and(|index| index.slices.contains_key(key))
    }

    /// Its rows have to be inserted before anybody looks.
    pub(crate) fn hold(&mut self, site: Site, key: &Key) {
        let now = self.tick();
        if !self.holds(site, key)
            && let Some(table) = self.tables.get_mut(site.table)
            && let Some(index) = table.indexes.get_mut(site.column)
        {
            index.slices.insert(key.clone(), Slice { rows: HashMap::new(), used: now.into() });
            table.weight += OVERHEAD + key.len();
        }
    }

    /// Whether all the upstream's rows with this value are here. If so that is a use, and they are added to `rows`.
    pub(crate) fn visit<'a>(&'a self, site: Site, key: &Key, now: u64, rows: Option<&mut Vec<&'a Row>>) -> bool {
        let (Some(table), Some(index)) = (self.tables.get(site.table), self.index(site)) else { return false };
        if let Some(slice) = index.slices.get(key) {
            slice.used.store(now, Relaxed);
            if let Some(rows) = rows {
                rows.extend(slice.rows.values().map(Arc::as_ref));
            }
            return true;
        }
        let Some(row) = index.unique.as_ref().and_then(|unique| unique.get(key)) else { return false };
        let keepers = table.indexes.iter().zip(&row.keys).filter_map(|(index, key)| index.slices.get(key.as_ref()?));
        keepers.for_each(|slice| slice.used.store(now, Relaxed));
        if let Some(rows) = rows {
            rows.push(row);
        }
        true
    }

    /// Releases the slices that were used longest ago until the rest weigh at most `target`. Gives each table's rows
    /// that went with them.
    pub(crate) fn evict(&mut self, target: usize) -> Vec<Vec<RowId>> {
        let mut slices = Vec::new();
        for (table, holdings) in self.tables.iter().enumerate() {
            for (column, index) in holdings.indexes.iter().enumerate() {
                slices.extend(index.slices.iter().map(|(key, it)| (it.used.load(Relaxed), table, column, key.clone())));
            }
        }
        slices.sort_unstable_by_key(|(used, ..)| *used);
        let mut gone = vec![Vec::new(); self.tables.len()];
        for (_, table, column, key) in slices {
            if self.weight() <= target {
                break;
            }
            if let (Some(holdings), Some(gone)) = (self.tables.get_mut(table), gone.get_mut(table)) {
                gone.extend(holdings.release(column, &key));
            }
        }
        gone
    }

    fn index(&self, site: Site) -> Option<&Index> {
        self.tables.get(site.table)?.indexes.get(site.column)
    }
}
