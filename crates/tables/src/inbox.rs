//! The changes that the cycle has handed over and the copy does not have yet.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use pglarder_upstream::{Cell, Change, Side, Transaction};
use tokio::sync::{Notify, watch};

use crate::Error;
use crate::schema::{RowId, Schema, Table, Values};

pub(crate) const MAX_WEIGHT: usize = 64 << 20;

/// One row's change.
pub(crate) struct Step {
    pub(crate) transaction: u32,
    pub(crate) table: usize,
    pub(crate) old: Option<RowId>,
    pub(crate) new: Option<(RowId, Values)>,
    /// For each column, whether the stream left its value out as unchanged. Empty if it left none out.
    pub(crate) kept: Vec<bool>,
}

impl Step {
    pub(crate) fn keeps(&self, position: usize) -> bool {
        self.kept.get(position) == Some(&true)
    }

    pub(crate) fn weight(&self) -> usize {
        let old = self.old.iter().flat_map(|id| id.iter()).map(String::len).sum::<usize>();
        200 + old + self.new.as_ref().map_or(0, |(_, values)| weight(values))
    }
}

pub(crate) fn weight(values: &Values) -> usize {
    values.iter().map(|value| 24 + value.as_ref().map_or(0, String::len)).sum()
}

#[derive(Default)]
struct Queue {
    steps: Vec<Step>,
    weight: usize,
    /// Counts the batches that had steps.
    handed: u64,
}

/// It lasts as long as one replica: once ended, it takes nothing more.
pub(crate) struct Inbox {
    pub(crate) schema: Arc<Schema>,
    pub(crate) epoch: u64,
    queue: Mutex<Queue>,
    pub(crate) arrived: Notify,
    /// The count of batches that the copy has.
    pub(crate) applied: watch::Sender<u64>,
    why: OnceLock<Error>,
    ended: Notify,
}

impl Inbox {
    pub(crate) fn new(schema: Arc<Schema>, epoch: u64) -> Self {
        let (arrived, ended) = (Notify::new(), Notify::new());
        Self {
            schema,
            epoch,
            queue: Mutex::default(),
            arrived,
            applied: watch::Sender::new(0),
            why: OnceLock::new(),
            ended,
        }
    }

    pub(crate) fn end(&self, why: Error) {
        self.why.get_or_init(|| why);
        self.ended.notify_one();
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.why.get().is_some()
    }

    /// For one waiter.
    pub(crate) async fn ended(&self) -> Error {
        loop {
            match self.why.get() {
                Some(why) => return why.clone(),
                None => self.ended.notified().await,
            }
        }
    }

    pub(crate) fn handed(&self) -> u64 {
        self.queue.lock().handed
    }

    /// Whole batches only, with the count that the copy will have reached after them.
    pub(crate) fn take(&self) -> (Vec<Step>, u64) {
        let mut queue = self.queue.lock();
        queue.weight = 0;
        (std::mem::take(&mut queue.steps), queue.handed)
    }

    pub(crate) fn push(&self, transactions: &[Transaction]) {
        if !self.has_ended()
            && let Err(why) = self.copy(transactions)
        {
            self.end(Error::unavailable(why));
        }
    }

    fn copy(&self, transactions: &[Transaction]) -> Result<(), &'static str> {
        let (mut steps, mut weight) = (Vec::new(), 0);
        for transaction in transactions {
            if transaction.ddl {
                return Err("the catalog has changed");
            }
            if transaction.rewritten.iter().any(|oid| self.schema.by_oid.contains_key(oid)) {
                return Err("a table was truncated, or changed too much to follow");
            }
            for run in transaction.changes.chunk_by(|a, b| Arc::ptr_eq(&a.relation, &b.relation)) {
                let Some(relation) = run.first().map(|change| &change.relation) else { continue };
                let Some(&index) = self.schema.by_oid.get(&relation.oid) else { continue };
                let Some(table) = self.schema.tables.get(index) else { continue };
                let streamed: Vec<_> = table.columns.iter().map(|column| relation.position(&column.name)).collect();
                for change in run {
                    let step =
                        step(transaction.id, index, table, &streamed, change).ok_or("a change was unreadable")?;
                    weight += step.weight();
                    steps.push(step);
                }
            }
        }
        if steps.is_empty() {
            return Ok(());
        }
        let mut queue = self.queue.lock();
        queue.weight += weight;
        if queue.weight > MAX_WEIGHT {
            return Err("the cache database fell too far behind");
        }
        queue.steps.append(&mut steps);
        queue.handed += 1;
        self.arrived.notify_one();
        Ok(())
    }
}

fn step(transaction: u32, index: usize, table: &Table, streamed: &[Option<usize>], change: &Change) -> Option<Step> {
    let text = |bytes| str::from_utf8(bytes).ok().map(str::to_owned);
    let mut step = Step { transaction, table: index, old: None, new: None, kept: Vec::new() };
    for side in change.sides() {
        if side == Side::Old {
            let part = |position: &usize| match change.cell(side, *streamed.get(*position)?) {
                Cell::Known(bytes) => text(bytes),
                Cell::Null | Cell::Unknown => None,
            };
            step.old = Some(table.identity.iter().map(part).collect::<Option<_>>()?);
            continue;
        }
        let mut values = Values::with_capacity(streamed.len());
        for (column, position) in table.columns.iter().zip(streamed) {
            let cell = if column.copied { change.cell(side, Some((*position)?)) } else { Cell::Null };
            if cell == Cell::Unknown {
                step.old.as_ref()?;
                step.kept.resize(streamed.len(), false);
                *step.kept.get_mut(values.len())? = true;
            }
            values.push(if let Cell::Known(bytes) = cell { Some(text(bytes)?) } else { None });
        }
        step.new = Some((table.id(&values)?, values));
    }
    Some(step)
}
