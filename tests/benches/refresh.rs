//! Readers' latency for a query that takes a second, under occasional writes, with and without refresh.
//!
//! Reads arrive on a seeded schedule whatever became of those before, and are timed from when they were due.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use pglarder_tests::{Client, Lab};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const RUN: Duration = Duration::from_mins(5);
const SECONDS_BETWEEN_READS: f64 = 2.0;
const SECONDS_BETWEEN_WRITES: [f64; 2] = [30.0, 10.0];
const READERS: usize = 8;
const QUERY: &str = "SELECT count(*) FROM sales x, sales y WHERE x.amount < y.amount";

/// The moments of a Poisson process.
fn arrivals(seed: u64, mean_gap: f64) -> Vec<Duration> {
    let mut random = StdRng::seed_from_u64(seed);
    let next = |at: &Duration| Some(*at + Duration::from_secs_f64(-mean_gap * (1.0 - random.random::<f64>()).ln()));
    std::iter::successors(Some(Duration::ZERO), next).skip(1).take_while(|at| *at < RUN).collect()
}

fn timed(client: &mut Client) -> Duration {
    let began = Instant::now();
    client.run(QUERY);
    began.elapsed()
}

/// Grows the table until the query takes a second, and says how long it takes then.
fn stock(owner: &mut Client) -> Duration {
    owner.run("CREATE TABLE sales (id serial PRIMARY KEY, amount int)");
    owner.run("INSERT INTO sales (amount) SELECT generate_series(1, 2000)");
    loop {
        owner.run("INSERT INTO sales (amount) SELECT generate_series(1, 400); ANALYZE sales");
        let cost = timed(owner);
        if cost >= Duration::from_secs(1) && timed(owner) >= Duration::from_secs(1) {
            return cost;
        }
    }
}

fn measure(name: &str, config: &str, max_age: &str, write_gap: f64) {
    let lab = Lab::builder().setting("jit", "off").config(config).start();
    let mut owner = lab.direct("app");
    let cost = stock(&mut owner);
    let answer = owner.answer(QUERY);
    let readers: Vec<Client> = (0..READERS)
        .map(|_| {
            let mut reader = lab.client("app");
            reader.run(&format!("SET pglarder.max_age = '{max_age}'"));
            reader.until_hit(QUERY, &answer);
            reader
        })
        .collect();
    let (reads, writes) = (arrivals(1, SECONDS_BETWEEN_READS), arrivals(2, write_gap));
    let (next, start, before) = (AtomicUsize::new(0), Instant::now(), lab.judge().mentioning("sales x").reads());
    let read = |mut reader: Client| {
        let due = std::iter::from_fn(|| reads.get(next.fetch_add(1, Relaxed)));
        let wait = |due: &Duration| {
            sleep(due.saturating_sub(start.elapsed()));
            reader.run(QUERY);
            start.elapsed().saturating_sub(*due)
        };
        due.map(wait).collect::<Vec<_>>()
    };
    let mut latencies: Vec<Duration> = scope(|scope| {
        let threads: Vec<_> = readers.into_iter().map(|reader| scope.spawn(|| read(reader))).collect();
        for due in &writes {
            sleep(due.saturating_sub(start.elapsed()));
            owner.run("INSERT INTO sales (amount) VALUES (1)");
        }
        let join = |thread: std::thread::ScopedJoinHandle<'_, _>| thread.join();
        threads
            .into_iter()
            .flat_map(|thread| join(thread).unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    latencies.sort_unstable();
    let [p50, p90, p95, most] =
        [50, 90, 95, 100].map(|rank| latencies[(latencies.len() * rank).div_ceil(100) - 1].as_secs_f64() * 1000.0);
    let waited = latencies.iter().filter(|latency| **latency > cost / 10).count();
    let runs = lab.judge().mentioning("sales x").reads() - before;
    let at_end = timed(&mut owner);
    println!(
        "{name}: query {cost:.2?} and at the end {at_end:.2?}, {} reads, {} writes, {runs} runs, {waited} waited; \
         p50 {p50:.2} p90 {p90:.2} p95 {p95:.2} max {most:.2} ms",
        reads.len(),
        writes.len(),
    );
}

/// An argument picks the cases whose name holds it.
fn main() {
    let wanted = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    for (name, config, max_age) in
        [("off", "[refresh]\nenabled = false", "0"), ("default", "", "0"), ("max_age", "", "10s")]
    {
        for write_gap in SECONDS_BETWEEN_WRITES {
            let name = format!("{name}/{write_gap}s");
            if name.contains(&wanted) {
                measure(&name, config, max_age, write_gap);
            }
        }
    }
}
