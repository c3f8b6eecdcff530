use pglarder_tests::{Class, Direction, wait_until};

use super::{Bench, builder, shown};

const ITEMS: &str = "CREATE TABLE item (id int PRIMARY KEY, region text, v int, body text);
    ALTER TABLE item ALTER body SET STORAGE EXTERNAL; CREATE INDEX ON item (lower(region));
    INSERT INTO item SELECT g, (ARRAY['eu', 'us', 'uk'])[1 + g % 3], g, repeat(g::text, 5000) FROM generate_series(1, 30) g";
const EU: &str = "SELECT id, v, md5(body) FROM item WHERE region = 'eu' ORDER BY id";

#[test]
fn a_query_is_local_when_its_conditions_imply_the_predicate() {
    let mut bench =
        Bench::new(ITEMS, "CREATE CACHE TABLE item WHERE region IN ('eu', 'uk') AND (v >= 10 OR v IS NULL)");
    let query = |condition: &str| format!("SELECT id FROM item WHERE {condition} ORDER BY id");
    for implied in [
        "region = 'eu' AND v >= 10",
        "region IN ('uk', 'eu') AND v BETWEEN 12 AND 20 AND id % 2 = 0",
        "region = ANY ('{uk}') AND v IS NULL",
        "(region = 'eu' AND v = 12) OR (region = 'uk' AND NOT v <= 10)",
    ] {
        bench.local(&query(implied));
    }
    for other in [
        "region = 'eu'",
        "region = 'eu' AND v > 8",
        "region IN ('eu', 'us') AND v > 10",
        "region = 'eu ' AND v > 10",
        "region = 'eu' OR v > 10",
        "region = 'eu' AND v > 10 AND EXISTS (SELECT FROM item other WHERE other.v = item.v + 1)",
    ] {
        bench.upstream(&query(other));
    }
    assert_eq!((shown(&mut bench.su, "item", 0), bench.rows("item")), ("ready".into(), 14));
}

#[test]
fn changes_are_applied_in_place() {
    let mut bench = Bench::new(ITEMS, "CREATE CACHE TABLE item WHERE region = 'eu'");
    bench.local(EU);
    let rebuilds = bench.rebuilds();
    for change in [
        "UPDATE item SET v = -v WHERE id < 10",
        "UPDATE item SET id = id + 100 WHERE id = 3",
        "UPDATE item SET region = 'us' WHERE id = 6",
        "UPDATE item SET region = 'eu' WHERE id IN (1, 2)",
        "UPDATE item SET region = 'eu' WHERE id = 4; UPDATE item SET id = 200, v = 0 WHERE id = 4",
        r"INSERT INTO item VALUES (50, 'eu', NULL, E'a\tb\\N'), (51, NULL, 1, ''); DELETE FROM item WHERE id = 9",
    ] {
        bench.app.run(change);
        bench.local(EU);
    }
    assert_eq!((bench.rows("item"), bench.rebuilds()), (12, rebuilds));
}

#[test]
fn truncation_and_ddl_rebuild_the_copy() {
    let mut bench = Bench::new(ITEMS, "CREATE CACHE TABLE item");
    for change in [
        "ALTER TABLE item DROP body, ADD extra numeric(5, 2) DEFAULT 1.5",
        "ALTER TABLE item ALTER v TYPE bigint USING v * 2",
        "TRUNCATE item; INSERT INTO item VALUES (1, 'x')",
        "DROP TABLE item; CREATE TABLE item (id text PRIMARY KEY); INSERT INTO item VALUES ('new')",
    ] {
        bench.local("SELECT * FROM item ORDER BY id");
        bench.app.run(change);
    }
    bench.local("SELECT * FROM item ORDER BY id");
    bench.app.run("DROP TABLE item");
    wait_until("the loss is shown", || shown(&mut bench.su, "item", 0).starts_with("not copied"));
    bench.su.run("DROP CACHE TABLE item");
}

#[test]
fn values_survive_the_load_and_the_stream() {
    let row = r#"1.50, 0.1, '\x00ff', '{"b": 1,  "a": 2}', '{{1,2},{3,NULL}}', '1 day -3 sec', '2024-03-01 12:00+02',
        'a', B'101', '[1,5)', '10.0.0.1', E'é\n\\', true"#;
    let schema = format!(
        "CREATE TABLE w (id int PRIMARY KEY, n numeric, f float4, b bytea, j json, a int[], i interval, t timestamptz,
                         c char(3), x bit(3), r int4range, ip inet, gone text COLLATE \"POSIX\", made bool);
         INSERT INTO w VALUES (1, {row}); CREATE TABLE d (LIKE w INCLUDING ALL); INSERT INTO d TABLE w"
    );
    let mut bench =
        Bench::new(&schema, "CREATE CACHE TABLE w; CREATE CACHE TABLE d ON DEMAND; ALTER TABLE d ADD CACHE KEY c");
    for _ in 0..2 {
        bench.local("SELECT * FROM w ORDER BY id");
        bench.local("SELECT * FROM d WHERE c = 'a' ORDER BY id");
        bench.app.run(&format!(
            "INSERT INTO w SELECT max(id) + 1, {row} FROM w; INSERT INTO d SELECT max(id) + 1, {row} FROM d"
        ));
    }
}

#[test]
fn what_is_not_copied_goes_upstream() {
    let schema =
        "CREATE TYPE mood AS ENUM ('up'); CREATE TABLE other (id int PRIMARY KEY); INSERT INTO other VALUES (1);
        CREATE TABLE t (m mood, id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED, s text);
        INSERT INTO t (m, id, s) VALUES ('up', 1, 'a'), ('up', 2, 'b'); CREATE VIEW seen AS SELECT id FROM t;
        CREATE FUNCTION public.upper(varchar) RETURNS text IMMUTABLE RETURN 'mine'";
    let mut bench = Bench::new(schema, "CREATE CACHE TABLE t");
    bench.local("SELECT b, s FROM t x (a, b) ORDER BY b");
    for sql in [
        "SELECT * FROM t ORDER BY id",
        "SELECT twice FROM t ORDER BY id",
        "SELECT row_to_json(t) FROM t ORDER BY id",
        "SELECT id FROM t JOIN other USING (id)",
        "SELECT id FROM seen ORDER BY id",
        "SELECT upper(s::varchar) FROM t ORDER BY id",
        "SELECT current_user, current_database() FROM t",
        "SELECT ('(up,1,1,)'::t).twice, (NULL::t).m FROM t",
        "SELECT (NULL::t).twice FROM t",
        "SELECT acldefault('r', 10) FROM t",
    ] {
        bench.upstream(sql);
    }
    bench.app.run("CREATE SCHEMA app; CREATE VIEW app.t AS SELECT id FROM public.t WHERE id > 1");
    wait_until("the copy is rebuilt", || shown(&mut bench.su, "t", 0) == "ready");
    bench.upstream("SELECT id FROM t ORDER BY id");
}

#[test]
fn a_type_whose_text_is_not_its_whole_value_goes_upstream() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, q tsquery, p jsonpath);
        INSERT INTO t VALUES (1, 'a & (b & c)', '(exists($.a)).type()')";
    let mut bench = Bench::new(schema, "CREATE CACHE TABLE t");
    bench.local("SELECT id FROM t");
    bench.upstream("SELECT q = 'a & (b & c)'::tsquery FROM t");
}

#[test]
fn a_copy_under_way_gives_way_to_a_migration() {
    let mut bench = Bench::with(builder().relay(), ITEMS, "");
    bench.lab.relay().hold_reply_to(Class::Service, "COPY (SELECT");
    bench.su.run("CREATE CACHE TABLE item");
    bench.lab.relay().wait_until_held(Class::Service, Direction::ToProxy);
    bench.direct.run("ALTER TABLE item ADD extra int");
    bench.lab.relay().release(Class::Service, Direction::ToProxy);
    bench.local("SELECT id, extra FROM item ORDER BY id");
}

#[test]
fn a_session_that_only_gets_local_answers_is_not_taken_for_idle() {
    let mut bench = Bench::new(ITEMS, "CREATE CACHE TABLE item");
    bench.app.run("SET idle_session_timeout = '20s'");
    bench.local(EU);
    bench.direct.run("SELECT pg_sleep(2.1)");
    assert!(!bench.once(EU));
    bench.local(EU);
}

#[test]
fn a_column_keeps_a_collation_that_is_not_its_types() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, n name COLLATE \"default\"); INSERT INTO t VALUES (1, 'é')";
    let utf8 = builder().cluster(|cluster| cluster.initdb_argument("--locale=C.UTF-8"));
    let mut bench = Bench::with(utf8, schema, "CREATE CACHE TABLE t");
    bench.local("SELECT upper(n) FROM t");
    bench.app.expect("SELECT upper(n) FROM t", "É");
}
