//! Queries that may write or lock, and EXPLAIN.

use super::{Class, Cursor};
use crate::template::Token;
use crate::{Kind, Reason};

const LOCK_STRENGTHS: [&[&str]; 4] = [&["update"], &["share"], &["key", "share"], &["no", "key", "update"]];

/// INSERT, UPDATE, DELETE and MERGE are not reserved. In a query they can be verbs only after a WITH, and never after
/// a SELECT within the same parentheses.
pub(super) fn query(mut cursor: Cursor<'_>) -> Class {
    let (mut with, mut selecting, mut writes, mut locks) = (false, false, false, false);
    let mut outer = Vec::new();
    while let Some(token) = cursor.next() {
        let verb = with && !selecting;
        match token {
            Token::Punct("(") => outer.push(std::mem::take(&mut selecting)),
            Token::Punct(")") => selecting = outer.pop().unwrap_or(false),
            // After a dot, every word is a name.
            Token::Punct(".") if matches!(cursor.peek(), Some(Token::Word(_))) => _ = cursor.next(),
            Token::Word("with") => with = true,
            Token::Word("select") => selecting = true,
            Token::Word("into") => return Kind::Opaque.into(),
            Token::Word("for") => locks |= LOCK_STRENGTHS.iter().any(|words| cursor.eat(words)),
            Token::Word("insert" | "merge") if verb => writes |= cursor.eat(&["into"]),
            Token::Word("delete") if verb => writes |= cursor.sees(&["from"]),
            Token::Word("update") if verb => writes |= cursor.clone().name().is_some(),
            _ => {}
        }
    }
    Class { kind: if writes || locks { Kind::Data } else { Kind::Select }, refusal: locks.then_some(Reason::Locking) }
}

pub(super) fn explain(mut cursor: Cursor<'_>) -> Option<Kind> {
    let mut options = cursor.clone();
    if options.eat_token(Token::Punct("(")) && !starts_query(&options) {
        options.skip_past(Token::Punct(")"));
        cursor = options;
    } else {
        cursor.eat_any(&["analyze", "analyse"]);
        cursor.eat(&["verbose"]);
    }
    if starts_query(&cursor) {
        return Some(if query(cursor).kind == Kind::Opaque { Kind::Opaque } else { Kind::Data });
    }
    match cursor.next()? {
        Token::Word("insert" | "update" | "delete" | "merge" | "declare") => Some(Kind::Data),
        Token::Word("execute" | "create") => Some(Kind::Opaque),
        _ => None,
    }
}

fn starts_query(cursor: &Cursor<'_>) -> bool {
    matches!(cursor.peek(), Some(Token::Word("select" | "with" | "values" | "table") | Token::Punct("(")))
}
