//! Read your writes: no acknowledgement of a commit reaches the client ahead of its invalidations.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_invalidate::{Hold, Template, Ticket};
use pglarder_sql::{Effect, Kind};

use super::queue::Weight;
use super::step::Step;
use super::tracker::Tracker;
use super::{Mode, Session};

const MAX_HOLD: Duration = Duration::from_millis(10);
/// A transaction with more kinds of write counts as able to have changed anything.
const MAX_WRITES: usize = 32;

/// What a transaction may have changed.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stake {
    #[default]
    Nothing,
    Rows,
    /// Also what no event trigger reports.
    Catalog,
    /// Also the roles, which all databases share.
    Roles,
}

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts about the transaction")]
pub(super) struct Commits {
    /// Of the open transaction.
    stake: Stake,
    /// The statements behind a stake of rows.
    writes: Vec<Arc<Template>>,
    /// One of them may have named a temporary view or table, which can lead to any other.
    untraceable: bool,
    /// The transaction is over, so `writes` goes once it has been announced.
    over: bool,
    /// A statement that can commit has run since the last ReadyForQuery.
    ending: bool,
    /// Of what the replies just taken may acknowledge.
    exposed: Stake,
    /// The running statement may wait for a lock.
    may_wait: bool,
    /// The cycle after the last such statement. Whoever held the lock has committed, maybe unacknowledged so far, and
    /// the client counts on seeing that.
    after_lock: Option<Ticket>,
    /// The client's replies are held until this cycle has published, or until this time.
    gate: Option<(Ticket, Instant)>,
    /// The login had a value for `event_triggers`.
    sets_triggers: bool,
    /// Kept from when the session may have switched them off.
    unguarded: Option<Hold>,
}

impl Commits {
    pub(super) fn new(sets_triggers: bool) -> Self {
        Self { sets_triggers, ..Self::default() }
    }

    /// `tracker` has not been told of this statement yet.
    pub(super) fn ran(&mut self, step: &Step, current: bool, tracker: &Tracker) {
        let stake = match step {
            Step::Select(Some(template)) | Step::Data(Some(template)) if current => match tracker.effect_of(template) {
                Effect::Reads => Stake::Nothing,
                Effect::Writes => self.note_write(template),
                Effect::Anything => Stake::Catalog,
            },
            Step::Select(_) | Step::Data(_) | Step::Other(Kind::Opaque) => Stake::Catalog,
            Step::Other(Kind::Utility | Kind::Unkey { .. } | Kind::Exclusive { .. }) => Stake::Roles,
            Step::Other(_) => Stake::Nothing,
        };
        self.stake = self.stake.max(stake);
        self.untraceable |= stake == Stake::Rows && !tracker.knows_temporary();
        self.may_wait |= stake > Stake::Nothing;
        self.ending |= matches!(step, Step::Other(Kind::Commit | Kind::Opaque | Kind::Utility));
    }

    fn note_write(&mut self, template: &Arc<Template>) -> Stake {
        self.over = false;
        if !self.writes.iter().any(|known| Arc::ptr_eq(known, template)) {
            if self.writes.len() >= MAX_WRITES {
                return Stake::Catalog;
            }
            self.writes.push(Arc::clone(template));
        }
        Stake::Rows
    }

    /// A completion or a notice is being passed on. Within a transaction block, that says nothing of a commit.
    pub(super) fn replied(&mut self, in_block: bool) {
        if self.ending || !in_block {
            self.expose(self.stake);
        }
    }

    pub(super) fn ready(&mut self, status: u8) {
        self.replied(status != b'I');
        self.ending = false;
        if status == b'I' {
            (self.stake, self.over) = (Stake::Nothing, true);
        }
    }

    pub(super) fn expose(&mut self, stake: Stake) {
        self.exposed = self.exposed.max(stake);
    }
}

impl Session {
    /// The server has accepted this statement, so the login's options too.
    pub(super) fn note_triggers(&mut self, step: &Step) {
        if self.commits.sets_triggers || matches!(step, Step::Other(Kind::SetTriggers)) {
            self.commits.unguarded.get_or_insert_with(|| Arc::clone(&self.database).distrust_triggers());
        }
    }

    /// Called after replies have been taken, and before any of them is written.
    pub(super) fn announce(&mut self, now: Instant) {
        let stake = std::mem::take(&mut self.commits.exposed);
        if stake == Stake::Nothing {
            return;
        }
        self.database.wrote((stake == Stake::Rows && !self.commits.untraceable).then_some(&self.commits.writes));
        if self.commits.over {
            self.commits.writes.clear();
            self.commits.untraceable = false;
        }
        if stake == Stake::Roles {
            return self.proxy.cache.bar_all();
        }
        // Holding the one writer spares all readers the wait. With no readers, the writer need not wait either.
        let freshness = self.database.freshness();
        let ticket = if stake == Stake::Catalog { freshness.suspect() } else { freshness.next(false) };
        match &mut self.commits.gate {
            Some((held, _)) => *held = ticket,
            None if freshness.has_readers(now) => self.commits.gate = Some((ticket, now + MAX_HOLD)),
            None => freshness.bar(ticket),
        }
    }

    /// Whether the server may yet commit a write to a table under validity periods, of which only its reply would tell.
    pub(crate) fn may_commit_unseen(&self) -> bool {
        let writes = self.queue.weight() != Weight::Pure || self.commits.stake > Stake::Nothing;
        // By the configuration, since such a table may be read for the first time before the commit.
        let has_rules = !self.proxy.cache.options().validity.is_empty();
        has_rules && (self.mode == Mode::Blind || (writes && !self.queue.is_empty()))
    }

    /// Called when a statement's reply is complete.
    pub(super) fn note_locks(&mut self) {
        if std::mem::take(&mut self.commits.may_wait) {
            self.commits.after_lock = Some(self.database.freshness().next(false));
        }
    }

    /// The cycle that this session's own statements oblige its reads to wait for.
    pub(super) fn own_barrier(&self) -> Option<Ticket> {
        self.commits.gate.map(|(held, _)| held).max(self.commits.after_lock)
    }

    pub(crate) fn gate(&self) -> Option<(Ticket, Instant)> {
        self.commits.gate
    }

    /// Lets the replies go. Unless their cycle has published, hits wait for it from now on.
    pub(crate) fn open_gate(&mut self) {
        if let Some((ticket, _)) = self.commits.gate.take() {
            self.database.freshness().bar(ticket);
        }
    }
}
