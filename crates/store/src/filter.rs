//! A table use's conditions, compiled so that a row and an instance's values can be put into them.

use pglarder_sql::{Comparison, Value};

use crate::tags::Term;

/// Inputs number the columns of a row; terms number the values of an instance.
#[derive(Debug)]
pub(crate) enum Filter {
    Compare {
        input: usize,
        op: Comparison,
        term: usize,
        index: Option<usize>,
    },
    Constant {
        input: usize,
        op: Comparison,
        values: Term,
    },
    /// Says nothing that its sibling comparisons do not; it only offers their interval index.
    Within {
        input: usize,
        index: usize,
    },
    Columns {
        left: usize,
        op: Comparison,
        right: usize,
    },
    Null {
        input: usize,
        negated: bool,
    },
    All(Vec<Filter>),
    Any(Vec<Filter>),
}

pub(crate) fn input(row: &[Value], at: usize) -> Value {
    row.get(at).copied().unwrap_or(Value::Unknown)
}

fn may_hold(value: Value, op: Comparison, term: &Term) -> bool {
    match (value, term.known()) {
        (Value::Null, _) => false,
        (Value::Known(value), Some(sorted)) if op == Comparison::Eq => sorted.binary_search(&value).is_ok(),
        (Value::Known(value), Some(values)) => values.iter().any(|other| op.holds(value.cmp(other))),
        (Value::Unknown, _) | (_, None) => true,
    }
}

impl Filter {
    /// False only when the row certainly fails. Terms that are left out count as unknown.
    pub(crate) fn admits(&self, row: &[Value], terms: &[Term]) -> bool {
        match self {
            Self::Compare { input: at, op, term, .. } => {
                may_hold(input(row, *at), *op, terms.get(*term).unwrap_or(&Term::Unknown))
            }
            Self::Constant { input: at, op, values } => may_hold(input(row, *at), *op, values),
            Self::Within { .. } => true,
            Self::Columns { left, op, right } => match (input(row, *left), input(row, *right)) {
                (Value::Null, _) | (_, Value::Null) => false,
                (Value::Known(left), Value::Known(right)) => op.holds(left.cmp(&right)),
                _ => true,
            },
            Self::Null { input: at, negated } => match input(row, *at) {
                Value::Unknown => true,
                value => (value == Value::Null) != *negated,
            },
            Self::All(parts) => parts.iter().all(|part| part.admits(row, terms)),
            Self::Any(parts) => parts.iter().any(|part| part.admits(row, terms)),
        }
    }

    /// Whether the row passes whatever an instance's values are.
    pub(crate) fn admits_all(&self, row: &[Value]) -> bool {
        match self {
            Self::Compare { input: at, .. } => input(row, *at) == Value::Unknown,
            Self::All(parts) => parts.iter().all(|part| part.admits_all(row)),
            Self::Any(parts) => parts.iter().any(|part| part.admits_all(row)),
            _ => self.admits(row, &[]),
        }
    }
}
