//! How long a batch takes to decide, and how many results go needlessly. `docs/invalidation.md` gives the method.
//!
//! An argument picks one part: `speed`, `needless` or `shop`.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark reports a fault by failing")]

mod needless;
#[path = "../../src/tests/rig.rs"]
mod rig;
mod shop;
mod speed;

use pglarder_cluster::Cluster;
use pglarder_invalidate::{Cache, Cause, Database, Observer, Options, PollOutcome, Precision, SearchPath};
use pglarder_store::Limits;

const QUERY: &str = "SELECT * FROM house, school WHERE house.location = school.location AND school.score >";

/// Each precision, with the default replica identity and with the full one.
const SETUPS: [(Precision, bool); 6] = [
    (Precision::Table, false),
    (Precision::Table, true),
    (Precision::Row, false),
    (Precision::Row, true),
    (Precision::Poll, false),
    (Precision::Poll, true),
];

/// The first two cells of a table's row.
fn label((precision, full): (Precision, bool)) -> String {
    format!("{} | {}", format!("{precision:?}").to_lowercase(), if full { "full" } else { "default" })
}

/// The defaults, with memory enough that nothing is evicted.
fn options(precision: Precision) -> Options {
    Options { precision, limits: Limits { max_bytes: 2 << 30, ..Limits::default() }, ..Options::default() }
}

fn percent(part: usize, whole: usize) -> f64 {
    let float = |count: usize| f64::from(u32::try_from(count).unwrap());
    100.0 * float(part) / float(whole.max(1))
}

/// Makes a database that no earlier cache has seen, and returns its name.
async fn copy(cluster: &Cluster, template: &str) -> String {
    let root = rig::connect(cluster, "postgres").await;
    let name = rig::rows(&root, "SELECT 'run' || count(*) FROM pg_database").await.concat();
    rig::run(&root, &format!("CREATE DATABASE {name} TEMPLATE {template}")).await;
    name
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let wanted = |name: &str| part.as_deref().is_none_or(|part| part == name);
    let cluster = Cluster::builder().setting("random_page_cost", "1.1").setting("autovacuum", "off").start().unwrap();
    let mut tables = Vec::new();
    if wanted("speed") {
        tables.push(speed::sizes(&cluster).await);
        tables.push(speed::scaling(&cluster).await);
    }
    if wanted("needless") {
        tables.push(needless::table(&cluster).await);
    }
    if wanted("shop") {
        tables.push(shop::table(&cluster).await);
    }
    assert!(!tables.is_empty(), "the parts are speed, needless and shop");
    for table in tables {
        println!("\n{}", table.join("\n"));
    }
}
