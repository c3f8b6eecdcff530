//! What `setup` and `teardown` share: they print SQL, and run it unless told not to.

use std::time::Duration;

use tokio_postgres::Client;

use super::{one_line, say};
use crate::config::units;
use crate::error::Error;

#[derive(clap::Args)]
pub(super) struct Script {
    /// Print the SQL and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// How long to wait for a lock. The application's statements may queue behind ours meanwhile
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = lock_timeout)]
    lock_timeout: Duration,
}

impl Script {
    pub(super) async fn begin(&self, client: &Client, database: &str) -> Result<(), Error> {
        comment(&format!("Database {database}{}", if self.dry_run { " (dry run)" } else { "" }));
        let sql = "SELECT set_config('lock_timeout', $1, false), set_config('statement_timeout', '0', false)";
        client.execute(sql, &[&self.lock_timeout.as_millis().to_string()]).await?;
        Ok(())
    }

    /// The statements take effect together or not at all.
    pub(super) async fn run(&self, client: &Client, statements: &[String]) -> Result<(), Error> {
        for statement in statements {
            say!("{statement};");
        }
        if !self.dry_run && !statements.is_empty() {
            client.batch_execute(&statements.join(";\n")).await.map_err(|error| self.explain(error.into()))?;
        }
        Ok(())
    }

    pub(super) fn explain(&self, error: pglarder_upstream::Error) -> Error {
        match error {
            error if error.is_lock_timeout() => {
                let waited = units::duration(self.lock_timeout);
                Error::Failed(format!("gave up after {waited} behind a lock. Fix: try again, or raise --lock-timeout"))
            }
            other => other.into(),
        }
    }
}

/// All that is not SQL is a comment, so the output can be given to psql.
pub(super) fn comment(text: &str) {
    say!("-- {}", one_line(text));
}

fn lock_timeout(text: &str) -> Result<Duration, String> {
    // To PostgreSQL, zero means no limit.
    let range = Duration::from_millis(1)..=Duration::from_hours(1);
    Some(units::parse_duration(text)?).filter(|time| range.contains(time)).ok_or_else(|| "expected 1ms to 1h".into())
}
