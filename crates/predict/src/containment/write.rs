//! Writes a query as SQL that means the same under any search path and settings.

use pglarder_sql::shape::{Datum, Field, Scan, Sort};
use pglarder_sql::{Comparison, quote_identifier};

use super::bound::UNLIMITED;
use super::reply::count;
use super::{Bound, Test};

/// A statement to send in the extended protocol, as the same role and in the same context as the queries behind it.
///
/// It is an ordinary read, which can be analysed and cached like a client's. It reads only columns that those queries
/// read, and calls only `pg_catalog`'s comparisons.
pub struct Rewritten {
    /// For a Parse that declares no types. It has no values in it.
    pub sql: String,
    /// All that follows the two names in its Bind: the parameters, in text, and the result formats.
    pub arguments: Vec<u8>,
}

/// The SQL of a query, less the rows that pass all of `except`.
pub(super) fn write(query: &Bound, except: Option<&[&Test]>) -> Option<Rewritten> {
    let mut writer = Writer::default();
    let outputs: Vec<_> = query.outputs.iter().map(|output| column(&output.field)).collect();
    let tables: Vec<_> = query.tables.iter().enumerate().map(table).collect();
    let mut sql = vec![format!("SELECT {} FROM {}", outputs.join(", "), tables.join(", "))];

    let common = common_tests(query.region.iter().map(|conjunction| conjunction.tests.as_slice()));
    let mut terms = writer.tests(common.iter().copied())?;
    if query.region.len() > 1 {
        let mut arms = Vec::new();
        for conjunction in &query.region {
            arms.push(writer.conjunction(conjunction.tests.iter().filter(|test| !common.contains(test)))?);
        }
        terms.push(format!("({})", arms.join(" OR ")));
    }
    if let Some(except) = except {
        // NOT would lose the rows for which a test is NULL.
        terms.push(format!("{} IS NOT TRUE", writer.conjunction(except.iter().copied())?));
    }
    if !terms.is_empty() {
        sql.push(format!("WHERE {}", terms.join(" AND ")));
    }
    if !query.order.is_empty() {
        sql.push(format!("ORDER BY {}", query.order.iter().map(sort).collect::<Vec<_>>().join(", ")));
    }
    if query.limit != UNLIMITED {
        sql.push(format!("LIMIT {}", writer.parameter(query.limit.to_string().into_bytes())));
    }

    let mut arguments = [[0, 0], count(writer.parameters.len())?].concat();
    for parameter in writer.parameters {
        arguments.extend(i32::try_from(parameter.len()).ok()?.to_be_bytes());
        arguments.extend(parameter);
    }
    arguments.extend(count(query.outputs.len())?);
    arguments.extend(query.outputs.iter().flat_map(|output| [0, output.binary.into()]));
    Some(Rewritten { sql: sql.join(" "), arguments })
}

/// The tests that are in every one of the lists.
pub(super) fn common_tests<'t>(mut lists: impl Iterator<Item = &'t [Test]>) -> Vec<&'t Test> {
    let mut common: Vec<_> = lists.next().unwrap_or_default().iter().collect();
    for list in lists {
        common.retain(|test| list.contains(test));
    }
    common
}

fn table((index, Scan { table, only }): (usize, &Scan)) -> String {
    let only = if *only { "ONLY " } else { "" };
    format!("{only}{}.{} AS t{index}", quote_identifier(&table.schema), quote_identifier(&table.name))
}

fn column(field: &Field) -> String {
    format!("t{}.{}", field.id.table, quote_identifier(&field.name))
}

fn sort(Sort { field, descending, nulls_first }: &Sort) -> String {
    let (direction, nulls) = (if *descending { "DESC" } else { "ASC" }, if *nulls_first { "FIRST" } else { "LAST" });
    format!("{} {direction} NULLS {nulls}", column(field))
}

fn comparison(left: &Field, op: Comparison, right: &str) -> String {
    format!("{} OPERATOR(pg_catalog.{}) {right}", column(left), op.symbol())
}

#[derive(Default)]
struct Writer {
    parameters: Vec<Vec<u8>>,
}

impl Writer {
    fn parameter(&mut self, text: Vec<u8>) -> String {
        self.parameters.push(text);
        format!("${}", self.parameters.len())
    }

    fn tests<'t>(&mut self, tests: impl Iterator<Item = &'t Test>) -> Option<Vec<String>> {
        tests.map(|test| self.test(test)).collect()
    }

    fn conjunction<'t>(&mut self, tests: impl Iterator<Item = &'t Test>) -> Option<String> {
        let terms = self.tests(tests)?;
        Some(if terms.is_empty() { "TRUE".to_owned() } else { format!("({})", terms.join(" AND ")) })
    }

    fn test(&mut self, test: &Test) -> Option<String> {
        Some(match test {
            Test::Null { field, negated } => format!("{} IS {}NULL", column(field), if *negated { "NOT " } else { "" }),
            Test::Fields { left, op, right } => comparison(left, *op, &column(right)),
            Test::Compare { field, op, values } => {
                // Without a cast, a parameter takes the column's type.
                let cast = if values.iter().all(|value| field.holds(value)) { "" } else { "::pg_catalog.numeric" };
                let right = if let [value] = values.as_slice() {
                    self.parameter(field.print(value)?) + cast
                } else {
                    let brackets = if cast.is_empty() { "" } else { "[]" };
                    format!("ANY ({}{cast}{brackets})", self.parameter(array(field, values)?))
                };
                comparison(field, *op, &right)
            }
        })
    }
}

fn array(field: &Field, values: &[Datum]) -> Option<Vec<u8>> {
    let mut text = vec![b'{'];
    for value in values {
        text.extend(if text.len() > 1 { &b",\""[..] } else { b"\"" });
        for byte in field.print(value)? {
            text.extend(matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]));
        }
        text.push(b'"');
    }
    text.push(b'}');
    Some(text)
}
