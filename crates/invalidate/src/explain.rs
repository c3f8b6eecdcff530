//! How the changes of each of a template's tables are decided, in words.

use pglarder_sql::{Column, Storage};

use crate::poll_sql::PollQuery;
use crate::{Precision, Template};

pub struct Explanation {
    /// As `schema.name`.
    pub table: String,
    pub columns: Vec<String>,
    pub decided_by: String,
    pub polling_sql: Option<String>,
    /// What REPLICA IDENTITY FULL would add, if anything.
    pub full_identity_gains: Option<String>,
}

/// One for each mention of a table.
pub fn explain(template: &Template, precision: Precision) -> Vec<Explanation> {
    let Some(tags) = template.group().map(|group| group.tags()) else { return Vec::new() };
    let plan = tags.plan();
    let explain = |(at, (table_use, watch)): (usize, (&pglarder_sql::TableUse, &pglarder_store::Watch))| {
        let stored = |storage| table_use.sources.iter().any(|source| source.storage == storage);
        let relied = template.reliances().iter().filter(|(table, _)| table_use.sources.iter().any(|one| table.is(one)));
        let period = relied.map(|(_, period)| *period).min();
        let streamed = !stored(Storage::Materialized) && period.is_none();
        let by_row = streamed && precision >= Precision::Row && watch.narrows(|column| column.table_use == at);
        let poll = (streamed && precision == Precision::Poll).then(|| PollQuery::new(plan, at, |_| true)).flatten();
        let decided_by = match (by_row, &poll) {
            _ if !streamed => "REFRESH MATERIALIZED VIEW",
            (true, Some(_)) => "row conditions, then a polling query",
            (false, Some(_)) => "a polling query",
            (true, None) => "row conditions",
            (false, None) => "table and columns",
        };
        let unkeyed = |name: &str| !table_use.sources.iter().all(|source| source.key.iter().any(|key| key == name));
        let compared = watch.inputs().iter().filter(|column: &&Column| column.table_use == at && unkeyed(&column.name));
        let compared: Vec<&str> = compared.map(|column| column.name.as_str()).collect();
        let mut gains = Vec::new();
        if table_use.columns.iter().any(|name| unkeyed(name)) {
            gains.push("updates that change none of these columns would be ignored".to_owned());
        }
        if !compared.is_empty() && (by_row || poll.is_some()) {
            gains.push(format!("updates and deletes could be narrowed by their old {}", compared.join(", ")));
        }
        Explanation {
            table: format!("{}.{}", table_use.table.schema, table_use.table.name),
            columns: table_use.columns.iter().cloned().collect(),
            decided_by: period.map_or(decided_by.to_owned(), |period| format!("a validity check, after {period:?}")),
            polling_sql: poll.map(|poll| poll.sql),
            full_identity_gains: (streamed && stored(Storage::Keyed) && !gains.is_empty()).then(|| gains.join("; ")),
        }
    };
    plan.uses.iter().zip(tags.watches()).enumerate().map(explain).collect()
}
