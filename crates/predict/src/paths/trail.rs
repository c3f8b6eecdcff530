//! What one session ran lately, and what it is expected to run next.

use super::Source;

/// The different forms that a session remembers.
const MAX_OBSERVED: usize = 12;
const MAX_PREDICTED: usize = 64;
const MAX_FOLLOWERS: usize = 32;
const MAX_VALUES: usize = 16;
const MAX_VALUE_BYTES: usize = 512;
const MAX_ROWS: usize = 48;
const MAX_COLUMNS: usize = 24;
/// A longer cell is no key of anything.
const MAX_CELL: usize = 64;
const MAX_ROW_BYTES: usize = 8 << 10;

/// A literal, parameter or cell, spelt the same wherever it appears.
pub type Value = Box<[u8]>;

/// The start of a result. A cell that is NULL, empty or long counts as absent.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    columns: usize,
    bytes: Vec<u8>,
    ends: Vec<u16>,
}

impl Rows {
    /// Adds a row, and says whether there is room for another.
    pub fn push<B: AsRef<[u8]>>(&mut self, row: impl IntoIterator<Item = Option<B>>) -> bool {
        let has_room = |rows: &Self| rows.len() < MAX_ROWS && rows.bytes.len() < MAX_ROW_BYTES;
        if !has_room(self) {
            return false;
        }
        for cell in row.into_iter().take(MAX_COLUMNS) {
            let bytes = cell.as_ref().map(AsRef::as_ref).filter(|bytes| bytes.len() <= MAX_CELL);
            self.bytes.extend_from_slice(bytes.unwrap_or_default());
            self.ends.push(u16::try_from(self.bytes.len()).unwrap_or(u16::MAX));
        }
        if self.columns == 0 {
            self.columns = self.ends.len();
        }
        has_room(self)
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len().checked_div(self.columns).unwrap_or(0)
    }

    pub(super) fn cell(&self, row: usize, column: usize) -> Option<&[u8]> {
        let index = (column < self.columns).then_some(row * self.columns + column)?;
        let start = index.checked_sub(1).map_or(Some(&0), |before| self.ends.get(before))?;
        self.bytes.get(usize::from(*start)..usize::from(*self.ends.get(index)?)).filter(|cell| !cell.is_empty())
    }
}

/// One run of a statement.
#[derive(Clone, Debug)]
pub struct Event {
    pub form: u64,
    pub values: Vec<Value>,
    /// `None` until the result has come.
    pub rows: Option<Rows>,
}

impl Event {
    pub(super) fn is_small(&self) -> bool {
        self.values.len() <= MAX_VALUES && self.values.iter().map(|value| value.len()).sum::<usize>() <= MAX_VALUE_BYTES
    }

    pub(super) fn row_count(&self) -> usize {
        self.rows.as_ref().map_or(0, Rows::len)
    }
}

pub(super) struct Step {
    pub(super) event: Event,
    /// One for what was observed.
    pub(super) chance: f32,
    /// The forms that have come since.
    pub(super) followers: Vec<u64>,
    /// The forms that have been predicted from it.
    pub(super) fired: Vec<u64>,
}

impl Step {
    pub(super) fn new(event: Event, chance: f32) -> Self {
        Self { event, chance, followers: Vec::new(), fired: Vec::new() }
    }

    pub(super) fn follow(&mut self, form: u64) {
        if self.followers.len() < MAX_FOLLOWERS && !self.followers.contains(&form) {
            self.followers.push(form);
        }
    }
}

/// Where in the trail a value has appeared before.
pub(super) struct Match {
    pub(super) place: usize,
    pub(super) form: u64,
    pub(super) source: Source,
}

#[derive(Default)]
pub struct Trail {
    /// The last run of each recent form, oldest first, so that a loop pushes nothing out. Then the predictions.
    pub(super) steps: Vec<Step>,
    pub(super) observed: usize,
}

impl Trail {
    /// The place of the last statement that was observed.
    pub fn place(&self) -> Option<usize> {
        self.observed.checked_sub(1)
    }

    /// Gives the statement at this place its result. Places hold until the next observation.
    pub fn answer(&mut self, place: usize, rows: Rows) {
        if let Some(step) = self.steps.get_mut(place) {
            step.event.rows = Some(rows);
        }
    }

    pub(super) fn latest(&self) -> Option<&Event> {
        self.steps.get(self.place()?).map(|step| &step.event)
    }

    pub(super) fn forget_predictions(&mut self) {
        self.steps.truncate(self.observed);
        self.steps.iter_mut().for_each(|step| step.fired.clear());
    }

    pub(super) fn push(&mut self, event: Event) {
        self.steps.retain(|step| step.event.form != event.form);
        if self.steps.len() >= MAX_OBSERVED {
            self.steps.remove(0);
        }
        self.steps.push(Step::new(event, 1.0));
        self.observed = self.steps.len();
    }

    /// Adds a prediction and gives its place, unless it is there already or there are too many.
    pub(super) fn expect(&mut self, step: Step) -> Option<usize> {
        let same = |other: &Step| other.event.form == step.event.form && other.event.values == step.event.values;
        let known = self.steps.iter().skip(self.place()?).any(same);
        let place = self.steps.len();
        (!known && place < self.observed + MAX_PREDICTED).then(|| {
            self.steps.push(step);
            place
        })
    }

    /// For each of the event's values, its earlier appearances, the latest first.
    pub(super) fn matches(&self, event: &Event) -> Vec<Vec<Match>> {
        let appearances = |value: &Value| {
            let mut found = Vec::new();
            for (place, Step { event, .. }) in self.steps.iter().enumerate().rev() {
                let mut add = |source| found.push(Match { place, form: event.form, source });
                for (index, _) in event.values.iter().enumerate().filter(|(_, earlier)| *earlier == value) {
                    add(Source::Parameter(index));
                }
                let Some(rows) = &event.rows else { continue };
                for column in 0..rows.columns {
                    let row = (0..rows.len()).find(|row| rows.cell(*row, column) == Some(value));
                    if row == Some(0) {
                        add(Source::Column(column));
                    }
                    if row.is_some() {
                        add(Source::EachRow(column));
                    }
                }
            }
            found
        };
        event.values.iter().map(appearances).collect()
    }
}
