//! Runs a cycle's polling queries, pipelined, in its snapshot.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use pglarder_upstream::Error;
use pglarder_upstream::catalog::PLANS_USER_CODE;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};

use crate::decide::Question;
use crate::poll_sql::MAX_ROWS;

const MAX_STATEMENTS: usize = 512;
/// Up to this many values, one plan serves every batch. Beyond, planning for the real sizes pays.
const SMALL_BATCH: usize = 200;

pub(crate) struct Answer {
    /// `None` if the poll failed in any way.
    pub(crate) rows: Option<Vec<Row>>,
    pub(crate) took: Duration,
}

#[derive(Default)]
pub(crate) struct Poller {
    /// By SQL. `None` marks a query that must not be run.
    statements: HashMap<String, Option<Statement>>,
}

impl Poller {
    /// One answer for each question. After a failure the transaction is aborted, and the rest fail with it.
    /// `opened` is when the transaction began.
    pub(crate) async fn ask(
        &mut self,
        client: &Client,
        questions: &[Question],
        opened: Instant,
        budget: Duration,
    ) -> Vec<Answer> {
        let large = questions.iter().any(|question| question.arrays.iter().any(|array| array.len() > SMALL_BATCH));
        let settings = format!(
            "SET LOCAL lock_timeout = 1; SET LOCAL statement_timeout = {}; SET LOCAL plan_cache_mode = {}",
            budget.as_millis().clamp(1, 10_000),
            if large { "force_custom_plan" } else { "force_generic_plan" },
        );
        if self.statements.len() + questions.len() > MAX_STATEMENTS {
            self.statements.clear();
        }
        for question in questions {
            if !self.statements.contains_key(&question.query.sql) {
                match prepare(client, question, &settings).await {
                    Ok(statement) => self.statements.insert(question.query.sql.clone(), statement),
                    Err(_) => break,
                };
            }
        }

        let (seconds, mut since) = ((opened.elapsed() + budget).as_secs_f64(), Instant::now());
        let polls = questions.iter().map(|question| {
            let statement = self.statements.get(&question.query.sql).and_then(Option::as_ref);
            async move {
                let arrays = question.arrays.iter().map(|array| array as &(dyn ToSql + Sync));
                let parameters: Vec<_> = std::iter::once(&seconds as _).chain(arrays).collect();
                let outcome = client.query(statement?, &parameters).await;
                // Only the code: the server's message may quote a value.
                let rows = outcome.inspect_err(|error| tracing::debug!(code = ?error.code(), "a polling query failed"));
                Some((rows.ok(), Instant::now()))
            }
        });
        let (_, outcomes) = join(client.batch_execute(&settings), join_all(polls)).await;
        let answer = |outcome: Option<(Option<Vec<Row>>, Instant)>| {
            let (rows, ended) = outcome.unwrap_or((None, since));
            let took = ended.saturating_duration_since(since);
            since = since.max(ended);
            let numbered = |row: &Row| row.try_get::<_, i64>(0).is_ok();
            Answer { rows: rows.filter(|rows| rows.len() < MAX_ROWS && rows.iter().all(numbered)), took }
        };
        outcomes.into_iter().map(answer).collect()
    }
}

/// Whether the service role can read all rows of the tables, and planning a query on them runs no user's code.
pub(crate) async fn may_read(client: &Client, tables: &[u32]) -> Result<bool, Error> {
    let sql = format!(
        "SELECT bool_and(has_table_privilege(oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE')
                         AND NOT row_security_active(oid) AND NOT {PLANS_USER_CODE})
         FROM pg_class c WHERE oid = ANY ($1)"
    );
    Ok(client.query_one(&sql, &[&tables]).await?.try_get::<_, Option<bool>>(0)? == Some(true))
}

async fn prepare(client: &Client, question: &Question, settings: &str) -> Result<Option<Statement>, Error> {
    if !may_read(client, &question.query.tables).await? {
        tracing::debug!(sql = ?question.query.sql, "the service role must not run a polling query");
        return Ok(None);
    }
    client.batch_execute(settings).await?;
    Ok(Some(client.prepare(&question.query.sql).await?))
}
