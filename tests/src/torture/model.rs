//! The data under test. Every row is a register, whose values are never used twice.

use std::time::Duration;

/// Since the run began.
pub type Time = Duration;

pub const MAX_STALENESS: Duration = Duration::from_secs(1);
/// The validity period of [`Table::Note`].
pub const PERIOD: Duration = Duration::from_millis(1500);
/// What [`Consistency::Aged`] accepts.
pub const MAX_AGE: Duration = Duration::from_secs(1);

/// A row's `place` column follows from its value, so writes move rows in and out of conditions, joins and policies.
pub const PLACES: u32 = 4;
/// The places of a [`Table::Permit`].
pub const GRANTED: u32 = 0;
pub const REVOKED: u32 = 1;

pub fn place(value: u32) -> u32 {
    value % PLACES
}

/// `schema.sql` says what each is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Table {
    Item,
    Shelf,
    Stock,
    Lot,
    Note,
    Secret,
    Vault,
    Total,
    Heap,
    /// A view, which is written by replacing it.
    Edition,
    /// No relation: whether `alice` (row 0) and `bob` (row 1) may read the vault.
    Permit,
}

impl Table {
    /// Those that the workers write to.
    pub const STORED: [Self; 9] = [
        Self::Item,
        Self::Shelf,
        Self::Stock,
        Self::Lot,
        Self::Note,
        Self::Secret,
        Self::Vault,
        Self::Total,
        Self::Heap,
    ];
    /// Those that migrations rewrite. To an older snapshot, PostgreSQL shows a rewritten table as empty.
    pub const REWRITTEN: [Self; 3] = [Self::Item, Self::Shelf, Self::Stock];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn rows(self) -> u32 {
        match self {
            Self::Edition => 1,
            Self::Permit => 2,
            _ => 8,
        }
    }
}

/// A table and the id of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Register(pub Table, pub u32);

impl Register {
    pub fn first_value(self) -> u32 {
        if self.0 == Table::Permit { GRANTED } else { place(self.1) }
    }
}

/// The way to the server. The proxies come first, so that a route is also an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    First,
    Second,
    Direct,
}

impl Route {
    pub const PROXIES: [Self; 2] = [Self::First, Self::Second];
    pub const ALL: [Self; 3] = [Self::First, Self::Second, Self::Direct];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consistency {
    Default,
    Strict,
    /// With `pglarder.max_age`.
    Aged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Owns everything.
    App,
    Alice,
    Bob,
}

impl Role {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn permit(self) -> Option<Register> {
        (self != Self::App).then(|| Register(Table::Permit, (self == Self::Bob).into()))
    }

    /// What the policy on [`Table::Secret`] says.
    pub fn may_see(self, tenant: u32, place: u32) -> bool {
        self == Self::App || place == 2 * tenant + u32::from(self == Self::Bob)
    }
}
