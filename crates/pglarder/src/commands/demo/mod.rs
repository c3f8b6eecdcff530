//! `pglarder demo`.

mod tour;

use std::time::Duration;

use pglarder_cluster::Cluster;
use pglarder_sql::quote_literal;
use pglarder_wire::{ListenAddress, Upstream};
use tokio_postgres::{Client, NoTls};
use tracing::Level;

use super::say;
use crate::config::{Config, DEFAULT_PORT};
use crate::error::Error;
use crate::logs::{LogFormat, Logs};
use crate::runtime;
use crate::service::Service;
use crate::signals::Signals;

const LOOPBACK: &str = "127.0.0.1";
/// The ordinary role that owns the shop, and its database.
const SHOP: &str = "shop";
/// Other users of this machine can reach both ports, so only the shop's role gets in without a password.
const LOGINS: &str = "host shop shop 127.0.0.1/32 trust\nhost all all all scram-sha-256";

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Exit after the tour, and not on Ctrl-C
    #[arg(long)]
    once: bool,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    Logs::start(LogFormat::Text, Level::WARN)?;
    let (cluster, result) = runtime::run(runtime::default_threads(), async {
        let mut signals = Signals::listen()?;
        say!("Starting a private PostgreSQL with a small shop...");
        let cluster = Cluster::builder().hba(LOGINS).start()?;
        let result = tokio::select! {
            result = show(&cluster, flags.once) => result,
            _ = signals.next() => Ok(()),
        };
        Ok::<_, Error>((cluster, result))
    })??;
    // After the runtime, so that the proxy does not see its server go and complain.
    drop(cluster);
    say!("\nStopped PostgreSQL and removed its files.");
    result
}

async fn show(cluster: &Cluster, once: bool) -> Result<(), Error> {
    let mut config =
        Config { upstream: Some(stock(cluster).await?), admin_role: Some(SHOP.into()), ..Config::default() };
    let (service, port) = start(&mut config).await?;
    say!("PostgreSQL is on port {} with its files in {}.", cluster.port(), cluster.directory().display());
    say!("pglarder is on port {port}.");
    tour::run(&connect(LOOPBACK, port, SHOP).await?).await?;

    let on_path =
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|place| place.join("psql").is_file());
    let psql = if on_path { "psql".into() } else { cluster.program("psql") };
    say!("\n{}:\n", if once { "Without --once the demo keeps running, for you to try" } else { "Try it" });
    say!("    {} postgres://{SHOP}@{LOOPBACK}:{port}/{SHOP}\n", psql.display());
    say!("There, run a query twice, then SHOW CACHE LAST, SHOW CACHE TEMPLATES or EXPLAIN CACHE <query>.");
    if !once {
        say!("Ctrl-C stops the demo.");
        std::future::pending::<()>().await;
    }
    service.drain(Duration::from_secs(1)).await;
    Ok(())
}

/// Makes the shop, and returns the proxy's way in.
async fn stock(cluster: &Cluster) -> Result<Upstream, Error> {
    let root = connect(&cluster.directory().to_string_lossy(), cluster.port(), "postgres").await?;
    let password: String = root.query_one("SELECT gen_random_uuid()::text", &[]).await?.try_get(0)?;
    root.batch_execute(&format!("ALTER ROLE postgres PASSWORD {}; CREATE USER {SHOP}", quote_literal(&password)))
        .await?;
    root.batch_execute(&format!("CREATE DATABASE {SHOP} OWNER {SHOP}")).await?;
    connect(LOOPBACK, cluster.port(), SHOP).await?.batch_execute(include_str!("shop.sql")).await?;
    let url = format!("postgres://postgres:{password}@{LOOPBACK}:{}/{SHOP}?sslmode=disable", cluster.port());
    // The user's PG* variables are meant for some other server.
    Ok(Upstream::parse_with(&url, |_| None)?)
}

/// On the usual port if it is free, and else on any.
async fn start(config: &mut Config) -> Result<(Service, u16), Error> {
    if let Ok(service) = Service::start(config, None).await {
        return Ok((service, DEFAULT_PORT));
    }
    config.listen = vec![ListenAddress::Tcp { host: LOOPBACK.into(), port: 0 }];
    let service = Service::start(config, None).await?;
    match *service.addresses() {
        [ListenAddress::Tcp { port, .. }] => Ok((service, port)),
        _ => Err(Error::Failed("the proxy is not listening on a TCP port".into())),
    }
}

/// To the database that has the role's name.
async fn connect(host: &str, port: u16, role: &str) -> Result<Client, Error> {
    let (client, connection) = tokio_postgres::Config::new().host(host).port(port).user(role).connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
