//! A cache table's WHERE clause. It has only the forms that a query's conditions can be shown to imply.

use super::Cursor;
use crate::literal::slots;
use crate::template::Token;
use crate::{Comparison, Literal, Predicate};

const MAX_DEPTH: usize = 8;
const MAX_VALUES: usize = 1000;

struct Parser<'a> {
    cursor: Cursor<'a>,
    slots: std::vec::IntoIter<Vec<Literal>>,
    /// How many more tests and values there may be.
    room: usize,
}

pub(super) fn parse(cursor: Cursor<'_>, literals: &[u8]) -> Result<Predicate, String> {
    let mut parser = Parser { cursor, slots: slots(literals).into_iter(), room: MAX_VALUES };
    parser.any(0).filter(|_| parser.cursor.at_end()).ok_or_else(|| {
        format!(
            "a cache table's WHERE compares columns with at most {MAX_VALUES} plain constants, by =, <>, <, <=, >, >=, \
             IN, BETWEEN or IS [NOT] NULL, joined by AND and OR"
        )
    })
}

impl Parser<'_> {
    fn any(&mut self, depth: usize) -> Option<Predicate> {
        self.joined("or", Predicate::Any, |parser| parser.joined("and", Predicate::All, |parser| parser.test(depth)))
    }

    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<Predicate>) -> Predicate,
        term: impl Fn(&mut Self) -> Option<Predicate>,
    ) -> Option<Predicate> {
        let mut terms = Vec::new();
        while terms.is_empty() || self.cursor.eat(&[word]) {
            // Like is merged with like, BETWEEN's two tests too, so that a predicate prints no deeper than it was
            // written and can be read back.
            match (word, term(self)?) {
                ("and", Predicate::All(inner)) | ("or", Predicate::Any(inner)) => terms.extend(inner),
                (_, other) => terms.push(other),
            }
        }
        if terms.len() > 1 { Some(join(terms)) } else { terms.pop() }
    }

    fn test(&mut self, depth: usize) -> Option<Predicate> {
        if self.cursor.eat_token(Token::Punct("(")) {
            let inner = (depth < MAX_DEPTH).then(|| self.any(depth + 1))??;
            return self.cursor.eat_token(Token::Punct(")")).then_some(inner);
        }
        let not = self.cursor.eat(&["not"]);
        let column = self.cursor.name()?.to_owned();
        let compare = |op, values| Predicate::Compare { column: column.clone(), op, values };
        if matches!(self.cursor.peek(), None | Some(Token::Word("and" | "or") | Token::Punct(")"))) {
            self.room = self.room.checked_sub(1)?;
            return Some(compare(Comparison::Eq, vec![(!not).to_string()]));
        }
        match self.cursor.next().filter(|_| !not)? {
            Token::Word("is") => {
                self.room = self.room.checked_sub(1)?;
                let negated = self.cursor.eat(&["not"]);
                self.cursor.eat(&["null"]).then_some(Predicate::Null { column, negated })
            }
            Token::Word("in") => {
                let mut values = self.cursor.eat_token(Token::Punct("(")).then(|| self.values())??;
                while self.cursor.eat_token(Token::Punct(",")) {
                    values.extend(self.values()?);
                }
                self.cursor.eat_token(Token::Punct(")")).then(|| compare(Comparison::Eq, values))
            }
            Token::Word("between") => {
                let low = compare(Comparison::Ge, self.values()?);
                let high = compare(Comparison::Le, self.cursor.eat(&["and"]).then(|| self.values())??);
                Some(Predicate::All(vec![low, high]))
            }
            Token::Operator(name) => {
                let op = Comparison::ALL.into_iter().find(|op| op.symbol() == name)?;
                Some(compare(op, self.values()?))
            }
            _ => None,
        }
    }

    /// One constant, or all those of a list that the lexer has made one slot.
    fn values(&mut self) -> Option<Vec<String>> {
        let sign = if self.cursor.eat_token(Token::Operator("-")) { "-" } else { "" };
        let text = |literal| match literal {
            Literal::Number(digits) => Some(format!("{sign}{digits}")),
            Literal::String(bytes) if sign.is_empty() => String::from_utf8(bytes).ok(),
            Literal::Bool(value) => Some(value.to_string()),
            _ => None,
        };
        let values: Vec<String> = match self.cursor.next()? {
            Token::Word(word @ ("true" | "false")) if sign.is_empty() => vec![word.to_owned()],
            Token::Slot(_) => self.slots.next()?.into_iter().map(text).collect::<Option<_>>()?,
            _ => return None,
        };
        self.room = self.room.checked_sub(values.len())?;
        Some(values)
    }
}
