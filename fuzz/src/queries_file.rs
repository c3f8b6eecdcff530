//! The file of queries for a warm restart. Its checksum is made to fit, so that the records are reached.

use pglarder::fuzzing::reread;

/// The numbers in a query's history.
const HISTORY: u8 = 77;

pub fn check(data: &[u8]) {
    // A record ends with its history, which would be most of a short input.
    let completed = [data, &[0, 0, 0, HISTORY], &[0; 8 * HISTORY as usize]].concat();
    for (queries, written) in [data, &completed].into_iter().filter_map(reread) {
        assert_eq!(reread(&written).expect("what was written is readable").0, queries);
    }
}
