//! The contexts in which the server has parsed and planned the client's prepared statements.
//!
//! A kept statement holds literals that were read, and calls that were folded, under the settings of that time, and
//! its schemas were checked for the role of that time. Its result may be shared only as one of such a context.

use std::sync::Arc;

use pglarder_sql::{Kind, Plan};

use super::Session;
use super::context::Context;
use super::prepared::Prepared;
use super::queue::{Audience, Purpose};
use super::step::Step;

const MAX_UNTRACED: usize = 256;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Settings {
    /// Nothing is kept of it but its text.
    None,
    Only(u64),
    #[default]
    Unknown,
}

#[derive(Default)]
pub(super) struct Lineage {
    settings: Settings,
    /// The id of the context of its Parse.
    parsed_in: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Parse,
    /// Also a Describe. Either may parse it again, and a Bind plans it.
    Bind,
}

#[derive(Default)]
pub(super) struct Plans {
    /// Uses in a context that we have yet to ask for, and the tracker's count of changes at that time.
    untraced: Vec<(Arc<Prepared>, Use)>,
    changes: u64,
    /// The statement about to be sent must not run from what the server has kept.
    pub(super) must_discard: bool,
}

impl Lineage {
    fn note(&mut self, how: Use, context: Option<&Context>) {
        if how == Use::Parse {
            *self = Self { settings: Settings::None, parsed_in: context.map(|context| context.id) };
        }
        self.settings = match context {
            Some(context) if self.suits(context) => Settings::Only(context.settings),
            _ => Settings::Unknown,
        };
    }

    fn suits(&self, context: &Context) -> bool {
        self.settings == Settings::None || self.settings == Settings::Only(context.settings)
    }

    pub(super) fn was_parsed_in(&self, context: &Context) -> bool {
        self.parsed_in == Some(context.id)
    }
}

impl Session {
    /// The server has just parsed or bound this statement.
    pub(super) fn note_use(&mut self, statement: Arc<Prepared>, how: Use) {
        if statement.kind != Kind::Select {
            return;
        }
        self.trace_uses();
        let context = self.tracker.context(self.database.epoch());
        if context.is_some() || self.plans.untraced.len() >= MAX_UNTRACED {
            return statement.lineage.lock().note(how, context.map(Arc::as_ref));
        }
        if how == Use::Parse || !self.plans.untraced.iter().any(|(known, _)| Arc::ptr_eq(known, &statement)) {
            self.plans.untraced.push((statement, how));
        }
    }

    /// Settles the earlier uses once their context is known, or can no longer be found out.
    pub(super) fn trace_uses(&mut self) {
        let changed = std::mem::replace(&mut self.plans.changes, self.tracker.changes) != self.tracker.changes;
        if self.plans.untraced.is_empty() {
            return;
        }
        let context = self.tracker.context(self.database.epoch()).filter(|_| !changed);
        if changed || context.is_some() {
            for (statement, how) in std::mem::take(&mut self.plans.untraced) {
                statement.lineage.lock().note(how, context.map(Arc::as_ref));
            }
        }
    }

    /// The statement about to be sent fills the cache. A user's function may also be inlined in its plan, with the
    /// privileges and custom settings of another context.
    pub(super) fn require_current_plan(&mut self, statement: &Prepared, plan: &Plan, context: &Context) {
        let inlined = plan.user_code && self.tracker.plans_outdated;
        self.plans.must_discard = inlined || !statement.lineage.lock().suits(context);
    }

    pub(super) fn discard_plans(&mut self, audience: Audience) {
        self.send_own("DISCARD PLANS", audience, Purpose::Discard);
    }

    pub(super) fn plans_discarded(&mut self) {
        self.tracker.plans_outdated = false;
        self.mark_all(Settings::None);
    }

    /// What a statement that has just run can have done to the kept plans.
    pub(super) fn note_run(&mut self, step: &Step) {
        match step {
            // SQL's own EXECUTE, which a DO block or a procedure may hold, can plan any of them anew.
            Step::Other(Kind::Opaque | Kind::Utility) => self.mark_all(Settings::Unknown),
            Step::Select(Some(template)) | Step::Data(Some(template)) => {
                self.tracker.plans_outdated |=
                    template.verdict().map_or_else(|| self.keeps_function_plans(), |verdict| verdict.switches_context);
            }
            _ => {}
        }
    }

    fn mark_all(&mut self, settings: Settings) {
        self.trace_uses();
        self.statements.all().for_each(|statement| statement.lineage.lock().settings = settings);
    }

    /// From version 18, the server also keeps the plans of SQL functions from one statement to the next.
    pub(super) fn keeps_function_plans(&self) -> bool {
        self.database.server().is_some_and(|server| server.version >= 180_000)
    }
}
