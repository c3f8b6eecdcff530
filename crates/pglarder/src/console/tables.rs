//! `SHOW CACHE TABLES`.

use std::collections::{BTreeSet, HashMap};

use pglarder_invalidate::Database;
use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::{Failure, Rows};
use pglarder_store::Usage;
use pglarder_tables::Report;
use pglarder_upstream::survey::{self, Kind, Relation};

use super::access::{Authorized, unavailable};
use super::{Columns, row};

pub(super) const COLUMNS: Columns = &[
    ("table", Text),
    ("changes", Text),
    ("identity", Text),
    ("templates", Integer),
    ("hits", Integer),
    ("misses", Integer),
    ("invalidations", Integer),
    ("entries", Integer),
    ("bytes", Integer),
    ("copy", Text),
    ("copy_rows", Integer),
    ("copy_hits", Integer),
    ("copy_definition", Text),
];

/// A template counts in full towards each table that it reads.
pub(super) async fn run(
    access: &Authorized<'_>,
    database: &Database,
    mut copies: Vec<Report>,
) -> Result<Rows, Failure> {
    let relations = survey::relations(&access.client).await.map_err(unavailable)?;
    let mut readers: HashMap<u32, Vec<Usage>> = HashMap::new();
    for group in database.templates().iter().filter_map(|template| template.group()) {
        let tables = group.tags().plan().uses.iter().flat_map(|one| one.sources.iter().chain([&one.table]));
        for oid in tables.map(|table| table.oid).collect::<BTreeSet<_>>() {
            readers.entry(oid).or_default().push(group.usage());
        }
    }
    let describe = |relation: &Relation| {
        let usages = readers.get(&relation.oid).map_or(&[][..], Vec::as_slice);
        let sum = |count: fn(&Usage) -> u64| usages.iter().map(count).sum::<u64>();
        let mut values = row([
            &relation.quoted,
            &changes(relation),
            &relation.identity.label(),
            &usages.len(),
            &sum(|usage| usage.hits),
            &sum(|usage| usage.misses),
            &sum(|usage| usage.invalidations),
            &sum(|usage| usage.entries),
            &sum(|usage| usage.bytes),
        ]);
        let is_its = |copy: &Report| copy.schema == relation.schema && copy.table == relation.name;
        let copy = copies.iter().position(is_its).map(|at| copies.remove(at));
        values.extend(copy.iter().flat_map(copy_columns));
        values.resize(COLUMNS.len(), None);
        values
    };
    let mut rows: Rows = relations.iter().map(describe).collect();
    // Cache tables whose table is gone.
    for copy in copies {
        let (mut values, last) = (row([&format!("{}.{}", copy.schema, copy.table)]), copy_columns(&copy));
        values.resize(COLUMNS.len() - last.len(), None);
        rows.push([values, last].concat());
    }
    Ok(rows)
}

fn copy_columns(copy: &Report) -> Vec<Option<String>> {
    row([&copy.state, &copy.rows, &copy.hits, &copy.definition])
}

fn changes(relation: &Relation) -> &'static str {
    match relation.kind {
        Kind::Publishable if relation.published => "published",
        Kind::Publishable => "not published",
        Kind::Keyless => "no usable identity",
        Kind::Unstreamed => "unlogged or foreign",
        Kind::Partitioned => "by partition",
        Kind::Materialized => "by refresh",
    }
}
