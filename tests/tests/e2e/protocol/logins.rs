//! Start-up, passwords, TLS and Unix sockets, through the real binary.

use std::fs;
use std::path::Path;
use std::process::Command;

use pglarder_cluster::free_port;
use pglarder_tests::frames::{self, PROTOCOL_3_0, PROTOCOL_3_2};
use pglarder_tests::{Client, DATABASE, Lab, Proxy, Reply, SERVICE_ROLE, wait_until};
use tempfile::TempDir;

use super::{READ, ROWS, output, warm};

const APP: [(&str, &str); 2] = [("user", "app"), ("database", DATABASE)];

/// A login's reply without what is random in it.
fn steady(mut reply: Reply) -> Reply {
    reply.0.iter_mut().filter(|message| b"RK".contains(&message.tag)).for_each(|message| message.body.truncate(0));
    reply
}

#[test]
fn a_login_goes_as_it_would_with_postgresql() {
    let methods = [("plain", "password"), ("hashed", "md5"), ("salted", "scram-sha-256"), ("barred", "reject")];
    let lab = Lab::builder().hba(&methods.map(|(role, how)| format!("host all {role} all {how}")).join("\n")).start();
    warm(&lab).run("GRANT SELECT ON t TO PUBLIC");
    lab.direct("postgres").run(
        "CREATE USER plain PASSWORD 'right'; CREATE USER salted PASSWORD 'right'; CREATE USER barred;
         SET password_encryption = md5; CREATE USER hashed PASSWORD 'right'",
    );
    let check = |version, parameters: &[(&str, &str)], password, expected: &str| {
        let mut client = Client::open(lab.proxy().port());
        let reply = steady(client.log_in(version, parameters, password));
        assert_eq!(reply, steady(Client::open(lab.cluster().port()).log_in(version, parameters, password)));
        assert_eq!(reply.answer(), expected, "{parameters:?}");
        if expected.is_empty() {
            wait_until("the read is a hit", || lab.judge().count(|| client.expect(READ, ROWS)).1 == 0);
            client.cancel();
        }
    };
    let role = |name| [("user", name), ("database", DATABASE)];
    for name in ["plain", "hashed", "salted"] {
        check(PROTOCOL_3_0, &role(name), "right", "");
        check(PROTOCOL_3_0, &role(name), "wrong", "ERROR 28P01");
    }
    check(PROTOCOL_3_0, &role("barred"), "", "ERROR 28000");
    check(PROTOCOL_3_0, &role("nobody"), "", "ERROR 28000");
    check(PROTOCOL_3_0, &[("user", "app")], "", "ERROR 3D000");
    check(PROTOCOL_3_0, &[APP[0], APP[1], ("options", "-c nonsense=1")], "", "ERROR 42704");
    check(PROTOCOL_3_2, &APP, "", "");
    check(PROTOCOL_3_2, &role("salted"), "right", "");
    check(PROTOCOL_3_0, &[APP[0], APP[1], ("_pq_.unheard_of", "on")], "", "");

    let mut client = Client::open(lab.proxy().port());
    for request in [frames::gss_request(), frames::ssl_request()] {
        client.send(&[request]);
        assert_eq!(client.read_byte(), b'N');
    }
    assert_eq!(client.log_in(PROTOCOL_3_0, &APP, "").status(), Some('I'));

    // The longer key of protocol 3.2, for no session.
    let mut client = Client::open(lab.proxy().port());
    client.send(&[frames::cancel_request(&[7; 36])]);
    assert_eq!(client.read_to_end().tags(), "");

    let mut standby = lab.proxy().client_with("postgres", &[("replication", "database")]);
    assert_eq!(standby.run("IDENTIFY_SYSTEM").rows()[0][3], DATABASE);
}

#[test]
fn an_unreachable_upstream_is_an_ordinary_error() {
    let proxy = Proxy::start(&format!("postgres://larder@127.0.0.1:{}/lab", free_port().unwrap()), "");
    for _ in 0..2 {
        let reply = Client::open(proxy.port()).log_in(PROTOCOL_3_0, &APP, "");
        assert!(reply.answer().starts_with("ERROR 08"), "{reply:?}");
        assert_eq!(reply.error().unwrap().field(b'S').unwrap(), "FATAL");
    }
}

/// Makes `NAME.crt` and `NAME.key`.
fn certify(directory: &Path, name: &str) {
    let options = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost";
    let files = ["-keyout", &format!("{name}.key"), "-out", &format!("{name}.crt")];
    output(Command::new("openssl").args(options.split(' ')).args(files).current_dir(directory));
}

fn psql(lab: &Lab, port: u16, variables: &[(&str, &str)], sql: &str) -> Result<String, String> {
    let mut command = lab.command("psql", port, "alice");
    let output = command.envs(variables.iter().copied()).args(["-XAtwc", sql]).output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().replace('\n', ";");
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn psql_until_hit(lab: &Lab, port: u16, variables: &[(&str, &str)]) {
    let read = || assert_eq!(psql(lab, port, variables, READ).as_deref(), Ok(ROWS));
    wait_until("the read is a hit", || lab.judge().count(read).1 == 0);
}

#[test]
fn scram_works_with_and_without_tls_on_either_side() {
    let directory = TempDir::new().unwrap();
    let path = |name: &str| directory.path().join(name);
    certify(directory.path(), "server");
    certify(directory.path(), "proxy");
    let files = ["server.crt", "server.key"];
    let lab = Lab::builder()
        .cluster(|cluster| {
            files.iter().fold(cluster, |cluster, name| cluster.file(name, fs::read(path(name)).unwrap()))
        })
        .setting("ssl", "on")
        .hba("host all alice,weak all scram-sha-256")
        .start();
    warm(&lab).run("GRANT SELECT ON t TO alice");
    lab.direct("postgres").run("ALTER ROLE alice PASSWORD 'right'; CREATE USER weak REPLICATION PASSWORD 'weak'");
    let tls = format!("[tls]\ncert = '{}'\nkey = '{}'\n", path("proxy.crt").display(), path("proxy.key").display());
    let right = ("PGPASSWORD", "right");

    for (sslmode, encrypted) in [("disable", "f"), ("require", "t")] {
        for config in ["", &tls] {
            let proxy = lab.proxy_with(&format!("{}?sslmode={sslmode}", lab.upstream()), config);
            psql_until_hit(&lab, proxy.port(), &[right]);
            let upstream_leg = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
            assert_eq!(psql(&lab, proxy.port(), &[right], upstream_leg).as_deref(), Ok(encrypted));
            let insisting = psql(&lab, proxy.port(), &[right, ("PGSSLMODE", "require")], READ);
            assert_eq!(insisting.is_ok(), !config.is_empty(), "{insisting:?}");
            let refusal = psql(&lab, proxy.port(), &[("PGPASSWORD", "wrong")], READ).unwrap_err();
            assert!(refusal.contains("password authentication failed"), "{refusal}");
        }
    }

    let demanding = lab.proxy_with(&lab.upstream(), &format!("{tls}require = true"));
    assert_eq!(Client::open(demanding.port()).log_in(PROTOCOL_3_0, &APP, "").answer(), "ERROR 28000");
    psql_until_hit(&lab, demanding.port(), &[right]);

    // Plain text that is sent ahead of the handshake is never taken for part of the session.
    let mut eager = Client::open(demanding.port());
    eager.send(&[frames::ssl_request(), frames::startup(PROTOCOL_3_0, &APP)]);
    let mut answer = Vec::new();
    std::io::Read::read_to_end(&mut eager.socket(), &mut answer).ok();
    assert!(answer.windows(5).any(|code| code == b"08P01") || answer.len() <= 1, "{}", answer.escape_ascii());

    let weak = format!("postgres://weak:weak@127.0.0.1:{}/{DATABASE}?sslmode=require", lab.cluster().port());
    let blind = lab.proxy_with(&weak, &tls);
    let refusal = psql(&lab, blind.port(), &[right, ("PGSSLMODE", "require")], READ).unwrap_err();
    assert!(refusal.contains("pg_authid") || refusal.contains("verifier"), "{refusal}");
}

#[test]
fn unix_sockets_work_on_both_sides() {
    let lab = Lab::start();
    warm(&lab).run("GRANT SELECT ON t TO alice");
    let sockets = lab.direct("postgres").answer("SHOW unix_socket_directories");
    let upstream = format!("host={sockets} port={} user={SERVICE_ROLE} dbname={DATABASE}", lab.cluster().port());
    let directory = TempDir::new().unwrap();
    let socket = directory.path().join(".s.PGSQL.6543");
    let _proxy = Proxy::start_with(&upstream, "", |command| {
        command.arg("--listen").arg(&socket);
    });
    wait_until("the socket exists", || socket.exists());
    let host = [("PGHOST", directory.path().to_str().unwrap())];
    psql_until_hit(&lab, 6543, &host);
    assert_eq!(psql(&lab, 6543, &host, "SELECT inet_client_addr() IS NULL").as_deref(), Ok("t"));
    psql(&lab, 6543, &[host[0], ("PGUSER", "app")], "DELETE FROM t WHERE id > 1").unwrap();
    assert_eq!(psql(&lab, 6543, &host, READ).as_deref(), Ok("one"));
}
