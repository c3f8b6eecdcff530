//! What entries, connections and churn add to the proxy's resident memory.

use crate::Result;
use crate::client::Client;
use crate::contender::Contender;
use crate::flags::Case;
use crate::growth::{ENTRIES_A_MIB, MANY_CLIENTS};
use crate::pgbench::{self, CLIENTS, Load};
use crate::process::Process;
use crate::report::{Figure, MIB, Report, Target, thousands};
use crate::rig::Rig;
use crate::scripts::{self, BULK};

/// One of the reads of `entry.sql`, with a result of the usual length.
const READ: &str = "SELECT name, price, stock FROM product WHERE id = 5000 AND stock < 1000000";
/// Its two values. The rest of the key cannot be seen from outside, and counts as overhead.
const ARGUMENT_BYTES: usize = "5000".len() + "1000000".len();
const MEAN_RESULT: u64 = 16 << 10;

pub fn overheads(rig: &Rig, report: &mut Report) -> Result<()> {
    let (case, protocol) = (Case::Memory, rig.first_protocol());
    let proxy = Contender::pglarder(rig.shared()?, &rig.binary, Some(rig.flags.entries / ENTRIES_A_MIB))?;
    let resident = || process(&proxy).map(|process| process.resident() as f64);
    // Pays what is paid only once: the stream, the catalog, the template.
    Load::new(scripts::entries(CLIENTS), protocol).warm(&proxy)?;

    rig.say(format_args!("opening {MANY_CLIENTS} connections"));
    let before = resident()?;
    let open = |_| Client::connect(proxy.port).and_then(|mut client| client.query(READ).map(|_| client));
    // They stay open to the end, or the entries would move into the memory that they had freed.
    let idle = (0..MANY_CLIENTS).map(open).collect::<Result<Vec<_>>>()?;
    let value = (resident()? - before) / idle.len() as f64 / 1024.0;
    let what = "An idle connection".into();
    report.figures.push(Figure { case, protocol, what, value, unit: " KiB", target: Target::Under(32.0) });

    let keys = rig.flags.entries / 10;
    rig.say(format_args!("storing {} entries", thousands(keys.into())));
    let (before, entries_before) = (resident()?, proxy.metric("cache_entries")?);
    Load::new(scripts::entries(keys), protocol).warm(&proxy)?;
    let stored = proxy.metric("cache_entries")? - entries_before;
    if stored < f64::from(keys / 2) {
        return Err(format!("only {stored} of {keys} results were stored").into());
    }
    let payload = proxy.server.connect()?.query(READ)?.bytes + ARGUMENT_BYTES;
    let value = (resident()? - before) / stored - payload as f64;
    let what = "An entry, beyond its arguments and result".into();
    report.figures.push(Figure { case, protocol, what, value, unit: " bytes", target: Target::Under(500.0) });
    Ok(())
}

pub fn budget(rig: &Rig, report: &mut Report) -> Result<()> {
    let (budget, protocol) = (rig.flags.budget, rig.first_protocol());
    let proxy = Contender::pglarder(rig.shared()?, &rig.binary, Some(budget))?;
    Load::new(scripts::entries(CLIENTS), protocol).warm(&proxy)?;

    rig.say(format_args!("passing {} MiB of results through", 10 * budget));
    let each = ((10 * u64::from(budget)) << 20) / MEAN_RESULT / u64::from(CLIENTS);
    let mut command = Load::new(scripts::only(BULK), protocol).command(&proxy)?;
    command.args([format!("--transactions={each}"), format!("--define=mean_size={MEAN_RESULT}")]);
    pgbench::finish(&mut command, &proxy)?;
    if proxy.metric("evictions_total")? < 1.0 {
        return Err("the results never filled the cache".into());
    }
    report.figures.push(Figure {
        case: Case::Budget,
        protocol,
        what: format!("Peak resident memory with a budget of {budget} MiB"),
        value: process(&proxy)?.peak_resident() as f64 / MIB,
        unit: " MiB",
        target: Target::Under(1.25 * f64::from(budget) + 50.0),
    });
    Ok(())
}

fn process<'a>(proxy: &'a Contender) -> Result<&'a Process> {
    Ok(proxy.process.as_ref().ok_or("the proxy has no process")?)
}
