//! The syntax that the analysis understands, with only the distinctions that it needs.

use crate::SlotClass;

/// A name that may have a schema.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub schema: Option<String>,
    pub name: String,
}

impl Name {
    pub fn bare(name: &str) -> Self {
        Self { schema: None, name: name.to_owned() }
    }

    pub fn qualified(schema: &str, name: &str) -> Self {
        Self { schema: Some(schema.to_owned()), name: name.to_owned() }
    }

    pub fn built_in(name: &str) -> Self {
        Self::qualified("pg_catalog", name)
    }
}

#[derive(Clone, Debug)]
pub(super) struct TypeName {
    pub name: Name,
    /// It has a length, precision or fields, so a cast to it can change a value.
    pub modified: bool,
    pub array: bool,
}

pub(super) struct Statement {
    pub query: Query,
    /// The operators that are written out.
    pub operators: Vec<Name>,
    /// The operators that keywords such as IN and LIKE stand for.
    pub implied: Vec<&'static str>,
    /// It has `CURRENT_DATE` or a word like it.
    pub on_clock: bool,
}

pub(super) struct Query {
    pub ctes: Vec<Cte>,
    pub recursive: bool,
    pub body: Body,
    pub order: Vec<Expr>,
    /// Present if there is a LIMIT, OFFSET or FETCH.
    pub limits: Option<Vec<Expr>>,
}

pub(super) struct Cte {
    pub alias: Alias,
    pub query: Query,
}

pub(super) enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// The operands of any mix of UNION, INTERSECT and EXCEPT.
    Combined(Vec<Body>),
    Nested(Box<Query>),
}

pub(super) struct Select {
    pub outputs: Vec<(Expr, Option<String>)>,
    pub from: Vec<Factor>,
    pub filter: Option<Expr>,
    pub grouped: bool,
    pub distinct_on: bool,
    /// Everything in GROUP BY, HAVING, WINDOW and DISTINCT ON.
    pub clauses: Vec<Expr>,
}

pub(super) struct Alias {
    pub name: String,
    pub columns: Vec<String>,
    /// The types in a function's column definition list.
    pub types: Vec<TypeName>,
}

pub(super) struct Factor {
    pub kind: FactorKind,
    pub alias: Option<Alias>,
}

pub(super) enum FactorKind {
    Relation { name: Name, only: bool },
    Derived { query: Box<Query>, lateral: bool },
    Function(Call),
    Joined(Box<Factor>, Vec<Join>),
}

pub(super) struct Join {
    pub kind: JoinKind,
    pub right: Factor,
    pub matching: Matching,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

pub(super) enum Matching {
    On(Expr),
    /// With no names, a cross join.
    Using(Vec<String>),
    Natural,
}

pub(super) struct Call {
    pub name: Name,
    pub arguments: Vec<Expr>,
    /// Everything in ORDER BY, FILTER and OVER.
    pub clauses: Vec<Expr>,
    pub window: bool,
}

pub(super) enum Expr {
    Column(Vec<String>),
    /// `*` or `t.*`.
    Star(Vec<String>),
    Slot {
        index: usize,
        class: SlotClass,
    },
    Bool(bool),
    Null,
    /// `(x).name`, or `(x).*` without a name.
    Field(Box<Expr>, Option<String>),
    Cast(Box<Expr>, TypeName),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    IsNull(Box<Expr>),
    /// `IS TRUE` or `IS FALSE`.
    Is(Box<Expr>, bool),
    Binary(Box<Expr>, Name, Box<Expr>),
    /// `x op ANY (y)`, which is also what IN with a subquery means.
    Any(Box<Expr>, Name, Box<Expr>),
    In(Box<Expr>, Vec<Expr>),
    Between(Box<Expr>, Box<Expr>, Box<Expr>),
    Like(Box<Expr>, Box<Expr>, Option<Box<Expr>>),
    Exists(Box<Query>),
    Subquery(Box<Query>),
    ArrayOf(Box<Query>),
    Array(Vec<Expr>),
    Call(Box<Call>),
    /// It is made of some of `values`, chosen by `tests`: CASE, COALESCE, a row, a subscript and the like.
    Choice {
        tests: Vec<Expr>,
        values: Vec<Expr>,
    },
    /// Some other immutable construct, which may give a string.
    Other(Vec<Expr>),
}
