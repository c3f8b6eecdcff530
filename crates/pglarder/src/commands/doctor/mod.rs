//! `pglarder doctor`. It changes nothing.

mod report;
mod tables;

use pglarder_sql::quote_identifier;
use pglarder_upstream::{Objects, Server, survey};
use tokio_postgres::Client;

use self::report::{Report, Severity};
use super::scope::{self, All, Scope};
use super::{one_line, say};
use crate::config::Config;
use crate::error::Error;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    scope: Scope,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    let config = flags.scope.config()?;
    config.settings()?;
    let (mut report, mut first) = (Report::default(), true);
    flags.scope.each_database(&config, All::Cached, async |name, client| {
        let server = Server::inspect(&client).await?;
        if std::mem::take(&mut first) {
            say!("Server {}", config.upstream()?);
            check_server(&mut report, &config, &client, &server).await?;
        }
        say!("\nDatabase {}", one_line(name));
        check_database(&mut report, &config, &client, &server).await
    })?;
    report.conclude()
}

async fn check_server(report: &mut Report, config: &Config, client: &Client, server: &Server) -> Result<(), Error> {
    let version = format!("PostgreSQL {}.{}", server.version / 10_000, server.version % 10_000);
    for obstacle in server.obstacles() {
        report.obstacle(Severity::Error, obstacle);
    }
    if server.obstacles().is_empty() {
        report.fine(&format!("{version} can stream its changes to role {}", server.role));
    }
    if server.forgets_new_tables() {
        let problem = format!(
            "{version} can lose the changes of a table that is published while it is written, \
             so the proxy then restarts the stream, which empties the cache"
        );
        report.add(Severity::Warning, &problem, ["install the latest minor release, or run pglarder setup first"]);
    }
    match survey::open_login(client, config.upstream()?).await? {
        Some(obstacle) => report.obstacle(Severity::Warning, &obstacle),
        None => report.fine("found no trust or peer login for this host"),
    }
    if config.tls.cert.is_some() && survey::lacks_verifiers(client).await? {
        let problem = "both legs use TLS and the service role cannot read SCRAM verifiers, \
            so SCRAM logins fail unless clients set channel_binding=disable";
        let fix = format!(
            "GRANT SELECT (rolname, rolpassword) ON pg_catalog.pg_authid TO {};",
            quote_identifier(&server.role)
        );
        report.add(Severity::Warning, problem, [fix]);
    }
    if let Some(role) = &config.admin_role
        && !survey::has_role(client, role).await?
    {
        let fix = format!("CREATE ROLE {};", quote_identifier(role));
        report.add(Severity::Warning, "admin_role names no role, so only superusers can administer the cache", [fix]);
    }
    Ok(())
}

async fn check_database(report: &mut Report, config: &Config, client: &Client, server: &Server) -> Result<(), Error> {
    let options = &config.options;
    if !options.databases.allows(&server.database) {
        report.add(Severity::Error, "the rules exclude this database", ["change [databases] in the configuration"]);
        return Ok(());
    }
    let objects = Objects::inspect(client).await?;
    match objects.obstacle(server) {
        Some(obstacle) => report.obstacle(Severity::Error, &obstacle),
        None if objects.has_publication() => report.fine("the publication is in place"),
        None if options.create_objects => report.fine("the publication will be made on first use"),
        None => {
            let problem = "the publication is missing or has been altered, and create_objects is false";
            report.add(Severity::Error, problem, ["pglarder setup"]);
        }
    }
    if objects.guarded {
        report.fine("the event triggers are in place");
    } else if objects.is_silenced() {
        let problem =
            "event_triggers is off for the server, this database or a role, so the catalog is watched instead";
        let fixes = ["ALTER SYSTEM RESET event_triggers; -- or ALTER DATABASE or ALTER ROLE, wherever it is set"];
        report.add(Severity::Warning, problem, fixes);
    } else if options.create_objects && !objects.guard_statements().is_empty() {
        report.fine("the event triggers will be made on first use");
    } else {
        let problem = "there are no event triggers: DDL that bypasses the proxy shows only within max_staleness, \
            and if it drops a published table's key, that table's updates fail until it leaves the publication";
        report.add(Severity::Warning, problem, ["run pglarder setup once with a superuser in --upstream"]);
    }
    tables::check(report, options, &scope::allowed_relations(client, &options.tables).await?);
    Ok(())
}
