//! Proposes cache keys and references, from the templates that missed and from foreign keys.

use std::collections::{BTreeMap, BTreeSet};

use pglarder_invalidate::Database;
use pglarder_sql::{Column, Comparison, Condition, Extent, Plan, Source};
use tokio_postgres::Client;

use crate::definition::{ColumnName, Definitions, Name};
use crate::schema::Table;
use crate::value::key_type;
use crate::{Error, Tables, catalog, rules};

const MAX_CANDIDATES: usize = 100;

const FOREIGN_KEYS: &str = "
    SELECT array_agg(part::text ORDER BY side, at) FROM pg_constraint k,
         LATERAL (VALUES (1, conrelid, conkey[1]), (2, confrelid, confkey[1])) s (side, relation, number)
         JOIN pg_class c ON c.oid = relation JOIN pg_namespace n ON n.oid = c.relnamespace
         JOIN pg_attribute a ON a.attrelid = relation AND a.attnum = number,
         unnest(ARRAY[n.nspname, c.relname, a.attname]) WITH ORDINALITY u (part, at)
    WHERE k.contype = 'f' AND cardinality(k.conkey) = 1 GROUP BY k.oid ORDER BY k.oid LIMIT 10000";

/// A statement to run. In the order given, each is valid after those before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advice {
    pub statement: String,
    pub reason: &'static str,
    /// Of the templates that call for it.
    pub misses: u64,
}

/// A cache key, or with a parent's column, a reference.
type Candidate = (Option<ColumnName>, ColumnName);

struct Adviser<'a> {
    upstream: &'a Client,
    definitions: Definitions,
    /// `None` for a table that cannot be copied.
    shapes: BTreeMap<Name, Option<Table>>,
    advice: Vec<Advice>,
}

impl Tables {
    /// `upstream` is a service connection to the database.
    pub async fn advise(&self, upstream: &Client, database: &Database) -> Result<Vec<Advice>, Error> {
        let mut misses: BTreeMap<Candidate, u64> = BTreeMap::new();
        for group in database.templates().iter().filter_map(|template| template.group()) {
            let (plan, missed) = (group.tags().plan(), group.usage().misses);
            for candidate in candidates(plan).into_iter().filter(|_| missed > 0 && !plan.user_code && !plan.on_clock) {
                *misses.entry(candidate).or_default() += missed;
            }
        }
        let mut ranked: Vec<_> = misses.into_iter().collect();
        ranked.sort_by_key(|(_, misses)| std::cmp::Reverse(*misses));
        let definitions = self.mirror(database).map(|mirror| mirror.definitions.clone()).unwrap_or_default();
        let mut adviser = Adviser { upstream, definitions, shapes: BTreeMap::new(), advice: Vec::new() };
        for (candidate, misses) in ranked.into_iter().take(MAX_CANDIDATES) {
            let reason = if candidate.0.is_some() { "queries join on it" } else { "queries look rows up by it" };
            adviser.consider(candidate, reason, misses).await?;
        }
        for row in upstream.query_typed(FOREIGN_KEYS, &[]).await? {
            let parts: Vec<String> = row.try_get(0)?;
            let end = |[schema, table, column]: &[String; 3]| {
                Name { schema: schema.clone(), table: table.clone() }.column(column)
            };
            let [from, to] = parts.as_chunks().0 else { continue };
            let (from, to) = (end(from), end(to));
            if adviser.definitions.tables.contains_key(&from.table) {
                adviser.consider((Some(from), to), "it is a foreign key", 0).await?;
            }
        }
        Ok(adviser.advice)
    }
}

/// The columns that a plan pins to an argument, and the joins that lead on from their tables.
fn candidates(plan: &Plan) -> BTreeSet<Candidate> {
    let name = |column: &Column| {
        let table = &plan.uses.get(column.table_use)?.table;
        Some(Name { schema: table.schema.clone(), table: table.name.clone() }.column(&column.name))
    };
    let conditions = || plan.uses.iter().flat_map(|table_use| &table_use.conditions);
    let (mut found, mut reached) = (BTreeSet::new(), BTreeSet::new());
    for condition in conditions() {
        if let Condition::Compare { column, op: Comparison::Eq, operand } = condition
            && matches!(operand.source, Source::Slot(_))
            && reached.insert(column.table_use)
        {
            found.extend(name(column).map(|key| (None, key)));
        }
    }
    let joins = conditions().filter_map(|condition| match condition {
        Condition::Columns { left, op: Comparison::Eq, right } => Some([(left, right), (right, left)]),
        _ => None,
    });
    let joins: Vec<_> = joins.flatten().collect();
    while let Some((from, to)) =
        joins.iter().find(|(from, to)| reached.contains(&from.table_use) && !reached.contains(&to.table_use))
    {
        reached.insert(to.table_use);
        found.extend(name(to).map(|to| (name(from), to)));
    }
    found
}

impl Adviser<'_> {
    /// Takes the candidate on unless it would be refused, given all that has been advised before it.
    async fn consider(&mut self, (from, to): Candidate, reason: &'static str, misses: u64) -> Result<(), Error> {
        let (mut next, mut types) = (self.definitions.clone(), BTreeSet::new());
        for end in from.iter().chain([&to]) {
            if !self.shapes.contains_key(&end.table) {
                let shape = catalog::table(self.upstream, &end.table).await?.ok().filter(|table| !table.row_security);
                self.shapes.insert(end.table.clone(), shape);
            }
            let extent = next.tables.entry(end.table.clone()).or_insert(Extent::OnDemand);
            types.insert(self.column(end).filter(|_| *extent == Extent::OnDemand).and_then(|it| key_type(it.type_oid)));
        }
        match from {
            Some(from) => next.references.insert((from, to)),
            None => next.keys.insert(to),
        };
        let is_unique = |name: &ColumnName| self.column(name).is_none_or(|column| column.unique);
        if types.len() == 1 && !types.contains(&None) && rules::check(&next, is_unique).is_ok() {
            let known: BTreeSet<_> = self.definitions.statements().map(|(_, sql)| sql).collect();
            let new = next.statements().map(|(_, sql)| sql).filter(|sql| !known.contains(sql));
            self.advice.extend(new.map(|statement| Advice { statement, reason, misses }));
            self.definitions = next;
        }
        Ok(())
    }

    fn column(&self, name: &ColumnName) -> Option<&crate::schema::Column> {
        Some(self.shapes.get(&name.table)?.as_ref()?.copied(&name.column).ok()?.1)
    }
}
