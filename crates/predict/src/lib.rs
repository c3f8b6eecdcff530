//! Refresh priorities, access paths and containment, with no I/O and the time passed in.

pub mod containment;
pub mod paths;
pub mod refresh;
