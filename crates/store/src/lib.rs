//! Cached results, their fills and their parameter indexes.
//!
//! A result enters the [`Store`] only through a [`Fill`] that was registered in its template's [`Group`] first, so
//! whatever invalidates a result also cancels a query that is still on its way to becoming one.

mod draft;
mod entry;
mod filter;
mod group;
mod index;
mod instances;
mod store;
mod tags;

pub use draft::Draft;
pub use entry::{Entry, Fill, Origin};
pub use group::{Doomed, Group, Usage};
pub use store::{Limits, Lookup, Store};
pub use tags::{Tags, Values, Watch};
