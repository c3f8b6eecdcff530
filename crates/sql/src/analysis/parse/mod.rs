//! From a template to our syntax tree, by way of `sqlparser`.
//!
//! The parser never sees a user's spelling. Each name, type, slot and unusual operator reaches it as a numbered
//! [`Mark`], and only words that are certainly keywords reach it as keywords. Lowering must then meet every mark
//! exactly once, and it refuses any node that it does not know.

mod expr;
pub(super) mod plain;
mod query;
mod rebuild;
mod type_name;
mod words;

use sqlparser::ast;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::Verdict;
use super::syntax::{Name, Statement, TypeName};
use crate::{Reason, Refusal, SlotClass};

pub(super) use words::implied_operators;

/// Also bounds the depth of a chain of operators, which the parser builds in a loop but drops recursively.
const MAX_TOKENS: usize = 20_000;
const MAX_DEPTH: usize = 150;

#[derive(Debug)]
enum Mark {
    Identifier(String),
    /// The first part of a table's name, after ONLY.
    Only(String),
    /// The `*` of `t.*`.
    Star,
    Slot {
        index: usize,
        class: SlotClass,
    },
    Type(TypeName),
    Operator(Name),
    Form(Form),
    /// `current_user` or another word whose value comes from the context or the clock.
    Context,
}

/// Syntax that the parser is shown as a function call.
#[derive(Clone, Copy, Debug)]
enum Form {
    Any,
    All,
    ArrayOf,
    Choice,
    Other,
}

/// Parses one query, and takes its tokens out of `budget`.
pub(super) fn parse(template: &[u8], budget: &mut usize) -> Verdict<Statement> {
    let input: Vec<_> = crate::tokens(template).take(MAX_TOKENS + 1).collect();
    if input.len() > MAX_TOKENS.min(*budget) {
        return Err(Refusal::new(Reason::TooComplex, "too many tokens"));
    }
    *budget -= input.len();
    let rebuilt = rebuild::rebuild(&input)?;
    let mut parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(MAX_DEPTH).with_tokens(rebuilt.tokens);
    let tree = parser.parse_query().map_err(|error| match error {
        ParserError::RecursionLimitExceeded => too_deep(),
        _ => Reason::Syntax.into(),
    })?;
    require(parser.peek_token().token == Token::EOF, "trailing words")?;
    let mut lower = Lower { marks: rebuilt.marks.into_iter().map(Some).collect(), depth: 0 };
    let query = lower.query(&tree)?;
    require(lower.marks.iter().all(Option::is_none), "a name that the parser lost")?;
    Ok(Statement { query, operators: rebuilt.operators, implied: rebuilt.implied, on_clock: rebuilt.on_clock })
}

fn unsupported(what: &str) -> Refusal {
    Refusal::new(Reason::Syntax, what)
}

fn require(holds: bool, what: &str) -> Verdict<()> {
    if holds { Ok(()) } else { Err(unsupported(what)) }
}

pub(super) fn too_deep() -> Refusal {
    Refusal::new(Reason::TooComplex, "nested too deeply")
}

struct Lower {
    marks: Vec<Option<Mark>>,
    depth: usize,
}

impl Lower {
    fn take(&mut self, number: &str) -> Verdict<Mark> {
        let mark = number.parse().ok().and_then(|index: usize| self.marks.get_mut(index)?.take());
        mark.ok_or_else(|| unsupported("a keyword out of place"))
    }

    fn identifier(&mut self, ident: &ast::Ident) -> Verdict<String> {
        match self.take(&ident.value)? {
            Mark::Identifier(name) => Ok(name),
            _ => Err(unsupported("a keyword out of place")),
        }
    }

    fn parts(&mut self, name: &ast::ObjectName) -> Verdict<Vec<Mark>> {
        name.0.iter().map(|part| self.take(part.as_ident().map_or("", |ident| &ident.value))).collect()
    }

    fn name(&mut self, name: &ast::ObjectName) -> Verdict<Name> {
        name_of(&self.parts(name)?)
    }

    fn nested<T>(&mut self, lower: impl FnOnce(&mut Self) -> Verdict<T>) -> Verdict<T> {
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let lowered = lower(self);
        self.depth -= 1;
        lowered
    }
}

fn name_of(parts: &[Mark]) -> Verdict<Name> {
    match parts {
        [Mark::Identifier(name)] => Ok(Name::bare(name)),
        [Mark::Identifier(schema), Mark::Identifier(name)] => Ok(Name::qualified(schema, name)),
        _ => Err(unsupported("a qualified name")),
    }
}
