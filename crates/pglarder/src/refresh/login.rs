//! A connection that is, to one query, the same as its client's. Each serves once, so none carries anything over.

use std::time::Duration;

use bytes::BytesMut;
use pglarder_invalidate::{Database, Query};
use pglarder_sql::{quote_identifier, quote_literal};
use pglarder_upstream::IDENTITY;
use pglarder_wire::{Socket, Upstream, compose, frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::job::Trouble;

const MAX_REPLY: usize = 1 << 20;

/// A database's owner can give every session defaults of their choosing; these override them.
const PARAMETERS: &[(&str, &str)] = &[
    ("application_name", "pglarder refresh"),
    ("search_path", "pg_catalog,pg_temp"),
    ("role", "none"),
    ("client_encoding", "UTF8"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "on"),
    ("statement_timeout", "10s"),
    // The planner would call the users' functions in the tables' constraints.
    ("constraint_exclusion", "off"),
];

/// What the server made of some statements.
enum Reply {
    /// Whether the last row that they gave was a lone `true`.
    Done(bool),
    /// Its SQLSTATE.
    Error(String),
}

pub(super) async fn connect(
    upstream: &Upstream,
    database: &Database,
    query: &Query,
    limit: Duration,
) -> Result<Socket, Trouble> {
    let server = database.server().ok_or_else(|| Trouble::Failed("the cache has let go of its database".into()))?;
    let login = upstream.log_in(database.name(), PARAMETERS).await;
    let mut socket = login.map_err(|error| Trouble::Failed(format!("could not connect: {error}")))?;
    // Makes the server abandon the query when we hang up. A server on Windows cannot, and refuses.
    send(&mut socket, "SET client_connection_check_interval = '100ms'").await?;

    let actor = &query.actor;
    let roles = format!(
        "SET SESSION AUTHORIZATION {}; SET ROLE {}",
        quote_identifier(&actor.login),
        quote_identifier(&actor.role)
    );
    if let Reply::Error(code) = send(&mut socket, &roles).await? {
        close(socket).await;
        return Err(Trouble::Refused(format!(
            "the service role cannot become its role (SQLSTATE {code}); that takes a superuser or the client's own login"
        )));
    }
    // One message, so that all of it is read as UTF-8. A refresh waits for no lock: it would stand in the queue of a
    // migration, and then run what the migration made before the cache has analysed that.
    let context = format!(
        "{}; SET default_transaction_read_only = on; SET lock_timeout = 1; SET statement_timeout = {}; {}",
        query.settings_sql(),
        limit.as_millis().max(1),
        comparison(query, &server.identity),
    );
    let why = match send(&mut socket, &context).await? {
        Reply::Done(true) => return Ok(socket),
        Reply::Done(false) => "a new session differs from its client's in server, roles, schemas or settings".into(),
        Reply::Error(code) => format!("its settings cannot be made (SQLSTATE {code})"),
    };
    close(socket).await;
    Err(Trouble::Refused(why))
}

/// Asks whether the session has become what the key says. It runs under the client's search path.
fn comparison(query: &Query, identity: &str) -> String {
    let is = |expression: &str, value: &str| {
        format!("({expression})::pg_catalog.text OPERATOR(pg_catalog.=) {}::pg_catalog.text", quote_literal(value))
    };
    let schemas = "pg_catalog.array_to_string(pg_catalog.current_schemas(true), pg_catalog.chr(1))";
    let mut tests = vec![
        is("session_user", &query.actor.login),
        is("current_user", &query.actor.role),
        is(schemas, &query.actor.path.join("\u{1}")),
        is(IDENTITY, identity),
    ];
    // One that the client lacks cannot be unset, where the service role or the database gives it a default.
    let absent = query.custom.iter().filter(|(_, value)| value.is_none());
    tests.extend(absent.map(|(name, _)| format!("pg_catalog.current_setting({}, true) IS NULL", quote_literal(name))));
    format!("SELECT {}", tests.join(" AND "))
}

async fn send(socket: &mut Socket, sql: &str) -> Result<Reply, Trouble> {
    exchange(socket, sql).await.map_err(|error| Trouble::Failed(format!("its connection broke: {error}")))
}

async fn exchange(socket: &mut Socket, sql: &str) -> std::io::Result<Reply> {
    let mut buffer = BytesMut::new();
    compose::query(&mut buffer, sql);
    socket.write_all_buf(&mut buffer).await?;
    socket.flush().await?;
    while !frame::split(&buffer).any(|(tag, _)| tag == b'Z') {
        buffer.reserve(4096);
        if buffer.len() > MAX_REPLY || socket.read_buf(&mut buffer).await? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(match frame::split(&buffer).filter(|(tag, _)| matches!(tag, b'D' | b'E')).last() {
        Some((b'E', body)) => {
            Reply::Error(frame::error_field(body, b'C').unwrap_or_default().escape_ascii().to_string())
        }
        row => Reply::Done(row.and_then(|(_, body)| frame::data_row(body)).is_some_and(|row| row == [Some(&b"t"[..])])),
    })
}

/// Takes its leave, so that the server logs no lost connection.
pub(super) async fn close(mut socket: Socket) {
    let mut message = BytesMut::new();
    compose::terminate(&mut message);
    if socket.write_all(&message).await.is_ok() {
        socket.shutdown().await.ok();
    }
}
