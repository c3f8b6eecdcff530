//! Decides which costly results to fetch again before they are asked for.
//!
//! After Risku and Rinta-aho, "Proactive Caching of Database Queries for Web Use". Every time is a duration since the
//! Unix epoch, so hours of the day are those of UTC.

mod history;
mod hours;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::history::History;

/// The priority that a result has to pass on an idle server.
const THRESHOLD: f64 = 0.25;
/// Above anything that a prediction gives.
const URGENT: f64 = 1e6;
/// No result is refreshed on a mere guess more often than this, or for more than a tenth of the time.
const LEAST_AGE: Duration = Duration::from_mins(1);
const REST_PER_RUN: u32 = 10;

/// What is known of a query's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is cached, and a change would be reported.
    Covered,
    /// It is cached, and may change unnoticed. `accepted` is the age past which its readers will not take it.
    Ageing { accepted: Option<Duration> },
    /// It has been invalidated.
    Dirty,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scheduler {
    /// Cheaper queries are left to their clients.
    pub min_cost: Duration,
    /// The most refreshes at once.
    pub connections: usize,
    /// With this many clients waiting for the server, no refresh begins.
    pub max_load: usize,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self { min_cost: Duration::from_millis(500), connections: 2, max_load: 16 }
    }
}

impl Scheduler {
    /// `None` for a result that is not worth refreshing, however idle the server.
    pub fn priority(&self, history: &History, standing: Standing, now: Duration) -> Option<f64> {
        // Half, so that a query near the limit does not drop out whenever a run is quick.
        if history.cost() < self.min_cost / 2 || !history.is_repeated() || history.has_ended(now) {
            return None;
        }
        let urgent = URGENT + 1.0 / history.cost().as_secs_f64().max(0.001);
        match standing {
            Standing::Covered => None,
            Standing::Dirty => history.is_read_enough().then_some(urgent),
            Standing::Ageing { accepted: Some(accepted) } if history.is_expiring(accepted, now) => {
                history.is_read_enough().then_some(urgent)
            }
            Standing::Ageing { .. } => {
                let rested = history.age(now) >= LEAST_AGE.max(history.cost().saturating_mul(REST_PER_RUN));
                let wanted = history.is_read_enough() || history.expects_readers(now);
                (rested && wanted).then(|| history.urgency(now).min(URGENT / 2.0))
            }
        }
    }

    /// The refreshes to begin now, the most pressing first. `load` is the number of clients waiting for the server.
    pub fn choose<T>(&self, mut candidates: Vec<(T, f64)>, running: usize, load: f64) -> Vec<T> {
        let [connections, max_load] = [self.connections, self.max_load].map(|n| u32::try_from(n).unwrap_or(u32::MAX));
        let spare = (1.0 - load / f64::from(max_load)).clamp(0.0, 1.0);
        let allowed = (0..connections).take_while(|used| f64::from(*used) < spare * f64::from(connections)).count();
        candidates.retain(|(_, priority)| priority * spare > THRESHOLD);
        candidates.sort_by(|a, b| b.1.total_cmp(&a.1));
        candidates.into_iter().take(allowed.saturating_sub(running)).map(|(candidate, _)| candidate).collect()
    }
}
