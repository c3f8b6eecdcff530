//! Fetches missing slices, with all that their references lead to, from one snapshot of the upstream.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use pglarder_invalidate::Database;
use pglarder_sql::quote_identifier;
use pglarder_upstream::{Clock, Server, Snapshot};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::Error;
use crate::directory::OVERHEAD;
use crate::inbox::{Step, weight};
use crate::probe::Want;
use crate::replica::Replica;
use crate::schema::{Column, RowId, Schema, Site, Table, Values};
use crate::value::{Key, key_type};
use crate::writer::{among_ids, id_arrays, list};

const CYCLE_PATIENCE: Duration = Duration::from_secs(30);
const RETRY_LOCKED: Duration = Duration::from_millis(500);
const LOOK_OUT_EVERY: Duration = Duration::from_millis(50);

/// A connection to the upstream that reads in snapshots which line up with the stream.
pub(crate) struct Loader {
    pub(crate) client: Client,
    clock: Clock,
    pid: i32,
    /// Another connection, from which to see who waits for this one.
    lookout: Arc<Client>,
}

pub(crate) struct Load {
    snapshot: Snapshot,
    /// The slices of which `rows` has every row.
    pub(crate) slices: HashSet<Want>,
    /// One map for each table.
    pub(crate) rows: Vec<HashMap<RowId, Values>>,
    room: usize,
}

impl Loader {
    pub(crate) async fn new(client: Client, server: &Server, lookout: Arc<Client>) -> Result<Self, Error> {
        let pid = client.query_typed_one("SELECT pg_backend_pid()", &[]).await?.try_get(0)?;
        Ok(Self { clock: Clock::prepare(&client, server).await?, client, pid, lookout })
    }

    /// Ends the connection as soon as somebody waits for one of its locks. Each step of a migration starts a new copy,
    /// which the next step would otherwise have to sit out.
    pub(crate) async fn giving_way<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let look_out = async {
            let sql = "SELECT pg_terminate_backend($1)
                       WHERE EXISTS (SELECT FROM pg_locks WHERE NOT granted AND $1 = ANY (pg_blocking_pids(pid)))";
            loop {
                tokio::time::sleep(LOOK_OUT_EVERY).await;
                if self.lookout.query_typed_opt(sql, &[(&self.pid, Type::INT4)]).await?.is_some() {
                    return Err(Error::unavailable("a load gave way to a statement that waited for its locks"));
                }
            }
        };
        tokio::select! {
            done = work => done,
            given_way = look_out => given_way,
        }
    }

    /// Takes all its locks first, and waits for none: holding one table while waiting for the next could make a
    /// migration the victim of a deadlock.
    pub(crate) async fn begin(&self, schema: &Schema) -> Result<Snapshot, Error> {
        let lock = |table: &Table| format!("; LOCK ONLY {} IN ACCESS SHARE MODE NOWAIT", table.name.sql());
        let locks: String = schema.tables.iter().map(lock).collect();
        let sql = format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY{locks}");
        loop {
            match tokio::join!(biased; self.client.batch_execute(&sql), self.clock.read(&self.client)) {
                (Err(error), _) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                    self.client.batch_execute("ROLLBACK").await?;
                    tokio::time::sleep(RETRY_LOCKED).await;
                }
                (begun, moment) => return Ok(begun.map(|()| moment)??.snapshot),
            }
        }
    }

    /// Returns once the inbox has been handed every transaction that the snapshot saw.
    pub(crate) async fn finish(&self, database: &Database) -> Result<(), Error> {
        let freshness = database.freshness();
        let cycle = tokio::time::timeout(CYCLE_PATIENCE, freshness.reach(freshness.next(false)));
        let (ended, reached) = tokio::join!(self.client.batch_execute("ROLLBACK"), cycle);
        ended?;
        reached.map_err(|_| Error::unavailable("the change stream did not catch up with a load"))
    }

    /// `None` if it weighs more than `room`. `holes` has the rows to fetch of each declarative table.
    pub(crate) async fn fetch(
        &self,
        replica: &Replica,
        mut wants: Vec<Want>,
        holes: Vec<Vec<RowId>>,
        room: usize,
    ) -> Result<Option<Load>, Error> {
        let schema = &replica.inbox.schema;
        let rows = vec![HashMap::new(); schema.tables.len()];
        let mut load = Load { snapshot: self.begin(schema).await?, slices: HashSet::new(), rows, room };
        let mut fits = true;
        for (index, (table, ids)) in
            schema.tables.iter().zip(&holes).enumerate().filter(|(_, (_, ids))| !ids.is_empty())
        {
            let filter = format!(", {}", among_ids(table));
            fits = fits && self.select(&mut load, index, table, &filter, &id_arrays(table, ids), &mut wants).await?;
        }
        while fits && !wants.is_empty() {
            let mut round: BTreeMap<Site, Vec<String>> = BTreeMap::new();
            let directory = replica.directory.read().await;
            for (site, key) in wants.drain(..) {
                if !directory.holds(site, &key) && load.slices.insert((site, key.clone())) {
                    round.entry(site).or_default().push(key.to_string());
                }
            }
            drop(directory);
            for (site, keys) in round {
                let (table, filter) =
                    slice_filter(schema, site).ok_or_else(|| Error::unavailable("a key is missing"))?;
                fits = fits && self.select(&mut load, site.table, table, &filter, &[keys], &mut wants).await?;
            }
        }
        self.finish(&replica.database).await?;
        Ok(fits.then_some(load))
    }

    /// Adds the rows to the load, and the slices that they refer to to `wants`. False if they do not fit.
    async fn select(
        &self,
        load: &mut Load,
        index: usize,
        table: &Table,
        filter: &str,
        arrays: &[Vec<String>],
        wants: &mut Vec<Want>,
    ) -> Result<bool, Error> {
        // Unlike a cast to text, `concat` prints a value as the stream does.
        let printed = |column: &Column| match quote_identifier(&column.name) {
            name if column.copied => format!("CASE WHEN t.{name} IS NOT NULL THEN concat(t.{name}) END"),
            _ => "NULL".to_owned(),
        };
        let (columns, name) = (list(table.columns.iter().map(printed)), table.name.sql());
        // With that many rows it is too heavy whatever they hold, so the limit never cuts a load that is kept.
        let sql = format!("SELECT ARRAY[{columns}] FROM ONLY {name} t {filter} LIMIT {}", load.room / OVERHEAD + 1);
        let parameters: Vec<_> = arrays.iter().map(|array| (array, Type::TEXT_ARRAY)).collect();
        let mut rows = pin!(self.client.query_typed_raw(&sql, parameters).await?);
        while let Some(row) = rows.try_next().await? {
            let values: Values = row.try_get(0)?;
            let Some(room) = load.room.checked_sub(OVERHEAD + weight(&values)) else { return Ok(false) };
            load.room = room;
            wants.extend(children(table, &table.keys(&values)));
            let place = table.id(&values).zip(load.rows.get_mut(index));
            let (id, rows) = place.ok_or_else(|| Error::unavailable("a row has no identity"))?;
            rows.insert(id, values);
        }
        Ok(true)
    }
}

fn slice_filter(schema: &Schema, site: Site) -> Option<(&Table, String)> {
    let table = schema.tables.get(site.table)?;
    let column = table.columns.get(schema.tracked(site)?.position)?;
    Some((table, format!("WHERE t.{} = ANY ($1::{}[])", quote_identifier(&column.name), key_type(column.type_oid)?)))
}

/// The slices that a row with these keys refers to.
pub(crate) fn children<'a>(table: &'a Table, keys: &'a [Option<Key>]) -> impl Iterator<Item = Want> + 'a {
    let referring = table.tracked.iter().zip(keys).filter_map(|(tracked, key)| Some((tracked, key.as_ref()?)));
    referring.flat_map(|(tracked, key)| tracked.children.iter().map(|child| (*child, key.clone())))
}

impl Load {
    /// Brings the rows from the load's snapshot to the copy's, given all steps applied since before the load began.
    pub(crate) fn roll_forward(&mut self, schema: &Schema, steps: &[Step]) {
        for step in steps.iter().filter(|step| !self.snapshot.sees(step.transaction)) {
            let (Some(table), Some(rows)) = (schema.tables.get(step.table), self.rows.get_mut(step.table)) else {
                continue;
            };
            let old = step.old.as_ref().and_then(|id| rows.remove(id));
            let Some((id, values)) = &step.new else { continue };
            let mut values = values.clone();
            if let Some(old) = old {
                for (_, (value, old)) in values.iter_mut().zip(old).enumerate().filter(|(at, _)| step.keeps(*at)) {
                    *value = old;
                }
            } else if !step.kept.is_empty() {
                // It may have moved into a slice without all its values, so that slice is not complete after all.
                for (column, key) in table.keys(&values).into_iter().enumerate() {
                    key.map(|key| self.slices.remove(&(Site { table: step.table, column }, key)));
                }
                continue;
            }
            rows.insert(id.clone(), values);
        }
    }
}
