//! What all databases share: the store, the options and the server's address.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use pglarder_store::{Doomed, Store};
use pglarder_wire::Upstream;

use crate::{Cause, Database, Follower, Observer, Options, link};

/// Sessions of further databases are relayed.
const MAX_DATABASES: usize = 4096;
/// Freeing more entries than this leaves the runtime's threads.
const INLINE_RECLAIM: usize = 2000;

pub(crate) struct Shared {
    pub(crate) upstream: Upstream,
    pub(crate) store: Arc<Store>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) follower: OnceLock<Arc<dyn Follower>>,
    options: RwLock<Arc<Options>>,
}

impl Shared {
    pub(crate) fn options(&self) -> Arc<Options> {
        Arc::clone(&self.options.read())
    }

    pub(crate) fn reclaim(&self, cause: Cause, doomed: Doomed) {
        match doomed.len() {
            0 => {}
            entries => {
                self.observer.invalidated(cause, entries);
                let store = Arc::clone(&self.store);
                if entries <= INLINE_RECLAIM {
                    store.reclaim(doomed);
                } else {
                    tokio::task::spawn_blocking(move || store.reclaim(doomed));
                }
            }
        }
    }
}

/// The cache in front of one server. It has to be used within a tokio runtime.
pub struct Cache {
    shared: Arc<Shared>,
    runtime: tokio::runtime::Handle,
    databases: Mutex<HashMap<String, Arc<Database>>>,
}

impl Cache {
    /// The cycles run on the current runtime.
    pub fn new(upstream: Upstream, options: Options, observer: Arc<dyn Observer>) -> Arc<Self> {
        let store = Store::new(options.limits);
        Arc::new(Self {
            shared: Arc::new(Shared {
                upstream,
                store,
                observer,
                follower: OnceLock::new(),
                options: RwLock::new(Arc::new(options)),
            }),
            runtime: tokio::runtime::Handle::current(),
            databases: Mutex::default(),
        })
    }

    /// There can be one, and it stays.
    pub fn set_follower(&self, follower: Arc<dyn Follower>) {
        self.shared.follower.get_or_init(|| follower);
    }

    pub fn upstream(&self) -> &Upstream {
        &self.shared.upstream
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.shared.store
    }

    pub fn options(&self) -> Arc<Options> {
        self.shared.options()
    }

    /// Takes effect at once. New rules empty the cache, since verdicts and contexts hold the old ones.
    pub fn reconfigure(&self, options: Options) {
        self.shared.store.set_limits(options.limits);
        let new = Arc::new(options);
        let old = std::mem::replace(&mut *self.shared.options.write(), Arc::clone(&new));
        if (&old.databases, &old.roles, &old.tables, &old.validity)
            != (&new.databases, &new.roles, &new.tables, &new.validity)
        {
            for database in self.databases() {
                database.reset(Cause::Flush);
            }
        }
    }

    /// Opens no connection yet. `None` when there are too many in use.
    pub fn database(&self, name: &str) -> Option<Arc<Database>> {
        let mut databases = self.databases.lock();
        if let Some(database) = databases.get(name) {
            return Some(Arc::clone(database));
        }
        if databases.len() >= MAX_DATABASES {
            // Two references are this map's and the supervisor's.
            databases.retain(|_, database| Arc::strong_count(database) > 2 || !database.close());
        }
        (databases.len() < MAX_DATABASES).then(|| {
            let database = Arc::new(Database::new(name, Arc::clone(&self.shared)));
            self.runtime.spawn(link::supervise(Arc::clone(&database)));
            databases.insert(name.to_owned(), Arc::clone(&database));
            database
        })
    }

    pub fn databases(&self) -> Vec<Arc<Database>> {
        self.databases.lock().values().cloned().collect()
    }

    /// A commit may have changed roles, which all databases share: no hit until each has looked.
    pub fn bar_all(&self) {
        for database in self.databases.lock().values() {
            database.freshness().bar(database.freshness().suspect());
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.databases.get_mut().values().for_each(|database| database.shut());
    }
}
