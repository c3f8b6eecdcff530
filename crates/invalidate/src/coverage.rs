//! Which tables the stream can be trusted with, and the work of adding more.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_sql::{Plan, Reason, Refusal, Storage, Table};
use pglarder_upstream::publication::{self, Membership};
use pglarder_upstream::{Error, Server};
use tokio::sync::Mutex;
use tokio_postgres::Client;

use crate::database::{PATIENCE, State};
use crate::validity::{Periodic, Reliance};
use crate::{Database, Options, Status, Unready};

const MAX_TABLES: usize = 100_000;
const RETRY_BUSY: Duration = Duration::from_millis(200);
const RETRY_REFUSED: Duration = Duration::from_secs(5);
const WRITERS_POLL: Duration = Duration::from_millis(20);

enum Standing {
    /// Queued, or waiting for the transactions that wrote to it before it was published.
    Wanted {
        since: Instant,
    },
    Refused {
        why: String,
        since: Instant,
        retry: Instant,
    },
    Trusted,
}

/// The tables' standing in this epoch.
#[derive(Default)]
pub(crate) struct Coverage {
    tables: HashMap<u32, Standing>,
    queue: Vec<Arc<Table>>,
    pub(crate) periodic: HashMap<u32, Arc<Periodic>>,
    /// Each of `periodic` at most once.
    pub(crate) checks: VecDeque<Arc<Periodic>>,
}

/// The publication's rows that this stream has been trusted with, by table. They outlast DDL, so that a table which
/// stayed published need not wait for its writers again.
#[derive(Default)]
pub(crate) struct Members(parking_lot::Mutex<HashMap<u32, Membership>>);

impl Members {
    pub(crate) fn list(&self) -> Vec<Membership> {
        self.0.lock().values().copied().collect()
    }
}

impl State {
    /// Whether the plan's tables are all watched, with those that are so by validity periods; and whether this call
    /// asked for anything new.
    pub(crate) fn cover(&mut self, plan: &Plan, options: &Options) -> (Result<Vec<Reliance>, Unready>, bool) {
        let now = Instant::now();
        let no_stream = match &self.status {
            Status::Streaming { .. } => None,
            Status::Watching(why) => Some(why),
            _ => {
                let asked = self.stream_wanted.is_none();
                let until = Some(*self.stream_wanted.get_or_insert(now) + PATIENCE);
                return (Err(Unready { refusal: Refusal::new(Reason::NoStream, "it is starting"), until }), asked);
            }
        };
        let coverage = &mut self.coverage;
        let (mut covered, mut reliances, queued) = (Ok(()), Vec::new(), coverage.queue.len() + coverage.checks.len());
        for (table_use, table) in plan.uses.iter().flat_map(|one| one.sources.iter().map(move |source| (one, source))) {
            let standing = match (table.storage, no_stream, options.validity_of(table, &table_use.table)) {
                (Storage::Materialized | Storage::Partitioned, ..) => Ok(()),
                (Storage::Keyed | Storage::Full, None, _) => coverage.demand(table, now),
                (.., Some(rule)) if coverage.periodic.len() < MAX_TABLES => {
                    let periodic = coverage.periodic.entry(table.oid).or_insert_with(|| Periodic::new(table, rule));
                    reliances.push((Arc::clone(periodic), rule.period_for(&table_use.columns)));
                    // Later checks compare with this one, so it has to come before the first fill.
                    periodic.require(None, PATIENCE, |periodic| coverage.checks.push_back(periodic))
                }
                (_, Some(why), _) => Err(Refusal::new(Reason::NoStream, why).into()),
                (_, None, _) => Err(Refusal::from(Reason::NotStreamed).into()),
            };
            covered = covered.and(standing);
        }
        (covered.map(|()| reliances), coverage.queue.len() + coverage.checks.len() > queued)
    }
}

impl Coverage {
    fn demand(&mut self, table: &Arc<Table>, now: Instant) -> Result<(), Unready> {
        let refusal = |why: &str| Refusal::new(Reason::NotPublished, format!("{}.{}{why}", table.schema, table.name));
        let since = match self.tables.get(&table.oid) {
            Some(Standing::Trusted) => return Ok(()),
            Some(Standing::Wanted { since }) => {
                return Err(Unready { refusal: refusal(""), until: Some(*since + PATIENCE) });
            }
            Some(Standing::Refused { why, retry, .. }) if now < *retry => {
                return Err(refusal(&format!(": {why}")).into());
            }
            Some(Standing::Refused { since, .. }) => *since,
            None if self.tables.len() >= MAX_TABLES => return Err(refusal(": there are too many tables").into()),
            None => now,
        };
        self.tables.insert(table.oid, Standing::Wanted { since });
        self.queue.push(Arc::clone(table));
        Err(Unready { refusal: refusal(""), until: Some(since + PATIENCE) })
    }
}

/// A table that is published, but not to be trusted while these transactions are open.
struct Probation {
    table: u32,
    epoch: u64,
    membership: Membership,
    writers: Vec<String>,
}

struct Publisher<'a> {
    database: &'a Database,
    client: &'a Mutex<Client>,
    members: &'a Members,
    probation: Vec<Probation>,
    /// Obstacles that have been logged, by table.
    logged: HashMap<u32, String>,
}

pub(crate) async fn run(
    database: &Database,
    client: &Mutex<Client>,
    server: &Server,
    members: &Members,
) -> Result<Infallible, Error> {
    let mut publisher = Publisher { database, client, members, probation: Vec::new(), logged: HashMap::new() };
    loop {
        let next = database.until(|state| {
            let table = if state.freezes == 0 { state.coverage.queue.pop() } else { None };
            Some((table?, database.epoch()))
        });
        tokio::select! {
            (table, epoch) = next => publisher.take_on(&table, epoch).await?,
            () = tokio::time::sleep(WRITERS_POLL), if !publisher.probation.is_empty() => publisher.review(server).await?,
        }
    }
}

impl Publisher<'_> {
    async fn take_on(&mut self, table: &Table, epoch: u64) -> Result<(), Error> {
        let mut client = self.client.lock().await;
        let found = match publication::membership(&client, table.oid).await? {
            None if self.database.shared.options().create_objects => publication::publish(&mut client, table).await,
            found => Ok(found),
        };
        let (why, pause) = match found {
            Ok(Some(membership)) => {
                let known = self.members.0.lock().get(&table.oid) == Some(&membership);
                let writers = if known { Vec::new() } else { publication::writers(&client, table.oid).await? };
                let entry = Probation { table: table.oid, epoch, membership, writers };
                if entry.writers.is_empty() {
                    self.trust(&entry);
                } else {
                    self.probation.push(entry);
                }
                return Ok(());
            }
            Ok(None) => ("it is not in the publication. Fix: pglarder setup".to_owned(), RETRY_REFUSED / 5),
            Err(error) if error.is_lock_timeout() => ("it is locked".to_owned(), RETRY_BUSY),
            Err(error) if client.is_closed() => return Err(error),
            Err(error) => (error.to_string(), RETRY_REFUSED),
        };
        if pause != RETRY_BUSY
            && self.logged.len() < MAX_TABLES
            && self.logged.insert(table.oid, why.clone()).as_ref() != Some(&why)
        {
            tracing::warn!(database = ?self.database.name(), table = ?table.name, why = ?why, "relaying the reads of a table");
        }
        self.settle(table.oid, epoch, |since| Standing::Refused { why, since, retry: Instant::now() + pause });
        Ok(())
    }

    async fn review(&mut self, server: &Server) -> Result<(), Error> {
        for entry in std::mem::take(&mut self.probation) {
            if entry.epoch != self.database.epoch() {
                continue;
            }
            if publication::any_open(&*self.client.lock().await, &entry.writers).await? {
                self.probation.push(entry);
            } else if server.forgets_new_tables() {
                return Err(Error::Stream(
                    "restarting it, as this minor version can lose a new table's changes".into(),
                ));
            } else {
                self.trust(&entry);
            }
        }
        Ok(())
    }

    fn trust(&self, entry: &Probation) {
        let mut members = self.members.0.lock();
        if members.len() >= 2 * MAX_TABLES {
            members.clear();
        }
        members.insert(entry.table, entry.membership);
        self.settle(entry.table, entry.epoch, |_| Standing::Trusted);
    }

    /// What was found out in an earlier epoch may not hold any more.
    fn settle(&self, table: u32, epoch: u64, standing: impl FnOnce(Instant) -> Standing) {
        self.database.update(|state| {
            if let Some(current) = state.coverage.tables.get_mut(&table).filter(|_| epoch == self.database.epoch())
                && let Standing::Wanted { since } = *current
            {
                *current = standing(since);
            }
        });
    }
}
