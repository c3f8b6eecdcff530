//! Fingerprints of what can change a result without showing in the stream.

use tokio_postgres::{Client, Statement};

use crate::objects::SILENCED;
use crate::publication::Membership;
use crate::{Error, Server};

/// Roles and owners: their commands fire no event trigger.
const PRIVILEGES: &[&str] = &[
    "row(oid, rolname, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles",
    "m::text FROM pg_auth_members m",
    "row(datname, datdba, datacl)::text FROM pg_database WHERE datname = current_database()",
    "oid || ':' || nspowner FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'",
    "oid || ':' || relowner FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm', 'f')",
    "oid || ':' || proowner FROM pg_proc WHERE oid >= 16384 AND NOT pg_is_other_temp_schema(pronamespace)",
];

/// Grants and row security. From version 17 any session of a superuser can keep the event triggers from reporting them.
const GRANTS: &[&str] = &[
    "concat(oid, relacl, relrowsecurity, relforcerowsecurity, CASE relkind WHEN 'v' THEN reloptions END) FROM pg_class
     WHERE oid >= 16384 AND relpersistence <> 't' AND relkind IN ('r', 'p', 'v', 'm', 'f')",
    "row(attrelid, attnum, attacl)::text FROM pg_attribute WHERE attrelid >= 16384 AND attacl IS NOT NULL",
    "row(oid, nspacl)::text FROM pg_namespace WHERE nspacl IS NOT NULL",
    "row(oid, proacl)::text FROM pg_proc WHERE proacl IS NOT NULL",
    "oid || ':' || xmin FROM pg_policy",
];
const FIRST_WITH_SILENCING: i32 = 170_000;

/// `DROP INDEX CONCURRENTLY` commits its first steps unreported, and may fail before its last.
const LAPSED_KEYS: &str = "indexrelid::text FROM pg_index WHERE indisunique AND NOT indisvalid";

/// Our own objects. The stream cannot be trusted once they have been tampered with.
const OBJECTS: &[&str] = &[
    "xmin::text FROM pg_publication WHERE pubname = 'pglarder'",
    "e.oid || ':' || e.xmin || ':' || f.xmin || {silenced}
     FROM pg_event_trigger e JOIN pg_proc f ON f.oid = e.evtfoid WHERE starts_with(evtname, 'pglarder_')",
];

/// The catalogs that DDL writes to, each with the column that names its schema or relation, if it has one.
const CATALOGS: &[(&str, Scope)] = &[
    ("pg_class", Scope::Schema("relnamespace")),
    ("pg_type", Scope::Schema("typnamespace")),
    ("pg_proc", Scope::Schema("pronamespace")),
    ("pg_constraint", Scope::Schema("connamespace")),
    ("pg_namespace", Scope::Schema("oid")),
    ("pg_attribute", Scope::Relation("attrelid")),
    ("pg_attrdef", Scope::Relation("adrelid")),
    ("pg_index", Scope::Relation("indrelid")),
    ("pg_inherits", Scope::Relation("inhrelid")),
    ("pg_policy", Scope::Relation("polrelid")),
    ("pg_rewrite", Scope::Relation("ev_class")),
    ("pg_trigger", Scope::Relation("tgrelid")),
    ("pg_operator", Scope::All),
    ("pg_cast", Scope::All),
    ("pg_enum", Scope::All),
    ("pg_aggregate", Scope::All),
    ("pg_opclass", Scope::All),
    ("pg_amop", Scope::All),
    ("pg_collation", Scope::All),
    ("pg_ts_config", Scope::All),
    ("pg_ts_config_map", Scope::All),
    ("pg_ts_dict", Scope::All),
];

enum Scope {
    Schema(&'static str),
    Relation(&'static str),
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    /// When it changes, no result or analysis can be kept.
    pub catalog: u64,
    /// When it changes, the stream has to start anew.
    pub objects: u64,
}

pub struct Watch {
    statement: Statement,
}

impl Watch {
    /// Without event triggers (`guarded` is false) the whole catalog is watched, which costs more.
    pub async fn prepare(client: &Client, server: &Server, guarded: bool) -> Result<Self, Error> {
        let mut catalog: Vec<String> = PRIVILEGES.iter().chain([&LAPSED_KEYS]).map(|part| (*part).to_owned()).collect();
        // Counts the memberships that have gone, so that adding a table changes nothing.
        catalog.push(
            "m::text FROM unnest($1::oid[]) m WHERE NOT EXISTS (SELECT FROM pg_publication_rel WHERE oid = m)".into(),
        );
        if !guarded {
            let temporary = "SELECT oid FROM pg_namespace WHERE nspname ~ '^pg_(toast_)?temp_'";
            catalog.extend(CATALOGS.iter().map(|(name, scope)| {
                let filter = match scope {
                    Scope::Schema(column) => format!("{column} NOT IN ({temporary})"),
                    Scope::Relation(column) => {
                        format!("{column} NOT IN (SELECT oid FROM pg_class WHERE relpersistence = 't')")
                    }
                    Scope::All => "true".to_owned(),
                };
                format!("xmin::text FROM {name} WHERE {filter}")
            }));
        } else if server.version >= FIRST_WITH_SILENCING {
            catalog.extend(GRANTS.iter().map(|part| (*part).to_owned()));
        }
        let sum = |parts: &[&str]| {
            let rows = parts.iter().map(|part| format!("SELECT {part}")).collect::<Vec<_>>().join(" UNION ALL ");
            format!(
                "(SELECT hashtextextended(concat(sum(hashtextextended(t COLLATE \"C\", 0))), 0) FROM ({rows}) AS parts(t))"
            )
        };
        let catalog: Vec<&str> = catalog.iter().map(String::as_str).collect();
        let objects = sum(OBJECTS).replace("{silenced}", SILENCED);
        Ok(Self { statement: client.prepare(&format!("SELECT {}, {objects}", sum(&catalog))).await? })
    }

    /// `members` are the publication's rows that results rely on, where no event trigger would report their loss.
    pub async fn read(&self, client: &Client, members: &[Membership]) -> Result<Fingerprint, Error> {
        let row = client.query_one(&self.statement, &[&members]).await?;
        Ok(Fingerprint {
            catalog: row.try_get::<_, i64>(0)?.cast_unsigned(),
            objects: row.try_get::<_, i64>(1)?.cast_unsigned(),
        })
    }
}
