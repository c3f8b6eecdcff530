//! An index from a column's value to the instances whose terms it may satisfy.

use std::collections::BTreeSet;

use pglarder_sql::{Comparison, Scalar};

use crate::tags::Term;

/// What an index is built on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IndexKey {
    Points(usize),
    Interval { low: usize, high: usize },
}

/// The class of the instances whose term is unknown. Every probe finds them.
const UNKNOWN: u8 = u8::MAX;

/// Items are (class, value, instance). Points have class 0. An interval is filed under its lower end, in the class of
/// its width's bit length, so those that hold a value all start within one class width below it.
#[derive(Default)]
pub(crate) struct Index {
    items: BTreeSet<(u8, Scalar, u32)>,
}

fn places(key: IndexKey, terms: &[Term], mut each: impl FnMut(u8, Scalar)) {
    let known = |term: usize| terms.get(term).and_then(Term::known);
    match key {
        IndexKey::Points(term) => match known(term) {
            Some(values) => values.iter().for_each(|value| each(0, *value)),
            None => each(UNKNOWN, Scalar::new(0)),
        },
        IndexKey::Interval { low, high } => match (known(low), known(high)) {
            (Some(lows), Some(highs)) => {
                if let (Some(low), Some(high)) = (lows.first(), highs.last()) {
                    let bits = high.get().abs_diff(low.get()).checked_ilog2().map_or(0, |log| log + 1);
                    each(u8::try_from(bits).unwrap_or(UNKNOWN), *low);
                }
            }
            _ => each(UNKNOWN, Scalar::new(0)),
        },
    }
}

impl Index {
    pub(crate) fn insert(&mut self, key: IndexKey, terms: &[Term], id: u32) {
        places(key, terms, |class, value| {
            self.items.insert((class, value, id));
        });
    }

    pub(crate) fn remove(&mut self, key: IndexKey, terms: &[Term], id: u32) {
        places(key, terms, |class, value| {
            self.items.remove(&(class, value, id));
        });
    }

    fn between(&self, class: u8, low: i128, high: i128) -> impl Iterator<Item = u32> {
        self.items.range((class, Scalar::new(low), 0)..=(class, Scalar::new(high), u32::MAX)).map(|item| item.2)
    }

    /// At least the instances with a point `p` for which `value op p` holds.
    pub(crate) fn points(&self, value: Scalar, op: Comparison) -> impl Iterator<Item = u32> {
        let value = value.get();
        let (low, high) = match op {
            Comparison::Eq => (value, value),
            Comparison::Ne => (i128::MIN, i128::MAX),
            Comparison::Lt => (value.saturating_add(1), i128::MAX),
            Comparison::Le => (value, i128::MAX),
            Comparison::Gt => (i128::MIN, value.saturating_sub(1)),
            Comparison::Ge => (i128::MIN, value),
        };
        self.between(0, low, high).chain(self.between(UNKNOWN, 0, 0))
    }

    /// At least the instances whose interval holds the value.
    pub(crate) fn intervals(&self, value: Scalar) -> impl Iterator<Item = u32> {
        let first_from = |class: u8| self.items.range((class, Scalar::new(i128::MIN), 0)..).next().map(|item| item.0);
        std::iter::successors(first_from(0), move |class| first_from(class.checked_add(1)?)).flat_map(move |class| {
            match 1_u128.checked_shl(class.into()) {
                Some(width) => self.between(class, value.get().saturating_sub_unsigned(width), value.get()),
                None => self.between(class, i128::MIN, i128::MAX),
            }
        })
    }
}
