//! Cleans up after an owner that ends without running destructors.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};

use crate::Error;
use crate::account::Account;

/// `read` fails when the pipe closes, which the kernel sees to even if the owner is killed. `pg_ctl` cannot find a
/// server whose directory somebody has removed, hence the process id.
const SCRIPT: &str = r#"trap '' HUP INT TERM; pid=; while read -r line; do pid=$line; done
"$1" stop -D "$2/data" -m immediate || [ -z "$pid" ] || kill -s QUIT "$pid"; rm -rf -- "$2""#;

/// A shell that stops the server and removes its directory once this value, or this process, is gone.
#[derive(Debug)]
pub(crate) struct Watchdog(Child);

impl Watchdog {
    pub(crate) fn start(account: Account, pg_ctl: &Path, directory: &Path) -> Result<Self, Error> {
        account
            .command(Path::new("/bin/sh"))
            .args(["-c", SCRIPT, "pglarder-cluster"])
            .args([pg_ctl, directory])
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .map(Self)
            .map_err(Error::io("run /bin/sh"))
    }

    /// Names the server's process, or says that there is none.
    pub(crate) fn watch(&self, server: Option<u32>) {
        if let Some(mut pipe) = self.0.stdin.as_ref() {
            let line = server.map_or_else(|| "\n".to_owned(), |id| format!("{id}\n"));
            pipe.write_all(line.as_bytes()).ok();
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.0.wait().ok();
    }
}
