//! Our own statements, as ordinary result sets.
//!
//! In the extended protocol the server prepares a stand-in with the same columns and no rows. It then keeps all the
//! protocol's state for us, and we only put our rows where the stand-in completes.

use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use pglarder_sql::{Admin, Reason, quote_identifier};
use pglarder_wire::compose;
use pglarder_wire::frame::{Bind, Execute, HEADER_LEN};

use super::lookup::Stop;
use super::queue::{Awaits, Pending, Purpose, Weight};
use super::tracker::Standing;
use super::{Finished, Session, Wait};
use crate::{ColumnType, Failure, Request, Rows};

/// The rows that a portal has not returned yet.
pub(super) type Remainder = std::vec::IntoIter<Vec<Option<String>>>;

pub(super) fn malformed(message: &str) -> Failure {
    Failure { sqlstate: "42601", message: message.to_owned() }
}

impl ColumnType {
    fn name_and_oid(self) -> (&'static str, u32) {
        match self {
            Self::Text => ("text", 25),
            Self::Integer => ("int8", 20),
        }
    }
}

impl Session {
    pub(super) fn stand_in(&self, statement: &Admin) -> String {
        let column = |(name, kind): &(&str, ColumnType)| {
            format!("NULL::pg_catalog.{} AS {}", kind.name_and_oid().0, quote_identifier(name))
        };
        let columns: Vec<String> = self.proxy.console.columns(statement).iter().map(column).collect();
        format!("SELECT {} WHERE false", columns.join(", "))
    }

    pub(super) fn console_query(&mut self, statement: &Result<Admin, String>, now: Instant) -> Result<(), Wait> {
        let outcome = match statement {
            _ if !self.queue.is_empty() => return Err(self.await_replies()),
            Ok(_) if self.tracker.status() == b'E' => {
                let message = "current transaction is aborted, commands ignored until end of transaction block";
                Err(Failure { sqlstate: "25P02", message: message.to_owned() })
            }
            Ok(statement) => self.run_console(statement, !self.batch.upstream, now)?.map(|rows| (statement, rows)),
            Err(message) => Err(malformed(message)),
        };
        self.conclude(now);
        match outcome {
            Err(failure) if self.tracker.in_transaction() || self.batch.upstream => {
                self.fail_upstream(&failure, true);
                self.end_batch();
                return Ok(());
            }
            Err(failure) => compose::error(&mut self.to_client.tail, "ERROR", failure.sqlstate, &failure.message),
            Ok((statement, rows)) => {
                let columns = self.proxy.console.columns(statement);
                let described: Vec<_> = columns.iter().map(|(name, kind)| (*name, kind.name_and_oid().1)).collect();
                compose::row_description(&mut self.to_client.tail, &described);
                write_rows(&mut self.to_client.tail, &mut rows.into_iter(), 0, |_| false);
            }
        }
        self.finish_local_query();
        Ok(())
    }

    pub(super) fn console_execute(
        &mut self,
        frame: &[u8],
        execute: &Execute<'_>,
        statement: &Admin,
        now: Instant,
    ) -> Result<(), Wait> {
        if !self.queue.is_empty() {
            return Err(self.await_replies());
        }
        let started = self.statements.portal(execute.portal).is_some_and(|portal| portal.rest.is_some());
        let outcome =
            if started || self.tracker.status() == b'E' { None } else { Some(self.run_console(statement, true, now)?) };
        self.conclude(now);
        let mut reply = BytesMut::new();
        match (outcome.transpose(), self.statements.portal(execute.portal)) {
            (Err(failure), _) => {
                self.fail_upstream(&failure, false);
                return Ok(());
            }
            (Ok(rows), Some(portal)) => {
                let columns = self.proxy.console.columns(statement);
                let bind = portal.bind.as_ref().and_then(|bind| Bind::read(bind.get(HEADER_LEN..)?));
                let binary = |at: usize| {
                    columns.get(at).is_some_and(|(_, kind)| *kind == ColumnType::Integer)
                        && bind.as_ref().is_some_and(|bind| bind.binary_result(at))
                };
                let rest = portal.rest.get_or_insert_with(|| rows.unwrap_or_default().into_iter());
                write_rows(&mut reply, rest, execute.limit as usize, binary);
            }
            (Ok(_), None) => {}
        }
        let pending = Pending::new(Awaits::Execute(self.own_run(Purpose::Replace(reply))), Weight::Brief);
        self.send(frame, Some(pending), now);
        Ok(())
    }

    fn run_console(&mut self, statement: &Admin, may_probe: bool, now: Instant) -> Result<Result<Rows, Failure>, Wait> {
        if let Some(Finished::Console(outcome)) = self.attempt(now).finished.take() {
            return Ok(outcome);
        }
        if self.tracker.open_doubt().is_some() {
            self.tracker.give_up_doubts();
        }
        let context = self.tracker.context(self.database.epoch()).cloned();
        if context.is_none()
            && *statement != Admin::ShowLast
            && let Stop::Wait(wait) = self.ask_for_context(may_probe, now)
        {
            return Err(wait);
        }
        let session = match (&context, self.tracker.standing) {
            (_, Standing::Barred(reason)) => Some(reason.into()),
            (None, _) => Some(Reason::Context.into()),
            (Some(context), Standing::Default) if !context.read_committed => Some(Reason::Isolation.into()),
            (Some(context), _) => context.refusal.clone(),
        };
        let request = Request {
            statement: statement.clone(),
            database: Arc::clone(&self.database),
            predictor: Arc::clone(&self.proxy.predictor),
            role: context.as_ref().map(|context| context.actor.role.clone()),
            path: Arc::clone(self.tracker.path()),
            dialect: self.dialect,
            last: self.last.clone(),
            session,
            max_age: context.as_ref().and_then(|context| context.max_age),
            temporary: context.map(|context| context.temporary.clone()).unwrap_or_default(),
        };
        let job = Arc::clone(&self.proxy.console).run(request);
        Err(Wait::Job(Box::pin(async { Finished::Console(job.await) })))
    }
}

/// Writes up to `limit` rows, or all for zero, and then how the portal stands.
fn write_rows(out: &mut BytesMut, rows: &mut Remainder, limit: usize, binary_integer: impl Fn(usize) -> bool) {
    let mut written = 0;
    for row in rows.by_ref().take(if limit == 0 { usize::MAX } else { limit }) {
        let encode = |(at, value): (usize, Option<String>)| {
            value.map(|text| {
                if binary_integer(at) {
                    text.parse().unwrap_or(0_i64).to_be_bytes().to_vec()
                } else {
                    text.into_bytes()
                }
            })
        };
        let values: Vec<Option<Vec<u8>>> = row.into_iter().enumerate().map(encode).collect();
        compose::data_row(out, &values.iter().map(Option::as_deref).collect::<Vec<_>>());
        written += 1;
    }
    if limit != 0 && written == limit {
        compose::portal_suspended(out);
    } else {
        compose::command_complete(out, &format!("SELECT {written}"));
    }
}
