//! When a query has been read and when its result has changed, and what that predicts.

use std::time::Duration;

use super::hours::{Hours, SLOTS, in_hours, slot, spans};

const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);
const LONGEST_LIFE: Duration = Duration::from_hours(7 * 24);
/// Once the histograms span this long, they are halved, so that old habits fade.
const MEMORY: Duration = Duration::from_hours(28 * 24);
/// The most changes that past reads can pay for. It bounds the refreshes after the last reader has left.
const MAX_BALANCE: f64 = 16.0;
/// In hours, the time between changes that is assumed of a new query.
const PRIOR_GAP: f64 = 1.0 / 6.0;
/// Against the threshold, this has a new query checked sixteen times between two of its changes.
const FIRST_DAY_WEIGHT: f64 = 4.0;
/// The weights of D, R and U. D alone tells one query's pace from another's, so it counts most.
const WEIGHTS: [f64; 3] = [10.0, 0.6, 0.2];
/// The exponent by which uncertainty falls with days of experience.
const DECAY: i32 = 2;
const EXPIRY_MARGIN: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq)]
pub struct History {
    /// The start of the time that the histograms stand for.
    since: Duration,
    last_used: Duration,
    /// When the result was last fetched or checked.
    updated: Duration,
    cost: Duration,
    /// Reads less changes. While it is negative, the result changes faster than it is read.
    balance: f64,
    uses: Hours,
    /// Each dirty interval adds one, shared among the slots that it spans.
    changes: Hours,
    /// The hours in which a change would have been noticed.
    watched: Hours,
}

impl History {
    /// Of a query that has just run, with no use counted yet.
    pub fn new(now: Duration, cost: Duration) -> Self {
        let [uses, changes, watched] = <[Hours; 3]>::default();
        Self { since: now, last_used: now, updated: now, cost, balance: 0.0, uses, changes, watched }
    }

    pub fn used(&mut self, now: Duration, times: u32) {
        if times == 0 {
            return;
        }
        if now.saturating_sub(self.since) > MEMORY {
            self.since = now.saturating_sub(MEMORY / 2);
            for histogram in [&mut self.uses, &mut self.changes, &mut self.watched] {
                histogram.halve();
            }
        }
        self.uses.add(slot(now), times.into());
        self.balance = (self.balance + f64::from(times)).min(MAX_BALANCE);
        self.last_used = now;
    }

    /// The query was sent at `asked`, and took this long.
    pub fn ran(&mut self, asked: Duration, cost: Duration) {
        self.updated = asked;
        self.cost = (self.cost / 2).saturating_add(cost / 2);
    }

    /// It has turned out whether the result changed between its last update and `at`.
    pub fn checked(&mut self, at: Duration, changed: bool) {
        let length: f64 = spans(self.updated, at).map(|(_, share)| share).sum();
        for (slot, share) in spans(self.updated, at) {
            self.watched.add(slot, share);
            if changed {
                self.changes.add(slot, share / length);
            }
        }
        self.updated = self.updated.max(at);
        if changed {
            self.lapsed();
        }
    }

    /// The result is of no more use, whether or not it has changed.
    pub fn lapsed(&mut self) {
        self.balance = (self.balance - 1.0).max(-1.0);
    }

    pub fn cost(&self) -> Duration {
        self.cost
    }

    pub fn is_repeated(&self) -> bool {
        self.uses.total() > 1.0
    }

    /// When to forget the query unless it is read again: later for a costly, frequent one.
    pub fn end(&self) -> Duration {
        self.last_used.saturating_add(self.lifetime())
    }

    pub fn has_ended(&self, now: Duration) -> bool {
        now > self.end()
    }

    /// Whether its result should be among the last to be evicted: for an hour for each day of its lifetime.
    pub fn is_popular(&self, now: Duration) -> bool {
        self.is_repeated() && now.saturating_sub(self.last_used) < self.lifetime() / 24
    }

    /// Whether a refresh has to begin now to be done before the result is older than its readers accept.
    pub fn is_expiring(&self, accepted: Duration, now: Duration) -> bool {
        self.age(now).saturating_add(self.cost.saturating_mul(2)).saturating_add(EXPIRY_MARGIN) >= accepted
    }

    pub(super) fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(self.updated)
    }

    pub(super) fn is_read_enough(&self) -> bool {
        self.balance >= 0.0
    }

    /// Whether the coming hour usually brings a read, and no fewer reads than changes.
    pub(super) fn expects_readers(&self, now: Duration) -> bool {
        !self.is_new(now) && self.expected_uses(now) >= self.dirtiness(now, now.saturating_add(HOUR)).max(1.0)
    }

    /// The paper's age × (D + R + U), with the age in hours; on the first day, the age over the time between changes.
    pub(super) fn urgency(&self, now: Duration) -> f64 {
        let age = in_hours(self.age(now));
        if self.is_new(now) {
            return FIRST_DAY_WEIGHT * age * (self.changes.total() + 1.0) / (self.watched.total() + PRIOR_GAP);
        }
        let days = spans(self.updated, now).map(|(slot, share)| share * self.watched.at(slot)).sum::<f64>() / age;
        let uncertainty = days.max(1.0).powi(-DECAY);
        let terms = [self.dirtiness(self.updated, now), self.expected_uses(now).ln_1p(), uncertainty];
        age * terms.iter().zip(WEIGHTS).map(|(term, weight)| term * weight).sum::<f64>()
    }

    fn lifetime(&self) -> Duration {
        let days = (self.cost.as_secs_f64() * self.uses.total()).sqrt();
        Duration::try_from_secs_f64(days * DAY.as_secs_f64()).unwrap_or(LONGEST_LIFE).clamp(HOUR, LONGEST_LIFE)
    }

    fn is_new(&self, now: Duration) -> bool {
        now.saturating_sub(self.since) < DAY
    }

    /// The changes to be expected in an interval.
    fn dirtiness(&self, from: Duration, to: Duration) -> f64 {
        spans(from, to).map(|(slot, share)| share * self.changes.at(slot) / self.watched.at(slot).max(1.0)).sum()
    }

    /// In the coming hour.
    fn expected_uses(&self, now: Duration) -> f64 {
        let days = (in_hours(now.saturating_sub(self.since)) / 24.0).max(1.0);
        spans(now, now.saturating_add(HOUR)).map(|(slot, share)| share * self.uses.at(slot)).sum::<f64>() / days
    }

    pub fn to_numbers(&self) -> Vec<f64> {
        let times = [self.since, self.last_used, self.updated, self.cost].map(|time| time.as_secs_f64());
        [&times[..], &[self.balance], &self.uses.0, &self.changes.0, &self.watched.0].concat()
    }

    /// `None` for numbers that [`Self::to_numbers`] cannot have given. Times ahead of `now` are taken as `now`.
    pub fn from_numbers(numbers: &[f64], now: Duration) -> Option<Self> {
        let (&[since, last_used, updated, cost, balance], counts) = numbers.split_first_chunk()?;
        let (&[uses, changes, watched], []) = counts.as_chunks::<SLOTS>() else { return None };
        let time = |seconds| Some(Duration::try_from_secs_f64(seconds).ok()?.min(now));
        if !counts.iter().all(|count| (0.0..1e18).contains(count)) || !(-1.0..=MAX_BALANCE).contains(&balance) {
            return None;
        }
        Some(Self {
            since: time(since)?,
            last_used: time(last_used)?,
            updated: time(updated)?,
            cost: time(cost)?,
            balance,
            uses: Hours(uses),
            changes: Hours(changes),
            watched: Hours(watched),
        })
    }
}
