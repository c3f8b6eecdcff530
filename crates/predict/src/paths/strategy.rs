//! Chooses among the ways to fetch a path's statements, by what each way has been measured to cost.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

const MAX_ESTIMATES: usize = 4096;
const MAX_UNION: usize = 32;
/// A way that has lost is measured again after this many choices, then twice as many, and so on up to the last.
const FIRST_RETRY: u32 = 8;
const LAST_RETRY: u32 = 256;
/// What a statement costs both ends beyond the time that can be measured.
const PER_STATEMENT: Duration = Duration::from_micros(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Strategy {
    /// Each statement by itself, ahead of time.
    Sequential,
    /// One statement whose result contains those of several.
    Union,
    /// Only the rows that a stored result lacks.
    Remainder,
}

/// A statement that is about to be fetched.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub form: u64,
    /// What it takes by itself.
    pub cost: Duration,
}

struct Estimate {
    /// What it took, over what its statements would have taken by themselves.
    ratio: f32,
    passed_over: u32,
}

/// How unions and remainders have compared with the statements that they stood for.
#[derive(Default)]
pub struct Costs {
    estimates: HashMap<u64, Estimate>,
    hasher: RandomState,
}

impl Costs {
    /// Splits the statements into those that are fetched together, by their places, in order of their first members.
    /// `unite` says whether one query can stand for these places.
    pub fn plan(&mut self, members: &[Member], mut unite: impl FnMut(&[usize]) -> bool) -> Vec<Vec<usize>> {
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for place in 0..members.len() {
            let mut joins = |group: &&mut Vec<usize>| group.len() < MAX_UNION && unite(&[group, &[place][..]].concat());
            match groups.iter_mut().find(|group| joins(group)) {
                Some(group) => group.push(place),
                None => groups.push(vec![place]),
            }
        }
        let mut plan = Vec::new();
        for group in groups {
            let united: Vec<Member> = group.iter().filter_map(|place| members.get(*place).copied()).collect();
            if group.len() == 1 || self.favours(Strategy::Union, &united) {
                plan.push(group);
            } else {
                plan.extend(group.into_iter().map(|place| vec![place]));
            }
        }
        plan.sort_unstable();
        plan
    }

    /// Whether to take this way and not the plain one. One that has not been measured is tried.
    pub fn favours(&mut self, strategy: Strategy, members: &[Member]) -> bool {
        let key = self.key(strategy, members);
        let Some(estimate) = self.estimates.get_mut(&key).filter(|estimate| estimate.ratio > 1.0) else { return true };
        estimate.passed_over = estimate.passed_over.wrapping_add(1);
        let count = estimate.passed_over;
        (count >= FIRST_RETRY && count.is_power_of_two()) || count.is_multiple_of(LAST_RETRY)
    }

    /// `took` is `None` if it gave no answer, so that the statements had to be sent after all.
    pub fn record(&mut self, strategy: Strategy, members: &[Member], took: Option<Duration>) {
        const WORST: f32 = 2.5;
        let plain: Duration = members.iter().map(|member| member.cost + PER_STATEMENT).sum();
        let ratio = took.map_or(WORST, |took| (took + PER_STATEMENT).div_duration_f32(plain).min(WORST));
        if self.estimates.len() >= MAX_ESTIMATES {
            self.estimates.clear();
        }
        // It starts in credit, and a loser's retry weighs more, so that no single hiccup decides for long.
        let estimate =
            self.estimates.entry(self.key(strategy, members)).or_insert(Estimate { ratio: 0.5, passed_over: 0 });
        let weight = if estimate.ratio > 1.0 { 0.5 } else { 0.1 };
        estimate.ratio += (ratio - estimate.ratio) * weight;
        if estimate.ratio <= 1.0 {
            estimate.passed_over = 0;
        }
    }

    /// Loops of any length share an estimate.
    fn key(&self, strategy: Strategy, members: &[Member]) -> u64 {
        let mut forms: Vec<u64> = members.iter().map(|member| member.form).collect();
        forms.sort_unstable();
        forms.dedup();
        self.hasher.hash_one((strategy, forms))
    }
}
