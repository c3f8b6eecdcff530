//! The part of a database's catalog that the analysis has asked for so far.
//!
//! Every definition is the text of one or more statements. All but a function's string body were printed by the server
//! with only `pg_catalog` in the search path.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::Table;

/// Objects made by `initdb` have lower oids.
const FIRST_USER_OID: u32 = 16384;

pub(crate) fn is_built_in(oid: u32) -> bool {
    oid < FIRST_USER_OID
}

/// Objects by name, over all schemas but the temporary ones. Its owner bounds it by [`Catalog::weight`].
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    names: HashMap<String, Named>,
    writes: HashMap<String, Write>,
    types: HashMap<u32, Type>,
    globals: Option<Globals>,
    weight: usize,
}

/// All that has one name. It is empty when the name is known to be absent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Named {
    pub relations: Vec<Relation>,
    pub functions: Vec<Function>,
    pub types: Vec<u32>,
}

/// What has to be loaded before the analysis can go on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Missing {
    /// Names of relations, functions or types.
    pub names: BTreeSet<String>,
    /// Names of relations that may be written.
    pub writes: BTreeSet<String>,
    pub globals: bool,
}

impl Missing {
    pub(crate) fn is_empty(&self) -> bool {
        self.names.is_empty() && self.writes.is_empty() && !self.globals
    }
}

/// The answer to a [`Missing`].
#[derive(Clone, Debug, Default)]
pub struct Fragment {
    /// The question. A name in it for which nothing was found is absent.
    pub asked: Missing,
    pub relations: Vec<Relation>,
    pub functions: Vec<Function>,
    /// The types with those names, those of the relations and functions, and all their parts.
    pub types: Vec<Type>,
    pub writes: Vec<Write>,
    pub globals: Globals,
}

#[derive(Clone, Debug)]
pub struct Relation {
    pub table: Arc<Table>,
    pub kind: RelationKind,
    pub columns: Vec<Attribute>,
    pub descendants: Vec<Arc<Table>>,
    /// The policies that filter reads, if row security is enabled.
    pub policies: Vec<String>,
    pub row_security: bool,
    /// Planning a query on it or a descendant may call a user's function.
    pub user_code: bool,
    /// The column numbers of each unique index that covers every row and allows no NULL.
    pub keys: Vec<Vec<i16>>,
    /// The database's encoding is UTF-8.
    pub utf8: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RelationKind {
    Table,
    View(String),
    /// A system catalog or view, a sequence, an index or a composite type.
    System,
}

#[derive(Clone, Debug)]
pub struct Attribute {
    pub name: String,
    pub number: i16,
    pub type_oid: u32,
    pub modifier: i32,
    pub collation: u32,
    /// Its collation, if it has one, calls strings equal only when their bytes are.
    pub deterministic: bool,
    pub generated: bool,
}

#[derive(Clone, Debug)]
pub struct Function {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub volatility: Volatility,
    pub aggregate: bool,
    /// It is neither built in nor an extension's.
    pub user_code: bool,
    /// It runs as its owner or under settings of its own, on a server that keeps the plans of SQL functions.
    pub switches_context: bool,
    /// The schema and name of each support function of a user's aggregate.
    pub support: Vec<(String, String)>,
    pub argument_names: Vec<String>,
    pub argument_types: Vec<u32>,
    pub result_type: u32,
    pub defaults: Option<String>,
    /// Its own `SET search_path`.
    pub search_path: Option<String>,
    pub body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

#[derive(Clone, Debug)]
pub enum Body {
    /// Built in, not in SQL, or an extension's immutable function.
    Hidden,
    /// BEGIN ATOMIC or RETURN: its names were resolved when it was made.
    Bound(String),
    /// Its names are resolved at each call, under its own `search_path` setting or else the caller's.
    Text(String),
}

#[derive(Clone, Debug)]
pub struct Type {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_type.typtype`.
    pub kind: u8,
    /// `pg_type.typcategory`.
    pub category: u8,
    /// `pg_type.typlen`.
    pub len: i16,
    /// The modifier that a domain gives its base type.
    pub modifier: i32,
    /// An enum's labels.
    pub labels: Vec<String>,
    /// The type of its arrays, or zero.
    pub array: u32,
    /// A domain's base type, an array's element, a range's subtype or a composite's fields.
    pub parts: Vec<u32>,
    /// A domain's constraints, over `VALUE`.
    pub checks: Vec<String>,
    pub default: Option<String>,
}

/// What writing to any relation of this name can run, also on its descendants and through cascading foreign keys.
#[derive(Clone, Debug, Default)]
pub struct Write {
    pub name: String,
    /// There is a user's trigger or rule.
    pub hooked: bool,
    /// Defaults, constraints, policies and casts to the columns' types.
    pub expressions: Vec<String>,
}

/// The objects that a statement can use without naming them. None is built in.
#[derive(Clone, Debug, Default)]
pub struct Globals {
    pub operators: Vec<Operator>,
    pub casts: Vec<Cast>,
}

#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct Operator {
    pub schema: String,
    pub name: String,
    /// The schema and name of its function, unless that is immutable and has no body to look into.
    pub function: Option<(String, String)>,
    /// It takes a built-in type, a domain or an enum, so it could be chosen over a built-in operator.
    pub captures: bool,
    /// An extension's index method may answer it, and then the rows found can depend on the plan, on that method's
    /// settings and on rows that the query filters out.
    pub approximate: bool,
    /// Its result may be or hold a string.
    pub textual: bool,
    /// Its function is neither built in nor an extension's.
    pub user_code: bool,
}

/// A cast that is more than a change of label.
#[derive(Clone, Debug)]
pub struct Cast {
    pub source: u32,
    pub target: u32,
    /// It can be applied without being written.
    pub automatic: bool,
    /// It gives the same answer every time.
    pub immutable: bool,
    pub function: Option<String>,
    /// Its function is neither built in nor an extension's.
    pub user_code: bool,
}

impl Catalog {
    /// Adds what was loaded. Names that are known already keep their objects.
    pub fn extend(&mut self, fragment: Fragment) {
        let Fragment { asked, relations, functions, types, writes, globals } = fragment;
        let mut names: HashMap<_, _> = asked.names.into_iter().map(|name| (name, Named::default())).collect();
        names.retain(|name, _| !self.names.contains_key(name));
        self.weight += OBJECT * names.len();
        for relation in relations {
            if let Some(named) = names.get_mut(&relation.table.name) {
                self.weight += relation.weight();
                named.relations.push(relation);
            }
        }
        for function in functions {
            if let Some(named) = names.get_mut(&function.name) {
                self.weight += function.weight();
                named.functions.push(function);
            }
        }
        for found in types {
            if let Some(named) = names.get_mut(&found.name) {
                named.types.push(found.oid);
            }
            self.types.entry(found.oid).or_insert_with(|| {
                self.weight += 2 * OBJECT + text_weight(&found.checks) + text_weight(&found.labels);
                found
            });
        }
        self.names.extend(names);

        let absent = asked.writes.into_iter().map(|name| Write { name, ..Write::default() });
        for write in writes.into_iter().chain(absent) {
            self.writes.entry(write.name.clone()).or_insert_with(|| {
                self.weight += OBJECT + text_weight(&write.expressions);
                write
            });
        }
        if asked.globals && self.globals.is_none() {
            self.weight += OBJECT * (globals.operators.len() + globals.casts.len());
            self.globals = Some(globals);
        }
    }

    /// About its size in bytes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Named> {
        self.names.get(name)
    }

    pub(crate) fn write(&self, name: &str) -> Option<&Write> {
        self.writes.get(name)
    }

    pub(crate) fn globals(&self) -> Option<&Globals> {
        self.globals.as_ref()
    }

    pub(crate) fn type_of(&self, oid: u32) -> Option<&Type> {
        self.types.get(&oid)
    }

    /// The type beneath any domains.
    pub(crate) fn base_type(&self, oid: u32) -> Option<&Type> {
        std::iter::successors(self.type_of(oid), |domain| self.type_of(*domain.parts.first()?))
            .take(self.types.len())
            .find(|found| found.kind != b'd')
    }

    /// A type and all that it is made of. `None` if DDL ran while they were being loaded.
    pub(crate) fn type_parts(&self, oid: u32) -> Option<Vec<&Type>> {
        let mut seen = BTreeSet::from([oid]);
        let mut parts = vec![self.type_of(oid)?];
        let mut next = 0;
        while let Some(&whole) = parts.get(next) {
            for &part in whole.parts.iter().filter(|&&part| seen.insert(part)) {
                parts.push(self.type_of(part)?);
            }
            next += 1;
        }
        Some(parts)
    }
}

/// The weight of a small struct with a name or two.
const OBJECT: usize = 128;

fn text_weight(texts: &[String]) -> usize {
    texts.iter().map(|text| size_of::<String>() + text.len()).sum()
}

impl Relation {
    fn weight(&self) -> usize {
        let definition = if let RelationKind::View(sql) = &self.kind { sql.len() } else { 0 };
        OBJECT * (2 + self.columns.len() / 2 + self.descendants.len()) + definition + text_weight(&self.policies)
    }
}

impl Function {
    fn weight(&self) -> usize {
        let body = match &self.body {
            Body::Hidden => 0,
            Body::Bound(sql) | Body::Text(sql) => sql.len(),
        };
        2 * OBJECT + body + text_weight(&self.argument_names) + self.defaults.as_ref().map_or(0, String::len)
    }
}
