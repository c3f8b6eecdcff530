//! Reaches the server on the transport that `sslmode` asks for.

use std::collections::VecDeque;
use std::fmt::Display;
use std::net::SocketAddr;

use bytes::BytesMut;
use pgwire::messages::response::SslResponse;
use pgwire::messages::startup::SslRequest;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::{Identity, Upstream};
use crate::channel::{Channel, Frame};
use crate::tls::client::Mode;
use crate::{Error, ListenAddress, Socket, compose, frame, socket};

impl Upstream {
    /// Connects and negotiates TLS, within `connect_timeout`. Presents no client certificate.
    pub async fn connect(&self) -> Result<Socket, Error> {
        self.in_time(self.dial(None, Identity::Client)).await
    }

    /// Like [`Self::connect`], with the service role's certificate if it has one. Never use it for a client.
    pub async fn connect_service(&self) -> Result<Socket, Error> {
        self.in_time(self.dial(None, Identity::Service)).await
    }

    /// Sends a start-up packet and reads the first answer, with any protocol negotiation ahead of it. If
    /// `pg_hba.conf` refuses the transport and `sslmode` permits the other one, tries that.
    pub(crate) async fn start(&self, packet: &[u8], identity: Identity) -> Result<(Channel, VecDeque<Frame>), Error> {
        let is_refusal =
            |frame: &Frame| frame.tag() == b'E' && frame::error_field(frame.body(), b'C') == Some(b"28000");
        let (server, answer) = self.in_time(self.attempt(packet, identity)).await?;
        if answer.iter().any(is_refusal)
            && server.socket.is_tls() == (self.0.tls.mode == Mode::Prefer)
            && let Some(other) = self.fallback()
            && let Ok(second) = other.in_time(other.attempt(packet, identity)).await
            && !second.1.iter().any(is_refusal)
        {
            return Ok(second);
        }
        Ok((server, answer))
    }

    async fn attempt(&self, packet: &[u8], identity: Identity) -> Result<(Channel, VecDeque<Frame>), Error> {
        let mut server = Channel::new(self.dial(None, identity).await?);
        let exchange = async {
            server.write(packet).await?;
            let mut answer = VecDeque::from([server.read_frame().await?]);
            if answer.iter().any(|frame| frame.tag() == b'v') {
                answer.push_back(server.read_frame().await?);
            }
            Ok::<_, Error>(answer)
        };
        let answer = exchange.await.map_err(|cause| self.unreachable(cause))?;
        Ok((server, answer))
    }

    /// Connects to `address`, or else to the first of the host's addresses that answers.
    pub(super) async fn dial(&self, address: Option<SocketAddr>, identity: Identity) -> Result<Socket, Error> {
        let tls = &self.0.tls;
        if self.0.is_unix() {
            let stream = UnixStream::connect(self.0.socket_path()).await;
            return stream.map(Socket::Unix).map_err(|cause| self.unreachable(cause));
        }
        let mut stream = self.dial_tcp(address).await?;
        if tls.mode <= Mode::Allow {
            return Ok(Socket::Tcp(stream));
        }
        if !tls.direct && !request_tls(&mut stream).await.map_err(|cause| self.unreachable(cause))? {
            return match tls.mode {
                Mode::Prefer => Ok(Socket::Tcp(stream)),
                _ => Err(self.unreachable("the server does not support TLS, which sslmode requires")),
            };
        }
        let connector = tls.connector(self.host(), identity).await.map_err(|cause| self.unreachable(cause))?;
        match tls.handshake(&connector, self.host(), stream).await {
            Ok(socket) => Ok(socket),
            Err(cause) if tls.mode == Mode::Prefer => {
                tracing::debug!(%cause, "the upstream TLS handshake failed, so sslmode=prefer goes on without");
                Ok(Socket::Tcp(self.dial_tcp(address).await?))
            }
            Err(cause) => Err(self.unreachable(format_args!("TLS handshake: {cause}"))),
        }
    }

    async fn dial_tcp(&self, address: Option<SocketAddr>) -> Result<TcpStream, Error> {
        let stream = match address {
            Some(address) => TcpStream::connect(address).await,
            None => TcpStream::connect((self.host(), self.port())).await,
        };
        stream.inspect(socket::tune).map_err(|cause| self.unreachable(cause))
    }

    pub(super) async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let work = Box::pin(work);
        let Some(limit) = self.0.connect_timeout else { return work.await };
        let late = |_| self.unreachable(format_args!("no answer within connect_timeout ({} s)", limit.as_secs()));
        tokio::time::timeout(limit, work).await.map_err(late)?
    }

    fn unreachable(&self, cause: impl Display) -> Error {
        let address = if self.0.is_unix() {
            ListenAddress::Unix(self.0.socket_path())
        } else {
            ListenAddress::Tcp { host: self.host().to_owned(), port: self.port() }
        };
        Error::Connect { address: address.to_string(), cause: cause.to_string() }
    }
}

/// Whether the server agrees to TLS. Reads one byte only, so later plain text is fed to the handshake and fails it.
async fn request_tls(stream: &mut TcpStream) -> Result<bool, Error> {
    let mut request = BytesMut::new();
    compose::put(&mut request, &SslRequest::new());
    stream.write_all(&request).await?;
    match stream.read_u8().await? {
        SslResponse::BYTE_ACCEPT if socket::has_unread(stream) => {
            Err(Error::protocol("received unencrypted data after SSL response"))
        }
        SslResponse::BYTE_ACCEPT => Ok(true),
        SslResponse::BYTE_REFUSE => Ok(false),
        // Its text is not shown, since nothing has yet proved who sent it.
        b'E' => Err(Error::protocol("the server answered the SSL request with an error")),
        _ => Err(Error::protocol("the answer to the SSL request is not PostgreSQL's")),
    }
}
