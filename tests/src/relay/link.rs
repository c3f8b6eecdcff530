//! Moves one connection's bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use super::state::Shared;
use super::{Class, Direction};
use crate::frames::{CANCEL_REQUEST, GSS_REQUEST, SSL_REQUEST};

/// Once this many reads are held or delayed, the sender feels back-pressure.
const QUEUED_READS: usize = 256;
const READ_SIZE: usize = 16 * 1024;
const LONGEST_STARTUP: usize = 10_000;

pub(super) fn serve(shared: &Shared, proxy: &TcpStream, server_port: u16) -> io::Result<()> {
    let (class, startup) = read_startup(proxy)?;
    let server = TcpStream::connect((Ipv4Addr::LOCALHOST, server_port))?;
    proxy.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let Some(id) = shared.lock().add(class, [proxy.try_clone()?, server.try_clone()?]) else { return Ok(()) };
    let pump = Pump { shared, id, class };
    thread::scope(|scope| {
        scope.spawn(|| pump.run(Direction::ToServer, startup.chain(proxy), &server));
        pump.run(Direction::ToProxy, &server, proxy);
        // The server has closed and all that it sent has passed, so nothing more can get through.
        shared.change(|state| drop(state.links.remove(&id)));
    });
    Ok(())
}

fn read_startup(mut proxy: &TcpStream) -> io::Result<(Class, io::Cursor<Vec<u8>>)> {
    loop {
        let mut packet = vec![0; 8];
        proxy.read_exact(&mut packet)?;
        let [length, code] = [0, 4].map(|at| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap()));
        if matches!(code, SSL_REQUEST | GSS_REQUEST) {
            proxy.write_all(b"N")?;
            continue;
        }
        if !(8..=LONGEST_STARTUP).contains(&(length as usize)) {
            return Err(ErrorKind::InvalidData.into());
        }
        packet.resize(length as usize, 0);
        proxy.read_exact(&mut packet[8..])?;
        let class = if code == CANCEL_REQUEST { Class::Cancel } else { classify(&packet[8..]) };
        return Ok((class, io::Cursor::new(packet)));
    }
}

fn classify(parameters: &[u8]) -> Class {
    let strings: Vec<_> = parameters.split(|&byte| byte == 0).collect();
    let value = |name: &[u8]| strings.chunks_exact(2).find(|pair| pair[0] == name).map(|pair| pair[1]);
    if value(b"replication").is_some_and(|value| !matches!(value, b"false" | b"off" | b"no" | b"0")) {
        Class::Replication
    } else if value(b"application_name").is_some_and(|name| name.starts_with(b"pglarder")) {
        Class::Service
    } else {
        Class::Client
    }
}

struct Pump<'a> {
    shared: &'a Shared,
    id: u64,
    class: Class,
}

impl Pump<'_> {
    /// Reading runs ahead of writing, so that delays overlap as they do on a long wire.
    fn run(&self, direction: Direction, mut from: impl Read + Send, mut to: &TcpStream) {
        let (queue, arrivals) = mpsc::sync_channel(QUEUED_READS);
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut buffer = [0; READ_SIZE];
                loop {
                    let length = from.read(&mut buffer).unwrap_or(0);
                    let due = Instant::now() + self.shared.lock().lane(self.class, direction).delay;
                    if queue.send((due, buffer[..length].to_vec())).is_err() || length == 0 {
                        break;
                    }
                }
            });
            for (due, chunk) in arrivals {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                if self.shared.admit(self.id, direction, &chunk).is_none() {
                    break;
                }
                if to.write_all(&chunk).is_err() && direction == Direction::ToProxy {
                    // Nobody is left to read. A failure the other way must not lose the server's last words.
                    self.shared.change(|state| drop(state.links.remove(&self.id)));
                }
            }
            to.shutdown(Shutdown::Write).ok();
        });
    }
}
