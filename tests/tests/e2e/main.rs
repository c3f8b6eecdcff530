//! The end-to-end tests. They are modules of one binary, which is linked once.

#![cfg(test)]

mod admin;
mod cli;
mod config;
mod demo;
mod doctor;
mod drivers;
mod harness;
mod metrics;
mod precision;
mod setup;
mod signals;
mod verify;
