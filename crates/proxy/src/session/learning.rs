//! Tells the predictor what this session runs, and whether what was fetched for it came to be used.
//!
//! A hit only leaves a note. The notes are read at the next miss, and when the session ends.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Instant;

use pglarder_predict::paths::{RuleId, Strategy, Trail};
use pglarder_store::Entry;

use super::miss::Admitted;
use crate::Predictor;
use crate::predictor::form::{Known, form_of};

const MAX_NOTES: usize = 96;
const MAX_BETS: usize = 256;
/// A prefetched result that has not been asked for within this many statements was fetched in vain.
const BET_LIFE: u64 = 96;
const PATIENCE: u32 = 256;
const SAMPLING: u32 = 16;
const MAX_SQL: usize = 8 << 10;
const MAX_KEY: usize = 2 << 10;

/// Work on misses that has led to nothing `PATIENCE` times is only done for one such stretch in `SAMPLING`.
#[derive(Default)]
pub(super) struct Attention {
    fruitless: u32,
}

impl Attention {
    pub(super) fn is_due(&mut self) -> bool {
        self.fruitless = self.fruitless.wrapping_add(1);
        (self.fruitless / PATIENCE).is_multiple_of(SAMPLING)
    }
}

struct Bet {
    rule: RuleId,
    strategy: Strategy,
    entry: Weak<Entry>,
    placed: u64,
}

pub(super) struct Learner {
    predictor: Arc<Predictor>,
    pub(super) trail: Trail,
    /// The hits since the last miss.
    notes: Vec<Weak<Entry>>,
    watching: bool,
    bets: VecDeque<Bet>,
    statements: u64,
    attention: Attention,
}

impl Learner {
    pub(super) fn new(predictor: Arc<Predictor>) -> Self {
        let watching = predictor.settings().prefetch;
        let (trail, notes, bets) = Default::default();
        Self { predictor, trail, notes, watching, bets, statements: 0, attention: Attention::default() }
    }

    pub(super) fn note(&mut self, entry: &Arc<Entry>) {
        if self.watching && self.notes.len() < MAX_NOTES {
            self.notes.push(Arc::downgrade(entry));
        }
    }

    /// Learns from a miss whose fill is `entry`, if that is worth the time, and then gives its form.
    pub(super) fn missed(
        &mut self,
        admitted: &Admitted<'_>,
        entry: &Entry,
        database: &str,
        now: Instant,
    ) -> Option<(u64, Arc<Known>)> {
        let (settings, cost) = (self.predictor.settings(), admitted.group.usage().miss_cost);
        let slow = cost.is_zero() || cost >= settings.min_latency;
        self.watching = settings.prefetch && self.attention.is_due() && slow;
        if !self.watching && self.bets.is_empty() {
            self.notes.clear();
            self.trail = Trail::default();
            return None;
        }
        self.read_notes(now);
        if admitted.read.sql.len() > MAX_SQL || admitted.key.len() > MAX_KEY {
            return None;
        }
        let form = form_of(entry, &self.predictor.hasher)?;
        let mut paths = self.predictor.paths.lock();
        if paths.statement(form).is_none() {
            let (template, signature) = (Arc::downgrade(admitted.template), admitted.read.signature());
            let known = Known { database: database.to_owned(), template, signature, query: admitted.query() };
            paths.introduce(form, Arc::new(known), now);
        }
        let known = Arc::clone(paths.statement(form)?);
        let event = known.event(form, entry)?;
        self.statements += 1;
        paths.observe(&mut self.trail, event, now).then_some((form, known)).filter(|_| self.watching)
    }

    /// A result is being fetched on the strength of this rule.
    pub(super) fn bet(&mut self, rule: RuleId, strategy: Strategy, entry: &Arc<Entry>, now: Instant) {
        if self.bets.len() >= MAX_BETS {
            self.settle_oldest(now);
        }
        self.bets.push_back(Bet { rule, strategy, entry: Arc::downgrade(entry), placed: self.statements });
        self.attention = Attention::default();
    }

    fn read_notes(&mut self, now: Instant) {
        let (notes, predictor) = (std::mem::take(&mut self.notes), &self.predictor);
        for note in &notes {
            self.statements += 1;
            let won = self.bets.iter().position(|bet| bet.entry.ptr_eq(note)).and_then(|at| self.bets.remove(at));
            if let Some(bet) = won {
                predictor.paths.lock().settle(bet.rule, bet.strategy, true, now);
            }
            let event = note.upgrade().filter(|entry| entry.key().len() <= MAX_KEY).and_then(|entry| {
                let form = form_of(&entry, &predictor.hasher)?;
                let known = Arc::clone(predictor.paths.lock().statement(form)?);
                known.event(form, &entry)
            });
            if let Some(event) = event {
                predictor.paths.lock().observe(&mut self.trail, event, now);
            }
        }
        if notes.len() >= MAX_NOTES {
            // What came after them is not known.
            self.trail = Trail::default();
        }
        while self.bets.front().is_some_and(|bet| self.statements - bet.placed > BET_LIFE) {
            self.settle_oldest(now);
        }
    }

    fn settle_oldest(&mut self, now: Instant) {
        if let Some(bet) = self.bets.pop_front() {
            let used = bet.entry.upgrade().is_some_and(|entry| entry.hits() > 0);
            self.predictor.paths.lock().settle(bet.rule, bet.strategy, used, now);
        }
    }
}

impl Drop for Learner {
    fn drop(&mut self) {
        // A session of nothing but hits has nothing to teach.
        if self.statements > 0 {
            let now = Instant::now();
            self.read_notes(now);
            while !self.bets.is_empty() {
                self.settle_oldest(now);
            }
        }
    }
}
