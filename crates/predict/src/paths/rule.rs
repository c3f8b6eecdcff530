//! That one form follows another: how surely, with which values, and whether fetching it early has paid.

use std::time::{Duration, Instant};

use super::Strategy;
use super::trail::{Event, Match, Step, Value};

/// What each new observation leaves of the earlier ones.
const DECAY: f32 = 0.95;
const HALF_LIFE: Duration = Duration::from_hours(1);
const MIN_SUPPORT: f32 = 3.5;
/// How often a source has to have been right.
const MIN_SHARE: f32 = 0.8;
const MAX_CANDIDATES: usize = 6;
/// A rule is judged once it has this much evidence, and has to have been used this often.
const MIN_BETS: f32 = 6.0;
const MIN_PAYOFF: f32 = 0.5;
const FIRST_REST: Duration = Duration::from_secs(30);
const MAX_DOUBLINGS: u32 = 6;

/// Where a value comes from. Numbers count from zero. Of two that are equally good, the earlier variant is known
/// sooner or asks for less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Constant,
    /// An earlier statement's literal or parameter.
    Parameter(usize),
    /// A column of an earlier result's first row.
    Column(usize),
    /// A column of every row in turn, with one statement for each.
    EachRow(usize),
}

impl Source {
    pub(super) fn is_earlier(self) -> bool {
        self != Self::Constant
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Too rare or too uncertain so far.
    Learning,
    On,
    /// It did not pay, and is tried again later.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Payoff {
    pub fetched: u64,
    pub used: u64,
    /// How its last result was fetched.
    pub strategy: Option<Strategy>,
}

struct Candidate {
    source: Source,
    form: u64,
    right: f32,
}

/// The candidates for one of the target's values.
struct Slot {
    constant: Value,
    constant_right: f32,
    earlier: Vec<Candidate>,
}

pub(super) struct Rule {
    pub(super) to: u64,
    /// Runs of the first form, and those that the target followed. Like the rest, they decay.
    chances: f32,
    followed: f32,
    /// Runs of the target that the slots have learnt from, and the rows that were there to run it for.
    samples: f32,
    runs: f32,
    rows: f32,
    slots: Vec<Slot>,
    bets: f32,
    wins: f32,
    off_until: Option<Instant>,
    failures: u32,
    pub(super) payoff: Payoff,
}

/// What is left of an observation after this long.
pub(super) fn fading(idle: Duration) -> f32 {
    0.5_f32.powf(idle.as_secs_f32() / HALF_LIFE.as_secs_f32())
}

impl Slot {
    /// `place` is that of the rule's first form. What came after it is not known when the rule is applied.
    fn learn(&mut self, value: &Value, matches: &[Match], place: usize) {
        self.constant_right *= DECAY;
        if self.constant == *value {
            self.constant_right += 1.0;
        } else if self.constant_right < 2.0 {
            (self.constant, self.constant_right) = (value.clone(), 1.0);
        }
        self.earlier.iter_mut().for_each(|candidate| candidate.right *= DECAY);
        let usable = |found: &&Match| {
            found.place == place || (found.place < place && !matches!(found.source, Source::EachRow(_)))
        };
        for found in matches.iter().filter(usable) {
            let same = |candidate: &&mut Candidate| (candidate.source, candidate.form) == (found.source, found.form);
            let new = Candidate { source: found.source, form: found.form, right: 1.0 };
            if let Some(known) = self.earlier.iter_mut().find(same) {
                known.right += 1.0;
            } else if self.earlier.len() < MAX_CANDIDATES {
                self.earlier.push(new);
            } else if let Some(weak) = self.earlier.iter_mut().find(|candidate| candidate.right < DECAY) {
                *weak = new;
            }
        }
    }

    /// The best source, the form that has it, and how often it was right.
    fn best(&self) -> (Source, u64, f32) {
        self.earlier.iter().fold((Source::Constant, 0, self.constant_right), |best, one| {
            let better = one.right > best.2 + 0.01 || (one.right > best.2 - 0.01 && one.source < best.0);
            if better { (one.source, one.form, one.right) } else { best }
        })
    }
}

impl Rule {
    pub(super) fn new(event: &Event) -> Self {
        let slot = |value: &Value| Slot { constant: value.clone(), constant_right: 0.0, earlier: Vec::new() };
        Self {
            to: event.form,
            chances: 1.0,
            followed: 0.0,
            samples: 0.0,
            runs: 0.0,
            rows: 0.0,
            slots: event.values.iter().map(slot).collect(),
            bets: 0.0,
            wins: 0.0,
            off_until: None,
            failures: 0,
            payoff: Payoff::default(),
        }
    }

    /// The first form has run again, after this long.
    pub(super) fn give_chance(&mut self, idle: Duration) {
        let kept = DECAY * fading(idle);
        (self.chances, self.followed) = (self.chances * kept + 1.0, self.followed * kept);
    }

    /// The target has followed. `rows` is the size of the first form's result, unless it has followed that before.
    pub(super) fn learn(&mut self, event: &Event, matches: &[Vec<Match>], place: usize, rows: Option<usize>) {
        if let Some(rows) = rows {
            self.followed += 1.0;
            (self.runs, self.rows) =
                (self.runs * DECAY, self.rows * DECAY + f32::from(u8::try_from(rows).unwrap_or(u8::MAX)));
        }
        self.runs += 1.0;
        self.samples = self.samples * DECAY + 1.0;
        for ((slot, value), matches) in self.slots.iter_mut().zip(&event.values).zip(matches) {
            slot.learn(value, matches, place);
        }
    }

    pub(super) fn support(&self) -> f32 {
        self.followed
    }

    pub(super) fn has_faded(&self, now: Instant) -> bool {
        self.followed < 0.7 && self.standing(now) != Standing::Off
    }

    pub(super) fn is_loop(&self) -> bool {
        self.slots.iter().any(|slot| matches!(slot.best().0, Source::EachRow(_)))
    }

    /// The chance that one statement which it predicts is asked for.
    pub(super) fn confidence(&self) -> f32 {
        // The latest run has usually not had its chance to be followed yet.
        let follows = (self.followed / (self.chances - 1.0).max(1.0)).min(1.0);
        let right: f32 = self.slots.iter().map(|slot| slot.best().2 / self.samples.max(1.0)).product();
        // Picking one row of a list is no loop over it.
        let covered = if self.is_loop() { (self.runs / self.rows.max(1.0)).min(1.0) } else { 1.0 };
        follows * right * covered
    }

    /// The best source of each value, and the form that has it.
    pub(super) fn sources(&self) -> impl Iterator<Item = (Source, u64)> {
        self.slots.iter().map(Slot::best).map(|(source, form, _)| (source, form))
    }

    /// Whether every value has a reliable source.
    pub(super) fn is_determined(&self) -> bool {
        self.slots.iter().all(|slot| slot.best().2 >= MIN_SHARE * self.samples)
    }

    pub(super) fn standing(&self, now: Instant) -> Standing {
        if self.off_until.is_some_and(|until| now < until) {
            Standing::Off
        } else if self.followed >= MIN_SUPPORT && self.is_determined() && self.confidence() >= super::MIN_CHANCE {
            Standing::On
        } else {
            Standing::Learning
        }
    }

    /// The values of each statement that should follow the last of these steps. `None` while a source is missing.
    pub(super) fn apply(&self, steps: &[Step]) -> Option<Vec<Vec<Value>>> {
        let mut origins = Vec::new();
        for (source, form) in self.sources() {
            let event = match source {
                Source::Constant => &steps.last()?.event,
                _ => &steps.iter().rfind(|step| step.event.form == form)?.event,
            };
            if matches!(source, Source::Column(_) | Source::EachRow(_)) {
                event.rows.as_ref()?;
            }
            origins.push((source, event));
        }
        let values = |row| {
            let value = |(slot, (source, event)): (&Slot, &(Source, &Event))| match *source {
                Source::Constant => Some(slot.constant.clone()),
                Source::Parameter(index) => event.values.get(index).cloned(),
                Source::Column(column) => event.rows.as_ref()?.cell(0, column).map(Value::from),
                Source::EachRow(column) => event.rows.as_ref()?.cell(row, column).map(Value::from),
            };
            self.slots.iter().zip(&origins).map(value).collect()
        };
        Some((0..if self.is_loop() { steps.last()?.event.row_count() } else { 1 }).filter_map(values).collect())
    }

    pub(super) fn settle(&mut self, strategy: Strategy, used: bool, now: Instant) {
        let Payoff { fetched, used: uses, .. } = self.payoff;
        self.payoff = Payoff { fetched: fetched + 1, used: uses + u64::from(used), strategy: Some(strategy) };
        if self.standing(now) == Standing::Off {
            return;
        }
        (self.bets, self.wins) = (self.bets * DECAY + 1.0, self.wins * DECAY + f32::from(u8::from(used)));
        if self.bets >= MIN_BETS && self.wins < MIN_PAYOFF * self.bets {
            self.switch_off(now);
        } else if self.wins >= 3.0 * MIN_BETS {
            self.failures = 0;
        }
    }

    pub(super) fn switch_off(&mut self, now: Instant) {
        if self.standing(now) != Standing::Off {
            self.off_until = now.checked_add(FIRST_REST * (1 << self.failures));
            (self.bets, self.wins, self.failures) = (0.0, 0.0, (self.failures + 1).min(MAX_DOUBLINGS));
        }
    }
}
