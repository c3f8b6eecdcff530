//! What one execution puts in a template's slots: its literals and its bound parameters.

mod exact;

use std::collections::BTreeSet;

use crate::literal::{has_spelling, slots};
use crate::value::{array, number, oid, trim_blanks};
use crate::{Column, Dialect, Domain, Encoding, Literal, Operand, Scalar, Source};

#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    /// Zero leaves the type to the server.
    pub type_oid: u32,
    pub binary: bool,
    pub bytes: Option<&'a [u8]>,
}

impl Parameter<'_> {
    fn declared(&self) -> Option<u32> {
        Some(self.type_oid).filter(|&type_oid| type_oid != 0 && type_oid != oid::UNKNOWN)
    }
}

pub struct Arguments<'a> {
    slots: Vec<Vec<Literal>>,
    parameters: &'a [Parameter<'a>],
    /// How often the statement mentions each parameter, up to 255.
    mentions: Vec<u8>,
    encoding: Encoding,
    literals: &'a [u8],
}

impl<'a> Arguments<'a> {
    pub fn new(literals: &'a [u8], parameters: &'a [Parameter<'a>], dialect: Dialect) -> Self {
        let slots = slots(literals);
        let mut mentions = vec![0_u8; parameters.len()];
        for literal in slots.iter().flatten() {
            if let Some(count) = parameter_index(literal).and_then(|index| mentions.get_mut(index)) {
                *count = count.saturating_add(1);
            }
        }
        Self { slots, parameters, mentions, encoding: dialect.encoding, literals }
    }

    /// False if the text has a name or a string that the server may warn about or refuse.
    pub fn is_plainly_spelt(&self) -> bool {
        !has_spelling(self.literals)
    }

    /// The operand's values other than NULL, in the column's domain. `None` when any of them is not known to compare
    /// exactly as in PostgreSQL.
    pub fn values(&self, operand: &Operand, column: &Column) -> Option<Vec<Scalar>> {
        let literals = match &operand.source {
            Source::Slot(slot) => self.slots.get(*slot)?.as_slice(),
            // A definition's `$n` is not one of this statement's parameters.
            Source::Constant(Literal::Parameter(_)) => return None,
            Source::Constant(literal) => std::slice::from_ref(literal),
        };
        let mut reader = Reader::new(operand, column, self.encoding)?;
        if operand.cast.is_none() && !self.binary_types_are_certain(literals, column.type_oid) {
            return None;
        }
        for literal in literals {
            match literal {
                Literal::Number(text) => reader.constant(Domain::Number, text.as_bytes())?,
                Literal::Bool(value) => reader.constant(Domain::Bool, if *value { b"t" } else { b"f" })?,
                Literal::String(text) => reader.input(Parameter { type_oid: 0, binary: false, bytes: Some(text) })?,
                Literal::Parameter(_) => reader.input(self.typed_here(literal)?)?,
                Literal::Other => return None,
            }
        }
        Some(reader.values)
    }

    /// Whether a string or parameter outside `text_slots` could be read as now, today, tomorrow or yesterday.
    pub fn mentions_clock(&self, text_slots: &BTreeSet<usize>) -> bool {
        // One parameter can fill thousands of slots, and is searched only once.
        let mut searched = BTreeSet::new();
        let slots = self.slots.iter().enumerate().filter(|(slot, _)| !text_slots.contains(slot));
        slots.flat_map(|(_, literals)| literals).any(|literal| match literal {
            Literal::String(text) => mentions_clock(text),
            Literal::Parameter(number) if searched.insert(number) => self.parameter(literal).is_some_and(|parameter| {
                let wordless = parameter.binary && Domain::of(parameter.type_oid).is_some_and(Domain::is_ordered);
                !wordless && parameter.bytes.is_some_and(mentions_clock)
            }),
            _ => false,
        })
    }

    /// The value of a slot that is taken as text, if it is a string or a textual parameter that we can read.
    pub fn text(&self, slot: usize) -> Option<&str> {
        let bytes = match self.slots.get(slot)?.as_slice() {
            [Literal::String(text)] => text.as_slice(),
            [literal] => {
                let parameter = self.typed_here(literal)?;
                parameter.bytes.filter(|_| matches!(parameter.declared(), None | Some(oid::TEXT | oid::VARCHAR)))?
            }
            _ => return None,
        };
        str::from_utf8(bytes).ok().filter(|text| self.encoding == Encoding::Utf8 || text.is_ascii())
    }

    fn parameter(&self, literal: &Literal) -> Option<Parameter<'a>> {
        self.parameters.get(parameter_index(literal)?).copied()
    }

    /// The parameter, unless another mention of it may have decided its type.
    fn typed_here(&self, literal: &Literal) -> Option<Parameter<'a>> {
        let only_mention = self.mentions.get(parameter_index(literal)?) == Some(&1);
        self.parameter(literal).filter(|parameter| only_mention || parameter.declared().is_some())
    }

    /// An IN list's elements get a common type. In `bigint_column IN ($1, 1.5)` the bytes of `$1` are a numeric.
    fn binary_types_are_certain(&self, literals: &[Literal], column_type: u32) -> bool {
        let parameters = || literals.iter().filter_map(|literal| self.parameter(literal));
        let widened = literals.iter().any(|literal| matches!(literal, Literal::Number(_)))
            || parameters().any(|parameter| parameter.declared().is_some_and(|type_oid| type_oid != column_type));
        !(widened && parameters().any(|parameter| parameter.binary && parameter.declared().is_none()))
    }
}

fn parameter_index(literal: &Literal) -> Option<usize> {
    if let Literal::Parameter(number) = literal { usize::from(*number).checked_sub(1) } else { None }
}

/// Collects one operand's values. Each method gives `None` for a value that is unknown.
struct Reader<'a> {
    operand: &'a Operand,
    column: &'a Column,
    domain: Domain,
    /// The type that the value, or each element, is cast to.
    cast: Option<u32>,
    encoding: Encoding,
    values: Vec<Scalar>,
}

impl<'a> Reader<'a> {
    fn new(operand: &'a Operand, column: &'a Column, encoding: Encoding) -> Option<Self> {
        let domain = column.domain?;
        if operand.negated && (operand.array || domain != Domain::Number) {
            return None;
        }
        let mut reader = Self { operand, column, domain, cast: None, encoding, values: Vec::new() };
        if let Some(cast) = operand.cast {
            reader.cast = Some(reader.value_type(cast)?);
        }
        Some(reader)
    }

    /// The type of the values in an operand of this type, if it is within the column's domain.
    fn value_type(&self, operand_type: u32) -> Option<u32> {
        let type_oid = if self.operand.array { array::element_type(operand_type)? } else { operand_type };
        self.admits(type_oid).then_some(type_oid)
    }

    fn admits(&self, type_oid: u32) -> bool {
        type_oid == self.column.type_oid || Domain::of(type_oid) == Some(self.domain)
    }

    /// A literal that has a type of its own.
    fn constant(&mut self, domain: Domain, text: &[u8]) -> Option<()> {
        if domain != self.domain || self.operand.array {
            return None;
        }
        self.push(domain.parse_text(text)?)
    }

    /// Bytes that go through a type's input or receive function.
    fn input(&mut self, input: Parameter<'_>) -> Option<()> {
        let type_oid = match (input.declared(), self.cast) {
            (Some(declared), _) => self.value_type(declared)?,
            (None, Some(cast)) => cast,
            // The minus operator would choose the type, not the column.
            (None, None) if self.operand.negated => return None,
            (None, None) => self.column.type_oid,
        };
        let Some(bytes) = input.bytes else { return Some(()) };
        match (self.operand.array, input.binary) {
            (false, binary) => self.one(type_oid, binary, bytes),
            (true, true) => {
                // The server insists that the array names the element type that it expects.
                let (type_oid, elements) = array::from_binary(bytes).filter(|(type_oid, _)| self.admits(*type_oid))?;
                elements.into_iter().try_for_each(|element| self.one(type_oid, true, element))
            }
            (true, false) if !self.is_readable(bytes) => None,
            (true, false) => {
                let keep_nulls = !self.domain.is_ordered();
                let mut elements = array::from_text(bytes)?.into_iter().filter(|element| keep_nulls || !element.null);
                elements.try_for_each(|element| self.one(type_oid, false, &element.text))
            }
        }
    }

    /// A parameter is in the client's encoding and a row is in the server's, which agree only in these cases.
    fn is_readable(&self, text: &[u8]) -> bool {
        self.encoding == Encoding::Utf8 || text.is_ascii()
    }

    fn one(&mut self, type_oid: u32, binary: bool, bytes: &[u8]) -> Option<()> {
        // `::char` names the same type as `::bpchar`, and keeps one character.
        let may_truncate = self.cast == Some(oid::BPCHAR) && trim_blanks(bytes).len() > 1;
        if may_truncate || !(self.domain.is_ordered() || self.is_readable(bytes)) {
            return None;
        }
        self.push(if binary { self.domain.parse_binary(type_oid, bytes)? } else { self.domain.parse_text(bytes)? })
    }

    fn push(&mut self, value: i128) -> Option<()> {
        if matches!(self.cast, Some(oid::INT2 | oid::INT4 | oid::INT8)) && !number::is_integer(value) {
            return None;
        }
        self.values.push(Scalar::new(if self.operand.negated { value.checked_neg()? } else { value }));
        Some(())
    }
}

/// Whether the text has a word that a date or time type reads as the clock.
///
/// Arrays, ranges and rows drop quotes and backslashes from their elements, while the date parser takes them for
/// separators. So they can lie within such a word as well as end it.
pub(crate) fn mentions_clock(text: &[u8]) -> bool {
    const WORDS: [&[u8]; 4] = [b"now", b"today", b"tomorrow", b"yesterday"];
    let spells = |mut rest: &[u8], word: &[u8]| {
        word.iter().all(|letter| {
            while let [b'"' | b'\\', after @ ..] = rest {
                rest = after;
            }
            rest.split_off_first().is_some_and(|byte| byte.eq_ignore_ascii_case(letter))
        }) && !rest.first().is_some_and(u8::is_ascii_alphabetic)
    };
    let mut in_word = false;
    text.iter().enumerate().any(|(at, byte)| {
        let starts_word = !std::mem::replace(&mut in_word, byte.is_ascii_alphabetic()) && in_word;
        starts_word && WORDS.iter().any(|word| spells(&text[at..], word))
    })
}
