//! Read-only questions for the operator's commands and statements.

use std::net::IpAddr;

use pglarder_wire::Upstream;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Row};

use crate::{Error, Obstacle, PUBLISHABLE};

/// Whether a relation's changes can reach us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Publishable,
    /// Logged, but publishing it would make its updates fail.
    Keyless,
    /// Unlogged or foreign.
    Unstreamed,
    Partitioned,
    Materialized,
}

/// What the stream tells of an old row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Full,
    Key,
    Nothing,
}

impl Identity {
    pub fn label(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Key => "key",
            Self::Nothing => "none",
        }
    }
}

/// A user's table, as the service role sees it.
#[derive(Clone, Debug)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// Qualified, and quoted where SQL needs it.
    pub quoted: String,
    /// The schema and name of each table that it is a partition or a child of, at any depth.
    pub ancestors: Vec<(String, String)>,
    pub kind: Kind,
    pub identity: Identity,
    /// A full identity makes updates fail where a publication lists the table's columns, and from version 18 where a
    /// published table has a generated one.
    pub may_be_full: bool,
    pub published: bool,
    /// The statement that the service role needs before it can publish the table.
    pub to_publish: Option<String>,
    /// The statement that it needs before a polling query can read the table.
    pub to_read: Option<String>,
}

/// Every table and materialized view outside the system's schemas, by name.
pub async fn relations(client: &Client) -> Result<Vec<Relation>, Error> {
    let sql = format!(
        "WITH RECURSIVE descent(child, parent) AS (
             SELECT inhrelid, inhparent FROM pg_inherits
             UNION SELECT d.child, h.inhparent FROM descent d JOIN pg_inherits h ON h.inhrelid = d.parent
         ), ancestry AS (
             SELECT child, array_agg(s.nspname::text) AS schemas, array_agg(a.relname::text) AS names
             FROM descent JOIN pg_class a ON a.oid = parent JOIN pg_namespace s ON s.oid = a.relnamespace GROUP BY child
         )
         SELECT c.oid, n.nspname::text, c.relname::text, format('%I.%I', n.nspname, c.relname) AS quoted,
                coalesce(y.schemas, '{{}}') AS schemas, coalesce(y.names, '{{}}') AS names,
                c.relkind::text, c.relpersistence = 'p' AS logged, c.relreplident = 'f' AS whole,
                ({PUBLISHABLE}) AS publishable,
                (current_setting('server_version_num')::int < 180000 OR NOT EXISTS (
                    SELECT FROM pg_attribute g WHERE g.attrelid = c.oid AND g.attgenerated <> '' AND NOT g.attisdropped
                )) AND NOT EXISTS (
                    SELECT FROM pg_publication_rel r WHERE to_jsonb(r) ->> 'prattrs' IS NOT NULL
                      AND (r.prrelid = c.oid OR r.prrelid IN (SELECT pg_partition_ancestors(c.oid)))
                ) AS may_be_full,
                EXISTS (SELECT FROM pg_publication_rel r WHERE r.prpubid = p.oid AND r.prrelid = c.oid) AS published,
                CASE WHEN NOT pg_has_role(p.pubowner, 'USAGE')
                         THEN format('ALTER PUBLICATION pglarder OWNER TO %I;', current_user)
                     WHEN NOT pg_has_role(c.relowner, 'USAGE')
                         THEN format('GRANT %s TO %I;', c.relowner::regrole, current_user)
                     WHEN NOT has_schema_privilege(n.oid, 'USAGE')
                         THEN format('GRANT USAGE ON SCHEMA %I TO %I;', n.nspname, current_user) END AS to_publish,
                CASE WHEN NOT has_schema_privilege(n.oid, 'USAGE')
                         THEN format('GRANT USAGE ON SCHEMA %I TO %I;', n.nspname, current_user)
                     WHEN NOT has_table_privilege(c.oid, 'SELECT')
                         THEN format('GRANT SELECT ON ALL TABLES IN SCHEMA %I TO %I;', n.nspname, current_user)
                     WHEN row_security_active(c.oid) THEN format('ALTER ROLE %I BYPASSRLS;', current_user) END AS to_read
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
         LEFT JOIN ancestry y ON y.child = c.oid LEFT JOIN pg_publication p ON p.pubname = 'pglarder'
         WHERE c.relkind IN ('r', 'p', 'f', 'm') AND c.relpersistence <> 't' AND c.oid >= 16384
           AND n.nspname <> 'information_schema'
         ORDER BY n.nspname, c.relname"
    );
    client.query_typed(&sql, &[]).await?.iter().map(relation).collect()
}

fn relation(row: &Row) -> Result<Relation, Error> {
    let kind = match row.try_get("relkind")? {
        "p" => Kind::Partitioned,
        "m" => Kind::Materialized,
        _ if row.try_get("publishable")? => Kind::Publishable,
        "r" if row.try_get("logged")? => Kind::Keyless,
        _ => Kind::Unstreamed,
    };
    let identity = match kind {
        Kind::Publishable | Kind::Keyless if row.try_get("whole")? => Identity::Full,
        Kind::Publishable => Identity::Key,
        _ => Identity::Nothing,
    };
    let (schemas, names): (Vec<String>, Vec<String>) = (row.try_get("schemas")?, row.try_get("names")?);
    Ok(Relation {
        oid: row.try_get("oid")?,
        schema: row.try_get("nspname")?,
        name: row.try_get("relname")?,
        quoted: row.try_get("quoted")?,
        ancestors: schemas.into_iter().zip(names).collect(),
        kind,
        identity,
        may_be_full: row.try_get("may_be_full")?,
        published: row.try_get("published")?,
        to_publish: row.try_get("to_publish")?,
        to_read: row.try_get("to_read")?,
    })
}

pub struct Located {
    pub schema: String,
    /// It has rows of its own, or partitions that do.
    pub is_table: bool,
}

/// Finds a relation in the first of the schemas that has one of this name.
pub async fn locate(client: &Client, schemas: &[String], name: &str) -> Result<Option<Located>, Error> {
    let sql = "SELECT n.nspname::text, c.relkind IN ('r', 'p', 'f', 'm')
               FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
               WHERE c.relname = $2::name AND n.nspname::text = ANY ($1)
               ORDER BY array_position($1, n.nspname::text COLLATE \"default\") LIMIT 1";
    let row = client.query_typed_opt(sql, &[(&schemas, Type::TEXT_ARRAY), (&name, Type::TEXT)]).await?;
    row.map(|row| Ok(Located { schema: row.try_get(0)?, is_table: row.try_get(1)? })).transpose()
}

/// Whether `role` is a superuser or a member of `group`. Either may be a name that no role has.
pub async fn is_administrator(client: &Client, role: &str, group: Option<&str>) -> Result<bool, Error> {
    let sql = "SELECT FROM pg_roles r WHERE r.rolname::text = $1 AND (r.rolsuper OR EXISTS (
                   SELECT FROM pg_roles g WHERE g.rolname::text = $2 AND pg_has_role(r.oid, g.oid, 'MEMBER')))";
    Ok(client.query_typed_opt(sql, &[(&role, Type::TEXT), (&group, Type::TEXT)]).await?.is_some())
}

pub async fn has_role(client: &Client, role: &str) -> Result<bool, Error> {
    let sql = "SELECT FROM pg_roles WHERE rolname::text = $1";
    Ok(client.query_typed_opt(sql, &[(&role, Type::TEXT)]).await?.is_some())
}

/// The databases that take connections, by name, each with whether it is a template.
pub async fn databases(client: &Client) -> Result<Vec<(String, bool)>, Error> {
    let sql =
        "SELECT datname::text, datistemplate FROM pg_database WHERE datallowconn AND datconnlimit <> -2 ORDER BY 1";
    client.query_typed(sql, &[]).await?.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// How many proxies are streaming from this database.
pub async fn streams(client: &Client) -> Result<i64, Error> {
    let sql = "SELECT count(*) FROM pg_replication_slots
               WHERE database = current_database() AND temporary AND starts_with(slot_name, 'pglarder')";
    Ok(client.query_typed_one(sql, &[]).await?.try_get(0)?)
}

/// Whether this connection uses TLS while its role cannot read the SCRAM verifiers.
pub async fn lacks_verifiers(client: &Client) -> Result<bool, Error> {
    let sql = "SELECT ssl AND NOT (has_column_privilege('pg_authid', 'rolpassword', 'SELECT')
                                   AND has_column_privilege('pg_authid', 'rolname', 'SELECT'))
               FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    Ok(client.query_typed_one(sql, &[]).await?.try_get(0)?)
}

/// Set when the server lets connections from this host in on the strength of where they come from. Through the proxy,
/// every client comes from here.
pub async fn open_login(client: &Client, upstream: &Upstream) -> Result<Option<Obstacle>, Error> {
    const FIX: &str = "use scram-sha-256 for this host in pg_hba.conf, then SELECT pg_reload_conf();";
    const RISK: &str = "whoever reaches the proxy can log in without a password";
    let sql = "SELECT line_number, auth_method, address, netmask, inet_client_addr() AS client,
                      'all' = ANY (database) AND 'all' = ANY (user_name) AS catches_all
               FROM pg_hba_file_rules, (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()) AS own
               WHERE error IS NULL AND database <> '{replication}' AND CASE WHEN inet_client_addr() IS NULL
                   THEN type = 'local'
                   ELSE type IN ('host', 'hostnogssenc', CASE WHEN ssl THEN 'hostssl' ELSE 'hostnossl' END) END";
    let rules = match client.query_typed(sql, &[]).await {
        // Only superusers may read the rules, but how we got in ourselves says something.
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            let problem = format!("the service role got in without a password: if that is by trust or peer, {RISK}");
            return Ok(upstream.password().is_none().then(|| Obstacle::new(problem, FIX)));
        }
        rules => rules?,
    };
    for rule in rules {
        let covers = covers(rule.try_get("address")?, rule.try_get("netmask")?, rule.try_get("client")?);
        let (line, method): (i32, &str) = (rule.try_get("line_number")?, rule.try_get("auth_method")?);
        if covers != Some(false) && matches!(method, "trust" | "peer" | "ident") {
            return Ok(Some(Obstacle::new(
                format!("line {line} of pg_hba.conf says {method} for this host: {RISK}"),
                FIX,
            )));
        }
        if covers == Some(true) && rule.try_get("catches_all")? {
            break;
        }
    }
    Ok(None)
}

/// Whether a rule's address takes in the client's. `None` for a host name, `samehost` or `samenet`.
fn covers(address: Option<&str>, netmask: Option<&str>, client: Option<IpAddr>) -> Option<bool> {
    let Some(client) = client.filter(|_| address != Some("all")) else { return Some(true) };
    Some(match (client, address?.parse().ok()?, netmask?.parse().ok()?) {
        (IpAddr::V4(client), IpAddr::V4(network), IpAddr::V4(mask)) => client & mask == network & mask,
        (IpAddr::V6(client), IpAddr::V6(network), IpAddr::V6(mask)) => client & mask == network & mask,
        _ => false,
    })
}
