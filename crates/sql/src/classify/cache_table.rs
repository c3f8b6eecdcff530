//! The statements that define cache tables.

use super::Cursor;
use super::predicate;
use crate::template::Token;
use crate::{Admin, CacheAction, CacheReference, Extent, Kind, TableName};

/// What can follow the type in `ADD cache key …`, where `cache` is a new column.
const CONSTRAINTS: &[&str] =
    &["not", "null", "default", "unique", "primary", "check", "references", "constraint", "collate", "generated"];

/// Starts after CREATE CACHE.
pub(super) fn create(mut cursor: Cursor<'_>, literals: &[u8]) -> Result<Admin, String> {
    let usage = "write CREATE CACHE TABLE name, and then WHERE and a condition, ON DEMAND, or nothing";
    let table = cursor.eat(&["table"]).then(|| table_name(&mut cursor)).flatten().ok_or(usage)?;
    let extent = if cursor.at_end() {
        Extent::Whole
    } else if cursor.is(&["on", "demand"]) {
        Extent::OnDemand
    } else if cursor.eat(&["where"]) {
        Extent::Where(predicate::parse(cursor, literals)?)
    } else {
        return Err(usage.into());
    };
    Ok(Admin::Define(table, CacheAction::Create(extent)))
}

/// Starts after DROP CACHE.
pub(super) fn drop(mut cursor: Cursor<'_>) -> Result<Admin, String> {
    let table = cursor.eat(&["table"]).then(|| table_name(&mut cursor)).flatten().filter(|_| cursor.at_end());
    Ok(Admin::Define(table.ok_or("DROP CACHE TABLE takes one name")?, CacheAction::Drop))
}

/// Starts after ALTER. `None` leaves the statement to the server.
pub(super) fn alter(mut cursor: Cursor<'_>) -> Option<Kind> {
    let table = cursor.eat(&["table"]).then(|| table_name(&mut cursor))??;
    let adds = cursor.eat(&["add", "cache"]);
    if !adds && !cursor.eat(&["drop", "cache"]) {
        return None;
    }
    let is_key = cursor.eat(&["key"]);
    if !is_key && !cursor.eat(&["reference"]) || adds && cursor.eat_any(CONSTRAINTS) {
        return None;
    }
    let action = if is_key {
        let column = cursor.name()?.to_owned();
        let action = if adds { CacheAction::AddKey(column) } else { CacheAction::DropKey(column) };
        Some(action).filter(|_| cursor.at_end()).ok_or("a CACHE KEY is one column")
    } else {
        cursor.clone().name()?;
        let action = if adds { CacheAction::AddReference } else { CacheAction::DropReference };
        reference(cursor).map(action).ok_or("write CACHE REFERENCE FROM column TO table (column)")
    };
    Some(Kind::Admin(action.map(|action| Admin::Define(table, action)).map_err(str::to_owned)))
}

fn reference(mut cursor: Cursor<'_>) -> Option<CacheReference> {
    let from = cursor.eat(&["from"]).then(|| cursor.name())??.to_owned();
    let table = cursor.eat(&["to"]).then(|| table_name(&mut cursor))??;
    let to = cursor.eat_token(Token::Punct("(")).then(|| cursor.name())??.to_owned();
    (cursor.eat_token(Token::Punct(")")) && cursor.at_end()).then_some(CacheReference { from, table, to })
}

pub(super) fn table_name(cursor: &mut Cursor<'_>) -> Option<TableName> {
    let first = cursor.name()?.to_owned();
    Some(if cursor.eat_token(Token::Punct(".")) {
        TableName { schema: Some(first), name: cursor.name()?.to_owned() }
    } else {
        TableName { schema: None, name: first }
    })
}
