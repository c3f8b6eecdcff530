//! Validity periods, for tables that no stream covers.
//!
//! After Raghunathan and Murugesan, "Schema-Based Cache Validation of Dynamic Content to Improve Query Performance of
//! Web Services". Periods belong to tables and columns, so one check serves every query on a table.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pglarder_sql::{Effect, Reason, Refusal, Table};
use pglarder_store::Doomed;
use pglarder_upstream::{Error, service};
use tokio_postgres::Client;

use crate::database::PATIENCE;
use crate::fingerprint::{self, Layout, Prints};
use crate::{Cause, Database, Template, Unready, Validity};

const RETRY_FAILED: Duration = Duration::from_secs(5);
/// A change that is undone between two checks escapes both, though a fill may have seen it. This ends such a result.
const MAX_REVALIDATIONS: u32 = 20;
/// After this many checks in a row with commits between them, strict reads stop asking for more until a pause is over.
const BUSY_CHECKS: u32 = 3;
const BUSY_PAUSE: Duration = Duration::from_secs(10);

/// A table under validity periods, in one epoch.
pub(crate) struct Periodic {
    table: Arc<Table>,
    rule: Validity,
    state: Mutex<Checked>,
}

#[derive(Default)]
struct Checked {
    /// When the last check began. Every result left by it is right as of then, or later.
    as_of: Option<Instant>,
    layout: Option<Arc<Layout>>,
    prints: Option<Prints>,
    snapshot: String,
    /// Between this and the last check the server committed nothing, so no change can have been undone.
    still_since: Option<Instant>,
    busy_streak: u32,
    /// Checks since all results were last dropped.
    revalidations: u32,
    /// Writes through the proxy, and their count when the last check began. After one, results are filled from a state
    /// that `prints` does not describe.
    writes: u64,
    writes_seen: u64,
    queued: bool,
    /// Since when readers have been waiting for a check.
    wanted: Option<Instant>,
    failure: Option<(String, Instant)>,
}

/// A table that a template reads, and the shortest period among the table's and those of the columns read.
pub(crate) type Reliance = (Arc<Periodic>, Duration);

impl Validity {
    pub(crate) fn period_for(&self, columns: &BTreeSet<String>) -> Duration {
        columns.iter().filter_map(|name| self.columns.get(name)).fold(self.period, |least, one| least.min(*one))
    }
}

impl Periodic {
    pub(crate) fn new(table: &Arc<Table>, rule: &Validity) -> Arc<Self> {
        Arc::new(Self { table: Arc::clone(table), rule: rule.clone(), state: Mutex::default() })
    }

    pub(crate) fn is(&self, table: &Table) -> bool {
        self.table.oid == table.oid
    }

    /// Whether a check began at or after `since`, or at all for `None`. If not, one is queued.
    pub(crate) fn require(
        self: &Arc<Self>,
        since: Option<Instant>,
        patience: Duration,
        queue: impl FnOnce(Arc<Self>),
    ) -> Result<(), Unready> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if state.as_of.is_some() && state.as_of >= since {
            return Ok(());
        }
        let refusal =
            |why: &str| Refusal::new(Reason::Unchecked, format!("{}.{}{why}", self.table.schema, self.table.name));
        if let Some((why, _)) = state.failure.as_ref().filter(|(_, retry)| now < *retry) {
            return Err(refusal(&format!(": {why}")).into());
        }
        let until = Some(*state.wanted.get_or_insert(now) + patience);
        let queued = std::mem::replace(&mut state.queued, true);
        drop(state);
        if !queued {
            queue(Arc::clone(self));
        }
        Err(Unready { refusal: refusal(""), until })
    }
}

impl Template {
    /// Whether a check has a fair chance of making [`Self::is_proven`] true.
    pub fn may_be_proven(&self, now: Instant) -> bool {
        self.reliances().iter().all(|(table, _)| {
            let state = table.state.lock();
            let busy = state.busy_streak >= BUSY_CHECKS && state.as_of.is_some_and(|last| now < last + BUSY_PAUSE);
            !busy && state.layout.as_ref().is_none_or(|layout| !layout.foreign)
        })
    }

    /// Whether a result that was asked for then, and that the checks have left, is certainly of the state that they
    /// saw. Equal fingerprints do not show that: it may have seen a row that came and went between them.
    pub fn is_proven(&self, fetched: Instant) -> bool {
        let is_still = |table: &Periodic| table.state.lock().still_since.is_some_and(|since| since <= fetched);
        self.reliances().iter().all(|(table, _)| is_still(table))
    }
}

impl Database {
    /// Whether the tables that no stream covers allow a result that was asked for at `fetched` to be served now. A
    /// strict read passes the time of its arrival.
    pub fn validate(
        &self,
        template: &Template,
        fetched: Instant,
        strict: Option<Instant>,
        now: Instant,
    ) -> Result<(), Unready> {
        let mut valid = Ok(());
        for (table, period) in template.reliances() {
            let since = strict.or(now.checked_sub(*period));
            if since.is_some_and(|since| fetched < since) {
                // Waiting for the check is worth as long as running the query would take.
                let patience = template.group().map_or(PATIENCE, |group| group.usage().miss_cost.max(PATIENCE));
                valid = valid.and(
                    table.require(since, patience, |table| self.update(|state| state.coverage.checks.push_back(table))),
                );
            }
        }
        valid
    }

    /// A commit through the proxy ran these writing statements; `None` for one that may have done anything. Drops the
    /// results of the unstreamed tables that they can have reached.
    pub fn wrote(&self, statements: Option<&[Arc<Template>]>) {
        if !self.has_periodic() {
            return;
        }
        let tables: Vec<_> = self.state().coverage.periodic.values().cloned().collect();
        for table in tables {
            let mut state = table.state.lock();
            let reaches = |statement: &Arc<Template>| {
                let named = |name| state.layout.as_ref().is_none_or(|layout| layout.is_reached_through(name));
                statement.effect_on_any_path() == Effect::Anything || pglarder_sql::names(statement.text()).any(named)
            };
            if statements.is_none_or(|statements| statements.iter().any(reaches)) {
                state.writes += 1;
                drop(state);
                self.drop_readers(&table.table, None, Cause::Table);
            }
        }
    }

    /// Drops the results that read one of these columns of the table, or any result on it for `None`.
    fn drop_readers(&self, table: &Table, columns: Option<&BTreeSet<String>>, cause: Cause) {
        let (mut doomed, readers) = (Doomed::default(), self.state().registry.readers([table.oid].into_iter()));
        for group in readers.iter().filter_map(|template| template.group()) {
            let mut uses =
                group.tags().plan().uses.iter().filter(|one| one.sources.iter().any(|source| source.oid == table.oid));
            if uses.any(|one| columns.is_none_or(|columns| !columns.is_disjoint(&one.columns))) {
                group.clear(&mut doomed);
            }
        }
        self.shared.reclaim(cause, doomed);
    }
}

/// Runs the checks that readers ask for, one at a time, on a connection that is opened for the first.
pub(crate) async fn run(database: &Database) -> Result<Infallible, Error> {
    let mut connection: Option<Client> = None;
    loop {
        let table = database.until(|state| state.coverage.checks.pop_front()).await;
        let client = match connection.take().filter(|client| !client.is_closed()) {
            Some(client) => client,
            None => fingerprint::configure(service::connect(&database.shared.upstream, database.name()).await?).await?,
        };
        if let Err(error) = check(database, &client, &table).await {
            let mut state = table.state.lock();
            if state.failure.replace((error.to_string(), Instant::now() + RETRY_FAILED)).is_none() {
                tracing::warn!(database = ?database.name(), table = ?table.table.name, error = ?error.to_string(), "a validity check failed");
            }
            state.wanted = None;
        }
        connection = Some(client);
        database.update(|_| ());
    }
}

async fn check(database: &Database, client: &Client, table: &Periodic) -> Result<(), Error> {
    let (layout, writes) = {
        let mut state = table.state.lock();
        state.queued = false;
        (state.layout.clone(), state.writes)
    };
    let began = Instant::now();
    let layout = match layout {
        Some(layout) => layout,
        None => Arc::new(Layout::load(client, &table.table, &table.rule).await?),
    };
    let (prints, snapshot) = layout.read(client).await?;
    database.shared.observer.validated(began.elapsed());

    let changed = {
        let mut state = table.state.lock();
        let comparable = state.writes == state.writes_seen && state.revalidations < MAX_REVALIDATIONS;
        let changed = match &state.prints {
            None => Some(BTreeSet::new()),
            Some(before) if comparable => layout.changed_columns(before, &prints),
            Some(_) => None,
        };
        state.revalidations = if changed.is_some() { state.revalidations + 1 } else { 0 };
        state.writes_seen = writes;
        if state.snapshot == snapshot {
            state.busy_streak = 0;
        } else {
            state.busy_streak = state.busy_streak.saturating_add(1);
            (state.snapshot, state.still_since) = (snapshot, Some(Instant::now()).filter(|_| !layout.foreign));
        }
        (state.layout, state.prints, state.failure) = (Some(layout), Some(prints), None);
        changed
    };
    database.drop_readers(&table.table, changed.as_ref(), Cause::Validity);
    let mut state = table.state.lock();
    (state.as_of, state.wanted) = (Some(began), None);
    Ok(())
}
