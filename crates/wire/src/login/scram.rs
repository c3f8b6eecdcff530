//! The messages and arithmetic of SCRAM-SHA-256 (RFC 5802), for a party that has a verifier and no password.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac};
use subtle::ConstantTimeEq;

use crate::Error;

pub(super) type Key = [u8; 32];

pub(super) const BOUND: &str = "p=tls-server-end-point,,";
pub(super) const COULD_BIND: &str = "y,,";
pub(super) const UNBOUND: &str = "n,,";

/// The keys of `SCRAM-SHA-256$iterations:salt$StoredKey:ServerKey`.
pub(super) struct Verifier {
    stored_key: Key,
    server_key: Key,
}

impl Verifier {
    pub fn parse(text: &str) -> Option<Self> {
        let (_, keys) = text.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?;
        let (stored_key, server_key) = keys.split_once(':')?;
        Some(Self { stored_key: decode_key(stored_key)?, server_key: decode_key(server_key)? })
    }

    /// Matches no password. It stands in for a missing verifier, so that both cases do the same work.
    pub fn unmatchable() -> Result<Self, Error> {
        Ok(Self { stored_key: random()?, server_key: random()? })
    }

    /// Turns a client key into its proof for this exchange, and a proof back into the key.
    pub fn mask(&self, mut value: Key, transcript: &str) -> Key {
        for (byte, mask) in value.iter_mut().zip(sign(&self.stored_key, transcript).as_ref()) {
            *byte ^= mask;
        }
        value
    }

    pub fn accepts(&self, client_key: &Key) -> bool {
        same(digest::digest(&digest::SHA256, client_key).as_ref(), &self.stored_key)
    }

    /// The message by which a server proves that it has this verifier.
    pub fn server_final(&self, transcript: &str) -> String {
        format!("v={}", encode(sign(&self.server_key, transcript).as_ref()))
    }
}

/// A client's first message, split into its channel-binding header and the rest.
pub(super) struct ClientFirst<'a> {
    pub header: &'static str,
    pub bare: &'a str,
    pub nonce: &'a str,
}

impl<'a> ClientFirst<'a> {
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let message = str::from_utf8(message).ok()?;
        let (header, bare) = [BOUND, COULD_BIND, UNBOUND]
            .into_iter()
            .find_map(|header| Some((header, message.strip_prefix(header)?)))?;
        // The name is ignored, as in PostgreSQL: the start-up message says who logs in.
        let nonce = bare.strip_prefix("n=")?.split(',').nth(1)?.strip_prefix("r=")?;
        nonce.bytes().all(|byte| byte.is_ascii_graphic()).then_some(Self { header, bare, nonce })
    }
}

pub(super) struct ClientFinal<'a> {
    pub without_proof: &'a str,
    pub binding: &'a str,
    pub nonce: &'a str,
    pub proof: Key,
}

impl<'a> ClientFinal<'a> {
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let (without_proof, proof) = str::from_utf8(message).ok()?.rsplit_once(",p=")?;
        let mut attributes = without_proof.split(',');
        let binding = attributes.next()?.strip_prefix("c=")?;
        let nonce = attributes.next()?.strip_prefix("r=")?;
        Some(Self { without_proof, binding, nonce, proof: decode_key(proof)? })
    }
}

/// The `c=` attribute that goes with a header and a certificate's hash.
pub(super) fn binding(header: &str, certificate_hash: Option<&[u8]>) -> String {
    let data = certificate_hash.filter(|_| header == BOUND).unwrap_or_default();
    encode(&[header.as_bytes(), data].concat())
}

pub(super) fn nonce() -> Result<String, Error> {
    Ok(encode(&random::<18>()?))
}

pub(super) fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| std::io::Error::other("no random numbers are available"))?;
    Ok(bytes)
}

/// Equality in constant time.
pub(super) fn same(left: &[u8], right: &[u8]) -> bool {
    left.ct_eq(right).into()
}

pub(super) fn encode(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

fn decode_key(text: &str) -> Option<Key> {
    STANDARD.decode(text).ok()?.try_into().ok()
}

fn sign(key: &Key, transcript: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), transcript.as_bytes())
}
