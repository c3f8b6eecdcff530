//! A histogram over the hours of the day.

use std::time::Duration;

pub(super) const SLOTS: usize = 24;
const HOUR: u64 = 3600;
/// A longer interval is spread as evenly by its last stretch of this length.
const LONGEST: Duration = Duration::from_hours(14 * 24);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Hours(pub(super) [f64; SLOTS]);

impl Hours {
    pub(super) fn at(&self, slot: usize) -> f64 {
        self.0.get(slot).copied().unwrap_or(0.0)
    }

    pub(super) fn add(&mut self, slot: usize, amount: f64) {
        if let Some(count) = self.0.get_mut(slot) {
            *count += amount;
        }
    }

    pub(super) fn total(&self) -> f64 {
        self.0.iter().sum()
    }

    pub(super) fn halve(&mut self) {
        self.0 = self.0.map(|count| count / 2.0);
    }
}

pub(super) fn slot(at: Duration) -> usize {
    usize::try_from(at.as_secs() / HOUR % SLOTS as u64).unwrap_or(0)
}

pub(super) fn in_hours(time: Duration) -> f64 {
    time.as_secs_f64() / 3600.0
}

/// Each slot that an interval touches, with the share of an hour that it spends there.
pub(super) fn spans(from: Duration, to: Duration) -> impl Iterator<Item = (usize, f64)> {
    let mut at = from.max(to.saturating_sub(LONGEST));
    std::iter::from_fn(move || {
        let end = Duration::from_secs((at.as_secs() / HOUR + 1).saturating_mul(HOUR)).min(to);
        let length = end.checked_sub(at).filter(|length| !length.is_zero())?;
        Some((slot(std::mem::replace(&mut at, end)), in_hours(length)))
    })
}
