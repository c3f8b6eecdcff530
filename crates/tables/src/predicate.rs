//! A declarative cache table's condition: as SQL, and as something that a query's conditions may imply.

use pglarder_sql::Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
use pglarder_sql::{
    Arguments, Column, Comparison, Condition, Domain, Predicate, Value, quote_identifier, quote_literal,
};

use crate::Error;
use crate::schema::Table;
use crate::value::{self, Exact};

/// Past this many steps the implication counts as unproven.
const MAX_STEPS: usize = 20_000;

/// Printed from the parsed form, so no word of it is the administrator's own text.
pub(crate) fn sql(predicate: &Predicate) -> String {
    let join = |terms: &[Predicate], word: &str| {
        let term = |term: &Predicate| match term {
            Predicate::All(_) if word == " OR " => sql(term),
            Predicate::All(_) | Predicate::Any(_) => format!("({})", sql(term)),
            _ => sql(term),
        };
        terms.iter().map(term).collect::<Vec<_>>().join(word)
    };
    match predicate {
        Predicate::Compare { column, op, values } => {
            let (column, list) = (quote_identifier(column), values.iter().map(|value| quote_literal(value)));
            let list = list.collect::<Vec<_>>().join(", ");
            if values.len() == 1 { format!("{column} {} {list}", op.symbol()) } else { format!("{column} IN ({list})") }
        }
        Predicate::Null { column, negated } => {
            format!("{} IS {}NULL", quote_identifier(column), if *negated { "NOT " } else { "" })
        }
        Predicate::All(terms) => join(terms, " AND "),
        Predicate::Any(terms) => join(terms, " OR "),
    }
}

/// Reads the constants as their columns' types, and notes the columns' positions.
pub(crate) fn bind(predicate: &Predicate, table: &Table, read: &mut Vec<usize>) -> Result<Predicate<Exact>, Error> {
    let mut each = |terms: &[Predicate]| terms.iter().map(|term| bind(term, table, read)).collect::<Result<_, _>>();
    Ok(match predicate {
        Predicate::All(terms) => Predicate::All(each(terms)?),
        Predicate::Any(terms) => Predicate::Any(each(terms)?),
        Predicate::Null { column, negated } => {
            read.push(table.copied(column)?.0);
            Predicate::Null { column: column.clone(), negated: *negated }
        }
        Predicate::Compare { column, op, values } => {
            let (position, found) = table.copied(column)?;
            read.push(position);
            let exact = |text: &String| match Domain::of(found.type_oid)? {
                Domain::Text => (*op == Eq).then(|| Exact::Text(value::key(found.type_oid, text))),
                domain => match domain.read(text.as_bytes()) {
                    Value::Known(scalar) => Some(Exact::Ordered(scalar)),
                    Value::Null | Value::Unknown => None,
                },
            };
            let values = values.iter().map(exact).collect::<Option<_>>().ok_or_else(|| {
                Error::unsupported(format!(
                    "no query could be shown to imply the test of {}: it needs a number, boolean, uuid, ISO date or \
                     timestamp (with its offset, if the column has a time zone), or = or IN on text",
                    table.name.column(column)
                ))
            })?;
            Predicate::Compare { column: column.clone(), op: *op, values }
        }
    })
}

/// Whether every row of the use that meets all the conditions also meets the predicate.
pub(crate) fn is_implied(
    predicate: &Predicate<Exact>,
    conditions: &[Condition],
    table_use: usize,
    arguments: &Arguments<'_>,
) -> bool {
    Proof { table_use, arguments, steps: 0 }.all(conditions, predicate)
}

struct Proof<'a> {
    table_use: usize,
    arguments: &'a Arguments<'a>,
    steps: usize,
}

impl Proof<'_> {
    fn spend(&mut self) -> bool {
        self.steps += 1;
        self.steps <= MAX_STEPS
    }

    fn all(&mut self, conditions: &[Condition], predicate: &Predicate<Exact>) -> bool {
        match predicate {
            Predicate::All(terms) => terms.iter().all(|term| self.all(conditions, term)),
            Predicate::Any(terms) if terms.iter().any(|term| self.all(conditions, term)) => true,
            _ => conditions.iter().any(|condition| self.one(condition, predicate)),
        }
    }

    fn one(&mut self, condition: &Condition, predicate: &Predicate<Exact>) -> bool {
        self.spend()
            && match condition {
                Condition::All(terms) => self.all(terms, predicate),
                Condition::Any(terms) => terms.iter().all(|term| self.all(std::slice::from_ref(term), predicate)),
                Condition::Null { column, negated } => self.leaf(column, *negated, None, predicate),
                Condition::Columns { left, right, .. } => {
                    [left, right].into_iter().any(|column| self.leaf(column, true, None, predicate))
                }
                Condition::Compare { column, op, operand } => match value::of(self.arguments, operand, column) {
                    Some(values) => values.iter().all(|value| self.leaf(column, true, Some((*op, value)), predicate)),
                    None => self.leaf(column, true, None, predicate),
                },
            }
    }

    /// All that is known is whether the column has a value, and perhaps one comparison that it meets.
    fn leaf(
        &mut self,
        known: &Column,
        present: bool,
        test: Option<(Comparison, &Exact)>,
        predicate: &Predicate<Exact>,
    ) -> bool {
        (known.table_use == self.table_use && self.spend())
            && match predicate {
                Predicate::All(terms) => terms.iter().all(|term| self.leaf(known, present, test, term)),
                Predicate::Any(terms) => terms.iter().any(|term| self.leaf(known, present, test, term)),
                Predicate::Null { column, negated } => *column == known.name && *negated == present,
                Predicate::Compare { column, op, values } => {
                    *column == known.name && test.is_some_and(|test| values.iter().any(|v| within(test, (*op, v))))
                }
            }
    }
}

/// Whether every value that meets the first comparison meets the second.
fn within(inner: (Comparison, &Exact), outer: (Comparison, &Exact)) -> bool {
    let (Exact::Ordered(a), Exact::Ordered(b)) = (inner.1, outer.1) else {
        return inner.0 == Eq && inner == outer;
    };
    match (inner.0, outer.0) {
        (Eq, Eq) | (Ne, Ne) => a == b,
        (Eq, Ne) => a != b,
        (Eq | Le, Lt) | (Le, Ne) => a < b,
        (Eq | Le | Lt, Le) | (Lt, Lt | Ne) => a <= b,
        (Eq | Ge, Gt) | (Ge, Ne) => a > b,
        (Eq | Ge | Gt, Ge) | (Gt, Gt | Ne) => a >= b,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use pglarder_sql::Scalar;

    use super::*;

    #[test]
    fn one_comparison_is_within_another_exactly_when_no_value_says_otherwise() {
        let meets = |x: i128, op: Comparison, bound: i128| op.holds(x.cmp(&bound));
        let tests = || Comparison::ALL.into_iter().flat_map(|op| [(op, 2), (op, 4)]);
        for ((inner, a), (outer, b)) in tests().flat_map(|one| tests().map(move |other| (one, other))) {
            let expected = (0..7).all(|x| !meets(x, inner, a) || meets(x, outer, b));
            let [first, second] = [a, b].map(|bound| Exact::Ordered(Scalar::new(bound)));
            assert_eq!(within((inner, &first), (outer, &second)), expected, "{inner:?} {a}, {outer:?} {b}");
        }
    }
}
