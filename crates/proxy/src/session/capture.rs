//! Copies a result as it streams to the client: into the store, or to compare it with what is there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_invalidate::{Database, Query, Template};
use pglarder_store::{Draft, Entry, Fill};
use pglarder_wire::frame;

use crate::{Proxy, Verification};

/// How long a differing result waits for the cycle that may explain it.
const EXPLANATION_WAIT: Duration = Duration::from_secs(5);

pub(super) enum Capture {
    /// With the query, if it may turn out costly enough to be refreshed.
    Fill {
        fill: Fill,
        sent: Instant,
        query: Option<Arc<Query>>,
    },
    Check {
        entry: Arc<Entry>,
        template: Arc<Template>,
        reply: Draft,
    },
}

impl Capture {
    pub(super) fn check(proxy: &Proxy, entry: Arc<Entry>, template: &Arc<Template>) -> Self {
        let reply = Draft::new(Arc::clone(proxy.cache.store()));
        Self::Check { entry, template: Arc::clone(template), reply }
    }

    /// Gives up on a result that there is no room for.
    pub(super) fn append(mut self: Box<Self>, bytes: &[u8]) -> Option<Box<Self>> {
        match *self {
            Self::Fill { fill, sent, query } => *self = Self::Fill { fill: fill.append(bytes)?, sent, query },
            Self::Check { ref mut reply, .. } => reply.append(bytes)?,
        }
        Some(self)
    }

    pub(super) fn finish(self, proxy: &Arc<Proxy>, database: &Arc<Database>, now: Instant) {
        match self {
            Self::Fill { fill, sent, query } => {
                let (cost, entry) = (now.saturating_duration_since(sent), Arc::clone(fill.entry()));
                fill.finish(cost);
                if let (Some(refresher), Some(query)) = (proxy.refresher.get(), query)
                    && refresher.min_cost().is_some_and(|least| cost >= least)
                {
                    refresher.fetched(database, query, entry.key(), &entry);
                }
            }
            Self::Check { entry, reply, .. } if same_rows(entry.reply(), reply.bytes()) => {
                proxy.observer.verified(Verification::Match);
            }
            Self::Check { entry, template, .. } => {
                drop(tokio::spawn(judge(Arc::clone(proxy), Arc::clone(database), entry, template)));
            }
        }
    }
}

fn same_rows(ours: &[u8], theirs: &[u8]) -> bool {
    fn sorted(reply: &[u8]) -> Vec<(u8, &[u8])> {
        let mut frames: Vec<_> = frame::split(reply).collect();
        frames.sort_unstable();
        frames
    }
    ours == theirs || (ours.len() == theirs.len() && sorted(ours) == sorted(theirs))
}

/// A write that explains the difference drops the entry by the next cycle. If it outlives that, it is wrong.
async fn judge(proxy: Arc<Proxy>, database: Arc<Database>, entry: Arc<Entry>, template: Arc<Template>) {
    let freshness = database.freshness();
    let published = tokio::time::timeout(EXPLANATION_WAIT, freshness.reach(freshness.next(true))).await.is_ok();
    // A row limit cuts a result as LIMIT does.
    let cut = frame::split(entry.reply()).last().is_some_and(|(tag, _)| tag == b's');
    let one_answer = !cut
        && template.is_streamed()
        && !entry.origin().on_clock
        && template.group().is_some_and(|group| !group.tags().plan().order_sensitive);
    if published && one_answer && entry.is_alive() {
        let query = pglarder_sql::display(template.text());
        tracing::error!(database = ?database.name(), ?query, "a cached result was wrong; its template is no longer cached");
        database.distrust(&template);
        proxy.observer.verified(Verification::Mismatch);
    } else {
        proxy.cache.store().remove(&entry);
        proxy.observer.verified(Verification::Inconclusive);
    }
}
