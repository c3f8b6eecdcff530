//! The analysis and its loader, against a real PostgreSQL.

#![allow(clippy::unwrap_used, clippy::panic)]

mod conditions;
mod dependencies;
mod invariant;
mod random;
mod verdicts;

use pglarder_cluster::Cluster;
use pglarder_sql::{Analysis, Catalog, Dialect, Effect, Kind, Missing, Plan, Reason, Scanner};
use tokio::runtime::Runtime;
use tokio_postgres::{Client, NoTls, Row};

struct Database {
    user: Client,
    service: Client,
    catalog: Catalog,
    path: Vec<String>,
    loads: usize,
    runtime: Runtime,
    _cluster: Cluster,
}

/// Runs a test on a fresh copy of the schema, with the stack that the analysis is promised.
fn with_database(test: impl FnOnce(&mut Database) + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(16 << 20).spawn(|| test(&mut Database::start()));
    thread.unwrap().join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Checks each line `input => expected`, and reports all that differ.
fn check(cases: &str, mut actual: impl FnMut(&str) -> String) {
    let mut wrong = Vec::new();
    for line in cases.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (input, expected) = line.rsplit_once(" => ").unwrap();
        let actual = actual(input);
        if actual != expected {
            wrong.push(format!("{input}\n    expected {expected}\n    got      {actual}"));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

/// The kind, template and literals of one statement.
fn scan(sql: &str) -> (Kind, Vec<u8>, Vec<u8>) {
    let mut scanner = Scanner::default();
    scanner.scan(sql.as_bytes(), Dialect::default()).unwrap();
    let statement = scanner.statements().next().unwrap();
    (statement.kind.clone(), statement.template.to_vec(), statement.literals.to_vec())
}

impl Database {
    fn start() -> Self {
        let cluster = Cluster::start().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let connect = |setup: &str| {
            runtime.block_on(async {
                let (client, connection) =
                    tokio_postgres::connect(&cluster.url("postgres", "postgres"), NoTls).await.unwrap();
                tokio::spawn(connection);
                client.batch_execute(setup).await.unwrap();
                client
            })
        };
        let user = connect(include_str!("schema.sql"));
        let service =
            connect("CREATE ROLE service; SET ROLE service; SET jit = off; SET search_path = pg_catalog, pg_temp");
        let path = vec!["pg_catalog".to_owned(), "public".to_owned()];
        Self { user, service, catalog: Catalog::default(), path, loads: 0, runtime, _cluster: cluster }
    }

    fn run(&self, sql: &str) {
        self.runtime.block_on(self.user.batch_execute(sql)).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }

    fn rows(&self, sql: &str) -> Vec<Row> {
        self.runtime.block_on(self.user.query_typed(sql, &[])).unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    fn with_catalog<T>(&mut self, attempt: impl Fn(&Self) -> Result<T, Missing>) -> T {
        for _ in 0..100 {
            match attempt(self) {
                Ok(answer) => return answer,
                Err(missing) => {
                    let fragment = self.runtime.block_on(pglarder_upstream::catalog::load(&self.service, &missing));
                    self.catalog.extend(fragment.unwrap());
                    self.loads += 1;
                }
            }
        }
        panic!("loading does not end");
    }

    fn analyse(&mut self, sql: &str) -> Analysis {
        let (kind, template, _) = scan(sql);
        if kind == Kind::Select {
            return self.with_catalog(|db| pglarder_sql::analyse(&template, &db.path, &db.catalog));
        }
        let effect = match kind {
            Kind::Data => self.with_catalog(|db| pglarder_sql::effect(&template, &db.catalog)).effect,
            _ => Effect::Anything,
        };
        Analysis::refused(effect, Reason::NotSelect.into())
    }

    fn plan(&mut self, sql: &str) -> Plan {
        self.analyse(sql).plan.unwrap_or_else(|refusal| panic!("{sql}: {refusal}"))
    }
}
