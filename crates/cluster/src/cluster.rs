use std::fmt::Write;
use std::fs::{self, File, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;

use crate::account::Account;
use crate::watchdog::Watchdog;
use crate::{Builder, Error, programs};

const START_TIMEOUT: Duration = Duration::from_mins(1);
const POLL: Duration = Duration::from_millis(5);
/// A Unix socket's whole path has to fit in about 100 bytes.
const LONGEST_PARENT: usize = 70;

/// A running PostgreSQL server whose superuser is `postgres`. Dropping it stops the server and removes its files.
#[derive(Debug)]
pub struct Cluster {
    programs: PathBuf,
    account: Account,
    port: u16,
    server: Mutex<Option<Child>>,
    watchdog: Watchdog,
    directory: TempDir,
}

/// A loopback port that was free a moment ago.
pub fn free_port() -> Result<u16, Error> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
    Ok(address.map_err(Error::io("find a free loopback port"))?.port())
}

impl Cluster {
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Starts a cluster with the default settings.
    pub fn start() -> Result<Self, Error> {
        Self::builder().start()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, user: &str, database: &str) -> String {
        format!("postgres://{}@127.0.0.1:{}/{}", percent_encode(user), self.port, percent_encode(database))
    }

    /// The private directory. It holds the server's Unix socket, so it serves as a `host`.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data_directory(&self) -> PathBuf {
        self.directory().join("data")
    }

    /// The path of one of the programs that came with this server, such as `psql` or `pgbench`.
    pub fn program(&self, name: &str) -> PathBuf {
        self.programs.join(name)
    }

    /// Runs a program as the server's user, in the private directory. An absolute path names any other program.
    pub fn command(&self, name: &str) -> Command {
        let mut command = self.account.command(&self.program(name));
        command.current_dir(self.directory()).stdin(Stdio::null());
        command
    }

    /// Writes a file in the data directory that only the server's user can read, and returns its path.
    pub fn install(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf, Error> {
        if Path::new(name).file_name().is_none_or(|plain| plain != name) {
            return Err(Error::FileName(name.into()));
        }
        let path = self.data_directory().join(name);
        self.account.write(&path, contents.as_ref())?;
        Ok(path)
    }

    /// What the server has logged since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Shuts the server down cleanly, if it runs. Its data stays for [`Self::restart`].
    pub fn stop(&self) -> Result<(), Error> {
        self.shut_down("fast")
    }

    /// Ends the server without a checkpoint, so that it has to recover when it is restarted.
    pub fn crash(&self) -> Result<(), Error> {
        self.shut_down("immediate")
    }

    /// Stops the server if it runs, and starts it on the same port.
    pub fn restart(&self) -> Result<(), Error> {
        self.stop()?;
        self.launch()
    }

    pub(crate) fn create(parent: Option<&Path>, major: Option<u32>) -> Result<Self, Error> {
        let programs = programs::find(major)?;
        let directory = private_directory(parent)?;
        let account = Account::adopt(directory.path())?;
        let watchdog = Watchdog::start(account, &programs.join("pg_ctl"), directory.path())?;
        Ok(Self { programs, account, port: 0, server: Mutex::new(None), watchdog, directory })
    }

    pub(crate) fn initialise(&self, initdb_arguments: &[String]) -> Result<(), Error> {
        let mut arguments = vec!["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"];
        arguments.extend(initdb_arguments.iter().map(String::as_str));
        self.run("initdb", &arguments)
    }

    pub(crate) fn copy(&self, original: &Path) -> Result<(), Error> {
        self.complete("cp", self.command("/bin/cp").arg("-Rp").arg(original).arg(self.data_directory()))
    }

    pub(crate) fn start_on(&mut self, port: u16) -> Result<(), Error> {
        self.port = port;
        self.launch()
    }

    fn launch(&self) -> Result<(), Error> {
        self.account.write(&self.log_path(), b"")?;
        let log = File::options().append(true).open(self.log_path()).map_err(Error::io("open the server's log"))?;
        let mut command = self.command("postgres");
        command.arg("-D").arg(self.data_directory()).arg("-k").arg(self.directory());
        // Its own process group keeps a terminal's Ctrl-C away: the owner decides when the server stops.
        command.args(["-p", &self.port.to_string()]).process_group(0).stdout(Stdio::null()).stderr(log);
        let mut slot = self.server.lock().unwrap_or_else(PoisonError::into_inner);
        let server = slot.insert(command.spawn().map_err(Error::io("run postgres"))?);
        self.watchdog.watch(Some(server.id()));
        let deadline = Instant::now() + START_TIMEOUT;
        while !self.is_ready(server) {
            if server.try_wait().map_err(Error::io("wait for postgres"))?.is_some() {
                return Err(Error::Failed { program: "postgres", output: self.log() });
            }
            if Instant::now() > deadline {
                return Err(Error::Timeout { log: self.log() });
            }
            thread::sleep(POLL);
        }
        Ok(())
    }

    /// The first line of the lock file is the server's process id, and the eighth its state.
    fn is_ready(&self, server: &Child) -> bool {
        let text = fs::read_to_string(self.data_directory().join("postmaster.pid")).unwrap_or_default();
        let mut lines = text.lines().map(str::trim);
        lines.next() == Some(&server.id().to_string()) && matches!(lines.nth(6), Some("ready" | "standby"))
    }

    fn shut_down(&self, mode: &str) -> Result<(), Error> {
        let mut slot = self.server.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(server) = slot.as_mut() else { return Ok(()) };
        if server.try_wait().map_err(Error::io("wait for postgres"))?.is_none() {
            self.run("pg_ctl", &["stop", "--no-wait", "--mode", mode])?;
            server.wait().map_err(Error::io("wait for postgres"))?;
        }
        self.watchdog.watch(None);
        *slot = None;
        Ok(())
    }

    fn run(&self, program: &'static str, arguments: &[&str]) -> Result<(), Error> {
        self.complete(program, self.command(program).arg("-D").arg(self.data_directory()).args(arguments))
    }

    fn complete(&self, program: &'static str, command: &mut Command) -> Result<(), Error> {
        let action = format!("run {} in {}", command.get_program().display(), self.directory().display());
        let output = command.output().map_err(Error::io(action))?;
        if output.status.success() {
            return Ok(());
        }
        Err(Error::Failed { program, output: String::from_utf8_lossy(&output.stderr).into_owned() })
    }

    fn log_path(&self) -> PathBuf {
        self.directory().join("server.log")
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // If this fails the watchdog tries again.
        self.crash().ok();
    }
}

fn private_directory(parent: Option<&Path>) -> Result<TempDir, Error> {
    let parent = (parent.map(Path::to_owned).into_iter().chain([env::temp_dir()]))
        .find(|path| path.is_absolute() && path.as_os_str().len() <= LONGEST_PARENT)
        .unwrap_or_else(|| "/tmp".into());
    tempfile::Builder::new()
        .prefix("pglarder-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(&parent)
        .map_err(Error::io(format!("make a directory in {}", parent.display())))
}

fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            write!(encoded, "%{byte:02X}").ok();
        }
        encoded
    })
}
