//! What can go wrong before a session starts, and how much of it a client is told.

use std::io;

use crate::frame::{self, Malformed};

/// A failure to configure, connect or log in. Its text names the cause and never holds a password.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A connection string, address, certificate or key that cannot be used.
    #[error("{0}")]
    Config(String),
    /// No usable connection to the upstream server.
    #[error("could not connect to the upstream server at {address}: {cause}")]
    Connect { address: String, cause: String },
    /// The server's `ErrorResponse`.
    #[error("{message} (SQLSTATE {sqlstate})")]
    Server { sqlstate: String, message: String },
    /// A client that we turned away.
    #[error("{message}")]
    Refused { sqlstate: &'static str, message: String },
    /// The peer broke the protocol.
    #[error("{0}")]
    Protocol(String),
    /// A login needs a SCRAM verifier that the service role cannot read.
    #[error("{VERIFIER_ADVICE} (cause: {0})")]
    Verifier(String),
    /// The client hung up while logging in, as psql does before it prompts for a password.
    #[error("the client closed the connection while logging in")]
    Abandoned,
    #[error(transparent)]
    Io(#[from] io::Error),
}

const VERIFIER_ADVICE: &str = "pglarder cannot read this role's SCRAM verifier, which it needs when both the \
    client and the upstream connection use TLS: connect with channel_binding=disable, or let the service role \
    read pg_authid, or use TLS on only one of the two connections";

impl Error {
    /// The code of a server's `ErrorResponse`.
    pub fn sqlstate(&self) -> Option<&str> {
        match self {
            Self::Server { sqlstate, .. } => Some(sqlstate),
            _ => None,
        }
    }

    pub(crate) fn protocol(message: impl Into<String>) -> Self {
        Self::Protocol(message.into())
    }

    pub(crate) fn refused(sqlstate: &'static str, message: impl Into<String>) -> Self {
        Self::Refused { sqlstate, message: message.into() }
    }

    pub(crate) fn from_response(body: &[u8]) -> Self {
        let field = |code| String::from_utf8_lossy(frame::error_field(body, code).unwrap_or_default()).into_owned();
        Self::Server { sqlstate: field(b'C'), message: field(b'M') }
    }

    /// What an unauthenticated client is told. A server's error has already reached it verbatim.
    pub(crate) fn for_client(&self) -> Option<(&'static str, String)> {
        match self {
            Self::Server { .. } | Self::Abandoned => None,
            Self::Refused { sqlstate, message } => Some((sqlstate, message.clone())),
            Self::Protocol(message) => Some(("08P01", message.clone())),
            Self::Verifier(_) => Some(("28000", VERIFIER_ADVICE.to_owned())),
            Self::Config(_) | Self::Connect { .. } => Some(("08006", format!("pglarder {self}"))),
            Self::Io(cause) => Some(("08006", format!("pglarder lost a connection during login: {cause}"))),
        }
    }
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        Self::Protocol(malformed.to_string())
    }
}
