//! The task that begins refreshes and saves the queries.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio::time::sleep;

use super::job::{self, Trouble};
use super::saved::{self, Saved};
use super::tracked::Tracked;
use super::{Ending, Refresher};
use crate::config::Refresh;
use crate::state::StateDir;

/// How soon an invalidation is noticed. Small beside the cost of any query worth refreshing.
const TICK: Duration = Duration::from_millis(50);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_mins(1);
/// The weight of the last second in the load.
const SMOOTHING: f64 = 0.4;
/// Results that wait for their refresh are out of the store, and may take this fraction of its budget on top.
const OUTDATED_SHARE: usize = 4;
const MAX_COMPLAINTS: usize = 256;

pub(crate) struct Worker {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Worker {
    /// Takes up the saved queries before it returns.
    pub(crate) fn start(refresher: Arc<Refresher>, state: Option<Arc<StateDir>>) -> Self {
        if let Some(state) = &state {
            restore(&refresher, state);
        }
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let (stop_saving, saving_stopped) = oneshot::channel();
            let refresh = async {
                tokio::select! {
                    () = schedule(&refresher) => {}
                    _ = stopped => {}
                }
                stop_saving.send(()).ok();
            };
            tokio::join!(refresh, keep_saving(&refresher, state, saving_stopped));
        });
        Self { stop, task }
    }

    /// Abandons the refreshes under way, and saves the queries.
    pub(crate) async fn stop(self) {
        self.stop.send(()).ok();
        self.task.await.ok();
    }
}

async fn schedule(refresher: &Arc<Refresher>) {
    let (mut jobs, complaints) = (JoinSet::new(), Arc::new(Mutex::default()));
    let (mut swept, mut waited, mut load) = (Instant::now(), refresher.metrics.upstream_seconds(), 0.0);
    loop {
        tokio::select! {
            Some(_) = jobs.join_next() => {}
            () = sleep(TICK) => {}
        }
        if swept.elapsed() >= SWEEP_INTERVAL {
            // Seconds waited in a second are clients waiting. A long statement reports them all at once, hence the cap.
            let most = 2.0 * f64::from(u32::try_from(refresher.settings.read().0.scheduler.max_load).unwrap_or(1));
            let before = std::mem::replace(&mut waited, refresher.metrics.upstream_seconds());
            load += SMOOTHING * (((waited - before) / swept.elapsed().as_secs_f64()).min(most) - load);
            swept = Instant::now();
            refresher.sweep();
        }
        let Some(settings) = refresher.active() else {
            jobs.abort_all();
            continue;
        };
        let mut room = refresher.cache.options().limits.max_bytes / OUTDATED_SHARE;
        let review = |one: Arc<Tracked>| one.review(&settings.scheduler, &mut room).map(|priority| (one, priority));
        let candidates = refresher.all().into_iter().filter_map(review).collect();
        for tracked in settings.scheduler.choose(candidates, jobs.len(), load) {
            jobs.spawn(refresh(Arc::clone(refresher), Running::begin(tracked), settings, Arc::clone(&complaints)));
        }
    }
}

/// Marks a query as being refreshed, until its task ends in whatever way.
struct Running(Arc<Tracked>);

impl Running {
    fn begin(tracked: Arc<Tracked>) -> Self {
        tracked.state().running = true;
        Self(tracked)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.state().running = false;
    }
}

async fn refresh(refresher: Arc<Refresher>, running: Running, settings: Refresh, said: Arc<Mutex<HashSet<String>>>) {
    let tracked = &running.0;
    let ending = job::run(&refresher, tracked, settings.timeout).await.unwrap_or_else(|trouble| {
        let (ending, why) = match trouble {
            Trouble::Refused(why) => (Ending::Refused, why),
            Trouble::Failed(why) => (Ending::Failed, why),
        };
        let (database, role) = (tracked.database.name(), &tracked.query.actor.role);
        let (query, mut said) = (pglarder_sql::display(&tracked.query.template), said.lock());
        if said.len() < MAX_COMPLAINTS && said.insert(format!("{database}\0{role}\0{why}")) {
            tracing::warn!(?database, ?role, ?query, ?why, "a costly query was not refreshed");
        } else {
            tracing::debug!(?database, ?role, ?query, ?why, "the same trouble with a refresh");
        }
        ending
    });
    tracked.ended(ending);
    refresher.metrics.refresh().ended(ending);
}

fn is_saving(refresher: &Refresher) -> bool {
    let (settings, _) = *refresher.settings.read();
    settings.enabled && settings.warm_restart
}

fn restore(refresher: &Refresher, state: &StateDir) {
    if !is_saving(refresher) {
        return;
    }
    let (now, mut queries) = (refresher.clock.now(), 0);
    for Saved { database, query, history } in saved::load(state, now) {
        let database = (!history.has_ended(now)).then(|| refresher.cache.database(&database)).flatten();
        if let Some(tracked) = database.and_then(|database| refresher.track(&database, query, history)) {
            tracked.state().restored = true;
            queries += 1;
        }
    }
    if queries > 0 {
        tracing::info!(queries, directory = ?state.path(), "took up the saved queries");
    }
}

/// Saves every minute and when it is stopped. With the switch off, it removes what was saved.
async fn keep_saving(refresher: &Refresher, state: Option<Arc<StateDir>>, mut stop: oneshot::Receiver<()>) {
    let Some(state) = state else { return };
    let (mut saved_at, mut was_on, mut failing) = (Instant::now(), true, false);
    loop {
        let last = tokio::select! {
            _ = &mut stop => true,
            () = sleep(SWEEP_INTERVAL) => false,
        };
        let on = is_saving(refresher);
        if last || on != was_on || saved_at.elapsed() >= SAVE_INTERVAL {
            (saved_at, was_on) = (Instant::now(), on);
            let (queries, state) = (on.then(|| worth_saving(refresher)), Arc::clone(&state));
            let written = spawn_blocking(move || match queries {
                Some(queries) => saved::store(&state, &queries),
                None => saved::erase(&state),
            });
            let error = written.await.unwrap_or_else(|error| Err(error.into())).err();
            if let Some(error) = error.as_ref().filter(|_| !failing) {
                tracing::warn!(%error, "could not save the queries for a warm restart");
            }
            failing = error.is_some();
        }
        if last {
            return;
        }
    }
}

fn worth_saving(refresher: &Refresher) -> Vec<Saved> {
    let save = |tracked: Arc<Tracked>| {
        let history =
            Some(tracked.observe().history.clone()).filter(pglarder_predict::refresh::History::is_repeated)?;
        Some(Saved { database: tracked.database.name().to_owned(), query: Arc::clone(&tracked.query), history })
    };
    refresher.all().into_iter().filter_map(save).collect()
}
