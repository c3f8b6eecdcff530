//! Fetches costly, popular results again in the background, and keeps their queries across a restart.

mod job;
mod login;
mod saved;
mod tracked;
mod worker;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::RwLock;
use pglarder_invalidate::{Cache, Database, Query};
use pglarder_predict::refresh::History;
use pglarder_store::Entry;

pub(crate) use self::job::Ending;
#[cfg(fuzzing)]
pub use self::saved::fuzzing;
use self::tracked::{Held, Tracked};
pub(crate) use self::worker::Worker;
use crate::config::{Config, Mode, Refresh};
use crate::metrics::Metrics;

const MAX_QUERIES: usize = 1000;
/// A query with more text and arguments than this is left to its clients.
const MAX_QUERY_BYTES: usize = 64 << 10;

pub(crate) struct Refresher {
    cache: Arc<Cache>,
    metrics: Arc<Metrics>,
    settings: RwLock<(Refresh, Mode)>,
    /// Taken before any query's own lock.
    table: RwLock<Table>,
    clock: Clock,
}

#[derive(Default)]
struct Table {
    /// By database and query. The text is left out, since it may differ in a comment on every run.
    queries: HashMap<(String, Query), Arc<Tracked>>,
    /// By the key of the result. Those that no longer hold are swept out every second.
    keys: HashMap<Box<[u8]>, Weak<Tracked>>,
}

/// The time of day at the start, carried on by a clock that never jumps.
#[derive(Clone, Copy)]
struct Clock {
    started: Instant,
    since_epoch: Duration,
}

impl Clock {
    fn at(self, instant: Instant) -> Duration {
        self.since_epoch + instant.saturating_duration_since(self.started)
    }

    fn now(self) -> Duration {
        self.at(Instant::now())
    }
}

impl Refresher {
    pub(crate) fn new(cache: Arc<Cache>, metrics: Arc<Metrics>, config: &Config) -> Arc<Self> {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Arc::new(Self {
            cache,
            metrics,
            settings: RwLock::new((config.refresh, config.mode)),
            table: RwLock::default(),
            clock: Clock { started: Instant::now(), since_epoch },
        })
    }

    pub(crate) fn reconfigure(&self, config: &Config) {
        *self.settings.write() = (config.refresh, config.mode);
    }

    /// `None` while nothing may run. Shadow mode promises the server no queries but its clients'.
    fn active(&self) -> Option<Refresh> {
        let (settings, mode) = *self.settings.read();
        (settings.enabled && mode == Mode::Cache).then_some(settings)
    }

    fn all(&self) -> Vec<Arc<Tracked>> {
        self.table.read().queries.values().cloned().collect()
    }

    /// `history` is for a query that is not known yet. It takes the place of the one nearest its end, if it has to.
    fn track(&self, database: &Arc<Database>, query: Arc<Query>, history: History) -> Option<Arc<Tracked>> {
        if saved::weight(&query) > MAX_QUERY_BYTES {
            return None;
        }
        let name = (database.name().to_owned(), Query { sql: Vec::new(), ..Query::clone(&query) });
        let queries = &mut self.table.write().queries;
        if queries.len() >= MAX_QUERIES && !queries.contains_key(&name) {
            let least = queries.iter().min_by_key(|(_, tracked)| tracked.state().history.end())?.0.clone();
            queries.remove(&least);
        }
        let new = || Arc::new(Tracked::new(Arc::clone(database), query, history, self.clock));
        Some(Arc::clone(queries.entry(name).or_insert_with(new)))
    }

    /// A query's key changes with every epoch.
    fn list(&self, tracked: &Arc<Tracked>, key: &[u8]) {
        let mut table = self.table.write();
        tracked.state().key = key.into();
        table.keys.insert(key.into(), Arc::downgrade(tracked));
    }

    fn sweep(&self) {
        let (enabled, now) = (self.settings.read().0.enabled, self.clock.now());
        let Table { queries, keys } = &mut *self.table.write();
        queries.retain(|_, tracked| enabled && !tracked.state().history.has_ended(now));
        keys.retain(|key, tracked| tracked.upgrade().is_some_and(|tracked| tracked.state().key == *key));
        self.metrics.refresh().tracking(queries.len());
    }
}

impl pglarder_proxy::Refresher for Refresher {
    fn min_cost(&self) -> Option<Duration> {
        self.active().map(|settings| settings.scheduler.min_cost)
    }

    fn fetched(&self, database: &Arc<Database>, query: Arc<Query>, key: &[u8], entry: &Arc<Entry>) {
        let asked = entry.origin().asked;
        let cost = if entry.reply().is_empty() { asked.elapsed() } else { entry.cost() };
        // Read before the entry is seen alive, so that no flush can fall between the two unnoticed.
        let flushes = database.flushes();
        let template = entry.is_alive().then(|| database.template(&query.template, Some(&query.actor.path)).ok());
        let template = template.flatten().filter(|one| one.group().is_some_and(|of| query.key(database, of) == key));
        let Some(tracked) = self.track(database, query, History::new(self.clock.at(asked), cost)) else { return };
        self.list(&tracked, key);
        tracked.fetched(template.map(|template| Held::new(Arc::clone(entry), template, flushes)), cost);
    }

    fn outdated(&self, key: &[u8], max_age: Duration) -> Option<(Arc<Entry>, Duration)> {
        let tracked = self.table.read().keys.get(key)?.upgrade()?;
        let found = tracked.outdated(key, max_age, &self.active()?.scheduler)?;
        self.metrics.refresh().served_outdated();
        Some(found)
    }
}
