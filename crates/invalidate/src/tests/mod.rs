//! Tests against PostgreSQL. They are unit tests because only those can plant a fault.

mod generate;
mod property;
mod rig;

use crate::{Cache, Cause, Database, Observer, Options, PollOutcome, SearchPath};
