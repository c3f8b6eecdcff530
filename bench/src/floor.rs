//! A server that answers every query with the same row: the most that any cache could do over this socket.
//!
//! One thread, and one read and one write for each request.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::Result;

const LISTENER: Token = Token(usize::MAX);
/// No request of the benchmark comes near it. A client that sends more is dropped.
const BUFFER: usize = 8 << 10;
const PROTOCOL_MAJOR: [u8; 2] = [0, 3];

const WELCOME: &[u8] = b"R\0\0\0\x08\0\0\0\0S\0\0\0\x18server_version\x0015.0\0";
const COLUMNS: &[u8] = b"T\0\0\0\x1d\0\x01name\0\0\0\0\0\0\0\0\0\0\x19\xff\xff\xff\xff\xff\xff\0\0";
const ROW: &[u8] = b"D\0\0\0\x13\0\x01\0\0\0\x09product 1C\0\0\0\x0dSELECT 1\0";
const READY: &[u8] = b"Z\0\0\0\x05I";

struct Connection {
    socket: TcpStream,
    started: bool,
    input: Box<[u8]>,
    filled: usize,
}

pub fn serve(port: u16) -> Result<()> {
    let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port).into())?;
    let mut poll = Poll::new()?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut events, mut output) = (Events::with_capacity(1024), Vec::new());
    let mut connections: Vec<Option<Connection>> = Vec::new();
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        for event in &events {
            if event.token() == LISTENER {
                accept(&listener, &poll, &mut connections)?;
            } else if let Some(slot) = connections.get_mut(event.token().0)
                && let Some(connection) = slot
                && (event.is_read_closed() || connection.turn(&mut output).is_err())
            {
                *slot = None;
            }
        }
    }
}

fn accept(listener: &TcpListener, poll: &Poll, connections: &mut Vec<Option<Connection>>) -> io::Result<()> {
    while let Ok((mut socket, _)) = listener.accept() {
        let free = connections.iter().position(Option::is_none).unwrap_or(connections.len());
        socket.set_nodelay(true)?;
        poll.registry().register(&mut socket, Token(free), Interest::READABLE)?;
        let connection = Some(Connection { socket, started: false, input: vec![0; BUFFER].into(), filled: 0 });
        match connections.get_mut(free) {
            Some(slot) => *slot = connection,
            None => connections.push(connection),
        }
    }
    Ok(())
}

impl Connection {
    /// A read that does not fill the buffer has drained the socket, so no second one is needed.
    fn turn(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        self.filled += match self.socket.read(&mut self.input[self.filled..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            outcome => outcome?,
        };
        if self.filled == BUFFER {
            return Err(ErrorKind::InvalidData.into());
        }
        output.clear();
        let mut used = 0;
        while let Some(length) = answer(&self.input[used..self.filled], &mut self.started, output) {
            used += length;
        }
        self.input.copy_within(used..self.filled, 0);
        self.filled -= used;
        self.socket.write_all(output)
    }
}

/// Answers the first message and returns its length, if all of it is there.
fn answer(input: &[u8], started: &mut bool, output: &mut Vec<u8>) -> Option<usize> {
    let (tag, rest) = input.split_at_checked(usize::from(*started))?;
    let length = usize::try_from(u32::from_be_bytes(*rest.first_chunk()?)).ok()?;
    let body = rest.get(4..length)?;
    let replies: &[&[u8]] = match tag {
        [] if body.starts_with(&PROTOCOL_MAJOR) => {
            *started = true;
            &[WELCOME, READY]
        }
        [] => &[b"N"],
        b"Q" => &[COLUMNS, ROW, READY],
        b"P" => &[b"1\0\0\0\x04"],
        b"B" => &[b"2\0\0\0\x04"],
        b"C" => &[b"3\0\0\0\x04"],
        b"D" if body.starts_with(b"S") => &[b"t\0\0\0\x06\0\0", COLUMNS],
        b"D" => &[COLUMNS],
        b"E" => &[ROW],
        b"S" => &[READY],
        _ => &[],
    };
    for reply in replies {
        output.extend_from_slice(reply);
    }
    Some(tag.len() + length)
}
