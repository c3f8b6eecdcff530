//! Exact values, for a statement that may never reach the server. So what the server would refuse has no value here.

use super::{Arguments, Parameter};
use crate::shape::{Datum, Field, FieldId};
use crate::value::{array, number, oid};
use crate::{Domain, Encoding, Literal, Operand, Source};

impl Arguments<'_> {
    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// The server also checks a parameter that the statement does not mention, and we do not.
    pub fn mentions_every_parameter(&self) -> bool {
        !self.mentions.contains(&0)
    }

    /// The operand's values other than NULL. `None` unless the server is sure to accept them and to compare them with
    /// `field` as [`Datum`] does. Text has to be ASCII unless `utf8` says that both ends use UTF-8.
    pub fn exact(&self, operand: &Operand, field: &Field, utf8: bool) -> Option<Vec<Datum>> {
        let literals = match &operand.source {
            Source::Slot(slot) => self.slots.get(*slot)?.as_slice(),
            Source::Constant(literal) => std::slice::from_ref(literal),
        };
        if operand.cast.is_none() && !self.binary_types_are_certain(literals, field.type_oid) {
            return None;
        }
        let mut reader = Reader { operand, field, domain: field.domain?, utf8, values: Vec::new() };
        for literal in literals {
            match literal {
                Literal::Number(text) => reader.constant(oid::NUMERIC, text.as_bytes())?,
                _ if operand.negated => return None,
                Literal::Bool(value) => reader.constant(oid::BOOL, if *value { b"t" } else { b"f" })?,
                Literal::String(text) => reader.input(Parameter { type_oid: 0, binary: false, bytes: Some(text) })?,
                Literal::Parameter(_) => reader.input(self.typed_here(literal)?)?,
                Literal::Other => return None,
            }
        }
        Some(reader.values)
    }

    /// The value of a LIMIT or OFFSET, or `if_null`.
    pub fn count(&self, operand: &Operand, if_null: u64) -> Option<u64> {
        let field = Field {
            id: FieldId { table: 0, number: 0 },
            name: String::new(),
            type_oid: oid::INT8,
            type_len: 8,
            type_modifier: -1,
            domain: Some(Domain::Number),
            labels: Vec::new(),
        };
        match self.exact(operand, &field, false)?.as_slice() {
            [] => Some(if_null),
            [value @ Datum::Ordered(count)] if field.holds(value) => u64::try_from(count / number::ONE).ok(),
            _ => None,
        }
    }
}

struct Reader<'a> {
    operand: &'a Operand,
    field: &'a Field,
    domain: Domain,
    utf8: bool,
    values: Vec<Datum>,
}

impl Reader<'_> {
    /// The type of the values in an operand of this type, if comparing them with the field keeps its semantics.
    fn value_type(&self, operand_type: u32) -> Option<u32> {
        let type_oid = if self.operand.array { array::element_type(operand_type)? } else { operand_type };
        let alike = Domain::of(type_oid) == Some(self.domain) && type_oid != oid::BPCHAR;
        (alike || type_oid == self.field.type_oid).then_some(type_oid)
    }

    /// A literal that has a type of its own.
    fn constant(&mut self, type_oid: u32, text: &[u8]) -> Option<()> {
        self.one(self.value_type(type_oid)?, false, text)
    }

    fn input(&mut self, input: Parameter<'_>) -> Option<()> {
        let cast = self.operand.cast.map(|cast| self.value_type(cast));
        let type_oid = match (input.declared(), cast) {
            (_, Some(None)) => return None,
            (Some(declared), _) => self.value_type(declared)?,
            (None, Some(Some(cast))) => cast,
            // It has no operators of its own.
            (None, None) if self.field.type_oid == oid::VARCHAR => oid::TEXT,
            (None, None) => self.field.type_oid,
        };
        let Some(bytes) = input.bytes else { return Some(()) };
        match (self.operand.array, input.binary) {
            (false, binary) => self.one(type_oid, binary, bytes),
            (true, true) => {
                let plain = match bytes.as_chunks::<4>().0 {
                    [[0, 0, 0, 0], [0, 0, 0, 0 | 1], _] => true,
                    [[0, 0, 0, 1], [0, 0, 0, 0 | 1], _, _, lower_bound, ..] => u32::from_be_bytes(*lower_bound) <= 1,
                    _ => false,
                };
                let (_, elements) = array::from_binary(bytes).filter(|(named, _)| plain && *named == type_oid)?;
                elements.into_iter().try_for_each(|element| self.one(type_oid, true, element))
            }
            // What a bare NULL means depends on `array_nulls`.
            (true, false) => array::from_text(bytes)
                .filter(|_| self.is_text(bytes))?
                .into_iter()
                .try_for_each(|element| if element.null { None } else { self.one(type_oid, false, &element.text) }),
        }
    }

    fn is_text(&self, bytes: &[u8]) -> bool {
        !bytes.contains(&0) && (bytes.is_ascii() || (self.utf8 && str::from_utf8(bytes).is_ok()))
    }

    fn one(&mut self, type_oid: u32, binary: bool, bytes: &[u8]) -> Option<()> {
        let cast = self.operand.cast.map_or(Some(type_oid), |cast| self.value_type(cast))?;
        let value = match self.domain {
            Domain::Text | Domain::Label => {
                // Whether the blanks of another type count against a `bpchar` depends on how the test is written.
                let padded = self.field.type_oid == oid::BPCHAR && bytes.ends_with(b" ");
                let known = self.domain == Domain::Text || self.field.labels.iter().any(|l| l.as_bytes() == bytes);
                let exact = known && self.is_text(bytes) && (!padded || [type_oid, cast] == [oid::BPCHAR; 2]);
                self.field.read(bytes, binary).filter(|_| exact)?
            }
            Domain::Number if !number::is_plain(type_oid, binary, bytes) => return None,
            domain => {
                let value = if binary { domain.parse_binary(type_oid, bytes)? } else { domain.parse_text(bytes)? };
                (number::fits(type_oid, value) && number::fits(cast, value)).then_some(())?;
                Datum::Ordered(if self.operand.negated { value.checked_neg()? } else { value })
            }
        };
        // The dates that we can print are within the server's range.
        if matches!(self.domain, Domain::Date | Domain::Timestamp | Domain::TimestampTz) {
            self.field.print(&value)?;
        }
        self.values.push(value);
        Some(())
    }
}
