//! The series of the background refreshes.

use prometheus::{IntCounter, IntGauge};

use super::add;
use super::family::Families;
use crate::refresh::Ending;

pub(crate) struct Refreshes {
    endings: Vec<IntCounter>,
    queries: IntGauge,
    outdated: IntCounter,
}

impl Refreshes {
    pub(super) fn new(new: &Families) -> prometheus::Result<Self> {
        let endings = Ending::LABELS.map(|label| [label]);
        Ok(Self {
            endings: new.counters(
                "refreshes_total",
                "Background refreshes, by how they ended.",
                ["outcome"],
                endings,
            )?,
            queries: new.gauge("refresh_queries", "Costly queries whose history is kept.")?,
            outdated: new.counter("outdated_hits_total", "Results served within max_age while being refreshed.")?,
        })
    }

    pub(crate) fn ended(&self, ending: Ending) {
        add(&self.endings, ending as usize, 1);
    }

    pub(crate) fn tracking(&self, queries: usize) {
        self.queries.set(i64::try_from(queries).unwrap_or(i64::MAX));
    }

    pub(crate) fn served_outdated(&self) {
        self.outdated.inc();
    }
}
