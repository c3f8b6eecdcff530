//! A counter that can be waited on.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Notify;

/// Unlike a watch channel, reading it writes no shared memory.
#[derive(Default)]
pub(crate) struct Signal {
    value: AtomicU64,
    changed: Notify,
}

impl Signal {
    pub(crate) fn get(&self) -> u64 {
        self.value.load(SeqCst)
    }

    pub(crate) fn raise_to(&self, value: u64) {
        self.value.fetch_max(value, SeqCst);
        self.changed.notify_waiters();
    }

    pub(crate) fn bump(&self) {
        self.value.fetch_add(1, SeqCst);
        self.changed.notify_waiters();
    }

    pub(crate) async fn reaches(&self, value: u64) {
        loop {
            let changed = self.changed.notified();
            if self.get() >= value {
                return;
            }
            changed.await;
        }
    }
}
