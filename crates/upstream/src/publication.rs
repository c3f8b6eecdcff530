//! Putting tables into the publication, and taking them out.

use pglarder_sql::{Table, quote_identifier};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::{Error, Obstacle, PUBLISHABLE};

/// A table's row in the publication. A table that leaves and comes back gets another.
pub type Membership = u32;

/// Finds the table in the publication, with all its rows and columns.
pub async fn membership(client: &Client, table: u32) -> Result<Option<Membership>, Error> {
    let sql = "SELECT r.oid FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
               WHERE p.pubname = 'pglarder' AND r.prrelid = $1
                 AND to_jsonb(r) ->> 'prqual' IS NULL AND to_jsonb(r) ->> 'prattrs' IS NULL";
    Ok(client.query_typed_opt(sql, &[(&table, Type::OID)]).await?.map(|row| row.try_get(0)).transpose()?)
}

/// Adds the table, unless that could make its updates fail. Gives up at once if somebody holds it locked.
pub async fn publish(client: &mut Client, table: &Table) -> Result<Option<Membership>, Error> {
    let name = format!("{}.{}", quote_identifier(&table.schema), quote_identifier(&table.name));
    let transaction = client.transaction().await?;
    match transaction.batch_execute(&format!("ALTER PUBLICATION pglarder ADD TABLE ONLY {name}")).await {
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            transaction.rollback().await?;
            return Err(not_owner(client, table.oid, &name).await?.into());
        }
        Err(error) if error.code() == Some(&SqlState::DUPLICATE_OBJECT) => transaction.rollback().await?,
        Err(error) => return Err(error.into()),
        Ok(()) => {
            // Asked under the table's lock, so no DDL can come between the answer and the commit.
            let sql = format!("SELECT FROM pg_class c WHERE c.oid = $1 AND c.oid = to_regclass($2) AND {PUBLISHABLE}");
            if transaction.query_opt(&sql, &[&table.oid, &name]).await?.is_none() {
                transaction.rollback().await?;
                return Ok(None);
            }
            transaction.commit().await?;
        }
    }
    membership(client, table.oid).await
}

async fn not_owner(client: &Client, table: u32, name: &str) -> Result<Obstacle, Error> {
    let sql = "SELECT CASE
                   WHEN NOT pg_has_role(p.pubowner, 'USAGE') THEN format('ALTER PUBLICATION pglarder OWNER TO %I;', current_user)
                   WHEN NOT pg_has_role(c.relowner, 'USAGE') THEN format('GRANT %s TO %I;', c.relowner::regrole, current_user)
                   ELSE format('GRANT USAGE ON SCHEMA %s TO %I;', c.relnamespace::regnamespace, current_user) END
               FROM pg_class c, pg_publication p WHERE c.oid = $1 AND p.pubname = 'pglarder'";
    let fix: String = client.query_one(sql, &[&table]).await?.try_get(0)?;
    Ok(Obstacle::new(format!("the service role may not publish {name}"), fix))
}

/// Takes out the tables with these names, their descendants, those whose replica identity is an index of these names,
/// and those that should no longer be there. The event triggers do this by themselves, where they exist.
///
/// One table's failure does not stop the others. A lock time-out is reported first, since trying again can mend it.
pub async fn withdraw(client: &Client, tables: &[String], indexes: &[String]) -> Result<(), Error> {
    let sql = format!(
        "WITH RECURSIVE named(oid) AS (
             SELECT oid FROM pg_class WHERE relname = ANY ($1)
             UNION SELECT inhrelid FROM pg_inherits JOIN named ON inhparent = named.oid)
         SELECT format('ALTER PUBLICATION pglarder DROP TABLE ONLY %s', c.oid::regclass)
         FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid JOIN pg_class c ON c.oid = r.prrelid
         WHERE p.pubname = 'pglarder' AND (NOT ({PUBLISHABLE}) OR c.oid IN (TABLE named) OR EXISTS (
             SELECT FROM pg_index x JOIN pg_class n ON n.oid = x.indexrelid
             WHERE x.indrelid = c.oid AND x.indisreplident AND n.relname = ANY ($2)))"
    );
    let mut failures = Vec::new();
    for row in client.query_typed(&sql, &[(&tables, Type::TEXT_ARRAY), (&indexes, Type::TEXT_ARRAY)]).await? {
        failures.extend(take_out(client, row.try_get(0)?).await.err());
    }
    failures.into_iter().min_by_key(|error| !error.is_lock_timeout()).map_or(Ok(()), Err)
}

async fn take_out(client: &Client, statement: &str) -> Result<(), Error> {
    let error = match client.batch_execute(statement).await.map_err(Error::from) {
        Err(error) if !error.is_lock_timeout() => error,
        outcome => return outcome,
    };
    // A user's event trigger may have failed, as one does that counts on its search path.
    let again = client.batch_execute(&format!("SET LOCAL session_replication_role = replica; {statement}")).await;
    match again.map_err(Error::from) {
        Err(again) if !again.is_lock_timeout() => Err(Obstacle::new(error.to_string(), format!("{statement};")).into()),
        outcome => outcome,
    }
}

/// The open transactions, prepared ones too, that may have written to the table.
pub async fn writers(client: &Client, table: u32) -> Result<Vec<String>, Error> {
    let sql = "WITH locks AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted)
               SELECT DISTINCT x.transactionid::text FROM locks t JOIN locks x USING (virtualtransaction)
               WHERE t.relation = $1 AND t.mode NOT IN ('AccessShareLock', 'RowShareLock', 'ShareUpdateExclusiveLock')
                 AND t.database = (SELECT oid FROM pg_database WHERE datname = current_database())
                 AND x.locktype = 'transactionid' AND x.mode = 'ExclusiveLock'";
    let rows = client.query_typed(sql, &[(&table, Type::OID)]).await?;
    Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
}

/// Whether any of these transactions has not ended yet.
pub async fn any_open(client: &Client, transactions: &[String]) -> Result<bool, Error> {
    let sql = "SELECT EXISTS (SELECT FROM pg_locks WHERE mode = 'ExclusiveLock' AND transactionid::text = ANY ($1))";
    Ok(client.query_typed_one(sql, &[(&transactions, Type::TEXT_ARRAY)]).await?.try_get(0)?)
}
