//! What a client sends before it has logged in.

use pglarder_wire::{Opening, Socket, frame};

use crate::peer::converse;

const CANCEL: [u8; 4] = 80_877_102_u32.to_be_bytes();

#[derive(Debug, PartialEq)]
enum Outcome {
    Login { user: Vec<u8>, database: Vec<u8>, replication: bool },
    Cancel(Vec<u8>),
    Closed,
    Refused,
}

pub fn check(data: &[u8]) {
    let (outcome, answer) = converse(data, open);
    // Each request for encryption takes eight bytes, and is declined with one.
    let declined = answer.iter().take_while(|byte| **byte == b'N').count();
    assert!(declined <= 2);
    let (rest, answer) = (&data[8 * declined..], &answer[declined..]);
    assert_eq!(answer.is_empty(), outcome != Outcome::Refused);
    let packet = || &rest[4..u32::from_be_bytes(*rest.first_chunk().expect("a length")) as usize];
    match outcome {
        Outcome::Login { user, database, replication } => {
            assert_eq!(packet()[..2], [0, 3]);
            let parameter = |name| parameter(&packet()[4..], name);
            assert_eq!(Some(&*user), parameter(b"user"));
            assert_eq!(database, parameter(b"database").unwrap_or(&user));
            assert!(replication || !matches!(parameter(b"replication"), Some(b"true" | b"on" | b"1" | b"database")));
        }
        Outcome::Cancel(key) => assert_eq!(packet(), [&CANCEL, &*key].concat()),
        Outcome::Closed => assert_eq!(rest, b""),
        Outcome::Refused => {
            let (tag, body) = frame::split(answer).next().expect("a whole frame");
            assert_eq!((tag, frame::HEADER_LEN + body.len()), (b'E', answer.len()));
            assert_eq!(frame::error_field(body, b'V'), Some(&b"FATAL"[..]));
        }
    }
}

async fn open(socket: Socket) -> Outcome {
    match pglarder_wire::open(socket, None).await {
        Ok(Opening::Startup(startup)) => Outcome::Login {
            user: startup.user().to_vec(),
            database: startup.database().to_vec(),
            replication: startup.is_replication(),
        },
        Ok(Opening::Cancel(key)) => Outcome::Cancel(key),
        Ok(Opening::Closed) => Outcome::Closed,
        Err(_) => Outcome::Refused,
    }
}

/// As the server reads a name: the last value, cut to 63 bytes, unless it is empty.
fn parameter<'a>(parameters: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let strings: Vec<_> = parameters.split(|byte| *byte == 0).collect();
    let [_, value] = strings.as_chunks().0.iter().rfind(|[key, _]| *key == name)?;
    Some(&value[..value.len().min(63)]).filter(|value| !value.is_empty())
}
