//! The lexer, statement classes and values, as cases and against a real server.
#![cfg(test)]

mod kinds;
mod server_lexer;
mod server_values;
mod templates;
mod values;

use pglarder_cluster::Cluster;
use pglarder_sql::{Column, Dialect, Domain, Operand, Reason, Scanner, Source};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tokio_postgres::{Client, NoTls};

/// Each statement's template and literals.
type Key = Vec<(Vec<u8>, Vec<u8>)>;

fn scan(sql: impl AsRef<[u8]>, dialect: Dialect) -> Result<Scanner, Reason> {
    let mut scanner = Scanner::default();
    scanner.scan(sql.as_ref(), dialect).map(|()| scanner)
}

fn key(sql: impl AsRef<[u8]>, dialect: Dialect) -> Result<Key, Reason> {
    Ok(scan(sql, dialect)?.statements().map(|each| (each.template.to_vec(), each.literals.to_vec())).collect())
}

fn literals(sql: &str) -> Vec<u8> {
    key(sql, Dialect::default()).unwrap().remove(0).1
}

/// A type without a domain stands for an enum.
fn column(type_oid: u32) -> Column {
    Column { table_use: 0, name: "c".into(), type_oid, domain: Domain::of(type_oid).or(Some(Domain::Label)) }
}

fn first_slot() -> Operand {
    Operand { source: Source::Slot(0), cast: None, negated: false, array: false }
}

fn pick<T: Copy>(rng: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

async fn server() -> (Cluster, Client) {
    let cluster = Cluster::start().unwrap();
    let (client, connection) = tokio_postgres::connect(&cluster.url("postgres", "postgres"), NoTls).await.unwrap();
    tokio::spawn(connection);
    (cluster, client)
}
