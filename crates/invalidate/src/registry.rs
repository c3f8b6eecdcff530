//! The templates of one database, bounded in bytes.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pglarder_store::Doomed;

use crate::{SearchPath, Template, Verdict};

const MAX_WEIGHT: usize = 24 << 20;
const MAX_QUEUE: usize = 256;
const MAX_DISTRUSTED: usize = 1024;

type Key = (Arc<[u8]>, Option<SearchPath>);

#[derive(Default)]
pub(crate) struct Registry {
    templates: HashMap<Key, Arc<Template>>,
    by_table: HashMap<u32, Vec<Arc<Template>>>,
    /// Waiting for their analysis.
    queue: VecDeque<Arc<Template>>,
    /// Texts that self-checking has caught. They outlast DDL, and go only when an operator flushes.
    distrusted: HashSet<Arc<[u8]>>,
    weight: usize,
    has_joins: bool,
}

impl Registry {
    /// Finds the template, or queues a new one and says so. `None` while the analysis is too far behind.
    pub(crate) fn find(&mut self, text: &[u8], path: Option<&SearchPath>, epoch: u64) -> Option<(Arc<Template>, bool)> {
        let key: Key = (text.into(), path.cloned());
        if let Some(template) = self.templates.get(&key) {
            template.used.store(true, Relaxed);
            return Some((Arc::clone(template), false));
        }
        if self.queue.len() >= MAX_QUEUE {
            return None;
        }
        let template = Arc::new(Template::new(Arc::clone(&key.0), key.1.clone(), epoch));
        self.queue.push_back(Arc::clone(&template));
        self.templates.insert(key, Arc::clone(&template));
        Some((template, true))
    }

    pub(crate) fn next_to_analyse(&mut self) -> Option<Arc<Template>> {
        self.queue.pop_front()
    }

    /// From here on the template can take fills, so it is listed under its tables in the same step.
    pub(crate) fn settle(&mut self, template: &Arc<Template>, verdict: Verdict, doomed: &mut Doomed) {
        if template.is_retired() {
            return;
        }
        if self.weight > MAX_WEIGHT {
            self.make_room(doomed);
        }
        if template.verdict.set(verdict).is_ok() {
            if self.distrusted.contains(&template.text) {
                template.distrust(doomed);
            }
            self.list(template);
        }
    }

    /// Drops a template whose analysis could not be finished, so that its next use tries again.
    pub(crate) fn forget(&mut self, template: &Template) {
        if !template.is_retired() {
            template.retire(&mut Doomed::default());
            self.templates.remove(&(Arc::clone(&template.text), template.path.clone()));
        }
    }

    pub(crate) fn distrust(&mut self, template: &Template, doomed: &mut Doomed) {
        if self.distrusted.len() < MAX_DISTRUSTED {
            self.distrusted.insert(Arc::clone(&template.text));
        }
        template.distrust(doomed);
    }

    pub(crate) fn pardon(&mut self) {
        self.distrusted.clear();
    }

    pub(crate) fn clear(&mut self, doomed: &mut Doomed) {
        self.templates.values().for_each(|template| template.retire(doomed));
        *self = Self { distrusted: std::mem::take(&mut self.distrusted), ..Self::default() };
    }

    pub(crate) fn all(&self) -> Vec<Arc<Template>> {
        self.templates.values().cloned().collect()
    }

    /// Each template that reads one of the tables, once.
    pub(crate) fn readers(&self, tables: impl Iterator<Item = u32>) -> Vec<Arc<Template>> {
        let mut seen = HashSet::new();
        let listed = tables.filter_map(|table| self.by_table.get(&table)).flatten();
        listed.filter(|template| seen.insert(Arc::as_ptr(template))).cloned().collect()
    }

    /// Whether a polling query could be needed.
    pub(crate) fn has_joins(&self) -> bool {
        self.has_joins
    }

    fn list(&mut self, template: &Arc<Template>) {
        self.weight += template.weight();
        let Some(group) = template.group() else { return };
        for table_use in &group.tags().plan().uses {
            self.has_joins |= !table_use.partners.is_empty();
            for source in &table_use.sources {
                let readers = self.by_table.entry(source.oid).or_default();
                if !readers.last().is_some_and(|last| Arc::ptr_eq(last, template)) {
                    readers.push(Arc::clone(template));
                }
            }
        }
    }

    /// Keeps the better half: those used since the last time, and then those with the most hits.
    fn make_room(&mut self, doomed: &mut Doomed) {
        let mut settled: Vec<_> = self.templates.values().filter(|one| one.verdict().is_some()).cloned().collect();
        settled.sort_by_cached_key(|one| {
            let hits = one.group().map_or(0, |group| group.usage().hits);
            std::cmp::Reverse((one.used.swap(false, Relaxed), hits))
        });
        (self.weight, self.by_table) = (0, HashMap::new());
        for template in settled {
            if self.weight < MAX_WEIGHT / 2 {
                self.list(&template);
            } else {
                template.retire(doomed);
            }
        }
        self.templates.retain(|_, template| !template.is_retired());
    }
}
