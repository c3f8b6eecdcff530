//! The cache tables of all databases.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::RwLock;
use pglarder_invalidate::{Cache, Database, Follower, Query, Template};
use pglarder_upstream::{Snapshot, Transaction};
use pglarder_wire::Upstream;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use crate::definition::Definitions;
use crate::file::Stored;
use crate::mirror::Mirror;
use crate::server::Server;
use crate::{Error, Observer, Report};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// An existing server to hold the copies, instead of a private one.
    pub server: Option<Upstream>,
    /// About the bytes that each database's on-demand tables may hold.
    pub max_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { server: None, max_bytes: 256 << 20 }
    }
}

/// A mirror, and the task that keeps it.
type Running = (Arc<Mirror>, JoinHandle<()>);

pub struct Tables {
    cache: Weak<Cache>,
    observer: Arc<dyn Observer>,
    max_bytes: usize,
    pub(crate) file: PathBuf,
    pub(crate) server: Arc<Server>,
    /// Held while a definition changes. An error says why none can be kept.
    pub(crate) stored: Mutex<Result<Stored, Error>>,
    mirrors: RwLock<HashMap<String, Running>>,
}

impl Tables {
    /// Follows the cache's cycles, and starts on the definitions in `directory`, which nobody else may be using. An
    /// error in its place is told to whoever defines a cache table.
    pub async fn start(
        cache: &Arc<Cache>,
        directory: Result<&Path, &str>,
        options: Options,
        observer: Arc<dyn Observer>,
    ) -> Arc<Self> {
        let home = directory.unwrap_or(Path::new(""));
        let file = home.join("cache-tables");
        let stored = directory.map_err(Error::unavailable).and_then(|_| {
            Stored::read(&file).inspect_err(|error| tracing::warn!(%error, "going on without cache tables"))
        });
        let tables = Arc::new(Self {
            cache: Arc::downgrade(cache),
            observer,
            max_bytes: options.max_bytes,
            server: Arc::new(Server::new(options.server, home.join("pg"))),
            file,
            stored: Mutex::new(stored.clone()),
            mirrors: RwLock::default(),
        });
        cache.set_follower(Arc::clone(&tables) as Arc<dyn Follower>);
        if let Ok(stored) = &stored {
            for (database, definitions) in &stored.databases {
                tables.restart(stored.instance, database, Some(definitions)).await;
            }
        }
        tables
    }

    /// Stops all copying, and removes the copies. The definitions stay.
    pub async fn stop(&self) {
        let mut stored = self.stored.lock().await;
        if let Ok(stored) = std::mem::replace(&mut *stored, Err(Error::unavailable("pglarder is shutting down"))) {
            for database in stored.databases.keys() {
                self.restart(stored.instance, database, None).await;
            }
            self.server.stop().await;
        }
    }

    /// Quick: whether [`Self::answer`] is worth calling.
    pub fn may_answer(&self, database: &Database, template: &Template) -> bool {
        self.mirror(database).is_some_and(|mirror| match &mirror.state.read().replica {
            Some(replica) => replica.has_tables_of(template),
            None => mirror.would_note(template),
        })
    }

    /// The frames that the upstream would send, from a state that has every batch handed over by now. With
    /// `None`, now or later, the query has to go upstream.
    pub fn answer(
        &self,
        database: &Database,
        template: &Arc<Template>,
        query: Arc<Query>,
    ) -> Option<impl Future<Output = Option<Vec<u8>>> + use<>> {
        let mirror = self.mirror(database)?;
        let Some(replica) = mirror.state.read().replica.clone() else {
            mirror.note(template, query);
            return None;
        };
        let began = Instant::now();
        let reply = replica.answer(template, query);
        self.observer.probed(began.elapsed());
        reply
    }

    pub fn report(&self, database: &Database) -> Vec<Report> {
        self.mirror(database).map(|mirror| mirror.report()).unwrap_or_default()
    }

    pub(crate) fn mirror(&self, database: &Database) -> Option<Arc<Mirror>> {
        self.mirrors.read().get(database.name()).map(|(mirror, _)| Arc::clone(mirror))
    }

    /// Replaces a database's mirror, or removes it and its copies.
    pub(crate) async fn restart(&self, instance: u64, name: &str, definitions: Option<&Definitions>) {
        self.retire(name).await;
        let local = local_name(instance, name);
        let Some(definitions) = definitions else { return self.server.remove(&local).await };
        let Some((database, cache)) = self.cache.upgrade().and_then(|cache| Some((cache.database(name)?, cache)))
        else {
            return;
        };
        let mirror = Arc::new(Mirror {
            database,
            definitions: definitions.clone(),
            upstream: cache.upstream().clone(),
            server: Arc::clone(&self.server),
            observer: Arc::clone(&self.observer),
            local,
            limit: self.max_bytes,
            state: RwLock::default(),
            early: parking_lot::Mutex::default(),
        });
        let task = tokio::spawn(Arc::clone(&mirror).run());
        self.mirrors.write().insert(name.to_owned(), (mirror, task));
    }

    async fn retire(&self, name: &str) {
        let Some((mirror, task)) = self.mirrors.write().remove(name) else { return };
        mirror.end(&Error::unavailable("the definitions have changed"));
        task.abort();
        task.await.ok();
    }
}

/// Short enough for an identifier, and the same in every run.
pub(crate) fn local_name(instance: u64, database: &str) -> String {
    let hash = database
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("pglarder_{instance:016x}_{hash:016x}")
}

impl Follower for Tables {
    fn batch(&self, database: &Database, _: &Snapshot, transactions: &[Transaction]) {
        if !transactions.is_empty()
            && let Some(inbox) = self.mirror(database).and_then(|mirror| mirror.state.read().inbox.clone())
        {
            inbox.push(transactions);
        }
    }

    fn lost(&self, database: &Database) {
        self.mirror(database).inspect(|mirror| mirror.end(&Error::unavailable("the change stream has ended")));
    }
}
