//! One costly query: its history, its last result, and whether that is due for a refresh.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pglarder_invalidate::{Database, Query, Status, Template};
use pglarder_predict::refresh::{History, Scheduler, Standing};
use pglarder_store::Entry;

use super::{Clock, Ending};

/// The pause after a refresh that came to nothing. It doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// After this many in a row, a query is left alone until a client has got a result into the cache.
const MAX_SETBACKS: u32 = 8;

pub(super) struct Tracked {
    pub(super) database: Arc<Database>,
    pub(super) query: Arc<Query>,
    clock: Clock,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) history: History,
    pub(super) key: Box<[u8]>,
    pub(super) running: bool,
    /// It comes from the state directory and has not run since, so it may have its database connected to.
    pub(super) restored: bool,
    /// The `pglarder.max_age` of the last session that missed it and had one.
    pub(super) accepted: Option<Duration>,
    held: Option<Held>,
    setbacks: u32,
    not_before: Instant,
}

pub(super) struct Held {
    entry: Arc<Entry>,
    template: Arc<Template>,
    /// The database's count from when the result was still good.
    flushes: u64,
    /// When it was last known to be right.
    right_at: Instant,
    hits_counted: u32,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Live,
    /// Taken out of the store by us, to make way for its successor.
    Withdrawn,
    Invalidated,
}

impl Held {
    pub(super) fn new(entry: Arc<Entry>, template: Arc<Template>, flushes: u64) -> Self {
        Self { right_at: entry.origin().asked, entry, template, flushes, hits_counted: 0, phase: Phase::Live }
    }

    fn is_covered(&self) -> bool {
        self.template.is_streamed() && !self.entry.origin().on_clock
    }

    /// False after a change of privileges, policies or any other DDL, a lost stream, a mismatch or a flush.
    fn may_be_shown(&self, database: &Database) -> bool {
        self.template.epoch() == database.epoch()
            && self.template.group().is_some_and(|group| !group.is_retired())
            && self.flushes == database.flushes()
    }
}

impl State {
    fn priority(&self, scheduler: &Scheduler, now: Duration) -> Option<f64> {
        let standing = match self.held.as_ref().filter(|held| held.phase == Phase::Live) {
            None => Standing::Dirty,
            Some(held) if held.is_covered() => Standing::Covered,
            Some(held) => Standing::Ageing { accepted: self.accepted.filter(|_| held.entry.origin().on_clock) },
        };
        scheduler.priority(&self.history, standing, now).filter(|_| self.setbacks < MAX_SETBACKS)
    }

    fn is_pending(&self, scheduler: &Scheduler, now: Duration) -> bool {
        self.running || self.priority(scheduler, now).is_some()
    }
}

impl Tracked {
    pub(super) fn new(database: Arc<Database>, query: Arc<Query>, history: History, clock: Clock) -> Self {
        let state = State {
            history,
            key: Box::default(),
            running: false,
            restored: false,
            accepted: None,
            held: None,
            setbacks: 0,
            not_before: Instant::now(),
        };
        Self { database, query, clock, state: Mutex::new(state) }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The state, with the hits and the invalidation since the last look taken in. Hits cost nothing extra this way.
    pub(super) fn observe(&self) -> MutexGuard<'_, State> {
        let (mut state, now) = (self.state(), Instant::now());
        let State { history, held, .. } = &mut *state;
        let Some(result) = held else { return state };
        let hits = result.entry.hits();
        // A hit that loses a race can set the count back, which must not pass for a wrap.
        if let Ok(new) = i32::try_from(hits.wrapping_sub(result.hits_counted)) {
            history.used(self.clock.at(now), new.unsigned_abs());
            result.hits_counted = hits;
        }
        // Read first: an entry seen alive after a cycle has published is one that the cycle left standing.
        let published = self.database.freshness().staleness(now).and_then(|age| now.checked_sub(age));
        if result.entry.is_alive() {
            result.right_at = result.right_at.max(published.filter(|_| result.is_covered()).unwrap_or(result.right_at));
        } else if result.phase == Phase::Live {
            result.phase = Phase::Invalidated;
            // One on the clock may only have grown too old.
            if result.entry.origin().on_clock { history.lapsed() } else { history.checked(self.clock.at(now), true) }
        }
        if result.phase != Phase::Live && !result.may_be_shown(&self.database) {
            *held = None;
        }
        state
    }

    /// Its priority, if a refresh could begin now. `room` is the bytes left for results that are out of the store.
    pub(super) fn review(&self, scheduler: &Scheduler, room: &mut usize) -> Option<f64> {
        let (mut state, now) = (self.observe(), self.clock.now());
        let pending = state.is_pending(scheduler, now);
        match &state.held {
            Some(held) if held.phase != Phase::Live => match room.checked_sub(held.entry.reply().len()) {
                Some(left) if pending => *room = left,
                _ => state.held = None,
            },
            Some(held) if state.history.is_popular(now) => held.entry.extend_life(u8::MAX),
            _ => {}
        }
        let priority =
            state.priority(scheduler, now).filter(|_| !state.running && state.not_before <= Instant::now())?;
        // Only clients and a restart make the cache connect to a database, so we never keep one from being let go.
        match self.database.status() {
            Status::Streaming { .. } | Status::Watching(_) => Some(priority),
            Status::Idle if state.restored => Some(priority),
            Status::Idle | Status::Starting | Status::Down(_) => None,
        }
    }

    /// A client has run it. `result` is `None` if that was invalidated on its way.
    pub(super) fn fetched(&self, result: Option<Held>, cost: Duration) {
        let mut state = self.observe();
        state.history.used(self.clock.now(), 1);
        state.restored = false;
        if result.is_none() {
            state.history.lapsed();
        }
        drop(state);
        if let Some(result) = result {
            self.hold(result, cost);
        }
    }

    /// Takes a result in place of an older one.
    pub(super) fn hold(&self, new: Held, cost: Duration) {
        let (mut state, asked) = (self.observe(), new.entry.origin().asked);
        let State { history, held, accepted, setbacks, .. } = &mut *state;
        let is_better = |old: &Held| new.entry.is_alive() || old.entry.origin().asked < asked;
        if held.as_ref().is_some_and(|old| Arc::ptr_eq(&old.entry, &new.entry) || !is_better(old)) {
            return;
        }
        let at = self.clock.at(asked);
        if let Some(old) = held.as_ref().filter(|old| old.phase == Phase::Withdrawn) {
            let expired = accepted.is_some_and(|accepted| history.is_expiring(accepted, at));
            let changed = old.entry.reply() != new.entry.reply();
            history.checked(at, changed);
            if expired && !changed {
                history.lapsed();
            }
        }
        history.ran(at, cost);
        *setbacks = 0;
        *held = Some(new);
    }

    /// A validity check that began at `at` has left this entry standing.
    pub(super) fn confirm(&self, entry: &Arc<Entry>, at: Instant) {
        let State { history, held, .. } = &mut *self.state();
        if let Some(held) = held.as_mut().filter(|held| Arc::ptr_eq(&held.entry, entry)) {
            held.right_at = held.right_at.max(at);
            history.checked(self.clock.at(at), false);
        }
    }

    pub(super) fn live(&self) -> Option<Arc<Entry>> {
        self.observe().held.as_ref().filter(|held| held.phase == Phase::Live).map(|held| Arc::clone(&held.entry))
    }

    /// Called before the entry is taken out of the store, so that its going does not count as a change.
    pub(super) fn withdraw(&self, entry: &Arc<Entry>) {
        let mut state = self.observe();
        let held = state.held.as_mut().filter(|held| held.phase == Phase::Live && Arc::ptr_eq(&held.entry, entry));
        if let Some(held) = held {
            held.phase = Phase::Withdrawn;
        }
    }

    pub(super) fn ended(&self, ending: Ending) {
        let mut state = self.state();
        state.setbacks = match ending {
            Ending::Stored | Ending::Checked | Ending::Shared => 0,
            Ending::Overtaken | Ending::Failed => state.setbacks.saturating_add(1).min(MAX_SETBACKS),
            Ending::Refused => MAX_SETBACKS,
        };
        state.restored &= state.setbacks > 0;
        if state.setbacks > 0 {
            state.not_before = Instant::now() + FIRST_PAUSE * (1 << (state.setbacks - 1));
        }
    }

    /// The last result and its age, for a session that accepts that age while a refresh is queued or running.
    pub(super) fn outdated(&self, key: &[u8], max_age: Duration, by: &Scheduler) -> Option<(Arc<Entry>, Duration)> {
        let (mut state, now) = (self.observe(), self.clock.now());
        // Refreshes that writes kept overtaking are of use from here on.
        if state.accepted.replace(max_age).is_none() {
            state.setbacks = 0;
        }
        let held = state.held.as_ref().filter(|held| held.entry.key() == key && held.may_be_shown(&self.database))?;
        let found = (Arc::clone(&held.entry), held.right_at.elapsed());
        if found.1 > max_age || !state.is_pending(by, now) {
            return None;
        }
        state.history.used(now, 1);
        Some(found)
    }
}
