//! The metrics that are read off the cache at each scrape.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pglarder_invalidate::{Cache, Status};
use prometheus::{Counter, Gauge, IntCounter, IntGauge};

use super::family::Families;

const STATES: [&str; 5] = ["idle", "starting", "streaming", "watching", "down"];

pub(crate) fn state_label(status: &Status) -> &'static str {
    match status {
        Status::Idle => "idle",
        Status::Starting => "starting",
        Status::Streaming { .. } => "streaming",
        Status::Watching(_) => "watching",
        Status::Down(_) => "down",
    }
}

pub(super) struct Levels {
    bytes: IntGauge,
    limit: IntGauge,
    entries: IntGauge,
    templates: IntGauge,
    connections: IntGauge,
    databases: Vec<IntGauge>,
    staleness: Gauge,
    max_staleness: Gauge,
    evictions: IntCounter,
    saved: Counter,
    /// What each live group had saved at the last scrape. Groups come and go, and the counter must never fall.
    counted: Mutex<HashMap<u64, Duration>>,
}

impl Levels {
    pub(super) fn new(new: &Families) -> prometheus::Result<Self> {
        let version = new.gauges("build_info", "Always 1.", "version", &[env!("CARGO_PKG_VERSION")])?;
        version.iter().for_each(IntGauge::inc);
        Ok(Self {
            bytes: new.gauge("cache_bytes", "Memory held by results, their keys and their indexes.")?,
            limit: new.gauge("cache_limit_bytes", "The max_memory setting.")?,
            entries: new.gauge("cache_entries", "Results held.")?,
            templates: new.gauge("templates", "Cacheable templates known.")?,
            connections: new.gauge("connections", "Clients connected.")?,
            databases: new.gauges("databases", "Databases, by the state of their change stream.", "state", &STATES)?,
            staleness: new
                .gauge("staleness_seconds", "Age of the last published cycle, in the database most behind.")?,
            max_staleness: new.gauge("staleness_limit_seconds", "The max_staleness setting.")?,
            evictions: new.counter("evictions_total", "Results dropped to make room.")?,
            saved: new.counter("saved_seconds_total", "Database time that hits would have taken.")?,
            counted: Mutex::default(),
        })
    }

    pub(super) fn measure(&self, cache: &Cache, connections: usize) {
        // Held throughout, so that two scrapes do not both add the same difference.
        let mut counted = self.counted.lock();
        let (store, options, databases) = (cache.store(), cache.options(), cache.databases());
        set(&self.bytes, store.bytes());
        set(&self.limit, options.limits.max_bytes);
        set(&self.entries, store.entries());
        set(&self.connections, connections);
        self.evictions.inc_by(store.evictions().saturating_sub(self.evictions.get()));

        let states: Vec<_> = databases.iter().map(|database| state_label(&database.status())).collect();
        for (gauge, state) in self.databases.iter().zip(STATES) {
            set(gauge, states.iter().filter(|one| **one == state).count());
        }
        let now = Instant::now();
        let staleness = databases.iter().filter_map(|database| database.freshness().staleness(now)).max();
        self.staleness.set(staleness.unwrap_or_default().as_secs_f64());
        self.max_staleness.set(options.max_staleness.as_secs_f64());

        let templates = databases.iter().flat_map(|database| database.templates());
        let saved: HashMap<_, _> =
            templates.filter_map(|template| template.group().map(|group| (group.id(), group.usage().saved))).collect();
        for (id, total) in &saved {
            self.saved.inc_by(total.saturating_sub(counted.get(id).copied().unwrap_or_default()).as_secs_f64());
        }
        set(&self.templates, saved.len());
        *counted = saved;
    }
}

fn set(gauge: &IntGauge, value: usize) {
    gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
}
