//! Decides how a read is answered: from the store, by a fill, or by plain relay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use pglarder_invalidate::{Custom, Extended, Template, Unready, write_key};
use pglarder_sql::{Arguments, Dialect, Effect, Parameter, Plan, Reason, Refusal, SettingName, Statement};
use pglarder_store::{Entry, Group, Lookup};

use super::capture::Capture;
use super::context::Context;
use super::miss::Admitted;
use super::prepared::Prepared;
use super::queue::Weight;
use super::tracker::Standing;
use super::{Session, Wait};
use crate::Outcome;

/// How long a hit waits for the cycle that it needs, before its query goes upstream.
const CYCLE_WAIT: Duration = Duration::from_millis(50);
/// How long a statement waits for the analysis of those that ran before it.
const DOUBT_WAIT: Duration = Duration::from_millis(250);
/// The least that a miss waits for an identical one that is already running.
const SHARE_WAIT: Duration = Duration::from_secs(5);
const MAX_SHARED_FILLS: u8 = 2;

/// A statement, with everything that the client said about how to run it.
pub(super) struct Read<'a> {
    pub(super) sql: &'a [u8],
    pub(super) statement: Statement<'a>,
    pub(super) dialect: Dialect,
    pub(super) extended: Option<Extended<&'a [u8]>>,
    /// The parameter types of its Parse, four bytes each.
    pub(super) declared: &'a [u8],
    /// `None` for a statement that is parsed for this one run.
    pub(super) prepared: Option<&'a Prepared>,
    /// The portal is gone right after, so a result that the row limit cuts short will not be continued.
    pub(super) transient: bool,
}

pub(super) enum Served {
    Stored(Arc<Entry>),
    Made(Bytes),
}

pub(super) enum Answer {
    /// With the result's age.
    Here(Outcome, Served, Duration),
    /// Goes upstream, and is captured if possible.
    Fetch(Arc<Template>, Option<Box<Capture>>),
}

pub(super) enum Stop {
    Wait(Wait),
    Bypass(Refusal),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Bypass(refusal)
    }
}

impl From<Reason> for Stop {
    fn from(reason: Reason) -> Self {
        Self::Bypass(reason.into())
    }
}

impl Read<'_> {
    pub(super) fn parameters(&self) -> Vec<Parameter<'_>> {
        self.extended.as_ref().map_or_else(Vec::new, Extended::parameters)
    }

    /// Stands for the description of a statement that was prepared earlier. Zero for any other.
    pub(super) fn signature(&self) -> u64 {
        self.prepared.and_then(|statement| statement.description.get()).map_or(0, |description| description.signature)
    }

    /// Whether a reply that ends in a suspended portal, if there can be one, may come from here.
    pub(super) fn takes_any_reply(&self) -> bool {
        self.transient || self.extended.as_ref().is_none_or(|extended| extended.limit == 0)
    }
}

impl Session {
    pub(super) fn look_up(&mut self, read: &Read<'_>, key: &mut Vec<u8>, now: Instant) -> Result<Answer, Stop> {
        if let Some(answer) = self.sourced() {
            return Ok(answer);
        }
        let seen = self.database.progress();
        let template = self.templates.find(&self.database, read.statement.template, Some(self.tracker.path()))?;
        let may_probe = read.extended.is_some() || !self.batch.upstream;
        self.check_template(&template, seen, now)?;
        let context = self.require_context(template.epoch(), may_probe, seen, now)?;
        if context.max_age.is_none() && template.group().is_some_and(|group| group.tags().plan().on_clock) {
            return Err(Reason::Clock.into());
        }
        let group = self.database.admit(&template).map_err(|unready| wait_or_bypass(unready, seen, now))?;
        let plan = group.tags().plan();
        if let Some(name) = context.temporary.iter().find(|name| plan.names.contains(*name)) {
            return Err(Refusal::new(Reason::Temporary, name).into());
        }
        if !read.declared.as_chunks().0.iter().all(|oid| plan.takes_parameter(u32::from_be_bytes(*oid))) {
            return Err(Refusal::new(Reason::SystemData, "the declared type of a parameter").into());
        }

        let custom = self.custom_settings(plan, read, &context, may_probe, now)?;
        let extended = read.extended.as_ref().map(|extended| (extended, read.signature()));
        write_key(key, group, context.id, read.statement.literals, &custom, extended);
        self.consult(&Admitted { read, template: &template, group, context: &context, custom: &custom, key }, now)
    }

    fn consult(&mut self, admitted: &Admitted<'_>, now: Instant) -> Result<Answer, Stop> {
        let Admitted { read, template, group, context, key, .. } = *admitted;
        // Asked before the lookup: an entry found after its cycle has published is one that the cycle left standing.
        let fresh = self.freshness(context, now);
        let found = self.proxy.cache.store().lookup(key);
        self.database.freshness().touch(now, !matches!(found, Lookup::Miss));
        let entry = match found {
            Lookup::Hit(entry) => entry,
            // Its client may have gone, or its connection may hang. Whoever comes this late takes over.
            Lookup::Filling(entry) if now >= self.due(&entry, group) => {
                // The limit doubles each time, so a query that is merely slow does get to finish.
                if !entry.is_speculative() {
                    group.note_slow_miss(share_limit(group));
                }
                self.proxy.cache.store().remove(&entry);
                return self.outdated(admitted, now).map_or_else(|| self.miss(admitted, fresh, now), Ok);
            }
            // The fill is most likely one of ours.
            Lookup::Filling(_) if self.flights.are_out() => return Err(Stop::Wait(Wait::Relay)),
            Lookup::Filling(entry) => {
                return match (self.outdated(admitted, now), self.share(group, context, now)) {
                    (Some(answer), _) => Ok(answer),
                    (None, Some(until)) => {
                        Err(Stop::Wait(Wait::Fill(Arc::clone(&entry), until.min(self.due(&entry, group)))))
                    }
                    (None, None) => Ok(Answer::Fetch(Arc::clone(template), None)),
                };
            }
            Lookup::Miss => return self.outdated(admitted, now).map_or_else(|| self.miss(admitted, fresh, now), Ok),
        };
        let origin = entry.origin();
        let age = now.saturating_duration_since(origin.asked);
        if origin.on_clock && age > context.max_age.ok_or(Reason::Clock)? {
            self.proxy.cache.store().remove(&entry);
            return self.outdated(admitted, now).map_or_else(|| self.miss(admitted, fresh, now), Ok);
        }
        self.check_servable(read, &entry, context, now)?;
        fresh?;
        if !template.is_streamed() {
            let (seen, arrived) = (self.database.progress(), self.attempt(now).arrived);
            let needs_proof = context.strict && origin.asked < arrived;
            if needs_proof && !template.may_be_proven(now) {
                return Err(Refusal::new(Reason::Unchecked, "no check can prove it for a strict read").into());
            }
            let valid = self.database.validate(template, origin.asked, context.strict.then_some(arrived), now);
            valid.map_err(|unready| wait_or_bypass(unready, seen, now))?;
            if needs_proof && !template.is_proven(origin.asked) {
                self.proxy.cache.store().remove(&entry);
            }
            if !entry.is_alive() {
                return self.miss(admitted, Err(Reason::Unchecked.into()), now);
            }
        }
        if self.attempt.as_ref().is_some_and(|attempt| attempt.rode) {
            return Ok(Answer::Here(Outcome::Miss, Served::Stored(entry), age));
        }
        entry.record_hit();
        self.learner.note(&entry);
        let draw = self.draw();
        Ok(if self.proxy.checks(draw) && (!origin.on_clock || self.proxy.is_shadow()) {
            Answer::Fetch(Arc::clone(template), Some(Capture::check(&self.proxy, entry, template).into()))
        } else {
            Answer::Here(Outcome::Hit, Served::Stored(entry), age)
        })
    }

    /// Ends here what the context could not change, so that uncacheable statements never cost a probe.
    fn check_template(&mut self, template: &Template, seen: u64, now: Instant) -> Result<(), Stop> {
        let refused = template.verdict().and_then(|verdict| Some((verdict.effect, verdict.group.as_ref().err()?)));
        if let Some((effect, refusal)) = refused
            && (effect == Effect::Anything
                || matches!(
                    refusal.reason,
                    Reason::NoTable | Reason::Function | Reason::Clock | Reason::Syntax | Reason::TooComplex
                ))
        {
            return Err(refusal.clone().into());
        }
        // A probe after every SET would be wasted on the sessions, by far the most, that accept no age.
        if template.group().is_some_and(|group| group.tags().plan().on_clock) && !self.tracker.may_accept_age() {
            return Err(Reason::Clock.into());
        }
        match self.queue.weight() {
            // The context that a probe found within the last batch may end with it.
            Weight::Pure if self.tracker.is_unsettled() && !self.batch.upstream && !self.queue.is_empty() => {
                return Err(Stop::Wait(Wait::Relay));
            }
            Weight::Pure => {}
            Weight::Brief => return Err(Stop::Wait(self.await_replies())),
            Weight::Heavy => return Err(Reason::Pipeline.into()),
        }
        if let Standing::Barred(reason) = self.tracker.standing {
            return Err(reason.into());
        }
        // Bounded by the statement's arrival, since an analysis that meets a lock starts again with a new template.
        if template.verdict().is_none() && now >= self.attempt(now).arrived + 4 * DOUBT_WAIT {
            return Err(Reason::Analysing.into());
        }
        if template.verdict().is_none()
            && let Err(unready) = self.database.admit(template)
        {
            return Err(wait_or_bypass(unready, seen, now));
        }
        Ok(())
    }

    /// The current context, once it is known and allows caching.
    fn require_context(&mut self, epoch: u64, may_probe: bool, seen: u64, now: Instant) -> Result<Arc<Context>, Stop> {
        if self.tracker.open_doubt().is_some() {
            let until = self.attempt(now).arrived + DOUBT_WAIT;
            if now < until {
                return Err(Stop::Wait(Wait::Progress(seen, until)));
            }
            self.tracker.give_up_doubts();
        }
        let context = self.tracker.context(epoch).filter(|_| self.tracker.standing != Standing::Unknown).cloned();
        let Some(context) = context else { return Err(self.ask_for_context(may_probe, now)) };
        if let Some(refusal) = &context.refusal {
            return Err(refusal.clone().into());
        }
        if self.tracker.standing == Standing::Default && !context.read_committed {
            return Err(Reason::Isolation.into());
        }
        Ok(context)
    }

    /// The values of the settings that the plan reads.
    fn custom_settings(
        &mut self,
        plan: &Plan,
        read: &Read<'_>,
        context: &Context,
        may_probe: bool,
        now: Instant,
    ) -> Result<Vec<Custom>, Stop> {
        let mut values = Vec::new();
        if plan.settings.is_empty() {
            return Ok(values);
        }
        let parameters = read.parameters();
        let arguments = Arguments::new(read.statement.literals, &parameters, read.dialect);
        for setting in &plan.settings {
            let name = match setting {
                SettingName::Fixed(name) => Some(name.as_str()),
                SettingName::Slot(slot) => arguments.text(*slot),
            };
            let plain = |name: &&str| {
                name.len() < 256 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._$".contains(&byte))
            };
            let name = name.filter(plain).filter(|name| name.contains('.')).ok_or(Reason::Setting)?;
            match context.custom.iter().find(|(known, _)| known == name) {
                Some(known) => values.push(known.clone()),
                None if self.tracker.want_setting(name) => {}
                None => return Err(Reason::Setting.into()),
            }
        }
        if values.len() == plan.settings.len() { Ok(values) } else { Err(self.ask_for_context(may_probe, now)) }
    }

    /// Whether a result may be served now, or else what to do about it.
    fn freshness(&mut self, context: &Context, now: Instant) -> Result<(), Stop> {
        let freshness = self.database.freshness();
        let recent = freshness.is_recent(now);
        let known = self.attempt.as_ref().and_then(|attempt| attempt.need);
        let (ticket, until) = known.unwrap_or_else(|| {
            let ticket = if context.strict || !recent { freshness.next(true) } else { freshness.barrier() };
            (self.own_barrier().map_or(ticket, |own| own.max(ticket)), now + CYCLE_WAIT)
        });
        let published = freshness.has_published(ticket);
        if published && recent {
            return Ok(());
        }
        // A cycle that is long overdue is not worth 50 ms of every read's time.
        let overdue =
            !recent && freshness.staleness(now).is_some_and(|age| age > 2 * self.proxy.cache.options().max_staleness);
        self.attempt(now).need = Some((ticket, until));
        Err(if published || overdue || now >= until {
            Reason::Behind.into()
        } else {
            Stop::Wait(Wait::Cycle(ticket, until))
        })
    }

    pub(super) fn check_servable(
        &self,
        read: &Read<'_>,
        entry: &Entry,
        context: &Context,
        now: Instant,
    ) -> Result<(), Stop> {
        if !self.can_answer() {
            return Err(Reason::Pipeline.into());
        }
        let suspended = entry.reply().ends_with(b"s\0\0\0\x04");
        if suspended && !read.transient {
            return Err(Reason::Protocol.into());
        }
        if self.seems_idle(context, now) {
            return Err(Refusal::new(Reason::Protocol, "to restart the server's idle time-out").into());
        }
        Ok(())
    }

    /// Unless the server hears from this session soon, it will take it for an idle one, and end it.
    pub(super) fn seems_idle(&self, context: &Context, now: Instant) -> bool {
        context.idle_timeout.is_some_and(|timeout| now.saturating_duration_since(self.last_sent) > timeout / 10)
    }

    /// When a fill should have ended. A prefetch may not even have begun, as it follows a statement that is blocked.
    fn due(&self, fill: &Entry, group: &Group) -> Instant {
        fill.origin().asked + if fill.is_speculative() { self.flight_patience() } else { share_limit(group) }
    }

    /// Until when to wait for another session's fill. Never while we may hold a lock that it is waiting behind.
    fn share(&mut self, group: &Group, context: &Context, now: Instant) -> Option<Instant> {
        let alone = self.queue.is_empty() && !self.batch.upstream && !self.tracker.in_transaction_upstream();
        let patience = share_limit(group).min(context.timeout.map_or(Duration::MAX, |timeout| timeout / 2));
        let shadow = self.proxy.is_shadow();
        let attempt = self.attempt(now);
        attempt.shared_fills += 1;
        Some(attempt.arrived + patience)
            .filter(|until| alone && !shadow && attempt.shared_fills <= MAX_SHARED_FILLS && now < *until)
    }

    /// Xorshift, which is random enough to pick hits for checking.
    pub(super) fn draw(&mut self) -> u32 {
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        (self.random >> 32) as u32
    }
}

fn wait_or_bypass(unready: Unready, seen: u64, now: Instant) -> Stop {
    match unready.until.filter(|until| now < *until) {
        Some(until) => Stop::Wait(Wait::Progress(seen, until)),
        None => Stop::Bypass(unready.refusal),
    }
}

fn share_limit(group: &Group) -> Duration {
    SHARE_WAIT.max(2 * group.usage().miss_cost)
}
