//! What cache tables report for the metrics.

use std::time::Duration;

/// Each has to be quick.
pub trait Observer: Send + Sync {
    /// Time that went into choosing between a query's two plans.
    fn probed(&self, took: Duration);
    /// Rows that were fetched for cache keys and references.
    fn loaded(&self, rows: usize);
    fn evicted(&self, rows: usize);
    /// A replica that was in use has ended, and another has to be built.
    fn rebuilding(&self);
}
