//! The session's role, search path and settings, as the server reports them when we ask.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use pglarder_invalidate::{Actor, Custom, Database, Options, SearchPath};
use pglarder_sql::{Reason, Refusal, quote_literal};
use pglarder_upstream::IDENTITY;

/// Settings that can change a reply, but not what a prepared statement means.
const OUTPUT_SETTINGS: &[&str] = &[
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "client_encoding",
    "standard_conforming_strings",
    "extra_float_digits",
    "bytea_output",
    "lc_numeric",
    "lc_time",
    "default_text_search_config",
    "xmlbinary",
    "row_security",
    "quote_all_identifiers",
    "gin_fuzzy_search_limit",
    "client_min_messages",
    "escape_string_warning",
    "restrict_nonsystem_relation_kind",
];

/// Settings that are applied when a statement is parsed, and of which the server does not tell us by itself.
const PARSE_SETTINGS: &[&str] =
    &["array_nulls", "transform_null_equals", "timezone_abbreviations", "lc_monetary", "xmloption", "backslash_quote"];

/// Settings that say how the session may use the cache, in the order that [`Probe::read`] takes them.
const POLICY_SETTINGS: &[&str] = &[
    "pglarder.cache",
    "pglarder.consistency",
    "pglarder.max_age",
    "default_transaction_isolation",
    "transaction_isolation",
    "statement_timeout",
    "lock_timeout",
    "idle_session_timeout",
    "idle_in_transaction_session_timeout",
    "exit_on_error",
];

/// Where the search path begins with a temporary schema that is not there yet, `current_schemas` would make it.
const NO_TEMPORARY_PENDING: &str = "pg_catalog.pg_my_temp_schema() OPERATOR(pg_catalog.<>) 0::pg_catalog.oid \
    OR pg_catalog.lower(pg_catalog.current_setting('search_path')) OPERATOR(pg_catalog.!~~) '%pg_temp%'";
/// Costs more to ask, so only a probe for temporary names does.
const SCHEMA_BEFORE_TEMPORARY: &str = "EXISTS (SELECT FROM pg_catalog.pg_namespace \
    WHERE nspname::pg_catalog.text OPERATOR(pg_catalog.=) ANY (pg_catalog.regexp_split_to_array(pg_catalog.split_part(\
    pg_catalog.lower(pg_catalog.current_setting('search_path')), 'pg_temp', 1), ' *, *')) \
    AND pg_catalog.has_schema_privilege(oid, 'USAGE'))";

pub(super) const MAX_NAMES: usize = 1000;

#[derive(Clone)]
pub(super) struct Context {
    /// Stands for the actor in a key.
    pub(super) id: u64,
    /// These stand for all its settings, and for those that apply at a Parse.
    pub(super) settings: u64,
    pub(super) parse_settings: u64,
    pub(super) epoch: u64,
    pub(super) actor: Arc<Actor>,
    pub(super) temporary: Vec<String>,
    /// Those custom settings that were asked for.
    pub(super) custom: Vec<Custom>,
    /// Why this session may not use the cache.
    pub(super) refusal: Option<Refusal>,
    pub(super) strict: bool,
    /// The age of a result that it accepts. Never set together with `strict`.
    pub(super) max_age: Option<Duration>,
    /// A plain BEGIN starts a READ COMMITTED transaction.
    pub(super) read_committed: bool,
    /// Any error ends the session.
    pub(super) exits_on_error: bool,
    /// The shorter of the statement and lock time-outs.
    pub(super) timeout: Option<Duration>,
    /// The shorter of the idle time-outs.
    pub(super) idle_timeout: Option<Duration>,
}

/// What a probe asks for beyond the usual.
#[derive(Clone, Default)]
pub(super) struct Probe {
    pub(super) epoch: u64,
    pub(super) custom: Vec<String>,
    pub(super) temporary: bool,
    pub(super) statements: bool,
}

pub(super) struct Findings {
    pub(super) context: Context,
    /// The current transaction is READ COMMITTED.
    pub(super) read_committed: bool,
    pub(super) has_written: bool,
    /// The session has or names a temporary schema. Unless the probe asked for its names, the context is incomplete.
    pub(super) has_temporary: bool,
    /// How many statements that were prepared through the protocol the server has, and the names of the others.
    pub(super) statements: Option<(usize, Vec<String>)>,
}

/// Safe from the client's encoding, and from whatever its search path holds.
fn hex(expression: &str) -> String {
    format!("pg_catalog.encode(pg_catalog.convert_to(({expression})::pg_catalog.text, 'UTF8'), 'hex')")
}

fn unhex(digits: &[u8]) -> Option<String> {
    let bytes = digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
    String::from_utf8(bytes.collect::<Option<_>>()?).ok()
}

fn unhex_list(list: &[u8]) -> Option<Vec<String>> {
    list.split(|byte| *byte == b',').filter(|name| !name.is_empty()).map(unhex).collect()
}

impl Probe {
    pub(super) fn sql(&self) -> String {
        let or_else = if self.temporary { SCHEMA_BEFORE_TEMPORARY } else { "false" };
        let schemas =
            format!("CASE WHEN {NO_TEMPORARY_PENDING} OR {or_else} THEN pg_catalog.current_schemas(true) END");
        let mut sql = format!(
            "SELECT {}, {}, {}, pg_catalog.cardinality({schemas}), {IDENTITY}, \
             pg_catalog.pg_current_xact_id_if_assigned(), pg_catalog.pg_my_temp_schema()",
            hex("session_user"),
            hex("current_user"),
            hex(&format!("pg_catalog.array_to_string({schemas}, pg_catalog.chr(1))")),
        );
        for name in [OUTPUT_SETTINGS, PARSE_SETTINGS, POLICY_SETTINGS].concat() {
            let _ = write!(sql, ", pg_catalog.current_setting('{name}', true)");
        }
        for name in &self.custom {
            let _ = write!(sql, ", {}", hex(&format!("pg_catalog.current_setting({}, true)", quote_literal(name))));
        }
        if self.temporary {
            // Every table and view has a type of its name. A temporary child shows in its parent, for this session.
            let ours = "OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema()";
            let _ = write!(
                sql,
                ", pg_catalog.array_to_string(ARRAY(SELECT {} FROM pg_catalog.pg_class WHERE relnamespace {ours} \
                 UNION SELECT {} FROM pg_catalog.pg_type WHERE typnamespace {ours} LIMIT {MAX_NAMES}), ','), \
                 EXISTS (SELECT FROM pg_catalog.pg_inherits JOIN pg_catalog.pg_class c \
                 ON c.oid OPERATOR(pg_catalog.=) inhrelid WHERE relnamespace {ours})",
                hex("relname"),
                hex("typname"),
            );
        }
        if self.statements {
            let _ = write!(
                sql,
                ", (SELECT pg_catalog.count(*) FROM pg_catalog.pg_prepared_statements WHERE NOT from_sql), \
                 pg_catalog.array_to_string(ARRAY(SELECT {} FROM pg_catalog.pg_prepared_statements WHERE from_sql \
                 LIMIT {MAX_NAMES}), ',')",
                hex("name"),
            );
        }
        sql
    }

    pub(super) fn read(&self, row: &[Option<&[u8]>], database: &Database, options: &Options) -> Option<Findings> {
        let (&[login, role, path, schemas, server, transaction, temporary_schema], row) = row.split_first_chunk()?;
        let (keyed, row) = row.split_at_checked(OUTPUT_SETTINGS.len() + PARSE_SETTINGS.len())?;
        let (&[cache, consistency, max_age, default_isolation, isolation], row) = row.split_first_chunk()?;
        let (&[statement, lock, idle, idle_inside, exits], row) = row.split_first_chunk()?;
        let (custom, mut row) = row.split_at_checked(self.custom.len())?;
        let (login, role, full_path) = (unhex(login?)?, unhex(role?)?, unhex(path.unwrap_or_default())?);
        let path: SearchPath =
            full_path.split('\u{1}').filter(|schema| !schema.starts_with("pg_temp_")).map(str::to_owned).collect();

        let (mut temporary, mut refusal) = (Vec::new(), None);
        if self.temporary {
            let (&[names, inherits], rest) = row.split_first_chunk()?;
            temporary = unhex_list(names?)?;
            if inherits? == b"t" || temporary.len() >= MAX_NAMES {
                refusal = Some(Reason::Temporary.into());
            }
            row = rest;
        }
        match schemas {
            None => refusal = Some(Refusal::new(Reason::Temporary, "the search path begins with pg_temp")),
            Some(count) if number(count)? != full_path.split('\u{1}').count() => refusal = Some(Reason::Context.into()),
            Some(_) => {}
        }
        if database.server().is_some_and(|ours| Some(ours.identity.as_bytes()) != server) {
            refusal = Some(Refusal::new(Reason::NoStream, "this session is connected to another server"));
        }
        if let Some(name) = [&login, &role].into_iter().find(|name| !options.roles.allows(name)) {
            refusal = Some(Refusal::new(Reason::Excluded, format!("role {name}")));
        }
        let strict = choice(consistency, &["strict"], &["", "default"]);
        match (choice(cache, &["", "on", "true", "yes", "1"], &["off", "false", "no", "0"]), strict) {
            (Some(true), Some(_)) => {}
            (Some(false), _) => refusal = Some(Reason::Disabled.into()),
            (None, _) => refusal = Some(Refusal::new(Reason::Disabled, "pglarder.cache must be on or off")),
            (_, None) => {
                refusal = Some(Refusal::new(Reason::Disabled, "pglarder.consistency must be default or strict"));
            }
        }

        let max_age = max_age.filter(|value| !value.is_empty()).map(duration);
        if max_age == Some(None) {
            refusal = Some(Refusal::new(Reason::Disabled, "pglarder.max_age must be a time with a unit, such as 30s"));
        }

        let named =
            OUTPUT_SETTINGS.iter().chain(PARSE_SETTINGS).zip(keyed).filter_map(|(name, value)| Some((name, (*value)?)));
        let settings = named.map(|(name, value)| Some(((*name).to_owned(), str::from_utf8(value).ok()?.to_owned())));
        let actor = Actor { login, role, path, settings: settings.collect::<Option<_>>()? };
        let intern = |skipped| {
            let values: Vec<&[u8]> = keyed.iter().skip(skipped).map(|value| value.unwrap_or_default()).collect();
            database.intern(&values.join(&0))
        };
        let custom = custom.iter().map(|value| value.map_or(Some(None), |digits| unhex(digits).map(Some)));
        let context = Context {
            id: actor.id(database),
            settings: intern(0),
            parse_settings: intern(OUTPUT_SETTINGS.len()),
            epoch: self.epoch,
            actor: Arc::new(actor),
            temporary,
            custom: self.custom.iter().cloned().zip(custom.collect::<Option<Vec<_>>>()?).collect(),
            max_age: max_age.flatten().filter(|age| !age.is_zero() && strict == Some(false)),
            refusal,
            strict: strict == Some(true),
            read_committed: default_isolation?.starts_with(b"read "),
            exits_on_error: exits? == b"on",
            timeout: shortest([statement, lock]),
            idle_timeout: shortest([idle, idle_inside]),
        };
        Some(Findings {
            context,
            read_committed: isolation?.starts_with(b"read "),
            has_written: transaction.is_some(),
            has_temporary: temporary_schema? != b"0" || schemas.is_none(),
            statements: row.first_chunk().and_then(|&[count, names]| Some((number(count?)?, unhex_list(names?)?))),
        })
    }
}

fn number(digits: &[u8]) -> Option<usize> {
    str::from_utf8(digits).ok()?.parse().ok()
}

fn choice(value: Option<&[u8]>, yes: &[&str], no: &[&str]) -> Option<bool> {
    let among =
        |words: &[&str]| words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(value.unwrap_or_default()));
    (among(yes) || among(no)).then(|| among(yes))
}

/// A time as PostgreSQL writes its settings.
fn duration(value: &[u8]) -> Option<Duration> {
    let (digits, unit) = value.split_at(value.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let count = number(digits)? as u64;
    let millis: u64 = match unit.trim_ascii() {
        b"" if count == 0 => 0,
        b"ms" => 1,
        b"s" => 1000,
        b"min" => 60_000,
        b"h" => 3_600_000,
        b"d" => 86_400_000,
        _ => return None,
    };
    Some(Duration::from_millis(millis.checked_mul(count)?))
}

/// The shortest of the time-outs that are set.
fn shortest(values: [Option<&[u8]>; 2]) -> Option<Duration> {
    values.into_iter().flatten().filter_map(duration).filter(|timeout| !timeout.is_zero()).min()
}
