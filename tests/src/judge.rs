use std::io::Write;
use std::sync::{Arc, Mutex};

use crate::{Client, Reply, frames};

/// Tells a hit from a miss by PostgreSQL's own account, so that the proxy cannot vouch for itself.
///
/// It counts the statements containing "select" that finished without an error in one database, for any role but
/// the service role. That includes other clients' statements, so keep those quiet meanwhile. In the extended
/// protocol PostgreSQL counts a statement when its portal is dropped: inside a transaction, close the portal.
/// The proxy's question about a session's settings is not a read; a [`crate::Relay`] counts those round trips.
#[derive(Clone, Debug)]
pub struct Judge {
    port: u16,
    sql: String,
    connection: Arc<Mutex<Option<Client>>>,
}

impl Judge {
    pub(crate) fn new(port: u16, database: &str, service_role: &str) -> Self {
        let [database, service_role] = [database, service_role].map(|name| name.replace('\'', "''"));
        let sql = format!(
            "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements JOIN pg_database d ON d.oid = dbid
             WHERE datname = '{database}' AND pg_get_userbyid(userid) <> '{service_role}' AND query ILIKE '%select%'
               AND query NOT LIKE '%pg_catalog.pg_my_temp_schema()%'"
        );
        Self { port, sql, connection: Arc::default() }
    }

    /// A judge that counts only the reads whose text also contains `word`, such as a table's name.
    #[must_use]
    pub fn mentioning(&self, word: &str) -> Self {
        Self { sql: format!("{} AND strpos(query, '{}') > 0", self.sql, word.replace('\'', "''")), ..self.clone() }
    }

    /// How many reads have reached PostgreSQL so far.
    pub fn reads(&self) -> u64 {
        let mut connection = self.connection.lock().unwrap();
        let kept = connection.as_mut().and_then(|client| {
            client.socket().write_all(&frames::query(&self.sql)).ok()?;
            Some(client.read_at_most_until("Z")).filter(|reply| reply.status().is_some())
        });
        // The test may have restarted the server since the last call.
        let reply: Reply = kept
            .unwrap_or_else(|| connection.insert(Client::connect(self.port, "postgres", "postgres")).run(&self.sql));
        reply.answer().parse().unwrap()
    }

    /// Runs `action`, and says how many reads reached PostgreSQL meanwhile.
    pub fn count<T>(&self, action: impl FnOnce() -> T) -> (T, u64) {
        let before = self.reads();
        let outcome = action();
        (outcome, self.reads().checked_sub(before).expect("the statistics were reset"))
    }
}
