//! The metrics of cache tables.

use std::time::Duration;

use prometheus::{Counter, IntCounter};

use super::Metrics;
use super::family::Families;

pub(super) struct CacheTables {
    probing: Counter,
    loaded: IntCounter,
    evicted: IntCounter,
    rebuilds: IntCounter,
}

impl CacheTables {
    pub(super) fn new(new: &Families) -> prometheus::Result<Self> {
        Ok(Self {
            probing: new.counter("cache_table_probe_seconds_total", "Time spent choosing where a query runs.")?,
            loaded: new.counter("cache_table_loaded_rows_total", "Rows loaded into on-demand cache tables.")?,
            evicted: new.counter("cache_table_evicted_rows_total", "Rows evicted from on-demand cache tables.")?,
            rebuilds: new.counter("cache_table_rebuilds_total", "Times that a database's copies were given up.")?,
        })
    }
}

impl pglarder_tables::Observer for Metrics {
    fn probed(&self, took: Duration) {
        self.cache_tables.probing.inc_by(took.as_secs_f64());
    }

    fn loaded(&self, rows: usize) {
        self.cache_tables.loaded.inc_by(rows as u64);
    }

    fn evicted(&self, rows: usize) {
        self.cache_tables.evicted.inc_by(rows as u64);
    }

    fn rebuilding(&self) {
        self.cache_tables.rebuilds.inc();
    }
}
