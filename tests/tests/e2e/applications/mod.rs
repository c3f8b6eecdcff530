//! Unchanged applications get hits, on real schemas and with production security.

mod audited;
mod contexts;
mod databases;
mod locks;
mod migrations;
mod prepared;
mod schemas;
mod silenced;
mod strict;
mod transactions;
