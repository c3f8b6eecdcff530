//! The client's messages that go upstream, and what we note of each.

use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use pglarder_sql::{Kind, Reason, Refusal};
use pglarder_wire::compose;
use pglarder_wire::frame::{self, Execute, HEADER_LEN, Parse, Target};

use super::capture::Capture;
use super::prepared::{Portal, Prepared, Unnamed};
use super::queue::{Audience, Awaits, Pending, Purpose, Run, Weight};
use super::step::{self, Steps};
use super::unit::Unit;
use super::{Batch, Finished, Scratch, Session, Wait, console};
use crate::Outcome;

/// Of a message that streams through, enough to hold its names.
const HEAD: usize = 32 << 10;

/// A statement on its way upstream.
pub(super) struct Dispatch {
    pub(super) steps: Steps,
    pub(super) outcome: Outcome,
    pub(super) detail: String,
    pub(super) capture: Option<Box<Capture>>,
}

impl Dispatch {
    pub(super) fn bypass(steps: Steps, refusal: Refusal) -> Self {
        Self { steps, outcome: Outcome::Bypass(refusal.reason), detail: refusal.detail, capture: None }
    }

    fn weight(&self) -> Weight {
        let uncacheable =
            matches!(self.outcome, Outcome::Bypass(reason) if !matches!(reason, Reason::Behind | Reason::NotPublished));
        if uncacheable || self.steps.switches_context() { self.steps.weight() } else { Weight::Pure }
    }
}

impl Session {
    pub(super) fn send_query(&mut self, frame: &[u8], mut dispatch: Dispatch, now: Instant) -> Result<(), Wait> {
        let (weight, capture) = (dispatch.weight(), dispatch.capture.take());
        let run = self.start(dispatch, now)?;
        self.catch_up_upstream(frame.first().copied().filter(|tag| *tag == b'Q'));
        if frame.first() == Some(&b'Q') {
            self.statements.set(b"", None);
            self.statements.set_portal(b"", None);
            (self.statements.statement_upstream, self.statements.portal_upstream) = (Unnamed::Same, Unnamed::Same);
        }
        self.send(frame, Some(Pending { capture, ..Pending::new(Awaits::Query(run), weight) }), now);
        self.end_batch();
        Ok(())
    }

    pub(super) fn send_unit(
        &mut self,
        unit: &Unit<'_>,
        statement: &Arc<Prepared>,
        mut dispatch: Dispatch,
        now: Instant,
    ) -> Result<(), Wait> {
        let (weight, mut capture) = (dispatch.weight(), dispatch.capture.take());
        let run = self.start(dispatch, now)?;
        // A read begins that transaction as well as the one that we answered.
        self.batch.hides_first &= weight != Weight::Pure;
        self.catch_up_upstream(unit.parse.as_ref().map(|_| b'P'));
        if unit.parse.is_some() {
            self.settle_unnamed();
            self.statements.set(b"", Some(Arc::clone(statement)));
        } else if unit.bind.1.statement.is_empty() {
            self.replay_statement();
        }
        let lasts = !unit.closes && (!unit.synced || unit.limit > 0);
        self.statements
            .set_portal(b"", lasts.then(|| Portal { statement: Arc::clone(statement), bind: None, rest: None }));
        self.statements.portal_upstream = Unnamed::Same;
        let replies = [
            unit.parse.is_some().then(|| Awaits::Parse(Some(Arc::clone(statement)))),
            Some(Awaits::Bind(lasts.then(Box::default), unit.parse.is_none().then(|| Arc::clone(statement)))),
            unit.describes.then_some(Awaits::DescribePortal),
            Some(Awaits::Execute(run)),
            unit.closes.then_some(Awaits::Close),
        ];
        for awaits in replies.into_iter().flatten() {
            self.queue.push(Pending { capture: capture.take(), ..Pending::new(awaits, weight) });
        }
        self.send(unit.bytes, None, now);
        Ok(())
    }

    /// One whole message that is no part of a unit.
    pub(super) fn relay(&mut self, tag: u8, frame: &[u8], scratch: &mut Scratch, now: Instant) -> Result<(), Wait> {
        let body = frame.get(HEADER_LEN..).unwrap_or_default();
        if self.flights.are_out() && !(matches!(tag, b'H' | b'X') || (tag == b'S' && self.batch.local)) {
            return Err(self.hold(b"", now));
        }
        match tag {
            b'S' if !body.is_empty() => {
                self.close("08P01", "invalid message format");
            }
            b'S' => self.sync(),
            // Our own answers are written at once anyway.
            b'H' if !self.batch.upstream => {}
            b'H' | b'X' => self.to_server.extend_from_slice(frame),
            b'c' | b'f' => {
                self.to_server.extend_from_slice(frame);
                if !self.queue.is_empty() {
                    self.queue.push(Pending::new(Awaits::CopyEnd, Weight::Pure));
                }
            }
            _ if self.batch.skipping => self.send(frame, None, now),
            b'P' => {
                let statement =
                    Parse::read(body).and_then(|parse| self.prepare(frame, parse.sql, &mut scratch.scanner));
                self.relay_parse(frame, statement, now)?;
            }
            b'B' => self.relay_bind(frame, now),
            b'D' | b'C' => self.relay_target(tag, frame, now),
            b'E' => return self.relay_execute(frame, now),
            _ => {
                let steps = Steps::One(step::Step::Data(None));
                return self.send_query(frame, Dispatch::bypass(steps, Reason::NotSelect.into()), now);
            }
        }
        self.conclude(now);
        Ok(())
    }

    /// Begins a message that streams through. Says how many bytes it took, which is none until its names are there.
    pub(super) fn relay_head(&mut self, tag: u8, head: &[u8], len: usize, now: Instant) -> usize {
        if tag != b'd' && head.len() < HEAD {
            return 0;
        }
        // With no statement of ours and nothing to hold, none of these has to wait.
        match tag {
            _ if tag == b'd' || self.batch.skipping => self.to_server.extend_from_slice(head),
            b'P' => drop(self.relay_parse(head, None, now)),
            b'B' => self.relay_bind(head, now),
            _ => drop(self.send_query(head, Dispatch::bypass(Steps::UNKNOWN, Reason::TooComplex.into()), now)),
        }
        self.conclude(now);
        self.passing = len - head.len();
        head.len()
    }

    fn relay_parse(&mut self, frame: &[u8], statement: Option<Arc<Prepared>>, now: Instant) -> Result<(), Wait> {
        let name = frame.get(HEADER_LEN..).and_then(frame::cstr).map_or(&[][..], |(name, _)| name);
        let mut stand_in = BytesMut::new();
        match statement.as_ref().map(|statement| &statement.kind) {
            Some(Kind::Admin(Ok(admin))) => compose::parse(&mut stand_in, name, &self.stand_in(admin)),
            Some(Kind::Admin(Err(_))) if !self.queue.is_empty() => return Err(self.await_replies()),
            Some(Kind::Admin(Err(message))) => self.fail_upstream(&console::malformed(message), false),
            _ => {}
        }
        self.catch_up_upstream(name.is_empty().then_some(b'P'));
        if name.is_empty() {
            self.settle_unnamed();
        }
        self.statements.set(name, statement.clone());
        let pending = Pending::new(Awaits::Parse(statement.clone()), Weight::Brief);
        self.send(if stand_in.is_empty() { frame } else { &stand_in }, Some(pending), now);
        if !name.is_empty() && statement.as_ref().is_some_and(|statement| statement.kind == Kind::Select) {
            compose::describe_statement(&mut self.to_server, name);
            self.push_own(Awaits::DescribeStatement(statement, Vec::new()), Audience::Replay);
        }
        Ok(())
    }

    fn relay_bind(&mut self, frame: &[u8], now: Instant) {
        let names = frame
            .get(HEADER_LEN..)
            .and_then(frame::cstr)
            .and_then(|(portal, rest)| Some((portal, frame::cstr(rest)?.0)));
        self.catch_up_upstream(None);
        let prepared = names.and_then(|(_, statement)| self.statements.get(statement, self.batch.number)).cloned();
        if let Some((name, statement)) = names {
            if statement.is_empty() {
                self.replay_statement();
            }
            if name.is_empty() {
                self.statements.portal_upstream = Unnamed::Same;
            }
            let portal = prepared.as_ref().map(|statement| Portal {
                statement: Arc::clone(statement),
                bind: matches!(statement.kind, Kind::Admin(_)).then(|| Bytes::copy_from_slice(frame)),
                rest: None,
            });
            self.statements.set_portal(name, portal);
        }
        let awaits = Awaits::Bind(names.map(|(name, _)| name.into()), prepared);
        self.send(frame, Some(Pending::new(awaits, Weight::Heavy)), now);
    }

    /// Describe or Close.
    fn relay_target(&mut self, tag: u8, frame: &[u8], now: Instant) {
        self.catch_up_upstream(None);
        let awaits = match (tag, frame.get(HEADER_LEN..).and_then(Target::read)) {
            (b'D', Some(Target { is_portal: false, name })) => {
                if name.is_empty() {
                    self.replay_statement();
                }
                Awaits::DescribeStatement(self.statements.get(name, self.batch.number).cloned(), Vec::new())
            }
            (b'D', target) => {
                if target.is_some_and(|target| target.name.is_empty()) {
                    self.replay_portal();
                }
                Awaits::DescribePortal
            }
            (_, target) => {
                match target {
                    Some(Target { is_portal: true, name }) => self.statements.set_portal(name, None),
                    Some(Target { is_portal: false, name }) => {
                        if name.is_empty() {
                            self.settle_unnamed();
                        }
                        self.statements.set(name, None);
                    }
                    None => {}
                }
                Awaits::Close
            }
        };
        self.send(frame, Some(Pending::new(awaits, Weight::Brief)), now);
    }

    fn relay_execute(&mut self, frame: &[u8], now: Instant) -> Result<(), Wait> {
        let execute = frame.get(HEADER_LEN..).and_then(Execute::read);
        let statement =
            execute.as_ref().and_then(|execute| Some(Arc::clone(&self.statements.portal(execute.portal)?.statement)));
        let dispatch = match (&execute, statement.as_deref()) {
            (Some(execute), Some(Prepared { kind: Kind::Admin(Ok(admin)), .. })) => {
                return self.console_execute(frame, execute, admin, now);
            }
            (_, Some(statement)) => {
                let statement = statement.statement();
                Dispatch::bypass(Steps::One(self.step(statement)), step::reason(statement).into())
            }
            (_, None) => Dispatch::bypass(Steps::UNKNOWN, Reason::Protocol.into()),
        };
        let weight = dispatch.weight();
        let run = self.start(dispatch, now)?;
        self.catch_up_upstream(None);
        if execute.is_some_and(|execute| execute.portal.is_empty()) {
            self.replay_portal();
        }
        self.send(frame, Some(Pending::new(Awaits::Execute(run), weight)), now);
        Ok(())
    }

    /// Ends the batch, here if the server had no part in it. A Sync on its own is a health check, and goes upstream.
    pub(super) fn sync(&mut self) {
        if self.batch.upstream || !self.batch.local {
            self.catch_up_upstream(None);
            compose::sync(&mut self.to_server);
            self.queue.push(Pending::new(Awaits::Sync, Weight::Pure));
        } else {
            let status = self.tracker.status();
            compose::ready(&mut self.answers().tail, status);
            if status == b'I' {
                self.statements.forget_portals();
            }
        }
        self.end_batch();
    }

    pub(super) fn end_batch(&mut self) {
        self.batch = Batch { number: self.batch.number + 1, ..Batch::default() };
    }

    pub(super) fn send(&mut self, bytes: &[u8], pending: Option<Pending>, now: Instant) {
        self.to_server.extend_from_slice(bytes);
        if let Some(pending) = pending {
            self.queue.push(pending);
        }
        (self.batch.upstream, self.replies.flushed, self.last_sent) = (true, false, now);
    }

    /// Does what has to come before a statement is sent.
    fn start(&mut self, dispatch: Dispatch, now: Instant) -> Result<Box<Run>, Wait> {
        if self.flights.are_out() {
            return Err(self.hold(b"", now));
        }
        let Dispatch { steps, outcome, detail, .. } = dispatch;
        let needs_room = |kind: &&Kind| matches!(kind, Kind::Exclusive { .. } | Kind::Unkey { .. });
        let holds = match self.attempt.as_mut().and_then(|attempt| attempt.finished.take()) {
            Some(Finished::Holds(holds)) => holds,
            _ if steps.kinds().any(|kind| needs_room(&kind)) => {
                self.attempt(now);
                return Err(self.make_room(steps.kinds().filter(needs_room).cloned().collect()));
            }
            _ => Vec::new(),
        };
        // Now and not at the reply, since what is sent next already depends on it.
        for kind in steps.kinds() {
            match kind {
                Kind::Deallocate(Some(name)) => self.statements.set(name, None),
                Kind::Deallocate(None) | Kind::DiscardAll => self.statements.forget_named(),
                _ => {}
            }
        }
        self.replies.settings_in_flux |= steps.sets();
        let report = Some((outcome, detail, self.conclude(now)));
        Ok(Box::new(Run {
            steps: Some(steps),
            epoch: self.database.epoch(),
            report,
            purpose: Purpose::Client,
            _holds: holds,
        }))
    }

    /// Takes our connections, or our publication, out of the way of statements that they would make fail.
    fn make_room(&self, kinds: Vec<Kind>) -> Wait {
        let (cache, here) = (Arc::clone(&self.proxy.cache), Arc::clone(&self.database));
        Wait::Job(Box::pin(async move {
            let (mut holds, mut unkeyed) = (Vec::new(), Vec::new());
            for kind in kinds {
                match kind {
                    Kind::Unkey { relations } => unkeyed.extend(relations),
                    Kind::Exclusive { database } => {
                        if let Some(database) = cache.databases().into_iter().find(|known| known.name() == database) {
                            holds.push(database.vacate(here.name()).await);
                        }
                    }
                    _ => {}
                }
            }
            if !unkeyed.is_empty() {
                holds.push(here.unpublish(unkeyed).await);
            }
            Finished::Holds(holds)
        }))
    }
}
