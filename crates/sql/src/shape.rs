//! The exact form of a plain select-project-join query, for answering it from another query's rows.

use std::sync::Arc;

use crate::value::{number, oid, print, trim_blanks};
use crate::{Comparison, Domain, Operand, Table};

/// All of a template, where a [`Plan`](crate::Plan)'s conditions are only some of it.
///
/// Its tables have no row security, and PostgreSQL accepts the statement if it accepts the arguments, the role may
/// read the columns, and those in `order` can be sorted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The tables of the inner join, by oid. Mentions of one table keep their order.
    pub tables: Vec<Scan>,
    /// The conjunction of every ON and the WHERE.
    pub tests: Vec<Test<Operand>>,
    /// Never empty. A `*` is expanded.
    pub outputs: Vec<(String, Arc<Field>)>,
    pub order: Vec<Sort>,
    pub limit: Option<Operand>,
    pub offset: Option<Operand>,
    /// No two rows can tie in `order`.
    pub total: bool,
    /// Unique keys prove that it has at most one row.
    pub single: bool,
    /// The database's encoding is UTF-8.
    pub utf8: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    pub table: Arc<Table>,
    pub only: bool,
}

/// Names a column alike in all shapes that have the same tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FieldId {
    /// Index into [`Shape::tables`].
    pub table: usize,
    /// `pg_attribute.attnum`.
    pub number: i16,
}

/// A column. Its type is as a `RowDescription` gives it, with domains resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub id: FieldId,
    pub name: String,
    pub type_oid: u32,
    pub type_len: i16,
    pub type_modifier: i32,
    /// `None` for a type or collation under which we cannot compare.
    pub domain: Option<Domain>,
    /// An enum's labels.
    pub labels: Vec<String>,
}

/// A test that has to be TRUE, with operands or with their values. Only ordered domains have `<` and its like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Test<V> {
    /// `field op v` for some `v` of the values. Only `Eq` can have several.
    Compare {
        field: Arc<Field>,
        op: Comparison,
        values: V,
    },
    /// `op` is `Eq`, `Lt` or `Le`.
    Fields {
        left: Arc<Field>,
        op: Comparison,
        right: Arc<Field>,
    },
    Null {
        field: Arc<Field>,
        negated: bool,
    },
}

impl<V> Test<V> {
    pub fn fields(&self) -> impl Iterator<Item = &Arc<Field>> {
        let (first, second) = match self {
            Self::Compare { field, .. } | Self::Null { field, .. } => (field, None),
            Self::Fields { left, right, .. } => (left, Some(right)),
        };
        std::iter::once(first).chain(second)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sort {
    pub field: Arc<Field>,
    pub descending: bool,
    pub nulls_first: bool,
}

/// A value other than NULL. Two of one domain are equal exactly when PostgreSQL says so.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Datum {
    /// Its place in an ordered [`Domain`].
    Ordered(i128),
    /// In the client's encoding, and without the padding of a `bpchar`. Its order is not PostgreSQL's.
    Text(Vec<u8>),
}

impl Field {
    pub fn is_ordered(&self) -> bool {
        self.domain.is_some_and(Domain::is_ordered)
    }

    /// The distance between neighbouring values, if there is none in between.
    pub fn step(&self) -> Option<i128> {
        match self.type_oid {
            oid::INT2 | oid::INT4 | oid::INT8 => Some(number::ONE),
            oid::BOOL | oid::DATE | oid::TIMESTAMP | oid::TIMESTAMPTZ => Some(1),
            _ => None,
        }
    }

    /// Whether the column's own type has this value of its domain.
    pub fn holds(&self, value: &Datum) -> bool {
        !matches!(value, Datum::Ordered(value) if !number::fits(self.type_oid, *value))
    }

    /// Reads a value of a `DataRow`. `None` for a NaN, a date that is not in ISO style, and whatever else is in doubt.
    pub fn read(&self, bytes: &[u8], binary: bool) -> Option<Datum> {
        Some(match self.domain? {
            Domain::Text if self.type_oid == oid::BPCHAR => Datum::Text(trim_blanks(bytes).to_vec()),
            Domain::Text | Domain::Label => Datum::Text(bytes.to_vec()),
            domain if binary => Datum::Ordered(domain.parse_binary(self.type_oid, bytes)?),
            domain => Datum::Ordered(domain.parse_text(bytes)?),
        })
    }

    /// A text form that the server reads as this value under any settings.
    pub fn print(&self, value: &Datum) -> Option<Vec<u8>> {
        match value {
            Datum::Text(text) => Some(text.clone()),
            Datum::Ordered(value) => print::ordered(self.domain?, *value).map(String::into_bytes),
        }
    }
}
