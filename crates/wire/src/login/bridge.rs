//! SCRAM with TLS on both legs: two exchanges side by side, each bound to its own certificate.
//!
//! The client's proof and the stored verifier yield the client key, which makes our proof to the server. The salt
//! comes from the server, which invents a stable one for an unknown role, and a wrong proof is followed by a wrong
//! proof upstream. So the server words, logs and delays every refusal, and we reveal nothing that it would not.

use pgwire::messages::startup::{Authentication, SASLResponse};

use super::request::{self, Request, SCRAM, SCRAM_PLUS};
use super::scram::{self, BOUND, COULD_BIND, ClientFinal, ClientFirst, Key, UNBOUND, Verifier};
use super::{Verifiers, offer, pass_unless_request, read_answer};
use crate::channel::{Channel, Frame};
use crate::{Error, Startup, frame, tls};

/// Answers the server's offer of `mechanisms`, and returns when the server is next to speak and the rest can be
/// relayed.
pub(super) async fn run(
    startup: &mut Startup,
    server: &mut Channel,
    mechanisms: &[&[u8]],
    verifiers: &dyn Verifiers,
) -> Result<(), Error> {
    startup.client.send(&offer(mechanisms, startup.binding.is_some())).await?;
    let answer = read_answer(&mut startup.client).await?;
    let Some(first) = needs_bridge(answer.body(), startup.binding.is_some())? else {
        return server.write(answer.bytes()).await;
    };
    let verifier = look_up(startup.user(), verifiers).await?;

    let upstream_hash = tls::peer_binding(&server.socket);
    let header = if upstream_hash.is_some() { BOUND } else { UNBOUND };
    let our_nonce = scram::nonce()?;
    let our_first = format!("n=,r={our_nonce}");
    server.send(&request::scram_initial_response(header == BOUND, format!("{header}{our_first}").as_bytes())).await?;
    let frame = next_request(server, &mut startup.client).await?;
    let Some(Request::SaslContinue(server_first)) = Request::read(&frame)? else { return Err(request::unexpected()) };
    let server_first = str::from_utf8(server_first).map_err(|_| request::unexpected())?;
    let (nonce, salt_and_iterations) = (server_first.strip_prefix("r=").and_then(|rest| rest.split_once(',')))
        .filter(|(nonce, _)| nonce.starts_with(&our_nonce))
        .ok_or_else(request::unexpected)?;

    let (client_key, client_transcript) = challenge(startup, &first, salt_and_iterations, &verifier).await?;
    let accepted = verifier.accepts(&client_key);
    let decoy = scram::random()?;

    let our_final = format!("c={},r={nonce}", scram::binding(header, upstream_hash.as_deref()));
    let transcript = format!("{our_first},{server_first},{our_final}");
    let proof = verifier.mask(if accepted { client_key } else { decoy }, &transcript);
    server.send(&SASLResponse::new(format!("{our_final},p={}", scram::encode(&proof)).into())).await?;
    let frame = next_request(server, &mut startup.client).await?;
    match Request::read(&frame)? {
        Some(Request::SaslFinal(signature))
            if accepted && scram::same(signature, verifier.server_final(&transcript).as_bytes()) =>
        {
            startup.client.send(&Authentication::SASLFinal(verifier.server_final(&client_transcript).into())).await
        }
        _ => Err(Error::protocol("the upstream server did not prove that it knows the password")),
    }
}

/// The client's first message, unless the server can take it as it is.
fn needs_bridge(body: &[u8], offered_binding: bool) -> Result<Option<ClientFirst<'_>>, Error> {
    let (mechanism, rest) = frame::cstr(body).ok_or_else(malformed)?;
    let bound = mechanism == SCRAM_PLUS.as_bytes();
    if !bound && mechanism != SCRAM.as_bytes() {
        return Ok(None);
    }
    let (len, message) = rest.split_first_chunk().ok_or_else(malformed)?;
    if usize::try_from(u32::from_be_bytes(*len)) != Ok(message.len()) {
        return Err(malformed());
    }
    let first = ClientFirst::parse(message).ok_or_else(malformed)?;
    match (first.header, bound, offered_binding) {
        (UNBOUND, false, _) => Ok(None),
        (BOUND, true, true) | (COULD_BIND, false, false) => Ok(Some(first)),
        // Among these is a `y` after we offered binding: somebody took it off the offer.
        _ => Err(Error::refused("28000", "SCRAM channel binding negotiation error")),
    }
}

async fn look_up(role: &[u8], verifiers: &dyn Verifiers) -> Result<Verifier, Error> {
    let role = str::from_utf8(role).map_err(|_| Error::Verifier("the role's name is not UTF-8".to_owned()))?;
    let stored = verifiers.scram_verifier(role).await.map_err(Error::Verifier)?;
    let unmatchable = Verifier::unmatchable()?;
    Ok(stored.as_deref().and_then(Verifier::parse).unwrap_or(unmatchable))
}

/// Gets the client's proof. Returns the key that it implies, right or wrong, and the exchange's transcript.
async fn challenge(
    startup: &mut Startup,
    first: &ClientFirst<'_>,
    salt_and_iterations: &str,
    verifier: &Verifier,
) -> Result<(Key, String), Error> {
    let nonce = format!("{}{}", first.nonce, scram::nonce()?);
    let challenge = format!("r={nonce},{salt_and_iterations}");
    startup.client.send(&Authentication::SASLContinue(challenge.clone().into())).await?;
    let answer = read_answer(&mut startup.client).await?;
    let last = ClientFinal::parse(answer.body()).ok_or_else(malformed)?;
    if !scram::same(last.binding.as_bytes(), scram::binding(first.header, startup.binding.as_deref()).as_bytes()) {
        return Err(Error::refused("28000", "SCRAM channel binding check failed"));
    }
    if !scram::same(last.nonce.as_bytes(), nonce.as_bytes()) {
        return Err(Error::protocol("invalid SCRAM response: the nonce does not match"));
    }
    let transcript = format!("{},{challenge},{}", first.bare, last.without_proof);
    Ok((verifier.mask(last.proof, &transcript), transcript))
}

async fn next_request(server: &mut Channel, client: &mut Channel) -> Result<Frame, Error> {
    loop {
        let frame = server.read_frame().await?;
        if pass_unless_request(&frame, client).await?.is_some() {
            return Ok(frame);
        }
    }
}

fn malformed() -> Error {
    Error::protocol("malformed SCRAM message")
}
