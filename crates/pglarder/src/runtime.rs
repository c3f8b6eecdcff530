//! The threads and the limits of the process.

use std::io;
use std::num::NonZero;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;

/// Work on a blocking thread, such as a name lookup, delays the exit by no more than this.
const LINGER: Duration = Duration::from_secs(1);
/// What macOS accepts when its hard limit says unlimited.
const FALLBACK_DESCRIPTORS: u64 = 10_240;

/// Half the cores, which leaves room for a database or an application on the same machine.
pub(crate) fn default_threads() -> usize {
    (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).max(1)
}

pub(crate) fn run<T>(threads: usize, work: impl Future<Output = T>) -> io::Result<T> {
    // One thread has nobody to share work with, and its scheduler takes no locks.
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder.worker_threads(threads).thread_name("pglarder").enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(LINGER);
    Ok(result)
}

/// Each client takes two descriptors, and the usual soft limit is 1024.
pub(crate) fn raise_descriptor_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let wanted = maximum.unwrap_or(FALLBACK_DESCRIPTORS).max(current);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }) {
        tracing::warn!(%error, limit = current, "could not raise the limit on open files");
    }
}
