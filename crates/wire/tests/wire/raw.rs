//! A client that speaks in bytes.

use bytes::BytesMut;
use pglarder_wire::{Socket, compose, frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub const V3_0: u32 = 3 << 16;
pub const CANCEL: u32 = 80_877_102;
pub const SSL: u32 = 80_877_103;
pub const GSS: u32 = 80_877_104;

pub fn packet(code: u32, body: &[u8]) -> Vec<u8> {
    [&u32::try_from(body.len() + 8).unwrap().to_be_bytes(), &code.to_be_bytes(), body].concat()
}

pub fn startup(user: &str) -> Vec<u8> {
    packet(V3_0, format!("user\0{user}\0database\0postgres\0\0").as_bytes())
}

pub fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &u32::try_from(body.len() + 4).unwrap().to_be_bytes(), body].concat()
}

/// A port on which the test itself plays the server.
pub async fn mock() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

pub struct Raw(pub Socket);

impl Raw {
    pub async fn connect(port: u16) -> Self {
        Self(Socket::Tcp(TcpStream::connect(("127.0.0.1", port)).await.unwrap()))
    }

    pub async fn accept(listener: &TcpListener) -> Self {
        Self(Socket::Tcp(listener.accept().await.unwrap().0))
    }

    pub async fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.write_all(bytes).await.unwrap();
        self.0.flush().await.unwrap();
        self
    }

    pub async fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    pub async fn expect(&mut self, bytes: &[u8]) {
        assert_eq!(self.bytes(bytes.len()).await, bytes);
    }

    pub async fn frame(&mut self) -> (u8, Vec<u8>) {
        let header = frame::header(&self.bytes(5).await).unwrap().unwrap();
        (header.tag, self.bytes(header.len - 5).await)
    }

    /// The body of the next frame with this tag.
    pub async fn until(&mut self, wanted: u8) -> Vec<u8> {
        loop {
            match self.frame().await {
                (tag, body) if tag == wanted => return body,
                (b'E', body) => panic!("{}", String::from_utf8_lossy(&body)),
                _ => {}
            }
        }
    }

    /// The next frame, which must be an error, as `severity sqlstate message`.
    pub async fn error(&mut self) -> String {
        let (tag, body) = self.frame().await;
        assert_eq!(tag, b'E');
        b"SCM".map(|code| String::from_utf8_lossy(frame::error_field(&body, code).unwrap())).join(" ")
    }

    pub async fn value(&mut self, sql: &str) -> String {
        let mut out = BytesMut::new();
        compose::query(&mut out, sql);
        let row = self.send(&out).await.until(b'D').await;
        self.until(b'Z').await;
        String::from_utf8(frame::data_row(&row).unwrap()[0].unwrap().to_vec()).unwrap()
    }
}
