//! Fetches what the session is expected to ask for, in waves: one for each level of results that others depend on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_invalidate::{Query, Template};
use pglarder_predict::containment::Bound;
use pglarder_predict::paths::{Member, Prediction, RuleId, Strategy};
use pglarder_sql::{Arguments, SettingName};
use pglarder_store::{Entry, Fill, Lookup};
use tokio::sync::oneshot;

use super::context::Context;
use super::derive::{asked_for, bind, shape_of};
use super::miss::Admitted;
use super::queue::{Awaits, Weight};
use super::tracker::Standing;
use super::union::Union;
use super::{Mode, Session};
use crate::predictor::form::Known;

const MAX_WAVES: u8 = 4;

/// A result that is wanted, with its fill already registered.
pub(super) struct Wanted {
    pub(super) query: Arc<Query>,
    pub(super) bound: Option<Arc<Bound>>,
    pub(super) fill: Fill,
    /// Its cost leaves out the round trip.
    pub(super) member: Member,
    /// `None` for the client's own statement.
    pub(super) rule: Option<RuleId>,
}

/// What one of our reads is sent for.
pub(super) enum Cargo {
    One(Wanted),
    Union(Box<Union>),
    /// Stands in for the client's own statement, which waits for this reply.
    Remainder(Query, oneshot::Sender<Vec<u8>>),
}

impl Cargo {
    pub(super) fn query(&self) -> &Query {
        match self {
            Self::One(wanted) => &wanted.query,
            Self::Union(union) => &union.query,
            Self::Remainder(query, _) => query,
        }
    }

    fn wanted(&self) -> &[Wanted] {
        match self {
            Self::One(wanted) => std::slice::from_ref(wanted),
            Self::Union(union) => &union.members,
            Self::Remainder(..) => &[],
        }
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = RuleId> {
        self.wanted().iter().filter_map(|wanted| wanted.rule)
    }
}

#[derive(Default)]
pub(super) struct Foresight {
    /// Results that are on their way, with their places in the trail.
    awaited: Vec<(usize, Arc<Known>, Arc<Entry>)>,
    /// A wave that follows the client's miss, with that batch's number, and whether it is a simple query.
    following: Option<(Vec<Cargo>, u64, bool)>,
    waves: u8,
}

impl Foresight {
    /// No more is fetched before the next miss.
    pub(super) fn stop(&mut self) {
        self.waves = MAX_WAVES;
    }
}

fn bound_of(query: &Query, template: &Template) -> Option<Arc<Bound>> {
    let (shape, parameters) = (shape_of(template)?, query.parameters());
    bind(shape, &Arguments::new(&query.literals, &parameters, query.dialect), query.extended.as_ref()).map(Arc::new)
}

impl Session {
    /// Learns from a miss, and plans the first wave. Gives the fill back, unless the statement has gone with that
    /// wave, and is to be answered from the store once it has landed. `may_wait` says that the store could answer.
    pub(super) fn foresee(
        &mut self,
        admitted: &Admitted<'_>,
        fill: Fill,
        may_wait: bool,
        now: Instant,
    ) -> Option<Fill> {
        if self.attempt.as_ref().is_some_and(|attempt| attempt.rode) {
            return Some(fill);
        }
        (self.foresight.following, self.foresight.waves) = (None, 1);
        self.foresight.awaited.clear();
        let learnt = self.learner.missed(admitted, fill.entry(), self.database.name(), now);
        let (Some((form, known)), Some(place)) = (learnt, self.learner.trail.place()) else { return Some(fill) };
        self.foresight.awaited.push((place, known, Arc::clone(fill.entry())));
        if !self.is_quiet() {
            return Some(fill);
        }
        let cost = self.cheap(admitted.template).filter(|_| may_wait && !fill.entry().origin().on_clock);
        // The client's own statement would take the BEGIN upstream with it, and nothing could be fetched after that.
        let deferred = self.tracker.deferred.is_some();
        if deferred && cost.is_none() {
            return Some(fill);
        }
        let mut wanted = self.wanted(admitted.context, now);
        if wanted.is_empty() && !(deferred && self.predictor().paths.lock().leads_on(form, now)) {
            return Some(fill);
        }
        let following = |wave, session: &Self| Some((wave, session.batch.number, admitted.read.extended.is_none()));
        let Some(cost) = cost else {
            self.foresight.following = following(self.unite(wanted), self);
            return Some(fill);
        };
        let query = admitted.query();
        let bound = bound_of(&query, admitted.template);
        wanted.insert(0, Wanted { query, bound, fill, member: Member { form, cost }, rule: None });
        let mut wave = self.unite(wanted);
        if !deferred
            && matches!(wave.first(), Some(Cargo::One(_)))
            && let Cargo::One(own) = wave.remove(0)
        {
            self.foresight.following = following(wave, self);
            return Some(own.fill);
        }
        self.attempt(now).rode = true;
        self.launch(wave, now);
        None
    }

    /// Sends the first wave, if the miss that led to it has gone upstream in a batch with nothing but reads, and the
    /// client has nothing more to say.
    pub(super) fn follow_client(&mut self, silent: bool, now: Instant) {
        let Some((wave, batch, simple)) = self.foresight.following.take() else { return };
        let ended = self.queue.back().is_some_and(|last| match last.awaits {
            Awaits::Query(_) => simple,
            Awaits::Sync => !simple,
            _ => false,
        });
        let only_reads = self.queue.weight() == Weight::Pure && !self.batch.upstream && !self.tracker.in_transaction();
        if silent && ended && only_reads && self.batch.number == batch + 1 && self.mode == Mode::Tracking {
            self.launch(wave, now);
        }
    }

    /// Once all that was sent has been answered, sends for what those results lead to.
    pub(super) fn look_further(&mut self, now: Instant) {
        if self.foresight.awaited.is_empty() || self.flights.are_out() || !self.queue.is_empty() {
            return;
        }
        for (place, known, entry) in std::mem::take(&mut self.foresight.awaited) {
            if !entry.reply().is_empty() {
                self.learner.trail.answer(place, known.rows(entry.reply()));
            }
        }
        let held = self.flights.held.take();
        let Some(context) = self.tracker.context(self.database.epoch()).cloned() else { return };
        if self.foresight.waves >= MAX_WAVES || !self.is_quiet() || context.refusal.is_some() {
            return;
        }
        self.foresight.waves += 1;
        let wanted = self.wanted(&context, now);
        // A statement that nobody expected does not wait for another wave.
        if held.is_none_or(|key| wanted.iter().any(|one| one.fill.entry().key() == key)) {
            let wave = self.unite(wanted);
            self.launch(wave, now);
        }
    }

    /// The server has nothing to do and is outside any transaction, and a read of ours would be harmless there.
    pub(super) fn is_quiet(&self) -> bool {
        let idle = self.queue.is_empty() && !self.batch.upstream && !self.flights.are_out() && self.passing == 0;
        let standing = matches!(self.tracker.standing, Standing::Default | Standing::Clean);
        let serving = self.mode == Mode::Tracking && !self.proxy.is_shadow() && !self.proxy.is_draining();
        let context = self.tracker.context(self.database.epoch());
        let harmless = context.is_some_and(|context| context.read_committed && !context.exits_on_error);
        idle && standing && serving && harmless && !self.tracker.in_transaction_upstream()
    }

    /// The server's time for one run of this template, if it is one that we may run.
    fn cheap(&self, template: &Template) -> Option<Duration> {
        let group = self.database.admit(template).ok().filter(|_| template.is_streamed() && !template.is_retired())?;
        let (plan, measured) = (group.tags().plan(), group.usage().miss_cost);
        let cost = measured.saturating_sub(self.flights.round_trip());
        let small = !measured.is_zero() && cost <= self.predictor().settings().max_cost;
        (small && !plan.user_code && !plan.on_clock).then_some(cost)
    }

    /// Registers a fill for each expected result that the store lacks. One that it has may lead on to others.
    fn wanted(&mut self, context: &Context, now: Instant) -> Vec<Wanted> {
        let (mut wanted, mut allowance) = (Vec::new(), self.predictor().settings().max_cost);
        loop {
            let predictions = self.proxy.predictor.paths.lock().predict(&mut self.learner.trail, now);
            if predictions.is_empty() {
                return wanted;
            }
            wanted.extend(predictions.iter().filter_map(|one| self.want(one, context, &mut allowance, now)));
        }
    }

    fn want(
        &mut self,
        prediction: &Prediction,
        context: &Context,
        allowance: &mut Duration,
        now: Instant,
    ) -> Option<Wanted> {
        let form = prediction.rule.to;
        let known = Arc::clone(self.predictor().paths.lock().statement(form)?);
        let template = known.template.upgrade().filter(|template| template.epoch() == context.epoch)?;
        let group = template.group()?;
        let query = Arc::new(self.instance(&known, prediction, &template, context)?);
        let mut key = Vec::new();
        let extended = query.extended.as_ref().map(|extended| (extended, known.signature));
        pglarder_invalidate::write_key(&mut key, group, context.id, &query.literals, &query.custom, extended);
        match self.proxy.cache.store().lookup(&key) {
            Lookup::Hit(entry) => {
                self.learner.trail.answer(prediction.place, known.rows(entry.reply()));
                return None;
            }
            Lookup::Filling(_) => return None,
            Lookup::Miss => {}
        }
        let bound = bound_of(&query, &template);
        let wanted = asked_for(query.extended.as_ref());
        if let Some((_, reply)) = bound.as_ref().and_then(|bound| self.contained(context, bound, wanted)) {
            self.learner.trail.answer(prediction.place, known.rows(&reply));
            return None;
        }
        let cost = self.cheap(&template)?;
        *allowance = allowance.checked_sub(cost)?;
        self.predictor().spend(now).then_some(())?;
        let fill = query.begin_fill(&self.database, group, &key)?.speculative();
        (!fill.entry().origin().on_clock).then_some(())?;
        self.foresight.awaited.push((prediction.place, known, Arc::clone(fill.entry())));
        if let Some(bound) = bound.as_ref().filter(|_| shape_of(&template).is_some_and(|shape| !shape.single)) {
            self.file(context, Arc::clone(bound), fill.entry());
        }
        Some(Wanted { query, bound, fill, member: Member { form, cost }, rule: Some(prediction.rule) })
    }

    /// The predicted statement, if it would mean in this session what it meant in the one that it was learnt from.
    fn instance(
        &self,
        known: &Known,
        prediction: &Prediction,
        template: &Template,
        context: &Context,
    ) -> Option<Query> {
        let (model, plan) = (&known.query, template.group()?.tags().plan());
        let hidden = context.temporary.iter().any(|name| plan.names.contains(name));
        if hidden || model.actor != context.actor || model.dialect != self.dialect {
            return None;
        }
        let mut query = known.with(&prediction.values, Vec::new())?;
        let parameters = query.parameters();
        let arguments = Arguments::new(&query.literals, &parameters, query.dialect);
        let custom = plan.settings.iter().map(|setting| {
            let name = match setting {
                SettingName::Fixed(name) => name.as_str(),
                SettingName::Slot(slot) => arguments.text(*slot)?,
            };
            context.custom.iter().find(|(known, _)| known == name).cloned()
        });
        query.custom = custom.collect::<Option<_>>()?;
        Some(query)
    }

    pub(super) fn place_bets(&mut self, cargo: &Cargo, now: Instant) {
        let strategy = match cargo {
            Cargo::One(_) => Strategy::Sequential,
            Cargo::Union(_) => Strategy::Union,
            Cargo::Remainder(..) => Strategy::Remainder,
        };
        self.proxy.observer.speculated(strategy);
        for wanted in cargo.wanted() {
            if let Some(rule) = wanted.rule {
                self.learner.bet(rule, strategy, wanted.fill.entry(), now);
            }
        }
    }

    /// `took` leaves out the round trip. Without a reply the fills are given up, and their clients ask for themselves.
    pub(super) fn unload(&self, cargo: Cargo, reply: Option<Vec<u8>>, took: Duration) {
        match cargo {
            Cargo::One(wanted) => self.deliver(wanted, reply.as_deref(), took),
            Cargo::Union(union) => self.share_out(*union, reply.as_deref(), took),
            Cargo::Remainder(_, client) => drop(reply.map(|reply| client.send(reply))),
        }
    }

    pub(super) fn deliver(&self, wanted: Wanted, reply: Option<&[u8]>, took: Duration) {
        if let Some(fill) = reply.and_then(|reply| wanted.fill.append(reply)) {
            fill.finish(took + self.flights.round_trip());
        }
    }
}
