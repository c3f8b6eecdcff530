//! A running proxy: the cache, its listeners, the console and the metrics, wired together.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_invalidate::Cache;
use pglarder_proxy::Proxy;
use pglarder_tables::Tables;
use pglarder_wire::{ListenAddress, Listener};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::console::{Console, Copies};
use crate::error::Error;
use crate::metrics::{Endpoint, Metrics};
use crate::refresh::{Refresher, Worker};
use crate::state::StateDir;

/// Accepting fails mostly for want of descriptors, which only time can cure.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
const COPIES_REMOVAL: Duration = Duration::from_secs(3);
const DRAIN_POLL: Duration = Duration::from_millis(10);

pub(crate) struct Service {
    cache: Arc<Cache>,
    proxy: Arc<Proxy>,
    console: Arc<Console>,
    metrics: Arc<Metrics>,
    endpoint: Arc<Endpoint>,
    addresses: Vec<ListenAddress>,
    acceptors: JoinSet<()>,
    tables: Arc<Tables>,
    refresher: Arc<Refresher>,
    refreshing: Worker,
    _state: Option<Arc<StateDir>>,
}

impl Service {
    /// Returns once every address is bound. The upstream server need not be up.
    pub(crate) async fn start(config: &Config, state: Option<Arc<StateDir>>) -> Result<Self, Error> {
        let (upstream, settings) = (config.upstream()?, config.settings()?);
        let mut listeners = Vec::new();
        for address in &config.listen {
            listeners.push(Listener::bind(address).await?);
        }
        let metrics = Arc::new(Metrics::new()?);
        let cache = Cache::new(upstream.clone(), config.options.clone(), metrics.clone());
        let directory =
            state.as_deref().map(StateDir::path).ok_or("cache tables need a state directory: see --state-dir");
        let tables = Tables::start(&cache, directory, config.cache_tables.clone(), metrics.clone()).await;
        let console = Arc::new(Console::new(Arc::clone(&cache), Arc::clone(&metrics), Arc::clone(&tables), config));
        let proxy = Proxy::new(Arc::clone(&cache), settings, metrics.clone(), console.clone());
        proxy.set_source(Arc::new(Copies(Arc::clone(&tables))));
        let endpoint = Arc::new(Endpoint::new(Arc::clone(&metrics), Arc::clone(&cache), Arc::clone(&proxy)));
        if let Some(address) = &config.metrics {
            let listener = Listener::bind(address).await?;
            tracing::info!(address = %listener.address(), "serving metrics");
            tokio::spawn(Arc::clone(&endpoint).serve(listener));
        }
        let refresher = Refresher::new(Arc::clone(&cache), Arc::clone(&metrics), config);
        proxy.set_refresher(refresher.clone());
        let refreshing = Worker::start(Arc::clone(&refresher), state.clone());
        let addresses = listeners.iter().map(|listener| listener.address().clone()).collect();
        let mut acceptors = JoinSet::new();
        for listener in listeners {
            tracing::info!(address = %listener.address(), %upstream, version = env!("CARGO_PKG_VERSION"), "listening");
            acceptors.spawn(accept(listener, Arc::clone(&proxy), Arc::clone(&metrics)));
        }
        Ok(Self {
            cache,
            proxy,
            console,
            metrics,
            endpoint,
            addresses,
            acceptors,
            tables,
            refresher,
            refreshing,
            _state: state,
        })
    }

    /// As bound, so with the real port where 0 was asked for.
    pub(crate) fn addresses(&self) -> &[ListenAddress] {
        &self.addresses
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// Changes nothing if it fails.
    pub(crate) fn reconfigure(&self, config: &Config) -> Result<(), Error> {
        self.proxy.reconfigure(config.settings()?);
        self.cache.reconfigure(config.options.clone());
        self.console.reconfigure(config);
        self.refresher.reconfigure(config);
        Ok(())
    }

    /// Takes no more clients, and waits for open transactions, up to the limit.
    pub(crate) async fn drain(mut self, limit: Duration) {
        self.endpoint.retire();
        self.acceptors.shutdown().await;
        self.proxy.drain();
        tracing::info!(connections = self.proxy.connections(), "shutting down");
        self.refreshing.stop().await;
        let emptied = async {
            while self.proxy.connections() > 0 {
                sleep(DRAIN_POLL).await;
            }
        };
        if timeout(limit, emptied).await.is_err() {
            tracing::warn!(connections = self.proxy.connections(), "shutdown_timeout has passed: closing what is left");
        }
        timeout(COPIES_REMOVAL, self.tables.stop()).await.ok();
    }
}

async fn accept(listener: Listener, proxy: Arc<Proxy>, metrics: Arc<Metrics>) {
    let mut complained: Option<Instant> = None;
    loop {
        match listener.accept().await {
            Ok(client) => drop(tokio::spawn(Arc::clone(&proxy).serve(client))),
            Err(error) => {
                metrics.accept_failed();
                if complained.is_none_or(|then| then.elapsed() > COMPLAINT_INTERVAL) {
                    tracing::warn!(address = %listener.address(), %error, "could not accept a connection");
                    complained = Some(Instant::now());
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
