//! Real drivers, with their default options, get right answers and hits. See `tests/drivers/README.md`.

mod native;
mod worker;

use std::thread;
use std::time::Duration;

use pglarder_tests::{Client, DATABASE, Judge, Lab};

use self::native::{Sqlx, TokioPostgres};
use self::worker::{Psql, Worker};

/// Longer than any driver waits before it prepares a statement, so that both of its ways to send one must hit.
const STREAK: usize = 12;
/// The first reads of a table are relayed while it is being published.
const MISSES_ALLOWED: usize = 300;
const PAUSE_AFTER_MISS: Duration = Duration::from_millis(50);

const TABLE: &str = "CREATE TABLE product (id int PRIMARY KEY, name text NOT NULL, price int NOT NULL)";
const ROWS: &str = "TRUNCATE product; INSERT INTO product VALUES (1, 'thé', 10), (2, 'jam', 20)";
const NONE: &str = "(none)";

trait Driver {
    /// `NAME,PRICE`, or [`NONE`].
    fn read(&mut self, id: i32) -> String;
    /// Commits on a connection that `read` does not use, and returns the number of rows changed.
    fn write(&mut self, id: i32, price: i32) -> u64;
}

fn check<D: Driver>(connect: impl Fn(&Lab, u16) -> D) {
    let lab = Lab::start();
    lab.direct("app").run(&format!("{TABLE}; {ROWS}"));
    exercise(&lab, &mut connect(&lab, lab.cluster().port()), expect_misses);
    lab.direct("app").run(ROWS);
    exercise(&lab, &mut connect(&lab, lab.proxy().port()), expect_hits);
}

fn exercise(lab: &Lab, driver: &mut dyn Driver, repeat: fn(&Judge, &mut dyn Driver, i32, &str)) {
    // Pools and ORMs send reads of their own, some of which have to reach the server.
    let judge = lab.judge().mentioning("product");
    repeat(&judge, driver, 1, "thé,10");
    repeat(&judge, driver, 2, "jam,20");
    repeat(&judge, driver, 3, NONE);
    for price in 11..19 {
        assert_eq!(driver.write(1, price), 1);
        repeat(&judge, driver, 1, &format!("thé,{price}"));
    }
    repeat(&judge, driver, 2, "jam,20");
}

/// The control: if the judge overlooked this driver's reads, they would all pass for hits.
fn expect_misses(judge: &Judge, driver: &mut dyn Driver, id: i32, expected: &str) {
    for _ in 0..STREAK {
        assert!(!is_hit(judge, driver, id, expected), "PostgreSQL did not count a direct read");
    }
}

fn expect_hits(judge: &Judge, driver: &mut dyn Driver, id: i32, expected: &str) {
    for _ in 0..MISSES_ALLOWED {
        if (0..STREAK).all(|_| is_hit(judge, driver, id, expected)) {
            return;
        }
        thread::sleep(PAUSE_AFTER_MISS);
    }
    panic!("reads of product {id} never hit {STREAK} times in a row");
}

fn is_hit(judge: &Judge, driver: &mut dyn Driver, id: i32, expected: &str) -> bool {
    let (answer, reads) = judge.count(|| driver.read(id));
    assert_eq!(answer, expected, "wrong answer for product {id}");
    reads == 0
}

#[test]
fn psql() {
    check(Psql::start);
}

#[test]
fn psycopg2() {
    check(|lab, port| Worker::python(lab, port, "with_psycopg2.py"));
}

#[test]
fn psycopg3() {
    check(|lab, port| Worker::python(lab, port, "with_psycopg.py"));
}

#[test]
fn psycopg3_pipeline() {
    check(|lab, port| Worker::python(lab, port, "with_psycopg_pipeline.py"));
}

#[test]
fn asyncpg() {
    check(|lab, port| Worker::python(lab, port, "with_asyncpg.py"));
}

#[test]
fn sqlalchemy() {
    check(|lab, port| Worker::python(lab, port, "with_sqlalchemy.py"));
}

#[test]
fn django() {
    fn run(port: fn(&Lab) -> u16, repeat: fn(&Judge, &mut dyn Driver, i32, &str)) {
        let lab = Lab::start();
        let mut django = Worker::python(&lab, port(&lab), "with_django.py");
        assert_eq!(django.ask("migrate 1"), "1");
        Client::connect(port(&lab), "app", DATABASE).run(ROWS);
        exercise(&lab, &mut django, repeat);
        assert_eq!(django.ask("migrate 2"), "2");
        repeat(&lab.judge().mentioning("product"), &mut django, 2, "jam,2000");
    }
    run(|lab| lab.cluster().port(), expect_misses);
    run(|lab| lab.proxy().port(), expect_hits);
}

#[test]
fn node_postgres() {
    check(|lab, port| Worker::node(lab, port, "with-pg.js"));
}

#[test]
fn postgres_js() {
    check(|lab, port| Worker::node(lab, port, "with-postgres.js"));
}

#[test]
fn jdbc() {
    check(|lab, port| Worker::java(lab, port, "WithJdbc"));
}

#[test]
fn tokio_postgres() {
    check(|_, port| TokioPostgres::connect(port));
}

#[test]
fn sqlx() {
    check(|_, port| Sqlx::connect(port));
}
