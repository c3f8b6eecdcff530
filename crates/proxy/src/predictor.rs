//! What all sessions share in order to answer queries that have not been seen before.

pub(crate) mod form;

use std::hash::RandomState;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use pglarder_invalidate::Database;
use pglarder_predict::containment::Index;
use pglarder_predict::paths::{Costs, Paths, Payoff, Source, Standing};
use pglarder_store::Entry;

use self::form::Known;

const INDEX_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "independent switches")]
pub struct Prediction {
    /// Answers a query from a stored result that contains its rows.
    pub containment: bool,
    /// Learns paths, and fetches what they lead to.
    pub prefetch: bool,
    /// Fetches several expected results with one query.
    pub union: bool,
    /// Fetches only the rows that a stored result lacks.
    pub remainder: bool,
    /// The most results that are fetched ahead of demand in a second.
    pub budget: usize,
    /// Nothing is learnt from a miss that takes less.
    pub min_latency: Duration,
    /// The most of the server's time that one round trip of prefetches is expected to take.
    pub max_cost: Duration,
}

impl Default for Prediction {
    fn default() -> Self {
        Self {
            containment: true,
            prefetch: true,
            union: true,
            remainder: true,
            budget: 2000,
            min_latency: Duration::from_micros(500),
            max_cost: Duration::from_millis(25),
        }
    }
}

/// A learnt rule. It holds no values.
pub struct PathRule {
    pub role: String,
    /// Templates, like the one beside each source.
    pub from: Arc<[u8]>,
    pub to: Arc<[u8]>,
    pub sources: Vec<(Source, Option<Arc<[u8]>>)>,
    pub support: f32,
    pub confidence: f32,
    pub standing: Standing,
    pub payoff: Payoff,
}

pub struct Predictor {
    /// Stored results by their conditions, apart for each actor and epoch.
    pub(crate) results: RwLock<Index<(u64, u64), Weak<Entry>>>,
    settings: RwLock<Prediction>,
    pub(crate) paths: Mutex<Paths<Arc<Known>>>,
    pub(crate) costs: Mutex<Costs>,
    /// When the current second began, and what has been spent in it.
    spent: Mutex<Option<(Instant, usize)>>,
    pub(crate) hasher: RandomState,
}

impl Default for Predictor {
    fn default() -> Self {
        let (settings, paths, costs, spent, hasher) = Default::default();
        Self { results: RwLock::new(Index::new(INDEX_BYTES)), settings, paths, costs, spent, hasher }
    }
}

impl Predictor {
    pub fn rules(&self, database: &Database) -> Vec<PathRule> {
        let current = |known: &Known| {
            known.database == database.name() && known.template.upgrade().is_some_and(|one| !one.is_retired())
        };
        let text = |known: &Arc<Known>| Arc::clone(&known.query.template);
        let paths = self.paths.lock();
        let rules = paths.rules(Instant::now()).filter(|rule| current(rule.from) && current(rule.to));
        rules
            .map(|rule| PathRule {
                role: rule.to.query.actor.role.clone(),
                from: text(rule.from),
                to: text(rule.to),
                sources: rule.sources.into_iter().map(|(source, known)| (source, known.map(text))).collect(),
                support: rule.support,
                confidence: rule.confidence,
                standing: rule.standing,
                payoff: rule.payoff,
            })
            .collect()
    }

    pub(crate) fn settings(&self) -> Prediction {
        *self.settings.read()
    }

    pub(crate) fn reconfigure(&self, settings: Prediction) {
        *self.settings.write() = settings;
    }

    /// Takes one result out of the budget, if there is any left.
    pub(crate) fn spend(&self, now: Instant) -> bool {
        let (budget, mut spent) = (self.settings().budget, self.spent.lock());
        let current = spent.filter(|(since, _)| now.saturating_duration_since(*since) < Duration::from_secs(1));
        let (since, count) = current.unwrap_or((now, 0));
        *spent = Some((since, count.saturating_add(1)));
        count < budget
    }
}
