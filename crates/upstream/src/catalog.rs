//! Loads the catalog entries that the analysis asks for.

use std::sync::Arc;

use pglarder_sql::catalog::{
    Attribute, Body, Cast, Function, Globals, Operator, Relation, RelationKind, Type, Volatility, Write,
};
use pglarder_sql::{Fragment, Missing, Storage, Table};
use tokio_postgres::types::Type as SqlType;
use tokio_postgres::{Client, Error, Row};

use crate::PUBLISHABLE;

/// True when merely planning a query on the table `c` may call a function that is neither built in nor an extension's.
/// The planner folds the constants in the expressions of indexes, statistics and partition keys.
pub const PLANS_USER_CODE: &str = "EXISTS (
    SELECT FROM (
        SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = c.oid
        UNION ALL SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid = c.oid
        UNION ALL SELECT 'pg_class'::regclass, relid FROM pg_partition_ancestors(c.oid)
    ) part (class, object) CROSS JOIN LATERAL (
        SELECT * FROM pg_depend WHERE classid = part.class AND objid = part.object AND objsubid = 0 OFFSET 0
    ) d
    WHERE d.refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_type'::regclass) AND d.refobjid >= 16384
      AND NOT (d.refclassid = 'pg_type'::regclass AND d.refobjid IN (SELECT enumtypid FROM pg_enum))
      AND NOT EXISTS (
          SELECT FROM pg_depend e WHERE e.classid = d.refclassid AND e.objid = d.refobjid AND e.deptype = 'e'))";

/// Answers `missing` in one round trip, without running any user's code.
///
/// The connection must have only `pg_catalog` in its search path and `standard_conforming_strings` on, because both
/// decide how the server prints definitions. Printing one waits while another session holds an exclusive lock on a
/// table in it. With `jit` on, compiling the queries takes far longer than running them.
pub async fn load(client: &Client, missing: &Missing) -> Result<Fragment, Error> {
    let names: Vec<&str> = missing.names.iter().map(String::as_str).collect();
    let written: Vec<&str> = missing.writes.iter().map(String::as_str).collect();
    let relations = include_str!("catalog/relations.sql").replace("{publishable}", PUBLISHABLE);
    let relations = relations.replace("{plans_user_code}", PLANS_USER_CODE);
    let (relations, functions, types, writes, operators, casts) = tokio::try_join!(
        by_name(client, &relations, &names),
        by_name(client, include_str!("catalog/functions.sql"), &names),
        by_name(client, include_str!("catalog/types.sql"), &names),
        by_name(client, include_str!("catalog/writes.sql"), &written),
        all_if(client, include_str!("catalog/operators.sql"), missing.globals),
        all_if(client, include_str!("catalog/casts.sql"), missing.globals),
    )?;
    Ok(Fragment {
        asked: missing.clone(),
        relations: families(&relations)?,
        functions: each(&functions, function)?,
        types: each(&types, data_type)?,
        writes: each(&writes, write)?,
        globals: Globals { operators: each(&operators, operator)?, casts: each(&casts, cast)? },
    })
}

async fn by_name(client: &Client, sql: &str, names: &[&str]) -> Result<Vec<Row>, Error> {
    if names.is_empty() { Ok(Vec::new()) } else { client.query_typed(sql, &[(&names, SqlType::NAME_ARRAY)]).await }
}

async fn all_if(client: &Client, sql: &str, wanted: bool) -> Result<Vec<Row>, Error> {
    if wanted { client.query_typed(sql, &[]).await } else { Ok(Vec::new()) }
}

fn each<T>(rows: &[Row], read: fn(&Row) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    rows.iter().map(read).collect()
}

/// Each named relation's row comes right before those of its descendants.
fn families(rows: &[Row]) -> Result<Vec<Relation>, Error> {
    let mut relations: Vec<Relation> = Vec::new();
    for row in rows {
        let storage: &str = row.try_get("storage")?;
        let table = Arc::new(Table {
            oid: row.try_get("oid")?,
            schema: row.try_get("schema")?,
            name: row.try_get("name")?,
            key: row.try_get("key")?,
            storage: match storage {
                "keyed" => Storage::Keyed,
                "full" => Storage::Full,
                "materialized" => Storage::Materialized,
                "partitioned" => Storage::Partitioned,
                "keyless" => Storage::Keyless,
                _ => Storage::Unstreamed,
            },
        });
        if table.oid == row.try_get::<_, u32>("root")? {
            let kind = match row.try_get("definition")? {
                Some(sql) => RelationKind::View(sql),
                None if storage == "system" => RelationKind::System,
                None => RelationKind::Table,
            };
            let keys: Vec<&str> = row.try_get("unique_keys")?;
            relations.push(Relation {
                table,
                kind,
                columns: attributes(row)?,
                descendants: Vec::new(),
                policies: row.try_get("policies")?,
                row_security: row.try_get("row_security")?,
                user_code: row.try_get("user_code")?,
                keys: keys
                    .iter()
                    .filter_map(|key| key.split(' ').map(|number| number.parse().ok()).collect())
                    .collect(),
                utf8: row.try_get("utf8")?,
            });
        } else if let Some(root) = relations.last_mut() {
            root.descendants.push(table);
            root.user_code |= row.try_get::<_, bool>("user_code")?;
        }
    }
    Ok(relations)
}

fn attributes(row: &Row) -> Result<Vec<Attribute>, Error> {
    let names: Vec<String> = row.try_get("names")?;
    let types: Vec<u32> = row.try_get("types")?;
    let deterministic: Vec<bool> = row.try_get("deterministic")?;
    let generated: Vec<bool> = row.try_get("generated")?;
    let numbers: Vec<i16> = row.try_get("numbers")?;
    let modifiers: Vec<i32> = row.try_get("modifiers")?;
    let collations: Vec<u32> = row.try_get("collations")?;
    let attribute = |(index, name): (usize, String)| {
        Some(Attribute {
            name,
            number: *numbers.get(index)?,
            type_oid: *types.get(index)?,
            modifier: *modifiers.get(index)?,
            collation: *collations.get(index)?,
            deterministic: *deterministic.get(index)?,
            generated: *generated.get(index)?,
        })
    };
    Ok(names.into_iter().enumerate().filter_map(attribute).collect())
}

fn function(row: &Row) -> Result<Function, Error> {
    let schemas: Vec<String> = row.try_get("support_schemas")?;
    let names: Vec<String> = row.try_get("support_names")?;
    Ok(Function {
        oid: row.try_get("oid")?,
        schema: row.try_get("schema")?,
        name: row.try_get("name")?,
        volatility: match row.try_get("volatility")? {
            "i" => Volatility::Immutable,
            "s" => Volatility::Stable,
            _ => Volatility::Volatile,
        },
        aggregate: row.try_get("aggregate")?,
        user_code: row.try_get("user_code")?,
        switches_context: row.try_get("switches_context")?,
        support: schemas.into_iter().zip(names).collect(),
        argument_names: row.try_get("argument_names")?,
        argument_types: row.try_get("argument_types")?,
        result_type: row.try_get("result_type")?,
        defaults: row.try_get("defaults")?,
        search_path: row.try_get("search_path")?,
        body: match (row.try_get("bound")?, row.try_get("source")?) {
            (Some(printed), _) => bound_body(printed),
            (None, Some(sql)) => Body::Text(sql),
            (None, None) => Body::Hidden,
        },
    })
}

/// Turns `RETURN x` or `BEGIN ATOMIC … END` into plain statements.
fn bound_body(printed: &str) -> Body {
    let printed = printed.trim();
    let block = printed.strip_prefix("BEGIN ATOMIC").and_then(|rest| rest.strip_suffix("END"));
    let sql = block.unwrap_or(printed).trim();
    Body::Bound(sql.strip_prefix("RETURN ").map_or_else(|| sql.to_owned(), |value| format!("SELECT {value}")))
}

fn data_type(row: &Row) -> Result<Type, Error> {
    Ok(Type {
        oid: row.try_get("oid")?,
        schema: row.try_get("schema")?,
        name: row.try_get("name")?,
        kind: row.try_get::<_, i8>("kind")?.cast_unsigned(),
        category: row.try_get::<_, i8>("category")?.cast_unsigned(),
        len: row.try_get("len")?,
        modifier: row.try_get("modifier")?,
        labels: row.try_get("labels")?,
        array: row.try_get("array")?,
        parts: row.try_get("parts")?,
        checks: row.try_get("checks")?,
        default: row.try_get("default")?,
    })
}

fn write(row: &Row) -> Result<Write, Error> {
    Ok(Write { name: row.try_get("name")?, hooked: row.try_get("hooked")?, expressions: row.try_get("expressions")? })
}

fn operator(row: &Row) -> Result<Operator, Error> {
    let function = (row.try_get("function_schema")?, row.try_get("function_name")?);
    let trusted: bool = row.try_get("trusted")?;
    Ok(Operator {
        schema: row.try_get("schema")?,
        name: row.try_get("name")?,
        function: (!trusted).then_some(function),
        captures: row.try_get("captures")?,
        approximate: row.try_get("approximate")?,
        textual: row.try_get("textual")?,
        user_code: row.try_get("user_code")?,
    })
}

fn cast(row: &Row) -> Result<Cast, Error> {
    Ok(Cast {
        source: row.try_get("source")?,
        target: row.try_get("target")?,
        automatic: row.try_get("automatic")?,
        immutable: row.try_get("immutable")?,
        user_code: row.try_get("user_code")?,
        function: row.try_get("function")?,
    })
}
