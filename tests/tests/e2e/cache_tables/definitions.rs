use pglarder_tests::check;

use super::Bench;

#[test]
fn a_definition_is_refused_with_the_reason() {
    check(
        "direct: CREATE TABLE t (id int PRIMARY KEY, x int, y int, s text, f float8); CREATE VIEW v AS TABLE t
         direct: CREATE TABLE u (id int PRIMARY KEY, x int); CREATE TABLE keyless (x int)
         a: CREATE CACHE TABLE t => ERROR 42501
         a: SHOW CACHE ADVICE => ERROR 42501
         su: CREATE CACHE TABLE missing => ERROR 42P01
         su: CREATE CACHE TABLE v => ERROR 42809
         su: CREATE CACHE TABLE keyless => ERROR 0A000
         su: CREATE CACHE TABLE t WHERE z = 1 => ERROR 42703
         su: CREATE CACHE TABLE t WHERE s > 'a' => ERROR 0A000
         su: CREATE CACHE TABLE t WHERE x = 1.5 => ERROR 22000
         su: CREATE CACHE TABLE t WHERE x = (SELECT 1) => ERROR 42601
         su: ALTER TABLE t ADD CACHE KEY x => ERROR 42P01
         su: CREATE CACHE TABLE t ON DEMAND => created cache table public.t
         su: CREATE CACHE TABLE t => ERROR 42P07
         su: CREATE CACHE TABLE u WHERE x > 0
         su: ALTER TABLE u ADD CACHE KEY x => ERROR 42809
         su: DROP CACHE TABLE u
         su: CREATE CACHE TABLE u ON DEMAND
         su: ALTER TABLE t ADD CACHE KEY f => ERROR 0A000
         su: ALTER TABLE t ADD CACHE KEY x
         su: ALTER TABLE t ADD CACHE KEY x => ERROR 42710
         su: ALTER TABLE t ADD CACHE KEY id
         su: ALTER TABLE t ADD CACHE KEY y => ERROR 42P16
         su: ALTER TABLE t DROP CACHE KEY x
         su: ALTER TABLE t DROP CACHE KEY x => ERROR 42704
         su: ALTER TABLE t ADD CACHE KEY y
         su: ALTER TABLE t ADD CACHE REFERENCE FROM s TO u (id) => ERROR 42804
         su: ALTER TABLE t ADD CACHE REFERENCE FROM x TO u (id)
         su: ALTER TABLE u ADD CACHE REFERENCE FROM x TO t (id) => ERROR 42P16
         su: ALTER TABLE t DROP CACHE REFERENCE FROM x TO u (id)
         su: ALTER TABLE u ADD CACHE REFERENCE FROM x TO t (id)",
    );
}

#[test]
fn following_the_advice_makes_the_workload_local() {
    let schema =
        "CREATE TABLE shop (id int PRIMARY KEY); CREATE TABLE customer (id int PRIMARY KEY, kind text, city text);
        CREATE TABLE orders (id int PRIMARY KEY, customer int, shop int REFERENCES shop);
        INSERT INTO shop VALUES (1); INSERT INTO customer VALUES (1, 'gold', 'x'); INSERT INTO orders VALUES (1, 1, 1)";
    let join = "SELECT o.id FROM customer c JOIN orders o ON o.customer = c.id WHERE kind = 'gold'";
    let mut bench = Bench::new(schema, "");
    bench.app.until_hit(join, "1");
    bench.upstream(join);
    bench.once("SELECT id FROM customer WHERE city = 'x'");
    let advice: Vec<_> = bench.su.run("SHOW CACHE ADVICE").rows().into_iter().map(|row| row[0].clone()).collect();
    assert_eq!(
        advice.iter().map(|sql| sql.replace("\"public\".", "").replace('"', "")).collect::<Vec<_>>(),
        [
            "CREATE CACHE TABLE customer ON DEMAND",
            "ALTER TABLE customer ADD CACHE KEY kind",
            "CREATE CACHE TABLE orders ON DEMAND",
            "ALTER TABLE customer ADD CACHE REFERENCE FROM id TO orders (customer)",
            "CREATE CACHE TABLE shop ON DEMAND",
            "ALTER TABLE orders ADD CACHE REFERENCE FROM shop TO shop (id)",
        ]
    );
    for sql in &advice {
        bench.su.run(sql);
    }
    bench.local(join);
    bench.su.expect("SHOW CACHE ADVICE", "");
}
