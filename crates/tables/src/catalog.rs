//! Reads a table's shape from the upstream's catalog.

use pglarder_upstream::PUBLISHABLE;
use pglarder_upstream::catalog::PLANS_USER_CODE;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::Error;
use crate::definition::Name;
use crate::schema::{Column, Content, Table};

/// A type is copied if it is built in, and its text means the same on another server.
const COLUMNS: &str = "
    SELECT a.attname::text, a.attnum, a.atttypid, format_type(a.atttypid, a.atttypmod),
           CASE WHEN a.attcollation <> t.typcollation THEN l.collname::text END,
           a.attgenerated = '' AND t.oid < 10000 AND t.typtype <> 'c' AND coalesce(e.typtype, 'b') <> 'c'
             AND t.typname !~ '^_?(reg|aclitem|money|pg_|xml|tsquery|jsonpath)'
             AND (l.oid IS NULL OR l.collisdeterministic AND l.collnamespace = 'pg_catalog'::regnamespace),
           EXISTS (SELECT FROM pg_index i WHERE i.indrelid = a.attrelid AND i.indisunique AND i.indimmediate
                     AND i.indisvalid AND i.indpred IS NULL AND i.indnkeyatts = 1 AND i.indkey[0] = a.attnum
                     AND i.indclass[0] < 16384)
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid LEFT JOIN pg_type e ON e.oid = t.typelem
         LEFT JOIN pg_collation l ON l.oid = a.attcollation
    WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum";

/// An index that depends on nothing but its table calls no function that a user wrote.
const INDEXES: &str = "ARRAY(
    SELECT regexp_replace(pg_get_indexdef(i.indexrelid), '^CREATE UNIQUE ', 'CREATE ') FROM pg_index i
    WHERE i.indrelid = c.oid AND i.indisvalid AND NOT EXISTS (
        SELECT FROM pg_depend d WHERE d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
          AND d.refobjid >= 16384 AND d.refclassid NOT IN ('pg_class'::regclass, 'pg_constraint'::regclass)))";

const IDENTITY: &str = "(
    SELECT (i.indkey::int2[])[0:i.indnkeyatts - 1] FROM pg_index i
    WHERE i.indrelid = c.oid AND i.indisvalid AND i.indimmediate
      AND CASE c.relreplident WHEN 'i' THEN i.indisreplident ELSE i.indisprimary END)";

/// The inner error says why the table cannot be copied, and the outer one that we could not ask.
pub(crate) async fn table(client: &Client, name: &Name) -> Result<Result<Table, Error>, Error> {
    let sql = format!(
        "SELECT c.oid, c.relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
                {PUBLISHABLE}, c.relrowsecurity, {IDENTITY}, {INDEXES}, has_table_privilege(c.oid, 'SELECT'),
                {PLANS_USER_CODE}
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
         WHERE n.nspname = $1::name AND c.relname = $2::name"
    );
    let rows = client.query_typed(&sql, &[(&name.schema, Type::TEXT), (&name.table, Type::TEXT)]).await?;
    let Some(row) = rows.first() else { return Ok(Err(Error::new("42P01", format!("table {name} does not exist")))) };
    if !row.try_get::<_, bool>(1)? {
        return Ok(Err(Error::new("42809", format!("{name} is not a plain table without partitions or children"))));
    }
    if !row.try_get::<_, bool>(6)? {
        return Ok(Err(Error::new("42501", format!("the service role may not read {name}"))));
    }
    if row.try_get(7)? {
        let why = format!("reading {name} would call a user's function in its indexes, statistics or partition key");
        return Ok(Err(Error::unsupported(why)));
    }
    let oid: u32 = row.try_get(0)?;
    let mut columns = Vec::new();
    for found in client.query_typed(COLUMNS, &[(&oid, Type::OID)]).await? {
        columns.push(Column {
            name: found.try_get(0)?,
            number: found.try_get(1)?,
            type_oid: found.try_get(2)?,
            type_sql: found.try_get(3)?,
            collation: found.try_get(4)?,
            copied: found.try_get(5)?,
            unique: found.try_get(6)?,
        });
    }
    let position = |number: &i16| columns.iter().position(|column| column.number == *number && column.copied);
    let identity = row.try_get::<_, Option<Vec<i16>>>(4)?.and_then(|key| key.iter().map(position).collect());
    let (Some(identity), true) = (identity, row.try_get(2)?) else {
        let needs = "be logged, and have a primary key or replica identity index of built-in types";
        return Ok(Err(Error::unsupported(format!("to be copied, {name} has to {needs}"))));
    };
    Ok(Ok(Table {
        name: name.clone(),
        oid,
        columns,
        identity,
        indexes: row.try_get(5)?,
        row_security: row.try_get(3)?,
        content: Content::Whole,
        tracked: Vec::new(),
    }))
}
