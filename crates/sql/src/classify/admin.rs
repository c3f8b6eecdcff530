//! Our own statements. Each function starts after the word CACHE.

use super::Cursor;
use crate::lexer::Lexer;
use crate::template::Token;
use crate::{Admin, TableName};

pub(super) fn explain(cursor: &Cursor<'_>, text: &[u8]) -> Result<Admin, String> {
    match Lexer::text_after(text, 2) {
        Some(query) if !cursor.at_end() => Ok(Admin::Explain(query.trim_ascii().to_vec())),
        _ => Err("EXPLAIN CACHE needs a query, as in EXPLAIN CACHE SELECT * FROM t".into()),
    }
}

pub(super) fn show(mut cursor: Cursor<'_>) -> Result<Admin, String> {
    match (cursor.next(), cursor.next()) {
        (Some(Token::Word("last")), None) => Ok(Admin::ShowLast),
        (Some(Token::Word("status")), None) => Ok(Admin::ShowStatus),
        (Some(Token::Word("templates")), None) => Ok(Admin::ShowTemplates),
        (Some(Token::Word("tables")), None) => Ok(Admin::ShowTables),
        (Some(Token::Word("paths")), None) => Ok(Admin::ShowPaths),
        _ => Err("SHOW CACHE takes one word: LAST, STATUS, TEMPLATES, TABLES or PATHS".into()),
    }
}

pub(super) fn flush(mut cursor: Cursor<'_>) -> Result<Admin, String> {
    if cursor.at_end() {
        return Ok(Admin::Flush(None));
    }
    if !cursor.eat(&["for", "table"]) {
        return Err("FLUSH CACHE stands alone or is followed by FOR TABLE and a name".into());
    }
    let table = table_name(cursor).ok_or("FLUSH CACHE FOR TABLE takes one name, as in orders or public.orders")?;
    Ok(Admin::Flush(Some(table)))
}

fn table_name(mut cursor: Cursor<'_>) -> Option<TableName> {
    let first = cursor.name()?.to_owned();
    let table = if cursor.eat_token(Token::Punct(".")) {
        TableName { schema: Some(first), name: cursor.name()?.to_owned() }
    } else {
        TableName { schema: None, name: first }
    };
    cursor.at_end().then_some(table)
}
