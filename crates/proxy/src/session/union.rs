//! Fetches several results with one query, where that has proved no slower.

use std::time::Duration;

use pglarder_invalidate::Query;
use pglarder_predict::containment::{self, Bound};
use pglarder_predict::paths::{Member, Strategy};

use super::Session;
use super::derive::{asked_for, rewritten};
use super::prefetch::{Cargo, Wanted};

pub(super) struct Union {
    pub(super) query: Query,
    /// Describes its reply.
    bound: Bound,
    pub(super) members: Vec<Wanted>,
}

fn costs_of(wanted: &[Wanted]) -> Vec<Member> {
    wanted.iter().map(|one| one.member).collect()
}

impl Session {
    /// The first of `wanted` is in the first of the wave.
    pub(super) fn unite(&self, wanted: Vec<Wanted>) -> Vec<Cargo> {
        if !self.predictor().settings().union || wanted.len() < 2 {
            return wanted.into_iter().map(Cargo::One).collect();
        }
        // Asking of the ends alone keeps the work linear. The whole is checked below.
        let ends_unite = |places: &[usize]| {
            let bound = |place: Option<&usize>| wanted.get(*place?)?.bound.as_deref();
            bound(places.first())
                .zip(bound(places.last()))
                .is_some_and(|ends| containment::union(&[ends.0, ends.1]).is_some())
        };
        let plan = self.predictor().costs.lock().plan(&costs_of(&wanted), ends_unite);
        let (mut wanted, mut wave): (Vec<_>, _) = (wanted.into_iter().map(Some).collect(), Vec::new());
        for places in plan {
            let members: Vec<Wanted> = places.iter().filter_map(|place| wanted.get_mut(*place)?.take()).collect();
            let bounds: Option<Vec<&Bound>> = members.iter().map(|one| one.bound.as_deref()).collect();
            let union = bounds.filter(|bounds| bounds.len() > 1).and_then(|bounds| containment::union(&bounds));
            match (union, members.first()) {
                (Some((statement, bound)), Some(first)) => {
                    wave.push(Cargo::Union(Box::new(Union {
                        query: rewritten(&statement, &first.query),
                        bound,
                        members,
                    })));
                }
                _ => wave.extend(members.into_iter().map(Cargo::One)),
            }
        }
        wave
    }

    /// Each member's fill was registered before the union was sent, so it is as sound as if it had been sent itself.
    pub(super) fn share_out(&self, union: Union, reply: Option<&[u8]>, took: Duration) {
        let (costs, mut answered) = (costs_of(&union.members), true);
        for member in union.members {
            let wanted = asked_for(member.query.extended.as_ref());
            let own = reply.zip(member.bound.as_ref());
            let own = own.and_then(|(reply, bound)| containment::derive(&union.bound, reply, bound, wanted));
            answered &= own.is_some();
            // Its template keeps the cost that it has by itself, which the union is judged against.
            let cost = member.member.cost;
            self.deliver(member, own.as_deref(), cost);
        }
        self.predictor().costs.lock().record(Strategy::Union, &costs, answered.then_some(took));
    }
}
