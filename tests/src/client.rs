use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use crate::frames::{self, Value};
use crate::{DEADLINE, Judge, Message, Reply};

/// A connection that sends the bytes it is given and shows every message that comes back.
#[derive(Debug)]
pub struct Client {
    stream: BufReader<TcpStream>,
    port: u16,
    key: Vec<u8>,
    settings: Vec<Vec<String>>,
    pub(crate) judge: Option<Judge>,
}

impl Client {
    /// Opens a loopback connection and sends nothing.
    #[track_caller]
    pub fn open(port: u16) -> Self {
        Self::try_open(port).expect("cannot connect")
    }

    pub fn try_open(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        Ok(Self { stream: BufReader::new(stream), port, key: Vec::new(), settings: Vec::new(), judge: None })
    }

    /// Logs in without a password.
    #[track_caller]
    pub fn connect(port: u16, user: &str, database: &str) -> Self {
        Self::connect_with(port, &[("user", user), ("database", database)])
    }

    /// Logs in without a password, with exactly these start-up parameters.
    #[track_caller]
    pub fn connect_with(port: u16, parameters: &[(&str, &str)]) -> Self {
        let mut client = Self::open(port);
        client.log_in(frames::PROTOCOL_3_0, parameters, "").expect_success("login");
        client
    }

    /// Sends the frames in one write.
    #[track_caller]
    pub fn send(&mut self, frames: &[Vec<u8>]) {
        self.try_send(frames).expect("cannot send");
    }

    pub fn try_send(&mut self, frames: &[Vec<u8>]) -> io::Result<()> {
        self.stream.get_mut().write_all(&frames.concat())
    }

    /// Another handle on the socket: to write from a second thread, or to shut it down.
    pub fn socket(&self) -> TcpStream {
        self.stream.get_ref().try_clone().unwrap()
    }

    pub fn set_read_timeout(&self, timeout: Duration) {
        self.stream.get_ref().set_read_timeout(Some(timeout)).unwrap();
    }

    /// The bare byte that answers a request for encryption.
    #[track_caller]
    pub fn read_byte(&mut self) -> u8 {
        let mut byte = [0];
        self.stream.read_exact(&mut byte).expect("no answer");
        byte[0]
    }

    /// The next message, or `None` when the peer has closed. An error is a timeout or a broken frame.
    pub fn try_read(&mut self) -> io::Result<Option<Message>> {
        let (mut tag, mut length) = ([0], [0; 4]);
        match self.stream.read_exact(&mut tag) {
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                return Ok(None);
            }
            outcome => outcome?,
        }
        self.stream.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length).checked_sub(4).ok_or(ErrorKind::InvalidData)?;
        let mut message = Message { tag: tag[0], body: vec![0; length as usize] };
        self.stream.read_exact(&mut message.body)?;
        match message.tag {
            b'K' => self.key.clone_from(&message.body),
            b'S' => self.settings.push(message.strings()),
            _ => {}
        }
        Ok(Some(message))
    }

    #[track_caller]
    pub fn read(&mut self) -> Message {
        self.try_read().expect("no message came").expect("the connection was closed")
    }

    /// Reads up to and including the first message with one of these tags.
    #[track_caller]
    pub fn read_until(&mut self, tags: &str) -> Reply {
        let reply = self.read_at_most_until(tags);
        assert!(reply.tags().ends_with(|tag| tags.contains(tag)), "the connection was closed after {reply:?}");
        reply
    }

    /// Reads up to and including `ReadyForQuery`.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.read_until("Z")
    }

    /// Reads until the peer closes the connection.
    #[track_caller]
    pub fn read_to_end(&mut self) -> Reply {
        self.read_at_most_until("")
    }

    /// Sends the frames and reads up to the first `ReadyForQuery`.
    #[track_caller]
    pub fn exchange(&mut self, frames: &[Vec<u8>]) -> Reply {
        self.send(frames);
        self.reply()
    }

    /// A simple query, which may fail.
    #[track_caller]
    pub fn query(&mut self, sql: impl AsRef<[u8]>) -> Reply {
        self.exchange(&[frames::query(sql)])
    }

    /// An unnamed statement in the extended protocol, which may fail.
    #[track_caller]
    pub fn extended(&mut self, sql: &str, parameters: &[Value]) -> Reply {
        self.exchange(&[frames::extended(sql, parameters), frames::sync()])
    }

    /// A simple query that must succeed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Reply {
        let reply = self.query(sql);
        reply.expect_success(sql);
        reply
    }

    /// See [`Reply::answer`].
    #[track_caller]
    pub fn answer(&mut self, sql: &str) -> String {
        self.query(sql).answer()
    }

    /// The last value that a `ParameterStatus` reported.
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.settings.iter().rfind(|pair| pair[0] == name).map(|pair| pair[1].as_str())
    }

    /// The body of `BackendKeyData`.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn pid(&self) -> u32 {
        u32::from_be_bytes(*self.key.first_chunk().expect("no BackendKeyData came"))
    }

    /// Sends a cancel request, and returns once the peer has dealt with it.
    #[track_caller]
    pub fn cancel(&self) {
        let mut second = Self::open(self.port);
        second.send(&[frames::cancel_request(&self.key)]);
        assert_eq!(second.read_to_end(), Reply::default(), "a cancel request has no answer");
    }

    #[track_caller]
    pub(crate) fn read_at_most_until(&mut self, tags: &str) -> Reply {
        let mut reply = Reply::default();
        while !reply.0.last().is_some_and(|message| tags.as_bytes().contains(&message.tag)) {
            match self.try_read() {
                Ok(Some(message)) => reply.0.push(message),
                Ok(None) => break,
                Err(error) => panic!("no whole message came ({error}) after {reply:?}"),
            }
        }
        reply
    }
}
