//! Views, partitions, types and functions: each is cached, and sees the writes beneath it.

use pglarder_tests::frames::{Value, extended, sync};
use pglarder_tests::{Lab, Script, check};

#[test]
fn views_follow_their_tables_and_definitions() {
    let lab = Lab::start();
    let mut script = Script::new(&lab);
    script.run(
        "a: CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20)
        a: CREATE VIEW inner_view AS SELECT * FROM t WHERE v > 10; CREATE VIEW outer_view AS SELECT sum(v) FROM inner_view
        a: GRANT SELECT ON outer_view TO alice; CREATE MATERIALIZED VIEW m AS SELECT * FROM t; CREATE UNIQUE INDEX ON m (id)
        alice cached: SELECT * FROM outer_view => 20
        bob: SELECT * FROM outer_view => ERROR 42501
        b: UPDATE t SET v = 11 WHERE id = 1
        alice cached: SELECT * FROM outer_view => 31
        b: DELETE FROM inner_view WHERE id = 2
        alice cached: SELECT * FROM outer_view => 11
        b: CREATE OR REPLACE VIEW inner_view AS SELECT id, v * 2 AS v FROM t
        alice cached: SELECT * FROM outer_view => 22
        b: CREATE OR REPLACE VIEW inner_view AS SELECT * FROM t WHERE now() > '2000-01-01'
        alice uncached: SELECT * FROM outer_view => 11

        a cached: SELECT sum(v) FROM m => 30
        b: REFRESH MATERIALIZED VIEW m
        a cached: SELECT sum(v) FROM m => 11
        direct: UPDATE t SET v = 12; REFRESH MATERIALIZED VIEW CONCURRENTLY m
        a soon: SELECT sum(v) FROM m => 12
        a cached: SELECT sum(v) FROM m => 12
        b: REFRESH MATERIALIZED VIEW m WITH NO DATA
        a: SELECT sum(v) FROM m => ERROR 55000",
    );
    // Invoker's rights came with PostgreSQL 15.
    if script.client("root").answer("SELECT current_setting('server_version_num')::int >= 150000") == "t" {
        script.run(
            "a: CREATE VIEW own WITH (security_invoker) AS SELECT v FROM t; GRANT SELECT ON own, t TO alice
            alice cached: SELECT * FROM own => 12
            b: REVOKE SELECT ON t FROM alice
            a cached: SELECT * FROM own => 12
            alice: SELECT * FROM own => ERROR 42501",
        );
    }
}

#[test]
fn a_parent_sees_writes_to_every_descendant() {
    check(
        "a: CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id)
        a: CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (id)
        a: CREATE TABLE lowest PARTITION OF low DEFAULT
        # Its columns are in another order than its parent's.
        a: CREATE TABLE high (v text, id int PRIMARY KEY); INSERT INTO high VALUES ('b', 11)
        a cached: SELECT v FROM p ORDER BY id => (none)
        b: INSERT INTO lowest VALUES (1, 'a')
        a cached: SELECT v FROM p ORDER BY id => a
        b: ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20)
        a cached: SELECT v FROM p ORDER BY id => a;b
        a cached: SELECT v FROM p WHERE id = 12 => (none)
        a cached: SELECT v FROM low => a
        b: UPDATE p SET id = 12 WHERE id = 1
        a miss: SELECT v FROM p WHERE id = 12 => a
        a miss: SELECT v FROM low => (none)
        a cached: SELECT v FROM p ORDER BY id => b;a
        b: ALTER TABLE p DETACH PARTITION high CONCURRENTLY
        a cached: SELECT v FROM p ORDER BY id => (none)
        direct: CREATE TABLE later PARTITION OF p DEFAULT; INSERT INTO p VALUES (50, 'c')
        a soon: SELECT v FROM p ORDER BY id => c
        a cached: SELECT v FROM p ORDER BY id => c
        b: TRUNCATE later
        a cached: SELECT v FROM p ORDER BY id => (none)

        a: CREATE TABLE animal (id int PRIMARY KEY); CREATE TABLE bird (wings int, PRIMARY KEY (id)) INHERITS (animal)
        a: CREATE TABLE owl (PRIMARY KEY (id)) INHERITS (bird)
        a cached: SELECT count(*) FROM animal => 0
        b: INSERT INTO owl VALUES (1, 2)
        a cached: SELECT count(*) FROM animal => 1
        a cached: SELECT count(*) FROM ONLY animal => 0
        b: ALTER TABLE owl NO INHERIT bird
        a cached: SELECT count(*) FROM animal => 0
        b: CREATE TEMP TABLE mayfly () INHERITS (animal); INSERT INTO mayfly VALUES (1)
        b uncached: SELECT count(*) FROM animal => 1
        a: SELECT count(*) FROM animal => 0
        b: DROP TABLE mayfly; CREATE TABLE keyless () INHERITS (animal); INSERT INTO keyless VALUES (2)
        a uncached: SELECT count(*) FROM animal => 1
        b: DELETE FROM animal
        a: SELECT count(*) FROM animal => 0",
    );
}

#[test]
fn rich_queries_and_types_are_cached() {
    let lab = Lab::start();
    let (mut client, mut writer, mut direct) = (lab.client("app"), lab.client("app"), lab.direct("app"));
    writer.run(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
         CREATE TABLE t (id positive PRIMARY KEY, parent int, mood mood, tags text[], doc jsonb, body text, at timestamptz);
         INSERT INTO t VALUES (1, NULL, 'sad', '{a}', '{\"k\": 1}', 'red foxes', '2020-01-15 00:00Z')",
    );
    let queries = [
        "WITH RECURSIVE up AS (SELECT id FROM t WHERE parent IS NULL UNION SELECT t.id FROM t JOIN up ON parent = up.id)
         SELECT count(*) FROM up",
        "SELECT c.id FROM t, LATERAL (SELECT id FROM t c WHERE c.parent = t.id ORDER BY id LIMIT 1) c",
        "SELECT id FROM t WHERE mood = 'glad'",
        "SELECT max(mood) FROM t WHERE id > 0::int::numeric AND id <> 9::positive",
        "SELECT tag FROM t, unnest(tags) tag WHERE tags && ARRAY['b'] AND 'a' = ANY (tags) ORDER BY 1",
        "SELECT doc ->> 'k' FROM t WHERE doc @> '{\"k\": 2}'",
        "SELECT json_agg(json_build_object('id', id) ORDER BY id) FROM t",
        "SELECT id FROM t WHERE to_tsvector('english', body) @@ plainto_tsquery('english', 'dog')",
        "SELECT id FROM t WHERE to_tsvector(body) @@ to_tsquery('lazy')",
        "SELECT to_char(at, 'YYYY'), date_trunc('month', at), concat(id, body), length(body) FROM t ORDER BY id",
        "SELECT DISTINCT ON (mood) extract(year FROM at), row_number() OVER (ORDER BY id) FROM t ORDER BY mood",
        "SELECT mood, count(*) FILTER (WHERE body ILIKE '%O%') FROM t GROUP BY ROLLUP (mood) ORDER BY 1",
    ];
    let before = queries.map(|sql| direct.run(sql).answer());
    let newest = |limit| [extended("SELECT id FROM t ORDER BY at DESC LIMIT $1", &[Value::Text(limit)]), sync()];
    client.exchange_until_hit(&newest("1"), "1");
    client.exchange_until_hit(&newest("0"), "");
    for (sql, answer) in queries.iter().zip(&before) {
        client.until_hit(sql, answer);
    }
    writer.run("INSERT INTO t VALUES (2, 1, 'glad', '{a,b}', '{\"k\": 2}', 'lazy dogs', '2021-01-15 00:00Z')");
    client.exchange_until_hit(&newest("1"), "2");
    for (sql, old) in queries.iter().zip(before) {
        let new = direct.answer(sql);
        assert_ne!(new, old, "the write does not test `{sql}`");
        client.expect_miss(sql, &new);
    }
    client.until_hit("SELECT mood FROM t WHERE id = 1", "sad");
    writer.run("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'");
    client.until_hit("SELECT mood FROM t WHERE id = 1", "blue");
}

#[test]
fn a_function_is_cached_only_when_all_that_it_reads_is_known() {
    check(
        "a: CREATE TABLE t (id int PRIMARY KEY, day date); INSERT INTO t VALUES (1, '2020-01-01')
        a: CREATE TABLE rate (v int PRIMARY KEY); INSERT INTO rate VALUES (2); CREATE SEQUENCE s
        a: CREATE FUNCTION scaled(n int) RETURNS int STABLE LANGUAGE sql AS 'SELECT n * v FROM rate'
        a: CREATE FUNCTION twice(n int) RETURNS int STABLE RETURN scaled(scaled(n))
        a: CREATE FUNCTION rates() RETURNS SETOF rate STABLE LANGUAGE sql AS 'SELECT * FROM rate'
        a: CREATE FUNCTION opaque() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT v FROM rate); END'
        a cached: SELECT twice(id) FROM t => 4
        a cached: SELECT v FROM rates() => 2
        b: UPDATE rate SET v = 3
        a cached: SELECT twice(id) FROM t => 9
        a cached: SELECT v FROM rates() => 3
        b: CREATE OR REPLACE FUNCTION scaled(n int) RETURNS int STABLE LANGUAGE sql AS 'SELECT n + v FROM rate'
        a cached: SELECT twice(id) FROM t => 7
        b: CREATE OR REPLACE FUNCTION scaled(n int) RETURNS int STABLE LANGUAGE sql AS 'SELECT sign(current_date - day)::int FROM t'
        a uncached: SELECT twice(id) FROM t => 1
        a uncached: SELECT opaque() FROM t => 3
        a uncached: SELECT id FROM t WHERE day < 'today' => 1
        a uncached: SELECT id FROM t WHERE day < now() => 1
        a uncached: SELECT nextval('s') > 0 FROM t => t
        a uncached: SELECT last_value FROM s => 5
        a uncached: SELECT count(*) FROM pg_class WHERE relname = 's' => 1",
    );
}
