//! The file of queries for a warm restart: a heading, the records and a checksum.
//!
//! A record holds only what the client gave, and the history. All that the cache derives from those is derived again.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use pglarder_invalidate::{Actor, Extended, Query};
use pglarder_predict::refresh::History;
use pglarder_sql::{Dialect, Encoding, Kind, Scanner};
use pglarder_wire::frame::Bind;

use super::{MAX_QUERIES, MAX_QUERY_BYTES};
use crate::state::{StateDir, checksum};

const FILE: &str = "queries";
const HEADING: &[u8] = b"pglarder queries 1\n";
const MAX_FILE: u64 = (MAX_QUERIES * 2 * MAX_QUERY_BYTES) as u64;

#[derive(Debug, PartialEq)]
pub(super) struct Saved {
    pub(super) database: String,
    pub(super) query: Arc<Query>,
    pub(super) history: History,
}

pub(super) fn load(state: &StateDir, now: Duration) -> Vec<Saved> {
    let read = state.read(FILE, MAX_FILE).map_err(|error| error.to_string());
    let decoded = read.and_then(|bytes| bytes.map_or(Ok(Vec::new()), |bytes| decode(&bytes, now).map_err(Into::into)));
    decoded.inspect_err(|why| state.set_aside(FILE, why)).unwrap_or_default()
}

pub(super) fn store(state: &StateDir, queries: &[Saved]) -> io::Result<()> {
    if queries.is_empty() { state.remove(FILE) } else { state.write(FILE, &encode(queries)) }
}

/// Leaves no file that could hold a parameter.
pub(super) fn erase(state: &StateDir) -> io::Result<()> {
    ["", ".new", ".damaged"].iter().try_for_each(|suffix| state.remove(&format!("{FILE}{suffix}")))
}

/// The bytes that it takes in the file.
pub(super) fn weight(query: &Query) -> usize {
    let mut writer = Writer(Vec::new());
    writer.query(query);
    writer.0.len()
}

fn encode(queries: &[Saved]) -> Vec<u8> {
    let mut writer = Writer(HEADING.to_vec());
    writer.list(queries, |writer, saved| {
        writer.bytes(&saved.database);
        writer.query(&saved.query);
        writer.list(&saved.history.to_numbers(), |writer, number| writer.0.extend(number.to_be_bytes()));
    });
    let sum = checksum(&writer.0);
    writer.0.extend(sum.to_be_bytes());
    writer.0
}

fn decode(bytes: &[u8], now: Duration) -> Result<Vec<Saved>, &'static str> {
    let (content, sum) = bytes.split_last_chunk().ok_or("it is cut short")?;
    let mut reader = Reader(content.strip_prefix(HEADING).ok_or("it is not in this version's format")?);
    if checksum(content) != u64::from_be_bytes(*sum) {
        return Err("its checksum is wrong");
    }
    let records = reader.list(|reader| {
        let (database, query) = (reader.text()?, reader.query()?);
        let history = History::from_numbers(&reader.list(|reader| reader.take().map(f64::from_be_bytes))?, now)?;
        Some(lex(query).map(|query| Saved { database, query: Arc::new(query), history }))
    });
    Ok(records.filter(|_| reader.0.is_empty()).ok_or("a record is malformed")?.into_iter().flatten().collect())
}

/// Completes a query from its text, as the server would read that under its settings. `None` unless it is one read.
fn lex(query: Query) -> Option<Query> {
    let (settings, mut names) = (&query.actor.settings, HashSet::new());
    let setting = |wanted: &str| settings.iter().find(|(name, _)| name == wanted).map(|(_, value)| value);
    let dialect = Dialect {
        standard_strings: setting("standard_conforming_strings")
            .filter(|value| ["on", "off"].contains(&value.as_str()))?
            == "on",
        encoding: Encoding::from_name(setting("client_encoding")?.as_bytes()),
    };
    let well_formed = settings.iter().all(|(name, _)| names.insert(name.to_ascii_lowercase()))
        && !query.sql.contains(&0)
        && query.extended.as_ref().is_none_or(|extended| {
            extended.types.len() % 4 == 0 && Bind::read(&[b"\0\0", &extended.arguments[..]].concat()).is_some()
        });
    let mut scanner = Scanner::default();
    scanner.scan(&query.sql, dialect).ok()?;
    let only = scanner.statements().next().filter(|_| well_formed && scanner.len() == 1)?;
    let (template, literals) = (only.template.into(), only.literals.to_vec());
    matches!(only.kind, Kind::Select).then_some(Query { dialect, template, literals, ..query })
}

struct Writer(Vec<u8>);

impl Writer {
    fn number(&mut self, number: usize) {
        self.0.extend(u32::try_from(number).unwrap_or(u32::MAX).to_be_bytes());
    }

    fn bytes(&mut self, bytes: &impl AsRef<[u8]>) {
        self.number(bytes.as_ref().len());
        self.0.extend_from_slice(bytes.as_ref());
    }

    /// An option is a list of at most one.
    fn list<T>(&mut self, items: &[T], write: impl Fn(&mut Self, &T)) {
        self.number(items.len());
        for item in items {
            write(self, item);
        }
    }

    fn query(&mut self, query: &Query) {
        self.bytes(&query.actor.login);
        self.bytes(&query.actor.role);
        self.list(&query.actor.path, Self::bytes);
        self.list(&query.actor.settings, |writer, (name, value)| {
            writer.bytes(name);
            writer.bytes(value);
        });
        self.list(&query.custom, |writer, (name, value)| {
            writer.bytes(name);
            writer.list(value.as_slice(), Self::bytes);
        });
        self.bytes(&query.sql);
        self.list(query.extended.as_slice(), |writer, extended| {
            for part in [&extended.types, &extended.description, &extended.arguments] {
                writer.bytes(part);
            }
            writer.0.push(extended.describes.into());
            writer.0.extend(extended.limit.to_be_bytes());
        });
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    fn bytes(&mut self) -> Option<Vec<u8>> {
        let length = u32::from_be_bytes(self.take()?);
        self.0.split_off(..length as usize).map(<[u8]>::to_vec)
    }

    fn text(&mut self) -> Option<String> {
        String::from_utf8(self.bytes()?).ok().filter(|text| !text.contains('\0'))
    }

    /// Every item takes bytes, so a wrong count ends with the input and reserves nothing.
    fn list<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..u32::from_be_bytes(self.take()?)).map(|_| read(self)).collect()
    }

    /// Without what the lexer gives.
    fn query(&mut self) -> Option<Query> {
        let actor = Actor {
            login: self.text()?,
            role: self.text()?,
            path: self.list(Self::text)?.into(),
            settings: self.list(|reader| Some((reader.text()?, reader.text()?)))?,
        };
        let custom = self.list(|reader| Some((reader.text()?, reader.list(Self::text)?.pop())))?;
        let sql = self.bytes()?;
        let mut extended = self.list(|reader| {
            Some(Extended {
                types: reader.bytes()?,
                description: reader.bytes()?,
                arguments: reader.bytes()?,
                describes: reader.take()? != [0],
                limit: u32::from_be_bytes(reader.take()?),
            })
        })?;
        let (dialect, template, literals) = Default::default();
        Some(Query { actor: Arc::new(actor), custom, sql, dialect, template, literals, extended: extended.pop() })
    }
}

#[cfg(fuzzing)]
pub mod fuzzing {
    /// What a file holds, and the file that would be written for that. Both are without their checksums.
    pub fn reread(content: &[u8]) -> Option<(impl PartialEq + std::fmt::Debug + use<>, Vec<u8>)> {
        let file = [content, &super::checksum(content).to_be_bytes()].concat();
        let queries = super::decode(&file, super::Duration::from_hours(500_000)).ok()?;
        let content = super::encode(&queries).split_last_chunk::<8>()?.0.to_vec();
        Some((queries, content))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_hours(500_000);

    fn saved(sql: &str) -> Saved {
        let settings = [("client_encoding", "LATIN1"), ("standard_conforming_strings", "off")];
        let settings = settings.map(|(name, value)| (name.into(), value.into())).into();
        let actor = Arc::new(Actor { login: "ann".into(), role: "zoë".into(), path: ["a b".into()].into(), settings });
        let (types, description, arguments) = (vec![0, 0, 0, 23], b"t".into(), b"\0\0\0\x01\0\0\0\x017\0\0".into());
        let extended = Some(Extended { types, description, arguments, describes: true, limit: 1 });
        let custom = vec![("app.a".into(), None), ("app.b".into(), Some(String::new()))];
        let (dialect, template, literals) = Default::default();
        let query = Query { actor, custom, sql: sql.into(), dialect, template, literals, extended };
        let query = Arc::new(lex(query.clone()).unwrap_or(query));
        Saved { database: "shop".into(), query, history: History::new(NOW, Duration::from_secs(1)) }
    }

    #[test]
    fn only_single_reads_come_back() {
        for (sql, kept) in [
            ("SELECT a FROM t WHERE b = $1 AND c = 'x'", true),
            (r"SELECT '\'; DELETE FROM t; --' FROM t", true),
            (r"SELECT '\''; DELETE FROM t; --' FROM t", false),
            ("DELETE FROM t", false),
            ("SELECT 1; SELECT 2", false),
            ("SELECT 1 -- \0", false),
            ("", false),
        ] {
            let expected = Vec::from_iter(kept.then(|| saved(sql)));
            assert_eq!(decode(&encode(&[saved(sql)]), NOW), Ok(expected), "{sql}");
        }
    }

    #[test]
    fn any_cut_or_altered_byte_is_noticed() {
        let file = encode(&[saved("SELECT a FROM t WHERE b = $1")]);
        for at in 0..file.len() {
            assert!(decode(&file[..at], NOW).is_err());
            let mut altered = file.clone();
            altered[at] ^= 0xC1;
            assert!(decode(&altered, NOW).is_err());
            // With the checksum made to fit, the reader itself has to cope.
            altered.truncate(file.len() - 8);
            altered.extend(checksum(&altered).to_be_bytes());
            assert!(decode(&altered, NOW).unwrap_or_default().len() <= 1);
        }
    }
}
