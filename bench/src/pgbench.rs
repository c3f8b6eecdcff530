//! Runs pgbench against one contender.

use std::fs;
use std::process::Command;
use std::time::Instant;

use crate::Result;
use crate::contender::{Contender, Counts};
use crate::flags::{Kind, Protocol};
use crate::process::{Process, output};
use crate::scripts::{Mix, Script};

pub const CLIENTS: u32 = 8;
/// The share of transactions whose latency is logged. Logging all would slow the fastest contenders most.
const SAMPLING: f64 = 0.25;
/// Connecting counts towards pgbench's time limit, and each new connection's first statements are slow.
const CLIENTS_A_SECOND: u32 = 125;
const LONGEST_LEAD_IN: u32 = 32;

#[derive(Clone)]
pub struct Load {
    pub mix: Mix,
    pub protocol: Protocol,
    pub clients: u32,
    pub strict: bool,
}

/// What one timed run measured.
pub struct Turn {
    pub throughput: f64,
    /// In milliseconds.
    pub latencies: Vec<f64>,
    pub counts: Counts,
    /// The share of one core.
    pub cpu: Option<f64>,
}

impl Load {
    pub fn new(mix: Mix, protocol: Protocol) -> Self {
        Self { mix, protocol, clients: CLIENTS, strict: false }
    }

    /// Runs every distinct read of the mix once, if the contender has a cache.
    pub fn warm(&self, contender: &Contender) -> Result<()> {
        if !matches!(contender.kind, Kind::Pglarder | Kind::Pgpool) {
            return Ok(());
        }
        // pglarder relays until it follows the tables' changes, which their first reads set going.
        self.run(contender, 1)?;
        for (script, _) in self.mix.iter().filter(|(script, _)| script.keys > 0) {
            let text = script.in_order(self.clients).ok_or("a read does not begin by drawing its key")?;
            let mut command = self.bare(contender);
            add(&mut command, contender, *script, &text, 1)?;
            let each = script.keys.div_ceil(self.clients);
            finish(command.args(["--define=step=0", &format!("--transactions={each}")]), contender)?;
        }
        Ok(())
    }

    pub fn run(&self, contender: &Contender, seconds: u32) -> Result<()> {
        finish(self.command(contender)?.arg(format!("--time={seconds}")), contender).map(drop)
    }

    pub fn measure(&self, contender: &Contender, seconds: u32) -> Result<Turn> {
        self.measure_after(self.clients / CLIENTS_A_SECOND, contender, seconds)
    }

    /// Leaves out the first `lead_in` seconds, and more if connecting takes longer.
    fn measure_after(&self, lead_in: u32, contender: &Contender, seconds: u32) -> Result<Turn> {
        let mut command = self.command(contender)?;
        command.arg(format!("--time={}", seconds + lead_in));
        command.args(["--log", "--log-prefix=latency", &format!("--sampling-rate={SAMPLING}")]);

        let cpu = || contender.process.as_ref().map(Process::cpu);
        let (before, cpu_before, began) = (contender.counts()?, cpu(), Instant::now());
        let summary = finish(&mut command, contender)?;
        let (took, cpu_after, after) = (began.elapsed(), cpu(), contender.counts()?);

        let mut samples = take_log(contender)?;
        let throughput = if lead_in == 0 {
            let figure = summary.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
            figure.ok_or("pgbench reported no throughput")?.parse()?
        } else {
            let [start, end] = [samples.first(), samples.last()].map(|sample| sample.map_or(0.0, |it| it.ended));
            if end - start < f64::from(seconds + 1) {
                if lead_in >= LONGEST_LEAD_IN {
                    return Err(format!("{} clients did not connect in {lead_in} s", self.clients).into());
                }
                return self.measure_after(2 * lead_in, contender, seconds);
            }
            samples.retain(|sample| sample.ended > end - f64::from(seconds));
            samples.len() as f64 / SAMPLING / f64::from(seconds)
        };
        Ok(Turn {
            throughput,
            latencies: samples.iter().map(|sample| sample.milliseconds).collect(),
            counts: Counts { hits: after.hits - before.hits, misses: after.misses - before.misses },
            cpu: cpu_after.zip(cpu_before).map(|(after, before)| after.saturating_sub(before).div_duration_f64(took)),
        })
    }

    /// pgbench with the mix, and as yet no limit.
    pub fn command(&self, contender: &Contender) -> Result<Command> {
        let mut command = self.bare(contender);
        for (script, weight) in &self.mix {
            add(&mut command, contender, *script, script.text, *weight)?;
        }
        Ok(command)
    }

    fn bare(&self, contender: &Contender) -> Command {
        let mut command = contender.server.client("pgbench", contender.port);
        command.args(["-n", "-j1", &format!("-c{}", self.clients), &format!("-M{}", self.protocol)]);
        command.envs(self.strict.then_some(("PGOPTIONS", "-c pglarder.consistency=strict")));
        command
    }
}

fn add(command: &mut Command, contender: &Contender, script: Script, text: &str, weight: u32) -> Result<()> {
    let path = contender.server.cluster.install(script.name, text)?;
    command.arg(format!("--file={}@{weight}", path.display())).arg(format!("--define=keys={}", script.keys));
    Ok(())
}

pub fn finish(pgbench: &mut Command, contender: &Contender) -> Result<String> {
    output(pgbench).map_err(|error| {
        let log = contender.process.as_ref().map(Process::log_tail).unwrap_or_default();
        format!("{error}The log of {} ends:\n{log}", contender.kind).into()
    })
}

struct Sample {
    milliseconds: f64,
    /// In seconds since the epoch.
    ended: f64,
}

fn take_log(contender: &Contender) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for entry in fs::read_dir(contender.server.cluster.directory())? {
        let path = entry?.path();
        if path.file_stem().is_some_and(|stem| stem == "latency") {
            samples.extend(fs::read_to_string(&path)?.lines().filter_map(sample));
            fs::remove_file(path)?;
        }
    }
    Ok(samples)
}

/// A line is the client, the transaction, its microseconds, the script, and its end in seconds and microseconds.
fn sample(line: &str) -> Option<Sample> {
    let mut fields = line.split(' ').map(|field| field.parse::<f64>().ok());
    Some(Sample { milliseconds: fields.nth(2)?? / 1e3, ended: fields.nth(1)?? + fields.next()?? / 1e6 })
}
