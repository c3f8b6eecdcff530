//! The three Trade2 queries of Altinel et al., at that paper's sizes, against cache tables.
//!
//! Every query has a bound that was never used before, so no stored result can answer it.

use std::time::{Duration, Instant};

use pglarder_tests::frames::Value;
use pglarder_tests::{Class, Client, DATABASE, Direction, Lab, wait_until};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const QUOTES: u32 = 5000;
const HOLDINGS: u32 = 227_117;
/// The symbols and users that the warm runs ask about.
const HOT: u32 = 200;
const RUNS: u32 = 1000;
const DELAY: Duration = Duration::from_millis(5);

/// Each with its name, and the first letter of its keys.
const QUERIES: [(&str, char, &str); 3] = [
    ("Unique key", 's', "SELECT symbol, price, details FROM quote WHERE symbol = $1"),
    ("Non-unique key", 's', "SELECT userid, symbol, quantity, price FROM holding WHERE symbol = $1"),
    (
        "Join",
        'u',
        "SELECT h.userid, h.symbol, h.price, h.quantity, q.details FROM holding h, quote q \
         WHERE h.userid = $1 AND h.symbol = q.symbol",
    ),
];
/// A table takes only one key that is not unique, so each query has its own.
const DEFINITIONS: [&[&str]; 3] = [
    &["CREATE CACHE TABLE quote ON DEMAND", "ALTER TABLE quote ADD CACHE KEY symbol"],
    &["CREATE CACHE TABLE holding ON DEMAND", "ALTER TABLE holding ADD CACHE KEY symbol"],
    &[
        "ALTER TABLE holding DROP CACHE KEY symbol",
        "ALTER TABLE holding ADD CACHE KEY userid",
        "ALTER TABLE holding ADD CACHE REFERENCE FROM symbol TO quote (symbol)",
    ],
];

struct Asker<'a> {
    lab: &'a Lab,
    asked: u32,
}

struct Run {
    /// Mean microseconds for a query, and of those for choosing its plan.
    took: f64,
    choosing: f64,
    upstream: u64,
}

impl Asker<'_> {
    fn run(&mut self, client: &mut Client, (_, prefix, sql): (&str, char, &str), keys: &[u32]) -> Run {
        let choosing = || self.lab.proxy().metric("pglarder_cache_table_probe_seconds_total");
        let (before, sql) = (choosing(), format!("{sql} LIMIT $2"));
        let (took, upstream) = self.lab.judge().count(|| {
            let start = Instant::now();
            for key in keys {
                self.asked += 1;
                let (key, bound) = (format!("{prefix}{key}"), (1_000_000 + self.asked).to_string());
                assert!(!client.extended(&sql, &[Value::Text(&key), Value::Text(&bound)]).rows().is_empty());
            }
            start.elapsed().as_secs_f64()
        });
        let each = 1e6 / f64::from(u32::try_from(keys.len()).unwrap_or(u32::MAX));
        Run { took: took * each, choosing: (choosing() - before) * each, upstream }
    }

    fn delay(&self, delay: Duration) {
        for class in [Class::Client, Class::Service, Class::Replication] {
            self.lab.relay().delay(class, Direction::ToProxy, delay);
        }
    }
}

fn main() {
    let lab = Lab::builder().relay().config("prediction.containment = false\nprediction.prefetch = false").start();
    lab.direct("app").run(&format!(
        "CREATE TABLE quote (symbol text PRIMARY KEY, price numeric(10, 2), details text);
         INSERT INTO quote SELECT 's' || g, g % 500, repeat('d', 60) FROM generate_series(0, {QUOTES} - 1) g;
         CREATE TABLE holding (userid text, indx int, symbol text, quantity int, price numeric(10, 2), PRIMARY KEY (userid, indx));
         INSERT INTO holding SELECT 'u' || g / 45, g % 45, 's' || g::int8 * 7919 % {QUOTES}, g % 100, g % 500
             FROM generate_series(0, {HOLDINGS} - 1) g;
         CREATE INDEX ON holding (symbol); ANALYZE quote, holding"
    ));
    let (mut su, mut proxied) = (lab.client("postgres"), lab.client("app"));
    let mut direct = Client::connect(lab.relay().port(), "app", DATABASE);
    let (mut asker, mut random) = (Asker { lab: &lab, asked: 0 }, StdRng::seed_from_u64(1));
    println!("| Query | Hit | Choosing | Miss | Choosing | Direct, far | Hit, far | Speed-up | Upstream runs |");
    println!("|---|---|---|---|---|---|---|---|---|");
    for (query, definitions) in QUERIES.into_iter().zip(DEFINITIONS) {
        for sql in definitions {
            su.run(sql);
        }
        let hot: Vec<_> = (0..HOT).collect();
        wait_until("the hot keys are loaded", || asker.run(&mut proxied, query, &hot).upstream == 0);
        let warm: Vec<_> = (0..RUNS).map(|_| random.random_range(0..HOT)).collect();
        let hit = asker.run(&mut proxied, query, &warm);
        asker.delay(DELAY);
        let (far_direct, far) = (asker.run(&mut direct, query, &warm), asker.run(&mut proxied, query, &warm));
        asker.delay(Duration::ZERO);
        let miss = asker.run(&mut proxied, query, &(HOT..HOT + RUNS).collect::<Vec<_>>());
        let cells =
            |run: &Run| format!("{:.0} µs | {:.1} µs, {:.1}%", run.took, run.choosing, 100.0 * run.choosing / run.took);
        let (name, gain) = (query.0, far_direct.took / far.took);
        println!(
            "| {name} | {} | {} | {:.0} µs | {:.0} µs | {gain:.1} | {} of {} |",
            cells(&hit),
            cells(&miss),
            far_direct.took,
            far.took,
            far.upstream,
            far_direct.upstream,
        );
    }
}
