//! The definitions as they apply to one state of the upstream's catalog.

use std::collections::{BTreeMap, HashMap};

use pglarder_sql::{Extent, Predicate, quote_identifier};
use tokio_postgres::Client;

use crate::definition::{ColumnName, Definitions, Name};
use crate::value::{self, Exact, Key};
use crate::{Error, catalog, predicate, rules};

/// A row's columns as the server prints them. Those that are not copied are NULL.
pub(crate) type Values = Vec<Option<String>>;
/// The columns that identify a row, as the server prints them.
pub(crate) type RowId = std::sync::Arc<[String]>;

pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) number: i16,
    pub(crate) type_oid: u32,
    pub(crate) type_sql: String,
    /// A built-in one other than the database's.
    pub(crate) collation: Option<String>,
    /// False for a generated column or one of a user's type, which only keeps its place in the copy.
    pub(crate) copied: bool,
    pub(crate) unique: bool,
}

/// A column of an on-demand table whose values the directory knows.
pub(crate) struct Tracked {
    pub(crate) position: usize,
    pub(crate) type_oid: u32,
    pub(crate) unique: bool,
    pub(crate) is_key: bool,
    pub(crate) is_target: bool,
    pub(crate) children: Vec<Site>,
}

/// A tracked column: indexes into [`Schema::tables`] and [`Table::tracked`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    pub(crate) table: usize,
    pub(crate) column: usize,
}

pub(crate) enum Content {
    Whole,
    Where { sql: String, test: Predicate<Exact>, columns: Vec<usize> },
    OnDemand,
}

pub(crate) struct Table {
    pub(crate) name: Name,
    pub(crate) oid: u32,
    pub(crate) columns: Vec<Column>,
    /// The positions of the columns that the stream identifies a row by.
    pub(crate) identity: Vec<usize>,
    pub(crate) indexes: Vec<String>,
    pub(crate) row_security: bool,
    pub(crate) content: Content,
    pub(crate) tracked: Vec<Tracked>,
}

#[derive(Default)]
pub(crate) struct Schema {
    pub(crate) tables: Vec<Table>,
    pub(crate) by_oid: HashMap<u32, usize>,
    /// The cache tables that cannot be copied as things stand. The others go on without them.
    pub(crate) skipped: BTreeMap<Name, Error>,
}

impl Table {
    pub(crate) fn copied(&self, name: &str) -> Result<(usize, &Column), Error> {
        match self.columns.iter().enumerate().find(|(_, column)| column.name == name) {
            Some(found) if found.1.copied => Ok(found),
            Some(_) => Err(Error::unsupported(format!(
                "{} is not copied: it is generated, or its type or collation could mean something else in the copy",
                self.name.column(name)
            ))),
            None => Err(Error::new("42703", format!("column {} does not exist", self.name.column(name)))),
        }
    }

    pub(crate) fn is_on_demand(&self) -> bool {
        matches!(self.content, Content::OnDemand)
    }

    pub(crate) fn condition(&self) -> &str {
        if let Content::Where { sql, .. } = &self.content { sql } else { "true" }
    }

    /// The column's index in `tracked`.
    pub(crate) fn tracks(&self, name: &str) -> Option<usize> {
        self.tracked.iter().position(|one| self.columns.get(one.position).is_some_and(|column| column.name == name))
    }

    pub(crate) fn id(&self, values: &Values) -> Option<RowId> {
        self.identity.iter().map(|position| values.get(*position)?.clone()).collect()
    }

    /// One for each tracked column.
    pub(crate) fn keys(&self, values: &Values) -> Vec<Option<Key>> {
        self.tracked.iter().map(|one| Some(value::key(one.type_oid, values.get(one.position)?.as_ref()?))).collect()
    }

    /// Tests a row's identity against the text that `part` gives for each of its columns, counted from one.
    pub(crate) fn identified_by(&self, part: impl Fn(usize) -> String) -> String {
        let columns = self.identity.iter().filter_map(|position| self.columns.get(*position));
        let test = |(at, column): (usize, &Column)| {
            format!("t.{} = ({})::{}", quote_identifier(&column.name), part(at), column.type_sql)
        };
        (1..).zip(columns).map(test).collect::<Vec<_>>().join(" AND ")
    }

    fn declare(&mut self, extent: &Extent, definitions: &Definitions) -> Result<(), Error> {
        self.content = match extent {
            Extent::Whole => Content::Whole,
            Extent::OnDemand => Content::OnDemand,
            Extent::Where(test) => {
                let mut columns = Vec::new();
                Content::Where { sql: predicate::sql(test), test: predicate::bind(test, self, &mut columns)?, columns }
            }
        };
        let ends = definitions.references.iter().flat_map(|(from, to)| [from, to]);
        let named: Vec<_> = definitions.keys.iter().chain(ends).filter(|one| one.table == self.name).collect();
        for name in &named {
            if value::key_type(self.copied(&name.column)?.1.type_oid).is_none() {
                let types = "an integer, text, varchar, char, uuid, date or boolean";
                return Err(Error::unsupported(format!("{name} has to be {types} for a cache key or reference")));
            }
        }
        for (position, column) in self.columns.iter().enumerate().filter(|_| *extent == Extent::OnDemand) {
            let name = self.name.column(&column.name);
            if column.copied && value::key_type(column.type_oid).is_some() && (column.unique || named.contains(&&name))
            {
                self.tracked.push(Tracked {
                    position,
                    type_oid: column.type_oid,
                    unique: column.unique,
                    is_key: definitions.keys.contains(&name),
                    is_target: definitions.references.iter().any(|(_, to)| *to == name),
                    children: Vec::new(),
                });
            }
        }
        Ok(())
    }
}

impl Schema {
    pub(crate) async fn read(client: &Client, definitions: &Definitions) -> Result<Self, Error> {
        let mut schema = Self::default();
        for (name, extent) in &definitions.tables {
            let declared = catalog::table(client, name).await?.and_then(|mut table| {
                table.declare(extent, definitions)?;
                if table.row_security { Err(Error::new(ROW_SECURITY, "it has row security")) } else { Ok(table) }
            });
            match declared {
                Ok(table) => {
                    schema.by_oid.insert(table.oid, schema.tables.len());
                    schema.tables.push(table);
                }
                Err(error) => drop(schema.skipped.insert(name.clone(), error)),
            }
        }
        for (from, to) in &definitions.references {
            if let (Some(parent), Some(child)) = (schema.site(from), schema.site(to))
                && schema.can_join(from, to)
                && let Some(parent) = schema.tables.get_mut(parent.table).and_then(|t| t.tracked.get_mut(parent.column))
            {
                parent.children.push(child);
            }
        }
        Ok(schema)
    }

    pub(crate) fn tracked(&self, site: Site) -> Option<&Tracked> {
        self.tables.get(site.table)?.tracked.get(site.column)
    }

    /// False if the two columns' keys are spelt differently.
    pub(crate) fn can_join(&self, from: &ColumnName, to: &ColumnName) -> bool {
        let key_type = |name| value::key_type(self.tracked(self.site(name)?)?.type_oid);
        key_type(from).zip(key_type(to)).is_none_or(|(from, to)| from == to)
    }

    pub(crate) fn check_rules(&self, definitions: &Definitions) -> Result<(), Error> {
        rules::check(definitions, |name| self.site(name).and_then(|site| self.tracked(site)).is_none_or(|it| it.unique))
    }

    fn site(&self, name: &ColumnName) -> Option<Site> {
        let (table, found) = self.tables.iter().enumerate().find(|(_, table)| table.name == name.table)?;
        Some(Site { table, column: found.tracks(&name.column)? })
    }
}

/// The SQLSTATE of the one reason for skipping a table that does not refuse its definition.
pub(crate) const ROW_SECURITY: &str = "01000";
