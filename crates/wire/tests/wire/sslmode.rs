//! TLS to the upstream, and direct TLS.

use std::process::Stdio;

use pglarder_wire::ServerTls;
use tokio::process::Command;

use crate::certificates::{Certificates, EC};
use crate::raw::{self, Raw, SSL, packet};
use crate::support::{Catalog, Relay, Server, WHO, assert_has, upstream};

/// Checks the service role's login and a relayed one alike.
async fn check(server: &Server, user: &str, options: &str, expected: &str) {
    let service = match server.upstream(&format!("user={user} {options}")).log_in("postgres", &[]).await {
        Ok(socket) => Raw(socket).value(WHO).await,
        Err(error) => error.to_string(),
    };
    let relayed = server.psql(&server.relay(options).await, &format!("user={user} sslmode=disable"), WHO).await;
    assert!(service.contains(expected) && relayed.contains(expected), "{user} {options}: {service}; {relayed}");
}

#[tokio::test]
async fn each_mode_with_a_server_that_has_tls() {
    let server = Server::with_tls().await;
    server.certificates.self_signed("other", "other", EC);
    for (user, options, expected) in [
        ("by_trust", "", "by_trust true"),
        ("by_trust", "sslmode=disable", "by_trust false"),
        ("tls_only", "sslmode=disable", "pg_hba.conf rejects"),
        ("by_trust", "sslmode=allow", "by_trust false"),
        ("tls_only", "sslmode=allow", "tls_only true"),
        ("plain_only", "sslmode=prefer", "plain_only false"),
        ("by_trust", "sslmode=prefer sslrootcert=DIR/other.crt", "by_trust false"),
        ("by_trust", "sslmode=require", "by_trust true"),
        ("plain_only", "sslmode=require", "pg_hba.conf rejects"),
        ("by_trust", "sslmode=require sslrootcert=DIR/other.crt", "UnknownIssuer"),
        ("by_trust", "sslmode=verify-ca sslrootcert=DIR/ca.crt", "by_trust true"),
        ("by_trust", "sslmode=verify-ca sslrootcert=DIR/other.crt", "UnknownIssuer"),
        ("by_trust", "sslmode=verify-full sslrootcert=DIR/ca.crt host=localhost", "by_trust true"),
        ("by_trust", "sslmode=verify-full sslrootcert=DIR/ca.crt", "NotValidForName"),
        ("by_trust", "sslrootcert=system host=localhost", "UnknownIssuer"),
    ] {
        check(&server, user, options, expected).await;
    }

    server.admin.batch_execute("ALTER SYSTEM SET ssl_max_protocol_version = 'TLSv1.2'").await.unwrap();
    server.cluster.restart().unwrap();
    let mut session = Raw(server.upstream("user=by_scram password=secret").log_in("postgres", &[]).await.unwrap());
    assert_eq!(session.value("SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()").await, "TLSv1.2");
}

#[tokio::test]
async fn each_mode_with_a_server_that_has_none() {
    let server = Server::plain().await;
    for (options, expected) in [
        ("sslmode=allow", "by_trust false"),
        ("sslmode=prefer", "by_trust false"),
        ("sslmode=require", "does not support TLS"),
        ("sslmode=verify-full sslrootcert=DIR/ca.crt", "does not support TLS"),
    ] {
        check(&server, "by_trust", options, expected).await;
    }
    check(&server, "tls_only", "sslmode=allow", "pg_hba.conf rejects").await;
}

#[tokio::test]
async fn certificates_are_judged_as_libpq_judges_them() {
    let certificates = Certificates::new();
    certificates.self_signed("own", "localhost", EC);
    certificates.self_signed("namesake", "root", EC);
    certificates.issue("bare", "localhost", "", 2);
    certificates.issue_by("namesake", "bare_by_namesake", "localhost", "", 2);
    certificates.issue("bare_expired", "localhost", "", -1);
    certificates.issue("address", "db", "subjectAltName=IP:127.0.0.1", 2);
    certificates.issue("elsewhere", "localhost", "subjectAltName=DNS:db.example", 2);
    for (certificate, root, host, expected) in [
        ("own", "own", "localhost", "accepted"),
        ("own", "own", "127.0.0.1", "NotValidForName"),
        ("own", "ca", "localhost", "invalid peer certificate"),
        ("bare", "ca", "localhost", "accepted"),
        ("bare", "own", "localhost", "UnknownIssuer"),
        ("bare_by_namesake", "ca", "localhost", "invalid peer certificate"),
        ("bare_expired", "ca", "localhost", "Expired"),
        ("address", "ca", "127.0.0.1", "accepted"),
        ("address", "ca", "localhost", "NotValidForName"),
        ("elsewhere", "ca", "localhost", "NotValidForName"),
    ] {
        let relay = Relay::dead_end(&certificates, Some(certificates.tls(certificate, false))).await;
        let options = certificates.expand(&format!("sslmode=verify-full host={host} sslrootcert=DIR/{root}.crt"));
        let outcome = upstream(relay.port(), &options).connect().await;
        let outcome = outcome.map_or_else(|error| error.to_string(), |_| "accepted".to_owned());
        assert!(outcome.contains(expected), "{certificate} {root} {host}: {outcome}");
    }
}

#[test]
fn unusable_listener_files_are_named() {
    let certificates = Certificates::new();
    for (cert, key, expected) in [
        ("missing.crt", "proxy.key", "missing.crt"),
        ("proxy.key", "proxy.key", "no PEM certificate"),
        ("proxy.crt", "proxy.crt", "no unencrypted PEM private key"),
        ("proxy.crt", "server.key", "does not match the certificate"),
    ] {
        let error = ServerTls::load(&certificates.path(cert), &certificates.path(key), false).err().unwrap();
        assert_has(&error.to_string(), expected);
    }
}

#[tokio::test]
async fn direct_tls_needs_alpn() {
    let server = Server::with_tls().await;
    let relay = server.relay("sslmode=require").await;
    let direct = upstream(relay.port(), "sslmode=require sslnegotiation=direct user=by_scram password=secret");
    assert_eq!(Raw(direct.log_in("postgres", &[]).await.unwrap()).value(WHO).await, "by_scram true");

    let input = server.certificates.path("input");
    std::fs::write(&input, [raw::startup("by_trust"), raw::message(b'X', b"")].concat()).unwrap();
    for (alpn, expected) in [("-alpn postgresql", "server_version"), ("-alpn h2", "no application protocol")] {
        assert_has(&s_client(&relay, alpn, std::fs::File::open(&input).unwrap().into()).await, expected);
    }
    assert_has(&s_client(&relay, "", Stdio::null()).await, "direct TLS needs the ALPN protocol");
}

async fn s_client(relay: &Relay, options: &str, input: Stdio) -> String {
    let arguments = format!("s_client -quiet -connect {} {options}", relay.address);
    let output = Command::new("openssl").args(arguments.split_whitespace()).stdin(input).output().await.unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}

#[tokio::test]
async fn plain_text_from_the_server_ahead_of_tls_is_refused() {
    let (listener, port) = raw::mock().await;
    for (answer, expected) in [
        (&b"SR\0\0\0\x08\0\0\0\0"[..], "unencrypted data after SSL response"),
        (b"E\0\0\0\x09Mhi\0\0", "answered the SSL request with an error"),
        (b"HTTP/1.1", "not PostgreSQL's"),
    ] {
        let upstream = upstream(port, "sslmode=prefer");
        let (outcome, _server) = tokio::join!(upstream.connect(), async {
            let mut server = Raw::accept(&listener).await;
            server.expect(&packet(SSL, b"")).await;
            server.send(answer).await;
            server
        });
        assert_has(&outcome.unwrap_err().to_string(), expected);
    }
}

#[tokio::test]
async fn an_unreachable_upstream_is_an_ordinary_error() {
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (_silent, silent_port) = raw::mock().await;
    for (port, cause) in [(closed.local_addr().unwrap().port(), ""), (silent_port, "no answer within connect_timeout")]
    {
        let relay = Relay::start("127.0.0.1:0", upstream(port, "connect_timeout=1"), None, Catalog(None)).await;
        let error = Raw::connect(relay.port()).await.send(&raw::startup("someone")).await.error().await;
        assert_has(
            &error,
            &format!("FATAL 08006 pglarder could not connect to the upstream server at 127.0.0.1:{port}: {cause}"),
        );
    }
}
