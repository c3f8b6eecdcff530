//! The replies that the server still owes, in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use pglarder_invalidate::Hold;

use super::capture::Capture;
use super::context::Probe;
use super::prepared::Prepared;
use super::step::Steps;
use crate::Outcome;
use crate::outbox::Outbox;

const MAX_PENDING: usize = 4096;

pub(super) enum Awaits {
    Parse(Option<Arc<Prepared>>),
    /// With the portal's name, if we keep track of it, and the statement, if it was prepared earlier.
    Bind(Option<Box<[u8]>>, Option<Arc<Prepared>>),
    Close,
    /// With the description so far.
    DescribeStatement(Option<Arc<Prepared>>, Vec<u8>),
    DescribePortal,
    Execute(Box<Run>),
    /// A simple query or a function call, which ends with ReadyForQuery.
    Query(Box<Run>),
    Sync,
    /// Marks where the client ended a COPY. It has no reply.
    CopyEnd,
    /// Goes before a message that settles an unnamed statement which only we have, and has no reply. If the server
    /// skips that message, the statement is ours to replay still.
    Owed(Arc<Prepared>),
    /// Our own answer, which must not overtake the replies before it.
    Local(Box<Outbox>),
}

/// A statement being run.
pub(super) struct Run {
    /// Taken when its reply begins.
    pub(super) steps: Option<Steps>,
    pub(super) epoch: u64,
    /// How it came to be sent, and when it arrived. `None` for what is not counted.
    pub(super) report: Option<(Outcome, String, Instant)>,
    pub(super) purpose: Purpose,
    /// Released when the statement ends.
    pub(super) _holds: Vec<Hold>,
}

pub(super) enum Purpose {
    Client,
    /// Our DISCARD PLANS.
    Discard,
    /// With the rows so far.
    Probe(Probe, Vec<u8>),
    /// A stand-in for one of our own statements, whose completion these frames replace.
    Replace(bytes::BytesMut),
}

/// How an outstanding message bears on the statements behind it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Weight {
    /// A cacheable read, which changes nothing and waits for nothing.
    Pure,
    /// May change the session, but is over at once, so it is worth waiting for.
    Brief,
    Heavy,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    Client,
    /// Ours, in the service of the client's next message, which an error is then the answer to.
    Replay,
    Probe,
    /// The BEGIN that the client was told had run.
    Begin,
}

pub(super) struct Pending {
    pub(super) awaits: Awaits,
    pub(super) weight: Weight,
    pub(super) audience: Audience,
    /// Handed on from message to message until the statement's result is complete.
    pub(super) capture: Option<Box<Capture>>,
}

impl Pending {
    pub(super) fn new(awaits: Awaits, weight: Weight) -> Self {
        Self { awaits, weight, audience: Audience::Client, capture: None }
    }

    pub(super) fn run(&mut self) -> Option<&mut Run> {
        match &mut self.awaits {
            Awaits::Execute(run) | Awaits::Query(run) => Some(run),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Queue {
    items: VecDeque<Pending>,
    brief: usize,
    heavy: usize,
}

impl Queue {
    /// The login ends with ReadyForQuery.
    pub(super) fn at_login() -> Self {
        let mut queue = Self::default();
        queue.push(Pending::new(Awaits::Sync, Weight::Brief));
        queue
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.items.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= MAX_PENDING
    }

    /// The heaviest of what is outstanding.
    pub(super) fn weight(&self) -> Weight {
        match (self.heavy, self.brief) {
            (0, 0) => Weight::Pure,
            (0, _) => Weight::Brief,
            _ => Weight::Heavy,
        }
    }

    pub(super) fn owes_client(&self) -> bool {
        self.items.iter().any(|pending| pending.audience == Audience::Client)
    }

    pub(super) fn is_capturing(&self) -> bool {
        self.items.front().is_some_and(|pending| pending.capture.is_some())
    }

    pub(super) fn front(&mut self) -> Option<&mut Pending> {
        self.items.front_mut()
    }

    pub(super) fn back(&mut self) -> Option<&mut Pending> {
        self.items.back_mut()
    }

    pub(super) fn push(&mut self, pending: Pending) {
        self.brief += usize::from(pending.weight == Weight::Brief);
        self.heavy += usize::from(pending.weight == Weight::Heavy);
        self.items.push_back(pending);
    }

    pub(super) fn pop(&mut self) -> Option<Pending> {
        let pending = self.remove(0);
        if self.items.is_empty() && self.items.capacity() > 32 {
            self.items = VecDeque::new();
        }
        pending
    }

    /// Whether the client sent a Sync while the COPY at the front was under way.
    pub(super) fn has_sync_in_copy(&self) -> bool {
        let mut during = self.items.iter().skip(1).take_while(|pending| !matches!(pending.awaits, Awaits::CopyEnd));
        during.any(|pending| matches!(pending.awaits, Awaits::Sync))
    }

    /// The COPY at the front has succeeded, so the server ignored every Sync before its end.
    pub(super) fn end_copy(&mut self) {
        while self.items.get(1).is_some_and(|pending| matches!(pending.awaits, Awaits::Sync)) {
            self.remove(1);
        }
        if self.items.get(1).is_some_and(|pending| matches!(pending.awaits, Awaits::CopyEnd)) {
            self.remove(1);
        }
    }

    fn remove(&mut self, at: usize) -> Option<Pending> {
        let pending = self.items.remove(at)?;
        self.brief -= usize::from(pending.weight == Weight::Brief);
        self.heavy -= usize::from(pending.weight == Weight::Heavy);
        Some(pending)
    }
}
