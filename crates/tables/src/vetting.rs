//! Whether a query means the same in the cache database, and whether its role may run it. Both hold for one epoch.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use pglarder_sql::{Plan, names};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::Error;
use crate::schema::Schema;

const MAX_ROLES: usize = 4096;

/// Words whose value is the session's or the server's own, or rests on objects that are not copied.
const LOCAL_WORDS: &str = "current_user session_user current_role user system_user getpgusername current_database \
    current_catalog current_schema current_schemas current_setting collate @@ @@@ regconfig regdictionary to_tsvector \
    json_to_tsvector jsonb_to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery ts_headline \
    ts_lexize ts_match_tq ts_match_tt ts_parse ts_token_type get_current_ts_config \
    pg_partition_root satisfies_hash_partition acldefault makeaclitem aclitemin aclitem";
/// Operators that a query can use without spelling them.
const UNSPELT: &str = "= <> < <= > >= ~~ !~~ ~~* !~~* ~ !~ ::";
/// Functions that a keyword of another name calls.
const KEYWORDS: [(&str, &str); 8] = [
    ("btrim", "trim"),
    ("ltrim", "trim"),
    ("rtrim", "trim"),
    ("timezone", "at"),
    ("like_escape", "escape"),
    ("similar_to_escape", "similar"),
    ("is_normalized", "normalized"),
    ("pg_collation_for", "collation"),
];

/// A name that is merely missing in the cache database fails there. These would resolve to something else, or to a
/// function that not every role may call.
const MISLEADING: &str = r"
    SELECT relname::text FROM pg_class WHERE oid >= 16384 AND relkind = 'v'
      AND (relname::text = ANY ($1) OR relname LIKE 'pg\_%')
    UNION SELECT proname::text FROM pg_proc p WHERE CASE WHEN oid < 16384 THEN proacl IS NOT NULL
      ELSE 16384 > ALL (proargtypes::oid[]) AND (
        EXISTS (SELECT FROM pg_proc b WHERE b.proname = p.proname AND b.oid < 16384)
        OR EXISTS (SELECT FROM pg_type b WHERE b.typname = p.proname AND b.oid < 16384)) END
    UNION SELECT oprname::text FROM pg_operator o WHERE CASE WHEN oid >= 16384 THEN oprleft < 16384 AND oprright < 16384
      ELSE oprcode::oid IN (SELECT oid FROM pg_proc WHERE proacl IS NOT NULL) END
    UNION SELECT typname::text FROM pg_type t WHERE oid >= 16384
      AND (typrelid = 0 AND typname::text = ANY ($1)
           OR EXISTS (SELECT FROM pg_type b WHERE b.typname = t.typname AND b.oid < 10000))
    UNION SELECT '::' FROM pg_cast WHERE castsource < 16384 AND casttarget < 16384
      AND (oid >= 16384 OR castfunc IN (SELECT oid FROM pg_proc WHERE proacl IS NOT NULL))";

/// The rows of [`Privileges`].
const PRIVILEGES: &str = "
    SELECT c.oid, ARRAY(
        SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
          AND NOT has_column_privilege($1::name, c.oid, attnum, 'SELECT'))
    FROM pg_class c WHERE c.oid = ANY ($2) AND has_schema_privilege($1::name, c.relnamespace, 'USAGE')
      AND has_any_column_privilege($1::name, c.oid, 'SELECT')";

/// The tables that a role may read some of, with the columns that it may not.
type Privileges = HashMap<u32, Vec<String>>;

pub(crate) struct Vetting {
    client: Arc<Client>,
    tables: Vec<u32>,
    misleading: HashSet<String>,
    roles: Mutex<HashMap<String, Arc<Privileges>>>,
}

/// The names that send a query upstream. Fails if any query could mean something else in the cache database.
pub(crate) async fn misleading(upstream: &Client, schema: &Schema) -> Result<HashSet<String>, Error> {
    let tables: Vec<_> = schema.tables.iter().map(|table| table.name.table.as_str()).collect();
    let rows = upstream.query_typed(MISLEADING, &[(&tables, Type::TEXT_ARRAY)]).await?;
    let mut found = rows.iter().map(|row| row.try_get(0)).collect::<Result<HashSet<String>, _>>()?;
    if let Some(name) = UNSPELT.split(' ').find(|name| found.contains(*name)) {
        let why = format!("this database has its own {name} for built-in types, or limits who may use it");
        return Err(Error::unsupported(why));
    }
    let keywords: Vec<_> = KEYWORDS.iter().filter(|(name, _)| found.contains(*name)).map(|(_, word)| *word).collect();
    found.extend(LOCAL_WORDS.split(' ').chain(keywords).map(str::to_owned));
    Ok(found)
}

impl Vetting {
    pub(crate) async fn new(client: Arc<Client>, schema: &Schema) -> Result<Self, Error> {
        let misleading = misleading(&client, schema).await?;
        Ok(Self { client, tables: schema.by_oid.keys().copied().collect(), misleading, roles: Mutex::default() })
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    pub(crate) fn means_the_same(&self, template: &[u8]) -> bool {
        !names(template).any(|name| self.misleading.contains(name))
    }

    /// `None` if the upstream has not been asked about this role yet.
    pub(crate) fn allows(&self, role: &str, template: &[u8], plan: &Plan) -> Option<bool> {
        let privileges = self.roles.lock().get(role).cloned()?;
        Some(plan.uses.iter().all(|table_use| {
            privileges.get(&table_use.table.oid).is_some_and(|denied| {
                // The server also refuses a column that is mentioned without mattering.
                denied.is_empty()
                    || !(denied.iter().any(|column| table_use.columns.contains(column))
                        || names(template).any(|name| name == "*" || denied.iter().any(|column| column == name)))
            })
        }))
    }

    pub(crate) async fn learn(&self, role: &str) -> Result<(), Error> {
        let rows = self.client.query_typed(PRIVILEGES, &[(&role, Type::TEXT), (&self.tables, Type::OID_ARRAY)]).await?;
        let privileges = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect::<Result<_, Error>>()?;
        let mut roles = self.roles.lock();
        if roles.len() >= MAX_ROLES {
            roles.clear();
        }
        roles.insert(role.to_owned(), Arc::new(privileges));
        Ok(())
    }
}
