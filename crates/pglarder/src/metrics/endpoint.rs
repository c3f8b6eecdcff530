//! Just enough HTTP for `/metrics`, `/healthz` and `/readyz`: one request on each connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pglarder_invalidate::Cache;
use pglarder_proxy::Proxy;
use pglarder_wire::{Listener, Socket};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Metrics;

const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD: u64 = 16 << 10;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// However often readiness is asked for, the server is tried no more often than this.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";

pub(crate) struct Endpoint {
    metrics: Arc<Metrics>,
    cache: Arc<Cache>,
    proxy: Arc<Proxy>,
    retired: AtomicBool,
    /// When the server was last tried, and whether it answered.
    probe: Mutex<Option<(Instant, bool)>>,
}

impl Endpoint {
    pub(crate) fn new(metrics: Arc<Metrics>, cache: Arc<Cache>, proxy: Arc<Proxy>) -> Self {
        Self { metrics, cache, proxy, retired: false.into(), probe: Mutex::default() }
    }

    /// From now on it is not ready.
    pub(crate) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(crate) async fn serve(self: Arc<Self>, listener: Listener) {
        let mut open: VecDeque<JoinHandle<_>> = VecDeque::new();
        loop {
            let Ok(socket) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            open.retain(|exchange| !exchange.is_finished());
            // The oldest gives way, so that silent connections cannot fail a health check.
            if open.len() >= MAX_CONNECTIONS {
                open.pop_front().inspect(JoinHandle::abort);
            }
            open.push_back(tokio::spawn(timeout(EXCHANGE_TIMEOUT, Arc::clone(&self).exchange(socket))));
        }
    }

    async fn exchange(self: Arc<Self>, mut socket: Socket) -> io::Result<()> {
        let line = request_line(&mut socket).await?.unwrap_or_default();
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        let (status, body) = match words[..] {
            ["GET" | "HEAD", target, _] => self.answer(target.split('?').next().unwrap_or_default()).await,
            [_, _, _] => ("405 Method Not Allowed", "use GET\n".into()),
            _ => ("400 Bad Request", "this port speaks HTTP: try GET /metrics\n".into()),
        };
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if words.first() == Some(&"HEAD") { "" } else { &body },
        );
        socket.write_all(response.as_bytes()).await?;
        socket.shutdown().await
    }

    async fn answer(self: Arc<Self>, path: &str) -> (&'static str, String) {
        match path {
            "/metrics" => {
                // It walks every template, which would hold up the sessions on this thread.
                let page =
                    tokio::task::spawn_blocking(move || self.metrics.page(&self.cache, self.proxy.connections()));
                match page.await {
                    Ok(Ok(page)) => (OK, page),
                    _ => ("500 Internal Server Error", "the metrics could not be gathered\n".into()),
                }
            }
            "/healthz" => (OK, "ok\n".into()),
            "/readyz" if self.retired.load(Relaxed) => (UNAVAILABLE, "shutting down\n".into()),
            "/readyz" if self.reaches_upstream().await => (OK, "ready\n".into()),
            "/readyz" => (UNAVAILABLE, "the upstream server cannot be reached\n".into()),
            _ => ("404 Not Found", "there are /metrics, /healthz and /readyz\n".into()),
        }
    }

    async fn reaches_upstream(&self) -> bool {
        let mut probe = self.probe.lock().await;
        if let Some((_, reached)) = probe.filter(|(then, _)| then.elapsed() < PROBE_INTERVAL) {
            return reached;
        }
        let reached = matches!(timeout(PROBE_TIMEOUT, self.cache.upstream().connect()).await, Ok(Ok(_)));
        *probe = Some((Instant::now(), reached));
        reached
    }
}

/// Reads the whole head, since closing with input unread would reset the connection. `None` if it is cut or too long.
async fn request_line(socket: &mut Socket) -> io::Result<Option<String>> {
    let mut head = BufReader::new(socket.take(MAX_HEAD));
    let (mut first, mut line) = (Vec::new(), Vec::new());
    head.read_until(b'\n', &mut first).await?;
    while head.read_until(b'\n', &mut line).await? > 0 {
        if line.trim_ascii().is_empty() {
            return Ok(String::from_utf8(first).ok());
        }
        line.clear();
    }
    Ok(None)
}
