//! Values that are equal here only if PostgreSQL finds them equal. A hash is never taken as proof.

use std::sync::Arc;

use pglarder_sql::shape::{Datum, Field, FieldId};
use pglarder_sql::{Arguments, Column, Domain, Encoding, Operand, Scalar};

const BPCHAR: u32 = 1042;
const BPCHAR_ARRAY: u32 = 1014;
const NUMERIC: u32 = 1700;
/// What one is as a [`Domain::Number`].
const UNIT: i128 = 10_i128.pow(18);
/// A longer value is not looked up or loaded as a key.
const MAX_KEY: usize = 1024;

/// A value of a cache key or reference, as the server prints it.
pub(crate) type Key = Arc<str>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Exact {
    Ordered(Scalar),
    Text(Key),
}

/// The type that a column's keys are sent upstream as. `None` for a type whose equal values can be printed differently.
pub(crate) fn key_type(type_oid: u32) -> Option<&'static str> {
    match Domain::of(type_oid)? {
        Domain::Number if type_oid != NUMERIC => Some("int8"),
        Domain::Text if type_oid == BPCHAR => Some("bpchar"),
        Domain::Text => Some("text"),
        Domain::Bool => Some("bool"),
        Domain::Uuid => Some("uuid"),
        Domain::Date => Some("date"),
        _ => None,
    }
}

pub(crate) fn key(type_oid: u32, printed: &str) -> Key {
    if type_oid == BPCHAR { printed.trim_end_matches(' ') } else { printed }.into()
}

/// The values, other than NULL, that a query compares a column with.
pub(crate) fn of(arguments: &Arguments<'_>, operand: &Operand, column: &Column) -> Option<Vec<Exact>> {
    match column.domain? {
        Domain::Label => None,
        // `::char` names the same type as `::bpchar`, and keeps one character.
        Domain::Text if matches!(operand.cast, Some(BPCHAR | BPCHAR_ARRAY)) => None,
        Domain::Text => {
            let field = Field {
                id: FieldId { table: 0, number: 0 },
                name: String::new(),
                type_oid: column.type_oid,
                type_len: -1,
                type_modifier: -1,
                domain: column.domain,
                labels: Vec::new(),
            };
            let text = |datum| match datum {
                Datum::Text(bytes) => Some(Exact::Text(str::from_utf8(&bytes).ok()?.into())),
                Datum::Ordered(_) => None,
            };
            arguments.exact(operand, &field, arguments.encoding() == Encoding::Utf8)?.into_iter().map(text).collect()
        }
        _ => Some(arguments.values(operand, column)?.into_iter().map(Exact::Ordered).collect()),
    }
}

impl Exact {
    /// `None` for a value that the server could refuse, which would fail the load of other keys with it.
    pub(crate) fn into_key(self, domain: Domain) -> Option<Key> {
        let value = match self {
            Self::Text(text) => return (text.len() <= MAX_KEY && !text.contains('\0')).then_some(text),
            Self::Ordered(scalar) => scalar.get(),
        };
        let printed = match domain {
            Domain::Number if value % UNIT == 0 => i64::try_from(value / UNIT).ok()?.to_string(),
            Domain::Bool => if value == 0 { "f" } else { "t" }.to_owned(),
            Domain::Uuid => {
                let bits = (value ^ i128::MIN).cast_unsigned();
                let (a, b, c, d) = (bits >> 96, bits >> 80 & 0xffff, bits >> 64 & 0xffff, bits >> 48 & 0xffff);
                format!("{a:08x}-{b:04x}-{c:04x}-{d:04x}-{:012x}", bits & 0xffff_ffff_ffff)
            }
            Domain::Date => date(i32::try_from(value).ok()?)?,
            _ => return None,
        };
        Some(printed.into())
    }
}

/// A day counted from 2000, within the years that are printed with four digits and no era.
fn date(days: i32) -> Option<String> {
    const CYCLE: i32 = 146_097;
    let (mut year, mut day) = (2000 + 400 * days.div_euclid(CYCLE), days.rem_euclid(CYCLE));
    let leap = |year: i32| i32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    while day >= 365 + leap(year) {
        day -= 365 + leap(year);
        year += 1;
    }
    let mut month = 1;
    for length in [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if day < length {
            break;
        }
        (day, month) = (day - length, month + 1);
    }
    (1..=9999).contains(&year).then(|| format!("{year:04}-{month:02}-{:02}", day + 1))
}

#[cfg(test)]
mod tests {
    use pglarder_sql::Value;

    use super::*;

    #[test]
    fn a_key_is_spelt_as_the_server_prints_it() {
        for (domain, written, printed) in [
            (Domain::Number, "-007", Some("-7")),
            (Domain::Number, "5.0", Some("5")),
            (Domain::Number, "5.5", None),
            (Domain::Number, "9223372036854775808", None),
            (Domain::Bool, "yes", Some("t")),
            (Domain::Uuid, "{F0EEBC999C0B4EF8BB6D0BB9BD380A11}", Some("f0eebc99-9c0b-4ef8-bb6d-0bb9bd380a11")),
            (Domain::Date, "2024-02-29", Some("2024-02-29")),
            (Domain::Date, "1900-12-31", Some("1900-12-31")),
            (Domain::Date, "0001-01-01", Some("0001-01-01")),
        ] {
            let Value::Known(scalar) = domain.read(written.as_bytes()) else { panic!("{written}") };
            assert_eq!(Exact::Ordered(scalar).into_key(domain).as_deref(), printed);
        }
    }
}
