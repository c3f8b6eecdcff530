//! The query behind a validity check: one pass over a table, with a sum of hashes for its rows and for each column.

use std::collections::BTreeSet;

use pglarder_sql::{Table, quote_identifier};
use pglarder_upstream::catalog::PLANS_USER_CODE;
use pglarder_upstream::{Error, Obstacle};
use tokio_postgres::Client;

use crate::Validity;
use crate::poll::may_read;

/// The relations through which a write that runs no user's code can reach a table: itself, its ancestors, the tables
/// that its foreign keys refer to, and the views on any of those.
const WAYS_IN: &str = "
    WITH RECURSIVE edge(target, origin) AS (
        SELECT inhrelid, inhparent FROM pg_inherits
        UNION ALL SELECT conrelid, confrelid FROM pg_constraint WHERE contype = 'f'
        UNION ALL SELECT d.refobjid, r.ev_class FROM pg_rewrite r
            JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
            WHERE d.refclassid = 'pg_class'::regclass AND r.ev_class >= 16384
    ), reached(oid) AS (SELECT $1::oid UNION SELECT origin FROM reached JOIN edge ON target = reached.oid)
    SELECT ARRAY(SELECT relname::text FROM reached JOIN pg_class USING (oid)),
           ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped),
           format('GRANT SELECT ON %s TO %I;', $1::regclass, current_user),
           (SELECT relkind = 'f' FROM pg_class WHERE oid = $1)";

/// The rows' sum first, and then one for each of the layout's columns.
pub(crate) type Prints = Vec<String>;

pub(crate) struct Layout {
    sql: String,
    /// Empty when one sum stands for the whole table.
    columns: Vec<String>,
    ways_in: BTreeSet<String>,
    /// Its writes leave no trace in this server's snapshots.
    pub(crate) foreign: bool,
}

pub(crate) async fn configure(client: Client) -> Result<Client, Error> {
    client.batch_execute("SET default_transaction_read_only = on").await?;
    Ok(client)
}

impl Layout {
    pub(crate) async fn load(client: &Client, table: &Table, rule: &Validity) -> Result<Self, Error> {
        let row = client.query_one(WAYS_IN, &[&table.oid]).await?;
        let (ways_in, mut columns): (Vec<String>, Vec<String>) = (row.try_get(0)?, row.try_get(1)?);
        if let Some(unknown) = rule.columns.keys().find(|name| !columns.contains(name)) {
            return Err(
                Obstacle::new(format!("it has no column {unknown:?}"), "correct its [[validity]] section").into()
            );
        }
        let family = format!(
            "WITH RECURSIVE family(oid) AS (
                 SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid)
             SELECT FROM family JOIN pg_class c USING (oid) WHERE {PLANS_USER_CODE} LIMIT 1"
        );
        if client.query_opt(&family, &[&table.oid]).await?.is_some() {
            let problem = "a check would call a user's function in its indexes, statistics or partition key";
            return Err(Obstacle::new(problem, "remove its [[validity]] section").into());
        }
        let (alias, schema) = (quote_identifier(&table.name), quote_identifier(&table.schema));
        // Through the types' output functions, since an owner can define a cast to text.
        let sum = |columns: &[&String]| {
            let columns: Vec<String> = columns.iter().map(|name| quote_identifier(name)).collect();
            format!(
                "concat(count(*), ':', sum(hashtextextended(concat(ROW({})) COLLATE \"C\", 0)))",
                columns.join(", ")
            )
        };
        let sql = if let Some(probe) = &rule.probe {
            columns.clear();
            // The search path has no user's schema, so the table's bare name is given this way.
            format!(
                "WITH {alias} AS NOT MATERIALIZED (SELECT * FROM {schema}.{alias}) \
                 SELECT ARRAY[concat(count(*), ':', sum(hashtextextended(concat(probe) COLLATE \"C\", 0)))] FROM ({}\n) AS probe",
                probe.trim_end().trim_end_matches(';')
            )
        } else {
            if !may_read(client, &[table.oid]).await? {
                let problem = "the service role cannot read all its rows";
                return Err(Obstacle::new(problem, format!("{} or give it a probe", row.try_get::<_, &str>(2)?)).into());
            }
            // Each value is hashed with its row's key, so that swapping two shows. Without a key, the row is the key.
            let key: Vec<&String> =
                if table.key.is_empty() { columns.iter().collect() } else { table.key.iter().collect() };
            let mut sums = vec![sum(&key)];
            if table.key.is_empty() {
                columns.clear();
            } else {
                sums.extend(columns.iter().map(|column| sum(&[&key[..], &[column]].concat())));
            }
            format!("SELECT ARRAY[{}] FROM ONLY {schema}.{alias}", sums.join(", "))
        };
        let sql = format!("SELECT ({sql}), pg_current_snapshot()::text");
        Ok(Self { sql, columns, ways_in: ways_in.into_iter().collect(), foreign: row.try_get(3)? })
    }

    /// With the snapshot that they were read in.
    pub(crate) async fn read(&self, client: &Client) -> Result<(Prints, String), Error> {
        let row = client.query_typed_one(&self.sql, &[]).await?;
        Ok((row.try_get(0)?, row.try_get(1)?))
    }

    /// `None` when rows were added or removed, or nothing finer can be said.
    pub(crate) fn changed_columns(&self, before: &Prints, after: &Prints) -> Option<BTreeSet<String>> {
        let pairs = before.iter().zip(after).skip(1).zip(&self.columns);
        (before.first() == after.first())
            .then(|| pairs.filter(|((a, b), _)| a != b).map(|(_, name)| name.clone()).collect())
    }

    pub(crate) fn is_reached_through(&self, name: &str) -> bool {
        self.ways_in.contains(name)
    }
}
