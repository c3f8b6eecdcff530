//! PostgreSQL's grammar for the names of types.

use super::rebuild::Cursor;
use crate::analysis::syntax::{Name, TypeName};
use crate::{SlotClass, Token};

impl Cursor<'_> {
    /// A type after `::` or in CAST.
    pub(super) fn type_name(&mut self) -> Option<TypeName> {
        let mut found = self.scalar_type()?;
        found.array = self.eat_word("array");
        while self.eat_punct("[") {
            self.eat_number();
            self.eat_punct("]").then_some(())?;
            found.array = true;
        }
        Some(found)
    }

    pub(super) fn scalar_type(&mut self) -> Option<TypeName> {
        let word = self.word(0);
        let first = self.eat_name()?;
        if self.eat_punct(".") {
            let name = Name::qualified(first, self.eat_name()?);
            return Some(TypeName { name, modified: self.modifiers()?, array: false });
        }
        let (name, modified) = match word {
            "int" | "integer" => ("int4", false),
            "smallint" => ("int2", false),
            "bigint" => ("int8", false),
            "boolean" => ("bool", false),
            "real" => ("float4", false),
            "float" => ("float8", self.modifiers()?),
            "double" if self.eat_word("precision") => ("float8", false),
            "numeric" | "decimal" | "dec" => ("numeric", self.modifiers()?),
            "varchar" => ("varchar", self.modifiers()?),
            "char" | "character" | "nchar" | "bit" => {
                let varying = self.eat_word("varying");
                let names = if word == "bit" { ["bit", "varbit"] } else { ["bpchar", "varchar"] };
                // Without VARYING the length is 1 unless it is given.
                (names[usize::from(varying)], self.modifiers()? || !varying)
            }
            "time" | "timestamp" => {
                let modified = self.modifiers()?;
                let zoned = !self.eat_words(&["without", "time", "zone"]) && self.eat_words(&["with", "time", "zone"]);
                let names = if word == "time" { ["time", "timetz"] } else { ["timestamp", "timestamptz"] };
                (names[usize::from(zoned)], modified)
            }
            "interval" => {
                self.modifiers()?;
                self.interval_fields()?;
                ("interval", true)
            }
            _ => return Some(TypeName { name: Name::bare(first), modified: self.modifiers()?, array: false }),
        };
        Some(TypeName { name: Name::built_in(name), modified, array: false })
    }

    /// The optional `DAY TO SECOND (3)` of an interval.
    pub(super) fn interval_fields(&mut self) -> Option<()> {
        let field =
            |cursor: &mut Self| ["year", "month", "day", "hour", "minute", "second"].iter().any(|f| cursor.eat_word(f));
        if field(self) {
            (!self.eat_word("to") || field(self)).then_some(())?;
            self.modifiers()?;
        }
        Some(())
    }

    /// Whether there were any. They can only be numbers.
    fn modifiers(&mut self) -> Option<bool> {
        if !self.eat_punct("(") {
            return Some(false);
        }
        while self.eat_number() {
            if !self.eat_punct(",") {
                return self.eat_punct(")").then_some(true);
            }
        }
        None
    }

    fn eat_number(&mut self) -> bool {
        self.eat_if(matches!(self.peek(0), Some(Token::Slot(SlotClass::Number))))
    }
}
