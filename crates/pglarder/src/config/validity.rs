//! The `[[validity]]` sections, which only the file can hold.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use pglarder_invalidate::Validity;
use toml::de::DeValue;
use toml::{Spanned, Value};

use super::input::{Input, Raw};
use super::{closest, units};

pub(super) const SECTION: &str = "validity";
const KEYS: [&str; 4] = ["table", "period", "columns", "probe"];

/// What is wrong, and its offset in the file.
type Fault = (usize, String);

pub(super) fn read(sections: &Spanned<DeValue<'_>>) -> Result<Vec<Validity>, Fault> {
    let DeValue::Array(items) = sections.get_ref() else {
        return Err((sections.span().start, "write [[validity]], in double brackets, once for each table".into()));
    };
    let mut rules: Vec<Validity> = Vec::new();
    for section in items {
        let rule = rule(section)?;
        if rules.iter().any(|earlier| earlier.table == rule.table) {
            return Err((section.span().start, format!("{:?} has a [[validity]] section already", rule.table)));
        }
        rules.push(rule);
    }
    Ok(rules)
}

fn rule(section: &Spanned<DeValue<'_>>) -> Result<Validity, Fault> {
    let fault = |why: &str| (section.span().start, format!("[[validity]] {why}"));
    let DeValue::Table(entries) = section.get_ref() else { return Err(fault("has to be a section")) };
    let (mut table, mut length, mut columns, mut probe) = (None, None, BTreeMap::new(), None);
    for (key, value) in entries {
        let name: &str = key.get_ref();
        let at = |why: String| (key.span().start, format!("`validity.{name}`: {why}"));
        match (name, value.get_ref()) {
            ("table", value) => table = Some(input(value).name().map_err(at)?),
            ("period", value) => length = Some(period(value).map_err(at)?),
            ("probe", value) => probe = Some(input(value).text().map_err(at)?.to_owned()),
            ("columns", DeValue::Table(periods)) => {
                for (column, value) in periods {
                    columns.insert(column.get_ref().to_string(), period(value.get_ref()).map_err(at)?);
                }
            }
            ("columns", _) => return Err(at("expected a period for each column, as in { price = \"1d\" }".into())),
            _ => {
                let hint = match closest(name, KEYS.into_iter()) {
                    Some(key) => format!("did you mean `{key}`?"),
                    None => format!("its keys are {}; any other goes above the first section", KEYS.join(", ")),
                };
                return Err((
                    key.span().start,
                    format!("unknown key `{}` in [[validity]]; {hint}", name.escape_debug()),
                ));
            }
        }
    }
    Ok(Validity {
        table: table.ok_or_else(|| fault("needs a `table`"))?,
        period: length.ok_or_else(|| fault("needs a `period`"))?,
        columns,
        probe,
    })
}

fn input<'a>(value: &'a DeValue<'a>) -> Input<'a> {
    Input { raw: Raw::Toml(value), directory: Path::new("") }
}

fn period(value: &DeValue<'_>) -> Result<Duration, String> {
    input(value).duration(Duration::from_millis(1)..=Duration::from_hours(10 * 365 * 24))
}

pub(super) fn show(rule: &Validity) -> String {
    let period = |period: &Duration| Value::String(units::duration(*period));
    let mut text =
        format!("\n[[validity]]\ntable = {}\nperiod = {}\n", Value::String(rule.table.clone()), period(&rule.period));
    if !rule.columns.is_empty() {
        let columns = rule.columns.iter().map(|(name, length)| (name.clone(), period(length)));
        let _ = writeln!(text, "columns = {}", Value::Table(columns.collect()));
    }
    if let Some(probe) = &rule.probe {
        let _ = writeln!(text, "probe = {}", Value::String(probe.clone()));
    }
    text
}
