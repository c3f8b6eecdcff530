//! Finds the results that a batch can have changed, by the cheapest test that can tell.
//!
//! After Candan et al., "View Invalidation for Dynamic Content Caching in Multitiered Architectures".

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use pglarder_sql::{Column, Value};
use pglarder_store::{Doomed, Group, Watch};
use pglarder_upstream::Cell;

use crate::batch::{self, Batch, Row};
use crate::cache::Shared;
use crate::ledger::Ledger;
use crate::poll::Answer;
use crate::poll_sql::PollQuery;
use crate::{Cause, Options, PollOutcome, Precision, Template};

/// Candidates that one cycle may examine in vain before it drops them unseen.
const SPARE_LOOKS: usize = 4_000_000;
/// How far the results at stake are counted, for the cost rule.
const COUNT_UP_TO: usize = 1024;
const MAX_QUESTIONS: usize = 256;

/// Changed rows that only a polling query can decide.
pub(crate) struct Question {
    template: Arc<Template>,
    table_use: usize,
    /// The inputs of each row, as far as the row itself gives them.
    rows: Vec<Vec<Value>>,
    /// About the results that would go without the poll.
    at_stake: usize,
    pub(crate) query: PollQuery,
    pub(crate) arrays: Vec<Vec<Option<String>>>,
}

/// One cycle's verdicts so far.
pub(crate) struct Decision {
    shared: Arc<Shared>,
    options: Arc<Options>,
    /// Whether polling is possible in this cycle.
    may_poll: bool,
    /// Values go back to the server as UTF-8, which they are only in such a database.
    utf8: bool,
    spare: usize,
    by_table: Doomed,
    by_row: Doomed,
    by_poll: Doomed,
    pub(crate) questions: Vec<Question>,
}

impl Decision {
    pub(crate) fn new(shared: Arc<Shared>, may_poll: bool, utf8: bool) -> Self {
        let (by_table, by_row, by_poll) = Default::default();
        let options = shared.options();
        Self { shared, options, may_poll, utf8, spare: SPARE_LOOKS, by_table, by_row, by_poll, questions: Vec::new() }
    }

    /// Invalidates what tables, columns and row conditions can decide, and leaves questions about the rest.
    pub(crate) fn examine(&mut self, template: &Arc<Template>, batch: &Batch) {
        let Some(group) = template.group().filter(|group| !group.is_empty()) else { return };
        let uses = &group.tags().plan().uses;
        if uses.iter().any(|one| batch.rewrites(one)) {
            return group.clear(&mut self.by_table);
        }
        let changed: Vec<Vec<Row<'_>>> = uses.iter().map(|one| batch.rows(one)).collect();
        for (at, (rows, watch)) in changed.iter().zip(group.tags().watches()).enumerate() {
            if rows.is_empty() {
                continue;
            }
            if self.options.precision == Precision::Table || watch.inputs().is_empty() {
                return group.clear(&mut self.by_table);
            }
            let joined = self.may_poll && uses.get(at).is_some_and(|one| !one.partners.is_empty());
            let wiped = if joined && !watch.narrows(|column| column.table_use == at) { group.len() } else { 0 };
            let pays = joined
                && self.questions.len() < MAX_QUESTIONS
                && self.ledger(template, at, |ledger| ledger.may_poll(wiped, group.usage().miss_cost));
            if !(pays && self.pose(template, group, at, &changed).is_some()) {
                let before = self.by_row.len();
                for row in rows {
                    group.invalidate(watch, &inputs(watch, at, *row), &mut self.spare, &mut self.by_row);
                }
                let dropped = self.by_row.len() - before;
                if joined && !pays && dropped > 0 {
                    self.ledger(template, at, |ledger| ledger.skipped(dropped, group.usage().miss_cost));
                    self.shared.observer.polled(PollOutcome::Skipped, Duration::ZERO);
                }
            }
        }
    }

    /// Asks about the rows that pass some instance's conditions. `None` if no polling query could narrow them.
    fn pose(&mut self, template: &Arc<Template>, group: &Group, at: usize, changed: &[Vec<Row<'_>>]) -> Option<()> {
        let watch = group.tags().watches().get(at)?;
        let mut at_stake = 0;
        let mut open: Vec<(Row<'_>, Vec<Value>)> = Vec::new();
        for row in changed.get(at)? {
            let values = inputs(watch, at, *row);
            let count = group.count(watch, &values, COUNT_UP_TO.saturating_sub(at_stake).max(1));
            if count > 0 {
                at_stake += count;
                open.push((*row, values));
            }
        }
        if open.is_empty() {
            return Some(());
        }
        let usable = |column: &Column| {
            let known = |row: &Row<'_>| self.text(*row, column).is_some();
            if column.table_use == at {
                open.iter().all(|(row, _)| known(row))
            } else {
                changed.get(column.table_use).is_some_and(|rows| rows.iter().all(known))
            }
        };
        let query = PollQuery::new(group.tags().plan(), at, usable)?;

        let mut arrays = vec![Vec::new(); query.arrays.len()];
        let mut append = |table_use: usize, row: Row<'_>| {
            for (array, column) in arrays.iter_mut().zip(&query.arrays).filter(|(_, one)| one.table_use == table_use) {
                array.push(self.text(row, column).flatten().map(str::to_owned));
            }
        };
        let (mut seen, mut rows) = (HashSet::new(), Vec::new());
        for (row, values) in open {
            if seen.insert(identity(row, at, watch.inputs())) {
                append(at, row);
                rows.push(values);
            }
        }
        for (partner, partner_rows) in changed.iter().enumerate().filter(|(partner, _)| *partner != at) {
            if planted::batch_rows_left_out() || !query.arrays.iter().any(|column| column.table_use == partner) {
                continue;
            }
            seen.clear();
            for row in partner_rows.iter().filter(|row| seen.insert(identity(**row, partner, &query.arrays))) {
                append(partner, *row);
            }
        }
        let at_stake = at_stake.min(group.len());
        self.questions.push(Question { template: Arc::clone(template), table_use: at, rows, at_stake, query, arrays });
        Some(())
    }

    /// Probes the indexes with what the polls returned, or with the rows alone where a poll failed.
    pub(crate) fn conclude(&mut self, answers: Vec<Answer>) {
        let mut answers = answers.into_iter();
        for question in std::mem::take(&mut self.questions) {
            let Answer { rows, took } = answers.next().unwrap_or(Answer { rows: None, took: Duration::ZERO });
            let Some(group) = question.template.group() else { continue };
            let Some(watch) = group.tags().watches().get(question.table_use) else { continue };
            let before = self.by_poll.len();
            let answered = rows.and_then(|rows| self.probe(group, watch, &question, &rows)).is_some();
            let spared = if answered {
                question.at_stake.saturating_sub(self.by_poll.len() - before)
            } else {
                question.rows.iter().for_each(|row| group.invalidate(watch, row, &mut self.spare, &mut self.by_row));
                0
            };
            let usage = group.usage();
            self.ledger(&question.template, question.table_use, |ledger| {
                ledger.polled(took, spared, usage.hits, usage.miss_cost);
            });
            self.shared.observer.polled(if answered { PollOutcome::Answered } else { PollOutcome::Failed }, took);
        }
    }

    /// Frees what was invalidated.
    pub(crate) fn reclaim(self) {
        for (cause, doomed) in [(Cause::Table, self.by_table), (Cause::Row, self.by_row), (Cause::Poll, self.by_poll)] {
            self.shared.reclaim(cause, doomed);
        }
    }

    fn probe(
        &mut self,
        group: &Group,
        watch: &Watch,
        question: &Question,
        answer: &[tokio_postgres::Row],
    ) -> Option<()> {
        let place = |column| watch.inputs().iter().position(|input| input == column);
        let places: Vec<_> = question.query.outputs.iter().map(|column| (column, place(column))).collect();
        let mut values = Vec::new();
        for found in answer {
            let number = usize::try_from(found.try_get::<_, i64>(0).ok()?).ok()?;
            values.clone_from(question.rows.get(number.checked_sub(1)?)?);
            for (output, (column, place)) in (1_usize..).zip(&places) {
                let cell = match found.try_get::<_, Option<&str>>(output).ok()? {
                    Some(text) if self.utf8 || text.is_ascii() => Cell::Known(text.as_bytes()),
                    Some(_) => Cell::Unknown,
                    None => Cell::Null,
                };
                if let Some(value) = place.and_then(|place| values.get_mut(place)) {
                    *value = batch::value(cell, column);
                }
            }
            watch.carry(&mut values);
            group.invalidate(watch, &values, &mut self.spare, &mut self.by_poll);
        }
        Some(())
    }

    /// The value as a polling query takes it. The outer `None` is an unknown value, and the inner one NULL.
    #[expect(clippy::option_option, reason = "the inner option is the driver's NULL")]
    fn text<'a>(&self, row: Row<'a>, column: &Column) -> Option<Option<&'a str>> {
        match row.cell(column) {
            Cell::Known(_) if column.domain.is_none() => Some(Some("")),
            Cell::Known(text) if self.utf8 || text.is_ascii() => str::from_utf8(text).ok().map(Some),
            Cell::Null => Some(None),
            Cell::Known(_) | Cell::Unknown => None,
        }
    }

    fn ledger<T>(&self, template: &Template, table_use: usize, entry: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledgers = template.ledgers.lock();
        let mut new = Ledger::new(self.options.poll_allowance);
        if ledgers.len() <= table_use {
            ledgers.resize(table_use + 1, new);
        }
        entry(ledgers.get_mut(table_use).unwrap_or(&mut new))
    }
}

/// The watch's inputs as far as a row of its own table gives them.
fn inputs(watch: &Watch, table_use: usize, row: Row<'_>) -> Vec<Value> {
    let own = |column: &Column| if column.table_use == table_use { row.value(column) } else { Value::Unknown };
    let mut values: Vec<Value> = watch.inputs().iter().map(own).collect();
    watch.carry(&mut values);
    values
}

/// Rows that agree in these need to be sent only once.
fn identity<'a>(row: Row<'a>, table_use: usize, columns: &[Column]) -> Vec<Cell<'a>> {
    columns.iter().filter(|column| column.table_use == table_use).map(|column| row.cell(column)).collect()
}

/// A fault that this crate's own tests plant, to show that they would notice it.
pub(crate) mod planted {
    #[cfg(test)]
    thread_local! {
        pub(crate) static BATCH_ROWS_LEFT_OUT: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
    }

    #[cfg(test)]
    pub(super) fn batch_rows_left_out() -> bool {
        BATCH_ROWS_LEFT_OUT.get()
    }

    #[cfg(not(test))]
    pub(super) fn batch_rows_left_out() -> bool {
        false
    }
}
