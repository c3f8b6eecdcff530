//! The state directory: what a proxy keeps between runs. One process at a time holds it.

#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use pglarder_wire::{ListenAddress, Upstream};

use crate::config::Config;
use crate::error::Error;

/// Others may pass through, since a private server may run in a subdirectory as another user, but may not look.
const DIRECTORY_MODE: u32 = 0o711;
const FILE_MODE: u32 = 0o600;
const LOCK: &str = "lock";
const VERSION_FILE: &str = "version";
const VERSION: &str = "pglarder state 1\n";

#[derive(Debug)]
pub(crate) struct StateDir {
    path: PathBuf,
    /// The system lets go of it however the process ends.
    _lock: File,
}

impl StateDir {
    /// A directory that was asked for has to be usable. The default one need not be, and is then `None`.
    pub(crate) fn of(config: &Config) -> Result<Option<Self>, Error> {
        let open = |path: &Path| {
            Self::open(path).map_err(|error| format!("cannot use the state directory {}: {error}", path.display()))
        };
        if let Some(path) = &config.state_dir {
            return open(path).map(Some).map_err(Error::Failed);
        }
        let path = default_path(|name| std::env::var_os(name), config.upstream()?, &config.listen);
        let opened = path.ok_or_else(|| "neither XDG_STATE_HOME nor HOME is set".into()).and_then(|path| open(&path));
        Ok(opened.inspect_err(|why| tracing::warn!("nothing is kept between runs: {why}; see --state-dir")).ok())
    }

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(DIRECTORY_MODE).create(path)?;
        let metadata = fs::metadata(path)?;
        let is_ours = metadata.uid() == rustix::process::geteuid().as_raw();
        // The saved queries say which roles to act as. A mounted volume belongs to root, and is let pass.
        if !is_ours && metadata.uid() != 0 {
            return Err(io::Error::other("it belongs to another user"));
        }
        // A slip such as `--state-dir /tmp` must not change the mode of a directory that has other uses.
        let foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| ![LOCK, "version.new", "lost+found"].iter().any(|name| entry.file_name() == *name))
        };
        if !path.join(VERSION_FILE).exists() && fs::read_dir(path)?.any(foreign) {
            return Err(io::Error::other("it holds other files; name a new or empty directory"));
        }
        let lock = private().create(true).truncate(false).open(path.join(LOCK))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another pglarder holds it; give each proxy its own"),
            TryLockError::Error(error) => error,
        })?;
        let state = Self { path: path.to_owned(), _lock: lock };
        match state.read(VERSION_FILE, 256)? {
            None => state.write(VERSION_FILE, VERSION.as_bytes())?,
            Some(version) if version == VERSION.as_bytes() => {}
            Some(_) => return Err(io::Error::other("it was written by another version of pglarder")),
        }
        if is_ours {
            fs::set_permissions(path, Permissions::from_mode(DIRECTORY_MODE))?;
        }
        Ok(state)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// `None` if there is no such file.
    pub(crate) fn read(&self, name: &str, max_bytes: u64) -> io::Result<Option<Vec<u8>>> {
        let file = match File::open(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let metadata = file.metadata()?;
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other(format!("`{name}` belongs to another user")));
        }
        if metadata.len() > max_bytes {
            return Err(io::Error::other(format!("`{name}` is too large")));
        }
        let mut bytes = Vec::new();
        file.take(max_bytes).read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    /// A crash leaves the old contents or the new. Only one writer at a time may use a name.
    pub(crate) fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let draft = format!("{name}.new");
        self.remove(&draft)?;
        let mut file = private().create_new(true).open(self.path.join(&draft))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(self.path.join(draft), self.path.join(name))?;
        File::open(&self.path)?.sync_all()
    }

    /// A file that is not there counts as removed.
    pub(crate) fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Renames a file that cannot be used to `NAME.damaged`, in place of the last such, and warns of it.
    pub(crate) fn set_aside(&self, name: &str, why: &str) {
        let (file, aside) = (self.path.join(name), self.path.join(format!("{name}.damaged")));
        match fs::rename(&file, &aside) {
            Ok(()) => tracing::warn!(?file, ?aside, "a damaged state file was set aside: {why}"),
            Err(error) => tracing::warn!(?file, %error, "a damaged state file could not be set aside: {why}"),
        }
    }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(FILE_MODE);
    options
}

/// FNV-1a. Unlike the standard library's hashes, it stays the same from one build to the next.
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3))
}

fn default_path(
    variable: impl Fn(&str) -> Option<OsString>,
    upstream: &Upstream,
    listen: &[ListenAddress],
) -> Option<PathBuf> {
    let absolute = |name| variable(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
    let mut addresses: Vec<String> = listen.iter().map(ToString::to_string).collect();
    addresses.sort();
    let identity = format!("{}\0{}\0{}", upstream.host(), upstream.port(), addresses.join("\0"));
    Some(home.join("pglarder").join(format!("{:016x}", checksum(identity.as_bytes()))))
}
