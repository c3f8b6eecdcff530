//! `SHOW CACHE TABLES`.

use std::collections::{BTreeSet, HashMap};

use pglarder_invalidate::Database;
use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::{Failure, Rows};
use pglarder_store::Usage;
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
];

/// A template counts in full towards each table that it reads.
pub(super) async fn run(access: &Authorized<'_>, database: &Database) -> Result<Rows, Failure> {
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
        row([
            &relation.quoted,
            &changes(relation),
            &relation.identity.label(),
            &usages.len(),
            &sum(|usage| usage.hits),
            &sum(|usage| usage.misses),
            &sum(|usage| usage.invalidations),
            &sum(|usage| usage.entries),
            &sum(|usage| usage.bytes),
        ])
    };
    Ok(relations.iter().map(describe).collect())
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
