//! What a statement is, as far as its words alone can tell.

use crate::Comparison;

/// A statement's class. Whatever does not match a class exactly is [`Kind::Utility`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Starts like a query and has no word that writes or locks. It may be cacheable.
    Select,
    /// INSERT, UPDATE, DELETE, MERGE, COPY, TRUNCATE, LOCK, DECLARE, EXPLAIN of a query, or a query that writes or
    /// locks. Its template is only the set of its names and operators.
    Data,
    /// BEGIN or START TRANSACTION, with valid modes only.
    Begin {
        isolation: Option<Isolation>,
        tag: &'static str,
    },
    /// COMMIT or END, without AND CHAIN.
    Commit,
    /// ROLLBACK or ABORT, without AND CHAIN or a savepoint.
    Rollback,
    /// SAVEPOINT, RELEASE or ROLLBACK TO.
    Savepoint,
    /// SET or RESET of one setting that RESET ALL restores, SET SESSION CHARACTERISTICS included.
    Set,
    /// SET TRANSACTION, and SET or RESET of the role, the session authorization or a `transaction_*` setting.
    SetIdentity,
    /// SET or RESET of `event_triggers`.
    SetTriggers,
    ResetAll,
    DiscardAll,
    /// One prepared statement's name, or all of them.
    Deallocate(Option<Vec<u8>>),
    /// SHOW, LISTEN, UNLISTEN, NOTIFY, CLOSE, CHECKPOINT, DISCARD PLANS or SEQUENCES, SET `application_name`.
    Harmless,
    /// CALL, EXECUTE, FETCH, MOVE, PREPARE, SET CONSTRAINTS, chained commits, SELECT INTO, DDL on temporary objects:
    /// anything can happen in this session and database.
    Opaque,
    /// DROP DATABASE, ALTER DATABASE (RENAME, SET TABLESPACE) or CREATE DATABASE: it needs us out of this database.
    /// For CREATE DATABASE that is the template, `template1` unless one is named.
    Exclusive {
        database: String,
    },
    /// ALTER TABLE or DROP INDEX that may take a table's replica identity away or make it unlogged. It holds the
    /// unqualified names of the tables or indexes concerned.
    Unkey {
        relations: Vec<String>,
    },
    /// One of our own statements, or the reason why it is malformed.
    Admin(Result<Admin, String>),
    /// All other DDL, DO and the unknown: anything can happen, to roles as well.
    Utility,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    /// READ COMMITTED, or READ UNCOMMITTED, which PostgreSQL treats alike.
    ReadCommitted,
    /// REPEATABLE READ or SERIALIZABLE.
    Snapshot,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admin {
    /// `EXPLAIN CACHE`, with the text that follows.
    Explain(Vec<u8>),
    ShowLast,
    ShowStatus,
    ShowTemplates,
    ShowTables,
    ShowPaths,
    ShowAdvice,
    /// CREATE or DROP CACHE TABLE, or ALTER TABLE with a cache key or reference.
    Define(TableName, CacheAction),
    /// `FLUSH CACHE [FOR TABLE [schema.]name]`.
    Flush(Option<TableName>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

/// What a statement does to a cache table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CacheAction {
    Create(Extent),
    Drop,
    AddKey(String),
    DropKey(String),
    AddReference(CacheReference),
    DropReference(CacheReference),
}

/// Which of a table's rows its cache table holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    Whole,
    Where(Predicate),
    OnDemand,
}

/// `FROM from TO table (to)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheReference {
    pub from: String,
    pub table: TableName,
    pub to: String,
}

/// A cache table's WHERE clause. Its constants are text, to be read as their column's type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Predicate<V = String> {
    /// `column op v` for at least one of the values, of which only `Eq` has several.
    Compare {
        column: String,
        op: Comparison,
        values: Vec<V>,
    },
    Null {
        column: String,
        negated: bool,
    },
    All(Vec<Self>),
    Any(Vec<Self>),
}
