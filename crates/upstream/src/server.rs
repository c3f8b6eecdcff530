//! Whether a server can give us a change stream, and what to do if not.

use pglarder_sql::quote_identifier;
use tokio_postgres::Client;

use crate::Error;
use crate::service::APPLICATION_NAME;

/// The major versions whose protocol and catalogs we know.
const SUPPORTED: std::ops::RangeInclusive<i32> = 14..=18;

/// Something that keeps the cache from working, and the statement that removes it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}. Fix: {fix}")]
pub struct Obstacle {
    pub problem: String,
    pub fix: String,
}

impl Obstacle {
    pub fn new(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { problem: problem.into(), fix: fix.into() }
    }
}

/// The server and the service role, as one connection sees them.
#[derive(Clone, Debug)]
pub struct Server {
    /// As in `server_version_num`.
    pub version: i32,
    pub role: String,
    pub database: String,
    pub encoding: String,
    /// Tells this run of this server from every other.
    pub identity: String,
    pub superuser: bool,
    pub standby: bool,
    pub(crate) block_size: u64,
    pub(crate) segment_size: u64,
    obstacles: Vec<Obstacle>,
}

/// The expression behind [`Server::identity`]. Any role may evaluate it, and no setting changes its text.
pub const IDENTITY: &str =
    "pg_catalog.encode(pg_catalog.timestamptz_send(pg_catalog.pg_postmaster_start_time()), 'hex')";

impl Server {
    pub async fn inspect(client: &Client) -> Result<Self, Error> {
        let sql = format!(
            "SELECT current_setting('server_version_num')::int AS version, rolname::text, current_database()::text,
                    current_setting('server_encoding') AS encoding, {IDENTITY} AS identity, rolsuper,
                    rolsuper OR rolreplication OR EXISTS (
                        SELECT FROM pg_roles g WHERE g.rolname = 'rds_replication' AND pg_has_role(g.oid, 'MEMBER')
                    ) AS replicates,
                    pg_is_in_recovery() AS standby, current_setting('wal_level') AS wal_level,
                    current_setting('synchronous_standby_names') AS standbys,
                    current_setting('max_replication_slots')::int AS max_slots,
                    (SELECT count(*)::int FROM pg_replication_slots) AS slots,
                    current_setting('max_wal_senders')::int AS max_senders,
                    (SELECT count(*)::int FROM pg_stat_replication) AS senders,
                    current_setting('wal_block_size')::int8 AS block_size,
                    pg_size_bytes(current_setting('wal_segment_size')) AS segment_size
             FROM pg_roles WHERE rolname = current_user"
        );
        let row = client.query_typed_one(&sql, &[]).await?;
        let mut server = Self {
            version: row.try_get("version")?,
            role: row.try_get("rolname")?,
            database: row.try_get("current_database")?,
            encoding: row.try_get("encoding")?,
            identity: row.try_get("identity")?,
            superuser: row.try_get("rolsuper")?,
            standby: row.try_get("standby")?,
            block_size: row.try_get::<_, i64>("block_size")?.unsigned_abs(),
            segment_size: row.try_get::<_, i64>("segment_size")?.unsigned_abs(),
            obstacles: Vec::new(),
        };
        let mut found = Vec::from_iter(server.unsupported());
        if server.standby {
            found.push(Obstacle::new("the server is a standby", "point --upstream at the primary"));
        }
        let wal_level: String = row.try_get("wal_level")?;
        if wal_level != "logical" {
            let fix = "ALTER SYSTEM SET wal_level = logical; then restart PostgreSQL";
            found.push(Obstacle::new(format!("wal_level is {wal_level}"), fix));
        }
        if !row.try_get::<_, bool>("replicates")? {
            let role = quote_identifier(&server.role);
            found.push(Obstacle::new(
                format!("role {role} may not replicate"),
                format!("ALTER ROLE {role} REPLICATION;"),
            ));
        }
        for (what, setting, limit, used) in [
            ("replication slot", "max_replication_slots", "max_slots", "slots"),
            ("WAL sender", "max_wal_senders", "max_senders", "senders"),
        ] {
            let (limit, used): (i32, i32) = (row.try_get(limit)?, row.try_get(used)?);
            if used >= limit {
                let fix = format!("ALTER SYSTEM SET {setting} = {}; then restart PostgreSQL", limit + 10);
                found.push(Obstacle::new(format!("no {what} is free"), fix));
            }
        }
        found.extend(synchronous_standby(row.try_get("standbys")?));
        server.obstacles = found;
        Ok(server)
    }

    /// What keeps a new stream from starting.
    pub fn obstacles(&self) -> &[Obstacle] {
        &self.obstacles
    }

    /// Set when not even the catalog can be trusted to mean what we think.
    pub fn unsupported(&self) -> Option<Obstacle> {
        let major = self.version / 10_000;
        (!SUPPORTED.contains(&major)).then(|| {
            let fix = format!("use PostgreSQL {} to {}", SUPPORTED.start(), SUPPORTED.end());
            Obstacle::new(format!("PostgreSQL {major} is not supported"), fix)
        })
    }

    /// Before the releases of May 2025, a transaction that wrote to a table while it was being published could leave
    /// a running stream blind to that table.
    pub fn forgets_new_tables(&self) -> bool {
        [140_018, 150_013, 160_009, 170_005]
            .iter()
            .any(|fixed| fixed / 10_000 == self.version / 10_000 && self.version < *fixed)
    }
}

/// Set when the server would wait for our stream before it acknowledges commits.
pub(crate) fn synchronous_standby(names: &str) -> Option<Obstacle> {
    let is_us = |name: &str| name == "*" || name.eq_ignore_ascii_case(APPLICATION_NAME);
    names.split([',', '(', ')', ' ', '\t', '\n', '\r', '"']).any(is_us).then(|| {
        Obstacle::new(
            "synchronous_standby_names would make the change stream a synchronous standby",
            "ALTER SYSTEM SET synchronous_standby_names = 'your_standby_1, your_standby_2'; SELECT pg_reload_conf();",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::synchronous_standby;

    #[test]
    fn finds_our_name_or_a_wildcard_among_the_standbys() {
        for (names, expected) in [
            ("", false),
            ("replica_1, replica_2", false),
            ("pglarder_dr", false),
            ("*", true),
            ("ANY 1 (a,*)", true),
            ("FIRST 2 (a, \"PgLarder\")", true),
        ] {
            assert_eq!(synchronous_standby(names).is_some(), expected, "{names}");
        }
    }
}
