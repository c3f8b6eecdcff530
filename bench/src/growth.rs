//! What hits lose to a large cache, and to many connections.

use crate::Result;
use crate::contender::Contender;
use crate::flags::Case;
use crate::pgbench::{CLIENTS, Load};
use crate::race::{self, Lane};
use crate::report::{Figure, Report, Target, thousands};
use crate::rig::Rig;
use crate::scripts::{self, POINT};

const FEW_ENTRIES: u32 = 10_000;
pub const MANY_CLIENTS: u32 = 500;
/// So many entries for each MiB of budget that none is evicted.
pub const ENTRIES_A_MIB: u32 = 512;

pub fn entries(rig: &Rig, report: &mut Report) -> Result<()> {
    let budget = Some(rig.flags.entries / ENTRIES_A_MIB);
    let small = Contender::pglarder(rig.shared()?, &rig.binary, budget)?;
    let large = Contender::pglarder(rig.shared()?, &rig.binary, budget)?;
    let lanes = [(&small, FEW_ENTRIES), (&large, rig.flags.entries)].map(|(contender, keys)| Lane {
        label: format!("{} entries", thousands(keys.into())),
        contender,
        load: Load::new(scripts::entries(keys), rig.first_protocol()),
    });
    for lane in &lanes {
        rig.say(format_args!("storing {}", lane.label));
        lane.load.warm(lane.contender)?;
    }
    compare(Case::Entries, &lanes, rig, report)
}

pub fn connections(rig: &Rig, report: &mut Report) -> Result<()> {
    let proxy = Contender::pglarder(rig.shared()?, &rig.binary, None)?;
    for &protocol in &rig.flags.protocols {
        let load = Load::new(scripts::only(POINT), protocol);
        load.warm(&proxy)?;
        let lanes = [CLIENTS, MANY_CLIENTS].map(|clients| Lane {
            label: format!("{clients} connections"),
            contender: &proxy,
            load: Load { clients, ..load.clone() },
        });
        compare(Case::Connections, &lanes, rig, report)?;
    }
    Ok(())
}

fn compare(case: Case, lanes: &[Lane; 2], rig: &Rig, report: &mut Report) -> Result<()> {
    let rows = race::run(rig, case, lanes)?;
    if let [few, many] = &rows[..] {
        report.figures.push(Figure {
            case,
            protocol: few.protocol,
            what: format!("Throughput with {} over {}", many.label, few.label),
            value: many.throughput / few.throughput,
            unit: "×",
            target: Target::AtLeast(0.75),
        });
    }
    report.rows.extend(rows);
    Ok(())
}
