//! One union query for several, and the remainder that completes a probe.

use std::sync::Arc;

use pglarder_sql::Comparison;
use pglarder_sql::shape::Field;

use super::bound::{Conjunction, MAX_VALUES, Output, UNLIMITED};
use super::derive::{Recipe, finish, significant};
use super::relation::{are_disjoint, contains};
use super::write::{common_tests, write};
use super::{Bound, Rewritten, Test, Wanted};

const MAX_MEMBERS: usize = 1024;
/// Each arm of an OR costs the planner time.
const MAX_ARMS: usize = 32;
const MAX_OUTPUTS: usize = 1024;

/// One statement that has the rows of all the members, and the query that describes its reply.
///
/// With that query as the source, [`derive`](super::derive()) answers each member, unless the reply is too large or
/// has a value that we cannot read. Members that differ only in the values of one column's `=` or IN share one
/// `= ANY`, whose SQL is the same for any number of them above one. Up to 32 others are joined by OR.
///
/// `None` if there are no members or over 1,024, if their tables differ, if one has an OFFSET or a LIMIT that could
/// cut it, or if they need different orders of strings.
pub fn union(members: &[&Bound]) -> Option<(Rewritten, Bound)> {
    let first = members.first().filter(|_| members.len() <= MAX_MEMBERS)?;
    if members.iter().any(|member| member.is_windowed() || !member.has_tables_of(first)) {
        return None;
    }
    let lists: Vec<_> =
        members.iter().map(|member| Some(member.conjunction()?.tests.as_slice())).collect::<Option<_>>()?;
    let common = common_tests(lists.iter().copied());
    let own: Vec<Vec<_>> =
        lists.iter().map(|list| list.iter().filter(|test| !common.contains(test)).collect()).collect();
    let region =
        arms(&own)?.into_iter().map(|arm| Conjunction::new(common.iter().copied().cloned().chain(arm).collect()));

    // The server sorts for the member whose order we could least make ourselves.
    let orders = members.iter().map(|member| &member.order);
    let order = orders.max_by_key(|order| (order.iter().any(|sort| !sort.field.is_ordered()), order.len()))?;
    let mut query = Bound {
        tables: first.tables.clone(),
        region: region.collect(),
        outputs: Vec::new(),
        order: order.clone(),
        limit: UNLIMITED,
        offset: 0,
        total: false,
        single: false,
        utf8: first.utf8,
    };
    members
        .iter()
        .flat_map(|member| &member.outputs)
        .try_for_each(|output| query.output(&output.field, output.binary))?;
    own.iter().flatten().flat_map(|test| test.fields()).try_for_each(|field| query.expose(field))?;
    for member in members.iter().filter(|member| !order.starts_with(&member.order)) {
        member.order.iter().try_for_each(|sort| query.expose(&sort.field))?;
    }
    members.iter().try_for_each(|member| Recipe::containing(&query, member).map(drop))?;
    Some((write(&query, None)?, query))
}

/// The arms of an OR that is true wherever one of the lists of tests is.
fn arms(lists: &[Vec<&Test>]) -> Option<Vec<Vec<Test>>> {
    if lists.iter().any(Vec::is_empty) {
        return Some(vec![Vec::new()]);
    }
    let mut arms: Vec<Vec<Test>> = Vec::new();
    for list in lists {
        if let [Test::Compare { field, op: Comparison::Eq, values }] = list.as_slice()
            && let Some(known) = arms.iter_mut().find_map(|arm| match arm.as_mut_slice() {
                [Test::Compare { field: other, op: Comparison::Eq, values }] if other.id == field.id => Some(values),
                _ => None,
            })
        {
            for value in values {
                if let Err(at) = known.binary_search(value) {
                    known.insert(at, value.clone());
                }
            }
            (known.len() <= MAX_VALUES).then_some(())?;
        } else if !arms.iter().any(|arm| arm.iter().eq(list.iter().copied())) {
            (arms.len() < MAX_ARMS).then(|| arms.push(list.iter().copied().cloned().collect()))?;
        }
    }
    Some(arms)
}

impl Bound {
    fn output(&mut self, field: &Arc<Field>, binary: bool) -> Option<()> {
        let wanted = Output { name: field.name.clone(), field: Arc::clone(field), binary };
        if !self.outputs.iter().any(|output| output.serves(&wanted)) {
            self.outputs.push(wanted);
        }
        (self.outputs.len() <= MAX_OUTPUTS).then_some(())
    }

    /// Outputs a column in a format that we can read under any settings.
    fn expose(&mut self, field: &Arc<Field>) -> Option<()> {
        use pglarder_sql::Domain::{Date, Timestamp, TimestampTz};
        let styled = matches!(field.domain, Some(Date | Timestamp | TimestampTz));
        let present = self.outputs.iter().any(|output| output.field.id == field.id);
        if present && !styled { Some(()) } else { self.output(field, styled) }
    }
}

/// The part of a query that a cached result, its probe, lacks.
pub struct Remainder {
    pub statement: Rewritten,
    probe: Bound,
    query: Bound,
    /// Describes the statement's reply. Its tests are the query's, without the one that leaves out the probe's rows.
    rest: Bound,
}

/// The statement for the rows of `query` that are not among those of `probe`.
///
/// `None` if there is nothing to gain, because `probe` contains `query` or is disjoint from it. Also unless `probe`
/// has the outputs that [`derive`](super::derive()) asks of a source, sort keys included: rows from two replies always
/// have to be sorted here. Check that the probe's reply [is whole](Bound::is_whole) before sending the statement.
pub fn remainder(probe: &Bound, query: &Bound) -> Option<Remainder> {
    if !is_probe(probe, query) {
        return None;
    }
    let mut rest = Bound { outputs: Vec::new(), offset: 0, ..query.clone() };
    query.outputs.iter().try_for_each(|output| rest.output(&output.field, output.binary))?;
    significant(&query.order, query).try_for_each(|sort| rest.expose(&sort.field))?;
    // The rows that the OFFSET skips may all be the remainder's.
    let needed = query.limit.checked_add(query.offset).filter(|&rows| i64::try_from(rows).is_ok());
    rest.limit = needed.unwrap_or(UNLIMITED);
    let graph = &query.conjunction()?.graph;
    let except: Vec<_> = probe.conjunction()?.tests.iter().filter(|test| !graph.implies(test)).collect();
    Some(Remainder { statement: write(&rest, Some(&except))?, probe: probe.clone(), query: query.clone(), rest })
}

pub(super) fn is_probe(probe: &Bound, query: &Bound) -> bool {
    probe.conjunction().is_some()
        && probe.offset == 0
        && Recipe::new(probe, query, false).is_some()
        && !contains(probe, query)
        && !are_disjoint(probe, query)
}

impl Remainder {
    /// The frames that PostgreSQL would send for the query, given the probe's reply and the statement's.
    ///
    /// Both must come from one database state: the probe's entry has to be alive after a cycle that began once the
    /// statement's reply had arrived. `None` for the reasons that [`derive`](super::derive()) has to refuse a reply.
    pub fn merge(&self, probe_reply: &[u8], remainder_reply: &[u8], wanted: Wanted) -> Option<Vec<u8>> {
        let Self { probe, query, rest, statement: _ } = self;
        let mut rows = Recipe::new(probe, query, false)?.rows(&probe.whole_rows(probe_reply)?)?;
        rows.extend(Recipe::new(rest, query, false)?.rows(&rest.rows(remainder_reply)?)?);
        finish(query, rows, wanted)
    }
}
