//! Learns which statement follows which, and where its values come from.
//!
//! A statement is known here only by its *form*, a number for all that it has but its values. Each session keeps a
//! [`Trail`] of what it ran lately, and all of them teach one [`Paths`].

mod rule;
mod strategy;
#[cfg(test)]
mod tests;
mod trail;

use std::collections::HashMap;
use std::time::Instant;

use rule::Rule;
pub use rule::{Payoff, Source, Standing};
pub use strategy::{Costs, Member, Strategy};
use trail::Step;
pub use trail::{Event, Rows, Trail, Value};

const MAX_FORMS: usize = 1024;
const MAX_RULES: usize = 16;
/// A rule's target is not expected any more once this many other forms have come between.
const RECENT_STEPS: usize = 4;
/// The least chance that a prediction must have, over all the rules that lead to it.
const MIN_CHANCE: f32 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleId {
    pub from: u64,
    pub to: u64,
}

#[derive(Debug)]
pub struct Prediction {
    pub rule: RuleId,
    pub values: Vec<Value>,
    pub chance: f32,
    /// Its place in the trail, for [`Trail::answer`].
    pub place: usize,
}

/// A rule, as an operator sees it.
pub struct Summary<'a, T> {
    pub from: &'a T,
    pub to: &'a T,
    /// For each of the target's values: its source, and the statement that has it, unless it is a constant.
    pub sources: Vec<(Source, Option<&'a T>)>,
    pub support: f32,
    pub confidence: f32,
    pub standing: Standing,
    pub payoff: Payoff,
}

struct Node<T> {
    statement: T,
    seen: Instant,
    rules: Vec<Rule>,
}

/// `T` is what the caller needs to build a statement of a form.
pub struct Paths<T> {
    nodes: HashMap<u64, Node<T>>,
}

impl<T> Default for Paths<T> {
    fn default() -> Self {
        Self { nodes: HashMap::new() }
    }
}

impl<T> Paths<T> {
    pub fn statement(&self, form: u64) -> Option<&T> {
        self.nodes.get(&form).map(|node| &node.statement)
    }

    /// Makes a form known. If there are too many, the quarter that was seen longest ago goes.
    pub fn introduce(&mut self, form: u64, statement: T, now: Instant) {
        if self.nodes.len() >= MAX_FORMS {
            let mut ages: Vec<_> = self.nodes.iter().map(|(form, node)| (node.seen, *form)).collect();
            ages.sort_unstable();
            for (_, form) in ages.iter().take(MAX_FORMS / 4) {
                self.nodes.remove(form);
            }
        }
        self.nodes.entry(form).or_insert(Node { statement, seen: now, rules: Vec::new() });
    }

    /// Learns from a session's next statement, and drops what was predicted for that session before. Says
    /// whether it has joined the trail, which one of an unknown form or with too many values does not.
    pub fn observe(&mut self, trail: &mut Trail, event: Event, now: Instant) -> bool {
        trail.forget_predictions();
        if !event.is_small() || !self.nodes.contains_key(&event.form) {
            return false;
        }
        let matches = trail.matches(&event);
        let last = trail.steps.len().saturating_sub(1);
        for (place, step) in trail.steps.iter_mut().enumerate() {
            let repeated = step.followers.contains(&event.form);
            step.follow(event.form);
            let Some(node) = self.nodes.get_mut(&step.event.form) else { continue };
            let own = || matches.iter().flatten().filter(|found| found.place == place);
            if repeated && !own().any(|found| matches!(found.source, Source::EachRow(_))) {
                continue;
            }
            let related = place == last || own().next().is_some();
            if let Some(rule) = node.rule(&event, related, now) {
                rule.learn(&event, &matches, place, (!repeated).then(|| step.event.row_count()));
            }
        }
        if let Some(node) = self.nodes.get_mut(&event.form) {
            let idle = now.saturating_duration_since(std::mem::replace(&mut node.seen, now));
            node.rules.iter_mut().for_each(|rule| rule.give_chance(idle));
        }
        trail.push(event);
        true
    }

    /// All that can be expected of the session now and has not been predicted yet, in the order to fetch it. Each
    /// prediction joins the trail, so more may follow once [`Trail::answer`] has been given a result.
    pub fn predict(&self, trail: &mut Trail, now: Instant) -> Vec<Prediction> {
        let mut predictions = Vec::new();
        let latest = trail.latest().map(|event| event.form);
        let mut place = 0;
        while let Some(step) = trail.steps.get(place) {
            let rules = self.nodes.get(&step.event.form).map_or(&[][..], |node| &node.rules);
            for rule in rules.iter().filter(|rule| rule.standing(now) == Standing::On) {
                let recent = place + RECENT_STEPS >= trail.observed;
                let Some(step) = trail.steps.get(place).filter(|step| !step.fired.contains(&rule.to)) else { continue };
                let due =
                    if step.followers.contains(&rule.to) { rule.is_loop() && latest == Some(rule.to) } else { recent };
                let (id, chance) = (RuleId { from: step.event.form, to: rule.to }, step.chance * rule.confidence());
                if !due || chance < MIN_CHANCE || !self.nodes.contains_key(&rule.to) {
                    continue;
                }
                let Some(all) = trail.steps.get(..=place).and_then(|steps| rule.apply(steps)) else { continue };
                if let Some(step) = trail.steps.get_mut(place) {
                    step.fired.push(rule.to);
                }
                for values in all {
                    let event = Event { form: rule.to, values: values.clone(), rows: None };
                    if let Some(place) = trail.expect(Step::new(event, chance)) {
                        predictions.push(Prediction { rule: id, values, chance, place });
                    }
                }
            }
            place += 1;
        }
        predictions
    }

    /// Whether something is expected after this form, now or once its result is there.
    pub fn leads_on(&self, form: u64, now: Instant) -> bool {
        self.nodes.get(&form).is_some_and(|node| node.rules.iter().any(|rule| rule.standing(now) == Standing::On))
    }

    /// Says whether a result that was fetched for this rule came to be used.
    pub fn settle(&mut self, id: RuleId, strategy: Strategy, used: bool, now: Instant) {
        if let Some(rule) = self.find(id) {
            rule.settle(strategy, used, now);
        }
    }

    /// Switches a rule off for a while, because its statement held up a client.
    pub fn suspend(&mut self, id: RuleId, now: Instant) {
        if let Some(rule) = self.find(id) {
            rule.switch_off(now);
        }
    }

    /// The rules whose values all have a source, or had one.
    pub fn rules(&self, now: Instant) -> impl Iterator<Item = Summary<'_, T>> {
        let all = self.nodes.values().flat_map(|node| node.rules.iter().map(move |rule| (node, rule)));
        all.filter(|(_, rule)| rule.is_determined() || rule.payoff.fetched > 0).filter_map(move |(node, rule)| {
            let named = |(source, form): (Source, u64)| (source, self.statement(form).filter(|_| source.is_earlier()));
            Some(Summary {
                from: &node.statement,
                to: self.statement(rule.to)?,
                sources: rule.sources().map(named).collect(),
                support: rule.support() * rule::fading(now.saturating_duration_since(node.seen)),
                confidence: rule.confidence(),
                standing: rule.standing(now),
                payoff: rule.payoff,
            })
        })
    }

    fn find(&mut self, id: RuleId) -> Option<&mut Rule> {
        self.nodes.get_mut(&id.from)?.rules.iter_mut().find(|rule| rule.to == id.to)
    }
}

impl<T> Node<T> {
    /// The rule that leads to this event. A new one can only take the place of one that has faded.
    fn rule(&mut self, event: &Event, create: bool, now: Instant) -> Option<&mut Rule> {
        if let Some(known) = self.rules.iter().position(|rule| rule.to == event.form) {
            return self.rules.get_mut(known);
        }
        if !create {
            return None;
        }
        if self.rules.len() >= MAX_RULES {
            let faded = self.rules.iter().position(|rule| rule.has_faded(now))?;
            self.rules.remove(faded);
        }
        self.rules.push(Rule::new(event));
        self.rules.last_mut()
    }
}
