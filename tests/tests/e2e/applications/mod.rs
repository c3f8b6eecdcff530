//! Unchanged applications get hits, on real schemas and with production security.

mod contexts;
mod databases;
mod schemas;
mod strict;
mod transactions;
