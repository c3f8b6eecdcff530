//! One cycle's changes, by relation.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use pglarder_sql::{Column, Scalar, TableUse, Value};
use pglarder_upstream::{Cell, Change, Side, Transaction};

/// Changes are never netted out: a fill may have read any state between two cycles, so each version counts.
#[derive(Default)]
pub(crate) struct Batch {
    changes: HashMap<u32, Vec<Change>>,
    rewritten: BTreeSet<u32>,
    pub(crate) ddl: bool,
    pub(crate) commits: Vec<SystemTime>,
}

/// An inserted or deleted row. An update is one of each.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    change: &'a Change,
    side: Side,
}

impl Batch {
    pub(crate) fn new(transactions: Vec<Transaction>) -> Self {
        let mut batch = Self::default();
        for transaction in transactions.into_iter().filter(Transaction::matters) {
            batch.ddl |= transaction.ddl;
            batch.commits.push(transaction.committed);
            batch.rewritten.extend(transaction.rewritten);
            for change in transaction.changes {
                batch.changes.entry(change.relation.oid).or_default().push(change);
            }
        }
        batch
    }

    pub(crate) fn len(&self) -> usize {
        self.changes.values().map(Vec::len).sum()
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = u32> {
        self.changes.keys().chain(&self.rewritten).copied()
    }

    /// Whether any of the use's rows may have changed without the batch saying which.
    pub(crate) fn rewrites(&self, table_use: &TableUse) -> bool {
        table_use.sources.iter().any(|source| self.rewritten.contains(&source.oid))
    }

    /// The use's changed rows, without the updates that left all its columns alone.
    pub(crate) fn rows(&self, table_use: &TableUse) -> Vec<Row<'_>> {
        let mut rows = Vec::new();
        for changes in table_use.sources.iter().filter_map(|source| self.changes.get(&source.oid)) {
            for run in changes.chunk_by(|a, b| Arc::ptr_eq(&a.relation, &b.relation)) {
                let Some(first) = run.first() else { continue };
                let columns: Vec<_> = table_use.columns.iter().map(|name| first.relation.position(name)).collect();
                for change in run.iter().filter(|change| table_use.inexact || change.touches(&columns)) {
                    rows.extend(change.sides().map(|side| Row { change, side }));
                }
            }
        }
        rows
    }
}

impl<'a> Row<'a> {
    pub(crate) fn cell(self, column: &Column) -> Cell<'a> {
        self.change.cell(self.side, self.change.relation.position(&column.name))
    }

    pub(crate) fn value(self, column: &Column) -> Value {
        value(self.cell(column), column)
    }
}

pub(crate) fn value(cell: Cell<'_>, column: &Column) -> Value {
    match (cell, column.domain) {
        (Cell::Known(text), Some(domain)) => domain.read(text),
        // Such a column is only ever tested for NULL.
        (Cell::Known(_), None) => Value::Known(Scalar::new(0)),
        (Cell::Null, _) => Value::Null,
        (Cell::Unknown, _) => Value::Unknown,
    }
}
