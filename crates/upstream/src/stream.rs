//! The replication connection.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut, BytesMut};
use pglarder_wire::{Socket, Upstream, compose, frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::service::{APPLICATION_NAME, SETTINGS};
use crate::{Decoder, Error, Lsn, Server, Transaction};

/// Of a longer message only the head is read.
const MAX_MESSAGE: usize = 4 << 20;
const READ_SIZE: usize = 64 << 10;
/// The header of a CopyData frame that holds a pgoutput message: its type, two positions and a time.
const DATA_HEADER: usize = 25;

pub enum Event {
    Commit(Transaction),
    /// Every commit before this position has been delivered. `urgent` asks for a [`Stream::report`].
    Position {
        reached: Lsn,
        urgent: bool,
    },
}

/// Random, since proxies in containers share their process ids.
pub(crate) static SLOT_PREFIX: LazyLock<String> =
    LazyLock::new(|| format!("pglarder_{:016x}_", RandomState::new().hash_one(0)));

/// A change stream on a temporary slot, which the server drops when the connection ends.
pub struct Stream {
    socket: Socket,
    buffer: BytesMut,
    /// What is left to discard of an oversized message.
    skip: usize,
    decoder: Decoder,
    slot: String,
}

impl Stream {
    /// Returns once every transaction that was writing has ended, which the server waits for.
    pub async fn start(upstream: &Upstream, server: &Server) -> Result<Self, Error> {
        let options = startup_options(upstream.options(), server.version);
        let parameters = [
            ("replication", "database"),
            ("application_name", APPLICATION_NAME),
            // No conversion, so that no value can fail one.
            ("client_encoding", &server.encoding),
            ("options", &options),
        ];
        let socket = upstream.log_in(&server.database, &parameters).await?;
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO);
        let slot = format!("{}{:x}", *SLOT_PREFIX, now.as_nanos());
        let mut stream = Self::new(socket, slot.clone());
        stream
            .command(&format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput NOEXPORT_SNAPSHOT"), b'Z')
            .await?;
        let options = "proto_version '1', publication_names 'pglarder', messages 'true'";
        stream.command(&format!("START_REPLICATION SLOT {slot} LOGICAL 0/0 ({options})"), b'W').await?;
        Ok(stream)
    }

    fn new(socket: Socket, slot: String) -> Self {
        Self { socket, buffer: BytesMut::new(), skip: 0, decoder: Decoder::default(), slot }
    }

    pub fn slot(&self) -> &str {
        &self.slot
    }

    /// Reads more from the server. Cancelling it loses nothing.
    pub async fn receive(&mut self) -> Result<(), Error> {
        if self.buffer.is_empty() && self.buffer.capacity() > 4 * READ_SIZE {
            self.buffer = BytesMut::new();
        }
        if self.buffer.capacity() - self.buffer.len() < READ_SIZE / 16 {
            self.buffer.reserve(READ_SIZE);
        }
        match self.socket.read_buf(&mut self.buffer).await? {
            0 => Err(Error::Stream("the server closed the connection".into())),
            _ => Ok(()),
        }
    }

    /// The next event among the bytes received so far.
    pub fn event(&mut self) -> Result<Option<Event>, Error> {
        while let Some((tag, body, whole)) = self.frame()? {
            match (tag, &body[..]) {
                (b'd', [b'w', ..]) => {
                    if let Some(transaction) = self.decoder.push(body.get(DATA_HEADER..).unwrap_or_default(), whole)? {
                        return Ok(Some(Event::Commit(transaction)));
                    }
                }
                (b'd', [b'k', position @ .., urgent]) if position.len() == 16 => {
                    return Ok(Some(Event::Position {
                        reached: Lsn((&mut &*position).get_u64()),
                        urgent: *urgent != 0,
                    }));
                }
                (b'N' | b'S', _) => {}
                _ => return Err(Error::Stream("the server ended it".into())),
            }
        }
        Ok(None)
    }

    /// Lets the server recycle its log up to `done`, and asks for a sign of life if `ask` is set.
    pub async fn report(&mut self, received: Lsn, done: Lsn, ask: bool) -> Result<(), Error> {
        let mut out = BytesMut::new();
        // The second report withdraws the flush position. The slot keeps it, but a stream without one is never
        // picked as a synchronous standby, whatever the server's settings become.
        for (written, flushed, ask) in [(done, done, false), (received, Lsn(0), ask)] {
            let mut status = vec![b'r'];
            for field in [written.0, flushed.0, 0, 0] {
                status.put_u64(field);
            }
            status.put_u8(ask.into());
            compose::copy_data(&mut out, &status);
        }
        self.send(&out).await
    }

    async fn send(&mut self, frames: &[u8]) -> Result<(), Error> {
        self.socket.write_all(frames).await?;
        Ok(self.socket.flush().await?)
    }

    async fn command(&mut self, sql: &str, until: u8) -> Result<(), Error> {
        let mut out = BytesMut::new();
        compose::query(&mut out, sql);
        self.send(&out).await?;
        loop {
            match self.frame()? {
                Some((tag, ..)) if tag == until => return Ok(()),
                Some(_) => {}
                None => self.receive().await?,
            }
        }
    }

    /// A frame's tag and body, and whether that is all of it.
    fn frame(&mut self) -> Result<Option<(u8, BytesMut, bool)>, Error> {
        let skipped = self.skip.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skip -= skipped;
        let header = frame::header(&self.buffer).map_err(|malformed| Error::Stream(malformed.to_string()))?;
        let Some(header) = header.filter(|header| self.buffer.len() >= header.len.min(MAX_MESSAGE)) else {
            return Ok(None);
        };
        let mut body = self.buffer.split_to(header.len.min(MAX_MESSAGE));
        self.skip = header.len - body.len();
        body.advance(5);
        if header.tag == b'E' {
            let message = frame::error_field(&body, b'M').unwrap_or_default();
            return Err(Error::Stream(String::from_utf8_lossy(message).into_owned()));
        }
        Ok(Some((header.tag, body, self.skip == 0)))
    }
}

/// The configured options come first, so that ours win. They are kept because some hosts route by them.
fn startup_options(configured: Option<&str>, version: i32) -> String {
    // The server makes the slot, and decodes each commit, in a transaction. Before 17 it refuses this name.
    let transaction_timeout = if version >= 170_000 { " -c transaction_timeout=0" } else { "" };
    format!(
        "{} {SETTINGS} -c wal_sender_timeout=10s -c lock_timeout=0 -c statement_timeout=0 \
         -c idle_in_transaction_session_timeout=0 -c idle_session_timeout=0{transaction_timeout}",
        configured.unwrap_or_default()
    )
}

#[cfg(fuzzing)]
pub mod fuzzing {
    /// A stream that has started already.
    pub fn stream(socket: super::Socket) -> super::Stream {
        super::Stream::new(socket, String::new())
    }
}

#[cfg(test)]
mod tests {
    use super::startup_options;

    #[test]
    fn configured_options_are_kept_and_ours_override_them() {
        let options = startup_options(Some("endpoint=a -c lock_timeout=1"), 150_000);
        assert!(options.starts_with("endpoint=a -c lock_timeout=1 -c "));
        assert!(options.contains("-c lock_timeout=0"));
    }

    #[test]
    fn the_transaction_timeout_is_turned_off_only_where_it_exists() {
        for (version, exists) in [(140_000, false), (160_099, false), (170_000, true), (180_001, true)] {
            assert_eq!(startup_options(None, version).contains("-c transaction_timeout=0"), exists, "{version}");
        }
    }
}
