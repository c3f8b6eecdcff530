//! Containment, against a real PostgreSQL.

#![allow(clippy::unwrap_used, clippy::panic)]

mod cases;
mod index;
mod random;
mod server;

/// Checks each line `input => expected`, and reports all that differ.
fn check(cases: &str, mut actual: impl FnMut(&str) -> String) {
    let mut wrong = Vec::new();
    for line in cases.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (input, expected) = line.rsplit_once(" => ").unwrap();
        let actual = actual(input);
        if actual != expected {
            wrong.push(format!("{input}\n    expected {expected}\n    got      {actual}"));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}
