//! The statements that define cache tables, `SHOW CACHE ADVICE`, and the proxy's way to the copies.

use std::sync::Arc;

use pglarder_invalidate::{Database, Query, Template};
use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::{Failure, Reply, Request, Rows, Source};
use pglarder_sql::{CacheAction, TableName};
use pglarder_tables::{Error, Tables};

use super::{Columns, Console, row};

pub(super) const DEFINE_COLUMNS: Columns = &[("done", Text)];
pub(super) const ADVICE_COLUMNS: Columns = &[("statement", Text), ("reason", Text), ("misses", Integer)];

pub(super) async fn define(
    console: &Console,
    request: &Request,
    table: &TableName,
    action: &CacheAction,
) -> Result<Rows, Failure> {
    let client = console.authorize(request, "defining cache tables").await?.client;
    let (tables, database, path) = (console.tables.clone(), request.database.clone(), request.path.clone());
    let (table, action, role) = (table.clone(), action.clone(), request.role.clone());
    // In a task of its own, so that a client who leaves does not stop it half-way.
    let task = tokio::spawn(async move {
        let done = tables.define(&client, &database, &path, &table, &action).await?;
        tracing::info!(database = database.name(), role, done, "changed the cache tables");
        Ok(done)
    });
    let done: String = task.await.map_err(super::access::unavailable)?.map_err(failure)?;
    Ok(vec![row([&done])])
}

pub(super) async fn advise(console: &Console, request: &Request) -> Result<Rows, Failure> {
    let access = console.authorize(request, "SHOW CACHE ADVICE").await?;
    let advice = console.tables.advise(&access.client, &request.database).await.map_err(failure)?;
    Ok(advice.iter().map(|advice| row([&advice.statement, &advice.reason, &advice.misses])).collect())
}

fn failure(Error { sqlstate, message }: Error) -> Failure {
    Failure { sqlstate, message }
}

pub(crate) struct Copies(pub(crate) Arc<Tables>);

impl Source for Copies {
    fn may_answer(&self, database: &Database, template: &Template) -> bool {
        self.0.may_answer(database, template)
    }

    fn answer(self: Arc<Self>, database: &Arc<Database>, template: &Arc<Template>, query: Arc<Query>) -> Option<Reply> {
        Some(Box::pin(self.0.answer(database, template, query)?))
    }
}
