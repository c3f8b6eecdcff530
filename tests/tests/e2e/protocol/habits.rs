//! What drivers send around a read, and the ways in which a cache can get it wrong.

use pglarder_tests::Direction::{ToProxy, ToServer};
use pglarder_tests::frames::{
    Value, bind, bind_with_formats, close_portal, describe_portal, describe_statement, execute, extended, flush,
    function_call, parse, query, sync,
};
use pglarder_tests::{Class, Client, Lab, Reply, wait_until};

use super::{READ, ROWS, compare, shapes, warm};

const BY_ID: &str = "SELECT v FROM t WHERE id = $1";
const ONE: &[Value] = &[Value::Text("1")];

/// Each step is one write, and the tags at which to stop reading, once for each character.
fn play(client: &mut Client, steps: &[(Vec<Vec<u8>>, &str)]) -> Vec<Reply> {
    let mut replies = Vec::new();
    for (frames, ends) in steps {
        client.send(frames);
        replies.extend(ends.chars().map(|end| client.read_until(&end.to_string())));
    }
    replies
}

#[test]
fn each_drivers_way_of_reading_gets_the_same_bytes_from_the_cache() {
    let lab = Lab::start();
    warm(&lab);
    let check = |driver: &str, steps: &[(Vec<Vec<u8>>, &str)], expected: &str| {
        wait_until(&format!("{driver} only hits"), || {
            let (replies, reads) = compare(&lab, |client| play(client, steps));
            assert_eq!(shapes(&replies), expected, "{driver}");
            reads == 0
        });
    };
    let simple = |sql: &str| (vec![query(sql)], "Z");
    let run = |statement, limit| (vec![bind("", statement, ONE), execute("", limit), sync()], "Z");
    let describe = |statement| (vec![parse(statement, BY_ID, &[]), describe_statement(statement), flush()], "T");

    check("psycopg2", &[simple("BEGIN"), simple(READ), simple("ROLLBACK")], "CZ TDDDCZ CZ");
    let prepare = (vec![parse("s", BY_ID, &[21]), sync()], "Z");
    check(
        "psycopg 3",
        &[simple("BEGIN"), prepare, run("s", 0), simple("ROLLBACK"), simple("DEALLOCATE ALL"), run("s", 0)],
        "CZ 1Z 2DCZ CZ CZ EZ",
    );
    let reset = simple("SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL;");
    check("asyncpg", &[describe("s"), run("s", 1), reset, run("s", 1)], "1tT 2DsZ TDCCCCZ 2DsZ");
    let binary = || bind_with_formats("", "s", &[Value::Binary(&[0, 0, 0, 2])], &[1]);
    check(
        "JDBC",
        &[
            (vec![extended("SET application_name = 'java'", &[]), sync()], "Z"),
            (vec![parse("", BY_ID, &[23]), bind("", "", ONE), describe_portal(""), execute("", 0), sync()], "Z"),
            (vec![parse("s", BY_ID, &[23]), describe_statement("s"), sync()], "Z"),
            (vec![binary(), execute("", 50), sync()], "Z"),
        ],
        "12nCSZ 12TDCZ 1tTZ 2DCZ",
    );
    // The run that shares a batch with a named statement's Parse goes to the server. Later ones do not.
    let first = (vec![parse("s", BY_ID, &[23]), binary(), describe_portal(""), execute("", 0), sync()], "Z");
    let later = (vec![binary(), execute("", 0), sync()], "Z");
    let steps = [first, later.clone(), later];
    wait_until("JDBC's named statement hits", || compare(&lab, |client| play(client, &steps)).1 <= 1);
    let reused = (vec![query("DISCARD ALL"), extended(BY_ID, ONE), sync()], "ZZ");
    check("Npgsql", &[simple(READ), reused], "TDDDCZ CZ 12TDCZ");
    check("node-postgres", &[(vec![extended(BY_ID, ONE), sync()], "Z")], "12TDCZ");
    let burst = (vec![run("s", 0).0.concat(); 100], &*"Z".repeat(100));
    check("postgres.js", &[describe("s"), run("s", 0), burst], &format!("1tT{}", " 2DCZ".repeat(101)));
    check(
        "sqlx",
        &[
            (vec![parse("s", BY_ID, &[23]), describe_statement("s"), sync()], "Z"),
            (vec![binary(), execute("", 0), close_portal(""), sync()], "Z"),
            (vec![sync()], "Z"),
        ],
        "1tTZ 2DC3Z Z",
    );
    let untyped = (vec![parse("", BY_ID, &[0]), bind("", "", ONE), execute("", 0), sync()], "Z");
    let settings = simple("SET client_min_messages = warning; SET intervalstyle = iso_8601");
    check("Rails", &[settings, simple("DEALLOCATE ALL"), untyped], "CCSZ CZ 12DCZ");
}

#[test]
fn comments_do_not_matter_and_health_checks_reach_the_server() {
    let lab = Lab::builder().relay().start();
    let mut client = warm(&lab);
    for trace in 0..3 {
        client.expect_hit(&format!("/* {trace} */ {READ} /* traceparent='{trace}' */ -- {trace}"), ROWS);
    }
    for ping in [query("SELECT 1"), query(""), query(";"), query("-- ping"), sync()] {
        for _ in 0..3 {
            let sent = lab.relay().bytes(Class::Client, ToServer);
            assert_eq!(client.exchange(std::slice::from_ref(&ping)).error(), None);
            assert!(lab.relay().bytes(Class::Client, ToServer) > sent, "{}", ping.escape_ascii());
        }
    }
    client.expect_hit(READ, ROWS);
}

#[test]
fn no_form_of_write_goes_unnoticed() {
    let lab = Lab::builder().relay().config("max_staleness = '1h'").start();
    let (mut reader, mut writer) = (warm(&lab), lab.client("app"));
    let (read, update) = ("SELECT v FROM t WHERE id = 1", "UPDATE t SET v = v || '+'");
    writer.run(&format!(
        "CREATE FUNCTION touch() RETURNS int LANGUAGE sql AS $${update} RETURNING 1$$;
         CREATE FUNCTION innocent() RETURNS int STABLE LANGUAGE sql AS 'SELECT touch()';
         CREATE PROCEDURE work() LANGUAGE plpgsql AS $$BEGIN {update}; COMMIT; END$$;
         CREATE VIEW touching AS SELECT touch(); PREPARE named AS {update}"
    ));
    writer.exchange(&[parse("s", format!("{update} RETURNING id"), &[]), sync()]);
    let touch = writer.answer("SELECT 'touch'::regproc::oid").parse().unwrap();
    let mut writes = vec![
        query(format!("WITH w AS ({update} RETURNING 1) SELECT count(*) FROM w")),
        query(format!("EXPLAIN ANALYZE {update}")),
        query(format!("{read}; {update}")),
        query(format!("COPY ({update} RETURNING 1) TO STDOUT")),
        query(format!("DO $$BEGIN {update}; END$$")),
        query("SELECT touch()"),
        query("SELECT innocent()"),
        query("SELECT * FROM touching"),
        query("CALL work()"),
        query("EXECUTE named"),
        function_call(touch, &[]),
        [bind("", "s", &[]), execute("", 0), sync()].concat(),
        [bind("", "s", &[]), execute("", 1), sync()].concat(),
    ];
    if writer.answer("SELECT current_setting('server_version_num')::int >= 150000") == "t" {
        writes.push(query("MERGE INTO t USING (SELECT 1) s (k) ON id = k WHEN MATCHED THEN UPDATE SET v = v || '+'"));
    }
    let mut value = "one".to_owned();
    for write in writes.chunks(1).flat_map(|write| [write; 2]) {
        reader.until_hit(read, &value);
        // Only the proxy's own suspicion can save it.
        lab.relay().hold(Class::Replication, ToProxy);
        assert_eq!(writer.exchange(write).error(), None);
        value.push('+');
        assert_eq!(reader.answer(read), value, "after {}", write[0].escape_ascii());
        lab.relay().release(Class::Replication, ToProxy);
    }
}

#[test]
fn replies_are_whole_in_order_and_not_held_back() {
    let lab = Lab::start();
    let mut client = warm(&lab);
    let fetch = |limit| (vec![execute("", limit), flush()], if limit == 0 { "C" } else { "s" });
    let open = (vec![parse("", READ, &[]), bind("", "", &[]), flush()], "2");
    let end = (vec![sync()], "Z");
    let cut_short = (vec![parse("", READ, &[]), bind("", "", &[]), execute("", 2), sync()], "Z");
    let whole = (vec![parse("", READ, &[]), bind("", "", &[]), execute("", 0), sync()], "Z");
    let steps = [cut_short, whole, open, fetch(2), fetch(0), end.clone()];
    assert_eq!(shapes(&compare(&lab, |client| play(client, &steps)).0), "12DDsZ 12DDDCZ 12 DDs DC Z");

    let failing = (vec![extended(READ, &[]), extended("SELECT nothing FROM t", &[]), extended(READ, &[])], "E");
    let steps = [failing, end.clone(), (vec![extended(READ, &[]), flush()], "C"), end];
    assert_eq!(shapes(&compare(&lab, |client| play(client, &steps)).0), "12TDDDCE Z 12TDDDC Z");

    let mut holder = lab.direct("app");
    holder.run("SELECT pg_advisory_lock(1)");
    client.send(&[query("SELECT 'first', pg_advisory_xact_lock(1)"), query(READ)]);
    lab.wait_until_blocked(&client);
    holder.run("SELECT pg_advisory_unlock(1)");
    assert_eq!([client.reply().answer(), client.reply().answer()], ["first,", ROWS]);

    client.until_hit(READ, ROWS);
    client.send(&[query(READ), query("DELETE FROM t WHERE id > 1"), query(READ)]);
    assert_eq!([(); 3].map(|()| client.reply().answer()), [ROWS, "", "one"]);
}

#[test]
fn an_old_prepared_statement_keeps_its_meaning() {
    let lab = Lab::start();
    let (mut old, mut new) = (warm(&lab), lab.client("app"));
    let prepare = [parse("s", "SELECT * FROM t WHERE id = 1", &[]), sync()];
    let run = [bind("", "s", &[]), execute("", 0), sync()];
    old.exchange(&prepare);
    old.exchange_until_hit(&run, "1,one");
    new.run("ALTER TABLE t ADD extra int DEFAULT 7");
    new.exchange(&prepare);
    new.exchange_until_hit(&run, "1,one,7");
    for _ in 0..2 {
        assert_eq!(old.exchange(&run).answer(), "ERROR 0A000");
    }
    old.run("DEALLOCATE s");
    old.exchange(&prepare);
    old.exchange_until_hit(&run, "1,one,7");
}

#[test]
fn a_prepared_literal_is_read_in_the_time_zone_of_its_parse() {
    let lab = Lab::start();
    let mut new = lab.client("app");
    new.run("CREATE TABLE event (at timestamptz PRIMARY KEY); INSERT INTO event VALUES ('2020-01-01 00:00Z')");
    let prepare = [parse("z", "SELECT count(*) FROM event WHERE at = '2020-01-01 00:00'", &[]), sync()];
    let run = [bind("", "z", &[]), execute("", 0), sync()];
    new.run("SET TimeZone = 'Asia/Tokyo'");
    new.exchange(&prepare);
    new.exchange_until_hit(&run, "0");
    let mut old = lab.client("app");
    old.exchange(&prepare);
    old.run("SET TimeZone = 'Asia/Tokyo'");
    assert_eq!(old.exchange(&run).answer(), "1");
    new.exchange_until_hit(&run, "0");
}
