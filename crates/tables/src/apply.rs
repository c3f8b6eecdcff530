//! Changes the copy and its directory together. The caller holds the directory's lock and a local transaction.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Error;
use crate::directory::{Directory, Holdings, OVERHEAD, Row};
use crate::inbox::{Step, weight};
use crate::load::{Load, children};
use crate::probe::Want;
use crate::replica::Replica;
use crate::schema::{Content, RowId, Table, Values};
use crate::writer::{Write, Writer};

const MAX_HOLES: usize = 10_000;

pub(crate) struct Applier<'a> {
    pub(crate) replica: &'a Replica,
    pub(crate) writer: &'a Writer,
    pub(crate) directory: &'a mut Directory,
}

impl Applier<'_> {
    pub(crate) async fn apply(&mut self, steps: &[Step]) -> Result<(), Error> {
        let tables = &self.replica.inbox.schema.tables;
        let (mut writes, mut written, mut wants) = (Vec::new(), Vec::new(), Vec::new());
        let mut released = vec![Vec::new(); tables.len()];
        for step in steps {
            let (Some(table), Some(holdings), Some(released)) =
                (tables.get(step.table), self.directory.tables.get_mut(step.table), released.get_mut(step.table))
            else {
                continue;
            };
            let (had, has) =
                if table.is_on_demand() { follow(table, holdings, step, released, &mut wants) } else { (true, true) };
            let old = step.old.as_deref().filter(|_| had);
            let new = step.new.as_ref().filter(|_| has).map(|(_, values)| values);
            if table.is_on_demand() && !released.is_empty() {
                // Later steps may bring these rows back, so their deletion keeps its place in the order.
                self.run(&writes, &written).await?;
                (writes, written) = (Vec::new(), Vec::new());
                self.delete(step.table, &std::mem::take(released)).await?;
            }
            if old.is_some() || new.is_some() {
                writes.push(Write { table: step.table, old, new, kept: &step.kept });
                written.push(step);
            }
        }
        self.run(&writes, &written).await?;
        wants.retain(|(site, key)| !self.directory.holds(*site, key));
        self.replica.want(wants);
        Ok(())
    }

    /// Writes, and notes the holes that this makes or closes in tables with a predicate.
    async fn run(&mut self, writes: &[Write<'_>], steps: &[&Step]) -> Result<(), Error> {
        for (step, (removed, added)) in steps.iter().zip(self.writer.write(writes).await?) {
            self.count(step.table, i64::from(added) - i64::from(removed));
            let (Some(table), Some(holdings)) =
                (self.replica.inbox.schema.tables.get(step.table), self.directory.tables.get_mut(step.table))
            else {
                continue;
            };
            let was_hole = step.old.as_ref().is_some_and(|id| holdings.holes.remove(id));
            let Some((id, _)) = step.new.as_ref().filter(|_| !step.kept.is_empty() && (was_hole || !removed)) else {
                continue;
            };
            let Content::Where { columns, .. } = &table.content else {
                return Err(Error::unavailable("an updated row was missing from the copy"));
            };
            if added || columns.iter().any(|position| step.keeps(*position)) {
                holdings.holes.insert(id.clone());
            }
            if holdings.holes.len() > MAX_HOLES {
                return Err(Error::unavailable("too many rows moved into a predicate without their values"));
            }
        }
        Ok(())
    }

    /// The load has to have been rolled forward to the copy's state.
    pub(crate) async fn land(&mut self, load: &Load) -> Result<(), Error> {
        for (site, key) in &load.slices {
            self.directory.hold(*site, key);
        }
        for (index, (table, rows)) in self.replica.inbox.schema.tables.iter().zip(&load.rows).enumerate() {
            let Some(holdings) = self.directory.tables.get_mut(index) else { continue };
            if table.is_on_demand() {
                let new = enter(table, holdings, rows.iter());
                self.writer.insert(table, &new).await?;
                self.replica.observer.loaded(new.len());
                self.count(index, i64::try_from(new.len()).unwrap_or(0));
                continue;
            }
            let mut writes = Vec::new();
            for (id, values) in rows {
                if holdings.holes.remove(id) {
                    writes.push(Write { table: index, old: Some(id), new: Some(values), kept: &[] });
                }
            }
            for (removed, added) in self.writer.write(&writes).await? {
                self.count(index, i64::from(added) - i64::from(removed));
            }
        }
        Ok(())
    }

    /// Goes a little below the limit, so that the next load does not have to evict again.
    pub(crate) async fn evict(&mut self, limit: usize) -> Result<(), Error> {
        if self.directory.weight() > limit {
            for (table, ids) in self.directory.evict(limit - limit / 16).into_iter().enumerate() {
                self.delete(table, &ids).await?;
                self.replica.observer.evicted(ids.len());
            }
        }
        Ok(())
    }

    async fn delete(&self, index: usize, ids: &[RowId]) -> Result<(), Error> {
        let Some(table) = self.replica.inbox.schema.tables.get(index) else { return Ok(()) };
        self.count(index, -i64::try_from(ids.len()).unwrap_or(0));
        self.writer.delete(table, ids).await
    }

    fn count(&self, table: usize, rows: i64) {
        self.replica.counters.get(table).map(|counters| counters.rows.fetch_add(rows, Relaxed));
    }
}

/// Moves a row of an on-demand table between slices. Says whether the copy had it, and whether it is to have it.
fn follow(
    table: &Table,
    holdings: &mut Holdings,
    step: &Step,
    released: &mut Vec<RowId>,
    wants: &mut Vec<Want>,
) -> (bool, bool) {
    let old = step.old.as_ref().and_then(|id| holdings.remove(id));
    let Some((id, values)) = &step.new else { return (old.is_some(), false) };
    let (mut keys, mut weight) = (table.keys(values), OVERHEAD + weight(values));
    match &old {
        Some(old) if !step.kept.is_empty() => {
            for ((key, before), tracked) in keys.iter_mut().zip(&old.keys).zip(&table.tracked) {
                if step.keeps(tracked.position) {
                    key.clone_from(before);
                }
            }
            weight = weight.max(old.weight);
        }
        None if !step.kept.is_empty() => {
            // We never had the values that were left out, so the slices that the row joins have to be loaded again.
            for (column, key) in keys.iter().enumerate() {
                released.extend(key.iter().flat_map(|key| holdings.release(column, key)));
            }
            return (false, false);
        }
        _ => {}
    }
    let wanted = holdings.wants(&keys);
    if wanted {
        if old.as_ref().is_none_or(|old| old.keys != keys) {
            wants.extend(children(table, &keys));
        }
        holdings.insert(&Arc::new(Row { id: id.clone(), keys, weight }));
    }
    (old.is_some(), wanted)
}

/// Enters loaded rows in their slices, and gives those that the copy does not have yet.
fn enter<'a>(
    table: &Table,
    holdings: &mut Holdings,
    rows: impl Iterator<Item = (&'a RowId, &'a Values)>,
) -> Vec<&'a Values> {
    let mut new = Vec::new();
    for (id, values) in rows {
        let keys = table.keys(values);
        if let Some(row) = holdings.row(id).cloned() {
            holdings.insert(&row);
        } else if holdings.wants(&keys) {
            holdings.insert(&Arc::new(Row { id: id.clone(), keys, weight: OVERHEAD + weight(values) }));
            new.push(values);
        }
    }
    new
}
