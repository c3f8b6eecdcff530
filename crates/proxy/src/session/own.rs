//! The messages that we send on a client's connection for our own sake.

use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use pglarder_sql::{Kind, Reason};
use pglarder_wire::compose;
use pglarder_wire::frame::{self, Bind, HEADER_LEN};

use super::context::{MAX_NAMES, Probe};
use super::lookup::Stop;
use super::prepared::{Prepared, Unnamed};
use super::queue::{Audience, Awaits, Pending, Purpose, Run, Weight};
use super::{Session, Wait, flight};
use crate::Failure;

/// Our statement and portal. Named, so that the client's unnamed ones live on.
const NAME: &[u8] = b"pglarder\x01";
/// A first probe, one for new settings or temporary names, and one after a new epoch.
const MAX_PROBES: u8 = 4;

impl Session {
    /// Waits until nothing is outstanding.
    pub(super) fn await_replies(&mut self) -> Wait {
        if self.batch.upstream && !self.replies.flushed {
            compose::flush(&mut self.to_server);
            self.replies.flushed = true;
        }
        Wait::Relay
    }

    /// Sends a probe, if that is safe and has not been tried too often.
    pub(super) fn ask_for_context(&mut self, may_probe: bool, now: Instant) -> Stop {
        let inside = self.tracker.in_transaction_upstream() || self.batch.upstream;
        let hopeless = self.tracker.status() == b'E' || (inside && self.tracker.fragile);
        if !may_probe || hopeless || self.attempt(now).probes >= MAX_PROBES {
            return Reason::Context.into();
        }
        if self.flights.are_out() {
            return Stop::Wait(self.hold(b"", now));
        }
        if !self.queue.is_empty() {
            return Stop::Wait(self.await_replies());
        }
        self.attempt(now).probes += 1;
        self.drop_stale_unnamed(None);
        let epoch = self.database.epoch();
        // A plan keeps the tables and functions that it first found, also when new ones come to hide them. Our
        // analysis sees the new ones.
        let has_plans = self.statements.any_described() || self.keeps_function_plans();
        if (std::mem::replace(&mut self.tracker.planned, epoch) != epoch && has_plans) || self.attempt(now).replans {
            self.discard_plans(Audience::Probe);
        }
        let probe = self.tracker.probe(epoch, self.statements.named_count() > 0);
        self.send_own(&probe.sql(), Audience::Probe, Purpose::Probe(probe, Vec::new()));
        if self.batch.upstream {
            // A Sync of ours would end the client's implicit transaction.
            compose::flush(&mut self.to_server);
        } else {
            compose::sync(&mut self.to_server);
            self.push_own(Awaits::Sync, Audience::Probe);
        }
        self.last_sent = now;
        Stop::Wait(Wait::Relay)
    }

    /// Ahead of a possible write, which would otherwise have to drop every result that rests on a validity period. Not inside a
    /// transaction, whose snapshot a probe would take before its LOCK.
    pub(super) fn ask_for_temporary_names(&mut self, now: Instant) -> Result<(), Wait> {
        if self.tracker.knows_temporary() || !self.database.has_periodic() {
            return Ok(());
        }
        if self.attempt(now).probes > 0 && !self.queue.is_empty() {
            return Err(Wait::Relay);
        }
        let idle = self.queue.is_empty() && !self.batch.upstream && !self.tracker.in_transaction_upstream();
        match self.ask_for_context(idle, now) {
            Stop::Wait(wait) => Err(wait),
            Stop::Bypass(_) => Ok(()),
        }
    }

    pub(super) fn probe_answered(&mut self, probe: &Probe, reply: &[u8]) {
        let row = frame::split(reply).find(|(tag, _)| *tag == b'D').and_then(|(_, body)| frame::data_row(body));
        let Some(findings) = row.and_then(|row| probe.read(&row, &self.database, &self.proxy.cache.options())) else {
            return self.probe_failed();
        };
        // Our own statement is among those counted.
        let replaced = |name: &String| !name.is_ascii() || self.statements.has(name.as_bytes());
        if findings.statements.as_ref().is_some_and(|(count, by_sql)| {
            *count <= self.statements.named_count() || by_sql.len() >= MAX_NAMES || by_sql.iter().any(replaced)
        }) {
            self.statements.forget_named();
        }
        if self.tracker.learn(probe, findings) {
            self.statements.reading.all = self.statements.reading.all.wrapping_add(1);
        }
        self.trace_uses();
    }

    pub(super) fn probe_failed(&mut self) {
        self.tracker.fragile = true;
        self.tracker.planned = u64::MAX;
        if let Some(attempt) = &mut self.attempt {
            attempt.probes = MAX_PROBES;
        }
    }

    /// Makes the server's state what the client believes it to be, ahead of the client's message with this tag.
    pub(super) fn catch_up_upstream(&mut self, replaces: Option<u8>) {
        // The server would skip our messages too, so they wait for the next batch.
        if self.batch.skipping {
            return;
        }
        self.drop_stale_unnamed(replaces);
        // The server treats a batch's later statements as parts of a transaction, so it has to see a first one.
        if std::mem::take(&mut self.batch.hides_first) && replaces != Some(b'Q') {
            self.send_own("SELECT", Audience::Replay, Purpose::Client);
        }
        // With no Sync behind it, the server skips what follows if this fails, and never runs it outside the block.
        if let Some(begin) = self.tracker.deferred.take() {
            // If the client's portal for it is still open, this is the one chance to make it.
            let own_portal =
                self.statements.portal(b"").filter(|portal| matches!(portal.statement.kind, Kind::Begin { .. }));
            let portal = if own_portal.and_then(|portal| portal.bind.take()).is_some() { b"" } else { NAME };
            self.send_own_in(portal, &begin, Audience::Begin, Purpose::Client);
            self.tracker.begin_sent();
        }
        if std::mem::take(&mut self.plans.must_discard) {
            self.discard_plans(Audience::Replay);
        }
    }

    /// `replaces` is the tag of the next message, if that replaces the unnamed statement anyway.
    fn drop_stale_unnamed(&mut self, replaces: Option<u8>) {
        if self.statements.statement_upstream == Unnamed::Stale && replaces.is_none() {
            self.statements.statement_upstream = Unnamed::Absent;
            self.close_own(false, b"", Audience::Replay);
        }
        if self.statements.portal_upstream == Unnamed::Stale && replaces != Some(b'Q') {
            self.statements.portal_upstream = Unnamed::Absent;
            self.close_own(true, b"", Audience::Replay);
        }
    }

    /// The next message makes the server's unnamed statement the client's. Gives the one that only we had.
    pub(super) fn settle_unnamed(&mut self) -> Option<Arc<Prepared>> {
        let differs = std::mem::take(&mut self.statements.statement_upstream) != Unnamed::Same;
        let owed = self.statements.get(b"", self.batch.number).filter(|_| differs).cloned()?;
        if !self.queue.is_empty() {
            self.push_own(Awaits::Owed(Arc::clone(&owed)), Audience::Replay);
        }
        Some(owed)
    }

    /// The client refers to an unnamed statement that we answered for, so now the server needs it.
    pub(super) fn replay_statement(&mut self) {
        if let Some(statement) = self.settle_unnamed() {
            self.to_server.extend_from_slice(statement.frame());
            self.push_own(Awaits::Parse(None), Audience::Replay);
        }
    }

    /// The same for a portal, which we answered for to its end.
    pub(super) fn replay_portal(&mut self) {
        if std::mem::take(&mut self.statements.portal_upstream) == Unnamed::Same {
            return;
        }
        let Some(portal) = self.statements.portal(b"") else { return };
        let (Some(bind), statement) = (portal.bind.take(), Arc::clone(&portal.statement)) else { return };
        let (Some(parse), Some(parts)) = (statement.parse(), bind.get(HEADER_LEN..).and_then(Bind::read)) else {
            return;
        };
        if self.statements.get(parse.name, self.batch.number).is_some_and(|current| Arc::ptr_eq(current, &statement)) {
            if parse.name.is_empty() {
                self.replay_statement();
            }
            self.to_server.extend_from_slice(&bind);
            self.push_own(Awaits::Bind(None, Some(Arc::clone(&statement))), Audience::Replay);
        } else {
            // A portal outlives its statement. A failure may have left ours behind.
            self.close_own(false, flight::NAME, Audience::Replay);
            let types = statement.description.get().map_or(parse.types, |description| &description.types);
            compose::parse_bytes(&mut self.to_server, flight::NAME, parse.sql, types);
            self.push_own(Awaits::Parse(None), Audience::Replay);
            compose::bind_bytes(&mut self.to_server, b"", flight::NAME, parts.arguments);
            self.push_own(Awaits::Bind(None, None), Audience::Replay);
            self.close_own(false, flight::NAME, Audience::Replay);
        }
        compose::execute(&mut self.to_server, b"");
        self.push_own(Awaits::Execute(self.own_run(Purpose::Client)), Audience::Replay);
    }

    /// Has the server fail, with all that this does to the transaction and the batch, and gives the client our error
    /// in place of the server's. Nothing may be outstanding for the client.
    pub(super) fn fail_upstream(&mut self, failure: &Failure, simple: bool) {
        let mut error = BytesMut::new();
        compose::error(&mut error, "ERROR", failure.sqlstate, &failure.message);
        self.replies.substitute = Some(error);
        self.catch_up_upstream(None);
        if simple {
            compose::query(&mut self.to_server, "pglarder ended this statement");
            self.queue.push(Pending::new(Awaits::Query(self.own_run(Purpose::Client)), Weight::Brief));
        } else {
            compose::execute(&mut self.to_server, b"pglarder ended this statement");
            self.queue.push(Pending::new(Awaits::Execute(self.own_run(Purpose::Client)), Weight::Heavy));
            self.batch.upstream = true;
        }
    }

    pub(super) fn own_run(&self, purpose: Purpose) -> Box<Run> {
        Box::new(Run { steps: None, epoch: self.database.epoch(), report: None, purpose, _holds: Vec::new() })
    }

    pub(super) fn send_own(&mut self, sql: &str, audience: Audience, purpose: Purpose) {
        self.send_own_in(NAME, sql, audience, purpose);
    }

    fn send_own_in(&mut self, portal: &[u8], sql: &str, audience: Audience, purpose: Purpose) {
        if self.tracker.fragile {
            // A failure skipped the Close that follows.
            self.close_own(false, NAME, audience);
        }
        compose::parse(&mut self.to_server, NAME, sql);
        self.push_own(Awaits::Parse(None), audience);
        compose::bind(&mut self.to_server, portal, NAME);
        self.push_own(Awaits::Bind(None, None), audience);
        compose::execute(&mut self.to_server, portal);
        self.push_own(Awaits::Execute(self.own_run(purpose)), audience);
        if portal == NAME {
            self.close_own(true, NAME, audience);
        }
        self.close_own(false, NAME, audience);
    }

    fn close_own(&mut self, is_portal: bool, name: &[u8], audience: Audience) {
        compose::close(&mut self.to_server, is_portal, name);
        self.push_own(Awaits::Close, audience);
    }

    pub(super) fn push_own(&mut self, awaits: Awaits, audience: Audience) {
        let weight = if audience == Audience::Probe { Weight::Brief } else { Weight::Pure };
        self.queue.push(Pending { awaits, weight, audience, capture: None });
    }
}
