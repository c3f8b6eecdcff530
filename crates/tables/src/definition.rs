//! One database's cache tables as they were declared: by name, so that they outlast DDL and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use pglarder_sql::{CacheAction, Extent, TableName, quote_identifier};

use crate::{Error, predicate};

const MAX_TABLES: usize = 256;
const MAX_CONSTRAINTS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub(crate) schema: String,
    pub(crate) table: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ColumnName {
    pub(crate) table: Name,
    pub(crate) column: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Definitions {
    pub(crate) tables: BTreeMap<Name, Extent>,
    pub(crate) keys: BTreeSet<ColumnName>,
    /// From the parent's column to the child's.
    pub(crate) references: BTreeSet<(ColumnName, ColumnName)>,
}

impl Name {
    pub(crate) fn column(&self, column: &str) -> ColumnName {
        ColumnName { table: self.clone(), column: column.to_owned() }
    }

    pub(crate) fn sql(&self) -> String {
        format!("{}.{}", quote_identifier(&self.schema), quote_identifier(&self.table))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.table)
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
    }
}

impl Definitions {
    /// The cache table that a name means on this search path.
    pub(crate) fn find(&self, table: &TableName, path: &[String]) -> Result<Name, Error> {
        let schemas = table.schema.as_ref().map_or(path, std::slice::from_ref);
        (schemas.iter().map(|schema| Name { schema: schema.clone(), table: table.name.clone() }))
            .find(|name| self.tables.contains_key(name))
            .ok_or_else(|| Error::new("42P01", format!("\"{}\" is not a cache table", table.name)))
    }

    /// Checks only what needs no catalog. Dropping a table drops its keys and the references from and to it.
    pub(crate) fn change(&mut self, name: &Name, action: &CacheAction, path: &[String]) -> Result<(), Error> {
        let (changed, what) = match action {
            CacheAction::Create(_) if self.tables.contains_key(name) => {
                return Err(Error::new("42P07", format!("{name} is a cache table already")));
            }
            CacheAction::Create(extent) => (self.tables.insert(name.clone(), extent.clone()).is_none(), "table"),
            CacheAction::Drop => {
                self.keys.retain(|key| key.table != *name);
                self.references.retain(|(from, to)| from.table != *name && to.table != *name);
                (self.tables.remove(name).is_some(), "table")
            }
            CacheAction::AddKey(column) => (self.keys.insert(self.on_demand(name)?.column(column)), "key"),
            CacheAction::DropKey(column) => (self.keys.remove(&name.column(column)), "key"),
            CacheAction::AddReference(reference) | CacheAction::DropReference(reference) => {
                let child = self.find(&reference.table, path)?;
                let pair =
                    (self.on_demand(name)?.column(&reference.from), self.on_demand(&child)?.column(&reference.to));
                let adds = matches!(action, CacheAction::AddReference(_));
                (if adds { self.references.insert(pair) } else { self.references.remove(&pair) }, "reference")
            }
        };
        match action {
            CacheAction::AddKey(_) | CacheAction::AddReference(_) if !changed => {
                Err(Error::new("42710", format!("{name} has that cache {what} already")))
            }
            _ if !changed => Err(Error::new("42704", format!("{name} has no such cache {what}"))),
            _ if self.tables.len() > MAX_TABLES || self.keys.len() + self.references.len() > MAX_CONSTRAINTS => {
                let limits = format!("{MAX_TABLES} cache tables, and {MAX_CONSTRAINTS} cache keys and references");
                Err(Error::new("54000", format!("a database can have {limits}")))
            }
            _ => Ok(()),
        }
    }

    fn on_demand<'a>(&self, name: &'a Name) -> Result<&'a Name, Error> {
        if self.tables.get(name) == Some(&Extent::OnDemand) {
            Ok(name)
        } else {
            Err(Error::new("42809", format!("{name} is not ON DEMAND, so it takes no cache keys or references")))
        }
    }

    /// The statements that make them, each with the table that it is about.
    pub(crate) fn statements(&self) -> impl Iterator<Item = (&Name, String)> {
        let tables = self.tables.iter().map(|(name, extent)| {
            let extent = match extent {
                Extent::Whole => String::new(),
                Extent::Where(test) => format!(" WHERE {}", predicate::sql(test)),
                Extent::OnDemand => " ON DEMAND".to_owned(),
            };
            (name, format!("CREATE CACHE TABLE {}{extent}", name.sql()))
        });
        let keys = self.keys.iter().map(|key| {
            (&key.table, format!("ALTER TABLE {} ADD CACHE KEY {}", key.table.sql(), quote_identifier(&key.column)))
        });
        let references = self.references.iter().map(|(from, to)| {
            let (parent, child) = (from.table.sql(), to.table.sql());
            let (source, target) = (quote_identifier(&from.column), quote_identifier(&to.column));
            (&from.table, format!("ALTER TABLE {parent} ADD CACHE REFERENCE FROM {source} TO {child} ({target})"))
        });
        tables.chain(keys).chain(references)
    }
}
