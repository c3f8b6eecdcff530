//! One database's cache, as sessions see it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pglarder_sql::{Reason, Refusal, TableName};
use pglarder_store::{Doomed, Group};
use pglarder_upstream::{Server, publication, service};

use crate::cache::Shared;
use crate::coverage::Coverage;
use crate::registry::Registry;
use crate::signal::Signal;
use crate::{Cause, Freshness, SearchPath, Template};

/// How long a statement may wait for each step that makes it cacheable: its analysis, the stream, a table.
pub(crate) const PATIENCE: Duration = Duration::from_millis(250);
const MAX_INTERNED_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Status {
    /// No stream has been needed lately.
    #[default]
    Idle,
    /// The slot is being made, which waits for open writers.
    Starting,
    /// `guarded` says that event triggers report DDL.
    Streaming { guarded: bool },
    /// There is no stream, for this reason. Tables with validity periods are cached all the same.
    Watching(String),
    /// Everything is relayed, for this reason, and we keep trying.
    Down(String),
}

/// Why a template cannot use the cache.
pub struct Unready {
    pub refusal: Refusal,
    /// It is worth waiting for [`Database::progress_past`] until then.
    pub until: Option<Instant>,
}

impl From<Refusal> for Unready {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, until: None }
    }
}

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub(crate) struct State {
    pub(crate) status: Status,
    pub(crate) registry: Registry,
    pub(crate) coverage: Coverage,
    pub(crate) server: Option<Arc<Server>>,
    /// A statement is waiting to be analysed.
    pub(crate) link_wanted: bool,
    /// Since when a cacheable statement has been waiting for the stream.
    pub(crate) stream_wanted: Option<Instant>,
    /// Our connections are open, or being opened.
    pub(crate) linked: bool,
    /// Statements that need us out of the database.
    pub(crate) evictions: usize,
    /// Statements that need no table to be published meanwhile.
    pub(crate) freezes: usize,
    /// Sessions whose DDL may fire no event trigger.
    pub(crate) silencers: usize,
    /// There has been one since the stream started.
    pub(crate) silenced: bool,
    pub(crate) closed: bool,
}

pub struct Database {
    name: String,
    pub(crate) shared: Arc<Shared>,
    freshness: Freshness,
    /// Counts the times that all analyses were thrown away. Changes only under the state's lock.
    epoch: AtomicU64,
    flushes: AtomicU64,
    state: Mutex<State>,
    has_periodic: AtomicBool,
    /// Rises with every change of the state.
    progress: Signal,
    interned: Mutex<Interned>,
}

#[derive(Default)]
struct Interned {
    numbers: HashMap<Box<[u8]>, u64>,
    weight: usize,
}

impl Database {
    pub(crate) fn new(name: &str, shared: Arc<Shared>) -> Self {
        Self {
            name: name.to_owned(),
            shared,
            freshness: Freshness::new(),
            epoch: 0.into(),
            flushes: 0.into(),
            state: Mutex::default(),
            has_periodic: false.into(),
            progress: Signal::default(),
            interned: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn freshness(&self) -> &Freshness {
        &self.freshness
    }

    /// A session's context and a template's verdict hold only within one epoch.
    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    /// Rises when a flush by table, which leaves the epoch alone, has dropped its results.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    pub fn status(&self) -> Status {
        self.state().status.clone()
    }

    /// The server that our own connections reach.
    pub fn server(&self) -> Option<Arc<Server>> {
        self.state().server.clone()
    }

    pub fn templates(&self) -> Vec<Arc<Template>> {
        self.state().registry.all()
    }

    /// Finds a template, and has it analysed if it is new. `path` is `None` for a statement that is no plain read.
    pub fn template(&self, text: &[u8], path: Option<&SearchPath>) -> Result<Arc<Template>, Refusal> {
        if !self.shared.options().databases.allows(&self.name) {
            return Err(Refusal::new(Reason::Excluded, format!("database {}", self.name)));
        }
        let mut state = self.state();
        match &state.status {
            Status::Down(why) => return Err(Refusal::new(Reason::NoStream, why)),
            // Writes alone are no reason to connect.
            _ if state.evictions > 0 || (path.is_none() && !state.link_wanted) => return Err(Reason::NoStream.into()),
            _ => {}
        }
        let (template, new) = state.registry.find(text, path, self.epoch()).ok_or(Reason::Analysing)?;
        if new {
            state.link_wanted = true;
            self.freshness.touch(Instant::now(), false);
            self.progress.bump();
        }
        Ok(template)
    }

    /// The template's group, if it may take fills and serve hits. Asks for the stream and the tables that it lacks.
    pub fn admit<'a>(&self, template: &'a Template) -> Result<&'a Arc<Group>, Unready> {
        let Some(group) = template.group().filter(|_| !template.is_distrusted()) else {
            let until = template.verdict().is_none().then(|| template.since + PATIENCE);
            return Err(Unready { refusal: template.refusal().unwrap_or_else(|| Reason::Analysing.into()), until });
        };
        if template.covered.get().is_none() {
            let mut state = self.state();
            let (covered, asked) = state.cover(group.tags().plan(), &self.shared.options());
            self.has_periodic.store(!state.coverage.periodic.is_empty(), SeqCst);
            if asked {
                self.progress.bump();
            }
            drop(template.covered.set(covered?));
        }
        Ok(group)
    }

    /// Read it before a call that may say to wait.
    pub fn progress(&self) -> u64 {
        self.progress.get()
    }

    pub async fn progress_past(&self, seen: u64) {
        self.progress.reaches(seen + 1).await;
    }

    /// A number for these bytes that no other bytes ever get. The same bytes may get a new one later.
    pub fn intern(&self, bytes: &[u8]) -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let Interned { numbers, weight } = &mut *self.interned.lock();
        if let Some(number) = numbers.get(bytes) {
            return *number;
        }
        if *weight > MAX_INTERNED_BYTES {
            (*numbers, *weight) = (HashMap::new(), 0);
        }
        *weight += bytes.len() + 64;
        *numbers.entry(bytes.into()).or_insert(NEXT.fetch_add(1, Relaxed))
    }

    /// Drops all results and verdicts, or the results that read a table of this name. Says how many went.
    pub fn flush(&self, table: Option<&TableName>) -> usize {
        let Some(wanted) = table else {
            self.state().registry.pardon();
            return self.reset(Cause::Flush);
        };
        let mut doomed = Doomed::default();
        for group in self.templates().iter().filter_map(|template| template.group()) {
            let mut tables = group.tags().plan().uses.iter().flat_map(|one| one.sources.iter().chain([&one.table]));
            if tables
                .any(|one| one.name == wanted.name && wanted.schema.as_ref().is_none_or(|name| *name == one.schema))
            {
                group.clear(&mut doomed);
            }
        }
        self.flushes.fetch_add(1, SeqCst);
        let entries = doomed.len();
        self.shared.reclaim(Cause::Flush, doomed);
        entries
    }

    /// Stops caching a template that gave a wrong result.
    pub fn distrust(&self, template: &Template) {
        let mut doomed = Doomed::default();
        self.state().registry.distrust(template, &mut doomed);
        self.shared.reclaim(Cause::Flush, doomed);
    }

    /// Closes our connections and the slot, and keeps them closed while the hold lasts. `from` is another database,
    /// in which we can watch the slot go.
    pub async fn vacate(self: Arc<Self>, from: &str) -> Hold {
        let had_slot = self.update(|state| {
            state.evictions += 1;
            state.stream_wanted.is_some()
        });
        let hold = Hold { database: self, count: |state| &mut state.evictions };
        hold.database.until(|state| (!state.linked).then_some(())).await;
        if had_slot && let Ok(client) = service::connect(&hold.database.shared.upstream, from).await {
            // At worst the statement fails with the server's own complaint about the slot.
            drop(service::await_slots(&client, &hold.database.name).await);
        }
        hold
    }

    /// Readies the publication for DDL that may take the key of one of these relations. The event triggers do that
    /// for tables, but come too late for an index that is dropped concurrently.
    pub async fn unpublish(self: Arc<Self>, relations: Vec<String>) -> Hold {
        let guarded = self.status() == (Status::Streaming { guarded: true }) && !self.state().silenced;
        self.update(|state| state.freezes += 1);
        let hold = Hold { database: Arc::clone(&self), count: |state| &mut state.freezes };
        let withdraw = async {
            let client = service::connect(&self.shared.upstream, &self.name).await?;
            publication::withdraw(&client, if guarded { &[] } else { &relations }, &relations).await
        };
        if let Err(error) = withdraw.await {
            tracing::warn!(database = ?self.name, %error, "could not take a table out of the publication ahead of its DDL");
        }
        self.reset(Cause::Catalog);
        hold
    }

    /// Has the catalog watched as if there were no event triggers, while the hold lasts.
    pub fn distrust_triggers(self: Arc<Self>) -> Hold {
        self.update(|state| (state.silencers, state.silenced) = (state.silencers + 1, true));
        Hold { database: self, count: |state| &mut state.silencers }
    }

    /// Begins a new epoch, with no results and no verdicts.
    pub(crate) fn reset(&self, cause: Cause) -> usize {
        self.reset_with(cause, |_| {})
    }

    pub(crate) fn reset_with(&self, cause: Cause, change: impl FnOnce(&mut State)) -> usize {
        let mut doomed = Doomed::default();
        self.update(|state| {
            state.registry.clear(&mut doomed);
            state.coverage = Coverage::default();
            self.epoch.fetch_add(1, SeqCst);
            change(state);
        });
        let entries = doomed.len();
        self.shared.reclaim(cause, doomed);
        entries
    }

    /// False only if no table is under validity periods.
    pub fn has_periodic(&self) -> bool {
        self.has_periodic.load(SeqCst)
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.progress.bump();
        result
    }

    pub(crate) async fn until<T>(&self, mut test: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let seen = self.progress();
            if let Some(found) = test(&mut self.state()) {
                return found;
            }
            self.progress_past(seen).await;
        }
    }

    /// Ends the supervisor, unless the database is in use.
    pub(crate) fn close(&self) -> bool {
        self.update(|state| {
            state.closed = !state.link_wanted;
            state.closed
        })
    }

    pub(crate) fn shut(&self) {
        self.update(|state| state.closed = true);
    }
}

/// Keeps a database's cache out of a statement's way until it is dropped.
pub struct Hold {
    database: Arc<Database>,
    count: fn(&mut State) -> &mut usize,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.database.update(|state| *(self.count)(state) -= 1);
    }
}
