use pglarder_tests::{frames, wait_until};

use super::{Bench, builder, novel};

const SHOP: &str = "CREATE TABLE customer (id int PRIMARY KEY, kind text, note text);
    ALTER TABLE customer ALTER note SET STORAGE EXTERNAL;
    CREATE TABLE orders (id bigint PRIMARY KEY, customer int, total int); CREATE INDEX ON orders (customer);
    INSERT INTO customer SELECT g, 'k' || g % 20, repeat('n', 3000) FROM generate_series(1, 60) g;
    INSERT INTO orders SELECT g, 1 + g % 60, g FROM generate_series(1, 120) g";
const GROUP: &str = "CREATE CACHE TABLE customer ON DEMAND; CREATE CACHE TABLE orders ON DEMAND;
    ALTER TABLE customer ADD CACHE KEY kind; ALTER TABLE customer ADD CACHE REFERENCE FROM id TO orders (customer)";

fn join(kind: &str) -> String {
    let tables = "customer c LEFT JOIN orders o ON o.customer = c.id";
    format!("SELECT c.id, length(note), o.id, total FROM {tables} WHERE kind = '{kind}' ORDER BY 1, 3")
}

#[test]
fn a_key_loads_its_group_and_only_complete_columns_make_a_table_eligible() {
    let mut bench = Bench::new(SHOP, GROUP);
    assert!(!bench.once(&join("k1")));
    wait_until("the group is loaded", || bench.rows("orders") == 6);
    assert_eq!(bench.rows("customer"), 3);
    for sql in [
        &join("k1"),
        "SELECT kind FROM customer WHERE id = 21",
        "SELECT id FROM orders WHERE customer IN (1, 41) ORDER BY id",
        "SELECT sum(total) FROM orders WHERE customer IN (SELECT id FROM customer WHERE kind = 'k1')",
        "SELECT id FROM customer c WHERE kind = 'k1' AND NOT EXISTS (SELECT FROM orders WHERE customer = c.id)",
        "SELECT kind FROM orders o JOIN customer c ON c.id = o.customer WHERE o.id = 20",
    ] {
        bench.local(sql);
    }
    for sql in [
        "SELECT kind FROM customer WHERE id = 2",
        "SELECT count(*) FROM customer",
        "SELECT count(*) FROM customer WHERE kind = 'k1' OR id = 2",
        "SELECT count(*) FROM orders WHERE customer IN (1, 2)",
        "SELECT count(*) FROM orders o LEFT JOIN customer c ON c.id = o.customer AND kind = 'k1'",
        "SELECT count(*) FROM customer c JOIN orders o ON o.total = c.id WHERE kind = 'k1'",
    ] {
        bench.upstream(sql);
    }
    bench.local(&join("k1 "));
    bench.local(&join("no such kind"));
    assert_eq!(bench.rows("customer"), 3);
}

#[test]
fn rows_move_into_and_out_of_a_group() {
    let mut bench = Bench::new(SHOP, GROUP);
    bench.local(&join("k1"));
    let rebuilds = bench.rebuilds();
    for change in [
        "UPDATE customer SET kind = 'k1', note = 'short' WHERE id = 2",
        "UPDATE customer SET kind = 'k1' WHERE id = 3",
        "UPDATE customer SET kind = 'k9' WHERE id = 21",
        "UPDATE customer SET id = 100 WHERE id = 41",
        "INSERT INTO orders VALUES (500, 100, 1), (501, NULL, 1); UPDATE orders SET customer = 1 WHERE id = 7",
        "DELETE FROM orders WHERE customer = 2; DELETE FROM customer WHERE id = 1",
    ] {
        bench.app.run(change);
        bench.local(&join("k1"));
    }
    assert_eq!((bench.rows("customer"), bench.rebuilds()), (3, rebuilds));
}

#[test]
fn cold_keys_are_evicted_and_a_huge_one_is_not_loaded() {
    let mut bench = Bench::with(builder().config("cache_table_size = '64KiB'"), SHOP, GROUP);
    bench.app.run("INSERT INTO customer SELECT g, 'huge', repeat('n', 3000) FROM generate_series(100, 150) g");
    bench.local(&join("k0"));
    for kind in 1..20 {
        bench.local(&join(&format!("k{kind}")));
        bench.once(&join("k0"));
        assert!(bench.rows("customer") <= 18);
    }
    assert!(!bench.once(&join("k1")));
    bench.once(&join("huge"));
    wait_until("the load is given up", || bench.lab.proxy().log().contains("too many to load"));
    bench.upstream(&join("huge"));
    bench.local(&join("k1"));
}

#[test]
fn a_unique_index_that_was_half_dropped_no_longer_makes_a_column_complete() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, org int, email text); CREATE UNIQUE INDEX once ON t (email);
        INSERT INTO t VALUES (1, 1, 'a')";
    let mut bench = Bench::new(schema, "CREATE CACHE TABLE t ON DEMAND; ALTER TABLE t ADD CACHE KEY org");
    let (by_org, by_email) = ("SELECT id FROM t WHERE org = 1", "SELECT id FROM t WHERE email = 'a' ORDER BY id");
    bench.local(by_org);
    bench.local(by_email);

    // It waits twice for the table's readers, and stops enforcing the index in between.
    let [mut early, mut late, mut migration] = [(); 3].map(|()| bench.lab.direct("app"));
    early.run("BEGIN; TABLE t");
    migration.send(&[frames::query("DROP INDEX CONCURRENTLY once")]);
    bench.lab.wait_until_blocked(&migration);
    late.run("BEGIN; TABLE t");
    early.run("COMMIT");
    bench.direct.eventually("SELECT indislive FROM pg_index WHERE indexrelid = 'once'::regclass", "f");
    migration.cancel();
    assert_eq!(migration.reply().answer(), "ERROR 57014");
    late.run("COMMIT");

    bench.direct.run("INSERT INTO t VALUES (2, 2, 'a')");
    bench.app.eventually(&novel(by_email), "1;2");
    bench.local(by_org);
    bench.upstream(by_email);
}

#[test]
fn a_load_holds_no_lock_while_a_migration_has_one_of_its_tables() {
    let mut bench = Bench::new(SHOP, GROUP);
    bench.local(&join("k1"));
    let mut migration = bench.lab.direct("app");
    migration.run("BEGIN; LOCK orders");
    let lookup = "SELECT id FROM customer WHERE kind = 'k2' ORDER BY id";
    assert!(!bench.once(lookup));
    wait_until("the load has met the lock", || bench.lab.cluster().log().contains("could not obtain lock"));
    migration.run("LOCK customer; COMMIT");
    bench.local(lookup);
}
