//! A child that does not outlive the benchmark, and what Linux says that it uses.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Result;

/// `read` returns when the pipe closes, which the kernel sees to even if the benchmark is killed.
const WATCHDOG: &str = r#"trap '' HUP INT TERM; read -r _; kill -INT "$1""#;
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);
/// The unit of `/proc`, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);

pub struct Process {
    /// Reaped only after the watchdog has ended, so the id that it signals is never somebody else's.
    child: Child,
    watchdog: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, log: PathBuf) -> Result<Self> {
        let file = File::create_new(&log)?;
        let started = command.process_group(0).stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        let mut child = started.map_err(|error| format!("cannot run {}: {error}", command.get_program().display()))?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", WATCHDOG, "pglarder-bench", &child.id().to_string()])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .inspect_err(|_| drop(child.kill()))?;
        Ok(Self { child, watchdog, log })
    }

    pub fn log_tail(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    pub fn has_ended(&self) -> bool {
        stat(self.child.id()).first().is_none_or(|state| state == "Z")
    }

    /// With its children's, living or not.
    pub fn cpu(&self) -> Duration {
        let times = self.family().into_iter().flat_map(|id| stat(id).into_iter().skip(11).take(4));
        TICK * times.filter_map(|ticks| ticks.parse::<u32>().ok()).sum::<u32>()
    }

    /// In bytes, with its children's. What they share is counted once.
    pub fn resident(&self) -> u64 {
        let family = self.family();
        let private: u64 = family.iter().map(|&id| size(id, "RssAnon:")).sum();
        private + family.iter().map(|&id| size(id, "RssFile:") + size(id, "RssShmem:")).max().unwrap_or(0)
    }

    pub fn peak_resident(&self) -> u64 {
        size(self.child.id(), "VmHWM:")
    }

    fn family(&self) -> Vec<u32> {
        let (own, parent) = (self.child.id(), self.child.id().to_string());
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        ids.filter(|&id| id == own || stat(id).get(1) == Some(&parent)).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.watchdog.wait().ok();
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !self.has_ended() && Instant::now() < deadline {
            sleep(POLL);
        }
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// The fields that follow the program's name, from the state on.
fn stat(id: u32) -> Vec<String> {
    let text = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    text.rsplit(')').next().unwrap_or_default().split_whitespace().map(String::from).collect()
}

fn size(id: u32, field: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
    let kibibytes = text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
    kibibytes.unwrap_or(0_u64) << 10
}

/// What a command that has to succeed prints.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| format!("cannot run {program}: {error}"))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(text) } else { Err(format!("{program} failed:\n{text}").into()) }
}
