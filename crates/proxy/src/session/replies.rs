//! The server's messages: each is matched with the request that it answers, and passed on unless that was ours.

use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use pglarder_sql::Encoding;
use pglarder_wire::frame::{self, HEADER_LEN, Header};

use super::commits::Stake;
use super::plans::Use;
use super::prepared::{Description, Unnamed};
use super::queue::{Audience, Awaits, Pending, Purpose, Queue, Run};
use super::{Mode, Session};

/// A longer message is passed on piece by piece. None that we have to read is.
const MAX_WHOLE: usize = 16 << 10;
/// The most that is kept of a description, or of a probe's row.
const MAX_KEPT: usize = 1 << 20;

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts about the conversation")]
pub(super) struct Replies {
    /// The message being passed on in pieces: its tag, whether the client gets it, and how much is left.
    streaming: Option<(u8, bool, usize)>,
    /// The client gets this in place of the next error.
    pub(super) substitute: Option<BytesMut>,
    /// A Flush of ours follows all that has been sent.
    pub(super) flushed: bool,
    /// A statement may have changed settings that the server has not reported yet.
    pub(super) settings_in_flux: bool,
    copying: bool,
    server_is_utf8: bool,
    client_encoding: Vec<u8>,
    cancel_key: Option<Vec<u8>>,
}

impl Replies {
    pub(super) fn is_mid_frame(&self) -> bool {
        self.streaming.is_some()
    }

    pub(super) fn is_copying(&self) -> bool {
        self.copying
    }
}

impl Session {
    pub(crate) fn take_cancel_key(&mut self) -> Option<Vec<u8>> {
        self.replies.cancel_key.take()
    }

    /// Takes all that it can of the server's input.
    pub(crate) fn on_server(&mut self, input: &mut BytesMut, now: Instant) {
        while !input.is_empty() && self.mode != Mode::Closed {
            if self.flights.are_next() && !self.replies.is_mid_frame() {
                match self.take_hidden(input, now) {
                    Some(true) => continue,
                    Some(false) => break,
                    None => {}
                }
            }
            let resumed = self.replies.is_mid_frame();
            let (tag, shown, left) = match (self.replies.streaming.take(), frame::header(input)) {
                (Some(streaming), _) => streaming,
                (None, Ok(Some(Header { tag, len }))) if len <= input.len() || len > MAX_WHOLE => {
                    (tag, self.begin(tag), len)
                }
                (None, Ok(_)) => break,
                (None, Err(malformed)) => {
                    self.close("08P01", &format!("pglarder cannot read the server's reply: {malformed}"));
                    break;
                }
            };
            let len = if tag == b'D' && left <= input.len() { row_run(input, left) } else { left.min(input.len()) };
            let piece = input.get(..len).unwrap_or_default();
            self.pass(tag, shown, piece);
            if len < left {
                self.replies.streaming = Some((tag, shown, left - len));
            } else {
                self.end(tag, piece.get(HEADER_LEN..).filter(|_| !resumed).unwrap_or_default(), now);
            }
            input.advance(len);
        }
        self.announce(now);
        self.look_further(now);
    }

    /// Says whether the client gets this message.
    fn begin(&mut self, tag: u8) -> bool {
        if self.mode == Mode::Blind {
            if matches!(tag, b'C' | b'Z' | b'N' | b'A') {
                self.commits.expose(Stake::Catalog);
            }
            return true;
        }
        if tag == b'A' {
            self.commits.expose(Stake::Rows);
        }
        let Some(pending) = self.queue.front().filter(|_| !matches!(tag, b'A' | b'K')) else { return true };
        if matches!(tag, b'N' | b'S' | b'E' | b'G' | b'H') {
            pending.capture = None;
        }
        // One that we do not expect cannot be ours, and the client is waiting for it.
        let unexpected = tag == b'Z' && !matches!(pending.awaits, Awaits::Sync | Awaits::Query(_));
        let audience = if unexpected { Audience::Client } else { pending.audience };
        let mut replaced = false;
        if let Some(run) = pending.run() {
            if let (b'C', Purpose::Replace(frames)) = (tag, &run.purpose) {
                self.to_client.tail.extend_from_slice(frames);
                replaced = true;
            }
            if let Some(steps) = run.steps.take() {
                let current = run.epoch == self.database.epoch();
                for step in steps.as_slice() {
                    if tag != b'E' {
                        self.note_triggers(step);
                    }
                    self.note_run(step);
                    self.commits.ran(step, current, &self.tracker);
                    self.tracker.ran(step, current);
                }
            }
        }
        if matches!(tag, b'C' | b'N' | b'E') {
            self.commits.replied(self.tracker.in_transaction_upstream());
        }
        match (tag, audience) {
            (b'S', _) | (b'E', Audience::Begin) => true,
            // Within the client's batch, a probe's error is the one that the rest of the batch is skipped for.
            (b'E', Audience::Probe) => self.batch.upstream,
            (b'E', _) => {
                self.replies.substitute.take().map(|error| self.to_client.tail.extend_from_slice(&error)).is_none()
            }
            _ => audience == Audience::Client && !replaced,
        }
    }

    fn pass(&mut self, tag: u8, shown: bool, piece: &[u8]) {
        if shown {
            self.to_client.tail.extend_from_slice(piece);
        }
        let Some(pending) = self.queue.front() else { return };
        if matches!(tag, b'T' | b'n' | b'D' | b'C' | b's')
            && let Some(capture) = pending.capture.take()
        {
            pending.capture = capture.append(piece);
        }
        let kept = match (&mut pending.awaits, tag) {
            (Awaits::DescribeStatement(Some(_), kept), b't' | b'T' | b'n') => Some(kept),
            (Awaits::Execute(run), b'D') => {
                if let Purpose::Probe(_, kept) = &mut run.purpose {
                    Some(kept)
                } else {
                    None
                }
            }
            _ => None,
        };
        if let Some(kept) = kept.filter(|kept| kept.len() <= MAX_KEPT) {
            kept.extend_from_slice(piece);
        }
        if tag == b'E' && !shown && pending.audience == Audience::Probe {
            self.hide_probe_error(piece);
        }
    }

    /// An error that ends the connection is the client's business. One that has aborted its transaction becomes the
    /// answer to its statement, which would otherwise fail for no visible reason.
    fn hide_probe_error(&mut self, error: &[u8]) {
        let body = frame::split(error).next().map(|(_, body)| body);
        match body.and_then(|body| frame::error_field(body, b'V')) {
            Some(b"ERROR") if self.tracker.in_transaction_upstream() => self.replies.substitute = Some(error.into()),
            Some(b"ERROR") | None => {}
            Some(_) => self.to_client.tail.extend_from_slice(error),
        }
    }

    /// `body` is empty for a message that came in pieces.
    fn end(&mut self, tag: u8, body: &[u8], now: Instant) {
        let front = self.queue.front().map(|pending| &pending.awaits);
        match (tag, front) {
            (b'K', _) => self.replies.cancel_key = Some(body.to_vec()),
            _ if self.mode == Mode::Blind => {}
            (b'S', _) => self.parameter_status(body),
            (b'A' | b'N', _)
            | (b'E', None)
            | (b'v', Some(Awaits::Sync))
            | (b't', Some(Awaits::DescribeStatement(..)))
            | (b'T' | b'I' | b'V', Some(Awaits::Query(_)))
            | (b'D' | b'H' | b'd' | b'c', Some(Awaits::Query(_) | Awaits::Execute(_))) => {}
            (b'E', Some(_)) => self.error(now),
            (b'G', Some(Awaits::Query(_) | Awaits::Execute(_))) => self.replies.copying = true,
            (b'C', Some(Awaits::Query(_))) => self.end_copy(),
            (b'1', Some(Awaits::Parse(_)))
            | (b'2', Some(Awaits::Bind(..)))
            | (b'3', Some(Awaits::Close))
            | (b'T' | b'n', Some(Awaits::DescribeStatement(..) | Awaits::DescribePortal))
            | (b'C' | b'I' | b's', Some(Awaits::Execute(_))) => {
                self.end_copy();
                self.complete(now);
            }
            (b'Z', Some(Awaits::Query(_) | Awaits::Sync)) => {
                let status = body.first().copied().unwrap_or(b'E');
                self.tracker.ready(status);
                self.commits.ready(status);
                self.complete(now);
                self.client_ready(now);
                if self.queue.is_empty() && !self.batch.upstream {
                    self.replies.settings_in_flux = false;
                    if self.tracker.status() == b'I' && !self.batch.local {
                        self.statements.forget_portals();
                    }
                }
            }
            _ => self.go_blind(),
        }
    }

    fn end_copy(&mut self) {
        if std::mem::take(&mut self.replies.copying) {
            self.queue.end_copy();
        }
    }

    /// The oldest request has had its whole reply.
    fn complete(&mut self, now: Instant) {
        let Some(Pending { awaits, capture, .. }) = self.queue.pop() else { return };
        match awaits {
            Awaits::Execute(run) | Awaits::Query(run) => {
                if let Some(capture) = capture {
                    capture.finish(&self.proxy, &self.database, now);
                }
                if matches!(run.purpose, Purpose::Discard) {
                    self.plans_discarded();
                }
                self.finish(*run, now);
            }
            Awaits::DescribeStatement(Some(statement), frames) if frames.len() <= MAX_KEPT => {
                let types = frame::split(&frames).next().and_then(|(_, body)| body.get(2..)).unwrap_or_default();
                statement.description.get_or_init(|| Description {
                    signature: self.database.intern(&frames),
                    frames: frames.as_slice().into(),
                    types: types.into(),
                });
                self.note_use(statement, Use::Bind);
            }
            other => {
                match other {
                    Awaits::Parse(Some(statement)) => {
                        statement.confirm();
                        self.note_use(statement, Use::Parse);
                    }
                    Awaits::Bind(_, Some(statement)) => self.note_use(statement, Use::Bind),
                    _ => {}
                }
                if let (Some(capture), Some(next)) = (capture, self.queue.front()) {
                    next.capture = Some(capture);
                }
            }
        }
        while matches!(
            self.queue.front(),
            Some(Pending { awaits: Awaits::Local(_) | Awaits::Owed(_) | Awaits::CopyEnd, .. })
        ) {
            if let Some(Pending { awaits: Awaits::Local(answers), .. }) = self.queue.pop() {
                self.to_client.append(*answers);
            }
        }
    }

    fn finish(&mut self, run: Run, now: Instant) {
        self.note_locks();
        if let Some((outcome, detail, arrived)) = run.report {
            self.record(outcome, detail, None, arrived, now);
        }
        if let Purpose::Probe(probe, row) = run.purpose {
            self.probe_answered(&probe, &row);
        }
    }

    fn error(&mut self, now: Instant) {
        self.tracker.failed();
        // Whether the server had read, and so ignored, a Sync before the COPY failed cannot be told.
        if std::mem::take(&mut self.replies.copying) && self.queue.has_sync_in_copy() {
            return self.go_blind();
        }
        match self.queue.front() {
            Some(Pending { audience: Audience::Begin, .. }) => {
                return self.close("08006", "pglarder could not begin the transaction");
            }
            Some(Pending { awaits: Awaits::Query(_) | Awaits::Sync, .. }) => return,
            Some(Pending { audience: Audience::Probe, .. }) => self.probe_failed(),
            // It may have failed after its plan was made.
            Some(Pending {
                awaits: Awaits::Bind(_, Some(statement)) | Awaits::DescribeStatement(Some(statement), _),
                ..
            }) => {
                let statement = Arc::clone(statement);
                self.note_use(statement, Use::Bind);
            }
            _ => {}
        }
        // The server skips everything up to the next Sync.
        let mut owed = None;
        while self.queue.front().is_some_and(|pending| !matches!(pending.awaits, Awaits::Sync)) {
            match self.queue.pop().map(|pending| pending.awaits) {
                Some(Awaits::Parse(Some(statement))) => self.statements.withdraw(&statement),
                Some(Awaits::Bind(Some(portal), _)) => self.statements.set_portal(&portal, None),
                Some(Awaits::Execute(run) | Awaits::Query(run)) => self.finish(*run, now),
                Some(Awaits::Owed(statement)) => owed = Some(statement),
                _ => {}
            }
        }
        if owed.is_some() && self.queue.len() <= 1 && self.statements.statement_upstream == Unnamed::Same {
            self.statements.replace_unnamed_here(owed);
        }
        if self.queue.is_empty() {
            (self.batch.skipping, self.batch.upstream) = (true, true);
        }
    }

    fn parameter_status(&mut self, body: &[u8]) {
        let Some((name, rest)) = frame::cstr(body) else { return };
        let value = frame::cstr(rest).map_or(&[][..], |(value, _)| value);
        match name {
            b"server_encoding" => self.replies.server_is_utf8 = value == b"UTF8",
            b"client_encoding" => self.replies.client_encoding = value.to_vec(),
            b"standard_conforming_strings" => self.dialect.standard_strings = value == b"on",
            b"TimeZone" | b"DateStyle" | b"IntervalStyle" => {}
            _ => return,
        }
        self.dialect.encoding = match Encoding::from_name(&self.replies.client_encoding) {
            Encoding::Utf8 if !self.replies.server_is_utf8 => Encoding::AsciiSafe,
            encoding => encoding,
        };
        self.statements.reading.literals = self.statements.reading.literals.wrapping_add(1);
        self.tracker.surprise();
        self.flights.spoil();
    }

    fn go_blind(&mut self) {
        tracing::debug!(database = ?self.database.name(), "lost track of a session's replies; relaying the rest");
        self.commits.expose(Stake::Roles);
        (self.mode, self.queue) = (Mode::Blind, Queue::default());
    }
}

/// The length of the run of whole rows that begins with one of `first` bytes. They are passed on in one piece.
fn row_run(input: &[u8], first: usize) -> usize {
    let mut len = first;
    while let Some(Ok(Some(Header { tag: b'D', len: next }))) = input.get(len..).map(frame::header)
        && len + next <= input.len()
    {
        len += next;
    }
    len
}
