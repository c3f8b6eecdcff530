//! A write drops the results that it can have changed, and no others.

use std::time::Duration;

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Class, Client, Direction, Lab, LabBuilder, Script};

/// Polls are neither given up nor skipped because the machine is slow.
const PATIENT: &str = "poll_budget = '20s'\npoll_allowance = '1h'";

/// Two cached joins. A house at location 1 changes only the second, which takes a poll to tell.
const HOUSES: &str = "
    direct: CREATE TABLE house (id int PRIMARY KEY, location int); ALTER TABLE house REPLICA IDENTITY FULL
    direct: CREATE TABLE school (location int PRIMARY KEY, score int); ALTER TABLE school REPLICA IDENTITY FULL
    direct: INSERT INTO school VALUES (1, 50), (2, 90); INSERT INTO house VALUES (1, 2)";
const GOOD: &str = "SELECT count(*) FROM house JOIN school USING (location) WHERE score > 80";
const FAIR: &str = "SELECT count(*) FROM house JOIN school USING (location) WHERE score > 40";

fn lab(config: &str) -> Lab {
    start(Lab::builder(), config)
}

fn start(builder: LabBuilder, config: &str) -> Lab {
    let lab = builder.setting("autovacuum", "off").config("max_staleness = '30s'").config(config).start();
    lab.direct("app").run("CREATE TABLE quiet (id int PRIMARY KEY)");
    lab
}

/// Runs the steps, and lets each write's cycle finish before a hit or a miss is judged.
fn play(script: &mut Script, steps: &str) {
    for step in steps.lines().map(str::trim) {
        if step.starts_with("a hit:") || step.starts_with("a miss:") {
            settle(script.client("a"));
        }
        script.run(step);
    }
}

/// A read goes upstream rather than wait long for a cycle, so on a slow machine it would miss without being dropped.
fn settle(client: &mut Client) {
    client.until_hit("SELECT count(*) FROM quiet", "0");
}

fn check(script: &str) {
    play(&mut Script::new(&lab(PATIENT)), script);
}

/// `ddl` runs before the two joins are cached.
fn houses<'a>(lab: &'a Lab, ddl: &str) -> Script<'a> {
    let mut script = Script::new(lab);
    play(&mut script, &format!("{HOUSES}\n{ddl}\na cached: {GOOD} => 1\na cached: {FAIR} => 1"));
    script
}

#[track_caller]
fn expect_polls(lab: &Lab, expected: [f64; 3]) {
    let polls = |outcome| lab.proxy().metric(&format!("pglarder_polls_total{{outcome=\"{outcome}\"}}"));
    assert_eq!(["answered", "failed", "skipped"].map(polls).to_vec(), expected);
}

#[test]
fn example_5_2_of_the_paper() {
    let query = |a, c| format!("SELECT a, r1.b, c FROM r1, r2 WHERE r1.a = {a} AND r1.b = r2.b AND r2.c = {c}");
    let (first, second, third) = (query(100, 200), query(150, 80), query(80, 60));
    // It passes the condition on `a`, so only its partner's `c` spares it.
    let fourth = query(300, 200);
    check(&format!(
        "direct: CREATE TABLE r1 (a int, b int); CREATE TABLE r2 (b int, c int)
         direct: ALTER TABLE r1 REPLICA IDENTITY FULL; ALTER TABLE r2 REPLICA IDENTITY FULL
         direct: INSERT INTO r1 VALUES (100, 20), (300, 80), (500, 100)
         direct: INSERT INTO r2 VALUES (10, 50), (20, 200), (80, 500)
         a cached: {first} => 100,20,200
         a cached: {second} => (none)
         a cached: {third} => (none)
         a cached: {fourth} => (none)
         a: DELETE FROM r1 WHERE a IN (100, 300)
         a miss: {first} => (none)
         a hit: {second} => (none)
         a hit: {third} => (none)
         a hit: {fourth} => (none)"
    ));
}

/// The new product joins with the deleted discount, so the first result goes needlessly, as in the paper. Deciding the
/// same two writes one by one spares it.
#[test]
fn example_5_3_of_the_paper() {
    let query = "SELECT product, p.price, discount FROM products p, discounts d WHERE p.price = d.price AND discount =";
    check(&format!(
        "direct: CREATE TABLE products (product text, price int); CREATE TABLE discounts (price int, discount int)
         direct: ALTER TABLE products REPLICA IDENTITY FULL; ALTER TABLE discounts REPLICA IDENTITY FULL
         direct: INSERT INTO products VALUES ('TV', 500), ('Radio', 90)
         direct: INSERT INTO discounts VALUES (500, 50), (1000, 50)
         a cached: {query} 50 => TV,500,50
         a cached: {query} 100 => (none)
         a: INSERT INTO products VALUES ('PC', 1000); DELETE FROM discounts WHERE price = 1000
         a miss: {query} 50 => TV,500,50
         a hit: {query} 100 => (none)
         a: DELETE FROM products WHERE price = 1000; INSERT INTO discounts VALUES (1000, 50)
         a cached: {query} 50 => TV,500,50
         a: DELETE FROM discounts WHERE price = 1000
         a hit: {query} 50 => TV,500,50
         a: INSERT INTO products VALUES ('PC', 1000)
         a hit: {query} 50 => TV,500,50"
    ));
}

#[test]
fn text_and_binary_parameters_are_compared() {
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    client.run("CREATE TABLE t (id serial PRIMARY KEY, i int, l int8, n numeric, s text, d date, u uuid, b bool)");
    let array = [1, 0, 23, 2, 1, 4, 20, 4, 21].map(i32::to_be_bytes).concat();
    let (one, two) = ("'01010101010101010101010101010101'", "'02020202020202020202020202020202'");
    // The condition, its parameter and that one's type, a value that fails it, and one that passes.
    let cases = [
        ("i = $1", Value::Text(" 07"), 0, "8", "7"),
        ("i = $1", Value::Binary(&9_i32.to_be_bytes()), 23, "10", "9"),
        ("i = $1", Value::Binary(&11_i32.to_be_bytes()), 0, "12", "11"),
        ("i = ANY ($1)", Value::Text("{14,15}"), 0, "13", "15"),
        ("i = ANY ($1)", Value::Binary(&array), 1007, "22", "21"),
        ("l < $1", Value::Binary(&(-5_i16).to_be_bytes()), 21, "-5", "-6"),
        ("n = $1", Value::Text("2.50"), 1700, "2.51", "2.5"),
        ("n = $1", Value::Binary(&[0, 2, 0, 0, 0, 0, 0, 1, 0, 1, 0x13, 0x88]), 1700, "1.05", "1.50"),
        ("s = $1", Value::Text("it's"), 0, "'its'", "'it''s'"),
        ("s = $1", Value::Binary(b"ab"), 25, "'AB'", "'ab'"),
        ("d >= $1", Value::Binary(&31_i32.to_be_bytes()), 1082, "'2000-01-31'", "'2000-02-01'"),
        ("d >= $1", Value::Text("2024-02-29"), 0, "'2024-02-28'", "'2024-02-29'"),
        ("u = $1", Value::Binary(&[1; 16]), 2950, two, one),
        ("b = $1", Value::Binary(&[1]), 16, "false", "true"),
    ];
    for (condition, parameter, type_oid, fails, passes) in cases {
        let request = [
            frames::parse("", format!("SELECT count(*) FROM t WHERE {condition}"), &[type_oid]),
            frames::bind("", "", &[parameter]),
            frames::execute("", 0),
            frames::sync(),
        ];
        client.exchange_until_hit(&request, "0");
        for (value, answer, is_hit) in [(fails, "0", true), (passes, "1", false)] {
            client.run(&format!("INSERT INTO t ({}) VALUES ({value})", &condition[..1]));
            settle(&mut client);
            let (reply, hit) = client.judged(&request);
            assert_eq!((reply.answer().as_str(), hit), (answer, is_hit), "{condition}, {parameter:?}, {value}");
        }
    }
}

#[test]
fn the_invalidation_setting_caps_the_precision() {
    for (level, by_row, by_poll, polls) in
        [("table", "miss", "miss", 0.0), ("row", "hit", "miss", 0.0), ("poll", "hit", "hit", 1.0)]
    {
        let lab = lab(&format!("{PATIENT}\ninvalidation = '{level}'"));
        play(
            &mut houses(&lab, ""),
            &format!(
                "a: UPDATE house SET id = 7
             a hit: {GOOD} => 1
             a: INSERT INTO school VALUES (3, 10)
             a {by_row}: {GOOD} => 1
             a: INSERT INTO house VALUES (2, 1)
             a {by_poll}: {GOOD} => 1
             a miss: {FAIR} => 2"
            ),
        );
        expect_polls(&lab, [polls, 0.0, 0.0]);
    }
}

#[test]
fn one_poll_serves_all_results_of_a_template_and_all_rows_of_a_relation() {
    let lab = lab(PATIENT);
    let mut script = houses(&lab, "");
    let query = |score| GOOD.replace("80", &format!("{score}"));
    let client = script.client("a");
    (0..90).for_each(|score| client.until_hit(&query(score), "1"));
    client.run(
        "INSERT INTO house SELECT id, id - 1 FROM generate_series(4, 300) id UNION VALUES (2, 1);
         INSERT INTO school VALUES (999, 99)",
    );
    settle(client);
    (50..90).for_each(|score| client.expect_hit(&query(score), "1"));
    (0..50).for_each(|score| client.expect_miss(&query(score), "2"));
    expect_polls(&lab, [2.0, 0.0, 0.0]);
    let sent = "SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE 'WITH guard%'";
    assert_eq!(Client::connect(lab.cluster().port(), "postgres", "postgres").answer(sent), "2");
}

/// The lock is held throughout, and the budget is long: only the lock's own timeout can end the poll with that error.
#[test]
fn a_poll_that_meets_a_lock_gives_up_at_once() {
    for (houses_before, answered) in [(0, 0.0), (1, 1.0)] {
        let lab = lab("poll_budget = '30s'\npoll_allowance = '1h'");
        let mut script = houses(&lab, "");
        // With a house before, the query has been prepared by the time that it meets the lock.
        play(
            &mut script,
            &format!(
                "a: INSERT INTO house SELECT 9, 9 FROM generate_series(1, {houses_before})
             a cached: {GOOD} => 1
             a cached: SELECT count(*) FROM quiet => 0
             direct: BEGIN; LOCK TABLE school
             a: INSERT INTO house VALUES (2, 1)
             a cached: SELECT count(*) FROM quiet => 0"
            ),
        );
        expect_polls(&lab, [answered, 1.0, 0.0]);
        assert!(lab.cluster().log().contains("canceling statement due to lock timeout"));
        play(
            &mut script,
            &format!(
                "direct: ROLLBACK
             a miss: {GOOD} => 1
             a miss: {FAIR} => 2
             a: INSERT INTO house VALUES (3, 1)
             a hit: {GOOD} => 1"
            ),
        );
    }
}

#[test]
fn truncating_a_partner_drops_the_joins_and_nothing_else() {
    play(
        &mut houses(&lab(PATIENT), ""),
        &format!(
            "a cached: SELECT location FROM house WHERE id = 1 => 2
         direct: TRUNCATE school; INSERT INTO school VALUES (1, 50); INSERT INTO house VALUES (2, 1)
         a soon: {GOOD} => 0
         a: {FAIR} => 1
         a hit: SELECT location FROM house WHERE id = 1 => 2
         a cached: {GOOD} => 0
         a: INSERT INTO house VALUES (3, 1)
         a hit: {GOOD} => 0
         a miss: {FAIR} => 2"
        ),
    );
}

/// The answer would take a scan of 300,000 rows, which no server does in a millisecond.
#[test]
fn a_poll_past_its_budget_leaves_the_decision_to_the_rows() {
    let lab = lab("poll_budget = '1ms'\npoll_allowance = '1h'");
    let ddl = "direct: ALTER TABLE school DROP CONSTRAINT school_pkey
               direct: INSERT INTO school SELECT generate_series(10, 300000), 0";
    play(
        &mut houses(&lab, ddl),
        &format!(
            "a: INSERT INTO house VALUES (2, 1)
         a miss: {GOOD} => 1
         a miss: {FAIR} => 2"
        ),
    );
    expect_polls(&lab, [0.0, 1.0, 0.0]);
}

/// The first poll overdraws the allowance, and spares nothing.
#[test]
fn a_poll_that_costs_more_than_it_saves_is_skipped() {
    let lab = start(Lab::builder().relay(), "poll_budget = '20s'\npoll_allowance = '1us'");
    let mut script = houses(&lab, "");
    // So that the poll costs far more than a miss, however slow the machine has made those.
    lab.relay().delay(Class::Service, Direction::ToProxy, Duration::from_millis(300));
    play(&mut script, &format!("a: INSERT INTO house VALUES (2, 2)\na miss: {GOOD} => 2\na miss: {FAIR} => 2"));
    lab.relay().delay(Class::Service, Direction::ToProxy, Duration::ZERO);
    play(&mut script, &format!("a: INSERT INTO house VALUES (3, 1)\na miss: {GOOD} => 2\na miss: {FAIR} => 3"));
    expect_polls(&lab, [1.0, 0.0, 1.0]);
}

#[test]
fn a_huge_transaction_counts_as_a_change_of_its_whole_table() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, filler text); CREATE TABLE other (id int PRIMARY KEY)
         a cached: SELECT count(*) FROM t WHERE id = 0 => 0
         a cached: SELECT count(*) FROM t WHERE id = 20000 => 0
         a cached: SELECT count(*) FROM other => 0
         a: INSERT INTO t SELECT generate_series(1, 20000), repeat('x', 1000)
         a cached: SELECT count(*) FROM other => 0
         a miss: SELECT count(*) FROM t WHERE id = 20000 => 1
         a miss: SELECT count(*) FROM t WHERE id = 0 => 0
         a: INSERT INTO t VALUES (-1)
         a hit: SELECT count(*) FROM t WHERE id = 0 => 0",
    );
}

#[test]
fn the_default_identity_is_as_precise_as_the_key_allows() {
    let name = "SELECT p.name FROM c JOIN p ON p.id = c.parent WHERE c.id =";
    check(&format!(
        "direct: CREATE TABLE p (id int PRIMARY KEY, name text); CREATE TABLE c (id int PRIMARY KEY, parent int)
         direct: INSERT INTO p VALUES (1, 'ann'), (2, 'bo'); INSERT INTO c VALUES (1, 1), (2, 2)
         a cached: {name} 1 => ann
         a cached: {name} 2 => bo
         a: UPDATE p SET name = 'cy' WHERE id = 2
         a hit: {name} 1 => ann
         a miss: {name} 2 => cy
         a: UPDATE c SET id = 3 WHERE id = 2
         a hit: {name} 1 => ann
         a miss: {name} 2 => (none)
         a cached: SELECT id FROM c WHERE parent = 1 => 1
         a: INSERT INTO c VALUES (4, 2)
         a hit: SELECT id FROM c WHERE parent = 1 => 1
         # The old parent is not in the stream.
         a: UPDATE c SET parent = 2 WHERE id = 1
         a miss: SELECT id FROM c WHERE parent = 1 => (none)
         a miss: {name} 1 => cy"
    ));
}

#[test]
fn values_that_the_stream_leaves_out_are_unknown() {
    for (identity, other_column) in [("DEFAULT", "miss"), ("FULL", "hit")] {
        check(&format!(
            "direct: CREATE TABLE t (id int PRIMARY KEY, v int, big text)
             direct: ALTER TABLE t ALTER big SET STORAGE EXTERNAL, REPLICA IDENTITY {identity}
             direct: INSERT INTO t VALUES (1, 1, repeat('x', 9000)), (2, 9, NULL)
             a cached: SELECT v FROM t WHERE big IS NOT NULL => 1
             a cached: SELECT length(big) FROM t WHERE id = 1 => 9000
             a cached: SELECT count(*) FROM t WHERE big IS NULL => 1
             a: UPDATE t SET v = 2 WHERE id = 1
             a miss: SELECT v FROM t WHERE big IS NOT NULL => 2
             a hit: SELECT length(big) FROM t WHERE id = 1 => 9000
             a: UPDATE t SET v = 10 WHERE id = 2
             a {other_column}: SELECT count(*) FROM t WHERE big IS NULL => 1"
        ));
    }
}

#[test]
fn a_generated_column_is_unknown_and_the_key_still_decides() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, v int, twice int GENERATED ALWAYS AS (v * 2) STORED)
         direct: INSERT INTO t VALUES (1, 1), (2, 9)
         a cached: SELECT id FROM t WHERE twice = 4 => (none)
         a cached: SELECT twice FROM t WHERE id = 1 => 2
         a cached: SELECT twice FROM t WHERE id = 2 => 18
         a: UPDATE t SET v = 2 WHERE id = 1
         a miss: SELECT id FROM t WHERE twice = 4 => 1
         a miss: SELECT twice FROM t WHERE id = 1 => 4
         a hit: SELECT twice FROM t WHERE id = 2 => 18",
    );
}

#[test]
fn a_poll_finds_its_partners_by_their_indexes() {
    let lab = lab(PATIENT);
    Script::new(&lab).run(
        "direct: CREATE TABLE o (id int PRIMARY KEY, customer int); CREATE TABLE l (id int PRIMARY KEY, o int)
         direct: INSERT INTO o SELECT g, g FROM generate_series(1, 100000) g; ANALYZE o, l
         a cached: SELECT count(*) FROM o JOIN l ON l.o = o.id WHERE customer = 7 => 0
         a: INSERT INTO l VALUES (1, 8)
         a hit: SELECT count(*) FROM o JOIN l ON l.o = o.id WHERE customer = 7 => 0",
    );
    let pages = "SELECT max((shared_blks_hit + shared_blks_read) / calls) < 100 FROM pg_stat_statements
                 WHERE query LIKE 'WITH guard%'";
    pglarder_tests::Client::connect(lab.cluster().port(), "postgres", "postgres").expect(pages, "t");
}

/// The owner's function fails for the service role, and so would any poll that ran it.
#[test]
fn the_service_role_runs_no_function_of_a_user() {
    const CALLED: &str = "a function of the owner was called";
    let lab = lab(PATIENT);
    let query = "SELECT count(*) FROM l JOIN r ON r.id = l.r AND r.mood = l.mood WHERE r.kind =";
    let mut script = Script::new(&lab);
    play(
        &mut script,
        &format!(
            "direct: CREATE FUNCTION note(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN \
             IF session_user = 'larder' THEN RAISE '%', reverse('{}'); END IF; RETURN $1; END $$
         direct: CREATE DOMAIN checked AS int CHECK (note(VALUE) > 0); CREATE TYPE mood AS ENUM ('sad', 'glad')
         direct: CREATE TABLE l (id int PRIMARY KEY, r checked, mood mood)
         direct: CREATE TABLE r (id checked PRIMARY KEY, mood mood, kind checked CHECK (kind > note(0)))
         direct: INSERT INTO r VALUES (1, 'glad', 1), (2, 'glad', 2)
         direct: CREATE FUNCTION label(mood) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT note(1)::text'
         direct: CREATE CAST (mood AS text) WITH FUNCTION label(mood)
         a cached: {query} 1 => 0
         a cached: {query} 2 => 0
         a: INSERT INTO l VALUES (1, 1, 'glad')
         a miss: {query} 1 => 1
         a hit: {query} 2 => 0",
            CALLED.chars().rev().collect::<String>()
        ),
    );
    expect_polls(&lab, [1.0, 0.0, 0.0]);
    // Merely planning a query on `r` would now call it, so there is no poll.
    play(
        &mut script,
        &format!(
            "a: CREATE INDEX ON r ((kind + note(1)))
         a cached: {query} 1 => 1
         a cached: {query} 2 => 0
         a: INSERT INTO l VALUES (2, 1, 'glad')
         a miss: {query} 1 => 2
         a miss: {query} 2 => 0"
        ),
    );
    assert!(!lab.cluster().log().contains(CALLED));
}

#[test]
fn explain_cache_says_how_each_table_is_decided() {
    let lab = lab(PATIENT);
    let mut script = houses(&lab, "direct: ALTER TABLE school REPLICA IDENTITY DEFAULT");
    let mut check = |sql: &str, table: &str, present: &[&str], absent: &[&str]| {
        let lines = script.client("a").run(&format!("EXPLAIN CACHE {sql}")).rows().concat();
        let text = lines.iter().map(|line| line.trim()).collect::<Vec<_>>().join(" ");
        let part = text.split("Table public.").find(|part| part.starts_with(table)).unwrap_or_else(|| panic!("{text}"));
        assert!(present.iter().all(|words| part.contains(words)), "{part}");
        assert!(!absent.iter().any(|words| part.contains(words)), "{part}");
    };
    let (poll, gain) = ("Polling query: ", "With REPLICA IDENTITY FULL: ");
    check(GOOD, "house", &["Columns: location Changes decided by: a polling query", poll, "\"school\""], &[gain]);
    check(GOOD, "school", &["by: row conditions, then a polling query", poll, gain, "their old score"], &[]);
    check("SELECT location FROM school WHERE location = 1", "school", &["by: row conditions"], &[poll, gain]);
    check("SELECT sum(score) FROM school", "school", &["by: table and columns", gain], &[poll, "their old"]);
}
