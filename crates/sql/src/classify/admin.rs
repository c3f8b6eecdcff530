//! Our own statements. Each function starts after the word CACHE.

use super::Cursor;
use super::cache_table::table_name;
use crate::Admin;
use crate::lexer::Lexer;
use crate::template::Token;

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
        (Some(Token::Word("advice")), None) => Ok(Admin::ShowAdvice),
        _ => Err("SHOW CACHE takes one word: LAST, STATUS, TEMPLATES, TABLES, PATHS or ADVICE".into()),
    }
}

pub(super) fn flush(mut cursor: Cursor<'_>) -> Result<Admin, String> {
    if cursor.at_end() {
        return Ok(Admin::Flush(None));
    }
    if !cursor.eat(&["for", "table"]) {
        return Err("FLUSH CACHE stands alone or is followed by FOR TABLE and a name".into());
    }
    let table = table_name(&mut cursor)
        .filter(|_| cursor.at_end())
        .ok_or("FLUSH CACHE FOR TABLE takes one name, as in orders or public.orders")?;
    Ok(Admin::Flush(Some(table)))
}
