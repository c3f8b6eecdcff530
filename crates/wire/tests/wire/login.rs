//! Each authentication method, for relayed clients and for the service role.

use std::process::Stdio;

use tokio::process::Command;
use tokio_postgres::NoTls;

use crate::raw::{self, Raw, message};
use crate::support::{Catalog, Relay, Server, WHO, assert_has, upstream};

#[tokio::test]
async fn psql_logs_in_by_every_method_on_every_pair_of_transports() {
    let server = Server::with_tls().await;
    for (upstream_mode, tls) in [("disable", false), ("require", true)] {
        let relay = server.relay(&format!("sslmode={upstream_mode}")).await;
        for client_mode in ["disable", "prefer", "require"] {
            for user in ["by_trust", "by_password", "by_md5", "by_scram"] {
                let options = format!("user={user} sslmode={client_mode}");
                assert_eq!(server.psql(&relay, &options, WHO).await, format!("{user} {tls}"), "{options}");
                if user != "by_trust" && client_mode != "prefer" {
                    let refusal = server.psql(&relay, &format!("{options} password=wrong"), WHO).await;
                    assert_has(&refusal, &format!("FATAL:  password authentication failed for user \"{user}\""));
                }
            }
        }
        assert_has(&server.psql(&relay, "user=by_trust dbname=nowhere", WHO).await, "\"nowhere\" does not exist");
    }
}

#[tokio::test]
async fn the_service_role_logs_in_by_every_method() {
    let server = Server::with_tls().await;
    for (mode, tls) in [("disable", false), ("require", true)] {
        for user in ["by_trust", "by_password", "by_md5", "by_scram"] {
            let log_in = async |password| {
                server.upstream(&format!("sslmode={mode} user={user} {password}")).log_in("postgres", &[]).await
            };
            assert_eq!(Raw(log_in("password=secret").await.unwrap()).value(WHO).await, format!("{user} {tls}"));
            if user != "by_trust" {
                assert_eq!(log_in("password=wrong").await.unwrap_err().sqlstate(), Some("28P01"));
                assert_has(&log_in("").await.unwrap_err().to_string(), "asks for the password");
            }
        }
    }
    assert_eq!(server.upstream("").log_in("nowhere", &[]).await.unwrap_err().sqlstate(), Some("3D000"));

    let upstream = server.upstream("user=by_scram password=secret application_name=a options='-c work_mem=7MB'");
    let parameters = [("replication", "database"), ("application_name", "b")];
    let mut stream = Raw(upstream.log_in("postgres", &parameters).await.unwrap());
    assert!(stream.value("IDENTIFY_SYSTEM").await.parse::<u64>().is_ok());
    assert_eq!([stream.value("SHOW work_mem").await, stream.value("SHOW application_name").await], ["7MB", "b"]);

    let mut config = tokio_postgres::Config::new();
    config.user(upstream.user()).dbname(upstream.database()).password(upstream.password().unwrap());
    let (client, connection) = config.connect_raw(upstream.connect_service().await.unwrap(), NoTls).await.unwrap();
    tokio::spawn(connection);
    assert_eq!(client.query_one(WHO, &[]).await.unwrap().get::<_, &str>(0), "by_scram true");
}

#[tokio::test]
async fn the_service_certificate_is_never_presented_for_a_client() {
    let server = Server::with_tls().await;
    server.certificates.issue("service", "by_cert", "", 2);
    let options = "sslmode=require user=by_cert sslcert=DIR/service.crt sslkey=DIR/service.key";
    let upstream = server.upstream(options);
    assert_eq!(Raw(upstream.log_in("postgres", &[]).await.unwrap()).value(WHO).await, "by_cert true");
    Raw(upstream.connect_service().await.unwrap()).send(&raw::startup("by_cert")).await.until(b'Z').await;

    let refusal = "requires a valid client certificate";
    assert_has(&Raw(upstream.connect().await.unwrap()).send(&raw::startup("by_cert")).await.error().await, refusal);
    assert_has(&server.psql(&server.relay(options).await, "user=by_cert", WHO).await, refusal);
}

#[tokio::test]
async fn unix_sockets_on_both_sides_need_no_tls() {
    let server = Server::with_tls().await;
    let upstream = server.upstream(&format!("host={} sslmode=require", server.cluster.directory().display()));
    let (address, tls) = (server.certificates.expand("DIR/.s.PGSQL.6543"), server.certificates.tls("proxy", true));
    let relay = Relay::start(&address, upstream, Some(tls), Catalog(None)).await;
    assert_eq!(server.psql(&relay, "user=by_scram", "SELECT inet_client_addr() IS NULL").await, "t");
}

#[tokio::test]
async fn required_tls_refuses_plain_logins_and_passes_plain_cancels() {
    let server = Server::with_tls().await;
    let unix = format!("host={}", server.cluster.directory().display());
    for options in ["sslmode=disable", "sslmode=prefer", &unix] {
        let tls = Some(server.certificates.tls("proxy", true));
        let relay = Relay::start("127.0.0.1:0", server.upstream(options), tls, Catalog(None)).await;
        assert_has(&server.psql(&relay, "user=by_trust sslmode=disable", WHO).await, "FATAL:  pglarder requires TLS");

        let mut psql = server.psql_command(&relay, "user=by_trust", "SELECT pg_sleep(600)");
        let mut psql = psql.stderr(Stdio::piped()).spawn().unwrap();
        let sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        while server.admin.query(sleeping, &[]).await.unwrap().is_empty() {
            assert_eq!(psql.try_wait().unwrap(), None);
        }
        let interrupt = format!("kill -INT {}", psql.id().unwrap());
        assert!(Command::new("sh").args(["-c", &interrupt]).status().await.unwrap().success());
        let output = psql.wait_with_output().await.unwrap();
        assert_has(&String::from_utf8_lossy(&output.stderr), "canceling statement due to user request");
    }
}

#[tokio::test]
async fn an_unknown_method_is_relayed_and_an_early_query_waits() {
    let (listener, port) = raw::mock().await;
    let relay = Relay::start("127.0.0.1:0", upstream(port, "sslmode=disable"), None, Catalog(None)).await;
    let mut client = Raw::connect(relay.port()).await;
    client.send(&raw::startup("someone")).await;
    let mut server = Raw::accept(&listener).await;
    server.expect(&raw::startup("someone")).await;
    for (to_client, bytes) in [
        (true, message(b'R', b"\0\0\0\x07")),
        (false, message(b'p', b"\xff\0token")),
        (true, message(b'R', b"\0\0\0\x08last")),
        (true, message(b'R', b"\0\0\0\0")),
    ] {
        let (from, to) = if to_client { (&mut server, &mut client) } else { (&mut client, &mut server) };
        from.send(&bytes).await;
        to.expect(&bytes).await;
    }

    let mut client = Raw::connect(relay.port()).await;
    let (password, query) = (message(b'p', b"secret\0"), message(b'Q', b"SELECT 1\0"));
    client.send(&[raw::startup("someone"), password.clone(), query.clone()].concat()).await;
    let mut server = Raw::accept(&listener).await;
    server.expect(&raw::startup("someone")).await;
    server.send(&message(b'R', b"\0\0\0\x03")).await.expect(&password).await;
    server.send(&message(b'R', b"\0\0\0\0")).await.expect(&query).await;
}
