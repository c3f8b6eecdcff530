//! Answers a select-project-join query from the rows of others.
//!
//! A [`Bound`] is a template's [`Shape`](pglarder_sql::Shape) with one execution's values and result formats. A reply
//! is raw frames: a `RowDescription` or none, `DataRow`s, and a `CommandComplete`. Whatever cannot be done exactly as
//! in PostgreSQL gives `None`, and then the query has to go upstream.
//!
//! On a miss whose plan has a shape:
//!
//! 1. [`Index::advise`] says whether to search, and whether to keep the result. If neither, there is no more to do.
//! 2. [`Bound::new`] binds it.
//! 3. [`Index::containing`] gives candidates. Call [`derive()`] on each that is alive and fresh, until one answers.
//! 4. Otherwise [`Index::overlapping`] gives probes, for which [`remainder`] writes the query of the missing rows.
//! 5. [`Index::insert`] records a stored result.
//!
//! Apart from that, [`union`] writes one query from whose reply [`derive()`] answers several.
//!
//! The caller sees to three things. Queries that meet here have the same database, catalog epoch, role and session
//! context. A derived reply is as old as its source, and is stale whenever its source is. A probe and its remainder
//! come from the same database state.

mod bound;
mod derive;
mod family;
mod graph;
mod index;
mod relation;
mod reply;
mod rewrite;
mod write;

pub use bound::{Bound, Formats};
pub use derive::derive;
pub use family::Advice;
pub use index::{Candidate, Index};
pub use relation::{Relation, classify};
pub use reply::Wanted;
pub use rewrite::{Remainder, remainder, union};
pub use write::Rewritten;

/// A test with its values, which are sorted and distinct. Only `Eq` can have more or fewer than one.
type Test = pglarder_sql::shape::Test<Vec<pglarder_sql::shape::Datum>>;
