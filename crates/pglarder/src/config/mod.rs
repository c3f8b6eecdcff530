//! The configuration: flags over `PGLARDER_*` variables over a TOML file over the defaults.
//!
//! A new setting is a field here and a row in [`keys::KEYS`]. The row gives it its place in the file, its variable, its
//! checks and its line in `pglarder config`.

mod file;
mod input;
mod keys;
mod refresh;
mod sources;
#[cfg(test)]
mod tests;
pub(crate) mod units;
mod validity;

use std::path::PathBuf;
use std::time::Duration;

use pglarder_invalidate::Options;
use pglarder_proxy::{Prediction, Settings};
use pglarder_wire::{ListenAddress, ServerTls, Upstream};
use tracing::Level;

use self::keys::{Change, KEYS};
pub(crate) use self::keys::{MODES, PRECISIONS, name_of};
pub(crate) use self::refresh::Refresh;
pub(crate) use self::sources::Sources;
use crate::logs::LogFormat;

pub(crate) const DEFAULT_PORT: u16 = 6543;

/// What is wrong and where. It never quotes the connection string, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Invalid(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Cache,
    Shadow,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tls {
    pub(crate) cert: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) require: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) upstream: Option<Upstream>,
    pub(crate) listen: Vec<ListenAddress>,
    pub(crate) metrics: Option<ListenAddress>,
    pub(crate) threads: usize,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: Level,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) max_connections: usize,
    pub(crate) mode: Mode,
    pub(crate) verify: f64,
    pub(crate) admin_role: Option<String>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) cache_tables: pglarder_tables::Options,
    pub(crate) refresh: Refresh,
    pub(crate) tls: Tls,
    pub(crate) options: Options,
    pub(crate) prediction: Prediction,
}

impl Default for Config {
    fn default() -> Self {
        let settings = Settings::default();
        Self {
            upstream: None,
            listen: vec![ListenAddress::Tcp { host: "127.0.0.1".into(), port: DEFAULT_PORT }],
            metrics: None,
            threads: crate::runtime::default_threads(),
            log_format: LogFormat::Text,
            log_level: Level::INFO,
            shutdown_timeout: Duration::from_secs(25),
            max_connections: settings.max_connections,
            mode: Mode::Cache,
            verify: settings.verify,
            admin_role: None,
            state_dir: None,
            cache_tables: pglarder_tables::Options::default(),
            refresh: Refresh::default(),
            tls: Tls::default(),
            options: Options::default(),
            prediction: settings.prediction,
        }
    }
}

impl Config {
    pub(crate) fn upstream(&self) -> Result<&Upstream, Invalid> {
        let advice = "no upstream server: give --upstream postgres://role@host:5432/database, \
            or set PGLARDER_UPSTREAM, or `upstream` in the configuration file";
        self.upstream.as_ref().ok_or_else(|| Invalid(advice.into()))
    }

    /// Reads the certificate and its key anew.
    pub(crate) fn settings(&self) -> Result<Settings, Invalid> {
        let tls = match (&self.tls.cert, &self.tls.key) {
            (Some(cert), Some(key)) => {
                Some(ServerTls::load(cert, key, self.tls.require).map_err(|error| Invalid(error.to_string()))?)
            }
            _ => None,
        };
        Ok(Settings {
            tls,
            verify: self.verify,
            shadow: self.mode == Mode::Shadow,
            max_connections: self.max_connections,
            prediction: self.prediction,
        })
    }

    /// The keys in which `new` differs, and which a running proxy cannot change.
    pub(crate) fn needs_restart_for(&self, new: &Self) -> Vec<&'static str> {
        // What is shown of the upstream leaves out its password and options.
        let differs = |key: &keys::Key| {
            (key.show)(self) != (key.show)(new) || (key.name == "upstream" && self.upstream != new.upstream)
        };
        KEYS.iter().filter(|key| key.change == Change::Restart && differs(key)).map(|key| key.name).collect()
    }

    /// A file that gives this configuration, but for the upstream's password and options.
    pub(crate) fn to_toml(&self) -> String {
        let (mut lines, mut current) = (Vec::new(), "");
        for key in KEYS {
            let (section, name) = key.split();
            if std::mem::replace(&mut current, section) != section {
                lines.push(format!("\n[{section}]\n"));
            }
            lines.push(match (key.show)(self) {
                Some(value) => format!("{name} = {value}\n"),
                None => format!("# {name} is not set\n"),
            });
        }
        lines.extend(self.options.validity.iter().map(validity::show));
        lines.concat()
    }

    /// The key at fault, if two keys do not go together.
    fn conflict(&self) -> Option<(&'static str, &'static str)> {
        match self.tls {
            Tls { cert: Some(_), key: None, .. } => Some(("tls.cert", "it needs `tls.key` as well")),
            Tls { cert: None, key: Some(_), .. } => Some(("tls.key", "it needs `tls.cert` as well")),
            Tls { cert: None, require: true, .. } => Some(("tls.require", "it needs `tls.cert` and `tls.key`")),
            _ => None,
        }
    }
}

/// The candidate that `word` is most likely a slip for.
fn closest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST: usize = 64;
    let word: String = word.trim().to_lowercase().replace('-', "_").chars().take(LONGEST).collect();
    let leaf = |name: &'_ str| name.rsplit('.').next().unwrap_or_default().to_owned();
    let score = |name: &str| {
        let whole = strsim::normalized_damerau_levenshtein(&word, name);
        let related = leaf(&word) == leaf(name) || (word.len() > 3 && name.contains(&word));
        if related { 0.6 + whole / 3.0 } else { whole }
    };
    let scored = candidates.map(|name| (score(name), name)).filter(|(score, _)| *score >= 0.55);
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}
