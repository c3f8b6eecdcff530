//! The polling query for one changed table of a template.
//!
//! It joins the changed rows with `R* = R ∪ (the batch's old and new rows of R)` for each partner `R`. That covers
//! every state that a cached result can have been read from, so no lock and no second copy is needed.

use std::collections::BTreeSet;
use std::fmt::Write;

use pglarder_sql::{Column, Comparison, Condition, Domain, Plan, Storage, Table, quote_identifier, quote_literal};

/// A partner with more partitions than this is left out of the query.
const MAX_SOURCES: usize = 32;
/// An answer this long is given up.
pub(crate) const MAX_ROWS: usize = 250_000;

pub(crate) struct PollQuery {
    /// Takes the seconds from the transaction's start within which it has to begin, then one `text[]` for each of
    /// `arrays`. Returns the changed row's number from 1, then `outputs`. A row without a number says that the answer
    /// is void.
    pub(crate) sql: String,
    /// The changed rows' columns come first, and then each partner's.
    pub(crate) arrays: Vec<Column>,
    pub(crate) outputs: Vec<Column>,
    /// The stored relations that it reads.
    pub(crate) tables: Vec<u32>,
}

struct Join<'a> {
    left: &'a Column,
    op: Comparison,
    right: &'a Column,
}

impl PollQuery {
    /// `usable` says whether a column's value is known in all of the batch's rows; conditions on the others are left
    /// out. `None` if no partner can be reached by an equi-join.
    pub(crate) fn new(plan: &Plan, changed: usize, usable: impl Fn(&Column) -> bool) -> Option<Self> {
        let table_use = plan.uses.get(changed)?;
        let readable = |column: &Column| {
            let sources = plan.uses.get(column.table_use).map_or(&[][..], |one| &one.sources);
            // The batch has no old rows of a table that is not streamed, so there is no `R*` for it.
            let streamed =
                sources.iter().all(|source| !matches!(source.storage, Storage::Keyless | Storage::Unstreamed));
            (column.table_use == changed || (streamed && (1..=MAX_SOURCES).contains(&sources.len()))) && usable(column)
        };
        let (mut joins, mut tested) = (Vec::new(), BTreeSet::new());
        split(&table_use.conditions, &readable, &mut joins, &mut tested);

        let mut reached = vec![changed];
        let reaches = |reached: &[usize], join: &Join<'_>| {
            let (left, right) = (join.left.table_use, join.right.table_use);
            (join.op == Comparison::Eq && reached.contains(&left) != reached.contains(&right))
                .then(|| if reached.contains(&left) { right } else { left })
        };
        while let Some(next) = joins.iter().find_map(|join| reaches(&reached, join)) {
            reached.push(next);
        }
        joins.retain(|join| reached.contains(&join.left.table_use) && reached.contains(&join.right.table_use));
        let partners = reached.get(1..).filter(|partners| !partners.is_empty())?;
        let outputs: Vec<Column> = tested
            .into_iter()
            .filter(|column| partners.contains(&column.table_use) && readable(column))
            .cloned()
            .collect();
        let needed: BTreeSet<&Column> = joins.iter().flat_map(|join| [join.left, join.right]).chain(&outputs).collect();
        let of = |table_use: usize| needed.iter().filter(move |column| column.table_use == table_use);
        let arrays = reached.iter().flat_map(|one| of(*one)).map(|column| (*column).clone()).collect();

        let mut query = Self { sql: String::new(), arrays, outputs, tables: Vec::new() };
        query.write(plan, changed, partners, &joins);
        Some(query)
    }

    fn write(&mut self, plan: &Plan, changed: usize, partners: &[usize], joins: &[Join<'_>]) {
        let sources = |partner: usize| plan.uses.get(partner).map_or(&[][..], |one| &one.sources);
        let widened = |partner: &usize| {
            let (mut sql, columns) = (String::from("("), self.of(*partner).map(|(_, column)| stored(column)));
            let columns = list(columns);
            for source in sources(*partner) {
                let _ = write!(sql, "SELECT {columns} FROM ONLY {} UNION ALL ", name(source));
            }
            // The server looks a union up by an index only if it can pass the key to each arm, which it cannot to a bare
            // function. OFFSET keeps this one a subquery.
            format!("{sql}(SELECT * FROM {} OFFSET 0)) AS t{partner} ({})", self.unnest(*partner), self.names(*partner))
        };
        let from = list(partners.iter().map(widened));
        let condition = list_with(
            " AND ",
            joins.iter().map(|join| {
                format!("{} {} {}", self.reference(join.left), join.op.symbol(), self.reference(join.right))
            }),
        );
        let delta = format!("{} WITH ORDINALITY AS t{changed} ({}, n)", self.unnest(changed), self.names(changed));
        let outputs: String = self
            .outputs
            .iter()
            .map(|column| format!(", {}::text", self.reference(column)))
            .collect::<Vec<_>>()
            .concat();
        let body = if self.outputs.is_empty() {
            format!(
                "SELECT n FROM {delta} WHERE (SELECT ok FROM guard) AND EXISTS (SELECT FROM {from} WHERE {condition})"
            )
        } else {
            format!("SELECT DISTINCT n{outputs} FROM {delta}, {from} WHERE (SELECT ok FROM guard) AND {condition}")
        };

        // A rename, a TRUNCATE or a rewrite shows through the snapshot, and would hide rows that it still has.
        let mut tables: Vec<&Table> =
            partners.iter().flat_map(|partner| sources(*partner)).map(AsRef::as_ref).collect();
        tables.sort_by_key(|table| table.oid);
        tables.dedup();
        let intact = list_with(
            " AND ",
            tables.iter().map(|table| {
                let (oid, name) = (table.oid, quote_literal(&name(table)));
                format!(
                    "pg_relation_filenode({name}::regclass) = (SELECT relfilenode FROM pg_class WHERE oid = '{oid}')"
                )
            }),
        );
        self.sql = format!(
            "WITH guard AS MATERIALIZED (SELECT clock_timestamp() < now() + make_interval(secs => $1) AND {intact} AS ok) \
             SELECT NULL::int8{} FROM guard WHERE ok IS NOT TRUE UNION ALL ({body}) LIMIT {MAX_ROWS}",
            ", NULL::text".repeat(self.outputs.len()),
        );
        self.tables = tables.iter().map(|table| table.oid).collect();
    }

    /// A use's columns, with their places among the arrays.
    fn of(&self, table_use: usize) -> impl Iterator<Item = (usize, &Column)> {
        self.arrays.iter().enumerate().filter(move |(_, column)| column.table_use == table_use)
    }

    fn unnest(&self, table_use: usize) -> String {
        let arrays = self.of(table_use).map(|(at, column)| format!("${}::text[]::{}[]", at + 2, type_name(column)));
        format!("unnest({})", list(arrays))
    }

    fn names(&self, table_use: usize) -> String {
        list(self.of(table_use).map(|(at, _)| format!("c{at}")))
    }

    fn reference(&self, column: &Column) -> String {
        format!("t{}.c{}", column.table_use, self.arrays.iter().position(|one| one == column).unwrap_or_default())
    }
}

/// Sorts a conjunction into joins, which the server evaluates, and the columns of all else, which we test.
fn split<'a>(
    conditions: &'a [Condition],
    readable: &impl Fn(&Column) -> bool,
    joins: &mut Vec<Join<'a>>,
    tested: &mut BTreeSet<&'a Column>,
) {
    fn mentioned<'a>(condition: &'a Condition, columns: &mut BTreeSet<&'a Column>) {
        match condition {
            Condition::Compare { column, .. } | Condition::Null { column, .. } => columns.extend([column]),
            Condition::Columns { left, right, .. } => columns.extend([left, right]),
            Condition::All(parts) | Condition::Any(parts) => parts.iter().for_each(|part| mentioned(part, columns)),
        }
    }
    for condition in conditions {
        match condition {
            Condition::All(parts) => split(parts, readable, joins, tested),
            Condition::Columns { left, op, right } if readable(left) && readable(right) => {
                joins.push(Join { left, op: *op, right });
            }
            other => mentioned(other, tested),
        }
    }
}

/// The column, through built-in code alone: its owner may have defined casts from an enum or any other type.
fn stored(column: &Column) -> String {
    let name = quote_identifier(&column.name);
    match column.domain {
        None => format!("CASE WHEN {name} IS NOT NULL THEN '' END"),
        Some(Domain::Label) => format!("CASE WHEN {name} IS NOT NULL THEN concat({name}) END"),
        Some(_) => format!("{name}::{}", type_name(column)),
    }
}

fn type_name(column: &Column) -> &'static str {
    match column.type_oid {
        16 => "bool",
        20 => "int8",
        21 => "int2",
        23 => "int4",
        1042 => "bpchar",
        1082 => "date",
        1114 => "timestamp",
        1184 => "timestamptz",
        1700 => "numeric",
        2950 => "uuid",
        _ => "text",
    }
}

fn name(table: &Table) -> String {
    format!("{}.{}", quote_identifier(&table.schema), quote_identifier(&table.name))
}

fn list(items: impl Iterator<Item = String>) -> String {
    list_with(", ", items)
}

fn list_with(separator: &str, items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(separator)
}
