//! Replies that are still arriving.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Store;

/// All drafts together may take one part in this many of the store's limit, on top of it.
const SHARE: usize = 16;
/// However small that is, there is room for this many of the largest results.
const LEAST_RESULTS: usize = 4;

/// A copy of a reply so far. Slow queries on many connections would otherwise hold `max_result` each.
pub struct Draft {
    pub(crate) store: Arc<Store>,
    bytes: Vec<u8>,
}

impl Draft {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, bytes: Vec::new() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// `None` if the reply is too large to keep, or too many others are arriving.
    #[must_use]
    pub fn append(&mut self, bytes: &[u8]) -> Option<()> {
        let (store, largest) = (&self.store, self.store.max_result());
        let room = (store.max_bytes() / SHARE).max(largest.saturating_mul(LEAST_RESULTS));
        let fits = |all: usize| Some(all + bytes.len()).filter(|all| *all <= room);
        (self.bytes.len() + bytes.len() <= largest).then_some(())?;
        store.drafted.fetch_update(Relaxed, Relaxed, fits).ok()?;
        self.bytes.extend_from_slice(bytes);
        Some(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.store.drafted.fetch_sub(self.bytes.len(), Relaxed);
    }
}
