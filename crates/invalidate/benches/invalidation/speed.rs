//! The time to decide one batch, in the set-up of the paper's section 6.1.

use std::time::Duration;

use pglarder_cluster::Cluster;
use pglarder_invalidate::Precision;

use crate::rig::{Rig, Tally, connect, run};
use crate::{QUERY, copy, options};

const RUNS: usize = 3;
const MAX_SCORE: u64 = 1_000_000;
/// Cached instances, rows in each table, and changed rows.
const SIZES: [(u64, u64, u64); 7] = [
    (1000, 100, 20),
    (10_000, 100, 20),
    (10_000, 1000, 200),
    (100_000, 1000, 200),
    (100_000, 10_000, 2000),
    (1_000_000, 10_000, 2000),
    (1_000_000, 100_000, 20_000),
];
const HEADER: &str = "| Instances | Rows per table | Updates | Dropped | Polls answered | Time to decide | Slowest run |\n\
                      |--:|--:|--:|--:|--:|--:|--:|";

/// The instances' parameters are spread evenly over the scores.
pub async fn sizes(cluster: &Cluster) -> Vec<String> {
    let mut lines = vec![format!("The paper's sizes\n\n{HEADER}")];
    for size in SIZES {
        lines.push(measure(cluster, size, size.0).await);
    }
    lines
}

/// Only 10,000 instances have a parameter that some school's score can exceed.
pub async fn scaling(cluster: &Cluster) -> Vec<String> {
    let mut lines = vec![format!("The same number affected\n\n{HEADER}")];
    for (rows, updates) in [(1000, 200), (100_000, 20_000)] {
        for instances in [100_000, 1_000_000] {
            lines.push(measure(cluster, (instances, rows, updates), 10_000).await);
        }
    }
    lines
}

fn insert(first: u64, last: u64) -> String {
    format!(
        "INSERT INTO house SELECT id, 1 + floor(random() * 1000) FROM generate_series({first}, {last}) id;
         INSERT INTO school SELECT id, 1 + floor(random() * 1000), 1 + floor(random() * {MAX_SCORE})
         FROM generate_series({first}, {last}) id;"
    )
}

async fn measure(cluster: &Cluster, (instances, rows, updates): (u64, u64, u64), within_scores: u64) -> String {
    eprintln!("deciding {updates} updates of {rows} rows, for {instances} instances");
    let name = copy(cluster, "template0").await;
    let client = connect(cluster, &name).await;
    let schema = format!(
        "CREATE TABLE house (id int PRIMARY KEY, location int);
         CREATE TABLE school (id int PRIMARY KEY, location int, score int);
         ALTER TABLE house REPLICA IDENTITY FULL; ALTER TABLE school REPLICA IDENTITY FULL;
         SELECT setseed(0.5); {}
         CREATE INDEX ON house (location); CREATE INDEX ON school (location); ANALYZE house, school",
        insert(1, rows)
    );
    run(&client, &schema).await;

    let mut tallies: Vec<Tally> = Vec::new();
    // A quarter of the updates each: inserts and deletes, of houses and of schools.
    let quarter = updates / 4;
    for gone in (0..).map(|number| number * quarter).take(RUNS) {
        let mut rig = Rig::new(cluster, &name, options(Precision::Poll));
        let group = rig.group(&format!("{QUERY} 0")).await;
        rig.cycle().await;
        for number in 0..instances {
            // A prime stride, so that neighbours in the index are not neighbours in memory.
            let sql = format!("{QUERY} {}", number * 7919 % instances * (MAX_SCORE / within_scores));
            rig.begin_fill(&group, &sql).finish(Duration::ZERO);
            if number % 4096 == 0 {
                tokio::task::yield_now().await;
            }
        }
        rig.cycle().await;
        assert_eq!(group.usage().entries, instances);
        rig.take_tally();
        let delete = |table| format!("DELETE FROM {table} WHERE id <= {};", gone + quarter);
        run(&client, &(insert(rows + gone + 1, rows + gone + quarter) + &delete("house") + &delete("school"))).await;
        rig.cycle().await;
        tallies.push(rig.take_tally());
        // Freeing goes on in the background, and must not slow the next run down.
        drop(rig);
        while group.usage().entries > u64::try_from(group.len()).unwrap() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
    tallies.sort_by_key(|tally| tally.deciding);
    let (median, slowest) = (tallies[RUNS / 2], tallies[RUNS - 1].deciding);
    format!(
        "| {instances} | {rows} | {updates} | {} | {} of {} | {:.1?} | {slowest:.1?} |",
        median.invalidated,
        median.answered,
        median.answered + median.failed + median.skipped,
        median.deciding,
    )
}
