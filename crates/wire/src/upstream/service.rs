//! The service role's own login.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use pgwire::messages::startup::{SASLResponse, Startup};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

use super::{Identity, Upstream};
use crate::channel::{Channel, Frame};
use crate::login::request::{self, Request, SCRAM, SCRAM_PLUS};
use crate::{Error, Socket, compose, tls};

impl Upstream {
    /// Logs in as the service role (trust, certificate, password, MD5 or SCRAM) and reads up to `ReadyForQuery`,
    /// and not a byte further. `parameters` take precedence over `application_name` and `options`.
    pub async fn log_in(&self, database: &str, parameters: &[(&str, &str)]) -> Result<Socket, Error> {
        let configured = [("application_name", self.application_name()), ("options", self.options())];
        let mut startup = Startup::new();
        startup.parameters = (configured.into_iter().filter_map(|(name, value)| Some((name, value?))))
            .chain(parameters.iter().copied())
            .chain([("user", self.user()), ("database", database)])
            .map(|(name, value)| (compose::text(name), compose::text(value)))
            .collect();
        let mut packet = BytesMut::new();
        compose::put(&mut packet, &startup);

        let (server, pending) = self.start(&packet, Identity::Service).await?;
        let mut login = Login { server, pending, user: self.user(), password: self.password_for(database) };
        self.in_time(login.run()).await?;
        Ok(login.server.socket)
    }
}

struct Login<'a> {
    server: Channel,
    pending: VecDeque<Frame>,
    user: &'a str,
    password: Option<&'a [u8]>,
}

impl Login<'_> {
    async fn run(&mut self) -> Result<(), Error> {
        let frame = self.next_request().await?;
        match Request::read(&frame)? {
            Some(Request::Ok) => return self.await_ready().await,
            Some(Request::Password) => self.send_password(self.password()?.to_vec()).await?,
            Some(Request::Md5(salt)) => {
                self.send_password(md5_hash(self.user.as_bytes(), self.password()?, salt).into_bytes()).await?;
            }
            Some(Request::Sasl(mechanisms)) => self.scram(&mechanisms).await?,
            Some(Request::Other(code)) => return Err(unsupported(&format!("method {code}"))),
            _ => return Err(request::unexpected()),
        }
        match Request::read(&self.next_request().await?)? {
            Some(Request::Ok) => self.await_ready().await,
            _ => Err(request::unexpected()),
        }
    }

    async fn scram(&mut self, mechanisms: &[&[u8]]) -> Result<(), Error> {
        let offers = |name: &str| mechanisms.contains(&name.as_bytes());
        let (bound, binding) = match tls::peer_binding(&self.server.socket) {
            Some(hash) if offers(SCRAM_PLUS) => (true, ChannelBinding::tls_server_end_point(hash)),
            _ if !offers(SCRAM) => return Err(unsupported("a SASL mechanism")),
            Some(_) => (false, ChannelBinding::unrequested()),
            None => (false, ChannelBinding::unsupported()),
        };
        let failed = |cause| Error::protocol(format!("SCRAM exchange with the upstream server: {cause}"));
        let mut scram = ScramSha256::new(self.password()?, binding);
        self.server.send(&request::scram_initial_response(bound, scram.message())).await?;
        match Request::read(&self.next_request().await?)? {
            Some(Request::SaslContinue(challenge)) => scram.update(challenge).map_err(failed)?,
            _ => return Err(request::unexpected()),
        }
        self.server.send(&SASLResponse::new(Bytes::copy_from_slice(scram.message()))).await?;
        match Request::read(&self.next_request().await?)? {
            Some(Request::SaslFinal(signature)) => scram.finish(signature).map_err(failed),
            _ => Err(request::unexpected()),
        }
    }

    fn password(&self) -> Result<&[u8], Error> {
        self.password.ok_or_else(|| {
            Error::Config(format!(
                "the server asks for the password of {:?}: give it in the connection string, PGPASSWORD or a passfile",
                self.user
            ))
        })
    }

    async fn send_password(&mut self, password: Vec<u8>) -> Result<(), Error> {
        let mut out = BytesMut::new();
        compose::raw(&mut out, b'p', &[&password, b"\0"]);
        self.server.write(&out).await
    }

    async fn next_request(&mut self) -> Result<Frame, Error> {
        loop {
            let frame = match self.pending.pop_front() {
                Some(frame) => frame,
                None => self.server.read_frame().await?,
            };
            if Request::read(&frame)?.is_some() {
                return Ok(frame);
            }
        }
    }

    async fn await_ready(&mut self) -> Result<(), Error> {
        loop {
            let frame = self.server.read_frame().await?;
            match frame.tag() {
                b'Z' => return Ok(()),
                b'E' => return Err(Error::from_response(frame.body())),
                b'S' | b'K' | b'N' => {}
                _ => return Err(request::unexpected()),
            }
        }
    }
}

fn unsupported(method: &str) -> Error {
    Error::Config(format!(
        "the server asks the service role for {method}, which is not supported: use scram-sha-256 or cert in pg_hba.conf"
    ))
}
