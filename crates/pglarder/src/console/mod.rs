//! Our own statements, one module for each.

mod access;
mod cache_tables;
mod explain;
mod flush;
mod last;
mod paths;
mod status;
mod tables;
mod templates;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pglarder_invalidate::Cache;
use pglarder_proxy::{ColumnType, Failure, Request, Rows};
use pglarder_sql::{Admin, Encoding};
use pglarder_tables::Tables;
use tokio::sync::Semaphore;

pub(crate) use self::cache_tables::Copies;
use crate::config::{Config, Mode};
use crate::metrics::Metrics;

/// Any client can make us open one, so they are few.
const MAX_SERVICE_CONNECTIONS: usize = 2;

type Columns = &'static [(&'static str, ColumnType)];

pub(crate) struct Console {
    cache: Arc<Cache>,
    metrics: Arc<Metrics>,
    started: Instant,
    policy: Mutex<Policy>,
    connections: Semaphore,
    tables: Arc<Tables>,
}

/// The part of the configuration that the cache does not hold.
#[derive(Clone)]
struct Policy {
    admin_role: Option<String>,
    mode: Mode,
    verify: f64,
}

impl From<&Config> for Policy {
    fn from(config: &Config) -> Self {
        Self { admin_role: config.admin_role.clone(), mode: config.mode, verify: config.verify }
    }
}

impl Console {
    pub(crate) fn new(cache: Arc<Cache>, metrics: Arc<Metrics>, tables: Arc<Tables>, config: &Config) -> Self {
        let connections = Semaphore::new(MAX_SERVICE_CONNECTIONS);
        Self { cache, metrics, started: Instant::now(), policy: Mutex::new(config.into()), connections, tables }
    }

    pub(crate) fn reconfigure(&self, config: &Config) {
        *self.policy.lock() = config.into();
    }

    async fn rows(&self, request: &Request) -> Result<Rows, Failure> {
        match &request.statement {
            Admin::Explain(sql) => Ok(explain::run(request, sql, &self.cache.options()).await),
            Admin::ShowLast => Ok(last::run(request.last.as_ref())),
            Admin::ShowStatus => Ok(status::run(self, &request.database)),
            Admin::ShowTemplates => {
                self.authorize(request, "SHOW CACHE TEMPLATES").await?;
                Ok(templates::run(&request.database))
            }
            Admin::ShowPaths => {
                self.authorize(request, "SHOW CACHE PATHS").await?;
                Ok(paths::run(request))
            }
            Admin::ShowAdvice => cache_tables::advise(self, request).await,
            Admin::Define(table, action) => cache_tables::define(self, request, table, action).await,
            Admin::ShowTables => {
                let access = self.authorize(request, "SHOW CACHE TABLES").await?;
                tables::run(&access, &request.database, self.tables.report(&request.database)).await
            }
            Admin::Flush(table) => {
                flush::run(&self.authorize(request, "FLUSH CACHE").await?, request, table.as_ref()).await
            }
        }
    }
}

impl pglarder_proxy::Console for Console {
    fn columns(&self, statement: &Admin) -> Columns {
        match statement {
            Admin::Explain(_) => explain::COLUMNS,
            Admin::ShowLast => last::COLUMNS,
            Admin::ShowStatus => status::COLUMNS,
            Admin::ShowTemplates => templates::COLUMNS,
            Admin::ShowTables => tables::COLUMNS,
            Admin::ShowAdvice => cache_tables::ADVICE_COLUMNS,
            Admin::Define(..) => cache_tables::DEFINE_COLUMNS,
            Admin::ShowPaths => paths::COLUMNS,
            Admin::Flush(_) => flush::COLUMNS,
        }
    }

    fn run(self: Arc<Self>, request: Request) -> Pin<Box<dyn Future<Output = Result<Rows, Failure>> + Send>> {
        Box::pin(async move {
            let mut result = self.rows(&request).await;
            if request.dialect.encoding != Encoding::Utf8 {
                match &mut result {
                    Ok(rows) => rows.iter_mut().flatten().flatten().for_each(escape_to_ascii),
                    Err(failure) => escape_to_ascii(&mut failure.message),
                }
            }
            result
        })
    }
}

/// ASCII is valid in every client encoding, and we convert to none of them.
fn escape_to_ascii(text: &mut String) {
    if !text.is_ascii() {
        *text =
            text.chars().map(|c| if c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() }).collect();
    }
}

fn row<const N: usize>(values: [&dyn ToString; N]) -> Vec<Option<String>> {
    values.into_iter().map(|value| Some(value.to_string())).collect()
}
