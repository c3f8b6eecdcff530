//! The share of fresh answers over two simulated weeks, for results whose changes nothing reports.
//!
//! The real scheduler runs against fixed intervals that are given the same number of refreshes, on the same trace.

use std::ops::Range;
use std::time::Duration;

use pglarder_predict::refresh::{History, Scheduler, Standing};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// In seconds, like every time here. The trace begins on a Monday at midnight.
const STEP: u32 = 10;
const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
const END: u32 = 14 * DAY;
const OFFICE: Range<u32> = 8 * HOUR..18 * HOUR;
const QUERIES: u32 = 40;
const SEEDS: Range<u64> = 1..6;
/// The rate of reads and changes outside office hours, against that within.
const AFTER_HOURS: f64 = 0.02;

struct Trace {
    cost: u32,
    changes: Vec<u32>,
    reads: Vec<u32>,
}

fn is_office(time: u32) -> bool {
    time / DAY % 7 < 5 && OFFICE.contains(&(time % DAY))
}

/// A Poisson process, with a rate for each office hour that is drawn evenly on a logarithmic scale.
fn events(random: &mut StdRng, rates: Range<f64>) -> Vec<u32> {
    let mean_gap = f64::from(HOUR) / random.random_range(rates.start.ln()..rates.end.ln()).exp();
    let (mut events, mut time) = (Vec::new(), 0);
    loop {
        let gap = Duration::from_secs_f64(0.5 - mean_gap * (1.0 - random.random::<f64>()).ln());
        time += u32::try_from(gap.as_secs()).unwrap_or(END);
        if time >= END {
            return events;
        }
        events.extend((is_office(time) || random.random_bool(AFTER_HOURS)).then_some(time));
    }
}

impl Trace {
    /// Every fourth query also reads a table that is loaded at three each night.
    fn new(random: &mut StdRng, number: u32) -> Self {
        let mut changes = events(random, 0.1..2.0);
        changes.extend((0..END / DAY).filter(|_| number.is_multiple_of(4)).map(|day| day * DAY + 3 * HOUR));
        changes.sort_unstable();
        Self { cost: random.random_range(1..=STEP), changes, reads: events(random, 2.0..30.0) }
    }

    fn version(&self, time: u32) -> usize {
        self.changes.partition_point(|change| *change <= time)
    }

    /// The first read fetches the result. Each later one gets that of the last refresh to have finished.
    fn fresh(&self, refreshes: &[u32]) -> usize {
        let is_fresh = |read: &&u32| {
            let done = refreshes.partition_point(|begun| begun + self.cost <= **read);
            self.version(refreshes[..done].last().map_or(self.reads[0], |last| self.reads[0].max(*last)))
                == self.version(**read)
        };
        self.reads[1..].iter().filter(is_fresh).count()
    }
}

/// When the scheduler refreshes each query. It learns of a change only from a refresh's result.
fn schedule(traces: &[Trace]) -> Vec<Vec<u32>> {
    let (scheduler, seconds) = (Scheduler::default(), |time: u32| Duration::from_secs(time.into()));
    let start = |trace: &Trace| (History::new(seconds(trace.reads[0]), seconds(trace.cost)), 0, trace.reads[0]);
    let mut queries: Vec<_> = traces.iter().map(start).collect();
    let mut refreshes = vec![Vec::new(); traces.len()];
    for now in (0..END).step_by(STEP as usize) {
        let mut candidates = Vec::new();
        for (number, (trace, (history, reads, _))) in traces.iter().zip(&mut queries).enumerate() {
            while let Some(read) = trace.reads.get(*reads).filter(|read| **read <= now) {
                history.used(seconds(*read), 1);
                *reads += 1;
            }
            let priority = scheduler.priority(history, Standing::Ageing { accepted: None }, seconds(now));
            candidates.extend(priority.map(|priority| (number, priority)));
        }
        // No query takes longer than a step, so none is still running.
        for number in scheduler.choose(candidates, 0, 0.0) {
            let (trace, (history, _, fetched)) = (&traces[number], &mut queries[number]);
            history.checked(seconds(now), trace.version(now) != trace.version(*fetched));
            history.ran(seconds(now), seconds(trace.cost));
            *fetched = now;
            refreshes[number].push(now);
        }
    }
    refreshes
}

/// So many of the moments, evenly spaced.
fn evenly(moments: &[u32], count: usize) -> Vec<u32> {
    (0..count).map(|nth| moments[nth * moments.len() / count]).collect()
}

#[expect(clippy::cast_precision_loss, reason = "the counts are small")]
fn main() {
    let always: Vec<u32> = (0..END).collect();
    let office: Vec<u32> = (0..END).filter(|time| is_office(*time)).collect();
    println!("seed  answers  refreshes  scheduler  fixed interval  fixed, office hours only");
    for seed in SEEDS {
        let mut random = StdRng::seed_from_u64(seed);
        let traces: Vec<Trace> = (0..QUERIES).map(|number| Trace::new(&mut random, number)).collect();
        let refreshes = schedule(&traces);
        let total: usize = refreshes.iter().map(Vec::len).sum();
        let answers: usize = traces.iter().map(|trace| trace.reads.len() - 1).sum();
        let share = |fresh: usize| 100.0 * fresh as f64 / answers as f64;
        let ours = share(traces.iter().zip(&refreshes).map(|(trace, times)| trace.fresh(times)).sum());
        let [fixed, by_day] = [&always, &office].map(|moments| {
            let times = evenly(moments, total.div_ceil(traces.len()));
            share(traces.iter().map(|trace| trace.fresh(&times)).sum())
        });
        println!("{seed:>4}  {answers:>7}  {total:>9}  {ours:>8.1}%  {fixed:>13.1}%  {by_day:>23.1}%");
    }
}
