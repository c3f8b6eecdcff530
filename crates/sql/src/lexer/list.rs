//! IN lists of any length share one template.

use super::{Lexeme, Lexer};
use crate::template::{self, HEADER, tag};
use crate::{Reason, literal};

/// The words that can follow the first in a type's name.
const TYPE_WORDS: [&[u8]; 6] = [b"precision", b"varying", b"with", b"without", b"time", b"zone"];

impl Lexer<'_> {
    /// After `IN (`: reads the rest of a list of values as one slot, or reads nothing and gives false.
    pub(super) fn list(&mut self) -> Result<bool, Reason> {
        let (at, tokens, literals) = (self.at, self.template.len(), self.literals.len());
        let collapsed = self.collapse()?;
        if !collapsed {
            self.at = at;
            self.template.truncate(tokens);
            self.literals.truncate(literals);
        }
        Ok(collapsed)
    }

    fn collapse(&mut self) -> Result<bool, Reason> {
        literal::push(self.literals, literal::tag::LIST_START, b"");
        template::push(self.template, tag::LIST, b"");
        let cast = self.template.len();
        let Some(mut separator) = self.element()? else { return Ok(false) };
        let end = self.template.len();
        while separator == Lexeme::Comma {
            let Some(next) = self.element()? else { return Ok(false) };
            if self.template[cast..end] != self.template[end..] {
                return Ok(false);
            }
            self.template.truncate(end);
            separator = next;
        }
        literal::push(self.literals, literal::tag::LIST_END, b"");
        template::push(self.template, tag::PUNCT, b")");
        Ok(true)
    }

    /// Reads a value, its cast if any, and the comma or parenthesis after it. Only the cast stays in the template.
    fn element(&mut self) -> Result<Option<Lexeme>, Reason> {
        let (tokens, record) = (self.template.len(), self.literals.len());
        let negative = match self.token()? {
            Lexeme::Number | Lexeme::String | Lexeme::Parameter => false,
            Lexeme::Minus if self.token()? == Lexeme::Number => true,
            _ => return Ok(None),
        };
        if negative {
            self.literals[record] = literal::tag::NEGATIVE;
        }
        self.template.truncate(tokens);
        let mut end = tokens;
        let mut next = self.token()?;
        // `-1::t` calls the minus operator of `t`, which has to stay in sight.
        if next == Lexeme::Cast && !negative {
            if self.token()? != Lexeme::Name {
                return Ok(None);
            }
            loop {
                end = self.template.len();
                next = self.token()?;
                if next != Lexeme::Name || !TYPE_WORDS.contains(&&self.template[end + HEADER..]) {
                    break;
                }
            }
        }
        self.template.truncate(end);
        Ok(matches!(next, Lexeme::Comma | Lexeme::Close).then_some(next))
    }
}
