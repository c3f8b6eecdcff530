//! The end-to-end tests. They are modules of one binary, which is linked once.

#![cfg(test)]

mod drivers;
mod harness;
