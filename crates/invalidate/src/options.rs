//! What the operator can set.

use std::collections::BTreeMap;
use std::time::Duration;

use pglarder_sql::Table;
use pglarder_store::Limits;

/// The finest test that may spare a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    Table,
    Row,
    #[default]
    Poll,
}

/// Names to cache and names not to. `*` stands for any run of characters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    /// Empty means all.
    pub include: Vec<String>,
    /// Wins over `include`.
    pub exclude: Vec<String>,
}

impl Rule {
    pub fn allows(&self, name: &str) -> bool {
        self.allows_if(|pattern| matches(pattern, name))
    }

    /// A pattern with a dot is held against `schema.name`, and one without against the name in any schema.
    pub fn allows_table(&self, table: &Table) -> bool {
        self.allows_if(|pattern| matches_table(pattern, table))
    }

    fn allows_if(&self, fits: impl Fn(&str) -> bool) -> bool {
        let listed = |patterns: &[String]| patterns.iter().any(|pattern| fits(pattern));
        (self.include.is_empty() || listed(&self.include)) && !listed(&self.exclude)
    }
}

/// How long results on a table may be served unchecked, where no stream reports its changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Validity {
    /// A pattern, as in a [`Rule`].
    pub table: String,
    /// For the table's set of rows, and for every column without a shorter one.
    pub period: Duration,
    pub columns: BTreeMap<String, Duration>,
    /// A query whose result changes whenever the table does, to be run in place of the fingerprint.
    pub probe: Option<String>,
}

fn matches_table(pattern: &str, table: &Table) -> bool {
    match pattern.split_once('.') {
        Some((schema, name)) => matches(schema, &table.schema) && matches(name, &table.name),
        None => matches(pattern, &table.name),
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let rest = name.strip_prefix(head).and_then(|rest| rest.strip_suffix(last));
    rest.and_then(|rest| middle.split('*').try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub limits: Limits,
    pub max_staleness: Duration,
    pub precision: Precision,
    /// No polling query starts later than this after a cycle's first, or runs for longer.
    pub poll_budget: Duration,
    /// The database time that a polling query may spend before it has to have saved as much.
    pub poll_allowance: Duration,
    /// How long a database goes unread before its connections and slot are let go.
    pub release_after: Duration,
    /// Whether the publication and the event triggers are made, and tables added, on demand.
    pub create_objects: bool,
    pub databases: Rule,
    pub roles: Rule,
    pub tables: Rule,
    pub validity: Vec<Validity>,
}

impl Options {
    /// The first rule for a stored table, or else for the table that it was read through.
    pub(crate) fn validity_of(&self, source: &Table, through: &Table) -> Option<&Validity> {
        [source, through]
            .into_iter()
            .find_map(|table| self.validity.iter().find(|rule| matches_table(&rule.table, table)))
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            limits: Limits::default(),
            max_staleness: Duration::from_secs(1),
            precision: Precision::Poll,
            poll_budget: Duration::from_millis(500),
            poll_allowance: Duration::from_millis(50),
            release_after: Duration::from_mins(10),
            create_objects: true,
            databases: Rule::default(),
            roles: Rule::default(),
            tables: Rule::default(),
            validity: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_run() {
        for (pattern, name, expected) in [
            ("shop", "shop", true),
            ("shop", "shops", false),
            ("*", "", true),
            ("audit_*", "audit_log", true),
            ("a*a", "a", false),
            ("*_l*g", "audit_log", true),
            ("a*b*c", "acb", false),
        ] {
            assert_eq!(matches(pattern, name), expected, "{pattern} against {name}");
        }
    }
}
