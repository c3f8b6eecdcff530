//! The cost rule: a polling query may spend only the database time that it saves.

use std::time::Duration;

/// Savings are not hoarded beyond this, so that a poll which stops paying stops soon.
const MAX_BALANCE: f64 = 1.0;
/// The share of the misses caused by not polling that goes towards trying again.
const RETRY_SHARE: f64 = 0.02;
const CREDIT_SHARE: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ledger {
    /// In seconds of database time.
    balance: f64,
    /// The template's hits when the last poll was settled.
    hits: u64,
}

fn misses(count: u64, miss_cost: Duration) -> f64 {
    f64::from(u32::try_from(count).unwrap_or(u32::MAX)) * miss_cost.as_secs_f64()
}

impl Ledger {
    pub(crate) fn new(allowance: Duration) -> Self {
        Self { balance: allowance.as_secs_f64(), hits: 0 }
    }

    /// `wiped` is the number of results that would certainly go without the poll. A run of slow polls must not cost a
    /// large template all it has, so there is credit up to a share of what refilling them would take.
    pub(crate) fn may_poll(self, wiped: usize, miss_cost: Duration) -> bool {
        self.balance + CREDIT_SHARE * misses(wiped as u64, miss_cost) > 0.0
    }

    /// A spared result saves a miss only if it is read, so no more count than there have been hits since last time.
    pub(crate) fn polled(&mut self, took: Duration, spared: usize, hits: u64, miss_cost: Duration) {
        let saved = misses((spared as u64).min(hits.saturating_sub(self.hits)), miss_cost);
        self.balance = (self.balance + saved).min(MAX_BALANCE.max(self.balance)) - took.as_secs_f64();
        self.hits = hits;
    }

    pub(crate) fn skipped(&mut self, dropped: usize, miss_cost: Duration) {
        self.balance += RETRY_SHARE * misses(dropped as u64, miss_cost);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// How many of a thousand batches are polled, at 1 ms a poll and 1 ms a miss.
    fn polls(spared: usize, hits_per_batch: u64) -> usize {
        let mut ledger = Ledger::new(10 * MS);
        let polled = |batch: &u64| {
            let polls = ledger.may_poll(0, MS);
            if polls {
                ledger.polled(MS, spared, batch * hits_per_batch, MS);
            } else {
                ledger.skipped(1, MS);
            }
            polls
        };
        (1..=1000).filter(polled).count()
    }

    #[test]
    fn a_poll_that_pays_keeps_running() {
        assert_eq!(polls(5, 5), 1000);
    }

    #[test]
    fn a_poll_that_spares_nothing_is_only_retried_now_and_then() {
        assert!((20..40).contains(&polls(0, 5)));
    }

    #[test]
    fn a_debt_is_borne_while_it_is_small_beside_what_is_at_stake() {
        let mut ledger = Ledger::new(10 * MS);
        ledger.polled(110 * MS, 0, 0, MS);
        assert!(ledger.may_poll(1000, MS) && !ledger.may_poll(100, MS));
    }

    #[test]
    fn sparing_results_that_nobody_reads_does_not_pay() {
        assert!((20..40).contains(&polls(1000, 0)));
    }
}
