use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take. It turns a hang into a failure, and is no claim about speed.
pub const DEADLINE: Duration = Duration::from_secs(30);

/// Polls until `condition` holds. `what` completes the sentence "gave up waiting until …".
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_in_time(condition), "gave up waiting until {what}");
}

pub(crate) fn holds_in_time(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + DEADLINE;
    let mut pause = Duration::from_millis(1);
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(25));
    }
    true
}
