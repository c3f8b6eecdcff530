//! A read, complete enough to be recognised again and to be run again.

use std::sync::Arc;

use bytes::BytesMut;
use pglarder_sql::{Arguments, Dialect, Parameter, quote_literal};
use pglarder_store::{Fill, Group};
use pglarder_upstream::Error;
use pglarder_wire::frame::{self, Bind};
use pglarder_wire::{Socket, compose};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Database, SearchPath};

/// Who asks, and under which settings.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Actor {
    /// The session user.
    pub login: String,
    /// The current user.
    pub role: String,
    pub path: SearchPath,
    /// Every setting that can change a reply, by name.
    pub settings: Vec<(String, String)>,
}

impl Actor {
    /// Stands for all of it in a key.
    pub fn id(&self, database: &Database) -> u64 {
        let (mut bytes, path) = (Vec::with_capacity(512), self.path.len().to_string());
        let settings = self.settings.iter().flat_map(|(name, value)| [name, value]);
        for part in [&self.login, &self.role, &path].into_iter().chain(self.path.iter()).chain(settings) {
            put(&mut bytes, part.as_bytes());
        }
        database.intern(&bytes)
    }
}

/// How a statement was run in the extended protocol. `B` is a slice on the path of a hit, and a vector elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Extended<B> {
    /// The parameters' types, four bytes each: the server's for a described statement, and otherwise the client's.
    pub types: B,
    /// The server's description of a statement that was prepared earlier, or nothing. A prepared statement keeps its
    /// parameter types and result columns whatever DDL follows, so they are part of what was asked.
    pub description: B,
    /// The Bind message after its two names.
    pub arguments: B,
    /// The portal was described, so the reply begins with a description of its rows.
    pub describes: bool,
    pub limit: u32,
}

impl<B: AsRef<[u8]>> Extended<B> {
    pub fn parameters(&self) -> Vec<Parameter<'_>> {
        let bind = Bind { portal: b"", statement: b"", arguments: self.arguments.as_ref() };
        let types = self.types.as_ref().as_chunks().0.iter().map(|oid| u32::from_be_bytes(*oid));
        let typed = bind.parameters().zip(types.chain(std::iter::repeat(0)));
        typed.map(|((binary, bytes), type_oid)| Parameter { type_oid, binary, bytes }).collect()
    }

    pub fn to_vecs(&self) -> Extended<Vec<u8>> {
        let [types, description, arguments] =
            [&self.types, &self.description, &self.arguments].map(|part| part.as_ref().to_vec());
        Extended { types, description, arguments, describes: self.describes, limit: self.limit }
    }
}

/// A custom setting that a plan reads, and its value.
pub type Custom = (String, Option<String>);

/// Writes a result's key. `actor` is an [`Actor::id`], and the number beside `extended` its interned description.
pub fn write_key<B: AsRef<[u8]>>(
    key: &mut Vec<u8>,
    group: &Group,
    actor: u64,
    literals: &[u8],
    custom: &[Custom],
    extended: Option<(&Extended<B>, u64)>,
) {
    key.clear();
    put_number(key, group.id());
    put_number(key, actor);
    put(key, literals);
    for (_, value) in custom {
        put(key, value.as_ref().map_or(&[0][..], String::as_bytes));
    }
    if let Some((extended, signature)) = extended {
        put_number(key, u64::from(extended.limit) << 1 | u64::from(extended.describes));
        put_number(key, signature);
        put(key, if signature == 0 { extended.types.as_ref() } else { &[] });
        key.extend_from_slice(extended.arguments.as_ref());
    }
}

/// What [`write_key`] wrote, but for the group and the custom settings.
pub struct KeyParts<'a> {
    pub actor: u64,
    pub literals: &'a [u8],
    /// Stands for the row limit, the description and the types. Empty for a simple query, like `arguments`.
    pub manner: &'a [u8],
    pub arguments: &'a [u8],
}

pub fn read_key<'a>(mut key: &'a [u8], group: &Group) -> Option<KeyParts<'a>> {
    take_number(&mut key)?;
    let (actor, literals) = (take_number(&mut key)?, take(&mut key)?);
    for _ in &group.tags().plan().settings {
        take(&mut key)?;
    }
    let rest = key;
    if !key.is_empty() {
        take_number(&mut key)?;
        take_number(&mut key)?;
        take(&mut key)?;
    }
    Some(KeyParts { actor, literals, manner: rest.get(..rest.len() - key.len())?, arguments: key })
}

fn take<'a>(key: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(take_number(key)?).ok()?;
    key.split_off(..len)
}

fn take_number(key: &mut &[u8]) -> Option<u64> {
    let bytes = key.split_off(..=key.iter().position(|byte| *byte < 0x80)?)?;
    Some(bytes.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

fn put(key: &mut Vec<u8>, bytes: &[u8]) {
    put_number(key, bytes.len() as u64);
    key.extend_from_slice(bytes);
}

/// Seven bits to a byte, so that no number's bytes begin another's.
fn put_number(key: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        key.push(number.to_le_bytes()[0] | 0x80);
        number >>= 7;
    }
    key.push(number.to_le_bytes()[0]);
}

/// Nothing in it depends on the state of the cache, so it outlasts DDL and restarts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub actor: Arc<Actor>,
    /// One for each of the plan's settings, in order.
    pub custom: Vec<Custom>,
    /// As the client sent it.
    pub sql: Vec<u8>,
    pub dialect: Dialect,
    /// What the lexer made of `sql`.
    pub template: Arc<[u8]>,
    pub literals: Vec<u8>,
    pub extended: Option<Extended<Vec<u8>>>,
}

impl Query {
    /// `group` has to be that of this query's template and path.
    pub fn key(&self, database: &Database, group: &Group) -> Vec<u8> {
        let signature = |description: &[u8]| if description.is_empty() { 0 } else { database.intern(description) };
        let extended = self.extended.as_ref().map(|extended| (extended, signature(&extended.description)));
        let mut key = Vec::new();
        write_key(&mut key, group, self.actor.id(database), &self.literals, &self.custom, extended);
        key
    }

    pub fn parameters(&self) -> Vec<Parameter<'_>> {
        self.extended.as_ref().map_or_else(Vec::new, Extended::parameters)
    }

    /// Registers a fill for it, which has to come before it is sent. `None` if it is cached or being fetched already.
    pub fn begin_fill(&self, database: &Database, group: &Arc<Group>, key: &[u8]) -> Option<Fill> {
        let parameters = self.parameters();
        let arguments = Arguments::new(&self.literals, &parameters, self.dialect);
        let plan = group.tags().plan();
        let origin = pglarder_store::Origin {
            asked: std::time::Instant::now(),
            on_clock: plan.on_clock || arguments.mentions_clock(&plan.text_slots),
        };
        database.shared.store.begin_fill_from(group, key, group.tags().values(&arguments), origin)
    }

    /// One statement that gives a session this query's search path and settings, but not its roles. The encoding comes
    /// last, so the statement itself is read as UTF-8 by a session that has not had one like it yet.
    pub fn settings_sql(&self) -> String {
        let path: Vec<String> = self.actor.path.iter().map(|schema| pglarder_sql::quote_identifier(schema)).collect();
        let path = ("search_path".to_owned(), path.join(", "));
        let custom = self.custom.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let mut all: Vec<_> =
            self.actor.settings.iter().chain([&path]).map(|(name, value)| (name, value)).chain(custom).collect();
        all.sort_by_key(|(name, _)| *name == "client_encoding");
        let set = |(name, value): (&String, &String)| {
            format!("pg_catalog.set_config({}, {}, false)", quote_literal(name), quote_literal(value))
        };
        format!("SELECT {}", all.into_iter().map(set).collect::<Vec<_>>().join(", "))
    }

    /// Runs it on an idle connection, as its client did. Gives the frames that the store keeps, and apart from them
    /// the statement's description, if its client had one. `None` if it raised an error or a notice; the connection
    /// is then still usable, which it is not after an `Err`.
    pub async fn run(&self, socket: &mut Socket, max_bytes: usize) -> Result<Option<(Vec<u8>, Vec<u8>)>, Error> {
        socket.write_all(&self.messages()).await?;
        socket.flush().await?;
        let (mut input, mut reply, mut description, mut clean) = (BytesMut::new(), Vec::new(), Vec::new(), true);
        let mut bound = self.extended.is_none();
        loop {
            let header = frame::header(&input).map_err(|malformed| Error::Stream(malformed.to_string()))?;
            if header
                .is_some_and(|header| reply.len() + description.len() + header.len > max_bytes.saturating_add(1024))
            {
                return Err(std::io::Error::other("the result is too large to keep").into());
            }
            let Some(header) = header.filter(|header| header.len <= input.len()) else {
                input.reserve(8192);
                if socket.read_buf(&mut input).await? == 0 {
                    return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
                }
                continue;
            };
            let message = input.split_to(header.len);
            match header.tag {
                b'Z' => return Ok(clean.then_some((reply, description))),
                b'1' => {}
                b'2' => bound = true,
                b't' | b'T' | b'n' if !bound => description.extend_from_slice(&message),
                b'T' | b'n' | b'D' | b'C' | b's' => reply.extend_from_slice(&message),
                _ => clean = false,
            }
        }
    }

    fn messages(&self) -> BytesMut {
        let mut out = BytesMut::new();
        if self.extended.is_some() {
            self.write_extended(&mut out, b"");
            compose::sync(&mut out);
        } else {
            compose::raw(&mut out, b'Q', &[&self.sql, b"\0"]);
        }
        out
    }

    /// The messages, up to the Sync, that run it through a statement and a portal of this name. A simple query gets
    /// the same description, rows and completion this way.
    pub fn write_extended(&self, out: &mut BytesMut, name: &[u8]) {
        let simple = Extended { types: vec![], description: vec![], arguments: vec![0; 6], describes: true, limit: 0 };
        let extended = self.extended.as_ref().unwrap_or(&simple);
        compose::parse_bytes(out, name, &self.sql, &extended.types);
        if !extended.description.is_empty() {
            compose::describe_statement(out, name);
        }
        compose::bind_bytes(out, name, name, &extended.arguments);
        if extended.describes {
            compose::raw(out, b'D', &[b"P", name, b"\0"]);
        }
        compose::raw(out, b'E', &[name, b"\0", &extended.limit.to_be_bytes()]);
    }
}
