//! Tells a statement's [`Kind`] from its tokens. `None`, throughout, means [`Kind::Utility`].

mod admin;
mod cache_table;
mod cursor;
mod ddl;
mod predicate;
mod query;
mod session;

use self::cursor::Cursor;
pub(crate) use self::ddl::open_bodies;
use crate::lexer::Outline;
use crate::template::Token;
use crate::{Kind, Reason};

pub(crate) struct Class {
    pub kind: Kind,
    pub refusal: Option<Reason>,
}

impl From<Kind> for Class {
    fn from(kind: Kind) -> Self {
        Self { kind, refusal: None }
    }
}

pub(crate) fn classify(template: &[u8], literals: &[u8], text: &[u8], outline: Outline) -> Class {
    let mut cursor = Cursor::new(template);
    let kind = match cursor.next() {
        _ if outline.nested => None,
        Some(Token::Word("select" | "with" | "values" | "table") | Token::Punct("(")) => {
            return if outline.may_write { query::query(Cursor::new(template)) } else { Kind::Select.into() };
        }
        Some(Token::Word(verb)) => command(verb, cursor, literals, text),
        _ => None,
    };
    kind.unwrap_or(Kind::Utility).into()
}

fn command(verb: &str, mut cursor: Cursor<'_>, literals: &[u8], text: &[u8]) -> Option<Kind> {
    match verb {
        "insert" | "update" | "delete" | "merge" | "copy" | "truncate" | "lock" | "declare" => Some(Kind::Data),
        "explain" if cursor.eat(&["cache"]) => Some(Kind::Admin(admin::explain(&cursor, text))),
        "explain" => query::explain(cursor),
        "show" if cursor.eat(&["cache"]) && !matches!(cursor.peek(), None | Some(Token::Punct("."))) => {
            Some(Kind::Admin(admin::show(cursor)))
        }
        "flush" if cursor.eat(&["cache"]) => Some(Kind::Admin(admin::flush(cursor))),
        "show" | "listen" | "unlisten" | "notify" | "close" | "checkpoint" => Some(Kind::Harmless),
        "call" | "execute" | "fetch" | "move" | "prepare" => Some(Kind::Opaque),
        "begin" => session::begin(session::skip_noise(cursor), "BEGIN"),
        "start" if cursor.eat(&["transaction"]) => session::begin(cursor, "START TRANSACTION"),
        "commit" | "end" => session::finish(session::skip_noise(cursor), Kind::Commit),
        "abort" => session::finish(session::skip_noise(cursor), Kind::Rollback),
        "rollback" => session::rollback(session::skip_noise(cursor)),
        "savepoint" => cursor.last_name(None).map(|_| Kind::Savepoint),
        "release" => cursor.last_name(Some("savepoint")).map(|_| Kind::Savepoint),
        "set" => session::set(cursor),
        "reset" => session::reset(cursor),
        "discard" => session::discard(cursor),
        "deallocate" => session::deallocate(cursor),
        "create" if cursor.eat(&["cache"]) => Some(Kind::Admin(cache_table::create(cursor, literals))),
        "drop" if cursor.eat(&["cache"]) => Some(Kind::Admin(cache_table::drop(cursor))),
        "create" => ddl::create(cursor, literals),
        "alter" => cache_table::alter(cursor.clone()).or_else(|| ddl::alter(cursor)),
        "drop" => ddl::drop(cursor),
        _ => None,
    }
}
