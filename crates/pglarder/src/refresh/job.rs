//! One refresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_invalidate::{Database, Query, Template, Unready};
use pglarder_sql::{Arguments, Plan, Reason, SettingName};
use pglarder_store::{Entry, Group, Lookup};
use tokio::time::{sleep, timeout};

use super::tracked::{Held, Tracked};
use super::{Refresher, login};

/// The time for all that surrounds the query: its analysis, the stream, the login and a cycle.
const PREPARATION: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Stored,
    /// A validity check stood in for the query.
    Checked,
    /// A client had fetched the result, or was fetching it.
    Shared,
    /// A write or DDL came before it was done.
    Overtaken,
    Failed,
    /// It is not ours to run.
    Refused,
}

impl Ending {
    /// In the order of the variants.
    pub(crate) const LABELS: [&str; 6] = ["stored", "checked", "shared", "overtaken", "failed", "refused"];
}

/// Why a refresh could not be made. It never quotes the server, whose messages may hold a parameter or a row.
pub(super) enum Trouble {
    Refused(String),
    Failed(String),
}

struct Job<'a> {
    refresher: &'a Refresher,
    tracked: &'a Arc<Tracked>,
    template: &'a Arc<Template>,
    group: &'a Arc<Group>,
    key: &'a [u8],
    /// From before any entry of this job was seen alive.
    flushes: u64,
}

pub(super) async fn run(refresher: &Refresher, tracked: &Arc<Tracked>, limit: Duration) -> Result<Ending, Trouble> {
    let (database, query) = (&tracked.database, &tracked.query);
    let work = async {
        let (template, group) = admit(database, query).await?;
        permit(refresher, query, group.tags().plan())?;
        let key = query.key(database, &group);
        refresher.list(tracked, &key);
        let job =
            Job { refresher, tracked, template: &template, group: &group, key: &key, flushes: database.flushes() };
        // The cache retires every template when it lets go of a database, so our connection goes with its own.
        tokio::select! {
            ending = job.run(limit) => ending,
            () = retired(database, &template) => Ok(Ending::Overtaken),
        }
    };
    timeout(limit + PREPARATION, work).await.unwrap_or_else(|_| Err(Trouble::Failed("it took too long".into())))
}

async fn admit(database: &Database, query: &Query) -> Result<(Arc<Template>, Arc<Group>), Trouble> {
    let deadline = Instant::now() + PREPARATION;
    loop {
        let seen = database.progress();
        let admitted = database.template(&query.template, Some(&query.actor.path)).map_err(Unready::from);
        let admitted = admitted.and_then(|template| Ok((Arc::clone(database.admit(&template)?), template)));
        match admitted {
            Ok((group, template)) => return Ok((template, group)),
            Err(Unready { until: Some(_), .. }) if Instant::now() < deadline => {
                timeout(POLL, database.progress_past(seen)).await.ok();
            }
            Err(Unready { refusal, until }) => {
                let why = format!("it cannot be cached ({})", refusal.reason.label());
                let passing = until.is_some() || matches!(refusal.reason, Reason::NoStream | Reason::Analysing);
                return Err(if passing { Trouble::Failed(why) } else { Trouble::Refused(why) });
            }
        }
    }
}

/// What the client's session checked may have changed since, with DDL or the configuration.
fn permit(refresher: &Refresher, query: &Query, plan: &Plan) -> Result<(), Trouble> {
    let (options, parameters) = (refresher.cache.options(), query.parameters());
    let arguments = Arguments::new(&query.literals, &parameters, query.dialect);
    let settings = plan.settings.iter().map(|setting| match setting {
        SettingName::Fixed(name) => Some(name.as_str()),
        SettingName::Slot(slot) => arguments.text(*slot),
    });
    let why = if plan.user_code {
        "it may call a function that is neither built in nor an extension's"
    } else if !options.roles.allows(&query.actor.login) || !options.roles.allows(&query.actor.role) {
        "the configuration excludes its role"
    } else if !settings.eq(query.custom.iter().map(|(name, _)| Some(name.as_str()))) {
        "it now reads other settings than its client gave"
    } else {
        return Ok(());
    };
    Err(Trouble::Refused(why.into()))
}

async fn retired(database: &Database, template: &Template) {
    loop {
        let seen = database.progress();
        if template.is_retired() {
            return;
        }
        database.progress_past(seen).await;
    }
}

impl Job<'_> {
    async fn run(&self, limit: Duration) -> Result<Ending, Trouble> {
        let (database, query, store) = (&self.tracked.database, &self.tracked.query, self.refresher.cache.store());
        let live = self.tracked.live().filter(|entry| entry.key() == self.key);
        match (&live, store.lookup(self.key)) {
            (Some(entry), _) if entry.origin().on_clock => {}
            (Some(_), _) if self.template.is_streamed() => return Ok(Ending::Shared),
            (Some(entry), _) => return self.check(entry).await,
            (None, Lookup::Hit(entry) | Lookup::Filling(entry)) => return Ok(self.share(entry).await),
            (None, Lookup::Miss) => {}
        }
        let mut socket = login::connect(self.refresher.cache.upstream(), database, query, limit).await?;
        // As late as can be: DDL that the cache has not seen yet could have put a user's code behind the query.
        database.freshness().reach(database.freshness().next(true)).await;
        if let Some(entry) = &live {
            // Only sessions that accept an age read it, and until its successor is in they get it from us.
            self.tracked.withdraw(entry);
            store.remove(entry);
        }
        // Registered before the query is sent, so a cycle that runs meanwhile can cancel it.
        let Some(fill) = query.begin_fill(database, self.group, self.key) else {
            login::close(socket).await;
            return Ok(Ending::Overtaken);
        };
        let (entry, sent) = (Arc::clone(fill.entry()), Instant::now());
        let ran = tokio::select! {
            ran = query.run(&mut socket, store.max_result()) => ran,
            () = self.useless(&entry) => return Ok(Ending::Overtaken),
        };
        let (cost, ran) = (sent.elapsed(), ran.map_err(|error| Trouble::Failed(error.to_string()))?);
        login::close(socket).await;
        let (reply, description) = ran
            .ok_or_else(|| Trouble::Failed("it met a lock, ran out of time, or raised an error or a notice".into()))?;
        if description != query.extended.as_ref().map_or(&[][..], |extended| &extended.description) {
            return Err(Trouble::Refused("its parameters or columns are no longer those that its client knows".into()));
        }
        if reply.len() > store.max_result() {
            return Err(Trouble::Refused("its result is too large to keep".into()));
        }
        fill.append(&reply).ok_or_else(|| Trouble::Failed("too many other results were arriving".into()))?.finish(cost);
        // A result that a write has overtaken was still right when it was asked for, which is enough for some.
        let (entry, ending) =
            if entry.is_alive() { (entry, Ending::Stored) } else { (entry.outdated(&reply, cost), Ending::Overtaken) };
        self.hold(entry, cost);
        Ok(ending)
    }

    /// Under validity periods a check is cheaper than the query, serves every result on the table, and leaves this one
    /// in the store meanwhile. If it drops the result, that is refreshed as any invalidated one.
    async fn check(&self, entry: &Arc<Entry>) -> Result<Ending, Trouble> {
        let (database, began) = (&self.tracked.database, Instant::now());
        loop {
            let seen = database.progress();
            match database.validate(self.template, entry.origin().asked, Some(began), Instant::now()) {
                Ok(()) => break,
                Err(Unready { until: None, .. }) => return Err(Trouble::Failed("its validity check failed".into())),
                Err(_) => drop(timeout(POLL, database.progress_past(seen)).await),
            }
        }
        if entry.is_alive() {
            self.tracked.confirm(entry, began);
        }
        Ok(Ending::Checked)
    }

    async fn share(&self, entry: Arc<Entry>) -> Ending {
        entry.settled().await;
        if !entry.is_alive() {
            return Ending::Overtaken;
        }
        let cost = entry.cost();
        self.hold(entry, cost);
        Ending::Shared
    }

    /// Returns once the fill has been cancelled, unless some session would take its result all the same.
    async fn useless(&self, entry: &Entry) {
        while entry.is_alive() || self.tracked.state().accepted.is_some() {
            sleep(POLL).await;
        }
    }

    fn hold(&self, entry: Arc<Entry>, cost: Duration) {
        self.tracked.hold(Held::new(entry, Arc::clone(self.template), self.flushes), cost);
    }
}
