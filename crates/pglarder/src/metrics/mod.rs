//! What Prometheus reads. Every label takes its values from an enum, so the number of series is fixed.

mod cache_tables;
mod endpoint;
mod family;
mod levels;
mod refresh;

use std::time::Duration;

use pglarder_invalidate::{Cache, Cause, PollOutcome};
use pglarder_predict::paths::Strategy;
use pglarder_proxy::{Outcome, Verification};
use pglarder_sql::Reason;
use prometheus::{Histogram, IntCounter, Registry, TextEncoder};

pub(crate) use self::endpoint::Endpoint;
use self::family::Families;
use self::levels::Levels;
pub(crate) use self::levels::state_label;
use self::refresh::Refreshes;

/// In the order of [`position`].
const OUTCOMES: [&str; 6] = ["hit", "checked", "miss", "local", "derived", "bypass"];
/// In the order of the variants.
const STRATEGIES: [&str; 3] = ["sequential", "union", "remainder"];
const BYPASS: usize = OUTCOMES.len() - 1;

const LATENCY: &[f64] = &[
    0.000_005, 0.000_01, 0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05,
    0.1, 0.25, 1.0, 10.0,
];
const LAG: &[f64] = &[
    0.000_25, 0.000_5, 0.000_75, 0.001, 0.001_5, 0.002, 0.003, 0.004, 0.005, 0.006, 0.008, 0.01, 0.012_5, 0.015, 0.02,
    0.03, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

/// Each series is resolved once, so that counting is a few atomic additions.
pub(crate) struct Metrics {
    registry: Registry,
    /// The outcomes without a reason, and then a bypass for each reason.
    requests: Vec<IntCounter>,
    latencies: Vec<Histogram>,
    verifications: Vec<IntCounter>,
    speculations: Vec<IntCounter>,
    invalidations: Vec<IntCounter>,
    polls: Vec<IntCounter>,
    poll_time: Histogram,
    check_time: Histogram,
    cycle_time: Histogram,
    decision_time: Histogram,
    lag: Histogram,
    reloads: Vec<IntCounter>,
    accept_errors: IntCounter,
    refresh: Refreshes,
    levels: Levels,
    cache_tables: cache_tables::CacheTables,
}

/// Counts since the start, over all databases.
pub(crate) struct Totals {
    pub(crate) hits: u64,
    pub(crate) checked: u64,
    pub(crate) misses: u64,
    pub(crate) bypasses: u64,
    pub(crate) invalidations: u64,
    pub(crate) mismatches: u64,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let new = Families(Registry::new());
        let plain = OUTCOMES.iter().take(BYPASS).map(|outcome| [*outcome, ""]);
        let outcomes = plain.chain(Reason::ALL.iter().map(|reason| ["bypass", reason.label()]));
        let causes = Cause::ALL.iter().map(|cause| [cause.label()]);
        let polls = PollOutcome::ALL.iter().map(|outcome| [outcome.label()]);
        Ok(Self {
            requests: new.counters(
                "requests_total",
                "Statements, by how they were answered.",
                ["outcome", "reason"],
                outcomes,
            )?,
            latencies: new.histograms(
                "request_duration_seconds",
                "Time to answer a statement.",
                LATENCY,
                "outcome",
                &OUTCOMES,
            )?,
            verifications: new.counters(
                "verifications_total",
                "Stored results compared with the server's.",
                ["outcome"],
                [["match"], ["inconclusive"], ["mismatch"]],
            )?,
            speculations: new.counters(
                "predicted_queries_total",
                "Queries of our own sent on clients' connections.",
                ["strategy"],
                STRATEGIES.map(|strategy| [strategy]),
            )?,
            invalidations: new.counters(
                "invalidations_total",
                "Results dropped, by what decided it.",
                ["cause"],
                causes,
            )?,
            polls: new.counters("polls_total", "Polling queries.", ["outcome"], polls)?,
            poll_time: new.histogram("poll_duration_seconds", "Time of a polling query that was sent.", LAG)?,
            check_time: new.histogram("validity_check_duration_seconds", "Time of a table's validity check.", LAG)?,
            cycle_time: new.histogram("cycle_duration_seconds", "Time of an invalidation cycle.", LAG)?,
            decision_time: new.histogram(
                "decision_duration_seconds",
                "Time that a cycle spent on its batch.",
                LATENCY,
            )?,
            lag: new.histogram("invalidation_lag_seconds", "Time from a commit to its invalidations.", LAG)?,
            reloads: new.counters(
                "config_reloads_total",
                "Reloads of the configuration.",
                ["outcome"],
                [["refused"], ["applied"]],
            )?,
            accept_errors: new.counter("accept_errors_total", "Failures to accept a client's connection.")?,
            refresh: Refreshes::new(&new)?,
            levels: Levels::new(&new)?,
            cache_tables: cache_tables::CacheTables::new(&new)?,
            registry: new.0,
        })
    }

    pub(crate) fn reloaded(&self, applied: bool) {
        add(&self.reloads, usize::from(applied), 1);
    }

    pub(crate) fn accept_failed(&self) {
        self.accept_errors.inc();
    }

    pub(crate) fn refresh(&self) -> &Refreshes {
        &self.refresh
    }

    /// The time that clients have spent waiting for the server, since the start.
    pub(crate) fn upstream_seconds(&self) -> f64 {
        let upstream = [position(Outcome::Checked), position(Outcome::Miss), BYPASS];
        upstream.iter().filter_map(|at| self.latencies.get(*at)).map(Histogram::get_sample_sum).sum()
    }

    pub(crate) fn totals(&self) -> Totals {
        let requests = |outcome| self.requests.get(position(outcome)).map_or(0, IntCounter::get);
        Totals {
            hits: requests(Outcome::Hit),
            checked: requests(Outcome::Checked),
            misses: requests(Outcome::Miss),
            bypasses: self.requests.iter().skip(BYPASS).map(IntCounter::get).sum(),
            invalidations: self.invalidations.iter().map(IntCounter::get).sum(),
            mismatches: self.verifications.get(verdict(Verification::Mismatch)).map_or(0, IntCounter::get),
        }
    }

    fn page(&self, cache: &Cache, connections: usize) -> prometheus::Result<String> {
        self.levels.measure(cache, connections);
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

pub(crate) fn outcome_label(outcome: Outcome) -> &'static str {
    OUTCOMES.get(position(outcome).min(BYPASS)).copied().unwrap_or_default()
}

pub(crate) fn strategy_label(strategy: Strategy) -> &'static str {
    STRATEGIES.get(strategy as usize).copied().unwrap_or_default()
}

fn position(outcome: Outcome) -> usize {
    match outcome {
        Outcome::Hit => 0,
        Outcome::Checked => 1,
        Outcome::Miss => 2,
        Outcome::Local => 3,
        Outcome::Derived => 4,
        Outcome::Bypass(reason) => BYPASS + reason as usize,
    }
}

fn verdict(verification: Verification) -> usize {
    match verification {
        Verification::Match => 0,
        Verification::Inconclusive => 1,
        Verification::Mismatch => 2,
    }
}

fn add(counters: &[IntCounter], at: usize, amount: u64) {
    if let Some(counter) = counters.get(at) {
        counter.inc_by(amount);
    }
}

impl pglarder_proxy::Observer for Metrics {
    fn answered(&self, outcome: Outcome, took: Duration) {
        let at = position(outcome);
        add(&self.requests, at, 1);
        if let Some(latency) = self.latencies.get(at.min(BYPASS)) {
            latency.observe(took.as_secs_f64());
        }
    }

    fn speculated(&self, strategy: Strategy) {
        add(&self.speculations, strategy as usize, 1);
    }

    fn verified(&self, verification: Verification) {
        add(&self.verifications, verdict(verification), 1);
    }
}

impl pglarder_invalidate::Observer for Metrics {
    fn invalidated(&self, cause: Cause, entries: usize) {
        if let Some(at) = Cause::ALL.iter().position(|one| *one == cause) {
            add(&self.invalidations, at, entries as u64);
        }
    }

    fn cycled(&self, took: Duration, deciding: Duration) {
        self.cycle_time.observe(took.as_secs_f64());
        self.decision_time.observe(deciding.as_secs_f64());
    }

    fn polled(&self, outcome: PollOutcome, took: Duration) {
        if let Some(at) = PollOutcome::ALL.iter().position(|one| *one == outcome) {
            add(&self.polls, at, 1);
        }
        if outcome != PollOutcome::Skipped {
            self.poll_time.observe(took.as_secs_f64());
        }
    }

    fn validated(&self, took: Duration) {
        self.check_time.observe(took.as_secs_f64());
    }

    fn applied(&self, lag: Duration) {
        self.lag.observe(lag.as_secs_f64());
    }
}
