//! Takes a connection from its first byte to a session.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use pglarder_invalidate::Cache;
use pglarder_upstream::service;
use pglarder_wire::{Canceller, Error, Opening, Socket, Startup, Verifiers};
use tokio::sync::Semaphore;

use crate::driver::{Driver, Interrupts};
use crate::session::Session;
use crate::{Console, Observer, Predictor, Refresher, Settings, Source};

/// Connections that may be open beyond the limit, to be told about it or to cancel a query.
const OVERFLOW: usize = 256;
/// Service connections that logins may hold at once.
const VERIFIER_CONNECTIONS: usize = 4;

type Cancellable = (Canceller, Arc<Interrupts>);

pub struct Proxy {
    pub(crate) cache: Arc<Cache>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) console: Arc<dyn Console>,
    pub(crate) source: OnceLock<Arc<dyn Source>>,
    pub(crate) refresher: OnceLock<Arc<dyn Refresher>>,
    pub(crate) predictor: Arc<Predictor>,
    settings: RwLock<Settings>,
    /// `verify` as a threshold for a random number, and `shadow`: a hit reads them without the lock.
    check_below: AtomicU64,
    shadow: AtomicBool,
    draining: AtomicBool,
    connections: AtomicUsize,
    /// By the server's process id and secret key.
    sessions: Mutex<HashMap<Vec<u8>, Cancellable>>,
    verifier_connections: Semaphore,
}

struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A session's place among those that can be cancelled.
pub(crate) struct Listed {
    proxy: Arc<Proxy>,
    key: Vec<u8>,
}

impl Listed {
    /// Cancels what the server is running for this session, without a word to the session.
    pub(crate) fn interrupt(&self) -> impl Future<Output = ()> + Send + use<> {
        let (session, key) = (self.proxy.sessions.lock().get(&self.key).cloned(), self.key.clone());
        async move {
            if let Some((canceller, _)) = session
                && let Err(error) = canceller.cancel(&key).await
            {
                tracing::debug!(error = ?error.to_string(), "could not cancel a prefetch");
            }
        }
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.proxy.sessions.lock().remove(&self.key);
    }
}

impl Proxy {
    pub fn new(
        cache: Arc<Cache>,
        settings: Settings,
        observer: Arc<dyn Observer>,
        console: Arc<dyn Console>,
    ) -> Arc<Self> {
        let proxy = Self {
            cache,
            observer,
            console,
            source: OnceLock::new(),
            refresher: OnceLock::new(),
            predictor: Arc::default(),
            settings: RwLock::default(),
            check_below: 0.into(),
            shadow: false.into(),
            draining: false.into(),
            connections: 0.into(),
            sessions: Mutex::default(),
            verifier_connections: Semaphore::new(VERIFIER_CONNECTIONS),
        };
        proxy.reconfigure(settings);
        Arc::new(proxy)
    }

    /// Open sessions follow at once, except that they keep their certificates.
    pub fn reconfigure(&self, settings: Settings) {
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
        self.check_below.store((settings.verify * (f64::from(u32::MAX) + 1.0)) as u64, Relaxed);
        self.shadow.store(settings.shadow, Relaxed);
        self.predictor.reconfigure(settings.prediction);
        *self.settings.write() = settings;
    }

    /// There can be one, and it stays.
    pub fn set_source(&self, source: Arc<dyn Source>) {
        self.source.get_or_init(|| source);
    }

    /// There can be one, and it stays.
    pub fn set_refresher(&self, refresher: Arc<dyn Refresher>) {
        self.refresher.get_or_init(|| refresher);
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Ends each session as soon as it is outside a transaction.
    pub fn drain(&self) {
        self.draining.store(true, Release);
        self.sessions.lock().values().for_each(|(_, interrupts)| interrupts.wake());
    }

    /// Serves one connection to its end.
    pub async fn serve(self: Arc<Self>, client: Socket) {
        let others = self.connections.fetch_add(1, Relaxed);
        let _counted = Counted(&self.connections);
        let Settings { tls, max_connections, .. } = self.settings.read().clone();
        if others >= max_connections.saturating_add(OVERFLOW) {
            return;
        }
        // Boxed, so that the handshake's large state is freed when it ends.
        let opened = Box::pin(async {
            match pglarder_wire::open_holding(client, tls.as_ref()).await? {
                (Opening::Startup(startup), _) if others >= max_connections => {
                    startup.refuse("53300", "pglarder: too many clients already (max_connections)").await;
                }
                (Opening::Startup(startup), _) => return self.log_in(startup).await.map(Some),
                // The client takes the closing of its socket to mean that the server has the request.
                (Opening::Cancel(key), _socket) => self.cancel(&key).await?,
                (Opening::Closed, _) => {}
            }
            Ok(None)
        });
        match opened.await {
            Ok(Some(mut driver)) => driver.run().await,
            Ok(None) => {}
            Err(error) => tracing::debug!(error = ?error.to_string(), "a connection ended before its login"),
        }
    }

    async fn log_in(self: &Arc<Self>, startup: Startup) -> Result<Box<Driver>, Error> {
        let name = str::from_utf8(startup.database()).ok().map(str::to_owned);
        let (replication, sets_triggers) = (startup.is_replication(), startup.may_set("event_triggers"));
        let logged_in = startup.log_in(self.cache.upstream(), self.as_ref()).await?;
        let database = name.and_then(|name| self.cache.database(&name));
        let session = database.map(|database| Session::new(Arc::clone(self), database, replication, sets_triggers));
        Ok(Box::new(Driver::new(Arc::clone(self), logged_in, session)))
    }

    async fn cancel(&self, key: &[u8]) -> Result<(), Error> {
        let session = self.sessions.lock().get(key).cloned();
        // The keys are the server's own, so a request that a load balancer sent to the wrong proxy still works.
        let Some((canceller, interrupts)) = session else { return self.cache.upstream().cancel(key).await };
        interrupts.cancel();
        let sent = canceller.cancel(key).await;
        interrupts.wake();
        sent
    }

    pub(crate) fn list(self: &Arc<Self>, key: Vec<u8>, canceller: Canceller, interrupts: Arc<Interrupts>) -> Listed {
        self.sessions.lock().insert(key.clone(), (canceller, interrupts));
        Listed { proxy: Arc::clone(self), key }
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Acquire)
    }

    pub(crate) fn is_shadow(&self) -> bool {
        self.shadow.load(Relaxed)
    }

    /// Whether a hit that drew this random number is to be checked.
    pub(crate) fn checks(&self, draw: u32) -> bool {
        self.is_shadow() || u64::from(draw) < self.check_below.load(Relaxed)
    }
}

impl Verifiers for Proxy {
    fn scram_verifier<'a>(
        &'a self,
        role: &'a str,
    ) -> Pin<Box<dyn Future<Output = Result<Option<String>, String>> + Send + 'a>> {
        Box::pin(async move {
            let _turn = self.verifier_connections.acquire().await;
            let upstream = self.cache.upstream();
            let client = service::connect(upstream, upstream.database()).await.map_err(|error| error.to_string())?;
            service::verifier(&client, role).await.map_err(|error| error.to_string())
        })
    }
}
