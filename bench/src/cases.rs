//! The cases, and the targets of those that compare contenders.

use crate::contender::Contender;
use crate::flags::Kind::{Direct, Floor, Pgbouncer, Pglarder, Pgpool};
use crate::flags::{Case, Kind, Protocol};
use crate::pgbench::Load;
use crate::race::{self, Lane};
use crate::report::{Figure, Report, Target};
use crate::rig::Rig;
use crate::scripts::{self, MISS, Mix, POINT, RELAY, mixed, only};
use crate::{Result, growth, lag, memory};

const ALL: &[Kind] = &[Direct, Pgbouncer, Pgpool, Floor, Pglarder];
/// The floor stores nothing, so it has no place where there are writes or misses.
const REAL: &[Kind] = &[Direct, Pgbouncer, Pgpool, Pglarder];
const WARM: &[(Kind, Target)] = &[(Floor, Target::AtLeast(0.7)), (Pgpool, Target::AtLeast(3.0))];

struct Comparison<'a> {
    case: Case,
    mix: Mix,
    contenders: &'a [Kind],
    /// For pglarder's throughput over that contender's.
    targets: &'a [(Kind, Target)],
}

pub fn run(case: Case, rig: &Rig, report: &mut Report) -> Result<()> {
    let (mix, contenders, targets): (_, _, &[_]) = match case {
        Case::Point => (only(POINT), ALL, WARM),
        Case::Reads => (scripts::reads(), ALL, WARM),
        Case::Strict => (scripts::reads(), &[Direct, Pglarder][..], &[(Direct, Target::AtLeast(5.0))]),
        Case::Relay => (only(RELAY), ALL, &[(Pgbouncer, Target::AtLeast(1.0))]),
        Case::Miss => (only(MISS), REAL, &[(Pgbouncer, Target::AtLeast(0.9))]),
        Case::Mixed => (mixed(5), REAL, &[(Direct, Target::AtLeast(4.0))]),
        Case::MixedDefault => (mixed(5), REAL, &[(Direct, Target::None)]),
        Case::Mixed20 => (mixed(20), REAL, &[(Direct, Target::AtLeast(1.0))]),
        Case::Write => (Mix::new(), REAL, &[(Pgbouncer, Target::AtLeast(0.9))]),
        Case::Lag => return lag::run(rig, report),
        Case::Memory => return memory::overheads(rig, report),
        Case::Budget => return memory::budget(rig, report),
        Case::Entries => return growth::entries(rig, report),
        Case::Connections => return growth::connections(rig, report),
    };
    let comparison = Comparison { case, mix, contenders, targets };
    rig.flags.protocols.iter().try_for_each(|&protocol| comparison.run(protocol, rig, report))
}

impl Comparison<'_> {
    fn run(&self, protocol: Protocol, rig: &Rig, report: &mut Report) -> Result<()> {
        let load = Load { strict: self.case == Case::Strict, ..Load::new(self.mix.clone(), protocol) };
        let chosen = self.contenders.iter().filter(|kind| rig.flags.contenders.contains(kind));
        let contenders = chosen.map(|&kind| self.prepare(kind, &load, rig)).collect::<Result<Vec<_>>>()?;
        let lanes = contenders.iter().map(|it| Lane { label: it.kind.to_string(), contender: it, load: load.clone() });
        let rows = race::run(rig, self.case, &lanes.collect::<Vec<_>>())?;

        let throughput = |kind| rows.iter().find(|row| row.kind == kind).map(|row| row.throughput);
        for &(peer, target) in self.targets {
            if let (Some(ours), Some(theirs)) = (throughput(Pglarder), throughput(peer)) {
                let what = format!("Throughput over {peer}");
                report.figures.push(Figure {
                    case: self.case,
                    protocol,
                    what,
                    value: ours / theirs,
                    unit: "×",
                    target,
                });
            }
        }
        report.rows.extend(rows);
        Ok(())
    }

    /// A fresh process, so that no case depends on those before it.
    fn prepare<'a>(&self, kind: Kind, load: &Load, rig: &'a Rig) -> Result<Contender<'a>> {
        let is_mixed = matches!(self.case, Case::Mixed | Case::MixedDefault | Case::Mixed20);
        let server = if is_mixed || self.case == Case::Write { rig.writable(kind)? } else { rig.shared()? };
        rig.say(format_args!("{} {} preparing {kind}", self.case, load.protocol));
        server.set_full_identity(self.case != Case::MixedDefault)?;
        if self.case == Case::Write {
            server.load_pgbench_tables()?;
        }
        let contender = Contender::start(kind, server, rig)?;
        match kind {
            // Every read depends on `product`, so the first purchase would undo a warm-up.
            Pgpool if is_mixed => load.run(&contender, 1)?,
            Pglarder if is_mixed => {
                Load::new(scripts::reads(), load.protocol).warm(&contender)?;
                load.run(&contender, rig.flags.settle)?;
            }
            // An application that writes also reads, so the change stream should be running.
            Pglarder if self.case == Case::Write => Load::new(only(POINT), load.protocol).run(&contender, 1)?,
            _ => load.warm(&contender)?,
        }
        Ok(contender)
    }
}
