//! What all cases share: the flags, the servers and the clock of the progress lines.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;
use std::{env, fmt, fs, thread};

use crate::Result;
use crate::contender::find;
use crate::flags::{Flags, Kind, Protocol};
use crate::pgbench::CLIENTS;
use crate::process::output;
use crate::server::{SETTINGS, Server};

pub struct Rig<'a> {
    pub flags: &'a Flags,
    pub binary: PathBuf,
    began: Instant,
    shared: OnceCell<Server>,
    for_pgpool: OnceCell<Server>,
    for_pglarder: OnceCell<Server>,
}

impl<'a> Rig<'a> {
    pub fn new(flags: &'a Flags) -> Result<Self> {
        if !fs::exists("/proc/self/stat")? {
            return Err("the benchmark reads CPU time and memory from /proc, so it needs Linux".into());
        }
        let binary = flags.binary.clone().unwrap_or(env::current_exe()?.with_file_name("pglarder"));
        let binary = binary.canonicalize().map_err(|error| format!("{}: {error}", binary.display()))?;
        let [shared, for_pgpool, for_pglarder] = Default::default();
        Ok(Self { flags, binary, began: Instant::now(), shared, for_pgpool, for_pglarder })
    }

    pub fn say(&self, progress: fmt::Arguments) {
        let seconds = self.began.elapsed().as_secs();
        eprintln!("[{}:{:02}] {progress}", seconds / 60, seconds % 60);
    }

    pub fn first_protocol(&self) -> Protocol {
        self.flags.protocols.first().copied().unwrap_or(Protocol::Simple)
    }

    /// The server for everybody who only reads.
    pub fn shared(&self) -> Result<&Server> {
        self.started(&self.shared)
    }

    /// The server that a contender writes to. Each cache has its own, so that it neither loses results to the others'
    /// writes nor spends their turns decoding them.
    pub fn writable(&self, kind: Kind) -> Result<&Server> {
        self.started(match kind {
            Kind::Pgpool => &self.for_pgpool,
            Kind::Pglarder => &self.for_pglarder,
            Kind::Direct | Kind::Pgbouncer | Kind::Floor => &self.shared,
        })
    }

    fn started<'s>(&self, cell: &'s OnceCell<Server>) -> Result<&'s Server> {
        if let Some(server) = cell.get() {
            return Ok(server);
        }
        self.say(format_args!("starting a PostgreSQL and loading the shop"));
        let server = Server::start()?;
        server.set_full_identity(true)?;
        Ok(cell.get_or_init(|| server))
    }

    /// What a reader needs to repeat the run, as a Markdown list.
    pub fn describe(&self) -> Result<String> {
        let mut programs = vec![self.binary.clone(), self.shared()?.cluster.program("postgres")];
        for (kind, name) in [(Kind::Pgbouncer, "pgbouncer"), (Kind::Pgpool, "pgpool")] {
            if self.flags.contenders.contains(&kind) {
                programs.push(find(name)?);
            }
        }
        let version = |program| Ok(output(Command::new(program).arg("--version"))?.lines().take(1).collect());
        let versions = programs.iter().map(version).collect::<Result<Vec<String>>>()?;
        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let model = cpus.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
        let command: Vec<_> = ["scripts/bench".into()].into_iter().chain(env::args().skip(1)).collect();
        let names = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let changed: Vec<_> = names.filter(|name| name.starts_with("PGLARDER_")).collect();
        let lines = [
            format!("Command: `{}`", command.join(" ")),
            format!("Machine: {} cores, {}", thread::available_parallelism()?, model.unwrap_or(env::consts::ARCH)),
            format!("Programs: {}", versions.join("; ")),
            format!("Load: `pgbench -n -c{CLIENTS} -j1`, {} × {} s each", self.flags.rounds, self.flags.seconds),
            format!("PostgreSQL: {}", SETTINGS.map(|(name, value)| format!("`{name}={value}`")).join(", ")),
            format!(
                "pglarder's settings: {}",
                if changed.is_empty() { "the defaults".into() } else { changed.join(", ") }
            ),
        ];
        Ok(lines.map(|line| format!("- {line}\n")).concat())
    }
}
