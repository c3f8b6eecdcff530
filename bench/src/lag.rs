//! The time from a commit that bypasses the proxy until a read through the proxy shows it.

use std::thread;
use std::time::{Duration, Instant};

use crate::Result;
use crate::client::Client;
use crate::contender::Contender;
use crate::flags::{Case, Kind};
use crate::pgbench::Load;
use crate::process::output;
use crate::race::Distribution;
use crate::report::{Figure, Report, Target};
use crate::rig::Rig;
use crate::scripts;

/// A product that the load neither reads nor writes.
const PLANT: &str = "INSERT INTO product VALUES (0, 1, 'probe', 1, 0) ON CONFLICT DO NOTHING";
const WRITE: &str = "UPDATE product SET stock = stock + 1 WHERE id = 0 RETURNING stock";
const READ: &str = "SELECT stock FROM product WHERE id = 0";

const BETWEEN_WRITES: Duration = Duration::from_millis(3);
const BETWEEN_READS: Duration = Duration::from_micros(100);
const GIVE_UP: Duration = Duration::from_secs(10);

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let server = rig.writable(Kind::Pglarder)?;
    server.set_full_identity(true)?;
    let mut writer = server.connect()?;
    writer.query(PLANT)?;
    for &protocol in &rig.flags.protocols {
        rig.say(format_args!("lag {protocol} preparing pglarder"));
        let proxy = Contender::pglarder(server, &rig.binary, None)?;
        Load::new(scripts::reads(), protocol).warm(&proxy)?;
        let mut reader = Client::connect(proxy.port)?;
        let mut pgbench = Load::new(scripts::mixed(5), protocol).command(&proxy)?;
        // A 99th percentile needs more samples than a median.
        pgbench.arg(format!("--time={}", 2 * rig.flags.seconds * rig.flags.rounds));
        let lags = thread::scope(|scope| -> Result<_> {
            let load = scope.spawn(|| output(&mut pgbench));
            let mut lags = Vec::new();
            while !load.is_finished() {
                lags.push(probe(&mut writer, &mut reader)?.as_secs_f64() * 1e3);
            }
            load.join().map_err(|_| "the load's thread panicked")??;
            Ok(lags)
        })?;
        let (count, lags) = (lags.len(), Distribution::of(lags));
        for (name, share, target) in [("p50", 0.5, Target::None), ("p99", 0.99, Target::Under(10.0))] {
            let what = format!("Outside commit until it shows, {name} of {count}");
            let value = lags.quantile(share).ok_or("no commit was timed")?;
            report.figures.push(Figure { case: Case::Lag, protocol, what, value, unit: " ms", target });
        }
    }
    Ok(())
}

/// It includes the read that fetches the new value, so it is an upper bound for the invalidation.
fn probe(writer: &mut Client, reader: &mut Client) -> Result<Duration> {
    thread::sleep(BETWEEN_WRITES);
    // The last probe's final read may have lost its fill to that probe's own invalidation.
    reader.query(READ)?;
    let written = writer.value(WRITE)?;
    let committed = Instant::now();
    while reader.value(READ)? != written {
        if committed.elapsed() > GIVE_UP {
            return Err(format!("a commit did not show within {GIVE_UP:?}").into());
        }
        thread::sleep(BETWEEN_READS);
    }
    Ok(committed.elapsed())
}
