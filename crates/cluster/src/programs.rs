//! Finds PostgreSQL's server programs, which most systems keep off the PATH.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::Error;

/// Where packages install a version: the parent directory, and what precedes the version in its children's names.
const VERSIONED: [(&str, &str); 5] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/opt/homebrew/opt", "postgresql@"),
    ("/usr/local/opt", "postgresql@"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

pub(crate) fn find(major: Option<u32>) -> Result<PathBuf, Error> {
    if let Some(chosen) = env::var_os("PG_BIN").filter(|value| !value.is_empty()) {
        let chosen = PathBuf::from(chosen);
        // The programs run in the cluster's directory, where a relative path would mean something else.
        return chosen.canonicalize().ok().filter(|path| has_server(path)).ok_or(Error::WrongDirectory(chosen));
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let wanted = newest_first().filter(|(version, _)| Some(*version) == major);
    (wanted.map(|(_, directory)| directory))
        .chain(from_pg_config())
        .chain(newest_first().map(|(_, directory)| directory))
        .chain(env::split_paths(&path))
        .chain([PathBuf::from("/usr/local/pgsql/bin")])
        .find(|directory| directory.is_absolute() && has_server(directory))
        .ok_or(Error::NotInstalled)
}

fn has_server(directory: &Path) -> bool {
    ["initdb", "postgres", "pg_ctl"].iter().all(|name| directory.join(name).is_file())
}

fn from_pg_config() -> Option<PathBuf> {
    let output = Command::new("pg_config").arg("--bindir").output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim_end().into())
}

fn newest_first() -> impl Iterator<Item = (u32, PathBuf)> {
    let mut found = Vec::new();
    for (parent, prefix) in VERSIONED {
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let version = name.to_str().and_then(|name| name.strip_prefix(prefix)?.parse::<u32>().ok());
            found.extend(version.map(|version| (version, entry.path().join("bin"))));
        }
    }
    found.sort();
    found.into_iter().rev()
}
