//! One value as it was given, and the ways to read it.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use toml::de::DeValue;

use super::{closest, units};

#[derive(Clone, Copy)]
pub(super) enum Raw<'a> {
    Toml(&'a DeValue<'a>),
    /// A list is separated by commas.
    Variable(&'a str),
    /// One for each time that the flag was given.
    Flag(&'a [String]),
}

pub(super) struct Input<'a> {
    pub(super) raw: Raw<'a>,
    /// What a relative path is relative to.
    pub(super) directory: &'a Path,
}

impl Input<'_> {
    pub(super) fn text(&self) -> Result<&str, String> {
        match self.raw {
            Raw::Toml(DeValue::String(text)) => Ok(text),
            Raw::Toml(other) => Err(format!("expected text in quotes, found {}", kind(other))),
            Raw::Variable(text) => Ok(text),
            Raw::Flag(values) => Ok(values.last().map_or("", String::as_str)),
        }
    }

    pub(super) fn parsed<T: FromStr<Err: ToString>>(&self) -> Result<T, String> {
        parse(self.text()?)
    }

    pub(super) fn name(&self) -> Result<String, String> {
        name(self.text()?)
    }

    pub(super) fn path(&self) -> Result<PathBuf, String> {
        std::path::absolute(self.directory.join(self.name()?)).map_err(|error| error.to_string())
    }

    /// A single value counts as a list of one.
    pub(super) fn list<T>(&self, read: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
        match self.raw {
            Raw::Toml(DeValue::Array(items)) => {
                items.iter().map(|item| read(Input { raw: Raw::Toml(item.get_ref()), ..*self }.text()?)).collect()
            }
            Raw::Toml(_) if self.text()?.contains(',') => Err("write a list as [\"one\", \"two\"]".into()),
            Raw::Toml(_) => Ok(vec![read(self.text()?)?]),
            Raw::Variable(text) => text.split(',').map(|item| read(item.trim())).collect(),
            Raw::Flag(values) => values.iter().map(|value| read(value)).collect(),
        }
    }

    pub(super) fn boolean(&self) -> Result<bool, String> {
        match self.scalar()?.to_lowercase().as_str() {
            "true" | "on" | "yes" | "1" => Ok(true),
            "false" | "off" | "no" | "0" => Ok(false),
            other => Err(format!("expected true or false, found {other:?}")),
        }
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&'static str, T)]) -> Result<T, String> {
        let text = self.scalar()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names = choices.iter().map(|(name, _)| *name);
            let hint =
                closest(&text, names.clone()).map(|name| format!("; did you mean {name:?}?")).unwrap_or_default();
            let names: Vec<_> = names.map(|name| format!("{name:?}")).collect();
            format!("expected one of {}, found {text:?}{hint}", names.join(", "))
        })
    }

    pub(super) fn count(&self, range: RangeInclusive<usize>) -> Result<usize, String> {
        let text = self.scalar()?;
        let count = text.parse().ok().filter(|count| range.contains(count));
        count
            .ok_or_else(|| format!("expected a whole number from {} to {}, found {text:?}", range.start(), range.end()))
    }

    pub(super) fn share(&self) -> Result<f64, String> {
        let text = self.scalar()?;
        let share = text.parse().ok().filter(|share| (0.0..=1.0).contains(share));
        share.ok_or_else(|| format!("expected a share from 0 to 1, such as 0.01 for 1%, found {text:?}"))
    }

    pub(super) fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration, String> {
        within(units::parse_duration(&self.scalar()?)?, &range, units::duration)
    }

    pub(super) fn size(&self, range: RangeInclusive<u64>) -> Result<usize, String> {
        let size = within(units::parse_size(&self.scalar()?)?, &range, units::exact_size)?;
        usize::try_from(size).map_err(|_| "it is more than this machine can address".into())
    }

    /// Any single value as text, so that the file and the variables share one reader.
    fn scalar(&self) -> Result<String, String> {
        match self.raw {
            Raw::Toml(DeValue::Boolean(value)) => Ok(value.to_string()),
            Raw::Toml(DeValue::Integer(value)) => Ok(value.to_string()),
            Raw::Toml(DeValue::Float(value)) => Ok(value.to_string()),
            Raw::Toml(other) if !other.is_str() => Err(format!("expected a single value, found {}", kind(other))),
            _ => Ok(self.text()?.trim().to_owned()),
        }
    }
}

pub(super) fn parse<T: FromStr<Err: ToString>>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|error: T::Err| error.to_string())
}

/// A stray space would make a rule match nothing, without a word.
pub(super) fn name(text: &str) -> Result<String, String> {
    if text.is_empty() {
        Err("a name cannot be empty".into())
    } else if text.trim() != text || text.contains(char::is_control) {
        Err(format!("{text:?} has a space at one end, or a control character"))
    } else {
        Ok(text.to_owned())
    }
}

fn within<T: Copy + PartialOrd>(value: T, range: &RangeInclusive<T>, show: fn(T) -> String) -> Result<T, String> {
    if range.contains(&value) {
        return Ok(value);
    }
    Err(format!("expected {} to {}, found {}", show(*range.start()), show(*range.end()), show(value)))
}

fn kind(value: &DeValue<'_>) -> &'static str {
    match value {
        DeValue::String(_) => "text",
        DeValue::Integer(_) | DeValue::Float(_) => "a number",
        DeValue::Boolean(_) => "a boolean",
        DeValue::Datetime(_) => "a date or time",
        DeValue::Array(_) => "a list",
        DeValue::Table(_) => "a section",
    }
}
