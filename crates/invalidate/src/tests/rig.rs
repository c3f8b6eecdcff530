//! A cache in this process, driven as a session would drive it. The benchmark uses it too.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pglarder_cluster::Cluster;
use pglarder_sql::{Arguments, Dialect, Encoding, Scanner};
use pglarder_store::{Entry, Fill, Group, Lookup};
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::{Cache, Cause, Database, Observer, Options, PollOutcome, SearchPath};

const DIALECT: Dialect = Dialect { standard_strings: true, encoding: Encoding::Utf8 };
/// Turns a hang into a failure.
const DEADLINE: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub answered: usize,
    pub failed: usize,
    pub skipped: usize,
    pub invalidated: usize,
    /// The longest that one cycle took to decide.
    pub deciding: Duration,
}

#[derive(Default)]
struct Counter(Mutex<Tally>);

impl Observer for Counter {
    fn invalidated(&self, _: Cause, entries: usize) {
        self.0.lock().invalidated += entries;
    }

    fn cycled(&self, _: Duration, deciding: Duration) {
        let mut tally = self.0.lock();
        tally.deciding = tally.deciding.max(deciding);
    }

    fn polled(&self, outcome: PollOutcome, _: Duration) {
        match outcome {
            PollOutcome::Answered => self.0.lock().answered += 1,
            PollOutcome::Failed => self.0.lock().failed += 1,
            PollOutcome::Skipped => self.0.lock().skipped += 1,
        }
    }

    fn applied(&self, _: Duration) {}
}

pub async fn connect(cluster: &Cluster, database: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(&cluster.url("postgres", database), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

pub async fn run(client: &Client, sql: &str) {
    client.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

/// The query's rows, sorted.
pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    let row = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|at| row.get(at).unwrap_or("NULL")).collect::<Vec<_>>().join(","))
        }
        _ => None,
    };
    let mut rows: Vec<String> = messages.iter().filter_map(row).collect();
    rows.sort_unstable();
    rows
}

/// A result's key is its query's text.
pub struct Rig {
    cache: Arc<Cache>,
    database: Arc<Database>,
    tally: Arc<Counter>,
    scanner: Scanner,
}

impl Rig {
    pub fn new(cluster: &Cluster, database: &str, options: Options) -> Self {
        let tally = Arc::new(Counter::default());
        let cache = Cache::new(cluster.url("postgres", database).parse().unwrap(), options, tally.clone());
        Self { database: cache.database(database).unwrap(), cache, tally, scanner: Scanner::default() }
    }

    /// Waits until the query's template can take fills.
    pub async fn group(&mut self, sql: &str) -> Arc<Group> {
        let path: SearchPath = ["pg_catalog".to_owned(), "public".to_owned()].into();
        self.scanner.scan(sql.as_bytes(), DIALECT).unwrap();
        let text = self.scanner.statements().next().unwrap().template;
        let mut refusal = None;
        let admitted = timeout(DEADLINE, async {
            loop {
                let template = self.database.template(text, Some(&path)).unwrap();
                match self.database.admit(&template) {
                    Ok(group) => break Arc::clone(group),
                    Err(unready) if unready.until.is_some() => refusal = Some(unready.refusal),
                    Err(unready) => panic!("{sql}: {}", unready.refusal),
                }
                sleep(Duration::from_millis(1)).await;
            }
        });
        admitted.await.unwrap_or_else(|_| panic!("{sql} was never admitted: {refusal:?}"))
    }

    pub fn begin_fill(&mut self, group: &Arc<Group>, sql: &str) -> Fill {
        self.scanner.scan(sql.as_bytes(), DIALECT).unwrap();
        let literals = self.scanner.statements().next().unwrap().literals;
        let values = group.tags().values(&Arguments::new(literals, &[], DIALECT));
        self.cache.store().begin_fill(group, sql.as_bytes(), values).unwrap()
    }

    pub fn lookup(&self, sql: &str) -> Option<Arc<Entry>> {
        match self.cache.store().lookup(sql.as_bytes()) {
            Lookup::Hit(entry) => Some(entry),
            Lookup::Filling(_) | Lookup::Miss => None,
        }
    }

    /// Returns once everything committed so far has been decided.
    pub async fn cycle(&self) {
        let freshness = self.database.freshness();
        let reached = timeout(DEADLINE, freshness.reach(freshness.next(false))).await;
        reached.unwrap_or_else(|_| panic!("no cycle published: {:?}", self.database.status()));
    }

    /// What has happened since the last call.
    pub fn take_tally(&self) -> Tally {
        std::mem::take(&mut self.tally.0.lock())
    }
}
