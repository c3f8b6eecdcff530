//! What happens to a read for which the store has no result.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use pglarder_invalidate::{Custom, Query, Template};
use pglarder_predict::containment::Advice;
use pglarder_sql::{Arguments, Reason};
use pglarder_store::{Fill, Group, Origin};

use super::capture::Capture;
use super::context::Context;
use super::lookup::{Answer, Read, Served, Stop};
use super::{Finished, Session, Wait};
use crate::Outcome;

/// A read that may use the cache, with all that has been found out about it.
pub(super) struct Admitted<'a> {
    pub(super) read: &'a Read<'a>,
    pub(super) template: &'a Arc<Template>,
    pub(super) group: &'a Arc<Group>,
    pub(super) context: &'a Context,
    pub(super) custom: &'a [Custom],
    pub(super) key: &'a [u8],
}

impl Admitted<'_> {
    /// Whether its result shows that the role may use its schemas, which the server checks only at the Parse.
    pub(super) fn vouches_for_role(&self) -> bool {
        self.read.prepared.is_none_or(|statement| statement.lineage.lock().was_parsed_in(self.context))
    }

    pub(super) fn query(&self) -> Arc<Query> {
        Arc::new(Query {
            actor: Arc::clone(&self.context.actor),
            custom: self.custom.to_vec(),
            sql: self.read.sql.to_vec(),
            dialect: self.read.dialect,
            template: Arc::clone(self.template.text()),
            literals: self.read.statement.literals.to_vec(),
            extended: self.read.extended.as_ref().map(pglarder_invalidate::Extended::to_vecs),
        })
    }
}

impl Session {
    /// `fresh` says whether anything but the server may answer now.
    pub(super) fn miss(
        &mut self,
        admitted: &Admitted<'_>,
        mut fresh: Result<(), Stop>,
        now: Instant,
    ) -> Result<Answer, Stop> {
        let Admitted { read, template, group, context, key, .. } = *admitted;
        let parameters = read.parameters();
        let arguments = Arguments::new(read.statement.literals, &parameters, read.dialect);
        let plan = group.tags().plan();
        let names_clock = arguments.mentions_clock(&plan.text_slots);
        let on_clock = plan.on_clock || names_clock;
        // The clock stands still from the start of a transaction, and a literal 'now' from its statement's Parse.
        let stopped =
            self.tracker.in_transaction_upstream() || self.batch.upstream || (names_clock && read.prepared.is_some());
        if on_clock && (context.max_age.is_none() || stopped) {
            return Err(Reason::Clock.into());
        }

        self.trace_uses();
        let asked = self.attempt.as_ref().is_some_and(|attempt| attempt.asked_source);
        let usable = !asked && template.is_streamed() && !on_clock && self.may_stand_in(admitted, now);
        let bound = if on_clock { None } else { self.bound(admitted, &arguments) };
        if let Some((bound, Advice { search: true, .. })) = &bound
            && let Some(answer) = self.derived(admitted, bound, &mut fresh, now)
        {
            return answer;
        }
        if self.flights.are_out() {
            return Err(Stop::Wait(self.hold(key, now)));
        }
        let may_wait = usable && fresh.is_ok();
        let mut source =
            self.proxy.source.get().filter(|source| usable && source.may_answer(&self.database, template)).cloned();
        match fresh {
            Err(wait @ Stop::Wait(_)) if source.is_some() => return Err(wait),
            Err(_) => source = None,
            Ok(()) => {}
        }

        // The inner function may have been planned outside the one that switches.
        let switches = template.verdict().is_some_and(|verdict| verdict.switches_context);
        self.tracker.plans_outdated |= switches && !self.attempt.as_ref().is_some_and(|attempt| attempt.replans);
        // A prepared statement's DISCARD PLANS goes in its own batch, which a simple query does not have.
        if plan.user_code && read.prepared.is_none() && self.tracker.plans_outdated && self.keeps_function_plans() {
            self.attempt(now).replans = true;
            return Err(self.ask_for_context(read.extended.is_some() || !self.batch.upstream, now));
        }

        // Registered before the query is sent, so a cycle that runs meanwhile can cancel it.
        let origin = Origin { asked: now, on_clock };
        let Some(fill) = self.proxy.cache.store().begin_fill_from(group, key, group.tags().values(&arguments), origin)
        else {
            return Ok(Answer::Fetch(Arc::clone(template), None));
        };
        if let Some((bound, Advice { keep: true, .. })) = bound.filter(|_| admitted.vouches_for_role()) {
            self.file(context, bound, fill.entry());
        }
        if let Some(reply) = source.and_then(|source| source.answer(&self.database, template, admitted.query())) {
            self.attempt(now).asked_source = true;
            return Err(Stop::Wait(Wait::Job(Box::pin(fill_from(reply, fill, now, context.timeout)))));
        }
        let fill = self.foresee(admitted, fill, may_wait, now).ok_or(Stop::Wait(Wait::Relay))?;
        if let Some(statement) = read.prepared {
            self.require_current_plan(statement, plan, context);
        }
        let refreshable =
            self.proxy.refresher.get().is_some_and(|refresher| refresher.min_cost().is_some()) && !plan.user_code;
        let query = refreshable.then(|| admitted.query());
        Ok(Answer::Fetch(Arc::clone(template), Some(Box::new(Capture::Fill { fill, sent: now, query }))))
    }

    /// Whether a reply other than the server's or the stored one may be given.
    fn may_stand_in(&self, admitted: &Admitted<'_>, now: Instant) -> bool {
        let possible = admitted.read.takes_any_reply() && self.can_answer();
        possible && !self.proxy.is_shadow() && !self.seems_idle(admitted.context, now)
    }

    /// A result that the refresher is replacing, if the session accepts its age.
    pub(super) fn outdated(&self, admitted: &Admitted<'_>, now: Instant) -> Option<Answer> {
        let max_age = admitted.context.max_age?;
        let (refresher, freshness) = (self.proxy.refresher.get()?, self.database.freshness());
        refresher.min_cost()?;
        let privileges_known = freshness.is_recent(now) && freshness.has_inspected();
        if !privileges_known || !self.may_stand_in(admitted, now) {
            return None;
        }
        let (entry, age) = refresher.outdated(admitted.key, max_age)?;
        Some(Answer::Here(Outcome::Hit, Served::Stored(entry), age))
    }

    /// The answer that a source has brought meanwhile, if any.
    pub(super) fn sourced(&mut self) -> Option<Answer> {
        let outcome = if self.attempt.as_ref()?.split { Outcome::Derived } else { Outcome::Local };
        match self.attempt.as_mut()?.finished.take_if(|finished| matches!(finished, Finished::Reply(_)))? {
            Finished::Reply(reply) if self.can_answer() => {
                Some(Answer::Here(outcome, Served::Made(reply), Duration::ZERO))
            }
            _ => None,
        }
    }
}

/// A query that comes near the session's `timeout` is left to the server, which can raise the error.
async fn fill_from(reply: crate::Reply, fill: Fill, asked: Instant, timeout: Option<Duration>) -> Finished {
    let reply = match timeout {
        Some(timeout) => tokio::time::timeout(timeout / 2, reply).await.ok().flatten(),
        None => reply.await,
    };
    let Some(reply) = reply else { return Finished::Waiting };
    if let Some(fill) = fill.append(&reply) {
        fill.finish(asked.elapsed());
    }
    Finished::Reply(Bytes::from(reply))
}
