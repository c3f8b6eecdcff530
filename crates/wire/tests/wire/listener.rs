//! Listen addresses and socket files.

use pglarder_wire::{ListenAddress, Listener};

#[test]
fn addresses() {
    for text in ["127.0.0.1:6543", "[::1]:0", "localhost:1", "/tmp/.s.PGSQL.6543"] {
        assert_eq!(text.parse::<ListenAddress>().unwrap().to_string(), text);
    }
    for text in ["", "6543", ":6543", "::1:6543", "[::1:6543", "localhost:65536", "relative/path"] {
        assert!(text.parse::<ListenAddress>().is_err(), "{text}");
    }
}

#[tokio::test]
async fn only_a_stale_socket_file_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(".s.PGSQL.6543");
    let address = ListenAddress::Unix(path.clone());
    // Bound and never listening, it refuses connections as a dead process's socket does.
    let stale = tokio::net::UnixSocket::new_stream().unwrap();
    stale.bind(&path).unwrap();

    let listener = Listener::bind(&address).await.unwrap();
    assert!(Listener::bind(&address).await.is_err());
    drop(listener);
    assert!(!path.exists());

    std::fs::write(&path, "kept").unwrap();
    assert!(Listener::bind(&address).await.is_err());
    assert_eq!(std::fs::read(&path).unwrap(), b"kept");
}
