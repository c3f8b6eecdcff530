//! A proxy's memory and descriptors over time.

use std::fs;
use std::time::Duration;

use super::model::Time;

/// A process that is younger may still be filling its cache.
const LONG_LIFE: Duration = Duration::from_mins(5);
/// What the allocator and a few more connections can account for.
const SPARE_KIB: usize = 4096;
const SPARE_DESCRIPTORS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub at: Time,
    pub pid: u32,
    pub kib: usize,
    pub descriptors: usize,
}

impl Sample {
    /// `None` where there is no `/proc`. Memory is the resident part that no file backs.
    pub fn take(pid: u32, at: Time) -> Option<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let kib = status.split_once("RssAnon:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(Self { at, pid, kib, descriptors: fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count() })
    }
}

/// Compares the medians of the second and the last quarter of each long life, as faults make single samples jump.
pub fn growth(samples: &[Sample]) -> Option<String> {
    let lives = samples.chunk_by(|one, next| one.pid == next.pid);
    lives.filter(|life| life.len() >= 4 && life[life.len() - 1].at >= life[0].at + LONG_LIFE).find_map(|life| {
        let quarter = life.len() / 4;
        let medians = |of: fn(&Sample) -> usize| {
            [&life[quarter..2 * quarter], &life[life.len() - quarter..]].map(|part| {
                let mut values: Vec<_> = part.iter().map(of).collect();
                *values.select_nth_unstable(quarter / 2).1
            })
        };
        let [early, late] = medians(|sample| sample.kib);
        if late > early + early / 10 + SPARE_KIB {
            return Some(format!("memory grew from {early} to {late} KiB"));
        }
        let [early, late] = medians(|sample| sample.descriptors);
        (late > early + SPARE_DESCRIPTORS).then(|| format!("descriptors grew from {early} to {late}"))
    })
}

#[cfg(test)]
mod tests {
    use super::{Sample, Time};

    fn growth(seconds: usize, usage: impl Fn(usize) -> (usize, usize)) -> Option<String> {
        let sample = |at| Sample { at: Time::from_secs(at as u64), pid: 1, kib: usage(at).0, descriptors: usage(at).1 };
        super::growth(&(0..seconds).map(sample).collect::<Vec<_>>())
    }

    #[test]
    fn a_steady_rise_in_a_long_life_is_growth() {
        assert_eq!(growth(1200, |at| (10_000 + 10 * at, 40)).unwrap(), "memory grew from 14500 to 20500 KiB");
        assert_eq!(growth(1200, |at| (10_000, 40 + at / 50)).unwrap(), "descriptors grew from 49 to 61");
    }

    #[test]
    fn a_warm_up_a_spike_and_a_short_life_are_not() {
        assert_eq!(growth(1200, |at| (100 * at.min(250), 40)), None);
        assert_eq!(growth(1200, |at| if at > 1150 { (90_000, 90) } else { (10_000, 40) }), None);
        assert_eq!(growth(200, |at| (1000 * at, at)), None);
    }
}
