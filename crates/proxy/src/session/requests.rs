//! The client's messages: those that make a whole statement, which may be answered here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use pglarder_invalidate::Extended;
use pglarder_sql::{Isolation, Kind, Reason, Refusal, Statement};
use pglarder_wire::compose;
use pglarder_wire::frame::{self, HEADER_LEN, Header};

use super::capture::Capture;
use super::lookup::{Answer, Read, Served, Stop};
use super::prepared::{Portal, Prepared};
use super::queue::{Awaits, Pending, Weight};
use super::relay::Dispatch;
use super::step::{self, Step, Steps};
use super::tracker::Standing;
use super::unit::{self, Found, Unit};
use super::{HIGH_WATER, Mode, Scratch, Session, Wait};
use crate::Outcome;
use crate::outbox::Outbox;

/// A longer message streams through unread.
const MAX_HELD: usize = 1 << 20;
/// A client may write a statement's messages one by one. The server would send an error in the first at once, so the
/// wait for the rest is short.
const GRACE: Duration = Duration::from_millis(1);

/// How a whole statement is dealt with.
enum Course {
    Served(Served),
    /// Transaction control that the server need not hear of, with its command tag.
    Local(&'static str),
    Upstream(Dispatch),
}

impl Session {
    /// Takes what it can of the client's input. `None` means that it needs more.
    pub(crate) fn on_client(&mut self, input: &mut BytesMut, now: Instant) -> Option<Wait> {
        if input.is_empty() {
            return None;
        }
        let mut scratch = self.scratch.take().unwrap_or_default();
        let wait = loop {
            if input.is_empty() || self.mode == Mode::Closed {
                break None;
            }
            if self.to_server.len() >= HIGH_WATER
                || self.replies.is_mid_frame() && self.queue.is_empty() && self.mode == Mode::Tracking
            {
                break Some(Wait::Relay);
            }
            match self.take(input, &mut scratch, now) {
                Ok(0) => break None,
                Ok(taken) => input.advance(taken),
                Err(wait) => break Some(wait),
            }
        };
        if scratch.key.capacity() > 4096 {
            scratch.key = Vec::new();
        }
        self.scratch = Some(scratch);
        self.follow_client(input.is_empty(), now);
        wait
    }

    /// Deals with what the input begins with, and says how many bytes that was.
    fn take(&mut self, input: &[u8], scratch: &mut Scratch, now: Instant) -> Result<usize, Wait> {
        if self.mode == Mode::Blind || self.passing > 0 {
            let len = if self.mode == Mode::Blind { input.len() } else { self.passing.min(input.len()) };
            self.to_server.extend_from_slice(input.get(..len).unwrap_or_default());
            self.passing = self.passing.saturating_sub(len);
            return Ok(len);
        }
        let header = frame::header(input)
            .and_then(|header| header.map(|header| frame::check_frontend(header).map(|()| header)).transpose());
        let Header { tag, len } = match header {
            Ok(Some(header)) => header,
            Ok(None) => return Ok(0),
            Err(_) if !self.queue.is_empty() && !self.replies.is_copying() => return Err(self.await_replies()),
            Err(malformed) => {
                self.close("08P01", &malformed.to_string());
                return Ok(0);
            }
        };
        if self.queue.is_full() {
            return Err(self.await_replies());
        }
        let streams = tag == b'd' || len > MAX_HELD;
        let Some(frame) = input.get(..if streams { len.min(input.len()) } else { len }) else { return Ok(0) };
        if self.flights.are_out()
            && (streams || self.attempt.as_ref().is_some_and(|attempt| attempt.cancelled.is_some()))
        {
            return Err(self.hold(b"", now));
        }
        if streams {
            return Ok(self.relay_head(tag, frame, len, now));
        }
        let cancelled = self.attempt.take_if(|attempt| attempt.cancelled.is_some() && !self.batch.skipping);
        if let Some(failure) = cancelled.and_then(|attempt| attempt.cancelled) {
            self.fail_upstream(&failure, tag == b'Q');
            if tag == b'Q' {
                self.end_batch();
                return Ok(len);
            }
        }
        // Within a batch the server skips a simple query if anything before it has failed, so that has to be known.
        if matches!(tag, b'Q' | b'F') && self.batch.upstream && !self.queue.is_empty() && !self.replies.is_copying() {
            return Err(self.await_replies());
        }
        match (tag, self.batch.skipping) {
            (b'Q', false) => self.query(frame, scratch, now)?,
            (b'P' | b'B', false) => match unit::find(input) {
                Found::Unit(unit) if self.unit(&unit, scratch, now)? => return Ok(unit.bytes.len()),
                Found::Partial if now < self.attempt(now).arrived + GRACE => {
                    return Err(Wait::Input(self.attempt(now).arrived + GRACE));
                }
                _ => self.relay(tag, frame, scratch, now)?,
            },
            _ => self.relay(tag, frame, scratch, now)?,
        }
        Ok(len)
    }

    fn query(&mut self, frame: &[u8], scratch: &mut Scratch, now: Instant) -> Result<(), Wait> {
        let Scratch { scanner, key } = scratch;
        let sql = frame.get(HEADER_LEN..).and_then(frame::query);
        let course = match sql.ok_or(Reason::Syntax).and_then(|sql| self.scan(scanner, sql)).map(|()| scanner.len()) {
            Err(reason) => Course::Upstream(Dispatch::bypass(Steps::UNKNOWN, reason.into())),
            Ok(count) => match scanner.statements().next().filter(|_| count == 1) {
                Some(Statement { kind: Kind::Admin(statement), .. }) => return self.console_query(statement, now),
                Some(statement) => {
                    let (sql, dialect) = (sql.unwrap_or_default(), self.dialect);
                    let read = Read {
                        sql,
                        statement,
                        dialect,
                        extended: None,
                        declared: &[],
                        prepared: None,
                        transient: true,
                    };
                    self.course(&read, None, key, now)?
                }
                None => {
                    let reason = if count == 0 { Reason::NotSelect } else { Reason::MultipleStatements };
                    Course::Upstream(Dispatch::bypass(self.steps(count, scanner.statements()), reason.into()))
                }
            },
        };
        match course {
            Course::Upstream(dispatch) => return self.send_query(frame, dispatch, now),
            Course::Served(served) => write_result(self.answers(), served),
            Course::Local(tag) => compose::command_complete(&mut self.answers().tail, tag),
        }
        self.finish_local_query();
        Ok(())
    }

    /// Says whether it has dealt with the unit. If not, its messages are relayed one by one.
    fn unit(&mut self, unit: &Unit<'_>, scratch: &mut Scratch, now: Instant) -> Result<bool, Wait> {
        let (bind_frame, bind) = &unit.bind;
        let statement = match &unit.parse {
            Some((frame, parse)) => self.prepare(frame, parse.sql, &mut scratch.scanner),
            None => self.statements.get(bind.statement, self.batch.number).cloned(),
        };
        let Some(statement) = statement.filter(|statement| !matches!(statement.kind, Kind::Admin(_))) else {
            return Ok(false);
        };
        let Some(parse) = statement.parse() else { return Ok(false) };
        let description = statement.description.get();
        let usable = match statement.kind {
            _ if unit.parse.is_some() => true,
            Kind::Select => description.is_some() && statement.reads_the_same(self.statements.reading),
            _ => statement.is_confirmed(),
        };
        // The server refuses transaction control with parameters.
        let plain = statement.kind == Kind::Select || (parse.types.is_empty() && bind.parameters().next().is_none());
        let transient = unit.closes || (unit.synced && !self.tracker.in_transaction());
        let extended = Extended {
            types: description.map_or(parse.types, |description| &description.types),
            description: description.map_or(&[][..], |description| &description.frames),
            arguments: bind.arguments,
            describes: unit.describes,
            limit: unit.limit,
        };
        let read = Read {
            sql: parse.sql,
            statement: statement.statement(),
            dialect: statement.dialect,
            extended: Some(extended),
            declared: parse.types,
            prepared: description.map(|_| &*statement),
            transient,
        };
        let unfit = (!usable || !plain).then(|| step::reason(read.statement));
        let reply = match self.course(&read, unfit, &mut scratch.key, now)? {
            Course::Upstream(dispatch) => return self.send_unit(unit, &statement, dispatch, now).map(|()| true),
            Course::Served(served) => Ok(served),
            Course::Local(tag) => Err(tag),
        };

        let ended = matches!(statement.kind, Kind::Commit | Kind::Rollback);
        let lasts = !ended && !unit.closes && (!unit.synced || self.tracker.in_transaction());
        let portal = lasts.then(|| Portal {
            statement: Arc::clone(&statement),
            bind: Some(Bytes::copy_from_slice(bind_frame)),
            rest: None,
        });
        self.statements.replace_portal_here(portal, self.tracker.in_transaction_upstream() || self.batch.upstream);
        if unit.parse.is_some() {
            statement.confirm();
            self.statements.replace_unnamed_here(Some(Arc::clone(&statement)));
        }
        self.batch.local = true;
        self.batch.hides_first =
            statement.kind == Kind::Select && !self.batch.upstream && !self.tracker.in_transaction();
        write_unit(self.answers(), unit, reply);
        Ok(true)
    }

    /// `unfit` is the reason, if the way it was sent rules out an answer from here.
    fn course(
        &mut self,
        read: &Read<'_>,
        unfit: Option<Reason>,
        key: &mut Vec<u8>,
        now: Instant,
    ) -> Result<Course, Wait> {
        let refusal: Refusal = match (read.statement.kind, unfit) {
            (_, Some(reason)) => reason.into(),
            (Kind::Select, None) if self.to_client.len() >= HIGH_WATER && self.queue.is_empty() => {
                return Err(Wait::Relay);
            }
            (Kind::Select, None) => match self.look_up(read, key, now) {
                Ok(Answer::Here(outcome, served, age)) => {
                    let arrived = self.conclude(now);
                    self.record(outcome, String::new(), Some(age), arrived, Instant::now());
                    return Ok(Course::Served(served));
                }
                Ok(Answer::Fetch(template, capture)) => {
                    let checked = matches!(capture.as_deref(), Some(Capture::Check { .. }));
                    let outcome = if checked { Outcome::Checked } else { Outcome::Miss };
                    let steps = Steps::One(Step::Select(Some(template)));
                    return Ok(Course::Upstream(Dispatch { steps, outcome, detail: String::new(), capture }));
                }
                Err(Stop::Wait(wait)) => {
                    self.attempt(now);
                    return Err(wait);
                }
                Err(Stop::Bypass(refusal)) => {
                    if refusal.reason != Reason::NoTable {
                        self.ask_for_temporary_names(now)?;
                    }
                    refusal
                }
            },
            (kind, None) => {
                if let Some(tag) = self.control_here(kind, read.sql) {
                    let arrived = self.conclude(now);
                    self.record(Outcome::Bypass(Reason::NotSelect), String::new(), None, arrived, now);
                    return Ok(Course::Local(tag));
                }
                if *kind == Kind::Data {
                    self.ask_for_temporary_names(now)?;
                }
                step::reason(read.statement).into()
            }
        };
        Ok(Course::Upstream(Dispatch::bypass(Steps::One(self.step(read.statement)), refusal)))
    }

    /// Puts off a BEGIN until something needs it, and ends a transaction that never did.
    fn control_here(&mut self, kind: &Kind, sql: &[u8]) -> Option<&'static str> {
        if !self.queue.is_empty() || self.batch.upstream || self.to_client.len() >= HIGH_WATER {
            return None;
        }
        match kind {
            Kind::Commit | Kind::Rollback if self.tracker.deferred.take().is_some() => {
                self.tracker.standing = Standing::Default;
                self.statements.forget_portals();
                Some(if *kind == Kind::Commit { "COMMIT" } else { "ROLLBACK" })
            }
            Kind::Begin { isolation, tag } if !self.tracker.in_transaction() && !self.proxy.is_shadow() => {
                self.tracker.open_doubt();
                let context =
                    self.tracker.context(self.database.epoch()).filter(|context| context.refusal.is_none())?;
                let read_committed =
                    isolation.map_or(context.read_committed, |level| level == Isolation::ReadCommitted);
                let text = str::from_utf8(sql).ok().filter(|text| read_committed && text.is_ascii())?;
                // A standby refuses READ WRITE, and nothing else about a BEGIN.
                if text.as_bytes().windows(5).any(|word| word.eq_ignore_ascii_case(b"write"))
                    && self.database.server()?.standby
                {
                    return None;
                }
                self.tracker.deferred = Some(text.into());
                self.tracker.standing = Standing::Clean;
                Some(tag)
            }
            _ => None,
        }
    }

    /// Whether an answer of ours can be given now, or queued behind reads whose failure would not touch it.
    pub(super) fn can_answer(&self) -> bool {
        self.queue.is_empty()
            || (!self.batch.upstream && !self.tracker.in_transaction() && self.queue.weight() == Weight::Pure)
    }

    /// Where our own answers go, so that they keep their place among the server's.
    pub(super) fn answers(&mut self) -> &mut Outbox {
        if !self.queue.is_empty() {
            self.queue.push(Pending::new(Awaits::Local(Box::default()), Weight::Pure));
        }
        match self.queue.back() {
            Some(Pending { awaits: Awaits::Local(outbox), .. }) => outbox,
            _ => &mut self.to_client,
        }
    }

    /// A simple query also drops the unnamed statement and portal, and ends the batch.
    pub(super) fn finish_local_query(&mut self) {
        self.statements.replace_unnamed_here(None);
        self.statements.replace_portal_here(None, self.tracker.in_transaction_upstream());
        self.batch.local = true;
        self.sync();
    }

    pub(super) fn prepare(
        &mut self,
        frame: &[u8],
        sql: &[u8],
        scanner: &mut pglarder_sql::Scanner,
    ) -> Option<Arc<Prepared>> {
        const EMPTY: Statement<'_> = Statement { kind: &Kind::Harmless, template: &[], literals: &[], refusal: None };
        self.scan(scanner, sql).ok().filter(|()| scanner.len() <= 1)?;
        let reading = (!self.replies.settings_in_flux).then_some(self.statements.reading);
        let statement = scanner.statements().next().unwrap_or(EMPTY);
        Some(Arc::new(Prepared::new(frame, statement, self.dialect, reading, self.batch.number)))
    }

    fn scan(&self, scanner: &mut pglarder_sql::Scanner, sql: &[u8]) -> Result<(), Reason> {
        // Only such text reads differently under settings that the server has yet to report.
        if self.replies.settings_in_flux && (sql.contains(&b'\\') || !sql.is_ascii()) {
            return Err(Reason::Encoding);
        }
        scanner.scan(sql, self.dialect)
    }
}

/// The replies to a unit's messages: around a stored result, or around a command's tag.
fn write_unit(out: &mut Outbox, unit: &Unit<'_>, reply: Result<Served, &str>) {
    if unit.parse.is_some() {
        compose::parse_complete(&mut out.tail);
    }
    compose::bind_complete(&mut out.tail);
    match reply {
        Ok(served) => write_result(out, served),
        Err(tag) => {
            if unit.describes {
                compose::no_data(&mut out.tail);
            }
            compose::command_complete(&mut out.tail, tag);
        }
    }
    if unit.closes {
        compose::close_complete(&mut out.tail);
    }
}

fn write_result(out: &mut Outbox, served: Served) {
    match served {
        Served::Stored(entry) => out.push_entry(entry),
        Served::Made(reply) => out.push(reply),
    }
}
