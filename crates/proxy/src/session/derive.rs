//! Answers a miss from the stored results of other queries.

use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use pglarder_invalidate::{Extended, Query, Template};
use pglarder_predict::containment::{self, Advice, Bound, Formats, Rewritten, Wanted};
use pglarder_predict::paths::{Member, Strategy};
use pglarder_sql::{Arguments, Shape};
use pglarder_store::{Entry, Origin};
use pglarder_wire::frame;
use tokio::sync::oneshot;

use super::capture::Capture;
use super::context::Context;
use super::learning::Attention;
use super::lookup::{Answer, Served, Stop};
use super::miss::Admitted;
use super::prefetch::Cargo;
use super::{Finished, Session, Wait};
use crate::Outcome;

/// A miss that takes this many times `min_latency` is always worth a search.
const ALWAYS_SEARCH: u32 = 8;
/// The cycle behind a remainder takes about this many round trips, so a query has to cost more than that.
const CYCLE_TRIPS: u32 = 3;

/// The shape of a template whose results may stand for others, and others for them.
pub(super) fn shape_of(template: &Template) -> Option<&Shape> {
    let plan = template.group()?.tags().plan();
    plan.shape.as_deref().filter(|_| template.is_streamed() && plan.settings.is_empty() && !plan.on_clock)
}

pub(super) fn bind<B: AsRef<[u8]>>(
    shape: &Shape,
    arguments: &Arguments<'_>,
    extended: Option<&Extended<B>>,
) -> Option<Bound> {
    let formats = extended.map_or(Formats::Text, |extended| Formats::Bind(extended.arguments.as_ref()));
    let bound = Bound::new(shape, arguments, formats)?;
    let description = extended.map_or(&[][..], |extended| extended.description.as_ref());
    let described = frame::split(description).any(|(tag, body)| tag == b'T' && bound.is_described_by(body));
    // The server refuses a Bind with fewer parameters than were declared.
    let complete = extended.is_none_or(|one| one.types.as_ref().len() / 4 <= one.parameters().len());
    (complete && (description.is_empty() || described)).then_some(bound)
}

pub(super) fn asked_for<B>(extended: Option<&Extended<B>>) -> Wanted {
    extended.map_or(Wanted { description: true, row_limit: 0 }, |one| Wanted {
        description: one.describes,
        row_limit: one.limit,
    })
}

/// A statement of our own writing, to be run for the same actor as `model`.
pub(super) fn rewritten(statement: &Rewritten, model: &Query) -> Query {
    let arguments = statement.arguments.clone();
    let extended = Extended { types: Vec::new(), description: Vec::new(), arguments, describes: true, limit: 0 };
    Query { sql: statement.sql.clone().into_bytes(), extended: Some(extended), ..model.clone() }
}

fn usable(entry: &Weak<Entry>) -> Option<Arc<Entry>> {
    entry.upgrade().filter(|entry| entry.is_alive() && !entry.reply().is_empty() && !entry.origin().on_clock)
}

impl Session {
    /// A miss in the terms of containment, unless nothing is likely to come of that.
    pub(super) fn bound(&mut self, admitted: &Admitted<'_>, arguments: &Arguments<'_>) -> Option<(Arc<Bound>, Advice)> {
        let (shape, settings) = (shape_of(admitted.template)?, self.predictor().settings());
        let costly = admitted.group.usage().miss_cost >= ALWAYS_SEARCH * settings.min_latency;
        if !(settings.containment || settings.remainder) || !(self.searches.is_due() || costly) {
            return None;
        }
        let advice = self.predictor().results.write().advise(&(admitted.context.id, admitted.context.epoch), shape);
        (advice.search || advice.keep).then_some(())?;
        Some((Arc::new(bind(shape, arguments, admitted.read.extended.as_ref())?), advice))
    }

    /// Lets other queries find this result, once it has come.
    pub(super) fn file(&self, context: &Context, bound: Arc<Bound>, entry: &Arc<Entry>) {
        let mut results = self.predictor().results.write();
        if results.is_overgrown() {
            results.prune(|entry| entry.upgrade().is_some_and(|entry| entry.is_alive()));
        }
        results.insert((context.id, context.epoch), bound, Arc::downgrade(entry));
    }

    /// A live result that contains the query's rows, and the reply that it gives.
    pub(super) fn contained(&self, context: &Context, bound: &Bound, wanted: Wanted) -> Option<(Arc<Entry>, Vec<u8>)> {
        self.predictor().settings().containment.then_some(())?;
        let alive = |entry: &Weak<Entry>| usable(entry).is_some();
        let candidates = self.predictor().results.read().containing(&(context.id, context.epoch), bound, alive);
        candidates.into_iter().find_map(|candidate| {
            let source = usable(&candidate.payload)?;
            let reply = containment::derive(&candidate.query, source.reply(), bound, wanted)?;
            Some((source, reply))
        })
    }

    /// `fresh` has to have been asked before this, as it is before the lookup of a hit. It is left alone unless the
    /// answer is to wait for it.
    pub(super) fn derived(
        &mut self,
        admitted: &Admitted<'_>,
        bound: &Bound,
        fresh: &mut Result<(), Stop>,
        now: Instant,
    ) -> Option<Result<Answer, Stop>> {
        let Admitted { read, template, group, context, key, .. } = *admitted;
        if matches!(fresh, Err(Stop::Bypass(_))) || !read.takes_any_reply() || self.proxy.is_shadow() {
            return None;
        }
        let Some((source, reply)) = self.contained(context, bound, asked_for(read.extended.as_ref())) else {
            return fresh
                .as_ref()
                .ok()
                .and_then(|()| self.split(admitted, bound, now))
                .map(|wait| Err(Stop::Wait(wait)));
        };
        self.check_servable(read, &source, context, now).ok()?;
        if let Err(wait) = std::mem::replace(fresh, Ok(())) {
            return Some(Err(wait));
        }
        let (freshness, origin) = (self.database.freshness(), source.origin());
        let parameters = read.parameters();
        let values = group.tags().values(&Arguments::new(read.statement.literals, &parameters, read.dialect));
        // It is cheap to make again, so it is among the first to be evicted until it has been used.
        let fill =
            self.proxy.cache.store().begin_fill_from(group, key, values, origin).map(pglarder_store::Fill::speculative);
        let fill =
            fill.filter(|_| freshness.settled().is_some() && source.is_alive()).and_then(|fill| fill.append(&reply));
        let stored = fill.map(|fill| {
            let (entry, cost) = (Arc::clone(fill.entry()), group.usage().miss_cost);
            fill.finish(if cost.is_zero() { source.cost() } else { cost });
            entry
        });
        freshness.touch(now, true);
        source.record_hit();
        self.searches = Attention::default();
        self.learner.note(stored.as_ref().unwrap_or(&source));
        let draw = self.draw();
        Some(Ok(if self.proxy.checks(draw) {
            let stored = stored.filter(|entry| !entry.reply().is_empty());
            Answer::Fetch(Arc::clone(template), stored.map(|entry| Capture::check(&self.proxy, entry, template).into()))
        } else {
            Answer::Here(Outcome::Derived, Served::Made(reply.into()), now.saturating_duration_since(origin.asked))
        }))
    }

    /// Sends for only those rows that a stored result, the probe, lacks, if that has proved faster than the query.
    fn split(&mut self, admitted: &Admitted<'_>, bound: &Bound, now: Instant) -> Option<Wait> {
        let Admitted { read, group, context, key, .. } = *admitted;
        let (settings, cost) = (self.predictor().settings(), group.usage().miss_cost);
        let costly = cost > (1 + CYCLE_TRIPS) * self.flights.round_trip() + ALWAYS_SEARCH * settings.min_latency;
        // A remainder that timed out would have the client wait twice.
        let timely = context.timeout.is_none_or(|timeout| timeout > 4 * cost);
        let tried = self.attempt.as_ref().is_some_and(|attempt| attempt.split || attempt.rode || attempt.asked_source);
        if !settings.remainder || !costly || !timely || tried || !self.is_quiet() || group.tags().plan().user_code {
            return None;
        }
        let alive = |entry: &Weak<Entry>| usable(entry).is_some();
        let candidates = self.predictor().results.read().overlapping(&(context.id, context.epoch), bound, alive);
        let probes = candidates.into_iter().filter_map(|one| Some((usable(&one.payload)?, one.query)));
        let whole = probes.filter(|(entry, query)| query.is_whole(entry.reply()));
        let (probe, probe_query) = whole.max_by_key(|(entry, _)| entry.reply().len())?;
        let remainder = containment::remainder(&probe_query, bound)?;
        let member = [Member { form: group.id(), cost }];
        self.predictor().costs.lock().favours(Strategy::Remainder, &member).then_some(())?;

        let (query, origin) = (admitted.query(), Origin { asked: now, on_clock: false });
        let parameters = read.parameters();
        let values = group.tags().values(&Arguments::new(read.statement.literals, &parameters, read.dialect));
        let fill = self.proxy.cache.store().begin_fill_from(group, key, values, origin)?;
        if admitted.vouches_for_role() {
            self.file(context, Arc::new(bound.clone()), fill.entry());
        }
        let (sender, rest) = oneshot::channel();
        self.launch(vec![Cargo::Remainder(rewritten(&remainder.statement, &query), sender)], now);
        let attempt = self.attempt(now);
        (attempt.split, attempt.asked_source) = (true, true);

        let (database, predictor) = (Arc::clone(&self.database), Arc::clone(&self.proxy.predictor));
        let (wanted, patience) = (asked_for(read.extended.as_ref()), self.proxy.cache.options().max_staleness);
        Some(Wait::Job(Box::pin(async move {
            let merged = async {
                let rest: Vec<u8> = rest.await.ok()?;
                // If the probe outlives this cycle, its rows were the same when the remainder was read.
                let freshness = database.freshness();
                tokio::time::timeout(patience, freshness.reach(freshness.next(false))).await.ok()?;
                probe.is_alive().then(|| remainder.merge(probe.reply(), &rest, wanted))?
            };
            let merged = merged.await;
            predictor.costs.lock().record(Strategy::Remainder, &member, merged.as_ref().map(|_| now.elapsed()));
            let Some(reply) = merged else { return Finished::Waiting };
            probe.record_hit();
            if let Some(fill) = fill.append(&reply) {
                fill.finish(cost);
            }
            Finished::Reply(Bytes::from(reply))
        })))
    }
}
