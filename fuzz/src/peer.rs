//! The other end of a socket, which sends its bytes in pieces.

use std::sync::LazyLock;

use pglarder_wire::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().expect("a runtime"));

/// Sends `data` to `read`, all at once and then in small pieces, and asserts that this makes no difference. Gives what
/// `read` made of it, and what it sent back.
pub(crate) fn converse<T: PartialEq + std::fmt::Debug>(data: &[u8], read: impl AsyncFn(Socket) -> T) -> (T, Vec<u8>) {
    let [whole, pieces] = [usize::MAX, 1 + data.len() / 8].map(|size| RUNTIME.block_on(exchange(data, size, &read)));
    assert_eq!(whole, pieces);
    whole
}

async fn exchange<T>(data: &[u8], size: usize, read: impl AsyncFn(Socket) -> T) -> (T, Vec<u8>) {
    let (mut ours, theirs) = UnixStream::pair().expect("a pair of sockets");
    // Errors only mean that the reader has had enough.
    let send = async {
        for piece in data.chunks(size) {
            ours.write_all(piece).await.ok();
            tokio::task::yield_now().await;
        }
        ours.shutdown().await.ok();
        let mut answer = Vec::new();
        ours.read_to_end(&mut answer).await.ok();
        answer
    };
    tokio::join!(read(Socket::Unix(theirs)), send)
}
