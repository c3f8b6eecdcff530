//! What the index remembers of one set of tables: enough to tell when a point lookup has nothing to do with it.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

use pglarder_sql::Shape;
use pglarder_sql::shape::{FieldId, Test};

const MAX_FORMS: usize = 32;
/// How many results of a point lookup are kept before any other template has shown a use for them.
const TRIAL: usize = 16;

/// What is worth doing for a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advice {
    /// The index may have a result that helps to answer it.
    pub search: bool,
    /// Its result may help to answer others.
    pub keep: bool,
}

/// A template, as far as its columns go.
struct Form {
    id: u64,
    outputs: BTreeSet<FieldId>,
    single: bool,
    misses: usize,
}

#[derive(Default)]
pub(super) struct Family {
    /// The latest to miss comes first.
    forms: VecDeque<Form>,
    pub items: usize,
    /// A result with several rows was inserted, perhaps without a miss of its own.
    pub has_sets: bool,
    /// A bit for each width of cell in use.
    pub levels: u128,
}

impl Family {
    pub fn advise(&mut self, shape: &Shape) -> Advice {
        let outputs = || shape.outputs.iter().map(|(_, field)| field.id);
        let mut hasher = DefaultHasher::new();
        (shape.single, shape.outputs.len()).hash(&mut hasher);
        outputs()
            .chain(shape.tests.iter().flat_map(Test::fields).map(|field| field.id))
            .for_each(|id| id.hash(&mut hasher));
        let id = hasher.finish();

        let known = self.forms.iter().position(|form| form.id == id).and_then(|at| self.forms.remove(at));
        let mut own =
            known.unwrap_or_else(|| Form { id, outputs: outputs().collect(), single: shape.single, misses: 0 });
        own.misses = own.misses.saturating_add(1);
        // One row is of use only to another lookup of one row.
        let lookups = || self.forms.iter().filter(|form| form.single);
        let supplied = !own.single || self.has_sets || lookups().any(|form| own.outputs.is_subset(&form.outputs));
        let keep = !own.single || own.misses <= TRIAL || lookups().any(|form| form.outputs.is_subset(&own.outputs));
        self.forms.truncate(MAX_FORMS - 1);
        self.forms.push_front(own);
        Advice { search: supplied && self.items > 0, keep }
    }
}
