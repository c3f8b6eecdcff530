//! `SHOW CACHE STATUS`.

use std::time::{Duration, Instant};

use pglarder_invalidate::{Database, Status};
use pglarder_proxy::ColumnType::Text;
use pglarder_proxy::Rows;

use super::{Columns, Console, row};
use crate::config::{MODES, PRECISIONS, name_of, units};
use crate::metrics::state_label;

pub(super) const COLUMNS: Columns = &[("name", Text), ("value", Text)];

pub(super) fn run(console: &Console, database: &Database) -> Rows {
    let (store, options) = (console.cache.store(), console.cache.options());
    let (policy, totals) = (console.policy.lock().clone(), console.metrics.totals());
    let status = database.status();
    let mut rows = vec![row([&"database", &database.name()]), row([&"stream", &state_label(&status)])];
    match status {
        Status::Down(why) | Status::Watching(why) => rows.push(row([&"problem", &why])),
        Status::Streaming { guarded } => rows.push(row([&"event_triggers", &if guarded { "on" } else { "off" }])),
        Status::Idle | Status::Starting => {}
    }
    if let Some(staleness) = database.freshness().staleness(Instant::now()) {
        rows.push(row([&"staleness", &format!("{}ms", staleness.as_millis())]));
    }
    // A checked result was in the cache, so in shadow mode this is the rate that there would have been.
    let found = totals.hits + totals.checked;
    let per_mille = (u128::from(found) * 1000).checked_div(u128::from(found + totals.misses)).unwrap_or(0);
    rows.extend([
        row([&"max_staleness", &units::duration(options.max_staleness)]),
        row([&"mode", &name_of(MODES, &policy.mode)]),
        row([&"invalidation", &name_of(PRECISIONS, &options.precision)]),
        row([&"verify", &policy.verify]),
        row([&"hit_rate", &format!("{}.{}%", per_mille / 10, per_mille % 10)]),
        row([&"hits", &totals.hits]),
        row([&"checked", &totals.checked]),
        row([&"misses", &totals.misses]),
        row([&"bypasses", &totals.bypasses]),
        row([&"mismatches", &totals.mismatches]),
        row([&"invalidations", &totals.invalidations]),
        row([&"evictions", &store.evictions()]),
        row([&"entries", &store.entries()]),
        row([&"memory", &units::rounded_size(store.bytes() as u64)]),
        row([&"max_memory", &units::exact_size(options.limits.max_bytes as u64)]),
        row([&"uptime", &units::duration(Duration::from_secs(console.started.elapsed().as_secs()))]),
        row([&"version", &env!("CARGO_PKG_VERSION")]),
    ]);
    rows
}
