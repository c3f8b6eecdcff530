//! The definitions on disk: a header line, and then one line for each statement that makes them.
//!
//! A line is a database's name, a tab and a statement, both with `%`, tabs and line ends percent-encoded.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use pglarder_sql::{Admin, Dialect, Kind, Scanner};

use crate::Error;
use crate::definition::{Definitions, Name};

const HEADER: &str = "pglarder cache tables, version 1, instance ";
const ESCAPES: [(&str, &str); 4] = [("%", "%25"), ("\t", "%09"), ("\n", "%0A"), ("\r", "%0D")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    /// Keeps this proxy's databases apart from those of others that share a cache server.
    pub(crate) instance: u64,
    pub(crate) databases: BTreeMap<String, Definitions>,
}

impl Stored {
    pub(crate) fn read(path: &Path) -> Result<Self, Error> {
        let problem = match fs::read_to_string(path).map(|text| Self::parse(&text)) {
            Ok(Some(stored)) => return Ok(stored),
            Ok(None) => "it is damaged, or of another version".to_owned(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self { instance: RandomState::new().hash_one(path), databases: BTreeMap::new() });
            }
            Err(error) => error.to_string(),
        };
        Err(Error::unavailable(format!("cannot read {}: {problem}", path.display())))
    }

    /// Replaces the file as a whole, or not at all.
    pub(crate) fn write(&self, path: &Path) -> Result<(), Error> {
        let write = || {
            let draft = path.with_extension("new");
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(self.text().as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, path)
        };
        write().map_err(|error| Error::new("58030", format!("cannot write {}: {error}", path.display())))
    }

    fn text(&self) -> String {
        let escape = |text: &str| ESCAPES.iter().fold(text.to_owned(), |text, (plain, code)| text.replace(plain, code));
        let mut lines = vec![format!("{HEADER}{:016x}\n", self.instance)];
        for (database, definitions) in &self.databases {
            lines.extend(definitions.statements().map(|(_, sql)| format!("{}\t{}\n", escape(database), escape(&sql))));
        }
        lines.concat()
    }

    fn parse(text: &str) -> Option<Self> {
        let unescape =
            |text: &str| ESCAPES.iter().rev().fold(text.to_owned(), |text, (plain, code)| text.replace(code, plain));
        let mut lines = text.lines();
        let instance = u64::from_str_radix(lines.next()?.strip_prefix(HEADER)?, 16).ok()?;
        let (mut databases, mut scanner) = (BTreeMap::<_, Definitions>::new(), Scanner::default());
        for line in lines {
            let (database, sql) = line.split_once('\t')?;
            scanner.scan(unescape(sql).as_bytes(), Dialect::default()).ok()?;
            let Kind::Admin(Ok(Admin::Define(table, action))) = scanner.statements().next()?.kind else { return None };
            let name = Name { schema: table.schema.clone()?, table: table.name.clone() };
            databases.entry(unescape(database)).or_default().change(&name, action, &[]).ok()?;
        }
        databases.retain(|_, definitions| !definitions.tables.is_empty());
        Some(Self { instance, databases })
    }
}

#[cfg(fuzzing)]
pub mod fuzzing {
    /// What the text holds, and the text that would be written for that.
    pub fn reread(text: &str) -> Option<(impl PartialEq + std::fmt::Debug + use<>, String)> {
        let stored = super::Stored::parse(text)?;
        let text = stored.text();
        Some((stored, text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back_the_same() {
        let text = format!(
            "{HEADER}2a\n\
             a%09b\tCREATE CACHE TABLE s.\"x%0A\"\"y\" WHERE (a IN (1, -2) OR NOT b) AND c = 'it''s \\ 5%250A' AND d IS NULL\n\
             c\tCREATE CACHE TABLE s.v WHERE a BETWEEN 1 AND 2 AND (b OR c AND d <> -1.5)\n\
             c\tCREATE CACHE TABLE s.t ON DEMAND\nc\tCREATE CACHE TABLE s.u ON DEMAND\n\
             c\tALTER TABLE s.t ADD CACHE KEY \"not\"\nc\tALTER TABLE s.t ADD CACHE REFERENCE FROM a TO s.u (b)\n"
        );
        let stored = Stored::parse(&text).unwrap();
        assert_eq!(stored.databases.keys().collect::<Vec<_>>(), ["a\tb", "c"]);
        assert_eq!(Stored::parse(&stored.text()), Some(stored));
    }

    #[test]
    fn the_deepest_predicate_reads_back() {
        let predicate = format!("{}c BETWEEN 1 AND 2{}", "a AND (b OR ".repeat(8) + "a AND ", ")".repeat(8));
        let stored = Stored::parse(&format!("{HEADER}2a\nd\tCREATE CACHE TABLE s.t WHERE {predicate}\n")).unwrap();
        assert_eq!(Stored::parse(&stored.text()), Some(stored));
    }

    #[test]
    fn a_database_without_tables_is_left_out() {
        let stored = Stored::parse(&format!("{HEADER}2a\nd\tCREATE CACHE TABLE s.t\nd\tDROP CACHE TABLE s.t\n"));
        assert_eq!(stored.unwrap().databases, BTreeMap::new());
    }

    #[test]
    fn another_version_or_a_damaged_line_is_not_read() {
        let other = "pglarder cache tables, version 2, instance 2a\n";
        for text in ["", other, &format!("{HEADER}2a\nc\tDROP TABLE t\n"), &format!("{HEADER}2a\nc")] {
            assert_eq!(Stored::parse(text), None, "{text}");
        }
    }
}
