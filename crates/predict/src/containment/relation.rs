//! How the rows of two queries are related.

use super::Bound;
use super::graph::Graph;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// The first has all the rows of the second.
    Containing,
    /// The second has all the rows of the first.
    Contained,
    SameRows,
    Disjoint,
    /// None of the others could be proved.
    Partial,
    /// They do not read the same tables.
    Irrelevant,
}

/// Compares the rows that pass two queries' tests, in any database state. Outputs, order and LIMIT play no part.
pub fn classify(first: &Bound, second: &Bound) -> Relation {
    if !first.has_tables_of(second) {
        return Relation::Irrelevant;
    }
    match (contains(first, second), contains(second, first)) {
        (true, true) => Relation::SameRows,
        (true, false) => Relation::Containing,
        (false, true) => Relation::Contained,
        (false, false) if are_disjoint(first, second) => Relation::Disjoint,
        (false, false) => Relation::Partial,
    }
}

pub(super) fn contains(outer: &Bound, inner: &Bound) -> bool {
    inner.region.iter().all(|inner| outer.region.iter().any(|outer| inner.implies(outer)))
}

pub(super) fn are_disjoint(first: &Bound, second: &Bound) -> bool {
    let mut pairs = first.region.iter().flat_map(|first| second.region.iter().map(move |second| (first, second)));
    pairs.all(|(first, second)| Graph::new(first.tests.iter().chain(&second.tests)).empty)
}
