//! The service role's connections.

use pglarder_wire::Upstream;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};

use crate::Error;

pub(crate) const APPLICATION_NAME: &str = "pglarder";

/// A database's owner can give every session defaults of their choosing; start-up options override those.
pub(crate) const SETTINGS: &str = "-c search_path=pg_catalog,pg_temp -c role=none -c row_security=off \
    -c DateStyle=ISO,YMD -c TimeZone=UTC -c IntervalStyle=postgres -c extra_float_digits=3 -c bytea_output=hex \
    -c standard_conforming_strings=on -c array_nulls=on -c quote_all_identifiers=off -c exit_on_error=off \
    -c default_transaction_isolation=read\\ committed -c default_transaction_read_only=off \
    -c synchronous_commit=local -c client_min_messages=error -c jit=off \
    -c max_parallel_workers_per_gather=0 -c constraint_exclusion=off";

/// Connects to a database. A statement gives up after 50 ms behind a lock, and after 30 s in all.
pub async fn connect(upstream: &Upstream, database: &str) -> Result<Client, Error> {
    match (log_in(upstream, database).await, upstream.fallback()) {
        (Err(Error::Query(error)), Some(other))
            if error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
        {
            log_in(&other, database).await
        }
        (result, _) => result,
    }
}

async fn log_in(upstream: &Upstream, database: &str) -> Result<Client, Error> {
    let socket = upstream.connect_service().await?;
    let mut config = Config::new();
    config.user(upstream.user()).dbname(database).application_name(APPLICATION_NAME).ssl_mode(SslMode::Disable);
    config.options(format!(
        "{} {SETTINGS} -c lock_timeout=50 -c statement_timeout=30s -c idle_in_transaction_session_timeout=60s",
        upstream.options().unwrap_or_default(),
    ));
    if let Some(password) = upstream.password_for(database) {
        config.password(password);
    }
    let login = tokio::time::timeout(std::time::Duration::from_secs(10), config.connect_raw(socket, NoTls));
    let (client, connection) = login.await.map_err(std::io::Error::from)??;
    // Its errors reach the client's next call.
    tokio::spawn(connection);
    // Not start-up options, since a server that lacks one would refuse the login.
    let timeouts = "SELECT set_config(name, '0', false)
                    FROM unnest('{idle_session_timeout, transaction_timeout}'::text[]) AS name
                    WHERE current_setting(name, true) IS NOT NULL";
    client.batch_execute(timeouts).await?;
    Ok(client)
}

/// The role's stored password, or why the service role cannot read it.
pub async fn verifier(client: &Client, role: &str) -> Result<Option<String>, Error> {
    let sql = "SELECT rolpassword FROM pg_authid WHERE rolname = $1::text::name";
    Ok(client.query_opt(sql, &[&role]).await?.map(|row| row.try_get(0)).transpose()?.flatten())
}

/// Ends the slots that this process has let go of in a database, and waits a moment for them to go. One that is still
/// being made does not notice by itself that its connection has closed.
pub async fn await_slots(client: &Client, database: &str) -> Result<(), Error> {
    let sql = "SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots
               WHERE database::text = $1 AND starts_with(slot_name::text, $2)";
    for _ in 0..100 {
        if client.query(sql, &[&database, &*crate::stream::SLOT_PREFIX]).await?.is_empty() {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    Ok(())
}
