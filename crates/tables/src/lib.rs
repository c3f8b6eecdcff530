//! Cache tables: whole or partial copies of tables in a second PostgreSQL, which answer queries not seen before.
//!
//! Two invariants make a local answer right. Every local row is the upstream's row as of one cycle's snapshot, the same
//! for all tables. And a query runs locally only when every row that can matter to it is known to be there. Whatever
//! casts doubt on either ends the whole replica, and a new one is built.

mod advice;
mod apply;
mod catalog;
mod define;
mod definition;
mod description;
mod directory;
mod error;
mod file;
mod inbox;
mod load;
mod mirror;
mod observer;
mod predicate;
mod probe;
mod readers;
mod replica;
mod rules;
mod schema;
mod server;
mod tables;
mod value;
mod vetting;
mod worker;
mod writer;

pub use advice::Advice;
pub use error::Error;
#[cfg(fuzzing)]
pub use file::fuzzing;
pub use mirror::Report;
pub use observer::Observer;
pub use tables::{Options, Tables};
