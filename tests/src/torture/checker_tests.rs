//! Histories written by hand, with times in milliseconds. Row 0 of every table begins with the value 0.

use super::checker::Promise::{BoundedStaleness, NoLeaks, ReadYourWrites};
use super::checker::{Fact, Promise, Read};
use super::history::History;
use super::model::Consistency::{self, Aged, Default, Strict};
use super::model::Route::{self, Direct, First, Second};
use super::model::{GRANTED, REVOKED, Register, Table, Time};

const ITEM: Register = Register(Table::Item, 0);
const OLD: Fact = Fact::Is(ITEM, 0);
const NEW: Fact = Fact::Is(ITEM, 5);

fn write(history: &mut History, register: Register, value: u32, route: Route, sent: u64, acknowledged: Option<u64>) {
    history.send(register, value, route, Time::from_millis(sent));
    if let Some(at) = acknowledged {
        history.acknowledge(register, value, Time::from_millis(at));
    }
}

/// The value 5, sent at 100 and acknowledged at 200.
fn written(register: Register, route: Route) -> History {
    let mut history = History::default();
    write(&mut history, register, 5, route, 100, Some(200));
    history
}

/// Judges a read through the first proxy.
fn judge(history: &History, consistency: Consistency, [began, answered]: [u64; 2], fact: Fact) -> Option<Promise> {
    let [began, answered] = [began, answered].map(Time::from_millis);
    Read { route: First, consistency, began, answered }.judge(fact, history)
}

#[test]
fn a_commit_is_due_at_once_only_through_its_own_proxy() {
    assert_eq!(judge(&written(ITEM, First), Default, [201, 202], OLD), Some(ReadYourWrites));
    assert_eq!(judge(&written(ITEM, First), Default, [201, 202], NEW), None);
    assert_eq!(judge(&written(ITEM, Second), Default, [201, 202], OLD), None);
}

#[test]
fn any_commit_is_due_after_max_staleness() {
    assert_eq!(judge(&written(ITEM, Direct), Default, [1200, 9000], OLD), None);
    assert_eq!(judge(&written(ITEM, Direct), Default, [1201, 1202], OLD), Some(BoundedStaleness));
}

#[test]
fn any_commit_is_due_at_once_to_a_strict_read() {
    for route in [Second, Direct] {
        assert_eq!(judge(&written(ITEM, route), Strict, [201, 202], OLD), Some(Promise::Strict));
    }
}

#[test]
fn a_read_that_overlaps_a_commit_may_see_either_value_however_long_it_takes() {
    for fact in [OLD, NEW] {
        assert_eq!(judge(&written(ITEM, First), Strict, [199, 20_000], fact), None);
        assert_eq!(judge(&written(ITEM, First), Strict, [50, 100], fact), None);
    }
}

#[test]
fn a_value_that_nobody_has_asked_to_commit_is_a_leak() {
    assert_eq!(judge(&written(ITEM, First), Default, [50, 99], NEW), Some(NoLeaks));
    assert_eq!(judge(&written(ITEM, First), Default, [300, 301], Fact::Is(ITEM, 9)), Some(NoLeaks));
}

#[test]
fn a_result_after_a_revocation_is_a_leak_whatever_age_the_session_accepts() {
    let permit = Register(Table::Permit, 0);
    let [served, denied] = [GRANTED, REVOKED].map(|place| Fact::Among(permit, 1 << place));
    assert_eq!(judge(&written(permit, First), Aged, [201, 202], served), Some(NoLeaks));
    assert_eq!(judge(&written(permit, First), Aged, [201, 202], denied), None);
    assert_eq!(judge(&written(permit, Direct), Aged, [1200, 1201], served), None);
    assert_eq!(judge(&written(permit, Direct), Aged, [1201, 1202], served), Some(NoLeaks));
}

#[test]
fn a_validity_period_loosens_only_outside_writes_to_default_reads() {
    let note = Register(Table::Note, 0);
    let old = Fact::Is(note, 0);
    assert_eq!(judge(&written(note, Direct), Default, [1700, 1701], old), None);
    assert_eq!(judge(&written(note, Direct), Default, [1701, 1702], old), Some(BoundedStaleness));
    assert_eq!(judge(&written(note, Direct), Strict, [201, 202], old), Some(Promise::Strict));
    assert_eq!(judge(&written(note, First), Default, [201, 202], old), Some(ReadYourWrites));
}

#[test]
fn max_age_loosens_own_writes_for_a_while() {
    assert_eq!(judge(&written(ITEM, First), Aged, [2200, 2201], OLD), None);
    assert_eq!(judge(&written(ITEM, First), Aged, [2201, 2202], OLD), Some(BoundedStaleness));
}

#[test]
fn a_write_of_unknown_outcome_is_possible_until_the_next_is_due_and_never_due_itself() {
    let mut history = History::default();
    write(&mut history, ITEM, 5, First, 100, None);
    for fact in [OLD, NEW] {
        assert_eq!(judge(&history, Strict, [5000, 5001], fact), None);
    }
    write(&mut history, ITEM, 9, First, 6000, Some(6001));
    assert_eq!(judge(&history, Default, [6002, 6003], NEW), Some(ReadYourWrites));
}

#[test]
fn losing_a_commit_is_an_outside_write_of_the_older_value() {
    let mut history = written(ITEM, First);
    assert!(history.survive(ITEM, 0, Time::from_millis(500)));
    assert_eq!(judge(&history, Default, [300, 301], OLD), Some(ReadYourWrites));
    assert_eq!(judge(&history, Strict, [501, 502], OLD), None);
    assert_eq!(judge(&history, Default, [501, 502], NEW), None);
    assert_eq!(judge(&history, Strict, [501, 502], NEW), Some(Promise::Strict));
    assert_eq!(judge(&history, Default, [1501, 1502], NEW), Some(BoundedStaleness));
    assert!(!written(ITEM, First).survive(ITEM, 5, Time::from_millis(500)));
}

#[test]
fn an_absent_row_is_judged_too() {
    // The item moves to shelf 1, which is in place 1 until it moves to place 2.
    let mut history = written(ITEM, First);
    for absent in [Fact::Among(ITEM, 0b1101), Fact::Unjoined(ITEM, 1)] {
        assert_eq!(judge(&history, Default, [199, 202], absent), None);
        assert_eq!(judge(&history, Default, [201, 202], absent), Some(ReadYourWrites));
    }
    write(&mut history, Register(Table::Shelf, 1), 6, First, 300, Some(400));
    assert_eq!(judge(&history, Default, [401, 402], Fact::Unjoined(ITEM, 1)), None);
    assert_eq!(judge(&history, Default, [401, 402], Fact::Unjoined(ITEM, 2)), Some(ReadYourWrites));
}

#[test]
fn old_writes_are_forgotten_and_their_values_stay_stale() {
    let mut history = History::default();
    for second in 1..=1200 {
        let (value, at) = (history.claim(ITEM, 1).unwrap(), second * 1000);
        assert_eq!(history.claim(ITEM, 1), None);
        write(&mut history, ITEM, value, Direct, at, Some(at));
        history.release(ITEM);
    }
    assert_eq!(history.writes(ITEM).count(), 122);
    assert_eq!(judge(&history, Default, [1_200_000, 1_200_001], NEW), Some(BoundedStaleness));
    assert_eq!(judge(&history, Default, [1000, 1_200_001], NEW), None);
}
