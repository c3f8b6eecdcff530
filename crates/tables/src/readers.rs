//! The connections that run clients' queries in the cache database.

use std::sync::Arc;

use parking_lot::Mutex;
use pglarder_invalidate::{Actor, Query};
use pglarder_wire::{Socket, Upstream, compose, frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio_postgres::Client;

use crate::server::READER;

const CONNECTIONS: usize = 8;
const MAX_RESULT: usize = 16 << 20;

struct Reader {
    socket: Socket,
    /// Whose settings it has.
    actor: Option<Arc<Actor>>,
}

pub(crate) struct Readers {
    address: Upstream,
    database: String,
    writer: Arc<Client>,
    idle: Mutex<Vec<Reader>>,
    /// One has to be held for [`Self::run`].
    pub(crate) permits: Semaphore,
}

impl Readers {
    pub(crate) fn new(address: Upstream, database: String, writer: Arc<Client>) -> Self {
        Self { address, database, writer, idle: Mutex::default(), permits: Semaphore::new(CONNECTIONS) }
    }

    /// As [`Query::run`]. A connection that fails, or whose query is given up, is closed.
    pub(crate) async fn run(&self, query: &Query) -> Option<(Vec<u8>, Vec<u8>)> {
        let mut reader = match self.take(&query.actor) {
            Some(reader) => reader,
            None => self.connect().await?,
        };
        if reader.actor.as_ref() != Some(&query.actor) {
            if reader.actor.is_some() {
                run_own(&mut reader.socket, "SET client_encoding = UTF8").await?;
            }
            run_own(&mut reader.socket, &query.settings_sql()).await?;
            reader.actor = Some(Arc::clone(&query.actor));
        }
        let outcome = query.run(&mut reader.socket, MAX_RESULT).await.ok()?;
        self.idle.lock().push(reader);
        outcome
    }

    fn take(&self, actor: &Arc<Actor>) -> Option<Reader> {
        let mut idle = self.idle.lock();
        let fitting = idle.iter().rposition(|reader| reader.actor.as_ref() == Some(actor));
        fitting.or((!idle.is_empty()).then_some(0)).map(|at| idle.remove(at))
    }

    async fn connect(&self) -> Option<Reader> {
        let options = format!(
            "-c role={READER} -c default_transaction_read_only=on -c statement_timeout=2s -c idle_session_timeout=0 \
             -c jit=off -c max_parallel_workers_per_gather=0"
        );
        let parameters = [("options", options.as_str()), ("client_encoding", "UTF8"), ("application_name", "pglarder")];
        let socket = self.address.log_in(&self.database, &parameters).await.ok()?;
        // A crash empties the copies. It also ends every session, so there was none if the writer's outlasts our login.
        self.writer.batch_execute("").await.ok()?;
        Some(Reader { socket, actor: None })
    }
}

/// Runs a statement of ours, whose reply matters only if it is an error.
async fn run_own(socket: &mut Socket, sql: &str) -> Option<()> {
    let mut buffer = bytes::BytesMut::new();
    compose::query(&mut buffer, sql);
    socket.write_all(&buffer.split()).await.ok()?;
    socket.flush().await.ok()?;
    loop {
        buffer.reserve(4096);
        if socket.read_buf(&mut buffer).await.ok()? == 0 || buffer.len() > MAX_RESULT {
            return None;
        }
        match frame::split(&buffer).find(|(tag, _)| matches!(tag, b'E' | b'Z')) {
            Some((b'Z', _)) => return Some(()),
            Some(_) => return None,
            None => {}
        }
    }
}
