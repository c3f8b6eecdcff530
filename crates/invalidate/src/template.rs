//! A statement's shape, and what has been found out about it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use pglarder_sql::{Effect, Reason, Refusal};
use pglarder_store::{Doomed, Group};

use crate::ledger::Ledger;
use crate::validity::Reliance;

/// The schemas in which a session looks for names, in order, without its temporary one.
pub type SearchPath = Arc<[String]>;

pub struct Verdict {
    pub effect: Effect,
    pub effect_on_any_path: Effect,
    pub switches_context: bool,
    pub group: Result<Arc<Group>, Refusal>,
}

pub struct Template {
    pub(crate) text: Arc<[u8]>,
    /// `None` for a statement that is no plain read, of which only the effect is wanted.
    pub(crate) path: Option<SearchPath>,
    pub(crate) since: Instant,
    pub(crate) verdict: OnceLock<Verdict>,
    /// Set once every table of its plan is in the stream, or among these.
    pub(crate) covered: OnceLock<Vec<Reliance>>,
    pub(crate) used: AtomicBool,
    /// One for each use of the plan.
    pub(crate) ledgers: Mutex<Vec<Ledger>>,
    epoch: u64,
    retired: AtomicBool,
    distrusted: AtomicBool,
}

impl Template {
    pub(crate) fn new(text: Arc<[u8]>, path: Option<SearchPath>, epoch: u64) -> Self {
        Self {
            text,
            path,
            since: Instant::now(),
            verdict: OnceLock::new(),
            covered: OnceLock::new(),
            used: true.into(),
            ledgers: Mutex::default(),
            epoch,
            retired: false.into(),
            distrusted: false.into(),
        }
    }

    pub fn text(&self) -> &Arc<[u8]> {
        &self.text
    }

    /// False for a statement of which only the effect is wanted.
    pub fn is_read(&self) -> bool {
        self.path.is_some()
    }

    /// The state of the catalog that it is analysed for.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn is_for(&self, path: &SearchPath) -> bool {
        self.path.as_ref().is_some_and(|ours| Arc::ptr_eq(ours, path) || ours == path)
    }

    /// Whether it still stands for this text and path. A yes counts as a use.
    pub fn is(&self, text: &[u8], path: Option<&SearchPath>) -> bool {
        let same_path = path.map_or(self.path.is_none(), |path| self.is_for(path));
        let is = *self.text == *text && same_path && !self.is_retired();
        if is && !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        is
    }

    /// `None` until the analysis has finished.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.verdict.get()
    }

    /// What running it can do, as far as is known now.
    pub fn effect(&self) -> Effect {
        self.verdict().filter(|_| !self.is_retired()).map_or(Effect::Anything, |verdict| verdict.effect)
    }

    /// The same for a session whose search path may be another.
    pub fn effect_on_any_path(&self) -> Effect {
        self.verdict().filter(|_| !self.is_retired()).map_or(Effect::Anything, |verdict| verdict.effect_on_any_path)
    }

    pub fn may_read_table(&self) -> bool {
        self.verdict().is_none_or(|verdict| !matches!(verdict.group, Err(Refusal { reason: Reason::NoTable, .. })))
    }

    pub fn group(&self) -> Option<&Arc<Group>> {
        self.verdict()?.group.as_ref().ok()
    }

    /// Why its results are not kept, whichever session asks.
    pub fn refusal(&self) -> Option<Refusal> {
        match self.verdict() {
            None => Some(Reason::Analysing.into()),
            Some(_) if self.is_distrusted() => Some(Reason::Mismatch.into()),
            Some(verdict) => verdict.group.as_ref().err().cloned(),
        }
    }

    /// Whether it has been admitted, and the stream reports the changes of all its tables.
    pub fn is_streamed(&self) -> bool {
        self.covered.get().is_some_and(Vec::is_empty)
    }

    pub(crate) fn reliances(&self) -> &[Reliance] {
        self.covered.get().map_or(&[], |reliances| reliances)
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Acquire)
    }

    pub(crate) fn is_distrusted(&self) -> bool {
        self.distrusted.load(Acquire)
    }

    pub(crate) fn distrust(&self, doomed: &mut Doomed) {
        self.distrusted.store(true, Release);
        self.group().inspect(|group| group.retire(doomed));
    }

    pub(crate) fn retire(&self, doomed: &mut Doomed) {
        self.retired.store(true, Release);
        self.group().inspect(|group| group.retire(doomed));
    }

    /// About the bytes that it and its plan take.
    pub(crate) fn weight(&self) -> usize {
        let plan = self.group().map(|group| group.tags().plan());
        let shape = plan.and_then(|plan| plan.shape.as_ref());
        let shape = shape.map_or(0, |shape| 800 + 300 * (shape.outputs.len() + shape.tests.len()));
        let uses = plan.iter().flat_map(|plan| &plan.uses);
        let uses: usize = uses.map(|one| 4000 + 800 * one.conditions.len() + 150 * one.columns.len()).sum();
        600 + self.text.len() + shape + uses
    }
}
