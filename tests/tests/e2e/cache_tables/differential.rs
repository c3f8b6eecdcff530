//! Concurrent writers, loads and evictions. Each writer owns some keys, so between its own statements it knows that
//! PostgreSQL's answer for them cannot change. The auditor reads anybody's, and relies on what every commit preserves.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use pglarder_tests::{Client, Lab, wait_until};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Bench, builder, novel, private_pid, signal};

const WRITERS: u32 = 3;
const KINDS: u32 = 8;
/// Local answers to wait for, before the cache database is killed and after.
const ANSWERS: f64 = 300.0;

/// A writer owns the ids and kinds whose thousands are its number. Each customer's `owed` is the sum of its orders.
const SCHEMA: &str = "CREATE TABLE customer (id int PRIMARY KEY, kind int, owed int, note text);
    ALTER TABLE customer ALTER note SET STORAGE EXTERNAL;
    CREATE TABLE orders (id serial PRIMARY KEY, customer int, total int); CREATE INDEX ON orders (customer);
    CREATE TABLE post (id int PRIMARY KEY, shown bool, likes int, body text);
    ALTER TABLE post ALTER body SET STORAGE EXTERNAL;
    INSERT INTO customer SELECT w * 1000 + g, w * 1000 + g % 8, 0, repeat('n', (g % 4 = 0)::int * 2500)
        FROM generate_series(0, 2) w, generate_series(0, 23) g;
    INSERT INTO post SELECT id, id % 2 = 0, 0, note FROM customer";
const DEFINITIONS: &str = "CREATE CACHE TABLE customer ON DEMAND; CREATE CACHE TABLE orders ON DEMAND;
    ALTER TABLE customer ADD CACHE KEY kind; ALTER TABLE customer ADD CACHE REFERENCE FROM id TO orders (customer);
    CREATE CACHE TABLE post WHERE shown";

/// Mostly a few hot ones, so that some stay loaded while others are evicted.
fn kind(random: &mut StdRng, base: u32) -> u32 {
    let among = if random.random_bool(0.7) { 2 } else { KINDS };
    base + random.random_range(0..among)
}

fn write(random: &mut StdRng, base: u32) -> String {
    let (id, kind, n) = (base + random.random_range(0..24), kind(random, base), random.random_range(1..KINDS));
    match random.random_range(0..8) {
        0 | 1 => format!(
            "INSERT INTO orders (customer, total) VALUES ({id}, {n}); UPDATE customer SET owed = owed + {n} WHERE id = {id}"
        ),
        2 => format!("DELETE FROM orders WHERE customer = {id}; UPDATE customer SET owed = 0 WHERE id = {id}"),
        3 => format!("UPDATE customer SET kind = {base} + (kind + {n}) % {KINDS} WHERE id = {id}"),
        4 => format!("UPDATE orders SET id = DEFAULT WHERE customer IN (SELECT id FROM customer WHERE kind = {kind})"),
        5 => format!("UPDATE post SET shown = NOT shown WHERE id = {id}"),
        6 => format!("UPDATE post SET likes = likes + {n} WHERE id = {id}"),
        _ => format!("BEGIN; DELETE FROM customer WHERE kind = {kind}; ROLLBACK"),
    }
}

fn read(random: &mut StdRng, base: u32) -> String {
    let (id, kind) = (base + random.random_range(0..24), kind(random, base));
    novel(&match random.random_range(0..6) {
        0 => format!("SELECT id, owed, md5(note) FROM customer WHERE kind = {kind} ORDER BY id"),
        1 => format!("SELECT kind, owed FROM customer WHERE id = {id}"),
        2 => format!("SELECT id, total FROM orders WHERE customer = {id} ORDER BY id"),
        3 => format!("SELECT id, likes, md5(body) FROM post WHERE shown AND id BETWEEN {base} AND {id} ORDER BY id"),
        4 => format!("SELECT id, likes FROM customer JOIN post USING (id) WHERE kind = {kind} AND shown ORDER BY id"),
        _ => format!(
            "SELECT c.id, o.id FROM customer c LEFT JOIN orders o ON o.customer = c.id WHERE kind = {kind} ORDER BY 1, 2"
        ),
    })
}

fn writer(lab: &Lab, seed: u64, base: u32, stop: &AtomicBool) {
    let (mut random, mut proxied, mut direct) = (StdRng::seed_from_u64(seed), lab.client("app"), lab.direct("app"));
    let mut strict: Client = lab.client("app");
    strict.run("SET pglarder.consistency = 'strict'");
    while !stop.load(Ordering::Relaxed) {
        let (writer, sql) = (random.random_bool(0.5), write(&mut random, base));
        let reader = if writer {
            proxied.run(&sql);
            &mut proxied
        } else {
            direct.run(&sql);
            &mut strict
        };
        for _ in 0..3 {
            let query = read(&mut random, base);
            assert_eq!(reader.query(&query), direct.query(&query), "seed {seed}: `{query}` after `{sql}`");
        }
    }
}

fn auditor(lab: &Lab, seed: u64, stop: &AtomicBool) {
    let (mut random, mut client) = (StdRng::seed_from_u64(seed), lab.client("app"));
    while !stop.load(Ordering::Relaxed) {
        let base = 1000 * random.random_range(0..WRITERS);
        let sql = format!(
            "SELECT id FROM customer c WHERE kind = {} AND owed <> (SELECT coalesce(sum(total), 0) FROM orders \
             WHERE customer = c.id AND c.kind = {0})",
            kind(&mut random, base)
        );
        client.expect(&novel(&sql), "");
    }
}

/// Ends the other threads however this one ends.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn run(seed: u64, kill: bool) {
    let mut bench = Bench::with(builder().config("cache_table_size = '56KiB'"), SCHEMA, DEFINITIONS);
    bench.local("SELECT count(*) FROM post WHERE shown");
    let (lab, stop, rebuilds) = (&bench.lab, &AtomicBool::new(false), bench.rebuilds());
    let progress = || {
        let metric = |name| lab.proxy().metric(name);
        let counts =
            || ["pglarder_requests_total{outcome=\"local\"}", "pglarder_cache_table_evicted_rows_total"].map(metric);
        let [answers, evicted] = counts();
        // In steps, each with its own deadline.
        for step in 1..=10 {
            let goal = answers + ANSWERS * f64::from(step) / 10.0;
            wait_until("queries are answered locally", || counts()[0] >= goal || stop.load(Ordering::Relaxed));
        }
        wait_until("rows are evicted", || counts()[1] > evicted || stop.load(Ordering::Relaxed));
    };
    thread::scope(|scope| {
        let _stop = Stop(stop);
        for number in 0..=WRITERS {
            scope.spawn(move || {
                let (_stop, seed) = (Stop(stop), seed + u64::from(number));
                if number == WRITERS { auditor(lab, seed, stop) } else { writer(lab, seed, number * 1000, stop) }
            });
        }
        progress();
        if kill {
            assert!(signal(&private_pid(lab.proxy()), "KILL"));
            wait_until("the loss is noticed", || lab.proxy().log().matches("started the cache database").count() == 2);
        }
        progress();
    });
    assert_eq!(bench.rebuilds() != rebuilds, kill);
}

#[test]
fn no_answer_is_wrong_among_writers_loads_and_evictions() {
    run(100, false);
}

#[test]
fn no_answer_is_wrong_when_the_cache_database_is_killed() {
    run(200, true);
}
