//! The `[refresh]` section.

use std::time::Duration;

use pglarder_predict::refresh::Scheduler;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refresh {
    pub(crate) enabled: bool,
    pub(crate) scheduler: Scheduler,
    /// The statement time-out of a refresh.
    pub(crate) timeout: Duration,
    /// Whether queries, with their parameters, are saved in the state directory.
    pub(crate) warm_restart: bool,
}

impl Default for Refresh {
    fn default() -> Self {
        Self { enabled: true, scheduler: Scheduler::default(), timeout: Duration::from_mins(2), warm_restart: true }
    }
}
