//! Committed transactions, as the stream reports them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use crate::Lsn;

/// A table's streamed columns. Generated ones are left out.
#[derive(Debug, PartialEq, Eq)]
pub struct Relation {
    pub oid: u32,
    pub(crate) columns: Vec<Attribute>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Attribute {
    pub(crate) name: Box<[u8]>,
    pub(crate) in_key: bool,
}

impl Relation {
    pub fn position(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|attribute| *attribute.name == *column.as_bytes())
    }
}

/// One column of one version of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cell<'a> {
    /// As the server prints it, in the server's encoding.
    Known(&'a [u8]),
    Null,
    Unknown,
}

/// A column as it was sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Sent {
    Text(std::ops::Range<u32>),
    Null,
    /// Stored out of line and not changed, so left out.
    Unchanged,
}

/// An insert, an update or a delete of one row.
#[derive(Debug)]
pub struct Change {
    pub relation: Arc<Relation>,
    pub(crate) message: Box<[u8]>,
    pub(crate) old: Old,
    pub(crate) new: Option<Box<[Sent]>>,
}

#[derive(Debug)]
pub(crate) enum Old {
    /// An insert.
    None,
    /// An update that left the key alone.
    SameKey,
    Key(Box<[Sent]>),
    Full(Box<[Sent]>),
}

/// The row before a change, or after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Old,
    New,
}

impl Change {
    /// The versions of the row that this change has.
    pub fn sides(&self) -> impl Iterator<Item = Side> + use<> {
        [(!matches!(self.old, Old::None)).then_some(Side::Old), self.new.is_some().then_some(Side::New)]
            .into_iter()
            .flatten()
    }

    /// `column` is a [`Relation::position`]; a column that is not streamed is unknown.
    pub fn cell(&self, side: Side, column: Option<usize>) -> Cell<'_> {
        let Some(column) = column else { return Cell::Unknown };
        let in_key = self.relation.columns.get(column).is_some_and(|attribute| attribute.in_key);
        let new = self.new.as_ref().and_then(|row| row.get(column));
        let old = match &self.old {
            Old::Full(row) => row.get(column),
            Old::Key(row) if in_key => row.get(column),
            Old::SameKey if in_key => new,
            _ => None,
        };
        match if side == Side::New && new != Some(&Sent::Unchanged) { new } else { old } {
            Some(Sent::Text(at)) => {
                self.message.get(at.start as usize..at.end as usize).map_or(Cell::Unknown, Cell::Known)
            }
            Some(Sent::Null) => Cell::Null,
            Some(Sent::Unchanged) | None => Cell::Unknown,
        }
    }

    /// False only for an update that certainly left all these columns as they were.
    pub fn touches(&self, columns: &[Option<usize>]) -> bool {
        let (Some(new), false) = (&self.new, matches!(self.old, Old::None)) else { return true };
        columns.iter().any(|&column| {
            let (before, after) = (self.cell(Side::Old, column), self.cell(Side::New, column));
            let left_out = column.and_then(|at| new.get(at)) == Some(&Sent::Unchanged);
            !left_out && (before == Cell::Unknown || before != after)
        })
    }

    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + self.message.len() + 2 * size_of::<Sent>() * self.relation.columns.len() + 48
    }
}

#[derive(Debug)]
pub struct Transaction {
    pub id: u32,
    /// Where its commit record ends.
    pub end: Lsn,
    /// By the server's clock.
    pub committed: SystemTime,
    pub changes: Vec<Change>,
    /// Relations of which any row may have changed: truncated, refreshed, or with too many changes to keep.
    pub rewritten: BTreeSet<u32>,
    /// It ran DDL.
    pub ddl: bool,
    /// About the bytes that `changes` takes.
    pub weight: usize,
}

impl Transaction {
    /// Whether it can have changed a result.
    pub fn matters(&self) -> bool {
        self.ddl || !self.changes.is_empty() || !self.rewritten.is_empty()
    }

    /// Forgets the rows, and remembers only which tables changed.
    pub fn collapse(&mut self) {
        self.rewritten.extend(std::mem::take(&mut self.changes).iter().map(|change| change.relation.oid));
        self.weight = 0;
    }
}
