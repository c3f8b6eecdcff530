//! Relays a client's login.
//!
//! Every method passes through unread except SCRAM, whose channel binding is made to detect a relay:
//!
//! | Client | Upstream | What happens |
//! |---|---|---|
//! | any | plain | No binding is offered. A TLS client says that it could have bound (`y`), which the server accepts. |
//! | plain | TLS | `-PLUS` is taken off the offer, and the client says that it cannot bind (`n`). |
//! | TLS | TLS | The server would refuse both `y` and a binding to our certificate, so we [`bridge`] two exchanges. A client that says `n` is relayed. |

mod bridge;
pub(crate) mod request;
mod scram;

use std::pin::Pin;

use bytes::BytesMut;
use pgwire::messages::startup::Authentication;

use self::request::Request;
use crate::channel::{Channel, Frame};
use crate::upstream::Identity;
use crate::{Canceller, Error, Socket, Startup, Upstream};

/// A source of roles' stored passwords.
pub trait Verifiers: Send + Sync {
    /// The role's current `pg_authid.rolpassword`: `None` if there is no such role or it has no password, and an
    /// error if that cannot be found out.
    fn scram_verifier<'a>(
        &'a self,
        role: &'a str,
    ) -> Pin<Box<dyn Future<Output = Result<Option<String>, String>> + Send + 'a>>;
}

/// A client that has been sent `AuthenticationOk`, and its own upstream connection.
pub struct LoggedIn {
    pub client: Socket,
    pub server: Socket,
    /// Bytes already read from the client and not passed on.
    pub from_client: BytesMut,
    /// Bytes already read from the server and not passed on.
    pub from_server: BytesMut,
    pub canceller: Canceller,
}

pub(crate) async fn relay(
    startup: &mut Startup,
    upstream: &Upstream,
    verifiers: &dyn Verifiers,
) -> Result<(Channel, Canceller), Error> {
    let (mut server, mut frames) = upstream.start(startup.packet.bytes(), Identity::Client).await?;
    let canceller = Canceller::new(upstream, &server.socket);
    let mut challenged = false;
    loop {
        let frame = if let Some(frame) = frames.pop_front() {
            frame
        } else {
            // The client is read only while it owes an answer, so queries that it sends early stay unread.
            // GSSAPI may end on a challenge that needs none, so the server is read all the time.
            tokio::select! {
                biased;
                frame = server.read_frame() => frame?,
                answer = read_answer(&mut startup.client), if challenged => {
                    server.write(answer?.bytes()).await?;
                    challenged = false;
                    continue;
                }
            }
        };
        match pass_unless_request(&frame, &mut startup.client).await? {
            None => {}
            Some(Request::Sasl(mechanisms)) if mechanisms.contains(&request::SCRAM_PLUS.as_bytes()) => {
                if startup.client.socket.is_tls() {
                    bridge::run(startup, &mut server, &mechanisms, verifiers).await?;
                } else {
                    startup.client.send(&offer(&mechanisms, false)).await?;
                    challenged = true;
                }
            }
            Some(request) => {
                startup.client.write(frame.bytes()).await?;
                if matches!(request, Request::Ok) {
                    return Ok((server, canceller));
                }
                challenged = !matches!(request, Request::SaslFinal(_));
            }
        }
    }
}

/// Passes on an error, a notice or a protocol negotiation. An authentication request is left to the caller.
async fn pass_unless_request<'a>(frame: &'a Frame, client: &mut Channel) -> Result<Option<Request<'a>>, Error> {
    if matches!(frame.tag(), b'E' | b'N' | b'v') {
        client.write(frame.bytes()).await?;
    }
    Request::read(frame)
}

async fn read_answer(client: &mut Channel) -> Result<Frame, Error> {
    match client.read_frame().await {
        Ok(frame) if frame.tag() == b'p' => Ok(frame),
        Ok(frame) if frame.tag() == b'X' => Err(Error::Abandoned),
        Ok(frame) => Err(Error::protocol(format!("expected password response, got message type {}", frame.tag()))),
        Err(Error::Io(_)) => Err(Error::Abandoned),
        Err(error) => Err(error),
    }
}

/// The server's SASL mechanisms, with or without channel binding.
fn offer(mechanisms: &[&[u8]], binding: bool) -> Authentication {
    let names = mechanisms.iter().map(|name| String::from_utf8_lossy(name).into_owned());
    Authentication::SASL(names.filter(|name| binding || name != request::SCRAM_PLUS).collect())
}
