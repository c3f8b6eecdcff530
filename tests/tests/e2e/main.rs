//! The end-to-end tests. They are modules of one binary, which is linked once.

#![cfg(test)]

mod admin;
mod applications;
mod cache_tables;
mod cli;
mod config;
mod containment;
mod demo;
mod deploy;
mod differential;
mod doctor;
mod drivers;
mod freshness;
mod harness;
mod limits;
mod metrics;
mod precision;
mod prefetch;
mod protocol;
mod refresh;
mod restart;
mod setup;
mod signals;
mod torture;
mod user_code;
mod validity;
mod verify;
