//! Filters, sorts and projects one query's rows into another's.

use std::cmp::Ordering;

use pglarder_sql::Comparison;
use pglarder_sql::shape::{Datum, Field, Sort};
use pglarder_wire::frame;

use super::graph::passes;
use super::relation::contains;
use super::reply::Cells;
use super::{Bound, Test, Wanted};

/// The frames that PostgreSQL would send for `query`, made from the `reply` that it sent for `source`.
///
/// `None` unless all of these hold:
/// - `source` contains `query`, and its reply [is whole](Bound::is_whole): at most 20,000 rows and 4 MiB.
/// - `query` reads no column that `source` did not, so it needs no other privilege.
/// - `source` outputs what `query` outputs, in the same format unless it is a string, and the columns of the tests
///   that are left to apply.
/// - `source` is in the order of `query` already, or outputs its sort keys and none of them is a string.
/// - That order is total if there is a LIMIT or OFFSET, or if the row limit leaves rows out.
/// - We can read every value that we compare. A date in text has to be in ISO style.
///
/// Where ORDER BY leaves the order open, rows keep that of the source.
pub fn derive(source: &Bound, reply: &[u8], query: &Bound, wanted: Wanted) -> Option<Vec<u8>> {
    let recipe = Recipe::containing(source, query)?;
    finish(query, recipe.rows(&source.whole_rows(reply)?)?, wanted)
}

pub(super) struct Row<'a> {
    cells: Cells<'a>,
    keys: Vec<Option<Datum>>,
}

/// How to get the rows of a source that pass a query's tests.
pub(super) struct Recipe<'q> {
    source: &'q Bound,
    /// The tests that the source's own do not imply.
    tests: Vec<&'q Test>,
    /// For each output, the source's.
    columns: Vec<usize>,
    /// Empty if the rows are in order already.
    keys: Vec<&'q Sort>,
}

impl<'q> Recipe<'q> {
    pub fn containing(source: &'q Bound, query: &'q Bound) -> Option<Self> {
        let recipe = Self::new(source, query, is_in_order(source, query))?;
        (contains(source, query) && query.reads().is_subset(&source.reads())).then_some(recipe)
    }

    pub fn new(source: &'q Bound, query: &'q Bound, in_order: bool) -> Option<Self> {
        if !source.has_tables_of(query) || source.utf8 != query.utf8 || (query.is_windowed() && !query.total) {
            return None;
        }
        let columns = query.outputs.iter().map(|wanted| source.outputs.iter().position(|output| output.serves(wanted)));
        let columns = columns.collect::<Option<_>>()?;
        let implied = |test: &Test| source.region.iter().all(|conjunction| conjunction.graph.implies(test));
        let tests: Vec<_> = query.conjunction()?.tests.iter().filter(|test| !implied(test)).collect();
        let keys: Vec<_> = significant(&query.order, query).filter(|_| !in_order).collect();
        let present = |field: &Field| source.outputs.iter().any(|output| output.field.id == field.id);
        let possible = tests.iter().flat_map(|test| test.fields()).all(|field| present(field))
            && keys.iter().all(|sort| sort.field.is_ordered() && present(&sort.field));
        possible.then_some(Self { source, tests, columns, keys })
    }

    /// It takes the bodies of the source's rows.
    pub fn rows<'a>(&self, bodies: &[&'a [u8]]) -> Option<Vec<Row<'a>>> {
        // A binary value can be read whatever the DateStyle.
        let place = |field: &'q Field| {
            let outputs = self.source.outputs.iter().enumerate().filter(|(_, output)| output.field.id == field.id);
            outputs.max_by_key(|(_, output)| output.binary).map(|(at, output)| Place {
                field,
                at,
                binary: output.binary,
            })
        };
        let places = |test: &&'q Test| test.fields().map(|field| place(field)).collect::<Option<Vec<_>>>();
        let tested: Vec<_> = self.tests.iter().map(places).collect::<Option<_>>()?;
        let keys: Vec<_> = self.keys.iter().map(|sort| place(&sort.field)).collect::<Option<_>>()?;
        let mut rows = Vec::new();
        'rows: for body in bodies {
            let cells = frame::data_row(body).filter(|cells| cells.len() == self.source.outputs.len())?;
            for (test, places) in self.tests.iter().zip(&tested) {
                if !self.evaluate(test, places, &cells)? {
                    continue 'rows;
                }
            }
            let key = |place: &Place| place.cell(&cells).map_or(Some(None), |_| place.read(&cells).map(Some));
            rows.push(Row {
                keys: keys.iter().map(key).collect::<Option<_>>()?,
                cells: self.columns.iter().map(|&at| cells.get(at).copied()).collect::<Option<_>>()?,
            });
        }
        Some(rows)
    }

    /// Whether the test is TRUE.
    fn evaluate(&self, test: &Test, places: &[Place], cells: &Cells) -> Option<bool> {
        let null = places.iter().any(|place| place.cell(cells).is_none());
        Some(match (test, places) {
            (Test::Null { negated, .. }, _) => null != *negated,
            _ if null => false,
            (Test::Compare { op, values, .. }, [place]) => passes(&place.read(cells)?, *op, values),
            (Test::Fields { op, .. }, [left, right]) => {
                let (left, right) = (left.read(cells)?, right.read(cells)?);
                // A conversion between encodings can give two characters the same bytes.
                let doubtful = !self.source.utf8 && matches!(&left, Datum::Text(text) if !text.is_ascii());
                (!(doubtful && *op == Comparison::Eq)).then(|| op.holds(left.cmp(&right)))?
            }
            _ => return None,
        })
    }
}

/// Where a column is in a source's rows.
struct Place<'q> {
    field: &'q Field,
    at: usize,
    binary: bool,
}

impl Place<'_> {
    fn cell<'a>(&self, cells: &Cells<'a>) -> Option<&'a [u8]> {
        *cells.get(self.at)?
    }

    fn read(&self, cells: &Cells) -> Option<Datum> {
        self.field.read(self.cell(cells)?, self.binary)
    }
}

/// The sort keys that can differ among the rows of `query`.
pub(super) fn significant<'s>(order: &'s [Sort], query: &Bound) -> impl Iterator<Item = &'s Sort> {
    order.iter().filter(|sort| query.conjunction().is_none_or(|only| only.graph.pinned(sort.field.id).is_none()))
}

fn is_in_order(source: &Bound, query: &Bound) -> bool {
    let mut given = significant(&source.order, query);
    significant(&query.order, query).all(|sort| given.next() == Some(sort))
}

/// Sorts the rows if they have keys, and writes the reply.
pub(super) fn finish(query: &Bound, mut rows: Vec<Row<'_>>, wanted: Wanted) -> Option<Vec<u8>> {
    let order: Vec<_> = significant(&query.order, query).collect();
    rows.sort_by(|first, second| {
        let keys = first.keys.iter().zip(&second.keys).zip(&order);
        let mut orderings = keys.map(|(pair, sort)| match pair {
            (Some(first), Some(second)) if sort.descending => second.cmp(first),
            (Some(first), Some(second)) => first.cmp(second),
            (first, second) if sort.nulls_first => first.is_some().cmp(&second.is_some()),
            (first, second) => second.is_some().cmp(&first.is_some()),
        });
        orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    });
    query.reply(rows.into_iter().map(|row| row.cells), wanted)
}
