//! SCRAM with TLS on both legs.

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

use crate::certificates::EC;
use crate::raw::{self, Raw, message};
use crate::support::{Catalog, Relay, Server, WHO, assert_has, upstream};

const PLUS: &str = "SCRAM-SHA-256-PLUS";

/// Connects with TLS and sends a first SCRAM message.
async fn begin(port: u16, user: &str, mechanism: &str, first: &[u8]) -> Raw {
    let mut client = Raw(upstream(port, "sslmode=require").connect().await.unwrap());
    client.send(&raw::startup(user)).await.until(b'R').await;
    let len = u32::try_from(first.len()).unwrap().to_be_bytes();
    client.send(&message(b'p', &[mechanism.as_bytes(), b"\0", &len, first].concat())).await;
    client
}

#[tokio::test]
async fn psql_binds_to_each_kind_of_certificate() {
    let server = Server::with_tls().await;
    for (key, binding) in [
        (EC, "require"),
        (&format!("{EC} -sha384"), "require"),
        ("-newkey rsa:2048 -sha512", "require"),
        ("-newkey rsa:2048 -sha384 -sigopt rsa_padding_mode:pss", "require"),
        ("-newkey ed25519", "prefer"),
        (EC, "disable"),
    ] {
        server.certificates.self_signed("own", "localhost", key);
        let tls = Some(server.certificates.tls("own", true));
        let relay = Relay::start("127.0.0.1:0", server.upstream("sslmode=require"), tls, server.catalog()).await;
        let options = format!("user=by_scram sslmode=verify-full sslrootcert=DIR/own.crt channel_binding={binding}");
        assert_eq!(server.psql(&relay, &options, WHO).await, "by_scram true", "{key}");
    }
}

#[tokio::test]
async fn every_refusal_is_the_servers_own() {
    let server = Server::with_tls().await;
    let relay = server.relay("sslmode=require").await;
    for (user, password) in [
        ("by_scram", "wrong"),
        ("unknown", "secret"),
        ("no_password", "x"),
        ("old_hash", "secret"),
        ("expired", "secret"),
    ] {
        let mut outcomes = Vec::new();
        for port in [relay.port(), server.cluster.port()] {
            let refusal = upstream(port, &format!("sslmode=require user={user} password={password}"));
            let refusal = refusal.log_in("postgres", &[]).await.unwrap_err();
            assert_eq!(refusal.sqlstate(), Some("28P01"));
            let challenge = begin(port, user, PLUS, b"p=tls-server-end-point,,n=,r=abc").await.until(b'R').await;
            let challenge = String::from_utf8(challenge).unwrap();
            let (nonce, salt) = challenge.split_once(',').unwrap();
            outcomes.push((refusal.to_string(), nonce.len(), salt.to_owned()));
        }
        assert_eq!(outcomes[0], outcomes[1]);
    }
}

#[tokio::test]
async fn without_verifiers_the_client_is_told_what_works() {
    let server = Server::with_tls().await;
    let tls = Some(server.certificates.tls("proxy", false));
    let relay = Relay::start("127.0.0.1:0", server.upstream("sslmode=require"), tls, Catalog(None)).await;
    assert_has(
        &server.psql(&relay, "user=by_scram sslmode=require", WHO).await,
        "connect with channel_binding=disable",
    );
    for options in ["sslmode=require channel_binding=disable", "sslmode=disable"] {
        assert_eq!(server.psql(&relay, &format!("user=by_scram {options}"), WHO).await, "by_scram true");
    }
}

#[tokio::test]
async fn bad_exchanges_are_refused() {
    let server = Server::with_tls().await;
    let relay = server.relay("sslmode=require").await;
    for (mechanism, first, expected) in [
        ("SCRAM-SHA-256", "y,,n=,r=abc", "28000 SCRAM channel binding negotiation error"),
        ("SCRAM-SHA-256", "p=tls-server-end-point,,n=,r=abc", "negotiation error"),
        (PLUS, "n,,n=,r=abc", "negotiation error"),
        (PLUS, "p=tls-unique,,n=,r=abc", "08P01 malformed SCRAM message"),
        (PLUS, "p=tls-server-end-point,,n=", "08P01 malformed SCRAM message"),
        (PLUS, "", "08P01 malformed SCRAM message"),
        ("OTHER", "", "invalid SASL authentication mechanism"),
    ] {
        assert_has(&begin(relay.port(), "by_scram", mechanism, first.as_bytes()).await.error().await, expected);
    }

    // The right password, bound to some other certificate.
    let mut scram = ScramSha256::new(b"secret", ChannelBinding::tls_server_end_point(vec![7; 32]));
    let mut client = begin(relay.port(), "by_scram", PLUS, scram.message()).await;
    scram.update(&client.until(b'R').await[4..]).unwrap();
    assert_has(&client.send(&message(b'p', scram.message())).await.error().await, "channel binding check failed");

    for (answer, expected) in [(&b"p\0\x01\0\x04"[..], "invalid message length"), (b"Q\0\0\0\x04", "expected password")]
    {
        let mut client = Raw::connect(relay.port()).await;
        client.send(&raw::startup("by_scram")).await.until(b'R').await;
        assert_has(&client.send(answer).await.error().await, expected);
    }
}
