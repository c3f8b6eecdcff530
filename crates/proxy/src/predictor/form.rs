//! A statement apart from its values: read off a stored result's key, and filled in again with other values.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use pglarder_invalidate::{Custom, Extended, Query, Template, read_key};
use pglarder_predict::paths::{Event, Rows, Value};
use pglarder_sql::Constants;
use pglarder_store::Entry;
use pglarder_wire::frame::{self, Bind};

const UUID: u32 = 2950;
/// `smallint`, `integer` and `bigint`, with their widths.
const INTEGERS: [(u32, usize); 3] = [(21, 2), (23, 4), (20, 8)];

/// One run of a form, which others are modelled on.
pub(crate) struct Known {
    pub(crate) database: String,
    pub(crate) template: Weak<Template>,
    /// Stands for the statement's description in a key.
    pub(crate) signature: u64,
    pub(crate) query: Arc<Query>,
}

fn bind(arguments: &[u8]) -> Bind<'_> {
    Bind { portal: b"", statement: b"", arguments }
}

/// What a Bind message has before its parameters' values, and after them.
fn around_values(arguments: &[u8]) -> Option<(&[u8], &[u8])> {
    let head = 4 + 2 * usize::from(u16::from_be_bytes(*arguments.first_chunk()?));
    let values: usize = bind(arguments).parameters().map(|(_, bytes)| 4 + bytes.map_or(0, <[u8]>::len)).sum();
    Some((arguments.get(..head)?, arguments.get(head + values..)?))
}

/// The actor is part of it, so what one role's statements teach, constants included, never shows in another's.
pub(crate) fn form_of(entry: &Entry, hasher: &impl BuildHasher) -> Option<u64> {
    let key = read_key(entry.key(), entry.group())?;
    let nulls: Vec<bool> = bind(key.arguments).parameters().map(|(_, bytes)| bytes.is_none()).collect();
    let outline = Constants::of(key.literals).outline;
    Some(hasher.hash_one((entry.group().id(), key.actor, outline, key.manner, around_values(key.arguments), nulls)))
}

impl Known {
    /// `entry` has to be of this form.
    pub(crate) fn event(&self, form: u64, entry: &Entry) -> Option<Event> {
        let key = read_key(entry.key(), entry.group())?;
        let mut values: Vec<Value> = Constants::of(key.literals).values.into_iter().map(Value::from).collect();
        for ((binary, bytes), model) in bind(key.arguments).parameters().zip(self.query.parameters()) {
            values.extend(bytes.map(|bytes| Value::from(as_text(bytes, binary.then_some(model.type_oid)))));
        }
        Some(Event { form, values, rows: (!entry.reply().is_empty()).then(|| self.rows(entry.reply())) })
    }

    pub(crate) fn rows(&self, reply: &[u8]) -> Rows {
        let extended = self.query.extended.as_ref();
        let frames = frame::split(reply).take(1).chain(frame::split(extended.map_or(&[], |one| &one.description)));
        let types =
            frames.filter(|(tag, _)| *tag == b'T').map(|(_, body)| column_types(body)).next().unwrap_or_default();
        let binary = |column| extended.is_some_and(|extended| bind(&extended.arguments).binary_result(column));
        let types: Vec<_> = types.into_iter().enumerate().map(|(column, oid)| binary(column).then_some(oid)).collect();
        let mut rows = Rows::default();
        for cells in frame::split(reply).filter(|(tag, _)| *tag == b'D').filter_map(|(_, body)| frame::data_row(body)) {
            let types = types.iter().copied().chain(std::iter::repeat(None));
            if !rows.push(cells.into_iter().zip(types).map(|(cell, oid)| Some(as_text(cell?, oid)))) {
                break;
            }
        }
        rows
    }

    /// The statement that a client would send for these values. `None` if one of them does not fit its place.
    pub(crate) fn with(&self, values: &[Value], custom: Vec<Custom>) -> Option<Query> {
        let model = &self.query;
        let mut constants = Constants::of(&model.literals);
        let (lifted, bound) = values.split_at_checked(constants.values.len())?;
        constants.values = lifted.iter().map(|value| &**value).collect();
        let (sql, literals) = constants.spell(&model.template, model.dialect)?;
        let extended = match &model.extended {
            Some(extended) => Some(Extended { arguments: rebind(extended, bound)?, ..extended.clone() }),
            None => None,
        };
        let (actor, template) = (Arc::clone(&model.actor), Arc::clone(&model.template));
        Some(Query { actor, custom, sql, dialect: model.dialect, template, literals, extended })
    }
}

fn rebind(model: &Extended<Vec<u8>>, values: &[Value]) -> Option<Vec<u8>> {
    let (head, tail) = around_values(&model.arguments)?;
    let (mut arguments, mut values) = (head.to_vec(), values.iter());
    for parameter in model.parameters() {
        if parameter.bytes.is_none() {
            arguments.extend((-1_i32).to_be_bytes());
            continue;
        }
        let bytes = from_text(values.next()?, parameter.binary.then_some(parameter.type_oid))?;
        arguments.extend(u32::try_from(bytes.len()).ok()?.to_be_bytes());
        arguments.extend_from_slice(&bytes);
    }
    arguments.extend_from_slice(tail);
    Some(arguments)
}

/// Of a row description's body.
fn column_types(body: &[u8]) -> Vec<u32> {
    let mut rest = body.get(2..).unwrap_or_default();
    let next = || {
        let (field, others) = frame::cstr(rest)?.1.split_at_checked(18)?;
        rest = others;
        Some(u32::from_be_bytes(*field.get(6..)?.first_chunk()?))
    };
    std::iter::from_fn(next).collect()
}

fn width(binary_type: Option<u32>) -> Option<usize> {
    INTEGERS.iter().find(|(oid, _)| Some(*oid) == binary_type).map(|(_, width)| *width)
}

/// The usual keys get one spelling in both formats and all widths. Any other value matches only its own format.
fn as_text(bytes: &[u8], binary_type: Option<u32>) -> Cow<'_, [u8]> {
    let text = match (bytes, binary_type) {
        ([first, rest @ ..], _) if width(binary_type) == Some(bytes.len()) => {
            rest.iter().fold(i64::from(first.cast_signed()), |number, byte| number << 8 | i64::from(*byte)).to_string()
        }
        (_, Some(UUID)) if bytes.len() == 16 => {
            let mut digits = format!("{:032x}", bytes.iter().fold(0, |number, byte| number << 8 | u128::from(*byte)));
            for at in [20, 16, 12, 8] {
                digits.insert(at, '-');
            }
            digits
        }
        _ => return Cow::Borrowed(bytes),
    };
    Cow::Owned(text.into_bytes())
}

fn from_text(text: &[u8], binary_type: Option<u32>) -> Option<Cow<'_, [u8]>> {
    let bytes = match (width(binary_type), binary_type) {
        (Some(width), _) => str::from_utf8(text).ok()?.parse::<i64>().ok()?.to_be_bytes().get(8 - width..)?.to_vec(),
        (_, Some(UUID)) => {
            u128::from_str_radix(&str::from_utf8(text).ok()?.replace('-', ""), 16).ok()?.to_be_bytes().into()
        }
        _ => return Some(Cow::Borrowed(text)),
    };
    (as_text(&bytes, binary_type) == text).then_some(Cow::Owned(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_spelt_alike_in_both_formats() {
        let check = |oid, text: &str, binary: Option<&[u8]>| {
            assert_eq!(from_text(text.as_bytes(), Some(oid)).as_deref(), binary, "{text}");
            assert!(binary.is_none_or(|binary| as_text(binary, Some(oid)) == text.as_bytes()), "{text}");
        };
        check(21, "-2", Some(&[0xff, 0xfe]));
        check(21, "40000", None);
        check(23, "258", Some(&[0, 0, 1, 2]));
        check(23, "x", None);
        check(20, "-9223372036854775808", Some(&i64::MIN.to_be_bytes()));
        check(UUID, "0a0a0a0a-0a0a-0a0a-0a0a-0a0a0a0a0a0a", Some(&[10; 16]));
        check(UUID, "0a", None);
        check(25, "text", Some(b"text"));
    }
}
