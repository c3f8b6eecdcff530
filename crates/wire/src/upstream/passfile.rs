//! libpq's password file: lines of `host:port:database:user:password`.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const SIZE_LIMIT: u64 = 1 << 20;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Entry {
    /// `None` for any database.
    pub database: Option<Vec<u8>>,
    pub password: Vec<u8>,
}

impl Entry {
    pub fn covers(&self, database: &str) -> bool {
        self.database.as_ref().is_none_or(|name| name == database.as_bytes())
    }
}

/// The lines for this server and role, in order. Like libpq, ignores a file that is missing or not private.
pub(super) fn read(path: &Path, host: &str, port: u16, user: &str) -> Vec<Entry> {
    let Ok(file) = fs::metadata(path) else { return Vec::new() };
    let shared = file.permissions().mode() & 0o077;
    if !file.is_file() || shared != 0 {
        tracing::warn!(path = %path.display(), "ignoring the password file: it must be a plain file with mode 0600");
        return Vec::new();
    }
    let mut text = Vec::new();
    if let Err(error) = File::open(path).and_then(|file| file.take(SIZE_LIMIT).read_to_end(&mut text)) {
        tracing::warn!(%error, path = %path.display(), "could not read the password file");
        return Vec::new();
    }
    let port = port.to_string();
    let lines = text.split(|byte| *byte == b'\n').filter(|line| !line.starts_with(b"#"));
    lines.filter_map(|line| entry(line.strip_suffix(b"\r").unwrap_or(line), host, &port, user)).collect()
}

fn entry(mut line: &[u8], host: &str, port: &str, user: &str) -> Option<Entry> {
    let [line_host, line_port, database, line_user] = [(); 4].map(|()| pattern(&mut line));
    let fits = |pattern: Option<Vec<u8>>, value: &str| pattern.is_none_or(|text| text == value.as_bytes());
    let password = field(&mut line);
    (fits(line_host, host) && fits(line_port, port) && fits(line_user, user) && !password.is_empty())
        .then_some(Entry { database, password })
}

/// The next field, or `None` for an unescaped `*`.
fn pattern(line: &mut &[u8]) -> Option<Vec<u8>> {
    let is_wildcard = line.starts_with(b"*:");
    Some(field(line)).filter(|_| !is_wildcard)
}

fn field(line: &mut &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    while let Some(&byte) = line.split_off_first() {
        match byte {
            b':' => break,
            b'\\' => text.push(line.split_off_first().copied().unwrap_or(byte)),
            _ => text.push(byte),
        }
    }
    text
}
