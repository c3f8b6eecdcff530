//! Carries out the statements that define cache tables.

use pglarder_invalidate::Database;
use pglarder_sql::{CacheAction, TableName};
use pglarder_upstream::survey;
use tokio_postgres::Client;

use crate::definition::{Definitions, Name};
use crate::schema::{ROW_SECURITY, Schema};
use crate::tables::local_name;
use crate::{Error, Tables, vetting};

impl Tables {
    /// Says what was done. `upstream` is a service connection to the database, and `path` the session's search path.
    /// The caller has checked that the session is an administrator's, and must not drop the future half-way.
    pub async fn define(
        &self,
        upstream: &Client,
        database: &Database,
        path: &[String],
        table: &TableName,
        action: &CacheAction,
    ) -> Result<String, Error> {
        let mut guard = self.stored.lock().await;
        let mut stored = guard.clone()?;
        let definitions = stored.databases.entry(database.name().to_owned()).or_default();
        let name = match action {
            CacheAction::Create(_) => locate(upstream, table, path).await?,
            _ => definitions.find(table, path)?,
        };
        definitions.change(&name, action, path)?;
        let mut done = match action {
            CacheAction::Create(_) => format!("created cache table {name}"),
            CacheAction::Drop => format!("dropped cache table {name}"),
            CacheAction::AddKey(column) => format!("added cache key {}", name.column(column)),
            CacheAction::DropKey(column) => format!("dropped cache key {}", name.column(column)),
            CacheAction::AddReference(it) => format!("added a cache reference from {}", name.column(&it.from)),
            CacheAction::DropReference(it) => format!("dropped a cache reference from {}", name.column(&it.from)),
        };
        if matches!(action, CacheAction::Create(_) | CacheAction::AddKey(_) | CacheAction::AddReference(_)) {
            let schema = validate(upstream, definitions, &name, action, path).await?;
            if schema.skipped.contains_key(&name) {
                done.push_str(", but its queries go upstream while it has row security");
            }
            if let CacheAction::Create(_) = action {
                // A trial, so that the administrator learns now if the cache database would answer differently.
                let trial = local_name(stored.instance, "");
                let outcome = self.server.create(&trial, upstream, &schema).await.map(drop);
                self.server.remove(&trial).await;
                if outcome.is_err() && guard.as_ref().is_ok_and(|before| before.databases.is_empty()) {
                    self.server.stop().await;
                }
                outcome?;
            }
        }
        stored.databases.retain(|_, definitions| !definitions.tables.is_empty());
        let (copy, file) = (stored.clone(), self.file.clone());
        let written = tokio::task::spawn_blocking(move || copy.write(&file)).await;
        written.map_err(|error| Error::unavailable(error.to_string()))??;
        self.restart(stored.instance, database.name(), stored.databases.get(database.name())).await;
        if stored.databases.is_empty() {
            self.server.stop().await;
        }
        *guard = Ok(stored);
        Ok(done)
    }
}

async fn locate(upstream: &Client, table: &TableName, path: &[String]) -> Result<Name, Error> {
    let schemas = table.schema.as_ref().map_or(path, std::slice::from_ref);
    match survey::locate(upstream, schemas, &table.name).await? {
        Some(found) => Ok(Name { schema: found.schema, table: table.name.clone() }),
        None => Err(Error::new("42P01", format!("relation \"{}\" does not exist", table.name))),
    }
}

/// Other cache tables may have been broken by DDL. That is no reason to refuse this one.
async fn validate(
    upstream: &Client,
    definitions: &Definitions,
    name: &Name,
    action: &CacheAction,
    path: &[String],
) -> Result<Schema, Error> {
    let schema = Schema::read(upstream, definitions).await?;
    let check =
        |name: Name| schema.skipped.get(&name).filter(|why| why.sqlstate != ROW_SECURITY).cloned().map_or(Ok(()), Err);
    check(name.clone())?;
    if let CacheAction::AddReference(reference) = action {
        let (from, to) =
            (name.column(&reference.from), definitions.find(&reference.table, path)?.column(&reference.to));
        check(to.table.clone())?;
        if !schema.can_join(&from, &to) {
            return Err(Error::new("42804", format!("{from} and {to} have types that cannot be joined")));
        }
    }
    if let Some(table) = schema.tables.iter().find(|table| table.name == *name) {
        // Has the server read the constants too.
        upstream.prepare(&format!("SELECT FROM {} WHERE {}", name.sql(), table.condition())).await?;
    }
    schema.check_rules(definitions)?;
    vetting::misleading(upstream, &schema).await?;
    Ok(schema)
}
