//! Whether the session's context is still what we last saw, and whether its transaction may use the cache.
//!
//! Nothing here emulates SET. A statement either provably leaves the context alone, or makes us ask again.

use std::sync::{Arc, LazyLock};

use pglarder_invalidate::{SearchPath, Template};
use pglarder_sql::{Effect, Isolation, Kind, Reason};

use super::context::{Context, Findings, Probe};
use super::step::Step;

const MAX_DOUBTS: usize = 16;
const MAX_CUSTOM_SETTINGS: usize = 64;

static USUAL_PATH: LazyLock<SearchPath> = LazyLock::new(|| ["pg_catalog".to_owned(), "public".to_owned()].into());

/// How far the session may have moved since its login or its last reset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Drift {
    None,
    /// Only in ways that RESET ALL undoes.
    Settings,
    Anything,
}

#[derive(Clone, Copy)]
struct Reset {
    /// DISCARD ALL, which also resets the role and drops temporary objects.
    thorough: bool,
    undoes: Drift,
}

/// Whether the current transaction, or the next one, sees what everybody else sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It has the session's default isolation, and has not written.
    Default,
    /// It is READ COMMITTED, and has not written.
    Clean,
    Unknown,
    Barred(Reason),
}

#[expect(clippy::struct_excessive_bools, reason = "independent facts about the session")]
pub(super) struct Tracker {
    /// The last that we saw. It is the current one if `valid`, within its epoch.
    context: Option<Arc<Context>>,
    valid: bool,
    set_since_probe: bool,
    /// The context with no drift, which a reset returns to.
    base: Option<Arc<Context>>,
    /// The base may hold a role or temporary objects that the login did not.
    rebased: bool,
    drift: Drift,
    /// Statements that ran before their analysis had finished.
    doubts: Vec<Arc<Template>>,
    /// The context may have changed within this transaction, so its end may change it again.
    unsettled: bool,
    /// Unknown code has run in this transaction, and may have left triggers for its end.
    ran_anything: bool,
    /// A reset has run, and takes effect if its transaction commits without more ado.
    reset: Option<Reset>,
    pub(super) standing: Standing,
    /// From the server's last ReadyForQuery.
    status: u8,
    /// A BEGIN has run since then.
    begun: bool,
    /// A BEGIN that we have acknowledged and not sent.
    pub(super) deferred: Option<Box<str>>,
    wanted: Probe,
    /// The epoch in which the server's cached plans were last known to be current.
    pub(super) planned: u64,
    /// The context may have changed since they were last discarded.
    pub(super) plans_outdated: bool,
    /// Counts the times that it may have.
    pub(super) changes: u64,
    /// A probe has failed, so none may be risked where that would abort a transaction.
    pub(super) fragile: bool,
}

impl Tracker {
    pub(super) fn new(epoch: u64) -> Self {
        Self {
            context: None,
            valid: false,
            set_since_probe: false,
            base: None,
            rebased: false,
            drift: Drift::None,
            doubts: Vec::new(),
            unsettled: false,
            ran_anything: false,
            reset: None,
            standing: Standing::Default,
            status: b'I',
            begun: false,
            deferred: None,
            wanted: Probe::default(),
            planned: epoch,
            plans_outdated: false,
            changes: 0,
            fragile: false,
        }
    }

    /// The search path, or the best guess at it.
    pub(super) fn path(&self) -> &SearchPath {
        self.context.as_ref().map_or(&USUAL_PATH, |context| &context.actor.path)
    }

    /// The context, if it is certainly the current one.
    pub(super) fn context(&self, epoch: u64) -> Option<&Arc<Context>> {
        self.context.as_ref().filter(|context| self.valid && context.epoch == epoch && self.doubts.is_empty())
    }

    /// The analysis knows nothing of temporary objects, and so nothing of what their triggers or views may do.
    pub(super) fn may_name_temporary(&self, template: &Template) -> bool {
        let known = self.context.as_ref().map_or(&[][..], |context| &context.temporary);
        let refusal = template.verdict().and_then(|verdict| verdict.group.as_ref().err());
        let unresolved =
            refusal.is_some_and(|refusal| matches!(refusal.reason, Reason::UnknownName | Reason::Temporary));
        let listed = |name: &str| known.iter().any(|temporary| temporary == name);
        (unresolved && (self.drift == Drift::Anything || self.rebased))
            || (!known.is_empty() && pglarder_sql::names(template.text()).any(listed))
    }

    /// Whether the session has no temporary object that we do not know of.
    pub(super) fn knows_temporary(&self) -> bool {
        self.valid || (self.drift != Drift::Anything && !self.rebased)
    }

    /// Whether the end of the transaction may change the context.
    pub(super) fn is_unsettled(&self) -> bool {
        self.unsettled
    }

    /// What a statement that has just run can have done. A template's search path may have been a guess, and its
    /// tables hidden by temporary views.
    pub(super) fn effect_of(&self, template: &Template) -> Effect {
        let context = self.context(template.epoch()).filter(|context| context.refusal.is_none());
        if context.is_some_and(|context| template.is_for(&context.actor.path)) {
            return template.effect();
        }
        let hidden = !self.knows_temporary() && template.may_read_table();
        template.effect_on_any_path().max(if hidden { Effect::Writes } else { Effect::Reads })
    }

    /// False only if `pglarder.max_age` was off when we last asked, and no SET or RESET has run since.
    pub(super) fn may_accept_age(&self) -> bool {
        self.set_since_probe || self.context.as_ref().is_none_or(|context| context.max_age.is_some())
    }

    /// The status that the client should be told.
    pub(super) fn status(&self) -> u8 {
        if self.deferred.is_some() { b'T' } else { self.status }
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.deferred.is_some() || self.in_transaction_upstream()
    }

    pub(super) fn in_transaction_upstream(&self) -> bool {
        self.status != b'I' || self.begun
    }

    /// Settles the doubts whose analysis has finished, and gives one that is still open.
    pub(super) fn open_doubt(&mut self) -> Option<Arc<Template>> {
        while let Some(template) = self.doubts.last() {
            if template.verdict().is_none() && !template.is_retired() {
                return Some(Arc::clone(template));
            }
            if self.doubts.pop().is_some_and(|template| template.effect_on_any_path() == Effect::Anything) {
                self.disturb(Drift::Anything);
            }
        }
        None
    }

    pub(super) fn give_up_doubts(&mut self) {
        self.disturb(Drift::Anything);
    }

    /// Applies what a statement may have done. `current` says that the catalog is as it was when it was sent.
    pub(super) fn ran(&mut self, step: &Step, current: bool) {
        let reset = self.reset.take();
        let template = match step {
            Step::Select(template) | Step::Data(template) => template.as_ref().filter(|_| current),
            Step::Other(kind) => return self.ran_other(kind, reset),
        };
        match template.map(|template| (template, template.verdict().is_some(), self.effect_of(template))) {
            Some((_, _, Effect::Reads)) => self.reset = reset,
            Some((_, _, Effect::Writes)) => self.unsure(),
            Some((template, false, _)) if self.doubts.len() < MAX_DOUBTS => {
                self.unsure();
                if !self.doubts.iter().any(|doubt| Arc::ptr_eq(doubt, template)) {
                    self.doubts.push(Arc::clone(template));
                    self.changes += 1;
                }
            }
            _ => self.anything(),
        }
        if matches!(step, Step::Data(_)) {
            self.standing = Standing::Barred(Reason::Transaction);
        }
    }

    fn ran_other(&mut self, kind: &Kind, reset: Option<Reset>) {
        match kind {
            Kind::Begin { isolation, .. } => {
                match isolation {
                    Some(Isolation::Snapshot) => self.standing = Standing::Barred(Reason::Isolation),
                    Some(Isolation::ReadCommitted)
                        if self.standing == Standing::Default && !self.in_transaction_upstream() =>
                    {
                        self.standing = Standing::Clean;
                    }
                    Some(Isolation::ReadCommitted) => self.unsure(),
                    None => {}
                }
                self.begun = true;
            }
            Kind::Commit | Kind::Rollback => {
                self.unwind();
                self.standing = Standing::Unknown;
            }
            Kind::Savepoint => self.unwind(),
            Kind::Set | Kind::ResetAll => {
                // They can change the default isolation, which this transaction has already taken.
                if self.standing == Standing::Default {
                    self.standing = Standing::Unknown;
                }
                self.set_since_probe = true;
                self.reset = (*kind == Kind::ResetAll).then_some(Reset { thorough: false, undoes: self.drift });
                self.disturb(Drift::Settings);
            }
            Kind::DiscardAll => {
                let undoes = if self.doubts.is_empty() { self.drift } else { Drift::Anything };
                self.reset = Some(Reset { thorough: true, undoes });
                self.disturb(Drift::Anything);
            }
            Kind::Harmless | Kind::Deallocate(_) | Kind::Admin(_) => self.reset = reset,
            Kind::SetIdentity | Kind::SetTriggers => {
                self.unsure();
                self.disturb(Drift::Anything);
            }
            Kind::Select | Kind::Data | Kind::Opaque | Kind::Exclusive { .. } | Kind::Unkey { .. } | Kind::Utility => {
                self.anything();
                // For all we know it opened a transaction.
                self.begun = true;
            }
        }
    }

    /// The deferred BEGIN is on its way.
    pub(super) fn begin_sent(&mut self) {
        self.begun = true;
    }

    pub(super) fn failed(&mut self) {
        // A Bind can run functions, under any context, before it fails.
        self.plans_outdated = true;
        self.reset = None;
        self.standing = Standing::Barred(Reason::Transaction);
    }

    /// The server is ready, in this transaction status.
    pub(super) fn ready(&mut self, status: u8) {
        let recovered = std::mem::replace(&mut self.status, status) == b'E';
        self.begun = false;
        let reset = self.reset.take();
        match status {
            b'I' => {
                self.unwind();
                self.unsettled = false;
                if self.deferred.is_none() {
                    self.standing = Standing::Default;
                }
                if let (Some(reset), false) = (reset, std::mem::take(&mut self.ran_anything)) {
                    self.back_to_base(reset);
                }
            }
            b'T' if recovered => self.standing = Standing::Unknown,
            b'T' => {}
            _ => self.standing = Standing::Barred(Reason::Transaction),
        }
    }

    /// The server has reported a change that we did not see coming, such as a reload of its settings.
    pub(super) fn surprise(&mut self) {
        if self.valid {
            self.changes += 1;
            self.base = None;
            self.valid = false;
        }
    }

    /// Notes a custom setting for all later probes. False if there are too many.
    pub(super) fn want_setting(&mut self, name: &str) -> bool {
        let known = self.wanted.custom.iter().any(|wanted| wanted == name);
        let room = self.wanted.custom.len() < MAX_CUSTOM_SETTINGS;
        if !known && room {
            self.wanted.custom.push(name.to_owned());
        }
        known || room
    }

    pub(super) fn probe(&self, epoch: u64, has_statements: bool) -> Probe {
        let unknown_code = self.wanted.statements || self.context.as_ref().is_none_or(|context| context.epoch != epoch);
        Probe { epoch, statements: has_statements && unknown_code, ..self.wanted.clone() }
    }

    /// Takes a probe's answer. Says whether the settings that statements are parsed under have changed.
    pub(super) fn learn(&mut self, probe: &Probe, findings: Findings) -> bool {
        (self.wanted.statements, self.set_since_probe) = (false, false);
        self.wanted.temporary = findings.has_temporary;
        self.valid = probe.temporary || !findings.has_temporary;
        self.doubts.clear();
        if self.deferred.is_none() {
            self.standing = match (findings.has_written, findings.read_committed) {
                (true, _) => Standing::Barred(Reason::Transaction),
                (false, false) => Standing::Barred(Reason::Isolation),
                (false, true) => Standing::Clean,
            };
        }
        let context = Arc::new(findings.context);
        if self.drift == Drift::None && self.valid {
            self.base = Some(Arc::clone(&context));
        }
        match self.context.replace(Arc::clone(&context)) {
            Some(before) => before.parse_settings != context.parse_settings,
            None => false,
        }
    }

    fn back_to_base(&mut self, Reset { thorough, undoes }: Reset) {
        let elsewhere = if thorough { self.rebased } else { undoes == Drift::Anything };
        if elsewhere {
            (self.base, self.rebased) = (None, !thorough);
        }
        // A custom setting that was ever set is empty after a reset, not absent as it was at login.
        if let Some(base) = self.base.as_mut().filter(|base| undoes != Drift::None && !base.custom.is_empty()) {
            Arc::make_mut(base).custom.retain(|(_, value)| value.is_some());
        }
        self.drift = Drift::None;
        if let Some(base) = &self.base {
            (self.context, self.valid) = (Some(Arc::clone(base)), true);
        }
    }

    /// Part or all of the transaction is over, which undoes SET LOCAL, and may run deferred triggers.
    fn unwind(&mut self) {
        self.valid &= !self.unsettled;
        self.plans_outdated |= self.unsettled;
        self.changes += u64::from(self.unsettled);
    }

    fn unsure(&mut self) {
        if !matches!(self.standing, Standing::Barred(_)) {
            self.standing = Standing::Unknown;
        }
    }

    fn anything(&mut self) {
        self.unsure();
        self.disturb(Drift::Anything);
        (self.wanted.statements, self.ran_anything) = (true, true);
    }

    fn disturb(&mut self, drift: Drift) {
        self.drift = self.drift.max(drift);
        if drift == Drift::Anything {
            self.doubts.clear();
        }
        (self.valid, self.unsettled, self.plans_outdated) = (false, true, true);
        self.changes += 1;
    }
}
