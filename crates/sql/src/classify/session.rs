//! Transaction control and settings. BEGIN, COMMIT and ROLLBACK can be answered without the server, so only their
//! exact grammar counts.

use super::Cursor;
use crate::template::Token;
use crate::{Isolation, Kind};

const LEVELS: [(&[&str], Isolation); 4] = [
    (&["read", "committed"], Isolation::ReadCommitted),
    (&["read", "uncommitted"], Isolation::ReadCommitted),
    (&["repeatable", "read"], Isolation::Snapshot),
    (&["serializable"], Isolation::Snapshot),
];

const OTHER_MODES: [&[&str]; 4] = [&["read", "only"], &["read", "write"], &["deferrable"], &["not", "deferrable"]];

pub(super) fn skip_noise(mut cursor: Cursor<'_>) -> Cursor<'_> {
    cursor.eat_any(&["work", "transaction"]);
    cursor
}

pub(super) fn begin(mut cursor: Cursor<'_>, tag: &'static str) -> Option<Kind> {
    let mut isolation = None;
    let mut more = !cursor.at_end();
    while more {
        if cursor.eat(&["isolation", "level"]) {
            isolation = Some(LEVELS.iter().find(|(words, _)| cursor.eat(words))?.1);
        } else {
            OTHER_MODES.iter().find(|words| cursor.eat(words))?;
        }
        more = cursor.eat_token(Token::Punct(",")) || !cursor.at_end();
    }
    Some(Kind::Begin { isolation, tag })
}

pub(super) fn finish(mut cursor: Cursor<'_>, kind: Kind) -> Option<Kind> {
    if cursor.is(&["and", "chain"]) {
        return Some(Kind::Opaque);
    }
    cursor.eat(&["and", "no", "chain"]);
    cursor.at_end().then_some(kind)
}

pub(super) fn rollback(mut cursor: Cursor<'_>) -> Option<Kind> {
    if cursor.eat(&["to"]) {
        cursor.last_name(Some("savepoint")).map(|_| Kind::Savepoint)
    } else {
        finish(cursor, Kind::Rollback)
    }
}

pub(super) fn set(mut cursor: Cursor<'_>) -> Option<Kind> {
    if is_custom(&cursor) {
        return Some(Kind::Set);
    }
    if cursor.sees(&["constraints"]) {
        return Some(Kind::Opaque);
    }
    if !cursor.sees(&["session", "authorization"]) {
        cursor.eat_any(&["session", "local"]);
    }
    if !is_custom(&cursor) && cursor.clone().name()?.eq_ignore_ascii_case("application_name") {
        return Some(Kind::Harmless);
    }
    setting(cursor)
}

pub(super) fn reset(cursor: Cursor<'_>) -> Option<Kind> {
    if cursor.sees(&["all"]) { cursor.is(&["all"]).then_some(Kind::ResetAll) } else { setting(cursor) }
}

/// Whether a name with a dot comes next.
fn is_custom(cursor: &Cursor<'_>) -> bool {
    cursor.clone().nth(1) == Some(Token::Punct("."))
}

fn setting(mut cursor: Cursor<'_>) -> Option<Kind> {
    if is_custom(&cursor) {
        return Some(Kind::Set);
    }
    if cursor.sees(&["session", "authorization"]) {
        return Some(Kind::SetIdentity);
    }
    // The names of settings ignore case even in quotes.
    let name = cursor.name()?.to_ascii_lowercase();
    if name == "event_triggers" {
        return Some(Kind::SetTriggers);
    }
    let identity = matches!(name.as_str(), "role" | "session_authorization" | "transaction")
        || (name.starts_with("transaction_") && !name.contains('.'));
    Some(if identity { Kind::SetIdentity } else { Kind::Set })
}

pub(super) fn discard(mut cursor: Cursor<'_>) -> Option<Kind> {
    let kind = match cursor.next()? {
        Token::Word("all") => Kind::DiscardAll,
        Token::Word("plans" | "sequences") => Kind::Harmless,
        Token::Word("temp" | "temporary") => Kind::Opaque,
        _ => return None,
    };
    cursor.at_end().then_some(kind)
}

pub(super) fn deallocate(cursor: Cursor<'_>) -> Option<Kind> {
    if cursor.is(&["all"]) || cursor.is(&["prepare", "all"]) {
        return Some(Kind::Deallocate(None));
    }
    cursor.last_name(Some("prepare")).map(|name| Kind::Deallocate(Some(name.into())))
}
