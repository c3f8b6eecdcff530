//! The system user that the server runs as.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown, lchown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::Error;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Account {
    Current,
    /// PostgreSQL refuses to run as root.
    Other {
        uid: u32,
        gid: u32,
    },
}

impl Account {
    /// Chooses the account, and gives it `directory`, which this process has just made.
    pub(crate) fn adopt(directory: &Path) -> Result<Self, Error> {
        if fs::metadata(directory).map_err(Error::io("inspect the temporary directory"))?.uid() != 0 {
            return Ok(Self::Current);
        }
        let (uid, gid) = ["postgres", "nobody"]
            .into_iter()
            .find_map(|user| Some((id("-u", user)?, id("-g", user)?)))
            .ok_or(Error::NoAccount)?;
        lchown(directory, Some(uid), Some(gid)).map_err(Error::io("hand the temporary directory to the server"))?;
        Ok(Self::Other { uid, gid })
    }

    pub(crate) fn command(self, program: &Path) -> Command {
        let mut command = Command::new(program);
        if let Self::Other { uid, gid } = self {
            command.uid(uid).gid(gid);
        }
        command
    }

    /// Writes a file that only this account can read, as PostgreSQL demands of a private key.
    pub(crate) fn write(self, path: &Path, contents: &[u8]) -> Result<(), Error> {
        let write = || {
            // Always a new file: root must not follow a link in a directory that another user owns.
            fs::remove_file(path).ok();
            let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            if let Self::Other { uid, gid } = self {
                fchown(&file, Some(uid), Some(gid))?;
            }
            file.write_all(contents)
        };
        write().map_err(Error::io(format!("write {}", path.display())))
    }
}

fn id(flag: &str, user: &str) -> Option<u32> {
    let output = Command::new("id").args([flag, user]).output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().parse().ok()
}
