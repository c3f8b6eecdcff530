//! Cache tables. A read counts as local only by PostgreSQL's own account, and only if no result could have served it.

mod declarative;
mod definitions;
mod differential;
mod on_demand;
mod server;
mod sessions;

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use pglarder_tests::{Client, Lab, LabBuilder, Proxy, Reply, frames, wait_until};

/// Keeps other ways of answering a new query from passing for a cache table.
const CONFIG: &str = "prediction.containment = false\nprediction.prefetch = false\nprediction.remainder = false";

/// A lab with three connections: the owner's through the proxy and past it, and a superuser's through it.
struct Bench {
    app: Client,
    direct: Client,
    su: Client,
    lab: Lab,
}

fn builder() -> LabBuilder {
    Lab::builder().config(CONFIG)
}

/// The query in a form that has never been asked, with the same template each time.
fn novel(sql: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(1_000_000);
    format!("{sql} LIMIT {}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Says whether the reply, which has to be PostgreSQL's byte for byte, came without asking it.
#[track_caller]
fn compare(client: &mut Client, direct: &mut Client, sql: &str, send: impl Fn(&str) -> Vec<Vec<u8>>) -> (Reply, bool) {
    let frames = send(&novel(sql));
    let (reply, hit) = client.judged(&frames);
    assert_eq!(reply, direct.exchange(&frames), "{sql}");
    (reply, hit)
}

fn simple(sql: &str) -> Vec<Vec<u8>> {
    vec![frames::query(sql)]
}

#[track_caller]
fn until_local(client: &mut Client, direct: &mut Client, sql: &str) {
    wait_until(&format!("`{sql}` is answered locally"), || compare(client, direct, sql, simple).1);
}

#[track_caller]
fn never_local(client: &mut Client, direct: &mut Client, sql: &str) {
    for _ in 0..5 {
        assert!(!compare(client, direct, sql, simple).1, "`{sql}` did not reach PostgreSQL");
    }
}

/// One column of a table's row in `SHOW CACHE TABLES`, counted from `copy`.
fn shown(su: &mut Client, table: &str, column: usize) -> String {
    let rows = su.run("SHOW CACHE TABLES").rows();
    let row = rows.iter().find(|row| row[0] == format!("public.{table}")).unwrap();
    row[row.len() - 4 + column].clone()
}

/// The directory of the private server that the proxy started last.
fn private_directory(proxy: &Proxy) -> PathBuf {
    let log = proxy.log();
    let line = log.lines().rfind(|line| line.contains("started the cache database")).unwrap();
    line.split_once("directory=").unwrap().1.trim().into()
}

fn private_pid(proxy: &Proxy) -> String {
    let text = std::fs::read_to_string(private_directory(proxy).join("data/postmaster.pid")).unwrap();
    text.lines().next().unwrap().into()
}

/// Says whether the process was there.
fn signal(pid: &str, name: &str) -> bool {
    Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, pid]).output().unwrap().status.success()
}

impl Bench {
    fn new(schema: &str, definitions: &str) -> Self {
        Self::with(builder(), schema, definitions)
    }

    fn with(builder: LabBuilder, schema: &str, definitions: &str) -> Self {
        let lab = builder.start();
        let mut direct = lab.direct("app");
        direct.run(schema);
        let mut su = lab.client("postgres");
        definitions.split_terminator(';').for_each(|definition| drop(su.run(definition)));
        Self { app: lab.client("app"), direct, su, lab }
    }

    /// Right every time, and local before long.
    #[track_caller]
    fn local(&mut self, sql: &str) {
        until_local(&mut self.app, &mut self.direct, sql);
    }

    #[track_caller]
    fn upstream(&mut self, sql: &str) {
        never_local(&mut self.app, &mut self.direct, sql);
    }

    /// Right, and says whether it was local.
    #[track_caller]
    fn once(&mut self, sql: &str) -> bool {
        compare(&mut self.app, &mut self.direct, sql, simple).1
    }

    fn rows(&mut self, table: &str) -> usize {
        shown(&mut self.su, table, 1).parse().unwrap()
    }

    fn rebuilds(&self) -> String {
        self.lab.proxy().metric("pglarder_cache_table_rebuilds_total").to_string()
    }
}
