//! One database's cache tables under one set of definitions: builds a replica, and another whenever it ends.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use pglarder_invalidate::{Database, Query, SearchPath, Template};
use pglarder_sql::{Dialect, Extent, Reason, Scanner, TableUse};
use pglarder_upstream::service;
use pglarder_wire::Upstream;
use tokio::time::{sleep, timeout};

use crate::definition::{Definitions, Name};
use crate::directory::Directory;
use crate::inbox::Inbox;
use crate::load::Loader;
use crate::readers::Readers;
use crate::replica::{Counters, Replica};
use crate::schema::Schema;
use crate::server::Server;
use crate::vetting::Vetting;
use crate::worker::Worker;
use crate::writer::Writer;
use crate::{Error, Observer};

const TICK: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(10);
/// However often replicas end, copying keeps the upstream busy for at most one part in this many.
const COPY_SHARE: u32 = 4;
const MAX_EARLY: usize = 256;
const MAX_EARLY_BYTES: usize = 16 << 10;

/// How a cache table stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub schema: String,
    pub table: String,
    /// The statements that made it.
    pub definition: String,
    pub state: String,
    /// In the copy; during a load, so far.
    pub rows: i64,
    /// How often the current copy was read for an answer.
    pub hits: u64,
}

pub(crate) struct Mirror {
    pub(crate) database: Arc<Database>,
    pub(crate) definitions: Definitions,
    pub(crate) upstream: Upstream,
    pub(crate) server: Arc<Server>,
    pub(crate) observer: Arc<dyn Observer>,
    /// The name of its database on the cache server.
    pub(crate) local: String,
    pub(crate) limit: usize,
    pub(crate) state: RwLock<State>,
    /// Queries that came while there was no replica. The next one loads their keys.
    pub(crate) early: Mutex<Vec<(Arc<Template>, Arc<Query>)>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// From before the first snapshot is taken.
    pub(crate) inbox: Option<Arc<Inbox>>,
    /// From when queries may use it.
    pub(crate) replica: Option<Arc<Replica>>,
    counters: Arc<[Counters]>,
    /// Why the last replica ended.
    problem: Option<Error>,
    /// When the latest copying began, and ended.
    copying: Option<(Instant, Option<Instant>)>,
}

impl Mirror {
    pub(crate) async fn run(self: Arc<Self>) {
        let mut retry = FIRST_RETRY;
        loop {
            let Err(error) = self.replicate().await;
            self.end(&error);
            let old =
                std::mem::replace(&mut *self.state.write(), State { problem: Some(error.clone()), ..State::default() });
            if old.problem.as_ref() != Some(&error) {
                tracing::info!(database = ?self.database.name(), why = ?error.message, "rebuilding the cache tables");
            }
            if old.replica.is_some() {
                self.observer.rebuilding();
            }
            retry = if old.replica.is_some() { FIRST_RETRY } else { (retry * 2).min(LAST_RETRY) };
            let earned = old.copying.map(|(began, ended)| {
                let took = ended.unwrap_or_else(Instant::now) - began;
                (took * COPY_SHARE).saturating_sub(began.elapsed())
            });
            // It holds a connection to the upstream, and a directory that can take a while to free.
            tokio::task::spawn_blocking(|| drop(old));
            sleep(retry.max(earned.unwrap_or_default())).await;
        }
    }

    /// Whether [`Self::note`] would keep a query of this template.
    pub(crate) fn would_note(&self, template: &Template) -> bool {
        let is_on_demand = |one: &TableUse| {
            let name = Name { schema: one.table.schema.clone(), table: one.table.name.clone() };
            self.definitions.tables.get(&name) == Some(&Extent::OnDemand)
        };
        self.early.lock().len() < MAX_EARLY
            && template.group().is_some_and(|group| group.tags().plan().uses.iter().any(is_on_demand))
    }

    pub(crate) fn note(&self, template: &Arc<Template>, query: Arc<Query>) {
        let bytes = query.sql.len() + query.extended.as_ref().map_or(0, |extended| extended.arguments.len());
        let mut early = self.early.lock();
        if early.len() < MAX_EARLY && bytes <= MAX_EARLY_BYTES {
            early.push((Arc::clone(template), query));
        }
    }

    pub(crate) fn end(&self, why: &Error) {
        self.state.read().inbox.as_ref().inspect(|inbox| inbox.end(why.clone()));
    }

    async fn replicate(&self) -> Result<Infallible, Error> {
        let (epoch, refused) = self.admit().await?;
        let client = service::connect(&self.upstream, self.database.name()).await?;
        let mut usable = self.definitions.clone();
        usable.tables.retain(|name, _| refused.iter().all(|(other, _)| other != name));
        let mut schema = Schema::read(&client, &usable).await?;
        schema.skipped.extend(refused.iter().cloned());
        let counters: Arc<[Counters]> = schema.tables.iter().map(|_| Counters::default()).collect();
        let inbox = Arc::new(Inbox::new(Arc::new(schema), epoch));
        {
            let mut state = self.state.write();
            (state.inbox, state.counters) = (Some(Arc::clone(&inbox)), Arc::clone(&counters));
        }
        tokio::select! {
            why = inbox.ended() => Err(why),
            never = self.watch(&inbox, &refused) => match never {},
            ended = self.serve(client, &inbox, counters) => ended,
        }
    }

    /// Waits until the stream has every change of the tables, in the epoch returned. Lists those that it cannot have.
    async fn admit(&self) -> Result<(u64, Vec<(Name, Error)>), Error> {
        loop {
            let (epoch, seen) = (self.database.epoch(), self.database.progress());
            let (mut refused, mut waiting) = (Vec::new(), false);
            for name in self.definitions.tables.keys() {
                match self.standing(name) {
                    Ok(ready) => waiting |= !ready,
                    Err(why) => refused.push((name.clone(), why)),
                }
            }
            if !waiting && epoch == self.database.epoch() {
                return Ok((epoch, refused));
            }
            timeout(TICK, self.database.progress_past(seen)).await.ok();
        }
    }

    /// Whether the stream covers the table yet. An error is not expected to pass soon.
    fn standing(&self, name: &Name) -> Result<bool, Error> {
        let (mut scanner, path) = (Scanner::default(), SearchPath::from(["pg_catalog".to_owned()]));
        scanner.scan(format!("SELECT 1 FROM ONLY {}", name.sql()).as_bytes(), Dialect::default()).ok();
        let text = scanner.statements().next().map(|statement| statement.template).unwrap_or_default();
        self.database.freshness().touch(Instant::now(), false);
        let refusal = match self.database.template(text, Some(&path)) {
            Err(refusal) => refusal,
            Ok(template) => match self.database.admit(&template) {
                Ok(_) if template.is_streamed() => return Ok(true),
                Ok(_) => Reason::NotStreamed.into(),
                Err(unready) if unready.until.is_some() => return Ok(false),
                Err(unready) => unready.refusal,
            },
        };
        match refusal.reason {
            Reason::Analysing | Reason::NoStream => Ok(false),
            _ => Err(Error::unavailable(refusal.to_string())),
        }
    }

    /// Keeps the database from idling, and ends the replica when it is out of date or could have more tables.
    async fn watch(&self, inbox: &Inbox, refused: &[(Name, Error)]) -> Infallible {
        loop {
            sleep(TICK).await;
            self.database.freshness().touch(Instant::now(), false);
            if self.database.epoch() != inbox.epoch {
                inbox.end(Error::unavailable("the catalog, a role or a setting has changed, or the cache was flushed"));
            }
            if refused.iter().any(|(name, _)| self.standing(name) == Ok(true)) {
                inbox.end(Error::unavailable("another table can be copied now"));
            }
        }
    }

    async fn serve(
        &self,
        client: tokio_postgres::Client,
        inbox: &Arc<Inbox>,
        counters: Arc<[Counters]>,
    ) -> Result<Infallible, Error> {
        let schema = &inbox.schema;
        let local = self.server.create(&self.local, &client, schema).await?;
        let (writer, origins) = Writer::create(local.client, schema).await?;
        let server = pglarder_upstream::Server::inspect(&client).await?;
        if self.database.server().is_none_or(|streaming| streaming.identity != server.identity) {
            return Err(Error::unavailable("the change stream comes from another server"));
        }
        let second = Arc::new(service::connect(&self.upstream, self.database.name()).await?);
        let loader = Loader::new(client, &server, Arc::clone(&second)).await?;

        let (snapshot, began) = (loader.begin(schema).await?, Instant::now());
        self.state.write().copying = Some((began, None));
        loader.client.batch_execute("SET LOCAL statement_timeout = 0").await?;
        let copy = async {
            for (table, counters) in schema.tables.iter().zip(&*counters).filter(|(table, _)| !table.is_on_demand()) {
                writer.copy(&loader.client, table, |rows| _ = counters.rows.fetch_add(rows, Relaxed)).await?;
            }
            Ok(())
        };
        loader.giving_way(copy).await?;
        self.state.write().copying = Some((began, Some(Instant::now())));
        loader.finish(&self.database).await?;
        for table in &schema.tables {
            writer.index(table).await?;
        }

        let replica = Arc::new(Replica {
            database: Arc::clone(&self.database),
            observer: Arc::clone(&self.observer),
            inbox: Arc::clone(inbox),
            directory: Arc::new(Directory::new(schema).into()),
            counters,
            vetting: Vetting::new(second, schema).await?,
            readers: Readers::new(local.address, local.name, Arc::clone(&writer.client)),
            origins,
            demand: Mutex::default(),
            demanded: tokio::sync::Notify::new(),
            resting: Mutex::default(),
        });
        let worker = Worker { replica: &replica, writer: &writer, loader: &loader, limit: self.limit };
        worker.catch_up(|step| !snapshot.sees(step.transaction)).await?;
        {
            let mut state = self.state.write();
            (state.replica, state.problem) = (Some(Arc::clone(&replica)), None);
        }
        let connected = async {
            while !(writer.client.is_closed() || loader.client.is_closed() || replica.vetting.is_closed()) {
                let early = std::mem::take(&mut *self.early.lock());
                for (template, query) in early {
                    replica.anticipate(&template, &query).await;
                }
                sleep(TICK).await;
            }
            let why = Error::unavailable("a connection to the cache database or the upstream was lost");
            inbox.end(why.clone());
            Err(why)
        };
        tokio::select! {
            ended = worker.run() => ended,
            ended = connected => ended,
        }
    }

    pub(crate) fn report(&self) -> Vec<Report> {
        let state = self.state.read();
        let schema = state.inbox.as_ref().map(|inbox| &inbox.schema);
        let is_live = state.inbox.as_ref().is_some_and(|it| !it.has_ended() && it.epoch == self.database.epoch());
        let describe = |name: &Name| {
            let index = schema.and_then(|schema| schema.tables.iter().position(|table| table.name == *name));
            let counters = index.and_then(|index| state.counters.get(index));
            let statements = self.definitions.statements().filter(|(about, _)| *about == name).map(|(_, sql)| sql);
            Report {
                schema: name.schema.clone(),
                table: name.table.clone(),
                definition: statements.collect::<Vec<_>>().join("; "),
                state: match (schema.and_then(|schema| schema.skipped.get(name)), &state.problem) {
                    (Some(why), _) if is_live => format!("not copied: {why}"),
                    _ if is_live && state.replica.is_some() => "ready".to_owned(),
                    _ if is_live => "loading".to_owned(),
                    (_, Some(why)) => format!("waiting: {why}"),
                    (_, None) => "waiting".to_owned(),
                },
                rows: counters.map_or(0, |counters| counters.rows.load(Relaxed)),
                hits: counters.map_or(0, |counters| counters.hits.load(Relaxed)),
            }
        };
        self.definitions.tables.keys().map(describe).collect()
    }
}
