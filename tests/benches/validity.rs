//! Database visits under validity periods, against an expiry for each query, on one seeded trace.
//!
//! The proxy really runs the trace. The rival is Algorithm A of Raghunathan and Murugesan, replayed on the same
//! moments: an expired query is checked on its own, and fetched again if its result has changed.

use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use pglarder_tests::Lab;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const DAY: Duration = Duration::from_millis(100);
const DAYS: u32 = 200;
const READS_A_DAY: u32 = 10;
const PRODUCTS: u32 = 20;

/// One of the paper's three queries, with the days for which its shortest-lived column is valid.
fn query(random: &mut StdRng) -> (String, u32) {
    match random.random_range(0..3) {
        0 => ("SELECT * FROM products ORDER BY prodid".into(), 1),
        1 => (format!("SELECT name, type, price FROM products WHERE prodid = {}", random.random_range(0..PRODUCTS)), 1),
        _ => (
            format!("SELECT name, description FROM products WHERE type = {} ORDER BY 1", random.random_range(0..4)),
            90,
        ),
    }
}

/// Visits by query expiry, and by the proxy, when a price changes on this share of the days.
fn visits(changes: f64) -> (u32, f64) {
    let columns = "columns = { price = '100ms', name = '9s', type = '9s', description = '9s' }";
    let lab = Lab::builder().config(&format!("[[validity]]\ntable = 'products'\nperiod = '20s'\n{columns}")).start();
    let (mut owner, mut client) = (lab.direct("postgres"), lab.client("app"));
    owner.run(
        "CREATE UNLOGGED TABLE products (prodid int PRIMARY KEY, name text, type int, description text, price int)",
    );
    owner.run(&format!(
        "INSERT INTO products SELECT g, 'p' || g, g % 4, 'd', 1 FROM generate_series(0, {PRODUCTS} - 1) g"
    ));
    owner.run("GRANT SELECT ON products TO app");
    client.until_hit("SELECT count(*) FROM products", &PRODUCTS.to_string());
    let counted = || {
        let requests = |outcome: &str| lab.proxy().metric(&format!("pglarder_requests_total{{outcome=\"{outcome}\"}}"));
        requests("miss") + requests("bypass") + lab.proxy().metric("pglarder_validity_check_duration_seconds_count")
    };

    let (mut random, mut cached, mut rival) = (StdRng::seed_from_u64(1), HashMap::new(), 0);
    let (before, start) = (counted(), Instant::now());
    for read in 0..DAYS * READS_A_DAY {
        sleep((start + DAY * read / READS_A_DAY).saturating_duration_since(Instant::now()));
        if random.random_bool(changes / f64::from(READS_A_DAY)) {
            owner.run(&format!(
                "UPDATE products SET price = price + 1 WHERE prodid = {}",
                random.random_range(0..PRODUCTS)
            ));
        }
        let ((sql, days), now) = (query(&mut random), Instant::now());
        client.run(&sql);
        if cached.get(&sql).is_none_or(|(checked, _): &(Instant, String)| now - *checked > DAY * days) {
            let answer = owner.answer(&sql);
            let earlier = cached.insert(sql, (now, answer.clone()));
            rival += 1 + u32::from(earlier.is_some_and(|(_, earlier)| earlier != answer));
        }
    }
    (rival, counted() - before)
}

fn main() {
    println!("| Price changes | Expiry by query | Validity periods | Saved |\n|---|---|---|---|");
    for (label, changes) in [("every 30 days", 1.0 / 30.0), ("every 7 days", 1.0 / 7.0), ("every day", 1.0)] {
        let (rival, ours) = visits(changes);
        println!("| {label} | {rival} | {ours} | {:.0}% |", 100.0 * (1.0 - ours / f64::from(rival)));
    }
}
