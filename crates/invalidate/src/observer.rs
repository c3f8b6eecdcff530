//! What the cycle reports about itself.

use std::time::Duration;

/// What decided that results had to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A change to a table, with no closer look at its rows.
    Table,
    Row,
    Poll,
    /// A validity check found a change.
    Validity,
    /// DDL, or a change of roles, owners or settings.
    Catalog,
    /// The stream was lost or let go.
    Stream,
    /// An operator's command, or new rules.
    Flush,
    /// The table of templates was full.
    Templates,
}

impl Cause {
    pub const ALL: &[Self] = &[
        Self::Table,
        Self::Row,
        Self::Poll,
        Self::Validity,
        Self::Catalog,
        Self::Stream,
        Self::Flush,
        Self::Templates,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Row => "row",
            Self::Poll => "poll",
            Self::Validity => "validity",
            Self::Catalog => "catalog",
            Self::Stream => "stream",
            Self::Flush => "flush",
            Self::Templates => "templates",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PollOutcome {
    Answered,
    /// It met a lock, ran out of time or rows, or could not be run. The row conditions decided.
    Failed,
    /// It has cost more than it saved, and was not sent. The row conditions decided.
    Skipped,
}

impl PollOutcome {
    pub const ALL: &[Self] = &[Self::Answered, Self::Failed, Self::Skipped];

    pub fn label(self) -> &'static str {
        match self {
            Self::Answered => "answered",
            Self::Failed => "failed",
            Self::Skipped => "skipped",
        }
    }
}

pub trait Observer: Send + Sync {
    fn invalidated(&self, cause: Cause, entries: usize);
    /// A cycle has published. `deciding` is the part of `took` that went into its batch, polls included.
    fn cycled(&self, took: Duration, deciding: Duration);
    fn polled(&self, outcome: PollOutcome, took: Duration);
    /// A table under validity periods has been checked.
    fn validated(&self, _took: Duration) {}
    /// From a commit, by the server's clock, to the publishing of its invalidations, by ours.
    fn applied(&self, lag: Duration);
}
