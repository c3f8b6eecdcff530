//! Passes cancel requests on.

use std::net::SocketAddr;

use tokio::io::AsyncReadExt;

use super::{Identity, Upstream};
use crate::channel::Channel;
use crate::tls::client::Mode;
use crate::{Error, Socket};

const CANCEL_REQUEST_CODE: u32 = 80_877_102;

/// The way back to the server that one session reached, whatever its host name resolves to by now.
#[derive(Clone, Debug)]
pub struct Canceller {
    upstream: Upstream,
    address: Option<SocketAddr>,
}

impl Canceller {
    pub(crate) fn new(upstream: &Upstream, session: &Socket) -> Self {
        // The key travels as privately as the session that it came from.
        let upstream = match (upstream.0.tls.mode, session.is_tls()) {
            (Mode::Allow | Mode::Prefer, true) => upstream.with_mode(Mode::Require),
            (Mode::Prefer, false) => upstream.with_mode(Mode::Disable),
            _ => upstream.clone(),
        };
        Self { upstream, address: session.peer_address() }
    }

    /// Sends a process id and secret key. Returns once the server has closed the connection, by when it has
    /// signalled the session.
    pub async fn cancel(&self, key: &[u8]) -> Result<(), Error> {
        let len = u32::try_from(key.len() + 8).map_err(|_| Error::protocol("invalid length of cancel request"))?;
        let request = [&len.to_be_bytes(), &CANCEL_REQUEST_CODE.to_be_bytes(), key].concat();
        let exchange = async {
            let mut server = Channel::new(self.upstream.dial(self.address, Identity::Client).await?);
            server.write(&request).await?;
            // The server never answers, and a reset is as good as a close.
            while let Ok(1..) = server.socket.read(&mut [0; 64]).await {}
            Ok(())
        };
        self.upstream.in_time(exchange).await
    }
}

impl Upstream {
    /// Passes on a cancel request for a session that is not one of ours.
    pub async fn cancel(&self, key: &[u8]) -> Result<(), Error> {
        Canceller { upstream: self.clone(), address: None }.cancel(key).await
    }
}
