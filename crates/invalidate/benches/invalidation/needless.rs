//! Results that are dropped though they have not changed, in the set-up of the paper's section 6.2.

use std::collections::BTreeSet;
use std::time::Instant;

use pglarder_cluster::Cluster;
use pglarder_invalidate::Precision;
use tokio_postgres::Client;

use crate::rig::{Rig, connect, rows, run};
use crate::{QUERY, SETUPS, copy, label, options, percent};

const INSTANCES: usize = 1000;
const BATCHES: usize = 20;
/// Houses inserted in one batch, and as many schools deleted.
const UPDATES: [usize; 3] = [1, 10, 100];

const RESET: &str = "
    DELETE FROM house; DELETE FROM school;
    INSERT INTO house SELECT id, 1 + floor(random() * 1000) FROM generate_series(1, 500) id;
    INSERT INTO school SELECT location, 1 + floor(random() * 1000) FROM generate_series(1, 1000) location";

pub async fn table(cluster: &Cluster) -> Vec<String> {
    let sizes = UPDATES.map(|count| format!("{count} + {count} updates")).join(" | ");
    let mut lines = vec![
        "Needless invalidations per batch, as a share of the cache\n".to_owned(),
        format!("| `invalidation` | Identity | {sizes} |\n|---|---|--:|--:|--:|"),
    ];
    for setup in SETUPS {
        eprintln!("needless invalidations: {}", label(setup));
        let mut cells = Vec::new();
        for updates in UPDATES {
            cells.push(format!("{:.2}%", measure(cluster, setup, updates).await));
        }
        lines.push(format!("| {} | {} |", label(setup), cells.join(" | ")));
    }
    lines
}

/// The join's rows as score and house. An instance's result is those with a score above its parameter.
async fn join(client: &Client) -> BTreeSet<(i32, i32)> {
    let found = client.query("SELECT score, id FROM house JOIN school USING (location)", &[]).await.unwrap();
    found.iter().map(|row| (row.get(0), row.get(1))).collect()
}

async fn measure(cluster: &Cluster, (precision, full): (Precision, bool), updates: usize) -> f64 {
    let name = copy(cluster, "template0").await;
    let client = connect(cluster, &name).await;
    let identity = if full { "FULL" } else { "DEFAULT" };
    let schema = format!(
        "CREATE TABLE house (id int PRIMARY KEY, location int); CREATE INDEX ON house (location);
         CREATE TABLE school (location int PRIMARY KEY, score int);
         ALTER TABLE house REPLICA IDENTITY {identity}; ALTER TABLE school REPLICA IDENTITY {identity};
         SELECT setseed(0.5); {RESET}; ANALYZE house, school"
    );
    run(&client, &schema).await;
    let queries: Vec<(i32, String)> = (1..).map(|score| (score, format!("{QUERY} {score}"))).take(INSTANCES).collect();
    let started = Instant::now();
    rows(&client, &queries[INSTANCES / 2].1).await;
    let cost = started.elapsed();

    let mut needless = 0;
    for _ in 0..BATCHES {
        // Every batch meets new tables and a new cache.
        run(&client, RESET).await;
        let mut rig = Rig::new(cluster, &name, options(precision));
        let group = rig.group(&queries[0].1).await;
        rig.cycle().await;
        for (_, sql) in &queries {
            rig.begin_fill(&group, sql).finish(cost);
        }
        let before = join(&client).await;
        let batch = format!(
            "INSERT INTO house SELECT 500 + id, 1 + floor(random() * 1000) FROM generate_series(1, {updates}) id;
             DELETE FROM school WHERE location <= {updates}"
        );
        run(&client, &batch).await;
        rig.cycle().await;
        let highest_changed = before.symmetric_difference(&join(&client).await).map(|row| row.0).max().unwrap_or(0);
        for (score, sql) in &queries {
            let (changed, kept) = (*score < highest_changed, rig.lookup(sql).is_some());
            assert!(!(changed && kept), "{sql} is stale");
            needless += usize::from(!changed && !kept);
        }
    }
    percent(needless, INSTANCES * BATCHES)
}
