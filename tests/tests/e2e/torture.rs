//! Short runs of `scripts/torture`.

use std::process::Command;

use pglarder_tests::pglarder;

/// The exit code, and all that was printed.
fn torture(arguments: &str) -> (Option<i32>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_torture"));
    let output = command.args(arguments.split(' ')).env("PGLARDER_TEST_BINARY", pglarder().get_program()).output();
    let output = output.unwrap();
    (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// A line that the report leaves out counts as 0.
fn count(report: &str, name: &str) -> u64 {
    let line = report.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(':'));
    line.map_or(0, |number| number.trim().parse().unwrap())
}

#[track_caller]
fn catches(arguments: &str, promises: &[&str]) {
    let (code, report) = torture(arguments);
    assert_eq!(code, Some(1), "{report}");
    for promise in promises {
        assert!(report.contains(&format!("VIOLATION of promise {promise}")), "no breach of {promise}:\n{report}");
    }
    assert!(!report.contains("to Profile { route: Direct"), "PostgreSQL itself was accused:\n{report}");
}

#[test]
fn the_promises_hold_through_every_fault() {
    let (code, report) = torture("--seed 1 --rounds 1 --seconds 900");
    assert_eq!((code, count(&report, "faults")), (Some(0), 11), "{report}");
    let features = ["hits", "derived answers", "cache table answers", "polls", "prefetches", "remainders", "refreshes"];
    for exercised in features.into_iter().chain(["validity checks", "rollbacks", "rows that lost a commit"]) {
        assert!(count(&report, exercised) > 0, "no {exercised}:\n{report}");
    }
}

#[test]
fn a_function_that_lies_is_caught() {
    catches("--seed 1 --plant function --faults none --seconds 300", &["2", "3", "4"]);
}

#[test]
fn a_proxy_that_trusts_a_silent_stream_is_caught() {
    catches("--seed 1 --plant staleness --faults half-open --seconds 300", &["3", "5"]);
}

#[test]
fn a_wrong_argument_is_named() {
    for (arguments, named) in [("--faults restart,fire", "\"fire\""), ("--seed", "--seed takes"), ("--sed=1", "--sed")]
    {
        let (code, report) = torture(arguments);
        assert!(code == Some(2) && report.lines().next().unwrap().contains(named), "{report}");
    }
}
