//! The lexer, templates and the analysis of what a statement depends on.

mod analysis;
mod arguments;
pub mod catalog;
mod classify;
mod dialect;
mod kind;
mod lexer;
mod literal;
mod plan;
mod reason;
mod respell;
mod scan;
pub mod shape;
mod template;
mod value;

pub use analysis::{Analysis, analyse, effect};
pub(crate) use arguments::mentions_clock;
pub use arguments::{Arguments, Parameter};
pub use catalog::{Catalog, Fragment, Missing};
pub use dialect::{Dialect, Encoding};
pub use kind::{Admin, CacheAction, CacheReference, Extent, Isolation, Kind, Predicate, TableName};
pub use literal::Literal;
pub use plan::{Column, Comparison, Condition, Effect, Operand, Plan, SettingName, Source, Storage, Table, TableUse};
pub use reason::{Reason, Refusal};
pub use respell::Constants;
pub(crate) use scan::scan_definition;
pub use scan::{Scanner, Statement};
pub use shape::Shape;
pub(crate) use template::{SlotClass, Token, tokens};
pub use template::{display, names, quote_identifier, quote_literal};
pub use value::{Domain, Scalar, Value};
