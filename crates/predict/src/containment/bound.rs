//! A query with its values.

use std::collections::BTreeSet;
use std::sync::Arc;

use pglarder_sql::shape::{self, Field, FieldId, Scan, Sort};
use pglarder_sql::{Arguments, Comparison, Domain, Encoding, Shape};
use pglarder_wire::frame::Bind;

use super::Test;
use super::graph::Graph;

/// In all the tests of one query.
pub(super) const MAX_VALUES: usize = 4096;
const MAX_VALUE_BYTES: usize = 256 << 10;
pub(super) const UNLIMITED: u64 = u64::MAX;

/// The result formats that a client asks for.
#[derive(Clone, Copy)]
pub enum Formats<'a> {
    /// As in the simple protocol.
    Text,
    /// Those of a Bind message, given by its [`arguments`](Bind::arguments).
    Bind(&'a [u8]),
}

impl Formats<'_> {
    /// Whether each column is binary. `None` if the server would refuse the number of format codes.
    fn of(self, columns: usize) -> Option<Vec<bool>> {
        let Self::Bind(arguments) = self else { return Some(vec![false; columns]) };
        let bind = Bind { portal: b"", statement: b"", arguments };
        let codes = usize::from(u16::from_be_bytes(*arguments.first_chunk()?));
        let values: usize = bind.parameters().map(|(_, bytes)| 4 + bytes.map_or(0, <[u8]>::len)).sum();
        let (count, results) = arguments.get(4 + 2 * codes + values..)?.split_first_chunk()?;
        let binary = |code: &[u8; 2]| matches!(code, [0, 0 | 1]).then_some(code[1] == 1);
        let (results, []) = results.as_chunks() else { return None };
        match results {
            _ if results.len() != usize::from(u16::from_be_bytes(*count)) => None,
            [] => Some(vec![false; columns]),
            [code] => Some(vec![binary(code)?; columns]),
            _ => results.iter().map(binary).collect::<Option<_>>().filter(|_| results.len() == columns),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Output {
    pub name: String,
    pub field: Arc<Field>,
    pub binary: bool,
}

impl Output {
    /// Whether its bytes are those of `other`. A string's are the same in both formats.
    pub fn serves(&self, other: &Self) -> bool {
        self.field.id == other.field.id
            && (self.binary == other.binary || matches!(self.field.domain, Some(Domain::Text | Domain::Label)))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Conjunction {
    pub tests: Vec<Test>,
    pub graph: Graph,
}

impl Conjunction {
    pub fn new(tests: Vec<Test>) -> Self {
        Self { graph: Graph::new(&tests), tests }
    }

    pub fn implies(&self, other: &Self) -> bool {
        other.tests.iter().all(|test| self.graph.implies(test))
    }
}

/// A query, its values and its result formats. It has no `Debug`, because values are never logged.
#[derive(Clone, PartialEq, Eq)]
pub struct Bound {
    pub(super) tables: Vec<Scan>,
    /// A row has to pass one of these. Only a union has several.
    pub(super) region: Vec<Conjunction>,
    pub(super) outputs: Vec<Output>,
    pub(super) order: Vec<Sort>,
    pub(super) limit: u64,
    pub(super) offset: u64,
    pub(super) total: bool,
    pub(super) single: bool,
    /// The client and the server both use UTF-8. Otherwise all its names and values are ASCII.
    pub(super) utf8: bool,
}

impl Bound {
    /// `None` if a value cannot be compared exactly, if the server might refuse one, or if there are thousands.
    ///
    /// `arguments` must have all the Bind's parameters, and the Bind as many as the statement. A statement that was
    /// prepared earlier must also pass [`is_described_by`](Self::is_described_by).
    pub fn new(shape: &Shape, arguments: &Arguments<'_>, formats: Formats<'_>) -> Option<Self> {
        if arguments.encoding() == Encoding::Unsafe
            || !arguments.mentions_every_parameter()
            || !arguments.is_plainly_spelt()
        {
            return None;
        }
        let utf8 = shape.utf8 && arguments.encoding() == Encoding::Utf8;
        let (mut tests, mut room, mut bytes) = (Vec::new(), MAX_VALUES, MAX_VALUE_BYTES);
        for test in &shape.tests {
            tests.push(match test.clone() {
                shape::Test::Compare { field, op, values } => {
                    let mut values = arguments.exact(&values, &field, utf8)?;
                    room = room.checked_sub(values.len())?;
                    bytes = bytes.checked_sub(values.iter().map(weight).sum())?;
                    values.sort_unstable();
                    values.dedup();
                    // No comparison with NULL is true.
                    Test::Compare { field, op: if values.is_empty() { Comparison::Eq } else { op }, values }
                }
                shape::Test::Fields { left, op, right } => Test::Fields { left, op, right },
                shape::Test::Null { field, negated } => Test::Null { field, negated },
            });
        }
        let outputs = shape.outputs.iter().cloned().zip(formats.of(shape.outputs.len())?);
        let limit = shape.limit.as_ref().map_or(Some(UNLIMITED), |limit| arguments.count(limit, UNLIMITED))?;
        let bound = Self {
            tables: shape.tables.clone(),
            region: vec![Conjunction::new(tests)],
            outputs: outputs.map(|((name, field), binary)| Output { name, field, binary }).collect(),
            order: shape.order.clone(),
            limit: if shape.single && limit > 0 { UNLIMITED } else { limit },
            offset: shape.offset.as_ref().map_or(Some(0), |offset| arguments.count(offset, 0))?,
            total: shape.total,
            single: shape.single,
            utf8,
        };
        (utf8 || bound.names().all(|name| name.is_ascii())).then_some(bound)
    }

    /// About its size in bytes.
    pub fn weight(&self) -> usize {
        let test = |test: &Test| match test {
            Test::Compare { values, .. } => 256 + 2 * values.iter().map(weight).sum::<usize>(),
            _ => 512,
        };
        // A graph takes at least one whole node of a B-tree.
        256 + 2048 * self.region.len() + 64 * self.outputs.len() + self.tests().map(test).sum::<usize>()
    }

    pub(super) fn tests(&self) -> impl Iterator<Item = &Test> {
        self.region.iter().flat_map(|conjunction| &conjunction.tests)
    }

    /// Its one conjunction, unless it is a union.
    pub(super) fn conjunction(&self) -> Option<&Conjunction> {
        if let [only] = self.region.as_slice() { Some(only) } else { None }
    }

    pub(super) fn is_windowed(&self) -> bool {
        self.limit != UNLIMITED || self.offset > 0
    }

    pub(super) fn has_tables_of(&self, other: &Self) -> bool {
        let identity = |scan: &Scan| (scan.table.oid, scan.only);
        self.tables.iter().map(identity).eq(other.tables.iter().map(identity))
    }

    /// The columns on which it needs the SELECT privilege.
    pub(super) fn reads(&self) -> BTreeSet<FieldId> {
        self.fields().map(|field| field.id).collect()
    }

    fn fields(&self) -> impl Iterator<Item = &Arc<Field>> {
        let outputs = self.outputs.iter().map(|output| &output.field);
        outputs.chain(self.tests().flat_map(Test::fields)).chain(self.order.iter().map(|sort| &sort.field))
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        let tables = self.tables.iter().flat_map(|scan| [&scan.table.schema, &scan.table.name]);
        tables.chain(self.fields().map(|field| &field.name)).chain(self.outputs.iter().map(|output| &output.name))
    }
}

fn weight(value: &shape::Datum) -> usize {
    size_of::<shape::Datum>() + if let shape::Datum::Text(text) = value { text.len() } else { 0 }
}
