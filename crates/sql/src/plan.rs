//! What the analysis proves about a template.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::{Domain, Literal, Shape};

/// The most that running a statement can do, whatever its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Changes no table and nothing in the session's context.
    Reads,
    /// May change rows or take locks, but runs no code that could change the context.
    Writes,
    /// May run code that we cannot see.
    Anything,
}

/// Everything that a cacheable template's result depends on, apart from its arguments and the context.
#[derive(Clone, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts about the query")]
pub struct Plan {
    /// One for each mention of a table, also inside views, policies and functions. Never empty.
    pub uses: Vec<TableUse>,
    /// Custom settings read through `current_setting`. Their values belong in the key.
    pub settings: Vec<SettingName>,
    /// Slots that are only ever taken as text, so `'now'` in them is not the clock.
    pub text_slots: BTreeSet<usize>,
    /// Names that a temporary table or type could capture, in the statement or a function body.
    pub names: BTreeSet<String>,
    /// Two right answers may differ in more than row order: LIMIT, DISTINCT ON, `string_agg` and the like.
    pub order_sensitive: bool,
    /// It reads the clock, so a result is only good for a session that accepts its age.
    pub on_clock: bool,
    /// Running it may call a function that is neither built in nor an extension's, so only its own client may run it.
    pub user_code: bool,
    /// It spells out a type that is not built in, which may be a table's.
    pub names_users_type: bool,
    /// The users' types that it deals with and that have no constraints, and their arrays.
    pub plain_types: BTreeSet<u32>,
    /// Its exact form, if it is a plain select-project-join query.
    pub shape: Option<Arc<Shape>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SettingName {
    /// In lower case, with a dot in it.
    Fixed(String),
    /// The name is this slot's argument.
    Slot(usize),
}

/// One mention of a table.
///
/// Invariant: take any two database states with different results. Then for some use, a row that is in one state and
/// not (with the same `columns`) in the other can be joined with one row for each of its `partners`, each taken from
/// either state, so that all its `conditions` are true. Dropping a condition or a partner keeps this true.
#[derive(Clone, Debug)]
pub struct TableUse {
    pub table: Arc<Table>,
    /// Written with ONLY: the table's descendants are not read.
    pub only: bool,
    /// The stored relations whose rows this use sees: the table unless it is partitioned, and its descendants.
    pub sources: Vec<Arc<Table>>,
    /// The columns whose values can matter.
    pub columns: BTreeSet<String>,
    /// Two values of one of them can differ and yet print alike, so any update may have changed it.
    pub inexact: bool,
    /// Indexes of other uses in the plan.
    pub partners: Vec<usize>,
    /// They mention only this use and its partners.
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub storage: Storage,
    /// The columns of the index that is its replica identity.
    pub key: Vec<String>,
}

/// How a relation's changes reach us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Streamed with the old key only.
    Keyed,
    /// Streamed with whole old rows: REPLICA IDENTITY FULL.
    Full,
    /// Changes only by REFRESH, which counts as DDL.
    Materialized,
    /// Has no rows of its own.
    Partitioned,
    /// Logged, but publishing it would make its updates fail.
    Keyless,
    /// Unlogged or foreign.
    Unstreamed,
}

/// A column that we can compare exactly as PostgreSQL does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Column {
    /// Index into [`Plan::uses`].
    pub table_use: usize,
    pub name: String,
    /// The base type, with domains resolved.
    pub type_oid: u32,
    /// `None` for a type that we cannot compare, which appears only in [`Condition::Null`].
    pub domain: Option<Domain>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    pub const ALL: [Self; 6] = [Self::Eq, Self::Ne, Self::Lt, Self::Le, Self::Gt, Self::Ge];

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::Ne => "<>",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }

    /// Whether it is true of two values that compare this way.
    pub fn holds(self, ordering: std::cmp::Ordering) -> bool {
        match self {
            Self::Eq => ordering.is_eq(),
            Self::Ne => ordering.is_ne(),
            Self::Lt => ordering.is_lt(),
            Self::Le => ordering.is_le(),
            Self::Gt => ordering.is_gt(),
            Self::Ge => ordering.is_ge(),
        }
    }
}

/// A test that has to be TRUE. There is no negation: NOT is pushed into the leaves, or its test is left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// `column op v` for at least one value `v` of the operand. Only `Eq` unless the domain is ordered.
    Compare {
        column: Column,
        op: Comparison,
        operand: Operand,
    },
    /// Both have one domain, and `pg_catalog`'s operator compares them whatever the session's settings.
    Columns {
        left: Column,
        op: Comparison,
        right: Column,
    },
    /// `IS NULL`, or `IS NOT NULL` when negated. Never on a composite column.
    Null {
        column: Column,
        negated: bool,
    },
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// The other side of a comparison: one value, an IN list's values, or an array's elements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operand {
    pub source: Source,
    /// The built-in type, without a modifier, that it is cast to. For an array, the array type.
    pub cast: Option<u32>,
    /// Written with a minus sign.
    pub negated: bool,
    /// The right side of `op ANY (…)`.
    pub array: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A slot of the template, counted from zero.
    Slot(usize),
    /// TRUE or FALSE, or a literal in a view's definition.
    Constant(Literal),
}
