//! The databases and tables that `doctor`, `setup` and `teardown` act on.

use pglarder_invalidate::Rule;
use pglarder_sql::{Storage, Table};
use pglarder_upstream::service;
use pglarder_upstream::survey::{self, Relation};
use tokio_postgres::Client;

use super::{Common, one_line};
use crate::config::Config;
use crate::error::Error;
use crate::runtime;

#[derive(clap::Args)]
pub(super) struct Scope {
    #[command(flatten)]
    common: Common,
    /// Act on every database, not only the one in the URL
    #[arg(long)]
    all_databases: bool,
}

/// What `--all-databases` takes in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum All {
    /// Those that the rules allow, without the templates.
    Cached,
    Connectable,
}

impl Scope {
    pub(super) fn config(&self) -> Result<Config, Error> {
        Ok(self.common.sources().load()?)
    }

    /// Runs `act` on a service connection to each database. One that fails does not keep the others from their turn.
    pub(super) fn each_database(
        &self,
        config: &Config,
        all: All,
        mut act: impl AsyncFnMut(&str, Client) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let upstream = config.upstream()?;
        runtime::run(1, async {
            let first = service::connect(upstream, upstream.database()).await?;
            if !self.all_databases {
                return act(upstream.database(), first).await;
            }
            let mut failures = Vec::new();
            for (name, is_template) in survey::databases(&first).await? {
                if all == All::Cached && (is_template || !config.options.databases.allows(&name)) {
                    continue;
                }
                let visit = async { act(&name, service::connect(upstream, &name).await?).await };
                if let Err(error) = visit.await {
                    failures.push(one_line(&format!("database {name}: {error}")));
                }
            }
            if failures.is_empty() { Ok(()) } else { Err(Error::Failed(failures.join("\npglarder: "))) }
        })?
    }
}

/// The tables that a cached query may read. A partition or a child comes in with its parent, unless it is excluded.
pub(super) async fn allowed_relations(client: &Client, rule: &Rule) -> Result<Vec<Relation>, Error> {
    let unless_excluded = Rule { include: Vec::new(), exclude: rule.exclude.clone() };
    let mut relations = survey::relations(client).await?;
    relations.retain(|relation| {
        let own = table(relation);
        let ancestor =
            |(schema, name): &(String, String)| Table { schema: schema.clone(), name: name.clone(), ..own.clone() };
        let inherited = || relation.ancestors.iter().any(|names| rule.allows_table(&ancestor(names)));
        rule.allows_table(&own) || (unless_excluded.allows_table(&own) && inherited())
    });
    Ok(relations)
}

/// For the rules and the publication, which go by names and oids alone.
pub(super) fn table(relation: &Relation) -> Table {
    let (schema, name) = (relation.schema.clone(), relation.name.clone());
    Table { oid: relation.oid, schema, name, storage: Storage::Keyed, key: Vec::new() }
}
