//! The loop that gives every freshness promise: snapshot, catch up, batch, decide, publish.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use pglarder_upstream::{Clock, Error, Fingerprint, Moment, Server, Snapshot, Watch, publication, service};
use tokio::time::{sleep, sleep_until, timeout};
use tokio_postgres::{Client, Statement};

use crate::batch::Batch;
use crate::coverage::Members;
use crate::decide::Decision;
use crate::feed::Feed;
use crate::poll::Poller;
use crate::{Cause, Database, Precision};

/// A cycle that takes longer has lost its connection, or is behind by more than a new start would cost.
const MAX_CYCLE: Duration = Duration::from_secs(20);
/// How long the stream gets to catch up by itself while somebody is waiting, and between our attempts to hurry it.
const FLUSH_AFTER: Duration = Duration::from_millis(1);
const FLUSH_AGAIN: Duration = Duration::from_secs(1);
/// Changes that nobody waits for are gathered for a moment, and looked at less and less often while they stay invisible.
const GATHER: Duration = Duration::from_millis(1);
const MAX_GATHER: Duration = Duration::from_millis(16);
/// Larger steps leave the runtime's threads, so that they hold up no session.
const INLINE_WORK: usize = 4096;
const USUAL_LOCK_TIMEOUT: &str = "SET lock_timeout = '1s'";

#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub(crate) struct Cycle {
    database: Arc<Database>,
    client: Client,
    /// A second connection, as ours is inside its snapshot when the log has to be flushed.
    flusher: Option<(Client, Statement)>,
    clock: Clock,
    watch: Watch,
    poller: Poller,
    guarded: bool,
    streaming: bool,
    utf8: bool,
    /// A table that has to leave the publication was locked.
    unfit_left: bool,
    /// The epoch that the poller's statements were vetted in.
    epoch: u64,
    /// What the last cycle saw.
    applied: Option<Snapshot>,
    inspected: Inspection,
}

/// The last look at the catalog.
struct Inspection {
    at: Instant,
    moment: Option<Moment>,
    fingerprint: Fingerprint,
}

impl Cycle {
    pub(crate) async fn new(
        database: &Arc<Database>,
        client: Client,
        server: &Server,
        guarded: bool,
    ) -> Result<Self, Error> {
        let (clock, watch) =
            tokio::try_join!(Clock::prepare(&client, server), Watch::prepare(&client, server, guarded))?;
        client.batch_execute(&format!("SET plan_cache_mode = force_generic_plan; {USUAL_LOCK_TIMEOUT}")).await?;
        let inspected = Inspection { at: Instant::now(), moment: None, fingerprint: watch.read(&client, &[]).await? };
        Ok(Self {
            database: Arc::clone(database),
            client,
            flusher: None,
            clock,
            watch,
            poller: Poller::default(),
            guarded,
            streaming: false,
            utf8: server.encoding == "UTF8",
            unfit_left: false,
            epoch: 0,
            applied: None,
            inspected,
        })
    }

    /// One address can lead to two servers during a failover; snapshots and the stream have to come from one.
    pub(crate) async fn expect_slot(&mut self, slot: &str) -> Result<(), Error> {
        self.streaming = true;
        let found =
            self.client.query_opt("SELECT FROM pg_replication_slots WHERE slot_name::text = $1", &[&slot]).await?;
        found.map(drop).ok_or_else(|| Error::Stream("it comes from another server than the service connection".into()))
    }

    pub(crate) async fn run(&mut self, feed: &Feed, members: &Members) -> Result<Infallible, Error> {
        let database = Arc::clone(&self.database);
        let (freshness, mut gather) = (database.freshness(), GATHER);
        loop {
            let turn = timeout(MAX_CYCLE, self.turn(feed, members)).await;
            let applied = turn.map_err(|_| Error::Stream("the cycle could not catch up with it".into()))??;
            gather = if applied { GATHER } else { (gather * 2).min(MAX_GATHER) };
            let changes = async {
                while !(feed.has_changes() && freshness.has_readers(Instant::now())) {
                    if feed.has_changes() {
                        freshness.bar(freshness.next(false));
                    }
                    feed.changed.notified().await;
                }
                sleep(gather).await;
            };
            let waiters = async {
                while !freshness.is_awaited() {
                    freshness.wake.notified().await;
                }
            };
            tokio::select! {
                biased;
                () = waiters => {}
                () = changes => {}
                () = sleep_until((self.inspected.at + self.tick()).into()) => {}
            }
        }
    }

    fn tick(&self) -> Duration {
        self.database.shared.options().max_staleness / 4
    }

    /// One cycle. Says whether it had anything to apply.
    async fn turn(&mut self, feed: &Feed, members: &Members) -> Result<bool, Error> {
        let database = Arc::clone(&self.database);
        let options = database.shared.options();
        let may_poll = self.streaming && options.precision == Precision::Poll && database.state().registry.has_joins();
        let (ticket, asked_to_inspect) = database.freshness().begin();
        let began = Instant::now();
        let moment = if may_poll {
            let begin = self.client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
            let (begun, moment) = tokio::join!(biased; begin, self.clock.read(&self.client));
            begun?;
            moment?
        } else {
            self.clock.read(&self.client).await?
        };
        if let Some(obstacle) = moment.obstacle.clone().filter(|_| self.streaming) {
            return Err(obstacle.into());
        }
        self.catch_up(feed, &moment).await?;

        let deciding = Instant::now();
        let transactions = feed.take(&moment);
        if let Some(follower) = database.shared.follower.get().filter(|_| self.streaming) {
            follower.batch(&database, &moment.snapshot, &transactions);
        }
        let mut batch = Batch::new(transactions);
        let (commits, ddl) = (std::mem::take(&mut batch.commits), batch.ddl);
        let decision = if ddl || commits.is_empty() { None } else { Some(self.decide(batch, may_poll, began).await?) };
        let deciding = deciding.elapsed();
        if may_poll {
            // Sent now; its reply need not be waited for.
            drop(self.client.batch_execute("ROLLBACK").now_or_never());
        }

        let inspect = ddl || asked_to_inspect || self.applied.is_none() || began >= self.inspected.at + self.tick();
        let changed = (inspect && self.inspect(&moment, began, members).await?) || ddl;
        if changed {
            database.reset(Cause::Catalog);
        }
        self.applied = Some(moment.snapshot);
        database.freshness().publish(ticket, began, inspect.then_some(options.max_staleness));

        let (observer, now) = (&database.shared.observer, SystemTime::now());
        observer.cycled(began.elapsed(), deciding);
        for commit in &commits {
            observer.applied(now.duration_since(*commit).unwrap_or_default());
        }
        decision.into_iter().for_each(Decision::reclaim);
        if changed || (inspect && self.unfit_left) {
            self.withdraw_unfit().await?;
        }
        Ok(!commits.is_empty())
    }

    /// Only flushed log is streamed, so an asynchronous commit or an open writer can hold the stream back for seconds.
    async fn catch_up(&mut self, feed: &Feed, moment: &Moment) -> Result<(), Error> {
        let database = Arc::clone(&self.database);
        let (freshness, mut next_flush) = (database.freshness(), None);
        let unhurried = Instant::now() + self.tick();
        loop {
            let advanced = feed.advanced.notified();
            if feed.has_caught_up(moment, self.applied.as_ref()) {
                return Ok(());
            }
            // With nobody waiting, the server gets the time to flush by itself, and sees no write from us.
            if next_flush.is_none() && (freshness.is_awaited() || feed.has_changes() || self.applied.is_none()) {
                next_flush = Some(Instant::now() + FLUSH_AFTER);
            }
            tokio::select! {
                biased;
                () = advanced => {}
                () = freshness.wake.notified(), if next_flush.is_none() => {}
                () = sleep_until(next_flush.unwrap_or(unhurried).into()) => {
                    self.flush_log().await?;
                    next_flush = Some(Instant::now() + FLUSH_AGAIN);
                }
            }
        }
    }

    async fn flush_log(&mut self) -> Result<(), Error> {
        if self.flusher.is_none() {
            let client = service::connect(&self.database.shared.upstream, self.database.name()).await?;
            let statement = client.prepare("SELECT pg_logical_emit_message(true, 'pglarder', '')").await?;
            self.flusher = Some((client, statement));
        }
        if let Some((client, statement)) = &self.flusher {
            client.execute(statement, &[]).await?;
        }
        Ok(())
    }

    async fn decide(&mut self, batch: Batch, may_poll: bool, began: Instant) -> Result<Decision, Error> {
        let shared = &self.database.shared;
        let templates = self.database.state().registry.readers(batch.tables());
        let entries: usize = templates.iter().filter_map(|template| template.group()).map(|group| group.len()).sum();
        let work = batch.len() * templates.len() + entries / 32;
        let mut decision = Decision::new(Arc::clone(shared), may_poll, self.utf8);
        let mut decision = run(work, move || {
            for template in &templates {
                decision.examine(template, &batch);
            }
            decision
        })
        .await?;
        if decision.questions.is_empty() {
            return Ok(decision);
        }
        if std::mem::replace(&mut self.epoch, self.database.epoch()) != self.epoch {
            self.poller = Poller::default();
        }
        let answers = self.poller.ask(&self.client, &decision.questions, began, shared.options().poll_budget).await;
        let rows: usize = answers.iter().filter_map(|answer| answer.rows.as_ref()).map(Vec::len).sum();
        run(work + rows, move || {
            decision.conclude(answers);
            decision
        })
        .await
    }

    /// Says whether roles, owners, settings or an unguarded catalog have changed. It reads a later state than the
    /// cycle's, which is safe: the reset that follows drops everything from before.
    async fn inspect(&mut self, moment: &Moment, began: Instant, members: &Members) -> Result<bool, Error> {
        self.inspected.at = began;
        let last = self.inspected.moment.replace(moment.clone());
        let reloaded = last.as_ref().is_some_and(|last| last.configuration != moment.configuration);
        if !reloaded && last.is_some_and(|last| last.snapshot == moment.snapshot) {
            return Ok(false);
        }
        let members = if self.guarded { Vec::new() } else { members.list() };
        let fingerprint = self.watch.read(&self.client, &members).await?;
        let before = std::mem::replace(&mut self.inspected.fingerprint, fingerprint);
        if before.objects != fingerprint.objects {
            return Err(Error::Stream("our publication or event triggers were changed".into()));
        }
        Ok(before.catalog != fingerprint.catalog || reloaded)
    }

    /// Unpublishes the tables whose updates would fail, as after the loss of a key that no event trigger saw.
    pub(crate) async fn withdraw_unfit(&mut self) -> Result<(), Error> {
        // The command that took the key may hold its lock for long, and no cycle runs while we wait.
        self.client.batch_execute("SET lock_timeout = '1ms'").await?;
        let withdrawn = publication::withdraw(&self.client, &[], &[]).await;
        self.unfit_left = withdrawn.as_ref().is_err_and(Error::is_lock_timeout);
        if let (Err(error), false) = (withdrawn, self.unfit_left) {
            let database = self.database.name();
            tracing::warn!(?database, %error, "could not unpublish a table that is no longer fit for it");
        }
        Ok(self.client.batch_execute(USUAL_LOCK_TIMEOUT).await?)
    }
}

async fn run<T: Send + 'static>(work: usize, step: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
    if work <= INLINE_WORK {
        return Ok(step());
    }
    tokio::task::spawn_blocking(step).await.map_err(|error| Error::Stream(error.to_string()))
}
