//! No result that survives a cycle differs from PostgreSQL's.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::join_all;
use pglarder_cluster::Cluster;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::generate::Generator;
use super::rig::{Rig, connect, rows, run};
use crate::Options;
use crate::decide::planted::BATCH_ROWS_LEFT_OUT;

const SHAPES: usize = 24;
const INSTANCES: usize = 5;
const BATCHES: usize = 16;

#[derive(Debug, Default)]
struct Outcome {
    /// The first result that survived and was wrong.
    stale: Option<String>,
    survived: usize,
    dropped: usize,
    answered: usize,
    failed: usize,
}

/// `PROPERTY_SEEDS=100..400` makes a longer run.
fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("PROPERTY_SEEDS") else { return 0..6 };
    let (first, end) = range.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

async fn fill_missing(rig: &mut Rig, client: &Client, queries: &BTreeSet<String>) {
    let mut fills = Vec::new();
    for sql in queries {
        if rig.lookup(sql).is_none() {
            let group = rig.group(sql).await;
            let fill = rig.begin_fill(&group, sql);
            fills.push(async move {
                let reply = rows(client, sql).await.join(";") + ".";
                fill.append(reply.as_bytes()).unwrap().finish(Duration::from_millis(1));
            });
        }
    }
    join_all(fills).await;
}

async fn play(cluster: &Cluster, seed: u64, outcome: &mut Outcome) {
    let mut generator = Generator::new(seed);
    let name = format!("seed{seed}");
    run(&connect(cluster, "postgres").await, &format!("CREATE DATABASE {name}")).await;
    let client = connect(cluster, &name).await;
    let schema = generator.schema([1.0, 0.5, 0.0][usize::try_from(seed % 3).unwrap()]);
    run(&client, &schema).await;
    run(&client, "ANALYZE t0, t1, t2, t3").await;
    // Long enough that only this test starts a cycle, and that no poll is given up.
    let long = Duration::from_hours(1);
    let options = Options { poll_allowance: long, poll_budget: long, max_staleness: long, ..Options::default() };
    let mut rig = Rig::new(cluster, &name, options);
    let mut queries = BTreeSet::new();
    for _ in 0..SHAPES {
        let shape = generator.shape();
        queries.extend((0..INSTANCES).map(|_| generator.instance(&shape)));
    }
    for sql in &queries {
        rig.group(sql).await;
    }
    rig.cycle().await;

    for _ in 0..BATCHES {
        // Results are read before the batch or between two of its transactions.
        let (mut batch, transactions) = (Vec::new(), 1 + generator.below(3));
        let read_before = generator.below(transactions);
        for at in 0..transactions {
            if at == read_before {
                fill_missing(&mut rig, &client, &queries).await;
            }
            let sql = generator.transaction();
            match client.batch_execute(&sql).await {
                Ok(()) => batch.push(sql),
                Err(error) => assert_eq!(error.code(), Some(&SqlState::UNIQUE_VIOLATION), "{sql}: {error:?}"),
            }
        }
        rig.cycle().await;
        let survivors: Vec<_> = queries.iter().filter_map(|sql| Some((sql, rig.lookup(sql)?))).collect();
        let truths = join_all(survivors.iter().map(|(sql, _)| rows(&client, sql))).await;
        for ((sql, entry), truth) in survivors.iter().zip(truths) {
            let (cached, truth) = (String::from_utf8_lossy(entry.reply()), truth.join(";") + ".");
            if cached != truth {
                let report = format!("seed {seed}: {sql}\nkept {cached}\nis {truth}\nafter {batch:#?}\non {schema}");
                outcome.stale = Some(report);
                return;
            }
        }
        let tally = rig.take_tally();
        outcome.survived += survivors.len();
        outcome.dropped += tally.invalidated;
        outcome.answered += tally.answered;
        outcome.failed += tally.failed + tally.skipped;
    }
}

async fn search() -> Outcome {
    let cluster = Cluster::builder().setting("autovacuum", "off").setting("jit", "off").start().unwrap();
    let mut outcome = Outcome::default();
    for seed in seeds() {
        play(&cluster, seed, &mut outcome).await;
        if outcome.stale.is_some() {
            break;
        }
    }
    outcome
}

#[tokio::test]
async fn no_surviving_result_is_stale() {
    let outcome = search().await;
    if let Some(stale) = &outcome.stale {
        panic!("{stale}");
    }
    println!("{outcome:?}");
    assert!(outcome.survived > outcome.dropped / 2 && outcome.dropped > outcome.survived / 2, "{outcome:?}");
    assert!(outcome.answered > 50 * seeds().count(), "{outcome:?}");
    assert_eq!(outcome.failed, 0, "{outcome:?}");
}

/// The runtime has one thread and the batches are small, so the cycle decides on the thread that plants the fault.
#[tokio::test]
async fn polling_without_the_rows_of_the_batch_is_caught() {
    BATCH_ROWS_LEFT_OUT.set(true);
    let outcome = search().await;
    assert!(outcome.stale.is_some(), "{outcome:?}");
}
