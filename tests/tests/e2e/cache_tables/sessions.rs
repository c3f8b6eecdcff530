use pglarder_tests::frames::{self, Value};
use pglarder_tests::wait_until;

use super::{Bench, compare, never_local, shown, until_local};

const SCHEMA: &str = "CREATE TABLE t (dropped int, id int PRIMARY KEY, at timestamptz, name text, secret text);
    ALTER TABLE t DROP dropped; INSERT INTO t VALUES (1, '2024-01-01 00:00+00', 'café', 's'), (2, NULL, 'b', 's')";
const PUBLIC: &str = "SELECT id, at, name FROM t ORDER BY id";

#[test]
fn a_role_gets_only_what_it_may_read() {
    let mut bench = Bench::new(&format!("{SCHEMA}; GRANT SELECT (id, at, name) ON t TO alice"), "CREATE CACHE TABLE t");
    let [(mut alice, mut as_alice), (mut bob, mut as_bob)] =
        ["alice", "bob"].map(|role| (bench.lab.client(role), bench.lab.direct(role)));
    until_local(&mut alice, &mut as_alice, PUBLIC);
    never_local(&mut bob, &mut as_bob, "SELECT count(*) FROM t");
    for sql in ["SELECT secret FROM t", "SELECT t FROM t", "SELECT 1 WHERE EXISTS (SELECT * FROM t)"] {
        never_local(&mut alice, &mut as_alice, sql);
        alice.expect(sql, "ERROR 42501");
    }
    for (change, undo) in [
        ("REVOKE SELECT (name) ON t FROM alice", "GRANT SELECT ON t TO alice"),
        ("REVOKE USAGE ON SCHEMA public FROM PUBLIC", "GRANT USAGE ON SCHEMA public TO PUBLIC"),
    ] {
        bench.su.run(change);
        never_local(&mut alice, &mut as_alice, "SELECT name FROM public.t");
        wait_until("the copy is rebuilt", || shown(&mut bench.su, "t", 0) == "ready");
        never_local(&mut alice, &mut as_alice, "SELECT name FROM public.t");
        bench.su.run(undo);
        until_local(&mut alice, &mut as_alice, PUBLIC);
    }
    bench.app.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON t USING (id = 1)");
    wait_until("the table is left out", || shown(&mut bench.su, "t", 0).contains("row security"));
    never_local(&mut alice, &mut as_alice, PUBLIC);
}

#[test]
fn the_reply_follows_the_session_and_the_protocol() {
    let mut bench = Bench::new(SCHEMA, "CREATE CACHE TABLE t ON DEMAND; ALTER TABLE t ADD CACHE KEY id");
    let sql = "SELECT id, at, name, id / 3.0::float8 FROM t WHERE id = 1";
    for setting in
        ["TimeZone = 'Asia/Tokyo'", "client_encoding = LATIN1", "DateStyle = German", "extra_float_digits = -5"]
    {
        bench.local(sql);
        for client in [&mut bench.app, &mut bench.direct] {
            client.run(&format!("SET {setting}"));
        }
    }
    bench.local(sql);
    let prepared = |sql: &str| {
        let bind = frames::bind_with_formats("", "", &[Value::Binary(&1_i32.to_be_bytes())], &[1]);
        vec![frames::parse("", sql, &[23]), bind, frames::describe_portal(""), frames::execute("", 0), frames::sync()]
    };
    wait_until("a bound query is local", || {
        compare(&mut bench.app, &mut bench.direct, "SELECT * FROM t WHERE id = $1", prepared).1
    });
    for client in [&mut bench.app, &mut bench.direct] {
        let sql = "SELECT name FROM t WHERE id = $1 AND id < $2";
        client.exchange(&[frames::parse("s", sql, &[]), frames::describe_statement("s"), frames::sync()]);
    }
    let mut bound = 1;
    wait_until("a named statement is local", || {
        bound += 1;
        let bind = frames::bind("", "s", &[Value::Text("1"), Value::Text(&bound.to_string())]);
        let request = [bind, frames::execute("", 0), frames::sync()];
        let (reply, hit) = bench.app.judged(&request);
        assert_eq!(reply, bench.direct.exchange(&request));
        hit
    });
    bench.upstream("SELECT 1 / (id - 1) FROM t WHERE id = 1");
}

#[test]
fn binary_records_go_upstream_whether_or_not_the_portal_is_described() {
    let mut bench = Bench::new(SCHEMA, "CREATE CACHE TABLE t");
    let binary = |sql: &str| {
        let bind = frames::bind_with_formats("", "", &[], &[1]);
        vec![frames::parse("", sql, &[]), bind, frames::execute("", 0), frames::sync()]
    };
    wait_until("plain columns are local", || compare(&mut bench.app, &mut bench.direct, PUBLIC, binary).1);
    for sql in ["SELECT ROW(t) FROM t ORDER BY id", "SELECT array_agg(t ORDER BY id) FROM t"] {
        for _ in 0..3 {
            assert!(!compare(&mut bench.app, &mut bench.direct, sql, binary).1, "{sql}");
        }
    }
}

#[test]
fn a_revoked_function_stays_revoked_when_a_keyword_calls_it() {
    let mut bench = Bench::new(SCHEMA, "CREATE CACHE TABLE t");
    bench.su.run("REVOKE EXECUTE ON FUNCTION btrim(text), timezone(text, timestamptz) FROM PUBLIC");
    bench.local("SELECT id FROM t ORDER BY id");
    bench.upstream("SELECT trim(name) FROM t");
    bench.upstream("SELECT t.at AT TIME ZONE 'UTC' FROM t");
    bench.su.run("REVOKE EXECUTE ON FUNCTION float8(int4) FROM PUBLIC");
    wait_until("the copy is given up", || shown(&mut bench.su, "t", 0).contains("limits who may use it"));
    bench.upstream("SELECT id + pi() FROM t");
}

#[test]
fn the_statement_timeout_holds_for_a_local_query() {
    let mut bench = Bench::new(SCHEMA, "CREATE CACHE TABLE t");
    let count = |rows| format!("SELECT count(*) FROM t, generate_series(1, 1000) a, generate_series(1, {rows}) b");
    bench.local(&count(1));
    bench.app.run("SET statement_timeout = '50ms'");
    bench.app.expect(&count(3000), "ERROR 57014");
}
