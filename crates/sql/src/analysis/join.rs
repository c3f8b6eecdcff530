//! Walks joins.

use super::Verdict;
use super::built_in::{INT2, INT4, INT8};
use super::condition::columns;
use super::facts;
use super::from::Entry;
use super::scope::{Field, Item, Scope, Shape, Value};
use super::syntax::{Factor, Join, JoinKind, Matching, Name};
use super::walk::Walk;
use crate::{Condition, Reason, Refusal};

impl<'c> Walk<'c> {
    pub(super) fn joins(
        &mut self,
        first: &Factor,
        joins: &[Join],
        outer: &Scope<'_, 'c>,
        lateral: &Scope<'_, 'c>,
    ) -> Verdict<Entry<'c>> {
        let start = self.uses.len();
        let mut left = self.factor(first, outer, lateral)?;
        for Join { kind, right, matching } in joins {
            let middle = self.uses.len();
            let mut right = self.factor(right, outer, &lateral.inner(&left.items))?;
            let end = self.uses.len();

            let mut on = Vec::new();
            let mut items = left.items;
            let (boundary, left_shape) = (items.len(), visible(&items));
            items.append(&mut right.items);
            self.spend(items.iter().map(|item| item.shape.fields.len()).sum::<usize>() / 4)?;
            let mut sides = [left_shape, visible(&items)];
            let merged = match matching {
                Matching::On(test) => {
                    facts::flatten(self.test(test, true, &outer.inner(&items))?, &mut on);
                    Vec::new()
                }
                Matching::Using(names) => self.using(names, *kind, &mut sides, &mut on)?,
                Matching::Natural => self.natural(*kind, &mut sides, &mut on)?,
            };

            let nullable = [JoinKind::Right, JoinKind::Left].map(|side| *kind == side || *kind == JoinKind::Full);
            for (position, item) in items.iter_mut().enumerate() {
                item.joined = true;
                mark_nullable(&mut item.shape, nullable[usize::from(position >= boundary)]);
            }
            let mut shape = Shape { fields: merged, rest: None };
            for (mut side, nullable) in sides.into_iter().zip(nullable) {
                mark_nullable(&mut side, nullable);
                shape.append(side);
            }
            items.retain(|item| item.name.is_some());
            items.push(Item { name: None, shape, joined: false, has_system_columns: true });

            let (mut kept, mut other) = (left.facts, right.facts);
            if *kind == JoinKind::Right {
                std::mem::swap(&mut kept, &mut other);
            }
            match kind {
                JoinKind::Inner => {
                    kept.merge(other);
                    kept.conditions.append(&mut on);
                    kept.settle();
                }
                JoinKind::Left | JoinKind::Right => {
                    // A row of the nullable side matters only through the preserved rows that it matches.
                    other.conditions.append(&mut on);
                    let mut matched = kept.clone();
                    matched.merge(other.clone());
                    matched.settle();
                    self.narrow(if *kind == JoinKind::Left { middle..end } else { start..middle }, &matched)?;
                    self.narrow(end..self.uses.len(), &matched)?;
                    kept.merge_optional(other);
                }
                JoinKind::Full => {
                    self.narrow(start..middle, &kept)?;
                    self.narrow(middle..end, &other)?;
                    let first = std::mem::take(&mut kept);
                    kept.merge_optional(first);
                    kept.merge_optional(other);
                }
            }
            self.spend(kept.size())?;
            left = Entry { items, facts: kept };
        }
        Ok(left)
    }

    fn natural(
        &mut self,
        kind: JoinKind,
        sides: &mut [Shape<'c>; 2],
        on: &mut Vec<Condition>,
    ) -> Verdict<Vec<Field<'c>>> {
        let [left, right] = &*sides;
        if left.unnamed().is_some() || right.unnamed().is_some() {
            return Err(Refusal::new(Reason::Syntax, "NATURAL JOIN with columns of unknown name"));
        }
        self.spend(left.fields.len() * right.fields.len() / 16)?;
        let names = left.fields.iter().filter_map(|field| field.name.as_deref());
        let common: Vec<_> = names.filter(|name| right.fields.iter().any(|f| f.is(name))).map(str::to_owned).collect();
        self.using(&common, kind, sides, on)
    }

    /// Takes the named columns out of both sides, and gives the merged ones.
    fn using(
        &mut self,
        names: &[String],
        kind: JoinKind,
        [left, right]: &mut [Shape<'c>; 2],
        on: &mut Vec<Condition>,
    ) -> Verdict<Vec<Field<'c>>> {
        let mut merged = Vec::new();
        for name in names {
            let (left, right) = (self.take_field(left, name)?, self.take_field(right, name)?);
            let equal = self.comparison(&Name::bare("="), true).and_then(|op| columns(&left, op, &right));
            // The merged column has the common type of the two, which must not change its value.
            let exact = left.column.as_ref().zip(right.column.as_ref()).is_some_and(|(left, right)| {
                equal.is_some()
                    && (left.type_oid == right.type_oid
                        || [left, right].iter().all(|c| matches!(c.type_oid, INT2 | INT4 | INT8)))
            });
            let value = match kind {
                JoinKind::Inner | JoinKind::Left if exact => left,
                JoinKind::Right if exact => right,
                _ => Value::opaque(left.textual || right.textual),
            };
            on.extend(equal);
            merged.push(Field::computed(Some(name), value));
        }
        Ok(merged)
    }

    fn take_field(&mut self, side: &mut Shape<'c>, name: &str) -> Verdict<Value> {
        if let Some(position) = side.fields.iter().position(|field| field.is(name)) {
            return self.read(&side.fields.remove(position));
        }
        let value = side.unnamed().ok_or_else(|| Refusal::new(Reason::UnknownName, name))?;
        // We cannot tell which column is gone, so the positions of the others are no longer known.
        side.rest = Some(value.clone());
        Ok(value)
    }
}

fn visible<'c>(items: &[Item<'c>]) -> Shape<'c> {
    items.last().map(|item| item.shape.clone()).unwrap_or_default()
}

fn mark_nullable(shape: &mut Shape, nullable: bool) {
    shape.fields.iter_mut().for_each(|field| field.value.nullable |= nullable);
}
