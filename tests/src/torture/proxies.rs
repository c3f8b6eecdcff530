//! The two proxies, with every feature switched on.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pglarder_tests::{DATABASE, Proxy, SERVICE_ROLE};
use tempfile::TempDir;

use super::model::{MAX_STALENESS, PERIOD, Route};
use super::options::Plant;
use super::report::COUNTERS;
use super::run::Run;
use super::usage::Sample;

const CACHE_TABLES: [&str; 3] = [
    "CREATE CACHE TABLE stock WHERE place < 3",
    "CREATE CACHE TABLE lot ON DEMAND",
    "ALTER TABLE lot ADD CACHE KEY place",
];
const LOG_LINES_SHOWN: usize = 40;

pub struct Proxies<'a> {
    run: &'a Run,
    running: Mutex<[Option<Proxy>; 2]>,
    /// They outlast a proxy, so that the next has to find its cache tables and its costly queries there.
    states: [TempDir; 2],
}

impl<'a> Proxies<'a> {
    pub fn start(run: &'a Run) -> Self {
        let proxies = Self { run, running: Mutex::default(), states: [(); 2].map(|()| TempDir::new().unwrap()) };
        for route in Route::PROXIES {
            proxies.launch(route);
            let mut root = proxies.running()[route as usize].as_ref().unwrap().client("postgres");
            for definition in CACHE_TABLES {
                root.run(definition);
            }
        }
        proxies
    }

    pub fn launch(&self, route: Route) {
        let port = self.run.port(Route::Direct).unwrap();
        let proxy =
            Proxy::start(&format!("postgres://{SERVICE_ROLE}@127.0.0.1:{port}/{DATABASE}"), &self.config(route));
        self.run.set_port(route, Some(proxy.port()));
        self.running()[route as usize] = Some(proxy);
    }

    /// Adds the proxy's counters to the tally, and sends it SIGKILL.
    pub fn kill(&self, route: Route) {
        let Some(proxy) = self.running()[route as usize].take() else { return };
        self.run.set_port(route, None);
        if let Some(status) = proxy.exit_status() {
            return self
                .run
                .failure(format!("the {route:?} proxy ended by itself ({status}):\n{}", last_lines(&proxy)));
        }
        let counts = COUNTERS.map(|(_, series)| proxy.metric(series));
        for (total, count) in self.run.tally().counters.iter_mut().zip(counts) {
            *total += count;
        }
    }

    pub fn sample(&self, route: Route) -> Option<Sample> {
        Sample::take(self.running()[route as usize].as_ref()?.pid(), self.run.now())
    }

    pub fn show_logs(&self) {
        for (route, proxy) in Route::PROXIES.iter().zip(&*self.running()) {
            println!(
                "---- end of the {route:?} proxy's log ----\n{}",
                proxy.as_ref().map(last_lines).unwrap_or_default()
            );
        }
    }

    fn running(&self) -> MutexGuard<'_, [Option<Proxy>; 2]> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The cache is small, so that its filling cannot pass for a leak.
    fn config(&self, route: Route) -> String {
        let planted = self.run.options.plant == Some(Plant::Staleness);
        let staleness = if planted { MAX_STALENESS * 3600 } else { MAX_STALENESS };
        format!(
            "state_dir = '{}'
             max_memory = '2MiB'
             max_staleness = '{}ms'
             poll_allowance = '1h'
             prediction = {{ min_latency = '0s', max_cost = '1s' }}
             refresh = {{ min_cost = '5ms', connections = 1 }}
             validity = [{{ table = 'note', period = '{}ms' }}]",
            self.states[route as usize].path().display(),
            staleness.as_millis(),
            PERIOD.as_millis(),
        )
    }
}

fn last_lines(proxy: &Proxy) -> String {
    let log = proxy.log();
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
}
