use super::hours::spans;
use super::*;

const START: Duration = Duration::from_hours(20_000 * 24);
const SECOND: Duration = Duration::from_secs(1);
const AGEING: Standing = Standing::Ageing { accepted: None };

fn minutes(count: u64) -> Duration {
    START + Duration::from_mins(count)
}

/// One event a second: `r` is a read, and `c` a change.
fn after(events: &str, cost: Duration) -> History {
    let mut history = History::new(START, cost);
    for (second, event) in (1..).zip(events.chars()) {
        match event {
            'r' => history.used(START + SECOND * second, 1),
            _ => history.checked(START + SECOND * second, true),
        }
    }
    history
}

fn is_chosen(history: &History, standing: Standing, now: Duration, load: f64) -> bool {
    let scheduler = Scheduler::default();
    let candidate = scheduler.priority(history, standing, now).map(|priority| ((), priority));
    !scheduler.choose(candidate.into_iter().collect(), 0, load).is_empty()
}

#[test]
fn an_invalidated_result_is_refreshed_while_reads_keep_up_with_changes() {
    let many_reads = "r".repeat(100);
    for (events, expected) in [
        ("rc", false),
        ("rrc", true),
        ("rcrc", true),
        ("rcrcc", false),
        ("rcrccrc", false),
        ("rcrccrrc", true),
        (&format!("{many_reads}{}", "c".repeat(16)), true),
        (&format!("{many_reads}{}", "c".repeat(17)), false),
    ] {
        assert_eq!(is_chosen(&after(events, SECOND), Standing::Dirty, minutes(5), 0.0), expected, "{events}");
    }
    assert!(!is_chosen(&after("rrc", SECOND / 10), Standing::Dirty, minutes(5), 0.0));
    assert!(!is_chosen(&after("rr", SECOND), Standing::Covered, minutes(500), 0.0));
}

#[test]
fn the_quickest_go_first_on_the_connections_that_clients_leave() {
    let scheduler = Scheduler::default();
    let order = |running, load| {
        let priority = |cost| scheduler.priority(&after("rrc", SECOND * cost), Standing::Dirty, minutes(1)).unwrap();
        scheduler.choose([9, 1, 3].map(|cost| (cost, priority(cost))).into(), running, load)
    };
    assert_eq!(order(0, 0.0), [1, 3]);
    assert_eq!(order(1, 0.0), [1]);
    assert_eq!(order(0, 9.0), [1]);
    assert_eq!(order(3, 0.0), [0; 0]);
    assert_eq!(order(0, 16.0), [0; 0]);
}

#[test]
fn on_the_first_day_checks_follow_the_time_between_changes_and_the_load() {
    let watched = |changes: u64| {
        let mut history = after("rrrrrrrrrr", SECOND);
        (1..=8).for_each(|hour| history.checked(minutes(hour * 60), hour <= changes));
        history
    };
    assert!(is_chosen(&watched(7), AGEING, minutes(486), 0.0));
    assert!(!is_chosen(&watched(7), AGEING, minutes(486), 8.0));
    assert!(!is_chosen(&watched(0), AGEING, minutes(486), 0.0));
}

#[test]
fn later_the_hours_of_change_and_of_use_count() {
    let mut history = History::new(START, SECOND);
    for hour in 0..7 * 24 {
        history.used(minutes(hour * 60), if hour % 24 == 9 { 20 } else { 0 });
        history.checked(minutes(hour * 60 + 60), hour % 24 == 3);
    }
    let is_due_within = |hour: u64, wait: u64| {
        let (mut history, from) = (history.clone(), (7 * 24 + hour) * 60);
        history.checked(minutes(from), false);
        is_chosen(&history, AGEING, minutes(from + wait), 0.0)
    };
    assert!(is_due_within(9, 10) && is_due_within(8, 30) && is_due_within(3, 40));
    assert!(!is_due_within(3, 5) && !is_due_within(20, 120));
}

#[test]
fn a_result_is_renewed_before_it_is_too_old_for_its_readers() {
    let (history, standing) = (after("rr", SECOND), Standing::Ageing { accepted: Some(SECOND * 30) });
    assert!(!is_chosen(&history, standing, START + SECOND * 20, 0.0));
    assert!(is_chosen(&history, standing, START + SECOND * 28, 0.0));
}

#[test]
fn costly_and_frequent_queries_live_longer() {
    let ends = [("r", 1), ("rrrr", 1), ("rrrr", 9)].map(|(events, cost)| after(events, SECOND * cost).end());
    assert!(ends[0] < ends[1] && ends[1] < ends[2]);
    assert!(!is_chosen(&after("rrrr", SECOND), Standing::Dirty, ends[2], 0.0));
}

#[test]
fn an_interval_is_shared_among_its_hours() {
    assert_eq!(
        spans(minutes(23 * 60 + 30), minutes(25 * 60 + 15)).collect::<Vec<_>>(),
        [(23, 0.5), (0, 1.0), (1, 0.25)]
    );
    assert_eq!(spans(minutes(5), minutes(1)).count(), 0);
    assert!(spans(Duration::ZERO, Duration::MAX).count() <= 14 * 24 + 1);
}

#[test]
fn a_history_survives_as_numbers_and_nonsense_is_refused() {
    let history = after("rrcrc", SECOND);
    let numbers = history.to_numbers();
    assert_eq!(History::from_numbers(&numbers, minutes(1)), Some(history));
    assert_eq!(History::from_numbers(&numbers[1..], minutes(1)), None);
    for at in 0..numbers.len() {
        for nonsense in [f64::NAN, f64::INFINITY, -2.0] {
            let mut numbers = numbers.clone();
            numbers[at] = nonsense;
            assert_eq!(History::from_numbers(&numbers, minutes(1)), None);
        }
    }
}
