//! Judges a read against the history.
//!
//! A write's interval is recorded too wide, if anything, and so is a read's. A slow machine therefore only makes the
//! checker more lenient.

use std::fmt;
use std::time::Duration;

use super::history::{History, Write};
use super::model::{Consistency, MAX_AGE, MAX_STALENESS, PERIOD, Register, Route, Table, Time, place};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    ReadYourWrites,
    BoundedStaleness,
    Strict,
    NoLeaks,
}

impl fmt::Display for Promise {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::ReadYourWrites => "promise 2 (read your writes)",
            Self::BoundedStaleness => "promise 3 (bounded staleness)",
            Self::Strict => "promise 4 (strict on request)",
            Self::NoLeaks => "promise 5 (no leaks)",
        })
    }
}

/// What a reply says about the data. A row that is absent says something too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    Is(Register, u32),
    /// The register is in one of the places that have their bit set.
    Among(Register, u8),
    /// The item is on a shelf that is not in this place.
    Unjoined(Register, u32),
}

impl Fact {
    pub fn register(self) -> Register {
        let (Self::Is(register, _) | Self::Among(register, _) | Self::Unjoined(register, _)) = self;
        register
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub route: Route,
    pub consistency: Consistency,
    /// No later than the request that took its snapshot.
    pub began: Time,
    /// No earlier than the reply.
    pub answered: Time,
}

impl Read {
    /// The promise that the read breaks by stating this fact.
    pub fn judge(&self, fact: Fact, history: &History) -> Option<Promise> {
        let table = fact.register().0;
        let bound = self.bound(table);
        if !history.horizon().is_zero() && self.began < history.horizon() + bound {
            return None;
        }
        let before = |write: &Write, lead| write.acknowledged.is_some_and(|at| at + lead < self.began);
        let overdue = |write: &Write| before(write, bound);
        let own = |write: &Write| write.route == self.route && !self.is_aged(table) && before(write, Duration::ZERO);
        let strict = self.consistency == Consistency::Strict || self.route == Route::Direct;
        let due = |write: &Write| overdue(write) || own(write) || (strict && before(write, Duration::ZERO));
        let explained = |due: &dyn Fn(&Write) -> bool| self.is_explained(fact, history, due);

        if explained(&due) {
            None
        } else if table == Table::Permit || !(explained(&|_| false) || is_forgotten(fact, history)) {
            Some(Promise::NoLeaks)
        } else if !explained(&overdue) {
            Some(Promise::BoundedStaleness)
        } else if !explained(&|write| overdue(write) || own(write)) {
            Some(Promise::ReadYourWrites)
        } else {
            Some(Promise::Strict)
        }
    }

    /// Nothing loosens a change of privileges.
    fn is_aged(&self, table: Table) -> bool {
        self.consistency == Consistency::Aged && table != Table::Permit
    }

    /// How long any commit may go unseen.
    fn bound(&self, table: Table) -> Duration {
        let bound = if table == Table::Note { PERIOD } else { MAX_STALENESS };
        if self.is_aged(table) { bound + MAX_AGE } else { bound }
    }

    /// Whether the fact is true of values that are no older than the last write that is `due`.
    fn is_explained(&self, fact: Fact, history: &History, due: &dyn Fn(&Write) -> bool) -> bool {
        let possibly = |register, test: &dyn Fn(u32) -> bool| {
            let fits = |write: &Write| write.sent <= self.answered && test(write.value);
            history.writes(register).find(|write| fits(write) || due(write)).is_some_and(|write| fits(&write))
        };
        match fact {
            Fact::Is(register, seen) => possibly(register, &|value| value == seen),
            Fact::Among(register, places) => possibly(register, &|value| places >> place(value) & 1 == 1),
            Fact::Unjoined(item, wanted) => {
                possibly(item, &|value| possibly(Register(Table::Shelf, place(value)), &|shelf| place(shelf) != wanted))
            }
        }
    }
}

fn is_forgotten(fact: Fact, history: &History) -> bool {
    matches!(fact, Fact::Is(register, seen) if history.writes(register).all(|write| seen < write.value))
}
