//! A blocking client for the simple protocol, which knows how many bytes a reply took.

use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use crate::Result;

const TIMEOUT: Duration = Duration::from_mins(1);
const MAX_MESSAGE: usize = 1 << 20;

pub struct Client(BufReader<TcpStream>);

#[derive(Default)]
pub struct Reply {
    /// The last row.
    pub values: Vec<String>,
    /// Without ReadyForQuery, which a cache need not store.
    pub bytes: usize,
}

impl Client {
    pub fn connect(port: u16) -> Result<Self> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        let mut client = Self(BufReader::new(socket));
        client.exchange(b"", b"\0\x03\0\0user\0postgres\0database\0shop\0")?;
        Ok(client)
    }

    pub fn query(&mut self, sql: &str) -> Result<Reply> {
        self.exchange(b"Q", sql.as_bytes())
    }

    pub fn value(&mut self, sql: &str) -> Result<String> {
        self.query(sql)?.values.into_iter().next().ok_or_else(|| format!("no value came from: {sql}").into())
    }

    fn exchange(&mut self, tag: &[u8], text: &[u8]) -> Result<Reply> {
        let length = u32::try_from(text.len() + 5)?.to_be_bytes();
        self.0.get_mut().write_all(&[tag, &length, text, b"\0"].concat())?;
        let mut reply = Reply::default();
        loop {
            let mut header = [0; 5];
            self.0.read_exact(&mut header)?;
            let [tag, length @ ..] = header;
            let length = usize::try_from(u32::from_be_bytes(length))?.checked_sub(4);
            let mut body = vec![0; length.filter(|length| *length <= MAX_MESSAGE).ok_or("a malformed reply")?];
            self.0.read_exact(&mut body)?;
            match tag {
                b'Z' => return Ok(reply),
                b'E' => return Err(String::from_utf8_lossy(&body).replace('\0', " ").into()),
                b'D' => reply.values = values(&body).ok_or("a malformed row")?,
                _ => {}
            }
            reply.bytes += header.len() + body.len();
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // Pgpool-II takes a connection that ends without it for a failure.
        self.0.get_mut().write_all(b"X\0\0\0\x04").ok();
    }
}

/// NULL is read as the empty string.
fn values(row: &[u8]) -> Option<Vec<String>> {
    let (mut rest, mut values) = (row.get(2..)?, Vec::new());
    while let Some((length, after)) = rest.split_first_chunk() {
        let (value, after) = after.split_at_checked(usize::try_from(i32::from_be_bytes(*length)).unwrap_or(0))?;
        values.push(String::from_utf8_lossy(value).into_owned());
        rest = after;
    }
    Some(values)
}
