//! What is known of every row that a part of a query gives.

use std::collections::BTreeSet;

use crate::Condition;

/// For each row there is one row of each of `uses`, and together they make all `conditions` true.
///
/// A condition may also mention uses outside `uses`: those of an enclosing block, or those that an outer join can
/// replace with NULLs. No condition tests the latter for NULL, so if one holds for a row of NULLs it holds for any.
#[derive(Clone, Default)]
pub(super) struct Facts {
    pub uses: BTreeSet<usize>,
    pub conditions: Vec<Condition>,
    optional: Vec<Optional>,
}

/// The nullable side of an outer join. Its facts hold once one of its `triggers` is known to have a row.
#[derive(Clone)]
struct Optional {
    triggers: BTreeSet<usize>,
    uses: BTreeSet<usize>,
    conditions: Vec<Condition>,
}

impl Facts {
    pub fn of(table_use: usize) -> Self {
        Self { uses: BTreeSet::from([table_use]), ..Self::default() }
    }

    /// A measure of the cost of copying them.
    pub fn size(&self) -> usize {
        let conditions = self.conditions.iter().chain(self.optional.iter().flat_map(|side| &side.conditions));
        self.uses.len() + conditions.map(size).sum::<usize>()
    }

    /// An inner join.
    pub fn merge(&mut self, other: Self) {
        self.uses.extend(other.uses);
        self.conditions.extend(other.conditions);
        self.optional.extend(other.optional);
    }

    /// Adds the nullable side of an outer join, which holds its ON conditions already.
    pub fn merge_optional(&mut self, side: Self) {
        for mut inner in side.optional {
            inner.uses.extend(&side.uses);
            inner.conditions.extend(side.conditions.iter().cloned());
            self.optional.push(inner);
        }
        self.optional.push(Optional { triggers: side.uses.clone(), uses: side.uses, conditions: side.conditions });
    }

    /// Turns into inner joins those outer joins whose NULLs the conditions reject.
    pub fn settle(&mut self) {
        while !self.optional.is_empty() {
            let present: BTreeSet<_> = self.conditions.iter().flat_map(required).collect();
            let sides: Vec<_> = self.optional.extract_if(.., |side| !side.triggers.is_disjoint(&present)).collect();
            if sides.is_empty() {
                break;
            }
            for side in sides {
                self.uses.extend(side.uses);
                self.conditions.extend(side.conditions);
            }
        }
    }
}

pub(super) fn size(condition: &Condition) -> usize {
    match condition {
        Condition::All(terms) | Condition::Any(terms) => terms.iter().map(size).sum(),
        _ => 1,
    }
}

/// The uses that cannot be all NULL if the condition is true.
fn required(condition: &Condition) -> BTreeSet<usize> {
    match condition {
        Condition::Null { negated: false, .. } => BTreeSet::new(),
        Condition::All(terms) => terms.iter().flat_map(required).collect(),
        Condition::Any(terms) => terms.iter().map(required).reduce(|a, b| &a & &b).unwrap_or_default(),
        leaf => mentioned(leaf),
    }
}

fn mentioned(condition: &Condition) -> BTreeSet<usize> {
    match condition {
        Condition::Compare { column, .. } | Condition::Null { column, .. } => BTreeSet::from([column.table_use]),
        Condition::Columns { left, right, .. } => BTreeSet::from([left.table_use, right.table_use]),
        Condition::All(terms) | Condition::Any(terms) => terms.iter().flat_map(mentioned).collect(),
    }
}

/// The conjunction of the terms that are known. `None` stands for a test that we know nothing of.
pub(super) fn all(terms: impl IntoIterator<Item = Option<Condition>>) -> Option<Condition> {
    let mut known = Vec::new();
    terms.into_iter().for_each(|term| flatten(term, &mut known));
    if known.len() > 1 { Some(Condition::All(known)) } else { known.pop() }
}

pub(super) fn any(terms: impl IntoIterator<Item = Option<Condition>>) -> Option<Condition> {
    let mut terms: Vec<_> = terms.into_iter().collect::<Option<_>>()?;
    if terms.len() > 1 { Some(Condition::Any(terms)) } else { terms.pop() }
}

pub(super) fn flatten(condition: Option<Condition>, into: &mut Vec<Condition>) {
    match condition {
        Some(Condition::All(terms)) => into.extend(terms),
        other => into.extend(other),
    }
}

/// The most that the condition says about `uses` alone.
fn restrict(condition: &Condition, uses: &BTreeSet<usize>) -> Option<Condition> {
    match condition {
        Condition::All(terms) => all(terms.iter().map(|term| restrict(term, uses))),
        Condition::Any(terms) => any(terms.iter().map(|term| restrict(term, uses))),
        leaf => mentioned(leaf).is_subset(uses).then(|| leaf.clone()),
    }
}

/// A use's partners and conditions. A partner that no condition links to it would only make polls dearer.
pub(super) fn conclude(table_use: usize, mut facts: Facts) -> (Vec<usize>, Vec<Condition>) {
    facts.uses.insert(table_use);
    let restricted = facts.conditions.iter().filter_map(|condition| restrict(condition, &facts.uses));
    let mut links: Vec<_> = restricted.map(|condition| mentioned(&condition)).filter(|uses| uses.len() > 1).collect();
    let mut linked = BTreeSet::from([table_use]);
    while let Some(position) = links.iter().position(|link| !link.is_disjoint(&linked)) {
        linked.extend(links.swap_remove(position));
    }
    let mut conditions = Vec::new();
    facts.conditions.iter().for_each(|condition| flatten(restrict(condition, &linked), &mut conditions));
    linked.remove(&table_use);
    (linked.into_iter().collect(), conditions)
}
