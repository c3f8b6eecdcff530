//! The TOML file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::input::Raw;
use super::keys::{KEYS, Key};
use super::sources::Draft;
use super::{Invalid, closest, validity};

const MAX_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<String, Invalid> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Invalid(format!("could not read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Invalid(format!("{} is over 1 MiB, too large for a configuration file", path.display())));
    }
    decode(&bytes)
        .map_err(|line| Invalid(format!("{}:{line}: this is not UTF-8; save the file as UTF-8", path.display())))
}

/// UTF-8, or the UTF-16 with a byte-order mark that Windows tools write. The error is a line number.
pub(super) fn decode(bytes: &[u8]) -> Result<String, usize> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks() {
        (pairs, []) => String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).map_err(|_| 1_usize),
        _ => Err(1),
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => wide(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => wide(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| line_at(bytes, error.valid_up_to()))?.to_owned(),
    };
    match text.find('\0') {
        Some(offset) => Err(line_at(text.as_bytes(), offset)),
        None => Ok(text.trim_start_matches('\u{feff}').to_owned()),
    }
}

pub(super) fn apply(path: &Path, text: &str, draft: &mut Draft) -> Result<(), Invalid> {
    let reader = Reader { path, text };
    // The parser's own display quotes the line, which may hold a password.
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        Invalid(format!("{}: {}{}", reader.place(offset), error.message(), reader.syntax_hint(offset)))
    })?;
    reader.section("", table.get_ref(), draft)
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Reader<'_> {
    fn section(&self, prefix: &str, table: &DeTable<'_>, draft: &mut Draft) -> Result<(), Invalid> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in entries {
            let (place, name) = (self.place(name.span().start), format!("{prefix}{}", name.get_ref()));
            if name == validity::SECTION {
                let rules = validity::read(value).map_err(|(at, why)| Invalid(format!("{}: {why}", self.place(at))))?;
                draft.config.options.validity = rules;
                continue;
            }
            if let Some(key) = KEYS.iter().find(|key| key.name == name) {
                let directory = self.path.parent().unwrap_or(Path::new(""));
                draft.set(key, Raw::Toml(value.get_ref()), directory, format!("{place}: `{name}`"))?;
                continue;
            }
            match value.get_ref() {
                DeValue::Table(inner) if sections().any(|section| section == name) => {
                    self.section(&format!("{name}."), inner, draft)?;
                }
                value => return Err(Invalid(format!("{place}: {}", unknown(&name, value)))),
            }
        }
        Ok(())
    }

    fn place(&self, offset: usize) -> String {
        format!("{}:{}", self.path.display(), line_at(self.text.as_bytes(), offset))
    }

    /// Names the slips that the parser's message leaves obscure.
    fn syntax_hint(&self, offset: usize) -> &'static str {
        let line = self.text.split('\n').nth(line_at(self.text.as_bytes(), offset) - 1).unwrap_or_default();
        let value = line.split_once('=').map_or("", |(_, value)| value.trim());
        if line.contains(['“', '”', '‘', '’']) {
            "; use straight quotes, not curly ones"
        } else if line.starts_with("```") {
            "; remove the Markdown fence"
        } else if line.contains('\u{a0}') {
            "; the line holds a no-break space"
        } else if line.trim_end_matches('\r').contains('\r') {
            "; lines have to end in LF or CRLF"
        } else if value.starts_with(|first: char| first.is_alphanumeric() || first == '/') {
            "; text, sizes and durations go in quotes, as in \"1s\""
        } else {
            ""
        }
    }
}

fn sections() -> impl Iterator<Item = &'static str> {
    KEYS.iter().map(|key| key.split().0).filter(|section| !section.is_empty())
}

fn unknown(name: &str, value: &DeValue<'_>) -> String {
    const LIST: &str = "`pglarder config` prints all that there are";
    let shown = name.escape_debug();
    if let Some((_, first)) = KEYS.iter().map(Key::split).find(|(section, _)| !name.is_empty() && *section == name) {
        return format!("`{name}` is a section: write [{name}], and under it keys such as `{first}`");
    }
    if closest(name, [validity::SECTION].into_iter()).is_some() && (value.is_table() || value.is_array()) {
        return format!("unknown section `{shown}`; did you mean [[validity]]?");
    }
    if value.is_table() {
        return match closest(name, sections()) {
            Some(section) => format!("unknown section [{shown}]; did you mean [{section}]?"),
            None => format!("unknown section [{shown}]; {LIST}"),
        };
    }
    match closest(name, KEYS.iter().map(|key| key.name)) {
        Some(key) if name.contains('.') && !key.contains('.') => {
            format!("unknown key `{shown}`; did you mean `{key}`, which goes above the first section?")
        }
        Some(key) => format!("unknown key `{shown}`; did you mean `{key}`?"),
        None => format!("unknown key `{shown}`; {LIST}"),
    }
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}
