//! Drivers written in Rust, which run in the test's own process.

use pglarder_tests::{DATABASE, DEADLINE};
use sqlx::{PgConnection, PgPool};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_postgres::{Client, NoTls};

use super::{Driver, NONE};

const READ: &str = "SELECT name, price FROM product WHERE id = $1";
const WRITE: &str = "UPDATE product SET price = $1 WHERE id = $2";

pub struct TokioPostgres {
    reader: Client,
    writer: Client,
    runtime: Runtime,
}

impl TokioPostgres {
    pub fn connect(port: u16) -> Self {
        let runtime = Runtime::new().unwrap();
        let [reader, writer] = [(); 2].map(|()| {
            let (client, connection) = finish(&runtime, tokio_postgres::connect(&url(port), NoTls)).unwrap();
            runtime.spawn(connection);
            client
        });
        Self { reader, writer, runtime }
    }
}

impl Driver for TokioPostgres {
    fn read(&mut self, id: i32) -> String {
        let row = finish(&self.runtime, self.reader.query_opt(READ, &[&id])).unwrap();
        show(row.map(|row| (row.get(0), row.get(1))))
    }

    fn write(&mut self, id: i32, price: i32) -> u64 {
        finish(&self.runtime, self.writer.execute(WRITE, &[&price, &id])).unwrap()
    }
}

pub struct Sqlx {
    pool: PgPool,
    writer: PgConnection,
    runtime: Runtime,
}

impl Sqlx {
    pub fn connect(port: u16) -> Self {
        let runtime = Runtime::new().unwrap();
        let (pool, writer) = finish(&runtime, async {
            let pool = PgPool::connect(&url(port)).await.unwrap();
            let writer = pool.acquire().await.unwrap().detach();
            (pool, writer)
        });
        Self { pool, writer, runtime }
    }
}

impl Driver for Sqlx {
    fn read(&mut self, id: i32) -> String {
        show(finish(&self.runtime, sqlx::query_as(READ).bind(id).fetch_optional(&self.pool)).unwrap())
    }

    fn write(&mut self, id: i32, price: i32) -> u64 {
        let update = sqlx::query(WRITE).bind(price).bind(id).execute(&mut self.writer);
        finish(&self.runtime, update).unwrap().rows_affected()
    }
}

fn finish<T>(runtime: &Runtime, work: impl Future<Output = T>) -> T {
    runtime.block_on(async { timeout(DEADLINE, work).await }).expect("the driver hung")
}

fn url(port: u16) -> String {
    format!("postgres://app@127.0.0.1:{port}/{DATABASE}")
}

fn show(row: Option<(String, i32)>) -> String {
    row.map_or_else(|| NONE.into(), |(name, price)| format!("{name},{price}"))
}
