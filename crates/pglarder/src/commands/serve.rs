//! `pglarder serve`.

use std::sync::Arc;

use pglarder_upstream::{service, survey};
use pglarder_wire::{ListenAddress, Upstream};

use super::Common;
use crate::config::{Config, Sources};
use crate::error::Error;
use crate::logs::Logs;
use crate::runtime;
use crate::service::Service;
use crate::signals::{Signal, Signals};
use crate::state::StateDir;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    common: Common,
    /// Where clients connect: host:port, or the path of a Unix socket. May be repeated [default: 127.0.0.1:6543]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Where to serve /metrics, /healthz and /readyz [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    #[arg(long, value_name = "DIR")]
    #[arg(help = "Where to keep what outlasts a restart [default: under $XDG_STATE_HOME/pglarder]")]
    state_dir: Option<String>,
}

impl Flags {
    pub(super) fn sources(&self) -> Sources {
        let sources = self.common.sources().flag("listen", &self.listen).flag("metrics", self.metrics.as_slice());
        sources.flag("state_dir", self.state_dir.as_slice())
    }
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    let sources = flags.sources();
    let config = sources.load()?;
    let logs = Logs::start(config.log_format, config.log_level)?;
    runtime::raise_descriptor_limit();
    runtime::run(config.threads, serve(&sources, &config, &logs))?
}

async fn serve(sources: &Sources, started_with: &Config, logs: &Logs) -> Result<(), Error> {
    // Before anything listens, since an unhandled SIGHUP ends the process.
    let mut signals = Signals::listen()?;
    let state = StateDir::of(started_with)?.map(Arc::new);
    let service = Service::start(started_with, state).await?;
    if let Some(address) = service.addresses().iter().find(|address| is_public(address)) {
        tokio::spawn(warn_of_open_logins(started_with.upstream()?.clone(), address.clone()));
    }
    let mut shutdown_timeout = started_with.shutdown_timeout;
    while signals.next().await == Signal::Reload {
        let reloaded = reload(sources, started_with, &service, logs);
        service.metrics().reloaded(reloaded.is_ok());
        match reloaded {
            Ok(config) => shutdown_timeout = config.shutdown_timeout,
            Err(error) => tracing::error!(%error, "keeping the old configuration"),
        }
    }
    tokio::select! {
        () = service.drain(shutdown_timeout) => {}
        () = signals.stop() => tracing::warn!("stopping at once on a second signal"),
    }
    Ok(())
}

fn reload(sources: &Sources, started_with: &Config, service: &Service, logs: &Logs) -> Result<Config, Error> {
    let config = sources.load()?;
    service.reconfigure(&config)?;
    let waiting = started_with.needs_restart_for(&config);
    if !waiting.is_empty() {
        tracing::warn!(keys = waiting.join(", "), "these keys take effect only after a restart");
    }
    logs.set_level(config.log_level);
    tracing::info!("reloaded the configuration");
    Ok(config)
}

/// A bound address holds an IP address, never a name.
fn is_public(address: &ListenAddress) -> bool {
    match address {
        ListenAddress::Tcp { host, .. } => !host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback()),
        ListenAddress::Unix(_) => false,
    }
}

async fn warn_of_open_logins(upstream: Upstream, address: ListenAddress) {
    let look = async { survey::open_login(&service::connect(&upstream, upstream.database()).await?, &upstream).await };
    match look.await {
        Ok(None) => {}
        Ok(Some(obstacle)) => tracing::warn!(%address, "listening beyond loopback, and {obstacle}"),
        Err(error) => {
            tracing::warn!(%address, %error, "listening beyond loopback, and could not check for trust or peer logins");
        }
    }
}
