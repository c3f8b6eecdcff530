//! Strings, bit strings and quoted names.

use super::{DIGIT, LETTER, Lexeme, Lexer, SPACE, is};
use crate::template::{self, HEADER, MAX_NAME, tag};
use crate::{Reason, literal};

impl Lexer<'_> {
    /// At a letter that may be the prefix of a string.
    pub(super) fn prefixed(&mut self) -> Result<Lexeme, Reason> {
        match (self.peek(0).to_ascii_lowercase(), self.peek(1), self.peek(2)) {
            (b'e', b'\'', _) => {
                self.at += 1;
                self.string(self.at - 1, true)
            }
            (b'b', b'\'', _) => self.bits(literal::tag::BINARY),
            (b'x', b'\'', _) => self.bits(literal::tag::HEX),
            (b'n', b'\'', _) => {
                // The server, too, reads this as a type's name and an ordinary string.
                self.at += 1;
                template::push(self.template, tag::WORD, b"nchar");
                Ok(Lexeme::Other)
            }
            (b'u', b'&', b'\'' | b'"') => Err(Reason::Syntax),
            _ => self.word(),
        }
    }

    /// At the opening quote of a string whose token begins at `start`.
    pub(super) fn string(&mut self, start: usize, escapes: bool) -> Result<Lexeme, Reason> {
        let prefixed = start < self.at;
        let record = literal::begin(self.literals, literal::tag::STRING);
        let mut portable = true;
        self.at += 1;
        loop {
            let run = self.take_while(|byte| byte != b'\'' && !(escapes && byte == b'\\'));
            self.literals.extend_from_slice(run);
            match (self.peek(0), self.peek(1)) {
                (b'\'', b'\'') => {
                    self.literals.push(b'\'');
                    self.at += 2;
                }
                (b'\'', _) if self.continues()? => {}
                (b'\'', _) => break,
                // Without the prefix, any escape draws a warning.
                (b'\\', 1..) => portable &= self.escape()? && prefixed,
                _ => return Err(Reason::Syntax),
            }
        }
        literal::finish(self.literals, record);
        if !portable {
            literal::push(self.literals, literal::tag::SPELLING, &self.sql[start..self.at]);
        }
        template::push(self.template, tag::STRING, b"");
        Ok(Lexeme::String)
    }

    /// Steps over a closing quote, and over the next opening one if only spacing with a line break lies between.
    fn continues(&mut self) -> Result<bool, Reason> {
        self.at += 1;
        let end = self.at;
        let mut line_break = false;
        loop {
            line_break |= self.take_while(|byte| is(byte, SPACE)).iter().any(|byte| matches!(byte, b'\n' | b'\r'));
            if !self.rest().starts_with(b"--") {
                break;
            }
            self.line_comment()?;
        }
        let continues = line_break && self.peek(0) == b'\'';
        self.at = if continues { self.at + 1 } else { end };
        Ok(continues)
    }

    /// Decodes the escape at a backslash that is not the last byte. False if it may not mean the same as the plain
    /// character: `backslash_quote` can forbid `\'`, and a numeric escape is not in the client's encoding.
    fn escape(&mut self) -> Result<bool, Reason> {
        let byte = match self.peek(1) {
            b'u' | b'U' => return self.unicode_escape(),
            b'0'..=b'7' => return self.byte_escape(1, 8, 3),
            b'x' if self.peek(2).is_ascii_hexdigit() => return self.byte_escape(2, 16, 2),
            // A vertical tab in newer versions, and a letter in older ones.
            b'v' => return Err(Reason::Syntax),
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            other => other,
        };
        self.at += 2;
        self.literals.push(byte);
        Ok(byte.is_ascii() && byte != b'\'')
    }

    fn byte_escape(&mut self, prefix: usize, radix: u32, most: usize) -> Result<bool, Reason> {
        self.at += prefix;
        let [byte, ..] = self.code(radix, most).0.to_le_bytes();
        self.literals.push(byte);
        if byte == 0 { Err(Reason::Syntax) } else { Ok(byte.is_ascii()) }
    }

    fn unicode_escape(&mut self) -> Result<bool, Reason> {
        let mut code = self.code_point()?;
        if let 0xd800..=0xdbff = code {
            let low @ 0xdc00..=0xdfff = self.code_point()? else { return Err(Reason::Syntax) };
            code = 0x1_0000 + ((code & 0x3ff) << 10) + (low & 0x3ff);
        }
        let character = char::from_u32(code).filter(|&character| character != '\0').ok_or(Reason::Syntax)?;
        self.literals.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        Ok(character.is_ascii())
    }

    fn code_point(&mut self) -> Result<u32, Reason> {
        let len = match (self.peek(0), self.peek(1)) {
            (b'\\', b'u') => 4,
            (b'\\', b'U') => 8,
            _ => return Err(Reason::Syntax),
        };
        self.at += 2;
        let (code, read) = self.code(16, len);
        if read == len { Ok(code) } else { Err(Reason::Syntax) }
    }

    /// Reads up to `most` digits, which fit 32 bits, and gives their value and count.
    fn code(&mut self, radix: u32, most: usize) -> (u32, usize) {
        let digits = self.rest().iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
        let (code, read) = digits.fold((0, 0), |(code, read), digit| (code * radix + digit, read + 1));
        self.at += read;
        (code, read)
    }

    fn bits(&mut self, base: u8) -> Result<Lexeme, Reason> {
        let record = literal::begin(self.literals, base);
        self.at += 2;
        loop {
            let run = self.take_while(|byte| byte != b'\'');
            self.literals.extend_from_slice(run);
            if self.peek(0) == 0 {
                return Err(Reason::Syntax);
            }
            if !self.continues()? {
                break;
            }
        }
        literal::finish(self.literals, record);
        template::push(self.template, tag::BITS, b"");
        Ok(Lexeme::Other)
    }

    pub(super) fn dollar_string(&mut self) -> Result<Lexeme, Reason> {
        self.at += 1;
        let label = self.take_while(|byte| is(byte, LETTER | DIGIT));
        self.check_readable(label)?;
        if self.peek(0) != b'$' {
            return Err(Reason::Syntax);
        }
        self.at += 1;
        let start = self.at;
        loop {
            if self.peek(0) == 0 {
                return Err(Reason::Syntax);
            }
            self.take_while(|byte| byte != b'$');
            let end = self.at;
            self.at += usize::from(self.peek(0) == b'$');
            // Reading the whole candidate before comparing keeps the search linear, however long the label is.
            if self.take_while(|byte| is(byte, LETTER | DIGIT)) == label && self.peek(0) == b'$' {
                self.at += 1;
                literal::push(self.literals, literal::tag::STRING, &self.sql[start..end]);
                template::push(self.template, tag::STRING, b"");
                return Ok(Lexeme::String);
            }
        }
    }

    pub(super) fn quoted_name(&mut self) -> Result<Lexeme, Reason> {
        let (start, token) = (self.at, self.template.len());
        template::push(self.template, tag::QUOTED, b"");
        loop {
            self.at += 1;
            let run = self.take_while(|byte| byte != b'"');
            self.check_readable(run)?;
            self.template.extend_from_slice(run);
            if self.peek(0) == 0 {
                return Err(Reason::Syntax);
            }
            self.at += 1;
            if self.peek(0) != b'"' {
                break;
            }
            self.template.push(b'"');
        }
        if self.template.len() > token + HEADER + MAX_NAME {
            self.note_truncation(&self.sql[start..self.at])?;
            self.template.truncate(token + HEADER + MAX_NAME);
        }
        let len = u8::try_from(self.template.len() - token - HEADER).ok().filter(|&len| len > 0);
        self.template[token + 1] = len.ok_or(Reason::Syntax)?;
        Ok(Lexeme::Name)
    }
}
