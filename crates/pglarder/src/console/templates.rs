//! `SHOW CACHE TEMPLATES`.

use std::cmp::Reverse;

use pglarder_invalidate::{Database, Template};
use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::Rows;

use super::{Columns, row};

pub(super) const COLUMNS: Columns = &[
    ("hits", Integer),
    ("misses", Integer),
    ("invalidations", Integer),
    ("entries", Integer),
    ("bytes", Integer),
    ("saved_ms", Integer),
    ("template", Text),
    ("not_cached", Text),
];

/// Those that saved most come first.
pub(super) fn run(database: &Database) -> Rows {
    let describe = |template: &Template| {
        let usage = template.group().map(|group| group.usage()).unwrap_or_default();
        let text = pglarder_sql::display(template.text());
        let saved = usage.saved.as_millis();
        let mut row =
            row([&usage.hits, &usage.misses, &usage.invalidations, &usage.entries, &usage.bytes, &saved, &text]);
        row.push(template.refusal().map(|refusal| refusal.to_string()));
        ((Reverse((usage.saved, usage.hits, usage.misses)), text), row)
    };
    let templates = database.templates();
    // A write's template is only a set of names, which would mean nothing to the reader.
    let mut rows: Vec<_> = templates.iter().filter(|one| one.is_read()).map(|one| describe(one)).collect();
    rows.sort_unstable();
    rows.into_iter().map(|(_, row)| row).collect()
}
