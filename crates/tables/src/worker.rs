//! Keeps a replica up to date: applies batches, and loads and evicts slices.

use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::Error;
use crate::apply::Applier;
use crate::inbox::{MAX_WEIGHT, Step};
use crate::load::{Load, Loader};
use crate::probe::Want;
use crate::replica::Replica;
use crate::schema::RowId;
use crate::writer::Writer;

const MAX_SLICES: usize = 256;
/// A load is held in memory until it lands.
const MAX_LOAD: usize = 64 << 20;

pub(crate) struct Worker<'a> {
    pub(crate) replica: &'a Replica,
    pub(crate) writer: &'a Writer,
    pub(crate) loader: &'a Loader,
    /// What the rows of on-demand tables may weigh.
    pub(crate) limit: usize,
}

impl Worker<'_> {
    pub(crate) async fn run(&self) -> Result<Infallible, Error> {
        // Halved whenever a load is too heavy, until the slice that makes it so is alone.
        let mut at_once = MAX_SLICES;
        loop {
            self.catch_up(|_| true).await?;
            let (wants, holes) = self.demand(at_once).await;
            if wants.is_empty() && holes.iter().all(Vec::is_empty) {
                tokio::select! {
                    () = self.replica.inbox.arrived.notified() => {}
                    () = self.replica.demanded.notified() => {}
                }
            } else if self.load(wants.clone(), holes).await? {
                at_once = (at_once * 2).min(MAX_SLICES);
            } else if wants.len() > 1 {
                at_once = wants.len() / 2;
                self.replica.want(wants);
            } else if wants.is_empty() {
                return Err(Error::unavailable("the rows that moved into a predicate are too large to fetch"));
            } else {
                tracing::warn!(database = ?self.replica.database.name(), "a cache key's rows are too many to load");
                self.replica.give_up(wants);
            }
        }
    }

    /// Applies the steps that are waiting and that `is_new` accepts, and gives them back.
    pub(crate) async fn catch_up(&self, is_new: impl Fn(&Step) -> bool) -> Result<Vec<Step>, Error> {
        let (mut steps, handed) = self.replica.inbox.take();
        steps.retain(is_new);
        if !steps.is_empty() {
            self.commit(&steps, None).await?;
        }
        self.replica.inbox.applied.send_replace(handed);
        Ok(steps)
    }

    /// Holes come first and alone, as they keep a whole table from being used.
    async fn demand(&self, at_once: usize) -> (Vec<Want>, Vec<Vec<RowId>>) {
        let directory = self.replica.directory.read().await;
        let holes: Vec<Vec<_>> = directory.tables.iter().map(|table| table.holes.iter().cloned().collect()).collect();
        if holes.iter().any(|ids| !ids.is_empty()) {
            return (Vec::new(), holes);
        }
        let wanted = &mut self.replica.demand.lock().wanted;
        wanted.retain(|(site, key)| !directory.holds(*site, key));
        (wanted.extract_if(|_| true).take(at_once).collect(), holes)
    }

    /// Changes go on being applied meanwhile, and are kept to bring the load up to them. False if it was too heavy.
    async fn load(&self, wants: Vec<Want>, holes: Vec<Vec<RowId>>) -> Result<bool, Error> {
        let room = if wants.is_empty() { MAX_LOAD } else { (self.limit / 2).min(MAX_LOAD) };
        let (inbox, finished) = (&self.replica.inbox, AtomicBool::new(false));
        let fetch = async {
            let load = self.loader.giving_way(self.loader.fetch(self.replica, wants, holes, room)).await;
            finished.store(true, SeqCst);
            inbox.arrived.notify_one();
            load
        };
        let follow = async {
            let (mut log, mut weight) = (Vec::new(), 0);
            loop {
                inbox.arrived.notified().await;
                // Read first: the steps that are taken after it include all that the load's snapshot saw.
                let last = finished.load(SeqCst);
                let steps = self.catch_up(|_| true).await?;
                weight += steps.iter().map(Step::weight).sum::<usize>();
                log.extend(steps);
                if weight > MAX_WEIGHT {
                    return Err(Error::unavailable("too much changed during a load"));
                }
                if last {
                    return Ok(log);
                }
            }
        };
        // Not `try_join`: a commit must not be dropped half-way while its replica is in use.
        let (load, log) = tokio::join!(fetch, follow);
        let (log, Some(mut load)) = (log?, load?) else { return Ok(false) };
        load.roll_forward(&inbox.schema, &log);
        self.commit(&[], Some(&load)).await?;
        Ok(true)
    }

    /// One local transaction, so that a query sees all of a batch or a group, or none of it.
    async fn commit(&self, steps: &[Step], load: Option<&Load>) -> Result<(), Error> {
        let mut directory = self.replica.directory.write().await;
        let mut applier = Applier { replica: self.replica, writer: self.writer, directory: &mut directory };
        let outcome = async {
            self.writer.client.batch_execute("BEGIN").await?;
            applier.apply(steps).await?;
            if let Some(load) = load {
                applier.land(load).await?;
            }
            applier.evict(self.limit).await?;
            Ok(self.writer.client.batch_execute("COMMIT").await?)
        };
        // While the lock is still held: after a failure the directory says more than the copy has.
        outcome.await.inspect_err(|error: &Error| self.replica.inbox.end(error.clone()))
    }
}
