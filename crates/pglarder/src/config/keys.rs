//! Every key: how it is read, how it is shown, and whether a running proxy can change it.

use std::fmt::Display;
use std::time::Duration;

use pglarder_invalidate::Precision;
use toml::Value;
use tracing::Level;

use self::Change::{Reload, Restart};
use super::input::{Input, name, parse};
use super::{Config, Mode, units};
use crate::logs::LogFormat;

pub(crate) const MODES: &[(&str, Mode)] = &[("cache", Mode::Cache), ("shadow", Mode::Shadow)];
pub(crate) const PRECISIONS: &[(&str, Precision)] =
    &[("table", Precision::Table), ("row", Precision::Row), ("poll", Precision::Poll)];
const FORMATS: &[(&str, LogFormat)] = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
const LEVELS: &[(&str, Level)] = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
];

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_hours(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Reload,
    Restart,
}

pub(super) struct Key {
    /// `section.key` for a key in a section.
    pub(super) name: &'static str,
    pub(super) change: Change,
    pub(super) read: fn(&mut Config, &Input<'_>) -> Result<(), String>,
    /// `None` when it is not set.
    pub(super) show: fn(&Config) -> Option<Value>,
}

impl Key {
    /// The section, which is empty at the top of the file, and the name within it.
    pub(super) fn split(&self) -> (&'static str, &'static str) {
        self.name.split_once('.').unwrap_or(("", self.name))
    }

    pub(super) fn variable(&self) -> String {
        format!("PGLARDER_{}", self.name.replace('.', "_").to_uppercase())
    }
}

/// Each row is the key, its [`Change`], its field, what reads it from an [`Input`], and what shows it.
macro_rules! keys {
    ($($name:literal, $change:ident, $($field:ident).+, |$input:ident| $read:expr, |$value:ident| $show:expr;)*) => {
        &[$(Key {
            name: $name,
            change: $change,
            read: |config, $input| {
                config.$($field).+ = $read;
                Ok(())
            },
            show: |config| {
                let $value = &config.$($field).+;
                Option::<Value>::from($show)
            },
        },)*]
    };
}

/// The keys outside any section come first, as they have to in a file.
pub(super) const KEYS: &[Key] = keys! {
    "upstream", Restart, upstream, |input| Some(input.parsed()?), |value| value.as_ref().map(text);
    "listen", Restart, listen, |input| at_least_one(input.list(parse)?)?, |value| list(value);
    "metrics", Restart, metrics, |input| Some(input.parsed()?), |value| value.as_ref().map(text);
    "state_dir", Restart, state_dir, |input| Some(input.path()?), |value| value.as_ref().map(|path| text(path.display()));
    "threads", Restart, threads, |input| input.count(1..=256)?, |value| count(*value);
    "max_connections", Reload, max_connections, |input| input.count(1..=1_000_000)?, |value| count(*value);
    "shutdown_timeout", Reload, shutdown_timeout, |input| input.duration(Duration::ZERO..=HOUR)?, |value| duration(*value);
    "log_format", Restart, log_format, |input| input.choice(FORMATS)?, |value| text(name_of(FORMATS, value));
    "log_level", Reload, log_level, |input| input.choice(LEVELS)?, |value| text(name_of(LEVELS, value));
    "admin_role", Reload, admin_role, |input| Some(input.name()?), |value| value.as_ref().map(text);
    "mode", Reload, mode, |input| input.choice(MODES)?, |value| text(name_of(MODES, value));
    "verify", Reload, verify, |input| input.share()?, |value| Value::Float(*value);
    "max_memory", Reload, options.limits.max_bytes, |input| input.size(1 << 16..=1 << 44)?, |value| size(*value);
    "max_result", Reload, options.limits.max_result, |input| input.size(1 << 8..=1 << 30)?, |value| size(*value);
    "max_staleness", Reload, options.max_staleness,
        |input| input.duration(20 * MILLISECOND..=HOUR)?, |value| duration(*value);
    "invalidation", Reload, options.precision, |input| input.choice(PRECISIONS)?, |value| text(name_of(PRECISIONS, value));
    "poll_budget", Reload, options.poll_budget, |input| input.duration(MILLISECOND..=30 * SECOND)?, |value| duration(*value);
    "poll_allowance", Reload, options.poll_allowance,
        |input| input.duration(Duration::ZERO..=HOUR)?, |value| duration(*value);
    "release_after", Reload, options.release_after,
        |input| input.duration(100 * MILLISECOND..=365 * 24 * HOUR)?, |value| duration(*value);
    "create_objects", Reload, options.create_objects, |input| input.boolean()?, |value| Value::Boolean(*value);
    "cache_database", Restart, cache_tables.server, |input| Some(input.parsed()?), |value| value.as_ref().map(text);
    "cache_table_size", Restart, cache_tables.max_bytes, |input| input.size(1 << 12..=1 << 44)?, |value| size(*value);

    "tls.cert", Reload, tls.cert, |input| Some(input.path()?), |value| value.as_ref().map(|path| text(path.display()));
    "tls.key", Reload, tls.key, |input| Some(input.path()?), |value| value.as_ref().map(|path| text(path.display()));
    "tls.require", Reload, tls.require, |input| input.boolean()?, |value| Value::Boolean(*value);

    "refresh.enabled", Reload, refresh.enabled, |input| input.boolean()?, |value| Value::Boolean(*value);
    "refresh.min_cost", Reload, refresh.scheduler.min_cost,
        |input| input.duration(MILLISECOND..=HOUR)?, |value| duration(*value);
    "refresh.connections", Reload, refresh.scheduler.connections, |input| input.count(1..=64)?, |value| count(*value);
    "refresh.max_load", Reload, refresh.scheduler.max_load, |input| input.count(1..=1_000_000)?, |value| count(*value);
    "refresh.timeout", Reload, refresh.timeout, |input| input.duration(MILLISECOND..=HOUR)?, |value| duration(*value);
    "refresh.warm_restart", Reload, refresh.warm_restart, |input| input.boolean()?, |value| Value::Boolean(*value);

    "prediction.containment", Reload, prediction.containment, |input| input.boolean()?, |value| Value::Boolean(*value);
    "prediction.prefetch", Reload, prediction.prefetch, |input| input.boolean()?, |value| Value::Boolean(*value);
    "prediction.union", Reload, prediction.union, |input| input.boolean()?, |value| Value::Boolean(*value);
    "prediction.remainder", Reload, prediction.remainder, |input| input.boolean()?, |value| Value::Boolean(*value);
    "prediction.budget", Reload, prediction.budget, |input| input.count(0..=1_000_000)?, |value| count(*value);
    "prediction.min_latency", Reload, prediction.min_latency,
        |input| input.duration(Duration::ZERO..=HOUR)?, |value| duration(*value);
    "prediction.max_cost", Reload, prediction.max_cost,
        |input| input.duration(MILLISECOND..=60 * SECOND)?, |value| duration(*value);

    "databases.include", Reload, options.databases.include, |input| input.list(name)?, |value| list(value);
    "databases.exclude", Reload, options.databases.exclude, |input| input.list(name)?, |value| list(value);
    "roles.include", Reload, options.roles.include, |input| input.list(name)?, |value| list(value);
    "roles.exclude", Reload, options.roles.exclude, |input| input.list(name)?, |value| list(value);
    "tables.include", Reload, options.tables.include, |input| input.list(name)?, |value| list(value);
    "tables.exclude", Reload, options.tables.exclude, |input| input.list(name)?, |value| list(value);
};

pub(crate) fn name_of<T: PartialEq>(choices: &[(&'static str, T)], value: &T) -> &'static str {
    choices.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name)
}

fn at_least_one<T>(items: Vec<T>) -> Result<Vec<T>, String> {
    if items.is_empty() { Err("the list cannot be empty".into()) } else { Ok(items) }
}

fn text(value: impl Display) -> Value {
    Value::String(value.to_string())
}

fn list(values: &[impl Display]) -> Value {
    Value::Array(values.iter().map(text).collect())
}

fn count(value: usize) -> Value {
    Value::Integer(i64::try_from(value).unwrap_or(i64::MAX))
}

fn duration(value: Duration) -> Value {
    text(units::duration(value))
}

fn size(bytes: usize) -> Value {
    text(units::exact_size(bytes as u64))
}
