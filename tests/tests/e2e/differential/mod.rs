//! Seeded random work, done through the proxy and on PostgreSQL alone.
//!
//! `PGLARDER_TEST_SEEDS=100..5000` searches further than the default.

mod messages;
mod queries;

use std::ops::Range;

fn seeds(default: Range<u64>) -> Range<u64> {
    std::env::var("PGLARDER_TEST_SEEDS").map_or(default, |text| {
        let (first, end) = text.split_once("..").expect("seeds are written FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}
