//! The DDL that we have to prepare for, or that stays within the session.

use super::Cursor;
use crate::literal::slots;
use crate::template::{MAX_NAME, Token};
use crate::{Kind, Literal};

pub(super) fn create(mut cursor: Cursor<'_>, literals: &[u8]) -> Option<Kind> {
    if cursor.eat(&["database"]) {
        return template_database(cursor, literals).map(|database| Kind::Exclusive { database });
    }
    cursor.eat(&["or", "replace"]);
    cursor.eat_any(&["global", "local"]);
    cursor.eat_any(&["temp", "temporary"]).then_some(Kind::Opaque)
}

/// Goes through the options in pairs, because `template` can also be an option's value.
fn template_database(mut cursor: Cursor<'_>, literals: &[u8]) -> Option<String> {
    let mut values = slots(literals).into_iter();
    cursor.name()?;
    cursor.eat(&["with"]);
    while !cursor.at_end() {
        let is_template = !cursor.eat(&["connection", "limit"]) && cursor.name()? == "template";
        while matches!(cursor.peek(), Some(Token::Operator(_))) {
            cursor.next();
        }
        match cursor.next()? {
            Token::Word("default") => {}
            Token::Word(name) | Token::Quoted(name) if is_template => return Some(name.to_owned()),
            Token::Slot(_) if is_template => {
                let Literal::String(mut name) = values.next()?.pop()? else { return None };
                name.truncate(MAX_NAME);
                return String::from_utf8(name).ok();
            }
            Token::Slot(_) => _ = values.next(),
            _ => {}
        }
    }
    Some("template1".into())
}

pub(super) fn alter(mut cursor: Cursor<'_>) -> Option<Kind> {
    match cursor.next()? {
        Token::Word("database") => {
            let database = cursor.name()?.to_owned();
            cursor.eat_any(&["set", "with"]);
            (cursor.sees(&["rename", "to"]) || cursor.sees(&["tablespace"])).then_some(Kind::Exclusive { database })
        }
        Token::Word("table") => alter_table(cursor),
        _ => None,
    }
}

fn alter_table(mut cursor: Cursor<'_>) -> Option<Kind> {
    cursor.eat(&["if", "exists"]);
    cursor.eat(&["only"]);
    cursor.eat_token(Token::Punct("("));
    let table = cursor.unqualified_name()?;
    cursor.eat_token(Token::Punct(")"));
    cursor.eat_token(Token::Operator("*"));
    // From version 18, a published table's generated columns limit its replica identity and `SET EXPRESSION`.
    let generates = ["generated", "expression"].into_iter().any(|word| cursor.clone().skip_past(Token::Word(word)));
    loop {
        if generates || cursor.sees(&["drop"]) || cursor.sees(&["set", "unlogged"]) || cursor.sees(&["replica"]) {
            return Some(Kind::Unkey { relations: vec![table.to_owned()] });
        }
        if !cursor.skip_past(Token::Punct(",")) {
            return None;
        }
    }
}

pub(super) fn drop(mut cursor: Cursor<'_>) -> Option<Kind> {
    match cursor.next()? {
        Token::Word("database") => {
            cursor.eat(&["if", "exists"]);
            Some(Kind::Exclusive { database: cursor.name()?.to_owned() })
        }
        Token::Word("index") => {
            cursor.eat(&["concurrently"]);
            cursor.eat(&["if", "exists"]);
            let mut relations = vec![cursor.unqualified_name()?.to_owned()];
            while cursor.eat_token(Token::Punct(",")) {
                relations.push(cursor.unqualified_name()?.to_owned());
            }
            Some(Kind::Unkey { relations })
        }
        _ => None,
    }
}

/// How many BEGIN ATOMIC bodies are open after this piece of text between semicolons, given how many were before.
///
/// A body's END follows a semicolon or ATOMIC itself, which sets it apart from the END of a CASE.
pub(crate) fn open_bodies(template: &[u8], mut open: usize) -> usize {
    let mut cursor = Cursor::new(template);
    if cursor.eat(&["end"]) {
        return open.saturating_sub(1);
    }
    if cursor.eat(&["create"]) {
        cursor.eat(&["or", "replace"]);
        if cursor.eat_any(&["function", "procedure"]) {
            while cursor.skip_past(Token::Word("begin")) {
                open += usize::from(cursor.eat(&["atomic"]) && !cursor.sees(&["end"]));
            }
        }
    }
    open
}
