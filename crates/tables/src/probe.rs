//! Chooses between a query's two plans: the cache database's, or the upstream's.
//!
//! A use's conditions are true of every row of it that can matter, together with some rows of its partners. So the use
//! is eligible if all rows that can meet those conditions are here. The analysis has left out what an outer join makes
//! optional, which is why a preserved table never becomes eligible through the nullable one.

use std::collections::BTreeSet;

use pglarder_sql::{Arguments, Column, Comparison, Condition, Plan};

use crate::directory::{Directory, Row};
use crate::predicate;
use crate::schema::{Content, Schema, Site, Table};
use crate::value::{self, Key};

/// One query asks for no more slices than this.
const MAX_MISSING: usize = 1024;
/// A query that joins more rows than this goes upstream, so that a probe never holds up its thread for long.
const MAX_ROWS: usize = 200_000;

pub(crate) type Want = (Site, Key);

pub(crate) struct Probe<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) directory: &'a Directory,
    pub(crate) plan: &'a Plan,
    pub(crate) arguments: &'a Arguments<'a>,
}

/// What follows from one list of conditions.
#[derive(Default)]
struct Reach<'a> {
    /// The on-demand uses that have all their rows here. The rows are listed for those that a join starts from.
    uses: Vec<(usize, Vec<&'a Row>)>,
    missing: Vec<Want>,
    rows: usize,
}

impl Reach<'_> {
    fn has(&self, table_use: usize) -> bool {
        self.uses.iter().any(|(known, _)| *known == table_use)
    }
}

impl<'a> Probe<'a> {
    /// An error lists the slices that are worth loading, if any.
    pub(crate) fn run(&self) -> Result<(), Vec<Want>> {
        let (mut last, mut eligible, mut missing) = (None::<(&[Condition], Reach<'a>)>, true, Vec::new());
        for (index, table_use) in self.plan.uses.iter().enumerate() {
            let (at, table) = self.table(index).ok_or_else(Vec::new)?;
            let conditions = table_use.conditions.as_slice();
            match &table.content {
                Content::Whole => {}
                Content::Where { test, .. } => {
                    let whole = self.directory.tables.get(at).is_some_and(|holdings| holdings.holes.is_empty());
                    if !whole || !predicate::is_implied(test, conditions, index, self.arguments) {
                        return Err(Vec::new());
                    }
                }
                Content::OnDemand => {
                    // The tables of an inner join have the same conditions.
                    let known = last.take().filter(|(seen, _)| *seen == conditions);
                    let (_, reach) = last.insert(known.unwrap_or_else(|| (conditions, self.reach(conditions))));
                    if !reach.has(index) {
                        eligible = false;
                        missing.append(&mut reach.missing);
                    }
                }
            }
        }
        if eligible { Ok(()) } else { Err(missing) }
    }

    fn table(&self, table_use: usize) -> Option<(usize, &'a Table)> {
        let index = *self.schema.by_oid.get(&self.plan.uses.get(table_use)?.table.oid)?;
        Some((index, self.schema.tables.get(index)?))
    }

    fn site(&self, column: &Column) -> Option<Site> {
        let (index, table) = self.table(column.table_use)?;
        Some(Site { table: index, column: table.tracks(&column.name)? })
    }

    fn reach(&self, conditions: &'a [Condition]) -> Reach<'a> {
        let joins = conditions.iter().filter_map(|condition| match condition {
            Condition::Columns { left, op: Comparison::Eq, right } => Some([(left, right), (right, left)]),
            _ => None,
        });
        let joins: Vec<_> = joins.flatten().collect();
        let (mut reach, now) = (Reach::default(), self.directory.tick());
        for (column, keys) in conditions.iter().filter_map(|condition| self.pinned(condition)) {
            let equal = joins.iter().filter(|(from, _)| *from == column).map(|(_, to)| *to);
            for column in std::iter::once(column).chain(equal) {
                self.enter(&mut reach, column, keys.iter(), false, &joins, now);
            }
        }
        let mut next = 0;
        while let Some((table_use, rows)) = reach.uses.get_mut(next) {
            let (table_use, rows) = (*table_use, std::mem::take(rows));
            for (from, to) in joins.iter().filter(|(from, _)| from.table_use == table_use) {
                if let Some(site) = self.site(from) {
                    let keys = rows.iter().filter_map(|row| row.keys.get(site.column)?.as_ref());
                    self.enter(&mut reach, to, keys, true, &joins, now);
                }
            }
            next += 1;
        }
        reach
    }

    /// The column's use has all its rows here if the column can only have these values, and each is complete.
    fn enter<'k>(
        &self,
        reach: &mut Reach<'a>,
        column: &Column,
        keys: impl Iterator<Item = &'k Key>,
        joined: bool,
        joins: &[(&Column, &Column)],
        now: u64,
    ) {
        let Some(site) = self.site(column).filter(|_| !reach.has(column.table_use)) else { return };
        let loads = self.schema.tracked(site).is_some_and(|it| if joined { it.is_target } else { it.is_key });
        let leads_on = joins.iter().any(|(from, to)| from.table_use == column.table_use && !reach.has(to.table_use));
        let (mut rows, mut seen, mut complete) = (Vec::new(), BTreeSet::new(), true);
        for key in keys.filter(|key| !leads_on || seen.insert(*key)) {
            if reach.rows + rows.len() > MAX_ROWS {
                return;
            }
            if !self.directory.visit(site, key, now, leads_on.then_some(&mut rows)) {
                if !loads || reach.missing.len() == MAX_MISSING {
                    return;
                }
                complete = false;
                reach.missing.push((site, key.clone()));
            }
        }
        if complete {
            reach.rows += rows.len();
            reach.uses.push((column.table_use, rows));
        }
    }

    /// A column that the condition confines to some values.
    fn pinned(&self, condition: &'a Condition) -> Option<(&'a Column, Vec<Key>)> {
        match condition {
            Condition::Compare { column, op: Comparison::Eq, operand } => {
                let values = value::of(self.arguments, operand, column)?.into_iter();
                Some((column, values.map(|value| value.into_key(column.domain?)).collect::<Option<_>>()?))
            }
            Condition::All(terms) => terms.iter().find_map(|term| self.pinned(term)),
            Condition::Any(terms) => {
                let (column, mut keys) = self.pinned(terms.first()?)?;
                for term in terms.iter().skip(1) {
                    keys.extend(self.pinned(term).filter(|(other, _)| *other == column)?.1);
                }
                Some((column, keys))
            }
            _ => None,
        }
    }
}
