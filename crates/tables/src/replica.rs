//! One complete copy of a database's cache tables, as sessions use it.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pglarder_invalidate::{Database, Query, Template};
use pglarder_sql::{Arguments, Plan};
use pglarder_wire::frame;
use tokio::sync::{Notify, OwnedRwLockReadGuard, RwLock};
use tokio::time::timeout;

use crate::Observer;
use crate::description::{Origins, translate};
use crate::directory::Directory;
use crate::inbox::Inbox;
use crate::probe::{Probe, Want};
use crate::readers::Readers;
use crate::schema::Content;
use crate::vetting::Vetting;

/// How long a query waits for the copy to catch up and for a connection, before it goes upstream.
const PATIENCE: Duration = Duration::from_millis(50);
/// A local query holds back changes and cannot be cancelled by its client, so it has to be short.
const MAX_RUN: Duration = Duration::from_secs(1);
/// After a query ran out of time, all others go upstream for a moment, and its template for longer.
const REST: Duration = Duration::from_secs(2);
const TEMPLATE_REST: Duration = Duration::from_mins(1);
const MAX_WANTED: usize = 4096;
const MAX_OVERSIZED: usize = 10_000;

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) rows: AtomicI64,
    pub(crate) hits: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Demand {
    pub(crate) wanted: HashSet<Want>,
    /// Slices whose groups were too heavy to load.
    oversized: HashSet<Want>,
}

pub(crate) struct Replica {
    pub(crate) database: Arc<Database>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) inbox: Arc<Inbox>,
    /// Written together with the copy, so whoever holds it for reading finds there what it says.
    pub(crate) directory: Arc<RwLock<Directory>>,
    /// One for each table.
    pub(crate) counters: Arc<[Counters]>,
    pub(crate) vetting: Vetting,
    pub(crate) readers: Readers,
    pub(crate) origins: Origins,
    pub(crate) demand: Mutex<Demand>,
    pub(crate) demanded: Notify,
    /// Until when a template's group goes upstream, or all do.
    pub(crate) resting: Mutex<HashMap<Option<u64>, Instant>>,
}

type Held = OwnedRwLockReadGuard<Directory>;

/// Only the portal's description shows whether the rows hold anything that is the cache database's own.
fn described(query: &Query) -> Cow<'_, Query> {
    let mut query = Cow::Borrowed(query);
    if query.extended.as_ref().is_some_and(|extended| !extended.describes) {
        query.to_mut().extended.iter_mut().for_each(|extended| extended.describes = true);
    }
    query
}

impl Replica {
    fn is_current(&self) -> bool {
        !self.inbox.has_ended() && self.inbox.epoch == self.database.epoch()
    }

    pub(crate) fn has_tables_of(&self, template: &Template) -> bool {
        let uses = template.group().map(|group| &group.tags().plan().uses);
        uses.is_some_and(|uses| uses.iter().all(|one| self.inbox.schema.by_oid.contains_key(&one.table.oid)))
    }

    fn may_answer(&self, template: &Template) -> bool {
        let Some(group) = template.group() else { return false };
        let (plan, schema) = (group.tags().plan(), &self.inbox.schema);
        let is_copied = plan.uses.iter().all(|table_use| {
            let table = schema.by_oid.get(&table_use.table.oid).and_then(|index| schema.tables.get(*index));
            table.is_some_and(|it| it.columns.iter().all(|one| one.copied || !table_use.columns.contains(&one.name)))
        });
        is_copied
            && !(plan.user_code || plan.on_clock || plan.names_users_type)
            && template.epoch() == self.inbox.epoch
            && self.is_current()
            && !self.is_resting(group.id())
            && self.vetting.means_the_same(template.text())
    }

    /// `None`, now or later, sends the query upstream.
    pub(crate) fn answer(
        self: Arc<Self>,
        template: &Template,
        query: Arc<Query>,
    ) -> Option<impl Future<Output = Option<Vec<u8>>> + use<>> {
        let group = Arc::clone(template.group().filter(|_| self.may_answer(template))?);
        let (plan, handed) = (group.tags().plan(), self.inbox.handed());
        let allowed = self.vetting.allows(&query.actor.role, &query.template, plan);
        let mut held = None;
        if !allowed.unwrap_or(true) {
            return None;
        }
        // As a rule nothing is pending, and a miss is known before the session has had to wait.
        if allowed.is_some()
            && *self.inbox.applied.borrow() >= handed
            && let Ok(directory) = Arc::clone(&self.directory).try_read_owned()
        {
            held = Some(self.probe(directory, plan, &query)?);
        }
        Some(async move {
            let plan = group.tags().plan();
            if allowed.is_none() {
                self.authorize(plan, &query).await?;
            }
            let ready = async {
                let held = if let Some(held) = held { held } else { self.catch_up(handed, plan, &query).await? };
                Some((held, self.readers.permits.acquire().await.ok()?))
            };
            let (held, _permit) = timeout(PATIENCE, ready).await.ok()??;
            // A whole table is complete in every state, so a query of such tables need not hold back the next one.
            let _held = Some(held).filter(|_| !self.reads_whole_tables(plan));
            let Ok(outcome) = timeout(MAX_RUN, self.readers.run(&described(&query))).await else {
                self.rest(group.id());
                return None;
            };
            self.deliver(plan, &query, outcome?)
        })
    }

    /// Asks for the slices that a query would need, without running it.
    pub(crate) async fn anticipate(&self, template: &Template, query: &Query) -> Option<()> {
        let plan = template.group().filter(|_| self.may_answer(template))?.tags().plan();
        self.authorize(plan, query).await?;
        self.catch_up(0, plan, query).await.map(drop)
    }

    async fn authorize(&self, plan: &Plan, query: &Query) -> Option<()> {
        let allows = || self.vetting.allows(&query.actor.role, &query.template, plan);
        if allows().is_none() {
            timeout(MAX_RUN, self.vetting.learn(&query.actor.role)).await.ok()?.ok()?;
        }
        allows()?.then_some(())
    }

    async fn catch_up(&self, handed: u64, plan: &Plan, query: &Query) -> Option<Held> {
        self.inbox.applied.subscribe().wait_for(|applied| *applied >= handed).await.map(drop).ok()?;
        let (directory, began) = (Arc::clone(&self.directory).read_owned().await, Instant::now());
        let held = self.probe(directory, plan, query);
        self.observer.probed(began.elapsed());
        held
    }

    fn probe(&self, directory: Held, plan: &Plan, query: &Query) -> Option<Held> {
        let parameters = query.parameters();
        let arguments = Arguments::new(&query.literals, &parameters, query.dialect);
        let probe = Probe { schema: &self.inbox.schema, directory: &directory, plan, arguments: &arguments };
        probe.run().map_err(|missing| self.want(missing)).ok()?;
        Some(directory)
    }

    fn deliver(&self, plan: &Plan, query: &Query, (mut reply, mut description): (Vec<u8>, Vec<u8>)) -> Option<Vec<u8>> {
        translate(&mut reply, &self.origins)?;
        translate(&mut description, &self.origins)?;
        if query.extended.as_ref().is_some_and(|extended| !extended.describes) {
            reply.drain(..frame::header(&reply).ok()??.len.min(reply.len()));
        }
        // A statement prepared before some DDL has to get the upstream's own complaint.
        if query.extended.as_ref().is_some_and(|extended| extended.description != description) || !self.is_current() {
            return None;
        }
        let tables = plan.uses.iter().filter_map(|table_use| self.inbox.schema.by_oid.get(&table_use.table.oid));
        for counters in tables.filter_map(|index| self.counters.get(*index)) {
            counters.hits.fetch_add(1, Relaxed);
        }
        Some(reply)
    }

    fn reads_whole_tables(&self, plan: &Plan) -> bool {
        let schema = &self.inbox.schema;
        let mut tables = plan.uses.iter().map(|one| schema.tables.get(*schema.by_oid.get(&one.table.oid)?));
        tables.all(|table| table.is_some_and(|table| matches!(table.content, Content::Whole)))
    }

    /// Asks for slices to be loaded. Those that find no room are asked for again by the next query that needs them.
    pub(crate) fn want(&self, slices: Vec<Want>) {
        if slices.is_empty() {
            return;
        }
        let Demand { wanted, oversized } = &mut *self.demand.lock();
        let room = MAX_WANTED.saturating_sub(wanted.len());
        wanted.extend(slices.into_iter().filter(|slice| !oversized.contains(slice)).take(room));
        self.demanded.notify_one();
    }

    pub(crate) fn give_up(&self, slices: Vec<Want>) {
        let oversized = &mut self.demand.lock().oversized;
        if oversized.len() >= MAX_OVERSIZED {
            oversized.clear();
        }
        oversized.extend(slices);
    }

    fn is_resting(&self, group: u64) -> bool {
        let mut resting = self.resting.lock();
        resting.retain(|_, until| *until > Instant::now());
        resting.contains_key(&None) || resting.contains_key(&Some(group))
    }

    fn rest(&self, group: u64) {
        let now = Instant::now();
        self.resting.lock().extend([(None, now + REST), (Some(group), now + TEMPLATE_REST)]);
    }
}
