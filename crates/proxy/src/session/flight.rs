//! Our own reads on a client's connection, which the client never sees.
//!
//! They are sent only while the server is outside a transaction, each under its own Sync, and with named statements
//! and portals. Until they have ended, the client is served from the store but sends nothing upstream. So an error
//! touches nothing of the client's, and cancelling one that takes too long cannot hit the client's own statement.
//! After an error the rest of the wave fails at once, as it might otherwise wait for the same lock again and again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use pglarder_wire::compose;
use pglarder_wire::frame::{self, HEADER_LEN, Header};

use super::prefetch::Cargo;
use super::{Session, Wait};
use crate::Failure;

pub(super) const NAME: &[u8] = b"pglarder\x02";
/// An empty statement that is open while a read runs. An error skips its Close, so the next read cannot make it.
const BATON: &[u8] = b"pglarder\x03";
/// A statement is cancelled when it has taken this many times the most that all of them together should.
const OVERRUN: u32 = 4;

pub(super) struct Flight {
    /// `None` for the Close that ends a wave.
    cargo: Option<Cargo>,
    description: Vec<u8>,
    /// `None` after an error or a notice, or when it is too large.
    reply: Option<Vec<u8>>,
    bound: bool,
}

#[derive(Default)]
pub(super) struct Flights {
    items: VecDeque<Flight>,
    /// The client's own statement was sent first, and its ReadyForQuery has yet to come.
    behind_client: bool,
    /// When the server can have begun on the oldest, as seen from here, and when to give up on it.
    times: Option<(Instant, Instant)>,
    interrupting: bool,
    /// What is left to discard of a large message.
    discarding: usize,
    /// The key of a statement that is waiting for them to end. Empty for one that has none.
    pub(super) held: Option<Vec<u8>>,
    /// The least time that the server has taken to reply.
    round_trip: Option<Duration>,
}

impl Flights {
    pub(super) fn are_out(&self) -> bool {
        !self.items.is_empty() || self.interrupting
    }

    /// Whether the server's next reply is to one of them.
    pub(super) fn are_next(&self) -> bool {
        !self.items.is_empty() && !self.behind_client
    }

    /// The session's settings are no longer those that their results would be stored under.
    pub(super) fn spoil(&mut self) {
        self.items.iter_mut().for_each(|flight| flight.reply = None);
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default()
    }
}

impl Session {
    pub(crate) fn is_reading_ahead(&self) -> bool {
        self.flights.are_out()
    }

    /// Has the client's next message wait until our reads have ended.
    pub(super) fn hold(&mut self, key: &[u8], now: Instant) -> Wait {
        self.attempt(now);
        self.flights.held = Some(key.to_vec());
        Wait::Relay
    }

    /// Sends a wave. Nothing may be outstanding but one batch of the client's cacheable reads.
    pub(super) fn launch(&mut self, wave: Vec<Cargo>, now: Instant) {
        if wave.is_empty() {
            return;
        }
        for cargo in wave.into_iter().map(Some).chain([None]) {
            // Here and not after each Execute, where an error would skip it.
            compose::close(&mut self.to_server, false, NAME);
            if let Some(cargo) = &cargo {
                compose::parse(&mut self.to_server, BATON, "");
                cargo.query().write_extended(&mut self.to_server, NAME);
                self.place_bets(cargo, now);
            }
            compose::close(&mut self.to_server, false, BATON);
            compose::sync(&mut self.to_server);
            self.flights.items.push_back(Flight {
                cargo,
                description: Vec::new(),
                reply: Some(Vec::new()),
                bound: false,
            });
        }
        (self.flights.behind_client, self.last_sent) = (!self.queue.is_empty(), now);
        self.flights.held = None;
        self.start_clock(now + self.flights.round_trip());
    }

    pub(super) fn flight_patience(&self) -> Duration {
        OVERRUN * self.predictor().settings().max_cost + self.flights.round_trip()
    }

    fn start_clock(&mut self, begun: Instant) {
        let patience = self.flight_patience();
        self.flights.times = self.flights.are_next().then(|| (begun, begun + patience));
    }

    /// A ReadyForQuery that was not for one of our reads has been dealt with.
    pub(super) fn client_ready(&mut self, now: Instant) {
        // With a context, the login is over, and the server has answered what was sent last.
        if self.queue.is_empty() && self.tracker.context(self.database.epoch()).is_some() {
            let took = now.saturating_duration_since(self.last_sent);
            self.flights.round_trip = Some(self.flights.round_trip.map_or(took, |least| least.min(took)));
        }
        if std::mem::take(&mut self.flights.behind_client) {
            self.start_clock(now);
        }
    }

    /// Takes a message that answers one of our reads. `Some(false)` means that it has not all arrived, and `None`
    /// that it is the client's: a notification, a setting, or an error that ends the connection.
    pub(super) fn take_hidden(&mut self, input: &mut BytesMut, now: Instant) -> Option<bool> {
        if self.flights.discarding > 0 {
            let len = self.flights.discarding.min(input.len());
            self.flights.discarding -= len;
            input.advance(len);
            return Some(true);
        }
        let Header { tag, len } = match frame::header(input).ok()? {
            Some(Header { tag: b'A' | b'S', .. }) => return None,
            Some(header) => header,
            None => return Some(false),
        };
        let limit = self.proxy.cache.store().max_result();
        let flight = self.flights.items.front_mut()?;
        if len > limit.max(1 << 16) {
            (flight.reply, self.flights.discarding) = (None, len);
            return Some(true);
        }
        let Some(message) = input.get(..len) else { return Some(false) };
        match tag {
            b'E' if frame::error_field(message.get(HEADER_LEN..)?, b'V') != Some(b"ERROR") => return None,
            b'E' if matches!(flight.cargo, Some(Cargo::Remainder(..))) => {
                flight.reply = None;
                if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.split) {
                    attempt.cancelled = attempt.cancelled.take().or_else(|| interruption(message));
                }
            }
            b'1' | b'3' => {}
            b'2' => flight.bound = true,
            b't' | b'T' | b'n' if !flight.bound => flight.description.extend_from_slice(message),
            b'T' | b'n' | b'D' | b'C' | b's' => match &mut flight.reply {
                Some(reply) if reply.len() + len <= limit => reply.extend_from_slice(message),
                reply => *reply = None,
            },
            b'Z' => self.land(now),
            _ => flight.reply = None,
        }
        input.advance(len);
        Some(true)
    }

    fn land(&mut self, now: Instant) {
        let Some(Flight { cargo, description, reply, .. }) = self.flights.items.pop_front() else { return };
        let took = self.flights.times.map_or(Duration::ZERO, |(begun, _)| now.saturating_duration_since(begun));
        self.start_clock(now);
        if let Some(cargo) = cargo {
            // The client's statement keeps the columns that it was prepared with, which ours need not have.
            let expected = cargo.query().extended.as_ref().map_or(&[][..], |extended| &extended.description);
            let reply = reply.filter(|_| description == expected);
            self.unload(cargo, reply, took);
        }
    }

    /// When to call [`Self::begin_interrupt`].
    pub(crate) fn alarm(&self) -> Option<Instant> {
        let (_, until) = self.flights.times?;
        let clients = matches!(self.flights.items.front()?.cargo, Some(Cargo::Remainder(..)));
        (!clients && !self.flights.interrupting && self.queue.is_empty()).then_some(until)
    }

    /// One of our reads is stuck, most likely behind a lock. The driver cancels it, and nothing of the client's is
    /// sent until the server has taken that request.
    pub(crate) fn begin_interrupt(&mut self, now: Instant) {
        self.flights.interrupting = true;
        if let Some(cargo) = self.flights.items.front().and_then(|flight| flight.cargo.as_ref()) {
            cargo.rules().for_each(|rule| self.proxy.predictor.paths.lock().suspend(rule, now));
        }
        self.foresight.stop();
    }

    pub(crate) fn end_interrupt(&mut self, now: Instant) {
        self.flights.interrupting = false;
        self.start_clock(now);
    }
}

/// A cancel or a time-out that ended a remainder was meant for the statement that it stands in for.
fn interruption(error: &[u8]) -> Option<Failure> {
    let field = |code| frame::error_field(error.get(HEADER_LEN..)?, code);
    let sqlstate = ["57014", "55P03"].into_iter().find(|known| field(b'C') == Some(known.as_bytes()))?;
    Some(Failure { sqlstate, message: String::from_utf8_lossy(field(b'M')?).into_owned() })
}
