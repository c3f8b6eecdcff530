//! What a conjunction implies, by the weighted graph of Rosenkrantz and Hunt as Yao and An use it.
//!
//! An edge `(x, y, c)` says that `x <= y + c`. Edges to and from the node for zero are kept as each column's two
//! bounds, and those between columns have weight zero, so no sum can overflow. Since not every domain is the integers,
//! an edge can also be strict. A negative cycle, or one of weight zero with a strict edge, means that no row passes.
//! Lists, `<>` and NULL tests are kept beside the edges. Every conclusion is sound, but some are missed.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use pglarder_sql::Comparison;
use pglarder_sql::shape::{Datum, Field, FieldId};

use super::Test;

/// A bound, moved by an infinitesimal if it is strict: `x < 3` is `x <= (3, Less)`.
type Weight = (i128, Ordering);

const LEAST: Weight = (i128::MIN, Ordering::Equal);
const MOST: Weight = (i128::MAX, Ordering::Equal);

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Node {
    step: Option<i128>,
    /// Otherwise it is known not to be NULL.
    null: bool,
    low: Weight,
    high: Weight,
    /// Sorted.
    pub among: Option<Vec<Datum>>,
    excluded: Vec<Datum>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Graph {
    pub nodes: BTreeMap<FieldId, Node>,
    /// `left <= right`, and whether strictly. It is transitively closed.
    edges: BTreeMap<(FieldId, FieldId), bool>,
    /// No row passes.
    pub empty: bool,
}

/// Whether `value op v` for some `v` of a test's values.
pub(super) fn passes(value: &Datum, op: Comparison, values: &[Datum]) -> bool {
    match op {
        Comparison::Eq => values.binary_search(value).is_ok(),
        _ => values.iter().any(|other| op.holds(value.cmp(other))),
    }
}

impl Node {
    /// Its bounds, if it has both.
    pub fn interval(&self) -> Option<(i128, i128)> {
        (self.low != LEAST && self.high != MOST).then_some((self.low.0, self.high.0))
    }

    fn spans(&self, value: &Datum) -> bool {
        !matches!(value, Datum::Ordered(value) if !(self.low..=self.high).contains(&(*value, Ordering::Equal)))
    }

    fn restrict(&mut self, values: &[Datum]) {
        match &mut self.among {
            Some(among) => among.retain(|value| values.binary_search(value).is_ok()),
            None => self.among = Some(values.to_vec()),
        }
    }

    /// Makes its bounds and its list agree, and moves the bounds onto values that its type has.
    fn tighten(&mut self) {
        if let Some(mut among) = self.among.take() {
            among.retain(|value| self.spans(value) && !self.excluded.contains(value));
            if let (Some(Datum::Ordered(first)), Some(Datum::Ordered(last))) = (among.first(), among.last()) {
                (self.low, self.high) = ((*first, Ordering::Equal), (*last, Ordering::Equal));
            }
            self.among = Some(among);
        }
        let Some(step) = self.step else { return };
        let floor = |(value, nudge): Weight| {
            let value = value.checked_sub(nudge.is_lt().into())?;
            value.checked_sub(value.rem_euclid(step))
        };
        if self.high != MOST {
            self.high = floor(self.high).map_or(self.high, |value| (value, Ordering::Equal));
        }
        let ceiling = self.low.0.checked_neg().and_then(|value| floor((value, self.low.1.reverse()))?.checked_neg());
        self.low = ceiling.map_or(self.low, |value| (value, Ordering::Equal));
    }
}

impl Graph {
    pub fn new<'t>(tests: impl IntoIterator<Item = &'t Test>) -> Self {
        let mut graph = Self::default();
        for test in tests {
            graph.add(test);
        }
        graph.close();
        graph
    }

    fn node(&mut self, field: &Arc<Field>, null: bool) -> &mut Node {
        let node = self.nodes.entry(field.id).or_insert_with(|| Node {
            step: field.step(),
            null,
            low: LEAST,
            high: MOST,
            among: None,
            excluded: Vec::new(),
        });
        self.empty |= node.null != null;
        node
    }

    fn add(&mut self, test: &Test) {
        match test {
            Test::Null { field, negated } => drop(self.node(field, !negated)),
            Test::Fields { left, op, right } => {
                self.node(left, false);
                self.node(right, false);
                *self.edges.entry((left.id, right.id)).or_default() |= *op == Comparison::Lt;
                if *op == Comparison::Eq {
                    self.edges.entry((right.id, left.id)).or_default();
                }
            }
            Test::Compare { field, op, values } => {
                let node = self.node(field, false);
                match (op, values.as_slice()) {
                    (Comparison::Eq, _) => node.restrict(values),
                    (Comparison::Ne, [value]) => node.excluded.push(value.clone()),
                    (Comparison::Lt, &[Datum::Ordered(v)]) => node.high = node.high.min((v, Ordering::Less)),
                    (Comparison::Le, &[Datum::Ordered(v)]) => node.high = node.high.min((v, Ordering::Equal)),
                    (Comparison::Gt, &[Datum::Ordered(v)]) => node.low = node.low.max((v, Ordering::Greater)),
                    (Comparison::Ge, &[Datum::Ordered(v)]) => node.low = node.low.max((v, Ordering::Equal)),
                    _ => {}
                }
            }
        }
    }

    /// Finds the shortest paths, as Floyd and Warshall do.
    fn close(&mut self) {
        for &middle in self.nodes.keys() {
            let ending: Vec<_> =
                self.edges.iter().filter(|((_, to), _)| *to == middle).map(|(e, s)| (e.0, *s)).collect();
            let starting: Vec<_> =
                self.edges.iter().filter(|((from, _), _)| *from == middle).map(|(e, s)| (e.1, *s)).collect();
            for &(from, first) in &ending {
                for &(to, second) in &starting {
                    *self.edges.entry((from, to)).or_default() |= first || second;
                }
            }
        }
        self.nodes.values_mut().for_each(Node::tighten);
        for (&(from, to), &strict) in &self.edges {
            self.empty |= from == to && strict;
            let Some((low, among)) = self.nodes.get(&from).map(|node| (node.low, node.among.clone())) else { continue };
            let Some(upper) = self.nodes.get_mut(&to) else { continue };
            upper.low = upper.low.max(if strict && low != LEAST { (low.0, Ordering::Greater) } else { low });
            if let Some(among) = among.filter(|_| self.edges.contains_key(&(to, from))) {
                upper.restrict(&among);
            }
            let high = upper.high;
            if let Some(lower) = self.nodes.get_mut(&from) {
                lower.high = lower.high.min(if strict && high != MOST { (high.0, Ordering::Less) } else { high });
            }
        }
        for node in self.nodes.values_mut() {
            node.tighten();
            if node.low == node.high && node.among.is_none() {
                node.among = Some(vec![Datum::Ordered(node.low.0)]);
                node.tighten();
            }
            self.empty |= node.low > node.high || node.among.as_ref().is_some_and(Vec::is_empty);
        }
    }

    /// The one value that a column can have, if there is just one.
    pub fn pinned(&self, id: FieldId) -> Option<&Datum> {
        if let [only] = self.nodes.get(&id)?.among.as_deref()? { Some(only) } else { None }
    }

    /// Whether the test is TRUE for every row that passes.
    pub fn implies(&self, test: &Test) -> bool {
        let present = |field: &Field| self.nodes.get(&field.id).filter(|node| !node.null);
        let at_most = |left: &Field, right: &Field, strict: bool| {
            let by_bounds = present(left)
                .zip(present(right))
                .is_some_and(|(Node { high, .. }, Node { low, .. })| if strict { high < low } else { high <= low });
            by_bounds || self.edges.get(&(left.id, right.id)).is_some_and(|&known| known || !strict)
        };
        self.empty
            || match test {
                Test::Null { field, negated } => self.nodes.get(&field.id).is_some_and(|node| node.null != *negated),
                Test::Fields { left, op: Comparison::Eq, right } => {
                    at_most(left, right, false) && at_most(right, left, false)
                }
                Test::Fields { left, op, right } => at_most(left, right, *op == Comparison::Lt),
                Test::Compare { field, op, values } => {
                    present(field).is_some_and(|node| match (&node.among, op, values.as_slice()) {
                        (Some(among), ..) => among.iter().all(|value| passes(value, *op, values)),
                        (None, Comparison::Ne, [value]) => node.excluded.contains(value) || !node.spans(value),
                        (None, Comparison::Lt | Comparison::Le, &[Datum::Ordered(value)]) => {
                            op.holds(node.high.cmp(&(value, Ordering::Equal)))
                        }
                        (None, Comparison::Gt | Comparison::Ge, &[Datum::Ordered(value)]) => {
                            op.holds(node.low.cmp(&(value, Ordering::Equal)))
                        }
                        _ => false,
                    })
                }
            }
    }
}
