//! Cleans up after an owner that ends without running destructors.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};

use crate::Error;
use crate::account::Account;

/// `read` returns when the pipe closes, which the kernel sees to even if the owner is killed.
const SCRIPT: &str = r#"trap '' HUP INT TERM; read -r _; "$1" stop -D "$2/data" -m immediate; rm -rf -- "$2""#;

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
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.0.wait().ok();
    }
}
