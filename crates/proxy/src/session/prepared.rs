//! The client's prepared statements and portals, as far as we know them.
//!
//! Forgetting one is always safe: what is not known is relayed, and counts as able to do anything.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use pglarder_sql::{Dialect, Kind, Statement};
use pglarder_wire::frame::{HEADER_LEN, Parse};

use super::console::Remainder;
use super::plans::Lineage;

const MAX_STATEMENT_BYTES: usize = 8 << 20;
const MAX_PORTALS: usize = 256;
/// The server looks at no more of a name than this.
const NAME_LEN: usize = 63;

pub(super) fn significant(name: &[u8]) -> &[u8] {
    name.get(..NAME_LEN).unwrap_or(name)
}

/// Counts the changes of settings that a statement's meaning is fixed by when it is parsed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Reading {
    /// Those that bear on literals alone.
    pub(super) literals: u32,
    pub(super) all: u32,
}

pub(super) struct Description {
    /// Stands for the parameter types and result columns, which stay as they were first, whatever DDL follows.
    pub(super) signature: u64,
    pub(super) frames: Box<[u8]>,
    /// Four bytes for each parameter.
    pub(super) types: Box<[u8]>,
}

pub(super) struct Prepared {
    /// The client's Parse message, then the template, then the literals.
    bytes: Box<[u8]>,
    template_at: usize,
    literals_at: usize,
    pub(super) kind: Kind,
    refusal: Option<pglarder_sql::Reason>,
    pub(super) dialect: Dialect,
    /// `None` if the settings were in flux.
    reading: Option<Reading>,
    batch: u64,
    confirmed: AtomicBool,
    pub(super) description: OnceLock<Description>,
    pub(super) lineage: Mutex<Lineage>,
}

impl Prepared {
    pub(super) fn new(
        frame: &[u8],
        statement: Statement<'_>,
        dialect: Dialect,
        reading: Option<Reading>,
        batch: u64,
    ) -> Self {
        Self {
            bytes: [frame, statement.template, statement.literals].concat().into(),
            template_at: frame.len(),
            literals_at: frame.len() + statement.template.len(),
            kind: statement.kind.clone(),
            refusal: statement.refusal,
            dialect,
            reading,
            batch,
            confirmed: false.into(),
            description: OnceLock::new(),
            lineage: Mutex::default(),
        }
    }

    pub(super) fn frame(&self) -> &[u8] {
        self.bytes.get(..self.template_at).unwrap_or_default()
    }

    pub(super) fn parse(&self) -> Option<Parse<'_>> {
        Parse::read(self.frame().get(HEADER_LEN..)?)
    }

    pub(super) fn statement(&self) -> Statement<'_> {
        let template = self.bytes.get(self.template_at..self.literals_at).unwrap_or_default();
        let literals = self.bytes.get(self.literals_at..).unwrap_or_default();
        Statement { kind: &self.kind, template, literals, refusal: self.refusal }
    }

    pub(super) fn confirm(&self) {
        self.confirmed.store(true, Relaxed);
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.confirmed.load(Relaxed)
    }

    /// Whether parsing its text now would give the same statement.
    pub(super) fn reads_the_same(&self, now: Reading) -> bool {
        let has_no_text = || {
            let sql = self.parse().map_or(&b"'"[..], |parse| parse.sql);
            let dollar_quote = |pair: &[u8]| matches!(pair, [b'$', next] if !next.is_ascii_digit());
            sql.is_ascii() && !sql.contains(&b'\'') && !sql.windows(2).any(dollar_quote)
        };
        self.reading.is_some_and(|then| then == now || (then.all == now.all && has_no_text()))
    }
}

pub(super) struct Portal {
    pub(super) statement: Arc<Prepared>,
    /// The Bind message, kept for one of our own statements or for a portal that the server has not been told of.
    pub(super) bind: Option<Bytes>,
    pub(super) rest: Option<Remainder>,
}

/// How the server's unnamed statement or portal differs from the one that the client believes in.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Unnamed {
    #[default]
    Same,
    /// The server may still have an earlier one.
    Stale,
    /// The server has none.
    Absent,
}

#[derive(Default)]
pub(super) struct Statements {
    named: HashMap<Box<[u8]>, Arc<Prepared>>,
    bytes: usize,
    unnamed: Option<Arc<Prepared>>,
    portals: HashMap<Box<[u8]>, Portal>,
    pub(super) statement_upstream: Unnamed,
    pub(super) portal_upstream: Unnamed,
    pub(super) reading: Reading,
}

impl Statements {
    /// An unconfirmed statement counts within its own batch only, where its failure would skip the rest.
    pub(super) fn get(&self, name: &[u8], batch: u64) -> Option<&Arc<Prepared>> {
        let found = if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(significant(name)) };
        found.filter(|statement| statement.is_confirmed() || statement.batch == batch)
    }

    pub(super) fn set(&mut self, name: &[u8], statement: Option<Arc<Prepared>>) {
        let weight = |statement: &Prepared| statement.bytes.len() + 300;
        if name.is_empty() {
            self.unnamed = statement;
            return;
        }
        self.bytes -= self.named.remove(significant(name)).map_or(0, |old| weight(&old));
        if let Some(statement) = statement.filter(|statement| self.bytes + weight(statement) <= MAX_STATEMENT_BYTES) {
            self.bytes += weight(&statement);
            self.named.insert(significant(name).into(), statement);
        }
    }

    /// Its Parse has failed or was skipped.
    pub(super) fn withdraw(&mut self, statement: &Arc<Prepared>) {
        if let Some(Parse { name, .. }) = statement.parse()
            && self.get(name, statement.batch).is_some_and(|current| Arc::ptr_eq(current, statement))
        {
            self.set(name, None);
        }
    }

    pub(super) fn has(&self, name: &[u8]) -> bool {
        self.named.contains_key(name)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Prepared>> {
        self.named.values().chain(&self.unnamed)
    }

    pub(super) fn named_count(&self) -> usize {
        self.named.len()
    }

    /// Whether the server holds a statement of which we may cache results.
    pub(super) fn any_described(&self) -> bool {
        !self.named.is_empty() || self.unnamed.as_ref().is_some_and(|statement| statement.description.get().is_some())
    }

    pub(super) fn forget_named(&mut self) {
        (self.named, self.bytes) = (HashMap::default(), 0);
    }

    pub(super) fn portal(&mut self, name: &[u8]) -> Option<&mut Portal> {
        self.portals.get_mut(significant(name))
    }

    pub(super) fn set_portal(&mut self, name: &[u8], portal: Option<Portal>) {
        match portal {
            Some(portal) if self.portals.len() < MAX_PORTALS => {
                drop(self.portals.insert(significant(name).into(), portal));
            }
            _ if self.portals.is_empty() => {}
            _ => drop(self.portals.remove(significant(name))),
        }
    }

    /// The transaction has ended, on both sides.
    pub(super) fn forget_portals(&mut self) {
        self.portals.clear();
        self.portal_upstream = Unnamed::Same;
    }

    /// We answered a message that replaces the unnamed statement.
    pub(super) fn replace_unnamed_here(&mut self, statement: Option<Arc<Prepared>>) {
        self.unnamed = statement;
        if self.statement_upstream == Unnamed::Same {
            self.statement_upstream = Unnamed::Stale;
        }
    }

    /// We answered a message that replaces the unnamed portal. The server can have one only within a transaction.
    pub(super) fn replace_portal_here(&mut self, portal: Option<Portal>, in_transaction: bool) {
        self.set_portal(b"", portal);
        self.portal_upstream = if in_transaction { Unnamed::Stale } else { Unnamed::Absent };
    }
}
