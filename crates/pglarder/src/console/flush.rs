//! `FLUSH CACHE [FOR TABLE t]`.

use pglarder_proxy::ColumnType::Integer;
use pglarder_proxy::{Failure, Request, Rows};
use pglarder_sql::TableName;
use pglarder_upstream::survey;

use super::access::{Authorized, unavailable};
use super::{Columns, row};

pub(super) const COLUMNS: Columns = &[("flushed", Integer)];

pub(super) async fn run(
    access: &Authorized<'_>,
    request: &Request,
    table: Option<&TableName>,
) -> Result<Rows, Failure> {
    let table = match table {
        Some(table) => Some(resolve(access, request, table).await?),
        None => None,
    };
    let flushed = request.database.flush(table.as_ref());
    let (role, table) = (request.role.as_deref(), table.as_ref().map(|table| table.name.as_str()));
    tracing::info!(database = request.database.name(), role, table, flushed, "flushed the cache");
    Ok(vec![row([&flushed])])
}

/// Finds the table as the session's own statements would.
async fn resolve(access: &Authorized<'_>, request: &Request, table: &TableName) -> Result<TableName, Failure> {
    let (schemas, shown) = match &table.schema {
        Some(schema) => (std::slice::from_ref(schema), format!("{schema}.{}", table.name)),
        None => (&*request.path, table.name.clone()),
    };
    match survey::locate(&access.client, schemas, &table.name).await.map_err(unavailable)? {
        Some(found) if found.is_table => Ok(TableName { schema: Some(found.schema), name: table.name.clone() }),
        Some(_) => Err(Failure {
            sqlstate: "42809",
            message: format!("\"{shown}\" is not a table; for a view, flush the tables that it reads"),
        }),
        None => Err(Failure { sqlstate: "42P01", message: format!("relation \"{shown}\" does not exist") }),
    }
}
