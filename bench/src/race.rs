//! Interleaved rounds: whatever else the machine is doing falls on every lane alike.

use crate::Result;
use crate::contender::Contender;
use crate::flags::Case;
use crate::pgbench::{Load, Turn};
use crate::process::Process;
use crate::report::Row;
use crate::rig::Rig;

pub struct Lane<'a> {
    pub label: String,
    pub contender: &'a Contender<'a>,
    pub load: Load,
}

/// One row for each lane, in their order.
pub fn run(rig: &Rig, case: Case, lanes: &[Lane]) -> Result<Vec<Row>> {
    let mut record: Vec<_> = lanes.iter().map(|lane| (lane, Vec::new())).collect();
    for round in 1..=rig.flags.rounds {
        let mut order: Vec<_> = record.iter_mut().collect();
        // Nobody always goes first, or always follows the same contender.
        if round % 2 == 0 {
            order.reverse();
        }
        for (lane, turns) in order {
            let turn = lane.load.measure(lane.contender, rig.flags.seconds)?;
            let (protocol, label, rounds) = (lane.load.protocol, &lane.label, rig.flags.rounds);
            rig.say(format_args!("{case} {protocol} {round}/{rounds} {label:<16} {:>7.0}/s", turn.throughput));
            turns.push(turn);
        }
    }
    Ok(record.into_iter().map(|(lane, turns)| summarise(case, lane, &turns)).collect())
}

fn summarise(case: Case, lane: &Lane, turns: &[Turn]) -> Row {
    let throughputs = Distribution::of(turns.iter().map(|turn| turn.throughput));
    let latencies = Distribution::of(turns.iter().flat_map(|turn| turn.latencies.iter().copied()));
    let hits: f64 = turns.iter().map(|turn| turn.counts.hits).sum();
    let lookups = hits + turns.iter().map(|turn| turn.counts.misses).sum::<f64>();
    Row {
        case,
        protocol: lane.load.protocol,
        kind: lane.contender.kind,
        label: lane.label.clone(),
        throughput: throughputs.quantile(0.5).unwrap_or_default(),
        range: [0.0, 1.0].map(|share| throughputs.quantile(share).unwrap_or_default()),
        p50: latencies.quantile(0.5),
        p99: latencies.quantile(0.99),
        // pgbench's own start-up queries are all that a cache can answer among the writes.
        hit_rate: (lookups > 0.0 && case != Case::Write).then(|| hits / lookups),
        cpu: Distribution::of(turns.iter().filter_map(|turn| turn.cpu)).quantile(0.5),
        resident: lane.contender.process.as_ref().map(Process::resident),
    }
}

pub struct Distribution(Vec<f64>);

impl Distribution {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<_> = values.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        Self(sorted)
    }

    /// Interpolates between the two nearest values.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let place = share * self.0.len().checked_sub(1)? as f64;
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it lies within the vector")]
        let (low, high) = (self.0.get(place.floor() as usize)?, self.0.get(place.ceil() as usize)?);
        Some(low + (high - low) * place.fract())
    }
}

#[cfg(test)]
mod tests {
    use super::Distribution;

    #[test]
    fn quantiles() {
        for (values, share, expected) in [
            (&[][..], 0.5, None),
            (&[7.0], 0.99, Some(7.0)),
            (&[9.0, 1.0, 2.0], 0.5, Some(2.0)),
            (&[4.0, 2.0], 0.5, Some(3.0)),
            (&[9.0, 1.0, 2.0], 1.0, Some(9.0)),
        ] {
            assert_eq!(Distribution::of(values.iter().copied()).quantile(share), expected, "{share} of {values:?}");
        }
    }
}
