//! The first packets of a connection.

use pglarder_wire::{Opening, Socket};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use crate::certificates::Certificates;
use crate::raw::{self, CANCEL, GSS, Raw, SSL, V3_0, message, packet};
use crate::support::{Catalog, Relay, Server, WHO, assert_has, upstream};

#[tokio::test]
async fn the_server_negotiates_versions_and_options() {
    let server = Server::with_tls().await;
    let relay = server.relay("").await;
    for (minor, option) in [(2, ""), (0, "_pq_.unknown\0on\0"), (9999, "_pq_.unknown\0on\0")] {
        let startup = packet(V3_0 + minor, format!("user\0postgres\0{option}\0").as_bytes());
        let direct = Raw::connect(server.cluster.port()).await.send(&startup).await.frame().await;
        let mut client = Raw::connect(relay.port()).await;
        assert_eq!(client.send(&startup).await.frame().await, direct);
        client.until(b'Z').await;
        assert_eq!(client.value(WHO).await, "postgres true");
    }
}

#[tokio::test]
async fn refused_encryption_leaves_the_connection_usable() {
    let server = Server::plain().await;
    let relay = Relay::start("127.0.0.1:0", server.upstream(""), None, Catalog(None)).await;
    for requests in [&[GSS][..], &[GSS, SSL], &[SSL, GSS]] {
        let mut client = Raw::connect(relay.port()).await;
        for request in requests {
            client.send(&packet(*request, b"")).await.expect(b"N").await;
        }
        client.send(&raw::startup("by_trust")).await.until(b'Z').await;
        assert_eq!(client.value(WHO).await, "by_trust false");
    }
}

#[tokio::test]
async fn the_startup_and_a_long_cancel_key_go_upstream_byte_for_byte() {
    let (listener, port) = raw::mock().await;
    let relay = Relay::start("127.0.0.1:0", upstream(port, "sslmode=disable"), None, Catalog(None)).await;
    let startup = packet(V3_0 + 2, b"z\0\xe9\0user\0a\0_pq_.x\0\0user\0caf\xe9\0\0");
    let key: Vec<u8> = [1, 2, 3, 4].into_iter().chain(0..=255).collect();
    let mut client = Raw::connect(relay.port()).await;
    client.send(&startup).await;
    let mut server = Raw::accept(&listener).await;
    server.expect(&startup).await;
    let reply =
        [message(b'v', b"\0\x03\0\x02\0\0\0\x01_pq_.x\0"), message(b'R', &[0; 4]), message(b'K', &key)].concat();
    server.send(&reply).await;
    client.expect(&reply).await;

    let mut canceller = Raw::connect(relay.port()).await;
    canceller.send(&packet(CANCEL, &key)).await;
    Raw::accept(&listener).await.expect(&packet(CANCEL, &key)).await;
    assert_eq!(canceller.0.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn malformed_openings_get_an_error() {
    let certificates = Certificates::new();
    let relay = Relay::dead_end(&certificates, Some(certificates.tls("proxy", false))).await;
    let (length, layout) = ("FATAL 08P01 invalid length", "FATAL 08P01 invalid startup packet layout");
    for (bytes, expected) in [
        (vec![0; 4], length),
        (vec![0, 0, 0, 7], length),
        (vec![0xff; 4], length),
        (10_005_u32.to_be_bytes().to_vec(), length),
        (b"GET ".to_vec(), length),
        (packet(CANCEL, &[0; 7]), length),
        (packet(CANCEL, &[0; 261]), length),
        (packet(V3_0, b""), layout),
        (packet(V3_0, b"user\0a\0"), layout),
        (packet(V3_0, b"user\0a"), layout),
        (packet(V3_0, b"user\0a\0\0more\0"), layout),
        (packet(V3_0, b"\0"), "FATAL 28000 no PostgreSQL user name"),
        (packet(V3_0, b"user\0a\0user\0\0\0"), "FATAL 28000 no PostgreSQL user name"),
        (packet(2 << 16, b"user\0a\0\0"), "FATAL 0A000 unsupported frontend protocol 2.0"),
        (packet(SSL, b"more"), "FATAL 0A000"),
        ([packet(SSL, b""), raw::startup("a")].concat(), "FATAL 08P01 received unencrypted data after SSL request"),
    ] {
        assert_has(&Raw::connect(relay.port()).await.send(&bytes).await.error().await, expected);
    }

    let mut twice = Raw::connect(relay.port()).await;
    twice.send(&packet(GSS, b"")).await.expect(b"N").await;
    assert_has(&twice.send(&packet(GSS, b"")).await.error().await, "0A000");

    let mut nested = Raw(upstream(relay.port(), "sslmode=require").connect().await.unwrap());
    assert_has(&nested.send(&packet(SSL, b"")).await.error().await, "0A000");

    let mut late = Raw::connect(relay.port()).await;
    late.send(&packet(GSS, b"")).await.expect(b"N").await;
    late.send(&packet(SSL, b"")).await.expect(b"S").await;
    let tls_alert = [0x15];
    late.send(&raw::startup("a")).await.expect(&tls_alert).await;
}

#[tokio::test]
async fn names_are_read_as_the_server_reads_them() {
    let (long, cut) = ("x".repeat(70), "x".repeat(63));
    for (parameters, user, database, replication) in [
        ("user a", "a", "a", false),
        ("user a database ", "a", "a", false),
        ("database b user a database c", "a", "c", false),
        (&format!("user {long} database {long}"), &cut, &cut, false),
        ("user a replication database", "a", "a", true),
        ("user a replication ON", "a", "a", true),
        ("user a replication Of", "a", "a", false),
        ("user a replication database replication 0", "a", "a", true),
    ] {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let mut client = Raw(Socket::Unix(theirs));
        client.send(&packet(V3_0, format!("{parameters}  ").replace(' ', "\0").as_bytes())).await;
        let Ok(Opening::Startup(startup)) = pglarder_wire::open(Socket::Unix(ours), None).await else { panic!() };
        let found = (startup.user(), startup.database(), startup.is_replication());
        assert_eq!(found, (user.as_bytes(), database.as_bytes(), replication), "{parameters}");
        startup.refuse("53300", "too many").await;
        assert_eq!(client.error().await, "FATAL 53300 too many");
    }
}

#[tokio::test]
async fn a_port_check_is_no_error() {
    let (ours, _) = UnixStream::pair().unwrap();
    assert!(matches!(pglarder_wire::open(Socket::Unix(ours), None).await, Ok(Opening::Closed)));
}
