//! The PostgreSQL that holds the copies, and the making of a database in it that behaves as the upstream's does.

use std::path::{Path, PathBuf};

use pglarder_cluster::Cluster;
use pglarder_sql::{quote_identifier, quote_literal};
use pglarder_upstream::service;
use pglarder_wire::Upstream;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::Error;
use crate::schema::Schema;

/// Local queries run as this role, which can read the copies and nothing else.
pub(crate) const READER: &str = "pglarder_reader";

const SETTINGS: [(&str, &str); 7] = [
    ("listen_addresses", ""),
    ("wal_level", "minimal"),
    ("max_wal_senders", "0"),
    ("shared_buffers", "128MB"),
    ("max_connections", "200"),
    ("autovacuum_naptime", "10s"),
    // An error's line would hold a client's values, in a file that nothing rotates.
    ("log_min_messages", "fatal"),
];

/// What has to be equal on both sides, by name. The JSON stands in for columns that only some versions have.
const TRAITS: &str = "
    SELECT ARRAY[(current_setting('server_version_num')::int / 10000)::text, pg_encoding_to_char(encoding),
                 datcollate::text, datctype::text, coalesce(j->>'datlocprovider', 'c'),
                 coalesce(j->>'datlocale', j->>'daticulocale', ''), coalesce(j->>'daticurules', ''),
                 coalesce(j->>'datcollversion', ''),
                 (SELECT coalesce(string_agg(collname || ' ' || coalesce(pg_collation_actual_version(oid), ''), ', '
                                             ORDER BY collname), '')
                  FROM pg_collation WHERE collname::text = ANY ($1) AND collnamespace = 'pg_catalog'::regnamespace
                    AND collencoding IN (-1, d.encoding))]
    FROM pg_database d, to_jsonb(d) j WHERE datname = current_database()";
const TRAIT_NAMES: [&str; 9] = [
    "major version",
    "encoding",
    "LC_COLLATE",
    "LC_CTYPE",
    "locale provider",
    "locale",
    "ICU rules",
    "collation version",
    "list of column collations",
];

pub(crate) struct Server {
    external: Option<Upstream>,
    /// Where the private one keeps its files.
    directory: PathBuf,
    private: Mutex<Option<Private>>,
}

struct Private {
    cluster: Cluster,
    address: Upstream,
    major: u32,
}

/// An empty database on the cache server.
pub(crate) struct Local {
    pub(crate) address: Upstream,
    pub(crate) name: String,
    pub(crate) client: Client,
}

impl Server {
    pub(crate) fn new(external: Option<Upstream>, directory: PathBuf) -> Self {
        Self { external, directory, private: Mutex::new(None) }
    }

    /// Replaces the database of this name. Fails if it could answer differently from `upstream`'s.
    pub(crate) async fn create(&self, name: &str, upstream: &Client, schema: &Schema) -> Result<Local, Error> {
        let columns = schema.tables.iter().flat_map(|table| &table.columns).filter(|column| column.copied);
        let collations: Vec<_> = columns.filter_map(|column| column.collation.as_deref()).collect();
        let wanted = traits(upstream, &collations).await?;
        let [major, encoding, collate, ctype, provider, locale, ..] = wanted.as_slice() else {
            return Err(Error::unavailable("the upstream did not describe its database"));
        };
        if encoding != "UTF8" {
            return Err(Error::unsupported(format!("cache tables need a UTF8 database, and this one is {encoding}")));
        }
        let (address, admin) = self.connect(major.parse().unwrap_or_default()).await?;
        compare(&wanted, &traits(&admin, &[]).await?, 1)?;
        let provider = match (provider.as_str(), major.as_str()) {
            (_, "14") => String::new(),
            ("i", _) => format!("LOCALE_PROVIDER icu ICU_LOCALE {}", quote_literal(locale)),
            ("b", _) => format!("LOCALE_PROVIDER builtin BUILTIN_LOCALE {}", quote_literal(locale)),
            _ => "LOCALE_PROVIDER libc".to_owned(),
        };
        let (quoted, collate, ctype) = (quote_identifier(name), quote_literal(collate), quote_literal(ctype));
        for sql in [
            "SET lock_timeout = '10s'".to_owned(),
            format!("DO 'BEGIN CREATE ROLE {READER}; EXCEPTION WHEN duplicate_object OR unique_violation THEN END'"),
            format!("DROP DATABASE IF EXISTS {quoted} WITH (FORCE)"),
            format!(
                "CREATE DATABASE {quoted} TEMPLATE template0 ENCODING UTF8 LC_COLLATE {collate} LC_CTYPE {ctype} {provider}"
            ),
            format!("REVOKE ALL ON DATABASE {quoted} FROM PUBLIC"),
        ] {
            admin.batch_execute(&sql).await.map_err(in_cache_database)?;
        }
        let client = service::connect(&address, name).await.map_err(in_cache_database)?;
        compare(&wanted, &traits(&client, &collations).await?, TRAIT_NAMES.len())?;
        Ok(Local { address, name: name.to_owned(), client })
    }

    /// Failing leaves only a database that the next one of its name replaces.
    pub(crate) async fn remove(&self, name: &str) {
        let private = self.private.lock().await.as_ref().map(|private| private.address.clone());
        if let Some(address) = self.external.clone().or(private)
            && let Ok(admin) = service::connect(&address, address.database()).await
        {
            let sql = format!("DROP DATABASE IF EXISTS {} WITH (FORCE)", quote_identifier(name));
            admin.batch_execute(&sql).await.ok();
        }
    }

    pub(crate) async fn stop(&self) {
        let private = self.private.lock().await.take();
        spawn_blocking(|| drop(private)).await.ok();
    }

    /// Starts the private server if there is none, or the last one no longer answers.
    async fn connect(&self, major: u32) -> Result<(Upstream, Client), Error> {
        if let Some(address) = &self.external {
            return Ok((
                address.clone(),
                service::connect(address, address.database()).await.map_err(in_cache_database)?,
            ));
        }
        let mut slot = self.private.lock().await;
        if let Some(private) = slot.as_ref().filter(|private| private.major == major)
            && let Ok(client) = service::connect(&private.address, "postgres").await
        {
            return Ok((private.address.clone(), client));
        }
        let (old, directory) = (slot.take(), self.directory.clone());
        let started = spawn_blocking(move || {
            drop(old);
            start(&directory, major)
        });
        let private = slot.insert(started.await.map_err(|error| Error::unavailable(error.to_string()))??);
        tracing::info!(directory = %private.cluster.directory().display(), "started the cache database");
        Ok((private.address.clone(), service::connect(&private.address, "postgres").await?))
    }
}

fn start(directory: &Path, major: u32) -> Result<Private, Error> {
    use std::os::unix::fs::PermissionsExt;

    let builder = SETTINGS.iter().fold(Cluster::builder().major(major), |it, (name, value)| it.setting(name, value));
    // Only a machine that went down leaves anything here.
    std::fs::remove_dir_all(directory).ok();
    let made = std::fs::create_dir(directory)
        .and_then(|()| std::fs::set_permissions(directory, std::fs::Permissions::from_mode(0o711)));
    // Under root the server runs as another user, whom a home directory keeps out.
    let cluster = (made.ok().and_then(|()| builder.clone().within(directory).start().ok()))
        .map_or_else(|| builder.start(), Ok)
        .map_err(|error| Error::unavailable(format!("cannot start the cache database: {error}")))?;
    let host = cluster.directory().to_string_lossy().replace('\\', r"\\").replace('\'', r"\'");
    let text = format!("host='{host}' port={} user=postgres dbname=postgres", cluster.port());
    let address = Upstream::parse_with(&text, |_| None).map_err(pglarder_upstream::Error::from)?;
    Ok(Private { cluster, address, major })
}

async fn traits(client: &Client, collations: &[&str]) -> Result<Vec<String>, Error> {
    Ok(client.query_typed_one(TRAITS, &[(&collations, Type::TEXT_ARRAY)]).await?.try_get(0)?)
}

fn compare(wanted: &[String], found: &[String], count: usize) -> Result<(), Error> {
    match TRAIT_NAMES.iter().zip(wanted.iter().zip(found)).take(count).find(|(_, (wanted, found))| wanted != found) {
        None => Ok(()),
        Some((name, (wanted, found))) => Err(Error::unsupported(format!(
            "the cache database could answer differently: its {name} is \"{found}\", and the upstream's is \"{wanted}\""
        ))),
    }
}

fn in_cache_database(error: impl Into<Error>) -> Error {
    Error::unavailable(format!("in the cache database: {}", error.into()))
}
