//! Where values come from, and which of them wins.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::input::{Input, Raw};
use super::keys::{KEYS, Key};
use super::{Config, Invalid, file};

/// The flags of this run. The file and the variables are read at each [`Self::load`].
pub(crate) struct Sources {
    file: Option<PathBuf>,
    flags: HashMap<&'static str, Vec<String>>,
}

/// A configuration in the making, which remembers where each value came from.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) config: Config,
    places: HashMap<&'static str, String>,
}

impl Sources {
    pub(crate) fn new(file: Option<PathBuf>) -> Self {
        Self { file, flags: HashMap::new() }
    }

    /// The values of the flag that is named after this key.
    pub(crate) fn flag(mut self, key: &'static str, values: &[String]) -> Self {
        if !values.is_empty() {
            self.flags.insert(key, values.to_vec());
        }
        self
    }

    pub(crate) fn load(&self) -> Result<Config, Invalid> {
        self.load_with(|name| std::env::var_os(name))
    }

    pub(super) fn load_with(&self, environment: impl Fn(&str) -> Option<OsString>) -> Result<Config, Invalid> {
        // Compose files and unit files often leave a variable empty to mean that it is not set.
        let variable = |name: &str| environment(name).filter(|value| !value.is_empty());
        let mut draft = Draft::default();
        if let Some(path) = self.file.clone().or_else(|| variable("PGLARDER_CONFIG").map(PathBuf::from)) {
            file::apply(&path, &file::read(&path)?, &mut draft)?;
        }
        for key in KEYS {
            let name = key.variable();
            if let Some(values) = self.flags.get(key.name) {
                draft.set(key, Raw::Flag(values), Path::new(""), format!("--{}", key.name.replace('_', "-")))?;
            } else if let Some(value) = variable(&name) {
                let text = value.to_str().ok_or_else(|| Invalid(format!("{name}: its value is not UTF-8")))?;
                draft.set(key, Raw::Variable(text), Path::new(""), name)?;
            }
        }
        draft.finish()
    }
}

impl Draft {
    pub(super) fn set(&mut self, key: &Key, raw: Raw<'_>, directory: &Path, place: String) -> Result<(), Invalid> {
        (key.read)(&mut self.config, &Input { raw, directory }).map_err(|why| Invalid(format!("{place}: {why}")))?;
        self.places.insert(key.name, place);
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Config, Invalid> {
        match self.config.conflict() {
            Some((key, why)) => Err(Invalid(format!("{}: {why}", self.places.get(key).map_or(key, String::as_str)))),
            None => Ok(self.config),
        }
    }
}
