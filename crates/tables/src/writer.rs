//! The one connection that writes to a replica's database.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{SinkExt, TryStreamExt};
use pglarder_sql::quote_identifier;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Statement};

use crate::Error;
use crate::description::Origins;
use crate::schema::{Column, RowId, Schema, Table, Values};
use crate::server::READER;

/// A table that has just been filled has no statistics, and a row still has to be found through its index.
const SETTINGS: &str = "SET statement_timeout = 0; SET lock_timeout = '10s'; SET idle_in_transaction_session_timeout = 0; \
    SET synchronous_commit = off; SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; \
    SET plan_cache_mode = force_generic_plan";
/// Up to 30 joined futures are first polled in order, and so are sent in order.
const PIPELINE: usize = 30;

/// Takes out the row `old`, and puts in `new` if it meets the table's predicate.
pub(crate) struct Write<'a> {
    pub(crate) table: usize,
    pub(crate) old: Option<&'a [String]>,
    pub(crate) new: Option<&'a Values>,
    /// The columns of `new` that come from `old`.
    pub(crate) kept: &'a [bool],
}

pub(crate) struct Writer {
    pub(crate) client: Arc<Client>,
    /// One for each table.
    writes: Vec<Statement>,
}

impl Writer {
    /// Makes the tables, without their indexes.
    pub(crate) async fn create(client: Client, schema: &Schema) -> Result<(Self, Origins), Error> {
        client.batch_execute(SETTINGS).await?;
        let (mut writes, mut origins) = (Vec::new(), HashMap::new());
        for table in &schema.tables {
            let (space, name) = (quote_identifier(&table.name.schema), table.name.sql());
            let columns = list(table.columns.iter().map(declaration));
            let sql = format!(
                "CREATE SCHEMA IF NOT EXISTS {space}; CREATE UNLOGGED TABLE {name} ({columns});
                 GRANT USAGE ON SCHEMA {space} TO {READER}; GRANT SELECT ON {name} TO {READER}"
            );
            client.batch_execute(&sql).await?;
            let oid = client.query_typed_one("SELECT $1::regclass::oid", &[(&name, Type::TEXT)]).await?.try_get(0)?;
            origins.insert(oid, (table.oid, table.columns.iter().map(|column| column.number).collect()));
            let types = [Type::TEXT_ARRAY, Type::TEXT_ARRAY, Type::BOOL_ARRAY];
            writes.push(client.prepare_typed(&write_sql(table), &types).await?);
        }
        Ok((Self { client: Arc::new(client), writes }, origins))
    }

    /// Streams a declarative table across, and reports the rows as they come.
    pub(crate) async fn copy(&self, upstream: &Client, table: &Table, progress: impl Fn(i64)) -> Result<(), Error> {
        let column = |column: &Column| if column.copied { quote_identifier(&column.name) } else { "NULL".to_owned() };
        let (columns, name) = (list(table.columns.iter().map(column)), table.name.sql());
        let sql = format!("COPY (SELECT {columns} FROM ONLY {name} WHERE {}) TO STDOUT", table.condition());
        let mut rows = pin!(upstream.copy_out(&sql).await?);
        let mut sink = pin!(self.client.copy_in::<_, Bytes>(&format!("COPY {name} FROM STDIN")).await?);
        while let Some(row) = rows.try_next().await? {
            sink.feed(row).await?;
            progress(1);
        }
        sink.finish().await?;
        Ok(())
    }

    pub(crate) async fn index(&self, table: &Table) -> Result<(), Error> {
        for sql in &table.indexes {
            // One on a column that is not copied may fail, and no local query could have used it.
            self.client.batch_execute(sql).await.ok();
        }
        if !table.is_on_demand() {
            self.client.batch_execute(&format!("ANALYZE {}", table.name.sql())).await?;
        }
        Ok(())
    }

    /// Says for each whether a row was taken out, and whether one was put in.
    pub(crate) async fn write(&self, writes: &[Write<'_>]) -> Result<Vec<(bool, bool)>, Error> {
        let mut outcomes = Vec::with_capacity(writes.len());
        for chunk in writes.chunks(PIPELINE) {
            outcomes.extend(try_join_all(chunk.iter().map(|write| self.write_one(write)).collect::<Vec<_>>()).await?);
        }
        Ok(outcomes)
    }

    async fn write_one(&self, write: &Write<'_>) -> Result<(bool, bool), Error> {
        let statement = self.writes.get(write.table).ok_or_else(|| Error::unavailable("a table is missing"))?;
        let row = self.client.query_one(statement, &[&write.old, &write.new, &write.kept]).await?;
        Ok((row.try_get(0)?, row.try_get(1)?))
    }

    pub(crate) async fn insert(&self, table: &Table, rows: &[&Values]) -> Result<(), Error> {
        if rows.is_empty() {
            return Ok(());
        }
        let mut sink = pin!(self.client.copy_in::<_, Bytes>(&format!("COPY {} FROM STDIN", table.name.sql())).await?);
        for values in rows {
            sink.feed(copy_line(values).into()).await?;
        }
        sink.finish().await?;
        Ok(())
    }

    pub(crate) async fn delete(&self, table: &Table, ids: &[RowId]) -> Result<(), Error> {
        if ids.is_empty() {
            return Ok(());
        }
        let parts = id_arrays(table, ids);
        let sql = format!("DELETE FROM {} t USING {}", table.name.sql(), among_ids(table));
        let parameters: Vec<_> = parts.iter().map(|part| (part as &(dyn ToSql + Sync), Type::TEXT_ARRAY)).collect();
        self.client.query_typed(&sql, &parameters).await?;
        Ok(())
    }
}

/// A FROM entry and a WHERE clause that confine `t` to the rows whose [`id_arrays`] are the parameters.
pub(crate) fn among_ids(table: &Table) -> String {
    let parts = 1..=table.identity.len();
    let (arrays, names) = (list(parts.clone().map(|at| format!("${at}"))), list(parts.map(|at| format!("k{at}"))));
    format!("unnest({arrays}) k ({names}) WHERE {}", table.identified_by(|at| format!("k.k{at}")))
}

pub(crate) fn id_arrays(table: &Table, ids: &[RowId]) -> Vec<Vec<String>> {
    (0..table.identity.len()).map(|at| ids.iter().filter_map(|id| id.get(at).cloned()).collect()).collect()
}

pub(crate) fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn declaration(column: &Column) -> String {
    let name = quote_identifier(&column.name);
    match &column.collation {
        _ if !column.copied => format!("{name} bool"),
        Some(collation) => format!("{name} {} COLLATE {}", column.type_sql, quote_identifier(collation)),
        None => format!("{name} {}", column.type_sql),
    }
}

fn write_sql(table: &Table) -> String {
    let value = |(at, column): (usize, &Column)| {
        let (name, type_sql) = (quote_identifier(&column.name), if column.copied { &column.type_sql } else { "bool" });
        format!("CASE WHEN $3[{at}] THEN gone.{name} ELSE $2[{at}]::{type_sql} END AS {name}")
    };
    let (name, values) = (table.name.sql(), list((1..).zip(&table.columns).map(value)));
    format!(
        "WITH gone AS (DELETE FROM {name} t WHERE {} RETURNING t.*),
              made AS (INSERT INTO {name} SELECT * FROM (SELECT {values} FROM (SELECT) one LEFT JOIN gone ON true) t
                       WHERE $2 IS NOT NULL AND ({}) RETURNING 1)
         SELECT EXISTS (SELECT FROM gone), EXISTS (SELECT FROM made)",
        table.identified_by(|at| format!("$1[{at}]")),
        table.condition(),
    )
}

fn copy_line(values: &Values) -> String {
    let field = |value: &Option<String>| match value {
        Some(text) => text.replace('\\', r"\\").replace('\t', r"\t").replace('\n', r"\n").replace('\r', r"\r"),
        None => r"\N".to_owned(),
    };
    values.iter().map(field).collect::<Vec<_>>().join("\t") + "\n"
}
