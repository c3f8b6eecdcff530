//! A client's start-up message.

use bytes::BytesMut;
use tokio::time::timeout;

use crate::channel::Channel;
use crate::opening::LOGIN_TIMEOUT;
use crate::{Error, LoggedIn, Upstream, Verifiers, frame, login};

/// PostgreSQL cuts role and database names to this many bytes.
const NAME_LIMIT: usize = 63;

/// A client that has asked to log in.
pub struct Startup {
    pub(crate) client: Channel,
    pub(crate) packet: Packet,
    /// The channel-binding data of our certificate, if the client is using it.
    pub(crate) binding: Option<Vec<u8>>,
}

impl Startup {
    /// The role, as the server will read it.
    pub fn user(&self) -> &[u8] {
        self.packet.user()
    }

    /// The database, as the server will read it.
    pub fn database(&self) -> &[u8] {
        self.packet.name(b"database").unwrap_or(self.user())
    }

    /// False only if every `replication` parameter is one of PostgreSQL's spellings of false.
    pub fn is_replication(&self) -> bool {
        let is_false = |value: &[u8]| {
            let value = value.to_ascii_lowercase();
            let abbreviates = |word: &[u8], least| value.len() >= least && word.starts_with(&value);
            abbreviates(b"false", 1) || abbreviates(b"no", 1) || abbreviates(b"off", 2) || value == b"0"
        };
        self.packet.parameters().any(|(name, value)| name == b"replication" && !is_false(value))
    }

    /// Whether it may give this setting a value, as a parameter or among its `options`.
    pub fn may_set(&self, setting: &str) -> bool {
        let names =
            |text: &[u8]| String::from_utf8_lossy(text).to_ascii_lowercase().replace('-', "_").contains(setting);
        self.packet.parameters().any(|(name, value)| names(if name == b"options" { value } else { name }))
    }

    /// Turns the client away with a FATAL error.
    pub async fn refuse(mut self, sqlstate: &str, message: &str) {
        self.client.close(Some((sqlstate, message))).await;
    }

    /// Relays the login until `AuthenticationOk` has been passed on, within a minute. On failure the client has
    /// been told why.
    pub async fn log_in(mut self, upstream: &Upstream, verifiers: &dyn Verifiers) -> Result<LoggedIn, Error> {
        let outcome = timeout(LOGIN_TIMEOUT, Box::pin(login::relay(&mut self, upstream, verifiers))).await;
        match outcome.unwrap_or_else(|_| Err(Error::refused("57014", "canceling authentication due to timeout"))) {
            Ok((server, canceller)) => Ok(LoggedIn {
                client: self.client.socket,
                server: server.socket,
                from_client: self.client.partial,
                from_server: server.partial,
                canceller,
            }),
            Err(error) => Err(self.client.fail(error).await),
        }
    }
}

/// A well-formed start-up packet, kept as it arrived: the server negotiates the minor version and `_pq_.` options.
pub(crate) struct Packet(BytesMut);

impl Packet {
    pub fn read(bytes: BytesMut) -> Result<Self, Error> {
        let Some(&[_, _, _, _, major @ .., minor_high, minor_low]) = bytes.first_chunk::<8>() else {
            return Err(Error::protocol("invalid length of startup packet"));
        };
        let (major, minor) = (u16::from_be_bytes(major), u16::from_be_bytes([minor_high, minor_low]));
        if major != 3 {
            let message = format!("unsupported frontend protocol {major}.{minor}: pglarder supports version 3");
            return Err(Error::refused("0A000", message));
        }
        let packet = Self(bytes);
        let used: usize = packet.parameters().map(|(name, value)| name.len() + value.len() + 2).sum();
        if packet.0.get(8 + used..) != Some(&[0]) {
            return Err(Error::protocol("invalid startup packet layout: expected terminator as last byte"));
        }
        if packet.user().is_empty() {
            return Err(Error::refused("28000", "no PostgreSQL user name specified in startup packet"));
        }
        Ok(packet)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn user(&self) -> &[u8] {
        self.name(b"user").unwrap_or_default()
    }

    /// As in PostgreSQL, the last of several values counts, and an empty one is no value.
    fn name(&self, parameter: &[u8]) -> Option<&[u8]> {
        let (_, value) = self.parameters().filter(|(name, _)| *name == parameter).last()?;
        Some(value.get(..NAME_LIMIT).unwrap_or(value)).filter(|value| !value.is_empty())
    }

    fn parameters(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = self.0.get(8..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (name, after) = frame::cstr(rest).filter(|(name, _)| !name.is_empty())?;
            let (value, after) = frame::cstr(after)?;
            rest = after;
            Some((name, value))
        })
    }
}
