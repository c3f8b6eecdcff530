//! What is refused and why, what a plan reads, and what a statement can do.

use pglarder_sql::{Catalog, Plan, Reason};

use crate::{Database, check, with_database};

const REFUSALS: &str = "
    SELECT 1 => no_table
    VALUES (1) => no_table
    SELECT id FROM absent => unknown_name
    SELECT absent FROM a => unknown_name
    SELECT absent(id) FROM a => unknown_name
    SELECT a.noisy FROM a => unknown_name
    SELECT unsure() => unknown_name
    SELECT (a).noisy FROM a => function
    SELECT random() FROM a => function
    SELECT mislabelled() => function
    SELECT frozen() FROM a => function
    SELECT as_owner() => function
    SELECT current_schema FROM words => setting
    SELECT version() FROM a => function
    SELECT hidden(id) FROM a => function
    SELECT shaky(id) FROM a => function
    SELECT id ### 1 FROM a => function
    SELECT id OPERATOR(public.###) 1 FROM a => function
    SELECT id::checked FROM a => function
    SELECT checked(id) FROM a => function
    SELECT '{1}'::checked[] FROM a => function
    SELECT upper(tok) FROM tokens => function
    SELECT id FROM a TABLESAMPLE system (5) => function
    SELECT clock_timestamp() FROM a => clock
    SELECT timeofday(), now() FROM a => clock
    SELECT now(), random() FROM a => function
    SELECT jsonb_populate_record(t, j) FROM t => function
    SELECT jsonb_populate_record(a, '{}') FROM a => on_clock
    SELECT id AS localtime FROM a => cached
    SELECT now() FROM a => on_clock
    SELECT CURRENT_DATE FROM a => on_clock
    SELECT localtimestamp(3) FROM a => on_clock
    SELECT * FROM clock => on_clock
    SELECT age(at) FROM t => on_clock
    SELECT at::timetz FROM t => on_clock
    SELECT tz FROM odd => on_clock
    SELECT tm AT TIME ZONE 'UTC' FROM t => on_clock
    SELECT s::date FROM t => on_clock
    SELECT s::day FROM t => on_clock
    SELECT date(s) FROM t => on_clock
    SELECT (s).date FROM t => on_clock
    SELECT (j->>'at')::timestamptz FROM t => on_clock
    SELECT ('n' || 'ow')::date FROM t => on_clock
    SELECT tags::date[] FROM t => on_clock
    SELECT s::tstzrange FROM t => on_clock
    SELECT s::t FROM t => on_clock
    SELECT (mode() WITHIN GROUP (ORDER BY s))::date FROM t => on_clock
    SELECT max(s)::date FROM t => on_clock
    SELECT coalesce(s, 'x')::time FROM t => on_clock
    SELECT u::date FROM t, unnest(tags) u => on_clock
    SELECT u::date FROM (SELECT NULL AS u UNION SELECT s FROM t) q => on_clock
    SELECT r.* FROM t, jsonb_to_record(j) AS r (d date) => on_clock
    SELECT d::past FROM t => on_clock
    SELECT today() FROM a => on_clock
    SELECT parsed(s) FROM t => on_clock
    SELECT stamped() FROM a => on_clock
    SELECT current_setting(s) FROM t => setting
    SELECT relname FROM pg_class => system_data
    SELECT * FROM information_schema.tables => system_data
    SELECT * FROM counter => system_data
    SELECT xmin FROM a => system_data
    SELECT a.ctid FROM a => system_data
    SELECT 'a'::regclass FROM a => system_data
    SELECT class FROM odd => system_data
    SELECT id FROM pg_temp.a => temporary
    SELECT pg_temp.f() FROM a => temporary
    SELECT * FROM locking => not_select
    SELECT id FROM a END => syntax
    SELECT 1 FROM a LEFT JOIN b CROSS JOIN c ON true => syntax
    SELECT id FROM a WHERE x BETWEEN SYMMETRIC 2 AND 1 => syntax
";

fn verdict(db: &mut Database, sql: &str) -> String {
    match db.analyse(sql).plan {
        Ok(plan) => if plan.on_clock { "on_clock" } else { "cached" }.into(),
        Err(refusal) => refusal.reason.label().into(),
    }
}

#[test]
fn refusals_have_their_reasons() {
    with_database(|db| {
        check(REFUSALS, |sql| verdict(db, sql));
    });
}

/// Such as pgvector's, whose answer changes with `hnsw.ef_search`.
#[test]
fn an_operator_that_an_extensions_index_may_approximate_is_refused() {
    with_database(|db| {
        db.run(
            "CREATE ACCESS METHOD rough TYPE INDEX HANDLER gisthandler;
             CREATE OPERATOR <~> (function = int4mi, leftarg = int, rightarg = int);
             CREATE OPERATOR <?> (function = int4eq, leftarg = int, rightarg = int);
             CREATE OPERATOR <=?> (function = int4eq, leftarg = int, rightarg = int);
             CREATE OPERATOR <^> (function = int4mi, leftarg = int, rightarg = int);
             CREATE OPERATOR CLASS rough_ops FOR TYPE int USING rough AS
                 OPERATOR 1 <~> FOR ORDER BY integer_ops, OPERATOR 2 <?>, OPERATOR 3 <=?>, OPERATOR 4 =;
             CREATE OPERATOR CLASS exact_ops FOR TYPE int USING gist AS
                 OPERATOR 1 <^> FOR ORDER BY integer_ops, OPERATOR 3 <=?>;
             CREATE VIEW nearest AS SELECT id FROM a ORDER BY x <~> 1 LIMIT 3",
        );
        let cases = "
            SELECT id FROM a ORDER BY x <~> 1 LIMIT 3 => function
            TABLE nearest => function
            SELECT id FROM a WHERE x <?> 1 => function
            SELECT id FROM a WHERE x <=?> 1 AND id = 1 => cached
            SELECT id FROM a ORDER BY x <^> 1 LIMIT 3 => cached";
        check(cases, |sql| verdict(db, sql));
    });
}

#[test]
fn plans_know_whether_a_users_code_may_run() {
    with_database(|db| {
        db.run(
            "CREATE FUNCTION same(int, int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN true; END';
             CREATE OPERATOR === (function = same, leftarg = int, rightarg = int);
             CREATE DOMAIN purified AS int CHECK (pure(VALUE) > 0);
             CREATE VIEW purely AS SELECT pure(id) FROM a;
             CREATE TYPE grade AS ENUM ('a');
             CREATE FUNCTION points(grade) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
             CREATE CAST (grade AS int) WITH FUNCTION points AS IMPLICIT;
             CREATE TABLE marks (id int PRIMARY KEY, g grade);
             CREATE TABLE lists (id int PRIMARY KEY, l purified[])",
        );
        let cases = "
            SELECT * FROM t WHERE ci = 'a' AND lower(s) = 'b' => false
            SELECT id::positive FROM ab => false
            TABLE tenants => false
            SELECT pure(id) FROM a => true
            SELECT total(id) FROM a => true
            SELECT id === 1 FROM a => true
            SELECT id::purified FROM a => true
            SELECT g + 1 FROM marks => true
            SELECT id FROM lists WHERE l = '{1}' => true
            TABLE purely => true
            TABLE members => true";
        check(cases, |sql| db.plan(sql).user_code.to_string());
    });
}

const READS: &str = "
    SELECT count(*) FROM a => public.a()
    SELECT x FROM a ORDER BY y => public.a(x y)
    SELECT a FROM a => public.a(id x y)
    SELECT k FROM a AS q (i, k) => public.a(x)
    SELECT z FROM other.a => other.a(z)
    SELECT 1 FROM a NATURAL JOIN other.a o => public.a(id) other.a(id)
    SELECT interval FROM words => public.words(interval)
    SELECT x ISNULL FROM a => public.a(x)
    SELECT semi.x FROM a semi JOIN b ON true => public.a(x) public.b()
    SELECT 1 FROM a WHERE x IN (TABLE keyless) => public.a(x) public.keyless(id)
    WITH a AS (SELECT y FROM a) SELECT * FROM a => public.a(y)
    WITH b AS (SELECT x FROM c), c AS (SELECT 1) TABLE b => public.c(x)
    SELECT (SELECT y FROM generate_series(1, 2) g) FROM a => public.a(y)
    SELECT twice FROM odd => public.odd(class id twice tz)
    SELECT * FROM frozen => public.frozen(id now)
    SELECT key FROM nested => public.a(id x) public.b(id y)
    SELECT rate() => public.a(id)
    SELECT pinned() => other.a(z)
    SELECT bound(1) => public.b(id y)
    SELECT hiding(1) => public.b(id x y)
    SELECT returned() => public.a(id)
    SELECT pure(id), total(x) FROM a GROUP BY id => public.a(id x)
    SELECT 1 FROM tenants => public.tenants(id tenant) public.b(x)
    SELECT 1 FROM members => public.members(id) public.members(id who)
";

#[test]
fn plans_name_their_tables_and_columns() {
    with_database(|db| {
        check(READS, |sql| {
            let uses = db.plan(sql).uses.into_iter().map(|table_use| {
                let columns = Vec::from_iter(table_use.columns).join(" ");
                format!("{}.{}({columns})", table_use.table.schema, table_use.table.name)
            });
            uses.collect::<Vec<_>>().join(" ")
        });
        db.path.insert(1, "other".to_owned());
        assert_eq!(db.plan("SELECT public.rate()").uses[0].table.schema, "other");
    });
}

#[test]
fn plans_hold_sources_settings_text_slots_and_names() {
    with_database(|db| {
        let sources = "
            TABLE parts => parts_1a Keyed
            TABLE parent => parent Keyed, child Keyless
            SELECT * FROM ONLY public.parent => parent Keyed
            TABLE whole => whole Full
            TABLE unlogged => unlogged Unstreamed
            TABLE frozen => frozen Materialized";
        check(sources, |sql| {
            let sources = db.plan(sql).uses.remove(0).sources;
            sources.iter().map(|table| format!("{} {:?}", table.name, table.storage)).collect::<Vec<_>>().join(", ")
        });
        let settings = r#"
            TABLE tenants => [Fixed("app.tenant")]
            SELECT 1, current_setting($1::text) FROM a => [Slot(1)]"#;
        check(settings, |sql| format!("{:?}", db.plan(sql).settings));
        let text_slots = "
            SELECT 1 FROM t WHERE s = 'now' AND d = 'now' AND m IN ('today') AND v LIKE $1 => {1, 3, 4}
            SELECT 'now'::text, $1::text, 'now'::date, j ->> 'today' FROM t => {0, 3}";
        check(text_slots, |sql| format!("{:?}", db.plan(sql).text_slots));
        let names = r#"
            SELECT rate(), 1::positive FROM public.b, nested => {"a", "nested", "positive"}"#;
        check(names, |sql| format!("{:?}", db.plan(sql).names));
        let order = "
            SELECT x, sum(y), count(*) FROM a GROUP BY x ORDER BY x => false
            SELECT sum(f) FROM t => true
            SELECT id FROM a LIMIT 1 => true
            SELECT DISTINCT ON (x) id FROM a => true
            SELECT string_agg(s, ',') FROM t => true";
        check(order, |sql| db.plan(sql).order_sensitive.to_string());
    });
}

const EFFECTS: &str = "
    SELECT 1 => Reads
    SELECT random(), now() FROM t => Reads
    SELECT pg_advisory_unlock_all() => Reads
    SELECT relname, pg_get_userbyid(relowner) FROM pg_class WHERE oid = 'a'::regclass => Reads
    SELECT * FROM information_schema.columns, pg_settings => Reads
    SELECT rate(), pure(1), random() FROM audited => Reads
    SELECT id AS hidden FROM a => Reads
    SELECT bump() => Anything
    SELECT pg_advisory_xact_lock(1) => Writes
    SELECT * FROM locking => Writes
    SELECT * FROM a FOR UPDATE => Writes
    INSERT INTO t (s) VALUES ('x') => Writes
    INSERT INTO orders (t) VALUES (1) RETURNING id => Writes
    DELETE FROM t WHERE ci = 'a' => Writes
    UPDATE ab SET x = 1 => Writes
    SELECT set_config('a.b', 'c', false) => Anything
    SELECT become() => Anything
    SELECT query_to_xml('', true, true, '') => Anything
    SELECT hidden(1) FROM a END => Anything
    SELECT a.noisy FROM a => Anything
    SELECT 1 ### 2 => Anything
    SELECT 1::checked => Anything
    SELECT shaky(1) => Anything
    SELECT upper(tok) FROM tokens => Anything
    SELECT pg_temp.f() => Anything
    DELETE FROM audited => Anything
    DELETE FROM audits => Anything
    DELETE FROM owners => Anything
    TRUNCATE orders CASCADE => Anything
    INSERT INTO parts VALUES (1) => Anything
    INSERT INTO defaulted DEFAULT VALUES => Anything
    INSERT INTO constrained VALUES ('{1}') => Anything
    INSERT INTO ruled VALUES (1) => Anything
    UPDATE tenants SET id = 1 => Anything
    UPDATE pg_settings SET setting = 'x' => Anything
";

#[test]
fn effects_follow_names() {
    with_database(|db| check(EFFECTS, |sql| format!("{:?}", db.analyse(sql).effect)));
}

#[test]
fn a_template_takes_few_loads() {
    with_database(|db| {
        let loads = "
            SELECT count(*), at::date FROM t JOIN a USING (id) WHERE s LIKE 'x' AND ci = $1::varchar => 1
            SELECT * FROM ab => 2
            INSERT INTO t VALUES (1) => 2";
        check(loads, |sql| {
            (db.catalog, db.loads) = (Catalog::default(), 0);
            db.analyse(sql);
            db.analyse(sql);
            assert!(db.catalog.weight() > 0);
            db.loads.to_string()
        });
    });
}

/// The walk does not look at built-in operators, so each must be as safe as its function.
#[test]
fn every_built_in_operator_is_vetted() {
    with_database(|db| {
        let unsure = db.rows(
            "SELECT DISTINCT proname::text FROM pg_operator o JOIN pg_proc p ON p.oid = oprcode
             WHERE o.oid < 16384 AND provolatile <> 'i'",
        );
        assert!(!unsure.is_empty());
        for row in unsure {
            db.plan(&format!("SELECT {}(NULL, NULL) FROM a", row.get::<_, &str>(0)));
        }
    });
}

#[test]
fn huge_statements_are_refused() {
    with_database(|db| {
        let nest = |open: &str, core: &str, close: &str, n| format!("{}{core}{}", open.repeat(n), close.repeat(n));
        let doubling = (1..40).map(|n| format!(", w{n} AS (SELECT 1 FROM w{0} l, w{0} r)", n - 1));
        for sql in [
            format!("SELECT {} FROM a", nest("(", "x", ")", 3000)),
            format!("SELECT {} FROM a", nest("- ", "x", "", 3000)),
            format!("SELECT {} FROM a", nest("", "x", " + x", 9000)),
            format!("SELECT {} FROM a", nest("", "x", "::int", 6000)),
            format!("SELECT {} FROM a", nest("", "x", ", x", 10_500)),
            format!("SELECT 1 FROM a{}", " CROSS JOIN a".repeat(1000)),
            nest("SELECT * FROM (", "TABLE a", ") q", 500),
            format!("WITH w0 AS (SELECT 1){} SELECT 1 FROM w39, a", doubling.collect::<Vec<_>>().concat()),
        ] {
            assert_eq!(db.analyse(&sql).plan.unwrap_err().reason, Reason::TooComplex, "{}", &sql[..40]);
        }
        for (open, close) in [("NOT ", ""), ("CASE WHEN true THEN ", " END")] {
            assert!(db.analyse(&format!("SELECT {} FROM a", nest(open, "true", close, 1000))).plan.is_err());
        }
        // A parser that backtracks could take exponential time to find an error this deep.
        for (open, close) in [("(", ")"), ("(SELECT ", ")"), ("CAST(", " AS int)"), ("x IN (", ")"), ("f(", ")")] {
            assert!(db.analyse(&format!("SELECT {} FROM a", nest(open, "x x x", close, 45))).plan.is_err());
        }
        assert!(db.analyse(&format!("SELECT 1 FROM {}", nest("((SELECT 1 FROM ", "a a a", ") q)", 28))).plan.is_err());

        db.plan(&format!("SELECT 1 FROM a WHERE x = 0{}", " OR x = 1".repeat(1000)));
        db.plan(&format!("TABLE a{}", " UNION TABLE a".repeat(200)));
        db.run("CREATE VIEW deep0 AS TABLE a");
        for n in 1..70 {
            db.run(&format!("CREATE VIEW deep{n} AS SELECT {} AS x FROM deep{}", nest("", "x", " + 1", 30), n - 1));
        }
        assert_eq!(db.analyse("TABLE deep69").plan.unwrap_err().reason, Reason::TooComplex);
    });
}

#[test]
fn a_parameter_may_be_declared_as_any_built_in_type_that_needs_no_catalog_or_clock() {
    with_database(|db| {
        let plan = Plan::default();
        let sql = "SELECT t.oid, t.typname::text,
                          t.typname !~ '^_?(reg|aclitem|timetz)' AND 'c' NOT IN (t.typtype, coalesce(e.typtype, 'b'))
                   FROM pg_type t LEFT JOIN pg_type e ON e.oid = t.typelem WHERE t.oid < 10000";
        for row in db.rows(sql) {
            assert_eq!(plan.takes_parameter(row.get(0)), row.get::<_, bool>(2), "{}", row.get::<_, &str>(1));
        }
    });
}
