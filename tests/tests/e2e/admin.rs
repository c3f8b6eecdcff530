//! `EXPLAIN CACHE`, `SHOW CACHE` and `FLUSH CACHE`.

use pglarder_tests::{Client, Lab, Script, frames, wait_until};

const SHOP: &str = "
    CREATE TABLE products (id int PRIMARY KEY, category text, price int, note text);
    CREATE TABLE orders (id int PRIMARY KEY, product int, quantity int);
    ALTER TABLE orders REPLICA IDENTITY FULL;
    CREATE TABLE keyless (n int);
    CREATE VIEW cheap AS SELECT id FROM products WHERE price < 5;
    INSERT INTO products VALUES (1, 'tea', 3), (2, 'jam', 4)";

fn shop(config: &str) -> Lab {
    let lab = Lab::builder().config(config).start();
    lab.direct("app").run(SHOP);
    lab
}

/// The first `columns` values of each row, as in an answer.
fn leading(client: &mut Client, sql: &str, columns: usize) -> String {
    client.run(sql).rows().iter().map(|row| row[..columns].join(",")).collect::<Vec<_>>().join(";")
}

pub(crate) fn status(client: &mut Client, name: &str) -> String {
    let rows = client.run("SHOW CACHE STATUS").rows();
    rows.iter().find(|row| row[0] == name).unwrap_or_else(|| panic!("no {name} in {rows:?}"))[1].clone()
}

/// Waits out a stream that is slow to start.
#[track_caller]
fn explains(client: &mut Client, query: &str, parts: &[&str]) {
    let mut plan = String::new();
    wait_until("the verdict is final", || {
        plan = client.run(&format!("EXPLAIN CACHE {query}")).rows().concat().join("\n");
        ["analysing", "no_stream", "not_published"].iter().all(|reason| !plan.contains(&format!("Reason: {reason}")))
    });
    for part in parts {
        assert!(plan.contains(part), "no {part:?} for `{query}` in:\n{plan}");
    }
}

#[test]
fn explain_gives_the_reason_against_caching() {
    let lab = shop("");
    let client = &mut lab.client("app");
    explains(client, "SELECT random() FROM products", &["Not cacheable", "Reason: function", "random"]);
    explains(client, "SELECT * FROM products FOR UPDATE", &["Reason: locking"]);
    explains(client, "DELETE FROM products", &["Reason: not_select"]);
    explains(client, "SELECT 1", &["Reason: no_table"]);
    explains(client, "SELECT * FROM keyless", &["Reason: no_identity", "public.keyless"]);
    explains(client, "SELECT 'today'::date FROM products", &["Reason: clock"]);
    explains(client, "SELECT * FROM nowhere", &["Reason: unknown_name"]);
    client.expect("SELECT count(*) FROM products", "2");

    client.run("CREATE TEMP TABLE orders (id int)");
    explains(client, "SELECT id FROM orders", &["Reason: temporary"]);
    client.run("SET pglarder.cache = off");
    explains(client, "SELECT id FROM products", &["not in this session", "Reason: disabled"]);
}

#[test]
fn explain_says_how_changes_are_decided() {
    let lab = shop("");
    let client = &mut lab.client("app");
    let by_row = "Cacheable\nTemplate: ";
    let table = "Table public.products\n  Columns: category, price\n  Changes decided by: row conditions\n";
    explains(client, "SELECT price FROM products WHERE category = 'tea'", &[by_row, table, "old category"]);
    explains(client, "SELECT count(*) FROM cheap", &[by_row, "Table public.products"]);
    let join = "SELECT sum(quantity) FROM orders o JOIN products p ON p.id = o.product WHERE category = $1";
    explains(client, join, &[by_row, "Table public.orders", "a polling query", "Polling query: "]);
}

#[test]
fn last_tells_a_hit_from_a_miss_and_a_bypass() {
    let lab = shop("");
    let client = &mut lab.client("app");
    client.expect("SHOW CACHE LAST", "");
    client.until_hit("SELECT price FROM products WHERE id = 1", "3");
    assert_eq!(leading(client, "SHOW CACHE LAST", 3), "hit,NULL,NULL");
    assert_eq!(leading(client, "SHOW CACHE LAST", 1), "hit", "our own statements do not count");
    client.expect_miss("SELECT price FROM products WHERE id = 2", "4");
    assert_eq!(leading(client, "SHOW CACHE LAST", 1), "miss");
    client.run("SELECT n FROM keyless");
    let why = "bypass,no_identity,it reads a table without a usable replica identity (public.keyless)";
    assert_eq!(leading(client, "SHOW CACHE LAST", 3), why);
}

#[test]
fn status_templates_and_tables_count_what_happened() {
    let lab = shop("max_memory = '64MiB'");
    let (client, root) = (&mut lab.client("app"), &mut lab.client("postgres"));
    client.until_hit("SELECT price FROM products WHERE category = 'tea'", "3");
    client.expect_hit("SELECT price FROM products WHERE category = 'tea'", "3");
    for (name, value) in [("stream", "streaming"), ("hits", "2"), ("entries", "1"), ("max_memory", "64MiB")] {
        assert_eq!(status(client, name), value, "{name}");
    }
    client.run("UPDATE products SET price = 5 WHERE id = 1");
    client.expect("SELECT price FROM products WHERE category = 'tea'", "5");
    client.run("SELECT n FROM keyless");

    let templates = root.run("SHOW CACHE TEMPLATES").rows();
    let [hits, _, invalidations, .., template, why] = &templates[0][..] else { panic!("{templates:?}") };
    assert_eq!([hits, invalidations, why], ["2", "1", "NULL"]);
    assert!(template.ends_with("category = $1"), "{template}");
    assert!(templates.iter().any(|row| row[7].contains("public.keyless")), "{templates:?}");
    assert!(templates.iter().all(|row| !row[6].contains("update")), "{templates:?}");
    assert_eq!(
        leading(root, "SHOW CACHE TABLES", 5),
        "public.keyless,no usable identity,none,0,0;public.orders,not published,full,0,0;public.products,published,key,1,2"
    );
}

#[test]
fn status_says_why_nothing_is_cached() {
    let lab = Lab::builder().setting("wal_level", "replica").start();
    let client = &mut lab.client("app");
    client.run(SHOP);
    wait_until("the stream is down", || {
        client.run("SELECT price FROM products");
        status(client, "stream") == "down"
    });
    assert!(status(client, "problem").contains("ALTER SYSTEM SET wal_level = logical"));
}

#[test]
fn flush_drops_everything_or_one_table() {
    Script::new(&shop("")).run(
        "root: CREATE SCHEMA other; CREATE TABLE other.orders (id int PRIMARY KEY)
         a cached: SELECT count(*) FROM orders => 0
         a cached: SELECT count(*) FROM products => 2
         su: FLUSH CACHE FOR TABLE other.orders => 0
         su: FLUSH CACHE FOR TABLE orders => 1
         a hit: SELECT count(*) FROM products => 2
         a miss: SELECT count(*) FROM orders => 0
         su: FLUSH CACHE FOR TABLE nowhere => ERROR 42P01
         su: FLUSH CACHE FOR TABLE other.products => ERROR 42P01
         su: FLUSH CACHE FOR TABLE \"o'rders\" => ERROR 42P01
         su: FLUSH CACHE FOR TABLE cheap => ERROR 42809
         su: FLUSH CACHE orders => ERROR 42601
         su: FLUSH CACHE => 2
         a miss: SELECT count(*) FROM products => 2",
    );
}

#[test]
fn the_admin_role_is_checked_each_time() {
    Script::new(&shop("admin_role = \"on call's\"")).run(
        "alice: FLUSH CACHE => ERROR 42501
         root: CREATE ROLE \"on call's\"; CREATE ROLE team IN ROLE \"on call's\" ROLE alice
         alice: FLUSH CACHE => 0
         alice: SHOW CACHE TEMPLATES
         alice: SHOW CACHE TABLES
         bob: FLUSH CACHE => ERROR 42501
         bob: FLUSH CACHE FOR TABLE nowhere => ERROR 42501
         bob: SHOW CACHE TEMPLATES => ERROR 42501
         bob: SHOW CACHE TABLES => ERROR 42501
         bob: SHOW CACHE STATUS
         root: REVOKE team FROM alice
         alice: FLUSH CACHE => ERROR 42501
         su: FLUSH CACHE => 0
         su: SET ROLE bob
         su: FLUSH CACHE => ERROR 42501",
    );
}

#[test]
fn every_statement_works_in_the_extended_protocol() {
    let lab = shop("");
    let root = &mut lab.client("postgres");
    root.until_hit("SELECT count(*) FROM products", "2");
    for sql in
        ["EXPLAIN CACHE SELECT count(*) FROM products", "SHOW CACHE LAST", "SHOW CACHE TEMPLATES", "SHOW CACHE TABLES"]
    {
        let (simple, extended) = (root.run(sql), root.extended(sql, &[]));
        assert!(!simple.rows().is_empty(), "{sql}");
        assert!(simple.all(b'T').eq(extended.all(b'T')), "{sql}");
        assert_eq!(simple.rows(), extended.rows(), "{sql}");
    }
    assert!(root.extended("SHOW CACHE STATUS", &[]).answer().starts_with("database,lab;stream,streaming;"));
    assert_eq!(root.extended("FLUSH CACHE FOR TABLE nowhere", &[]).answer(), "ERROR 42P01");
    assert_eq!(lab.client("bob").extended("FLUSH CACHE", &[]).answer(), "ERROR 42501");

    let bind = frames::bind_with_formats("", "flush", &[], &[1]);
    let reply =
        root.exchange(&[frames::parse("flush", "FLUSH CACHE", &[]), bind, frames::execute("", 0), frames::sync()]);
    assert_eq!(reply.tags(), "12DCZ");
    assert_eq!(reply.0[2].values(), [Some(&1_i64.to_be_bytes()[..])]);
}

#[test]
fn names_reach_another_encoding_as_ascii() {
    let lab = Lab::start();
    lab.direct("app").run("CREATE TABLE café (id int PRIMARY KEY)");
    assert_eq!(leading(&mut lab.client("postgres"), "SHOW CACHE TABLES", 1), "public.\"café\"");
    let mut latin = lab.proxy().client_with("postgres", &[("client_encoding", "LATIN1")]);
    assert_eq!(leading(&mut latin, "SHOW CACHE TABLES", 1), r#"public."caf\u{e9}""#);
}
