//! The file of cache table definitions.

use pglarder_tables::fuzzing::reread;

pub fn check(data: &[u8]) {
    if let Ok(text) = str::from_utf8(data) {
        reads_back(text);
    }
}

/// Says whether the text was accepted.
pub(crate) fn reads_back(text: &str) -> bool {
    let Some((stored, written)) = reread(text) else { return false };
    assert_eq!(reread(&written).expect("what was written is readable").0, stored);
    true
}
