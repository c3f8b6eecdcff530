//! Logs, as text or JSON, on standard error.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

pub(crate) struct Logs(reload::Handle<Targets, Registry>);

impl Logs {
    pub(crate) fn start(format: LogFormat, level: Level) -> Result<Self, Error> {
        let (filter, handle) = reload::Layer::new(ours(level));
        let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let lines = match format {
            LogFormat::Text => lines.with_ansi(colour).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing::subscriber::set_global_default(Registry::default().with(filter).with(lines))
            .map_err(|error| Error::Failed(format!("could not start logging: {error}")))?;
        Ok(Self(handle))
    }

    pub(crate) fn set_level(&self, level: Level) {
        // It fails only once the subscriber is gone, and the global one never goes.
        self.0.reload(ours(level)).ok();
    }
}

/// Libraries stay silent at every level: the driver's debug lines hold parameter values.
fn ours(level: Level) -> Targets {
    Targets::new().with_target("pglarder", level)
}
