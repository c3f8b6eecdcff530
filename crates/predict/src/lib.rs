//! Refresh priorities, access paths and containment, with no I/O and the time passed in.

pub mod refresh;
