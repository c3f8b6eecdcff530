//! Finds the program under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

static BINARY: LazyLock<Result<PathBuf, String>> =
    LazyLock::new(|| env::var_os("PGLARDER_TEST_BINARY").map_or_else(build, |path| Ok(path.into())));

/// A command for the real binary, which inherits none of this environment's `PG*` variables but `PG_BIN`.
pub fn pglarder() -> Command {
    let mut command = Command::new(BINARY.as_ref().unwrap_or_else(|errors| panic!("cannot build pglarder:\n{errors}")));
    remove_variables(&mut command, &["PG"]);
    command.envs(env::var_os("PG_BIN").map(|directory| ("PG_BIN", directory))).stdin(Stdio::null());
    command
}

/// Cargo's target directory.
pub fn target_directory() -> PathBuf {
    profile_directory().parent().unwrap().into()
}

/// A test runs as `TARGET/PROFILE/deps/NAME`.
fn profile_directory() -> PathBuf {
    env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

/// Cargo builds no other package's binary for a test, and one that is merely present may be out of date.
fn build() -> Result<PathBuf, String> {
    let directory = profile_directory();
    let profile = directory.file_name().unwrap();
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["build", "--quiet", "--package", "pglarder", "--profile"]);
    cargo.arg(if profile == "debug" { "dev".as_ref() } else { profile });
    cargo.arg("--target-dir").arg(target_directory()).current_dir(Path::new(env!("CARGO_MANIFEST_DIR")));
    // Cargo set these for the test. Build scripts watch them, and would run again.
    remove_variables(&mut cargo, &["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]);
    let output = cargo.output().map_err(|error| error.to_string())?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    Ok(directory.join("pglarder"))
}

pub(crate) fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in env::vars_os() {
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
}
