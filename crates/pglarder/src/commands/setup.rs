//! `pglarder setup`.

use pglarder_upstream::survey::{Identity, Kind, Relation};
use pglarder_upstream::{Objects, Server, publication};
use tokio_postgres::Client;

use super::say;
use super::scope::{self, All, Scope};
use super::script::{Script, comment};
use crate::config::Config;
use crate::error::Error;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    script: Script,
    /// Also set REPLICA IDENTITY FULL on the tables: finer invalidation and tables without a key, for more WAL
    #[arg(long)]
    replica_identity_full: bool,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    let config = flags.scope.config()?;
    flags.scope.each_database(&config, All::Cached, async |name, client| set_up(flags, &config, name, client).await)
}

async fn set_up(flags: &Flags, config: &Config, database: &str, mut client: Client) -> Result<(), Error> {
    if !config.options.databases.allows(database) {
        return Err(Error::Failed(format!("the [databases] rules exclude {database:?}")));
    }
    flags.script.begin(&client, database).await?;
    let (server, objects) = (Server::inspect(&client).await?, Objects::inspect(&client).await?);
    if let Some(obstacle) = server.unsupported().or_else(|| objects.obstacle(&server)) {
        return Err(Error::Upstream(obstacle.into()));
    }
    let guards = objects.guard_statements();
    if guards.is_empty() && !objects.guarded && !objects.is_silenced() {
        comment("No event triggers: they take a superuser, and a schema pglarder that is ours. See pglarder doctor.");
    }
    flags.script.run(&client, &[objects.publication_statements(), guards].concat()).await?;

    let (mut published, mut failed) = (0_usize, 0_usize);
    // One transaction for each step, so that no lock is held while another is waited for.
    for relation in scope::allowed_relations(&client, &config.options.tables).await? {
        match take_on(flags, &mut client, &relation).await {
            Ok(is_published) => published += usize::from(is_published),
            Err(error) if client.is_closed() => return Err(error),
            Err(error) => {
                comment(&format!("Failed on {}: {error}", relation.quoted));
                failed += 1;
            }
        }
    }
    comment(&format!(
        "Tables {}: {published}",
        if flags.script.dry_run { "that would be published" } else { "published" }
    ));
    for obstacle in server.obstacles() {
        comment(&format!("Nothing can be cached yet: {obstacle}"));
    }
    if failed == 0 { Ok(()) } else { Err(Error::Failed(format!("tables that could not be set up: {failed}"))) }
}

/// Says whether the table ends up in the publication.
async fn take_on(flags: &Flags, client: &mut Client, relation: &Relation) -> Result<bool, Error> {
    let name = &relation.quoted;
    let widen = flags.replica_identity_full && relation.may_be_full && relation.identity != Identity::Full;
    match relation.kind {
        Kind::Publishable | Kind::Keyless if widen => {
            flags.script.run(client, &[format!("ALTER TABLE ONLY {name} REPLICA IDENTITY FULL")]).await?;
        }
        Kind::Publishable => {}
        Kind::Keyless | Kind::Unstreamed => {
            let why = if relation.kind == Kind::Keyless {
                "has no usable replica identity"
            } else {
                "is unlogged or foreign"
            };
            comment(&format!("Left out: {name} {why}"));
            return Ok(false);
        }
        Kind::Partitioned | Kind::Materialized => return Ok(false),
    }
    if relation.published {
        return Ok(true);
    }
    say!("ALTER PUBLICATION pglarder ADD TABLE ONLY {name};");
    if flags.script.dry_run {
        return Ok(true);
    }
    // This checks again, under the table's lock, that being published will not make its updates fail.
    match publication::publish(client, &scope::table(relation)).await.map_err(|error| flags.script.explain(error))? {
        Some(_) => Ok(true),
        None => Err(Error::Failed("it was altered meanwhile. Fix: try again".into())),
    }
}
