//! What all the threads of a run share.

use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Instant;

use super::checker::Promise;
use super::history::History;
use super::model::{Route, Time};
use super::options::Options;
use super::report::Tally;

/// Of each promise. The rest are only counted.
const VIOLATIONS_SHOWN: u64 = 10;

pub struct Run {
    pub options: Options,
    /// Held for reading by each write through a proxy. Such a write stops that proxy's hits until its stream has
    /// caught up, which would hide whether `max_staleness` does.
    pub proxied_writes: RwLock<()>,
    pub stopped: AtomicBool,
    began: Instant,
    ports: [AtomicU16; 3],
    novelty: AtomicU32,
    history: Mutex<History>,
    tally: Mutex<Tally>,
}

impl Run {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            proxied_writes: RwLock::default(),
            stopped: false.into(),
            began: Instant::now(),
            ports: Default::default(),
            novelty: 1000.into(),
            history: Mutex::default(),
            tally: Mutex::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed()
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn port(&self, route: Route) -> Option<u16> {
        Some(self.ports[route as usize].load(SeqCst)).filter(|port| *port != 0)
    }

    pub fn set_port(&self, route: Route, port: Option<u16>) {
        self.ports[route as usize].store(port.unwrap_or(0), SeqCst);
    }

    /// A number that no query has held yet, and that is above every id.
    pub fn novel(&self) -> u32 {
        self.novelty.fetch_add(1, SeqCst)
    }

    pub fn say(&self, what: impl Display) {
        println!("{:9.3}  {what}", self.now().as_secs_f64());
    }

    pub fn violation(&self, promise: Promise, evidence: impl FnOnce() -> String) {
        let count = *self.tally().violations.entry(promise).and_modify(|count| *count += 1).or_insert(1);
        if count <= VIOLATIONS_SHOWN {
            self.say(format!("VIOLATION of {promise}: {}", evidence()));
        }
    }

    pub fn hang(&self, what: impl Display) {
        self.tally().hangs += 1;
        self.say(format!("HANG: {what}"));
    }

    /// Any other reason for the run to fail.
    pub fn failure(&self, what: String) {
        self.say(format!("FAILURE: {what}"));
        self.tally().failures.push(what);
    }
}
