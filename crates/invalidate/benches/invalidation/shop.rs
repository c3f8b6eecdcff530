//! A replay of the shop's `mixed` mix on one thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_cluster::Cluster;
use pglarder_invalidate::Precision;
use pglarder_store::{Entry, Group};
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio_postgres::Client;

use crate::rig::{Rig, connect, rows, run};
use crate::{SETUPS, copy, label, options, percent};

/// Transactions. While warming, a cycle follows each `WARMING_BATCH` of them; afterwards it follows each write.
const WARMING: usize = 200_000;
const WARMING_BATCH: usize = 2000;
const MEASURED: usize = 10_000;
/// At most this many of a write's dropped results are compared before and after it.
const SAMPLE: usize = 3;

macro_rules! shop {
    ($file:literal) => {
        include_str!(concat!("../../../../bench/shop/", $file))
    };
}

const MIX: [(&str, u32); 6] = [
    (shop!("point.sql"), 400),
    (shop!("page.sql"), 300),
    (shop!("listing.sql"), 150),
    (shop!("history.sql"), 150),
    (shop!("buy.sql"), 26),
    (shop!("rate.sql"), 26),
];

/// A pgbench script, as far as the shop's go.
struct Script {
    sql: String,
    variables: Vec<(String, WeightedIndex<f64>)>,
    /// A read's group, and the time of one miss.
    read: Option<(Arc<Group>, Duration)>,
}

impl Script {
    fn parse(text: &str) -> Self {
        let (settings, statements): (Vec<&str>, Vec<&str>) = text.lines().partition(|line| line.starts_with("\\set"));
        let variable = |line: &str| {
            let words: Vec<&str> = line.split([' ', '(', ',', ')']).filter(|word| !word.is_empty()).collect();
            let (last, skew): (u32, f64) = match words[2..] {
                ["random", "1", last] => (last.parse().unwrap(), 0.0),
                ["random_zipfian", "1", last, skew] => (last.parse().unwrap(), skew.parse().unwrap()),
                _ => panic!("cannot replay `{line}`"),
            };
            (format!(":{}", words[1]), WeightedIndex::new((1..=last).map(|rank| f64::from(rank).powf(-skew))).unwrap())
        };
        let sql = statements.join("\n").replace("\\gset", ";").replace(":order_id", "lastval()");
        Self { sql, variables: settings.into_iter().map(variable).collect(), read: None }
    }

    fn draw(&self, random: &mut StdRng) -> String {
        let set = |sql: String, (name, values): &(String, WeightedIndex<f64>)| {
            sql.replace(name, &(random.sample(values) + 1).to_string())
        };
        self.variables.iter().fold(self.sql.clone(), set)
    }
}

#[derive(Default)]
struct Counts {
    reads: usize,
    hits: usize,
    writes: usize,
    dropped: usize,
    /// In thousandths of a result, as it is scaled up from a sample.
    needless: usize,
}

struct Replay {
    rig: Rig,
    client: Client,
    /// Holds the snapshot from before a write.
    witness: Client,
    cached: BTreeMap<String, Arc<Entry>>,
    counts: Counts,
}

impl Replay {
    fn read(&mut self, sql: String, (group, cost): &(Arc<Group>, Duration)) {
        self.counts.reads += 1;
        if let Some(entry) = self.rig.lookup(&sql) {
            entry.record_hit();
            self.counts.hits += 1;
        } else {
            self.rig.begin_fill(group, &sql).finish(*cost);
            let entry = self.rig.lookup(&sql).unwrap();
            self.cached.insert(sql, entry);
        }
    }

    fn take_dropped(&mut self) -> Vec<String> {
        self.cached.extract_if(.., |_, entry| !entry.is_alive()).map(|(sql, _)| sql).collect()
    }

    async fn judge_write(&mut self, sql: &str) {
        run(&self.witness, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT").await;
        run(&self.client, sql).await;
        self.rig.cycle().await;
        let dropped = self.take_dropped();
        let (mut random, mut unchanged) = (StdRng::seed_from_u64(self.counts.writes as u64), 0);
        for sql in dropped.choose_multiple(&mut random, SAMPLE) {
            let (before, after) = tokio::join!(rows(&self.witness, sql), rows(&self.client, sql));
            unchanged += usize::from(before == after);
        }
        run(&self.witness, "ROLLBACK").await;
        self.counts.writes += 1;
        self.counts.dropped += dropped.len();
        self.counts.needless += 1000 * dropped.len() * unchanged / dropped.len().clamp(1, SAMPLE);
    }
}

pub async fn table(cluster: &Cluster) -> Vec<String> {
    eprintln!("loading the shop");
    run(&connect(cluster, "postgres").await, "CREATE DATABASE shop").await;
    let client = connect(cluster, "shop").await;
    for statement in shop!("schema.sql").split(";\n") {
        run(&client, statement).await;
    }
    drop(client);
    let mut lines = vec![
        "The shop's mixed mix\n".to_owned(),
        "| `invalidation` | Identity | Hit rate | Dropped per 100 writes | Of those, needless | Polls answered |"
            .into(),
        "|---|---|--:|--:|--:|--:|".into(),
    ];
    for setup in SETUPS {
        eprintln!("replaying the shop: {}", label(setup));
        lines.push(format!("| {} | {} |", label(setup), measure(cluster, setup).await));
    }
    lines
}

async fn measure(cluster: &Cluster, (precision, full): (Precision, bool)) -> String {
    let name = copy(cluster, "shop").await;
    let (client, witness) = (connect(cluster, &name).await, connect(cluster, &name).await);
    if full {
        run(&client, shop!("identity.sql")).await;
    }
    let mut rig = Rig::new(cluster, &name, options(precision));
    let mut random = StdRng::seed_from_u64(1);
    let mut scripts = MIX.map(|(text, _)| Script::parse(text));
    for script in scripts.iter_mut().filter(|script| script.sql.starts_with("SELECT")) {
        let mut costs = Vec::new();
        for _ in 0..21 {
            let (sql, started) = (script.draw(&mut random), Instant::now());
            rows(&client, &sql).await;
            costs.push(started.elapsed());
        }
        costs.sort_unstable();
        script.read = Some((rig.group(&script.draw(&mut random)).await, costs[costs.len() / 2]));
    }
    rig.cycle().await;
    let mix = WeightedIndex::new(MIX.map(|(_, weight)| weight)).unwrap();
    let mut next = || {
        let script = &scripts[random.sample(&mix)];
        (script.draw(&mut random), script.read.as_ref())
    };

    let mut replay = Replay { rig, client, witness, cached: BTreeMap::new(), counts: Counts::default() };
    for _ in 0..WARMING / WARMING_BATCH {
        let mut writes = String::new();
        for _ in 0..WARMING_BATCH {
            match next() {
                (sql, Some(read)) => replay.read(sql, read),
                (sql, None) => writes.push_str(&sql),
            }
        }
        run(&replay.client, &writes).await;
        replay.rig.cycle().await;
    }
    replay.take_dropped();
    replay.rig.take_tally();
    replay.counts = Counts::default();
    for _ in 0..MEASURED {
        match next() {
            (sql, Some(read)) => replay.read(sql, read),
            (sql, None) => replay.judge_write(&sql).await,
        }
    }
    let (counts, tally) = (replay.counts, replay.rig.take_tally());
    format!(
        "{:.1}% | {:.0} | {:.0}% | {} of {}",
        percent(counts.hits, counts.reads),
        percent(counts.dropped, counts.writes),
        percent(counts.needless, 1000 * counts.dropped),
        tally.answered,
        tally.answered + tally.failed + tally.skipped,
    )
}
