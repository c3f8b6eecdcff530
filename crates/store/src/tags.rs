//! A plan, compiled into what the indexes need.

use std::sync::Arc;

use pglarder_sql::{Arguments, Column, Comparison, Condition, Dialect, Encoding, Operand, Plan, Scalar, Source, Value};

use crate::filter::{Filter, input};
use crate::index::IndexKey;

/// Each index costs every entry some memory, so further comparisons are only checked, not indexed.
const MAX_INDEXES: usize = 6;
/// A longer list counts as unknown.
const MAX_LIST: usize = 4096;

/// The values that one operand has in one instance, sorted.
#[derive(Debug)]
pub(crate) enum Term {
    Unknown,
    One(Scalar),
    Many(Box<[Scalar]>),
}

impl Term {
    fn new(values: Option<Vec<Scalar>>) -> Self {
        let Some(mut values) = values.filter(|values| values.len() <= MAX_LIST) else { return Self::Unknown };
        values.sort_unstable();
        values.dedup();
        if let [one] = values[..] { Self::One(one) } else { Self::Many(values.into()) }
    }

    pub(crate) fn known(&self) -> Option<&[Scalar]> {
        match self {
            Self::Unknown => None,
            Self::One(one) => Some(std::slice::from_ref(one)),
            Self::Many(many) => Some(many),
        }
    }
}

/// What one instance of a template compares its tables' columns with.
#[derive(Debug)]
pub struct Values(pub(crate) Box<[Term]>);

impl Values {
    /// About the bytes that these values and their index entries take.
    pub(crate) fn weight(&self) -> usize {
        self.0.iter().map(|term| size_of::<Term>() + 64 * term.known().map_or(1, <[_]>::len)).sum()
    }
}

/// How the rows of one table use are tested.
#[derive(Debug)]
pub struct Watch {
    inputs: Vec<Column>,
    /// Pairs of inputs that an equi-join makes equal.
    equalities: Vec<(usize, usize)>,
    pub(crate) filter: Filter,
}

impl Watch {
    /// The columns, of this use and of its partners, that a probing row gives values for.
    pub fn inputs(&self) -> &[Column] {
        &self.inputs
    }

    /// Carries the row's known values across the equi-joins, into the inputs that are still unknown.
    pub fn carry(&self, row: &mut [Value]) {
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for (from, to) in self.equalities.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
                if let (known @ Value::Known(_), Some(target @ Value::Unknown)) = (input(row, from), row.get_mut(to)) {
                    *target = known;
                    moved = true;
                }
            }
        }
    }

    /// Whether any row with known values in just these inputs could leave some instance alone.
    pub fn narrows(&self, known: impl Fn(&Column) -> bool) -> bool {
        fn tests(filter: &Filter, row: &[Value]) -> bool {
            let known = |at: &usize| input(row, *at) != Value::Unknown;
            match filter {
                Filter::Compare { input, .. } | Filter::Constant { input, .. } | Filter::Null { input, .. } => {
                    known(input)
                }
                Filter::Within { .. } | Filter::Columns { .. } => false,
                Filter::All(parts) => parts.iter().any(|part| tests(part, row)),
                Filter::Any(parts) => parts.iter().all(|part| tests(part, row)),
            }
        }
        let stand_in = |column| if known(column) { Value::Known(Scalar::new(0)) } else { Value::Unknown };
        let mut row: Vec<Value> = self.inputs.iter().map(stand_in).collect();
        self.carry(&mut row);
        tests(&self.filter, &row)
    }
}

/// The tables, columns and conditions that all instances of a template share.
#[derive(Debug)]
pub struct Tags {
    plan: Arc<Plan>,
    terms: Vec<(Operand, Column)>,
    pub(crate) indexes: Vec<IndexKey>,
    watches: Vec<Watch>,
}

impl Tags {
    pub fn new(plan: Arc<Plan>) -> Self {
        let mut tags = Self { plan, terms: Vec::new(), indexes: Vec::new(), watches: Vec::new() };
        for table_use in &Arc::clone(&tags.plan).uses {
            let mut inputs = Vec::new();
            let parts = tags.compile_all(&table_use.conditions, &mut inputs);
            let equalities = parts
                .iter()
                .filter_map(|part| match part {
                    Filter::Columns { left, op: Comparison::Eq, right } => Some((*left, *right)),
                    _ => None,
                })
                .collect();
            tags.watches.push(Watch { inputs, equalities, filter: Filter::All(parts) });
        }
        tags
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// One for each of the plan's uses.
    pub fn watches(&self) -> &[Watch] {
        &self.watches
    }

    pub fn values(&self, arguments: &Arguments<'_>) -> Values {
        Values(self.terms.iter().map(|(operand, column)| Term::new(arguments.values(operand, column))).collect())
    }

    fn compile_all(&mut self, conditions: &[Condition], inputs: &mut Vec<Column>) -> Vec<Filter> {
        let mut parts = Vec::new();
        for condition in conditions {
            match self.compile(condition, inputs) {
                Filter::All(nested) => parts.extend(nested),
                part => parts.push(part),
            }
        }
        self.index(&mut parts);
        parts
    }

    fn compile(&mut self, condition: &Condition, inputs: &mut Vec<Column>) -> Filter {
        match condition {
            // Unordered values are hashes: equal ones may differ, so only equality can be ruled out.
            Condition::Compare { column, op, .. } | Condition::Columns { left: column, op, .. }
                if *op != Comparison::Eq && !column.domain.is_some_and(pglarder_sql::Domain::is_ordered) =>
            {
                Filter::Null { input: position(inputs, column), negated: true }
            }
            Condition::Compare { column, op, operand } => {
                let (input, op) = (position(inputs, column), *op);
                if let Source::Constant(_) = operand.source {
                    // A definition reaches us in UTF-8, whatever the rows are in.
                    let dialect = Dialect { standard_strings: true, encoding: Encoding::AsciiSafe };
                    let values = Term::new(Arguments::new(&[], &[], dialect).values(operand, column));
                    return Filter::Constant { input, op, values };
                }
                let typed = Column { table_use: 0, name: String::new(), ..column.clone() };
                Filter::Compare { input, op, term: position(&mut self.terms, &(operand.clone(), typed)), index: None }
            }
            Condition::Columns { left, op, right } => {
                Filter::Columns { left: position(inputs, left), op: *op, right: position(inputs, right) }
            }
            Condition::Null { column, negated } => Filter::Null { input: position(inputs, column), negated: *negated },
            Condition::All(parts) => Filter::All(self.compile_all(parts, inputs)),
            Condition::Any(parts) => Filter::Any(
                parts.iter().map(|part| Filter::All(self.compile_all(std::slice::from_ref(part), inputs))).collect(),
            ),
        }
    }

    /// Gives a conjunction's comparisons their indexes: equalities first, then intervals, then open ranges.
    fn index(&mut self, parts: &mut Vec<Filter>) {
        self.index_points(parts, |_, op| op == Comparison::Eq);
        let bounds = |ops: [Comparison; 2]| -> Vec<(usize, usize)> {
            let bound = |part: &Filter| match part {
                Filter::Compare { input, op, term, index: None } if ops.contains(op) => Some((*input, *term)),
                _ => None,
            };
            parts.iter().filter_map(bound).collect()
        };
        let (lows, highs) = (bounds([Comparison::Gt, Comparison::Ge]), bounds([Comparison::Lt, Comparison::Le]));
        for (input, low) in lows {
            if let Some(&(_, high)) = highs.iter().find(|(other, _)| *other == input)
                && let Some(index) = self.claim(IndexKey::Interval { low, high })
            {
                parts.push(Filter::Within { input, index });
            }
        }
        let covered: Vec<usize> = parts
            .iter()
            .filter_map(|part| if let Filter::Within { input, .. } = part { Some(*input) } else { None })
            .collect();
        self.index_points(parts, |input, op| op != Comparison::Ne && !covered.contains(&input));
    }

    fn index_points(&mut self, parts: &mut [Filter], wanted: impl Fn(usize, Comparison) -> bool) {
        for part in parts {
            if let Filter::Compare { input, op, term, index: index @ None } = part
                && wanted(*input, *op)
            {
                *index = self.claim(IndexKey::Points(*term));
            }
        }
    }

    fn claim(&mut self, key: IndexKey) -> Option<usize> {
        (self.indexes.len() < MAX_INDEXES || self.indexes.contains(&key)).then(|| position(&mut self.indexes, &key))
    }
}

/// The item's place in the list, to which it is added if it is new.
fn position<T: Clone + PartialEq>(list: &mut Vec<T>, item: &T) -> usize {
    list.iter().position(|other| other == item).unwrap_or_else(|| {
        list.push(item.clone());
        list.len() - 1
    })
}
