//! What a client sends first: requests for encryption, then a start-up message or a cancel request.

use std::time::Duration;

use pgwire::messages::cancel::CancelRequest;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::{GssEncRequest, SslRequest};
use tokio::time::{Instant, timeout_at};

use crate::channel::Channel;
use crate::startup::Packet;
use crate::{Error, ServerTls, Socket, Startup, socket};

/// PostgreSQL's default `authentication_timeout`.
pub(crate) const LOGIN_TIMEOUT: Duration = Duration::from_mins(1);
/// The first byte of a TLS handshake. No start-up packet is long enough to begin with it.
const TLS_HANDSHAKE: u8 = 0x16;

pub enum Opening {
    Startup(Startup),
    /// The process id and secret key of the session to cancel. The client's connection is already closed; use
    /// [`open_holding`] to close it only once the server has acted.
    Cancel(Vec<u8>),
    /// The client left without asking for anything, as a port check does.
    Closed,
}

/// Negotiates encryption and reads the client's first request, within a minute. On failure the client has been
/// told what is wrong.
pub async fn open(client: Socket, tls: Option<&ServerTls>) -> Result<Opening, Error> {
    Ok(open_holding(client, tls).await?.0)
}

/// Like [`open`], and also gives the socket on which a cancel request came. Drop it once the request has been
/// passed on: libpq waits for that before its next query, which a late cancel would otherwise hit.
pub async fn open_holding(client: Socket, tls: Option<&ServerTls>) -> Result<(Opening, Option<Socket>), Error> {
    // Boxed, so that the handshake's state does not stay part of every session's task.
    let negotiation = timeout_at(Instant::now() + LOGIN_TIMEOUT, Box::pin(negotiate(client, tls)));
    negotiation.await.map_err(|_| Error::protocol("the client sent no startup packet in time"))?
}

async fn negotiate(socket: Socket, tls: Option<&ServerTls>) -> Result<(Opening, Option<Socket>), Error> {
    let mut client = Channel::new(accept_direct_tls(socket, tls).await?);
    // Each kind of encryption may be asked for once, and neither inside TLS.
    let (mut ssl_done, mut gss_done) = (client.socket.is_tls(), client.socket.is_tls());
    loop {
        let packet = match client.read_packet().await {
            Ok(Some(packet)) => packet,
            Ok(None) => return Ok((Opening::Closed, None)),
            Err(error) => return Err(client.fail(error).await),
        };
        if !ssl_done && packet.len() == SslRequest::BODY_SIZE && SslRequest::is_ssl_request_packet(&packet) {
            client = answer_ssl_request(client, tls).await?;
            ssl_done = true;
            gss_done |= client.socket.is_tls();
        } else if !gss_done
            && packet.len() == GssEncRequest::BODY_SIZE
            && GssEncRequest::is_gss_enc_request_packet(&packet)
        {
            client.write(&[GssEncResponse::BYTE_REFUSE]).await?;
            gss_done = true;
        } else if CancelRequest::is_cancel_request_packet(&packet) {
            // A process id, and a key of 4 bytes, or up to 256 since protocol 3.2.
            return match packet.get(8..).filter(|key| (8..=260).contains(&key.len())) {
                Some(key) => Ok((Opening::Cancel(key.to_vec()), Some(client.socket))),
                None => Err(client.fail(Error::protocol("invalid length of cancel request")).await),
            };
        } else {
            return match Packet::read(packet).and_then(|packet| check_transport(&client.socket, tls).map(|()| packet)) {
                Ok(packet) => {
                    let binding = tls.filter(|_| client.socket.is_tls()).and_then(ServerTls::binding);
                    Ok((Opening::Startup(Startup { client, packet, binding }), None))
                }
                Err(error) => Err(client.fail(error).await),
            };
        }
    }
}

fn check_transport(socket: &Socket, tls: Option<&ServerTls>) -> Result<(), Error> {
    if matches!(socket, Socket::Tcp(_)) && tls.is_some_and(ServerTls::is_required) {
        return Err(Error::refused("28000", "pglarder requires TLS: connect with sslmode=require or stronger"));
    }
    Ok(())
}

async fn accept_direct_tls(socket: Socket, tls: Option<&ServerTls>) -> Result<Socket, Error> {
    let Socket::Tcp(stream) = socket else { return Ok(socket) };
    let mut first = [0];
    if !matches!(stream.peek(&mut first).await, Ok(1)) || first != [TLS_HANDSHAKE] {
        return Ok(Socket::Tcp(stream));
    }
    let tls = tls.ok_or_else(|| Error::protocol("the client began a TLS handshake, but no certificate is set up"))?;
    tls.accept(stream, true).await
}

async fn answer_ssl_request(mut client: Channel, tls: Option<&ServerTls>) -> Result<Channel, Error> {
    let (Some(tls), Socket::Tcp(stream)) = (tls, &client.socket) else {
        client.write(&[SslResponse::BYTE_REFUSE]).await?;
        return Ok(client);
    };
    // Plain text that arrives after this check is fed to the handshake, and fails it.
    if socket::has_unread(stream) {
        return Err(client.fail(Error::protocol("received unencrypted data after SSL request")).await);
    }
    client.write(&[SslResponse::BYTE_ACCEPT]).await?;
    match client.socket {
        Socket::Tcp(stream) => Ok(Channel::new(tls.accept(stream, false).await?)),
        _ => Ok(client),
    }
}
