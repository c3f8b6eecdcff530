//! The recent writes of every register, in the order in which they can have taken effect.
//!
//! That order is known because a register has one writer at a time, and because a write changes only a smaller value:
//! one whose connection was lost cannot land on top of a later one.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::model::{PLACES, Register, Route, Time};

/// How long an overwritten value is remembered. A read that takes nearly as long has been reported as a hang.
const MEMORY: Duration = Duration::from_mins(2);

/// A commit that was asked for. Without an acknowledgement it may have happened, may yet happen, or may never.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub value: u32,
    pub route: Route,
    /// No later than the request to commit.
    pub sent: Time,
    /// No earlier than the reply.
    pub acknowledged: Option<Time>,
}

#[derive(Debug)]
struct Timeline {
    writes: VecDeque<Write>,
    claims: u32,
    claimed: bool,
}

#[derive(Debug, Default)]
pub struct History {
    timelines: HashMap<Register, Timeline>,
    /// Values that were overwritten before this may have been forgotten.
    horizon: Time,
}

impl History {
    /// Makes the caller the register's writer until [`Self::release`], and gives it a new value in that place.
    pub fn claim(&mut self, register: Register, place: u32) -> Option<u32> {
        let timeline = self.timeline(register);
        if std::mem::replace(&mut timeline.claimed, true) {
            return None;
        }
        timeline.claims += 1;
        Some(timeline.claims * PLACES + place)
    }

    pub fn release(&mut self, register: Register) {
        self.timeline(register).claimed = false;
    }

    /// Call it before asking to commit, and on a connection that is already open. Until then nobody may see the value.
    pub fn send(&mut self, register: Register, value: u32, route: Route, now: Time) {
        self.timeline(register).writes.push_back(Write { value, route, sent: now, acknowledged: None });
    }

    pub fn acknowledge(&mut self, register: Register, value: u32, now: Time) {
        self.horizon = self.horizon.max(now.saturating_sub(MEMORY));
        let horizon = self.horizon;
        let writes = &mut self.timeline(register).writes;
        if let Some(write) = writes.iter_mut().rfind(|write| write.value == value && write.acknowledged.is_none()) {
            write.acknowledged = Some(now);
        }
        let settled = writes.iter().rposition(|write| write.acknowledged.is_some_and(|at| at < horizon));
        writes.drain(..settled.unwrap_or(0));
    }

    /// A server that may have lost commits holds this value, and nobody can reach it or the old server. To a proxy,
    /// that is a write that went past it. Says whether an acknowledged commit was lost.
    pub fn survive(&mut self, register: Register, value: u32, now: Time) -> bool {
        let writes = &mut self.timeline(register).writes;
        let lost = writes.iter().rfind(|write| write.acknowledged.is_some()).is_some_and(|write| write.value > value);
        writes.push_back(Write { value, route: Route::Direct, sent: now, acknowledged: Some(now) });
        lost
    }

    pub fn horizon(&self) -> Time {
        self.horizon
    }

    /// Newest first.
    pub fn writes(&self, register: Register) -> impl Iterator<Item = Write> {
        let known = self.timelines.get(&register);
        let untouched = known.is_none().then(|| first_write(register));
        known.into_iter().flat_map(|timeline| timeline.writes.iter().rev().copied()).chain(untouched)
    }

    fn timeline(&mut self, register: Register) -> &mut Timeline {
        let new = || Timeline { writes: [first_write(register)].into(), claims: 0, claimed: false };
        self.timelines.entry(register).or_insert_with(new)
    }
}

fn first_write(register: Register) -> Write {
    Write { value: register.first_value(), route: Route::Direct, sent: Time::ZERO, acknowledged: Some(Time::ZERO) }
}
