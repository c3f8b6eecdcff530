//! The instances of one template, and the search for those that a row affects.

use std::sync::Arc;

use pglarder_sql::Value;

use crate::Entry;
use crate::filter::{Filter, input};
use crate::index::{Index, IndexKey};
use crate::tags::{Term, Values};

type Ids<'a> = Box<dyn Iterator<Item = u32> + 'a>;

pub(crate) struct Instance {
    pub(crate) entry: Arc<Entry>,
    pub(crate) terms: Box<[Term]>,
}

pub(crate) struct Instances {
    slots: Vec<Option<Instance>>,
    free: Vec<u32>,
    indexes: Vec<(IndexKey, Index)>,
}

impl Instances {
    pub(crate) fn new(keys: &[IndexKey]) -> Self {
        Self { slots: Vec::new(), free: Vec::new(), indexes: keys.iter().map(|key| (*key, Index::default())).collect() }
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub(crate) fn get(&self, id: u32) -> Option<&Instance> {
        self.slots.get(id as usize)?.as_ref()
    }

    pub(crate) fn insert(&mut self, values: Values, entry: impl FnOnce(u32) -> Entry) -> Option<Arc<Entry>> {
        let id = if let Some(id) = self.free.pop() {
            id
        } else {
            let id = u32::try_from(self.slots.len()).ok()?;
            self.slots.push(None);
            id
        };
        let entry = Arc::new(entry(id));
        for (key, index) in &mut self.indexes {
            index.insert(*key, &values.0, id);
        }
        *self.slots.get_mut(id as usize)? = Some(Instance { entry: Arc::clone(&entry), terms: values.0 });
        Some(entry)
    }

    pub(crate) fn remove(&mut self, id: u32) -> Option<Instance> {
        let instance = self.slots.get_mut(id as usize)?.take()?;
        for (key, index) in &mut self.indexes {
            index.remove(*key, &instance.terms, id);
        }
        self.free.push(id);
        if self.len() == 0 && self.slots.len() > 64 {
            (self.slots, self.free) = (Vec::new(), Vec::new());
        }
        Some(instance)
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = Arc<Entry>> {
        self.slots.into_iter().flatten().map(|instance| instance.entry)
    }

    /// A superset of the instances that the filter admits for this row, maybe with repeats.
    pub(crate) fn candidates<'a>(&'a self, filter: &Filter, row: &[Value]) -> Ids<'a> {
        self.indexed(filter, row)
            .unwrap_or_else(|| Box::new((0..).zip(&self.slots).filter_map(|(id, slot)| slot.is_some().then_some(id))))
    }

    fn indexed<'a>(&'a self, filter: &Filter, row: &[Value]) -> Option<Ids<'a>> {
        if !filter.admits(row, &[]) {
            return Some(Box::new(std::iter::empty()));
        }
        let probe = |at: usize, index: usize| match input(row, at) {
            Value::Known(value) => Some((&self.indexes.get(index)?.1, value)),
            _ => None,
        };
        match filter {
            Filter::Compare { input, op, index: Some(index), .. } => {
                probe(*input, *index).map(|(index, value)| Box::new(index.points(value, *op)) as Ids<'a>)
            }
            Filter::Within { input, index } => {
                probe(*input, *index).map(|(index, value)| Box::new(index.intervals(value)) as Ids<'a>)
            }
            Filter::Any(parts) => {
                let each: Option<Vec<Ids<'a>>> = parts.iter().map(|part| self.indexed(part, row)).collect();
                Some(Box::new(each?.into_iter().flatten()))
            }
            Filter::All(parts) => self.shortest(parts, row),
            _ => None,
        }
    }

    /// Steps through the conjuncts' candidates side by side, so that choosing costs no more than the best one's scan.
    fn shortest<'a>(&'a self, parts: &[Filter], row: &[Value]) -> Option<Ids<'a>> {
        const LOOK_AHEAD: usize = 1024;
        let mut rivals: Vec<_> = parts.iter().filter_map(|part| Some((part, self.indexed(part, row)?))).collect();
        if rivals.len() <= 1 {
            return rivals.pop().map(|(_, ids)| ids);
        }
        let ended = (0..LOOK_AHEAD)
            .find_map(|_| rivals.iter_mut().find_map(|(part, ids)| ids.next().is_none().then_some(*part)));
        self.indexed(ended.or(rivals.first().map(|(part, _)| *part))?, row)
    }
}
