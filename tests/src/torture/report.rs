//! What a run has counted.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::checker::Promise;
use super::usage::Sample;

/// The proxies' own account of what the run has exercised.
pub const COUNTERS: [(&str, &str); 12] = [
    ("hits", r#"pglarder_requests_total{outcome="hit"}"#),
    ("misses", r#"pglarder_requests_total{outcome="miss"}"#),
    ("relayed with no stream", r#"pglarder_requests_total{reason="no_stream"}"#),
    ("relayed while behind", r#"pglarder_requests_total{reason="behind"}"#),
    ("derived answers", r#"pglarder_requests_total{outcome="derived"}"#),
    ("cache table answers", r#"pglarder_requests_total{outcome="local"}"#),
    ("outdated hits", "pglarder_outdated_hits_total"),
    ("polls", r#"pglarder_polls_total{outcome="answered"}"#),
    ("prefetches", r#"pglarder_predicted_queries_total{strategy="sequential"}"#),
    ("remainders", r#"pglarder_predicted_queries_total{strategy="remainder"}"#),
    ("refreshes", r#"pglarder_refreshes_total{outcome="stored"}"#),
    ("validity checks", "pglarder_validity_check_duration_seconds_count"),
];
const SAMPLES_SHOWN: usize = 10;

#[derive(Debug, Default)]
pub struct Tally {
    pub reads: u64,
    pub commits: u64,
    pub acknowledged: u64,
    pub rollbacks: u64,
    /// Rows that a crash or a promotion set back behind an acknowledged commit.
    pub set_back: usize,
    /// By SQLSTATE.
    pub errors: BTreeMap<String, u64>,
    pub counters: [f64; COUNTERS.len()],
    /// How often each has struck, and the longest that it took with its recovery.
    pub faults: BTreeMap<&'static str, (usize, Duration)>,
    pub usage: [Vec<Sample>; 2],
    pub violations: BTreeMap<Promise, u64>,
    pub hangs: u64,
    pub failures: Vec<String>,
}

impl Tally {
    pub fn passed(&self) -> bool {
        self.violations.is_empty() && self.hangs == 0 && self.failures.is_empty()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut line = |name: &str, value: &dyn fmt::Display| writeln!(out, "{:<34}{value}", format!("{name}:"));
        line("reads judged", &self.reads)?;
        line("commits", &self.acknowledged)?;
        line("commits of unknown outcome", &(self.commits - self.acknowledged))?;
        line("rollbacks", &self.rollbacks)?;
        line("rows that lost a commit", &self.set_back)?;
        line("errors", &format!("{:?}", self.errors).replace(['"', '{', '}'], ""))?;
        for ((name, _), count) in COUNTERS.iter().zip(self.counters) {
            line(name, &count)?;
        }
        line("faults", &self.faults.values().map(|(count, _)| count).sum::<usize>())?;
        for (name, (count, longest)) in &self.faults {
            line(&format!("  {name}"), &format!("{count}, over in {:.1} s at most", longest.as_secs_f64()))?;
        }
        for (name, samples) in ["first", "second"].iter().zip(&self.usage) {
            let row = |of: fn(&Sample) -> String| {
                let shown = samples.iter().rev().step_by(samples.len().div_ceil(SAMPLES_SHOWN).max(1)).rev();
                shown.map(|sample| format!("{:<6}", of(sample))).collect::<Vec<_>>().join(" ")
            };
            line(&format!("{name} proxy at second"), &row(|sample| sample.at.as_secs().to_string()))?;
            line("  memory in KiB", &row(|sample| sample.kib.to_string()))?;
            line("  descriptors", &row(|sample| sample.descriptors.to_string()))?;
        }
        line("violations", &self.violations.values().sum::<u64>())?;
        for (promise, count) in &self.violations {
            line(&format!("  {promise}"), count)?;
        }
        line("hangs", &self.hangs)?;
        for failure in &self.failures {
            line("failure", failure)?;
        }
        line("result", &if self.passed() { "passed" } else { "FAILED" })
    }
}
