//! Bounded, message-at-a-time I/O for the time before a session starts.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use pgwire::messages::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::frame::{self, HEADER_LEN, Malformed};
use crate::{Error, Socket, compose};

/// PostgreSQL's limit on an authentication token, plus the header.
const MESSAGE_LIMIT: usize = 65_535 + HEADER_LEN;
/// PostgreSQL's limit on a start-up packet, without its length field.
const PACKET_LIMIT: usize = 10_000;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

/// Never reads past the message it was asked for, so the socket can be handed on, or wrapped in TLS, between any
/// two messages. Reads can be cancelled: a partial message stays in `partial`.
pub(crate) struct Channel {
    pub socket: Socket,
    pub partial: BytesMut,
}

/// A whole frame, as it arrived.
pub(crate) struct Frame(BytesMut);

impl Frame {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn tag(&self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    pub fn body(&self) -> &[u8] {
        self.0.get(HEADER_LEN..).unwrap_or_default()
    }
}

impl Channel {
    pub fn new(socket: Socket) -> Self {
        Self { socket, partial: BytesMut::new() }
    }

    pub async fn read_frame(&mut self) -> Result<Frame, Error> {
        self.fill(HEADER_LEN).await?;
        let header = frame::header(&self.partial)?.filter(|header| header.len <= MESSAGE_LIMIT);
        self.fill(header.ok_or(Malformed::Length)?.len).await?;
        Ok(Frame(self.partial.split()))
    }

    /// An untagged packet with its length field, or `None` if the peer left without sending a byte.
    pub async fn read_packet(&mut self) -> Result<Option<BytesMut>, Error> {
        match self.fill(4).await {
            Err(_) if self.partial.is_empty() => return Ok(None),
            result => result?,
        }
        let len = self.partial.first_chunk().and_then(|len| usize::try_from(u32::from_be_bytes(*len)).ok());
        let len = len.filter(|len| (8..=PACKET_LIMIT + 4).contains(len));
        self.fill(len.ok_or_else(|| Error::protocol("invalid length of startup packet"))?).await?;
        Ok(Some(self.partial.split()))
    }

    async fn fill(&mut self, len: usize) -> io::Result<()> {
        while let Some(missing @ 1..) = len.checked_sub(self.partial.len()) {
            self.partial.reserve(missing);
            if (&mut self.socket).take(missing as u64).read_buf(&mut self.partial).await? == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
            }
        }
        Ok(())
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.socket.write_all(bytes).await?;
        Ok(self.socket.flush().await?)
    }

    pub async fn send(&mut self, message: &impl Message) -> Result<(), Error> {
        let mut out = BytesMut::new();
        compose::put(&mut out, message);
        self.write(&out).await
    }

    /// Tells a client why its connection ends, and passes the error on.
    pub async fn fail(mut self, error: Error) -> Error {
        self.close(error.for_client().as_ref().map(|(sqlstate, message)| (*sqlstate, message.as_str()))).await;
        error
    }

    /// Closes the connection, after a FATAL error with this SQLSTATE and message if there is one.
    pub async fn close(&mut self, reason: Option<(&str, &str)>) {
        let mut out = BytesMut::new();
        if let Some((sqlstate, message)) = reason {
            compose::error(&mut out, "FATAL", sqlstate, message);
        }
        let farewell = async {
            self.socket.write_all(&out).await?;
            self.socket.shutdown().await
        };
        // A client that has left, or does not read, cannot be told anything.
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await;
    }
}

#[cfg(fuzzing)]
pub mod fuzzing {
    /// The frames that a login would read, up to the first error.
    pub async fn frames(socket: crate::Socket) -> Vec<Vec<u8>> {
        let (mut channel, mut frames) = (super::Channel::new(socket), Vec::new());
        while let Ok(frame) = channel.read_frame().await {
            frames.push(frame.bytes().to_vec());
        }
        frames
    }
}
