//! A server's authentication requests.

use bytes::Bytes;
use pgwire::messages::startup::SASLInitialResponse;

use crate::channel::Frame;
use crate::{Error, frame};

pub(crate) const SCRAM: &str = "SCRAM-SHA-256";
pub(crate) const SCRAM_PLUS: &str = "SCRAM-SHA-256-PLUS";

/// Unlike pgwire's type, this has room for methods that it does not know, which are relayed.
pub(crate) enum Request<'a> {
    Ok,
    Password,
    Md5([u8; 4]),
    Sasl(Vec<&'a [u8]>),
    SaslContinue(&'a [u8]),
    SaslFinal(&'a [u8]),
    Other(u32),
}

impl<'a> Request<'a> {
    /// Reads a frame from before `AuthenticationOk`. A notice or a protocol negotiation is `None`.
    pub fn read(frame: &'a Frame) -> Result<Option<Self>, Error> {
        let (code, mut data) = match (frame.tag(), frame.body().split_first_chunk()) {
            (b'R', Some((code, data))) => (u32::from_be_bytes(*code), data),
            (b'E', _) => return Err(Error::from_response(frame.body())),
            (b'N' | b'v', _) => return Ok(None),
            _ => return Err(unexpected()),
        };
        Ok(Some(match code {
            0 => Self::Ok,
            3 => Self::Password,
            5 => Self::Md5(data.try_into().map_err(|_| unexpected())?),
            10 => {
                let mut mechanisms = Vec::new();
                while let Some((name @ [_, ..], rest)) = frame::cstr(data) {
                    mechanisms.push(name);
                    data = rest;
                }
                Self::Sasl(mechanisms)
            }
            11 => Self::SaslContinue(data),
            12 => Self::SaslFinal(data),
            code => Self::Other(code),
        }))
    }
}

pub(crate) fn scram_initial_response(bound: bool, message: &[u8]) -> SASLInitialResponse {
    let mechanism = if bound { SCRAM_PLUS } else { SCRAM };
    SASLInitialResponse::new(mechanism.to_owned(), Some(Bytes::copy_from_slice(message)))
}

pub(crate) fn unexpected() -> Error {
    Error::protocol("the upstream server sent an unexpected message during login")
}
