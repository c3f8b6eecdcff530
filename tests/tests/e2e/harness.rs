//! The harness itself, against PostgreSQL alone. A harness that cannot fail would make every other test worthless.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use pglarder_tests::Direction::{ToProxy, ToServer};
use pglarder_tests::frames::{self, PROTOCOL_3_0, Value};
use pglarder_tests::{Class, Client, DATABASE, Lab, SERVICE_ROLE, Script, check, wait_until};

#[test]
fn a_script_runs_its_steps() {
    check(
        "# Comments and blank lines are skipped.

        direct: CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'x'), (2, NULL)
        direct miss: SELECT * FROM t ORDER BY id => 1,x;2,NULL
        direct uncached: SELECT v::text FROM t WHERE id = 3 => (none)
        direct: SELECT 1 / 0 => ERROR 22012
        direct: SELECT make_interval(days => 2) => 2 days
        root: SELECT current_user => postgres
        direct: BEGIN; UPDATE t SET v = 'y' WHERE id = 1
        direct2 start: UPDATE t SET v = v || 'z' WHERE id = 1 RETURNING v
        direct2 blocked:
        direct: COMMIT
        direct2 finish: => yz
        direct soon: SELECT v FROM t WHERE id = 1 => yz",
    );
}

#[test]
fn a_script_fails_when_it_should() {
    let lab = Lab::start();
    for step in [
        "direct: SELECT 1 => 2",
        "direct: SELECT 1 => (none)",
        "direct: SELECT 1 / 0",
        "direct hit: SELECT 1 => 1",
        "direct hit: SELECT 1 / 0 => ERROR 22012",
        "direct hit: VALUES (1) => 1",
        "direct miss: SELECT 1 => 2",
        "direct miss: SELECT 1",
        "direct cached: SELECT 1 => 2",
        "direct hot: SELECT 1 => 1",
        "nobody: SELECT 1",
    ] {
        assert!(catch_unwind(AssertUnwindSafe(|| Script::new(&lab).run(step))).is_err(), "`{step}` passed");
    }
}

#[test]
fn the_judge_counts_only_the_clients_reads() {
    let lab = Lab::start();
    let reads = |mut client: Client, sql| lab.judge().count(|| client.run(sql)).1;
    assert_eq!(reads(lab.direct("app"), "SELECT 1; select 2"), 2);
    assert_eq!(reads(lab.direct("app"), "BEGIN; SET work_mem = '1MB'; COMMIT"), 0);
    assert_eq!(reads(lab.direct(SERVICE_ROLE), "SELECT 1"), 0);
    assert_eq!(reads(Client::connect(lab.cluster().port(), "app", "postgres"), "SELECT 1"), 0);
    lab.cluster().restart().unwrap();
    assert_eq!(reads(lab.direct("alice"), "SELECT 1"), 1);
}

#[test]
fn the_client_speaks_the_whole_protocol() {
    let lab = Lab::start();
    let mut client = lab.direct("app");
    let values = [Value::Text("a"), Value::Binary(&[0, 0, 0, 7]), Value::Null];
    assert_eq!(client.extended("SELECT $1::text, $2::int, $3::int", &values).answer(), "a,7,NULL");

    let series = frames::parse("s", "SELECT generate_series(1, $1)", &[23]);
    client.send(&[series, frames::describe_statement("s"), frames::flush()]);
    assert_eq!(client.read_until("T").tags(), "1tT");
    let reply = client.exchange(&[
        frames::bind_with_formats("p", "s", &[Value::Text("3")], &[1]),
        frames::execute("p", 2),
        frames::close_portal("p"),
        frames::close_statement("s"),
        frames::sync(),
    ]);
    assert_eq!((reply.tags().as_str(), reply.status()), ("2DDs33Z", Some('I')));
    assert_eq!(reply.0[2].values(), [Some(&[0, 0, 0, 2][..])]);

    let length = client.answer("SELECT 'length(text)'::regprocedure::oid").parse().unwrap();
    assert_eq!(client.exchange(&[frames::function_call(length, &[Value::Text("abc")])]).0[0].body, b"\0\0\0\x013");

    client.run("CREATE TABLE t (v int); SET application_name = 'renamed'");
    assert_eq!(client.setting("application_name"), Some("renamed"));
    let copy = |end| [frames::query("COPY t FROM STDIN"), frames::copy_data("5\n"), end];
    assert_eq!(client.exchange(&copy(frames::copy_done())).tags(), "GCZ");
    assert_eq!(client.exchange(&copy(frames::copy_fail("no"))).answer(), "ERROR 57014");

    let mut holder = lab.direct("app");
    holder.run("BEGIN; LOCK t");
    client.send(&[frames::query("TABLE t")]);
    lab.wait_until_blocked(&client);
    client.cancel();
    assert_eq!(client.reply().answer(), "ERROR 57014");
    client.send(&[frames::frame(b'?', &[])]);
    assert_eq!(client.read_to_end().answer(), "ERROR 08P01");
}

#[test]
fn the_client_logs_in_with_a_password() {
    let methods = [("app", "password"), ("alice", "md5"), ("bob", "scram-sha-256")];
    let hba = methods.map(|(role, method)| format!("host all {role} 127.0.0.1/32 {method}"));
    let lab = Lab::builder().hba(&hba.join("\n")).start();
    lab.direct("postgres").run(
        "ALTER ROLE app PASSWORD 'right'; ALTER ROLE bob PASSWORD 'right';
         SET password_encryption = md5; ALTER ROLE alice PASSWORD 'right'",
    );
    for (role, _) in methods {
        let parameters = [("user", role), ("database", DATABASE)];
        let log_in = |password| Client::open(lab.cluster().port()).log_in(PROTOCOL_3_0, &parameters, password);
        assert_eq!(log_in("right").status(), Some('I'), "{role}");
        assert_eq!(log_in("wrong").answer(), "ERROR 28P01", "{role}");
    }
}

fn through_relay(lab: &Lab, parameter: (&str, &str)) -> Client {
    let mut client = Client::open(lab.relay().port());
    client.send(&[frames::ssl_request()]);
    assert_eq!(client.read_byte(), b'N');
    let reply = client.log_in(PROTOCOL_3_0, &[("user", "postgres"), ("database", DATABASE), parameter], "");
    assert_eq!(reply.status(), Some('I'));
    client
}

#[test]
fn the_relay_holds_cuts_and_counts_by_class() {
    let lab = Lab::builder().relay().start();
    let relay = lab.relay();
    let mut client = through_relay(&lab, ("application_name", "shop"));
    let mut service = through_relay(&lab, ("application_name", "pglarder poll"));
    let mut stream = through_relay(&lab, ("replication", "database"));

    relay.hold(Class::Service, ToServer);
    service.send(&[frames::query("CREATE TABLE t ()")]);
    relay.wait_until_held(Class::Service, ToServer);
    client.expect("TABLE t", "ERROR 42P01");
    relay.release(Class::Service, ToServer);
    assert_eq!(service.reply().tags(), "CZ");

    relay.delay(Class::Client, ToProxy, Duration::from_millis(1));
    let (trips, sent) = (relay.round_trips(Class::Client), relay.bytes(Class::Client, ToServer));
    let sql = "SELECT repeat('x', 1000000)";
    assert_eq!(client.answer(sql).len(), 1_000_000);
    assert_eq!(relay.round_trips(Class::Client), trips + 1);
    assert_eq!(relay.bytes(Class::Client, ToServer), sent + frames::query(sql).len());

    relay.cut(Class::Replication);
    assert_eq!(stream.read_to_end().tags(), "");
    relay.refuse(Class::Replication, true);
    let mut refused = Client::open(relay.port());
    refused.send(&[frames::startup(PROTOCOL_3_0, &[("user", "postgres"), ("replication", "true")])]);
    assert_eq!(refused.read_to_end().tags(), "");
    service.expect("SELECT 1", "1");

    assert_eq!(relay.connections(Class::Client), 1);
    drop(client);
    wait_until("the relay sees the client leave", || relay.connections(Class::Client) == 0);
}

#[test]
fn the_relay_holds_one_connection_at_given_bytes() {
    let lab = Lab::builder().relay().start();
    let relay = lab.relay();
    let [mut reader, mut writer] = [(); 2].map(|()| through_relay(&lab, ("application_name", "shop")));
    writer.run("CREATE TABLE t AS SELECT 'old' AS v");

    relay.hold_reply_to(Class::Client, "SELECT v");
    reader.send(&[frames::query("SELECT v FROM t")]);
    relay.wait_until_held(Class::Client, ToProxy);
    writer.run("UPDATE t SET v = 'new'");
    relay.release(Class::Client, ToProxy);
    assert_eq!(reader.reply().answer(), "old");

    relay.hold_at(Class::Client, ToServer, "SELECT v");
    let query = frames::query("SELECT v FROM t");
    let sent = relay.bytes(Class::Client, ToServer);
    reader.send(&[query[..8].to_vec()]);
    wait_until("half of the pattern has passed", || relay.bytes(Class::Client, ToServer) == sent + 8);
    reader.send(&[query[8..].to_vec()]);
    relay.wait_until_held(Class::Client, ToServer);
    writer.run("UPDATE t SET v = 'newer'");
    relay.release(Class::Client, ToServer);
    assert_eq!(reader.reply().answer(), "newer");
}
