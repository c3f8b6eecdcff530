//! PostgreSQL's lexical rules. Whatever its supported versions read differently is refused.
//!
//! Invariant: `at <= sql.len()`.

mod list;
mod quoted;

use crate::template::{self, HEADER, MAX_NAME, tag};
use crate::{Dialect, Encoding, Reason, literal};

const SPACE: u8 = 1;
const DIGIT: u8 = 2;
/// May start a name.
const LETTER: u8 = 4;
const DOLLAR: u8 = 8;
const OPERATOR: u8 = 16;
/// Not in any of the SQL standard's operators. An operator with one of these may end in `+` or `-`.
const EXOTIC: u8 = 32;

const CLASSES: [u8; 256] = {
    let mut classes = [LETTER; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        classes[byte as usize] = match byte {
            b' ' | b'\t' | b'\n' | b'\r' | 0x0c => SPACE,
            b'0'..=b'9' => DIGIT,
            b'a'..=b'z' | b'A'..=b'Z' | b'_' => LETTER,
            b'$' => DOLLAR,
            b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=' => OPERATOR,
            b'~' | b'!' | b'@' | b'#' | b'^' | b'&' | b'|' | b'`' | b'?' | b'%' => OPERATOR | EXOTIC,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

#[inline]
fn is(byte: u8, classes: u8) -> bool {
    CLASSES[usize::from(byte)] & classes != 0
}

/// What the lexer has just read, as far as splitting statements and collapsing lists care.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lexeme {
    End,
    Semicolon,
    Open,
    Close,
    Comma,
    Cast,
    Minus,
    In,
    Name,
    Number,
    String,
    Parameter,
    Other,
}

/// What reading one statement found, apart from its tokens.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    /// Where its text ends, before any semicolon.
    pub end: usize,
    /// It has a word without which no query writes or locks.
    pub may_write: bool,
    /// It has a semicolon inside parentheses, as the actions of a rule do.
    pub nested: bool,
}

pub(crate) struct Lexer<'a> {
    sql: &'a [u8],
    at: usize,
    dialect: Dialect,
    may_write: bool,
    pub template: &'a mut Vec<u8>,
    pub literals: &'a mut Vec<u8>,
}

impl<'a> Lexer<'a> {
    pub fn new(
        sql: &'a [u8],
        dialect: Dialect,
        template: &'a mut Vec<u8>,
        literals: &'a mut Vec<u8>,
    ) -> Result<Self, Reason> {
        let readable = match dialect.encoding {
            Encoding::Utf8 => sql.is_ascii() || str::from_utf8(sql).is_ok(),
            Encoding::AsciiSafe => true,
            Encoding::Unsafe => sql.is_ascii(),
        };
        if !readable {
            return Err(Reason::Encoding);
        }
        if sql.contains(&0) {
            return Err(Reason::Syntax);
        }
        Ok(Self { sql, at: 0, dialect, may_write: false, template, literals })
    }

    pub fn position(&self) -> usize {
        self.at
    }

    /// Appends the tokens and literals up to the next semicolon outside parentheses.
    pub fn statement(&mut self) -> Result<Outline, Reason> {
        self.may_write = false;
        let (mut depth, mut nested, mut previous) = (0_usize, false, Lexeme::Other);
        let end = loop {
            let lexeme = self.token()?;
            match lexeme {
                Lexeme::End => break self.at,
                Lexeme::Semicolon if depth == 0 => break self.at - 1,
                Lexeme::Semicolon => nested = true,
                Lexeme::Open if previous == Lexeme::In && self.list()? => {}
                Lexeme::Open => depth += 1,
                Lexeme::Close => depth = depth.saturating_sub(1),
                _ => {}
            }
            previous = lexeme;
        };
        Ok(Outline { end, may_write: self.may_write, nested })
    }

    /// The text that follows the first `count` tokens of a statement that has been read once already.
    pub fn text_after(sql: &[u8], count: usize) -> Option<&[u8]> {
        let (mut template, mut literals) = (Vec::new(), Vec::new());
        let mut lexer = Lexer {
            sql,
            at: 0,
            dialect: Dialect::default(),
            may_write: false,
            template: &mut template,
            literals: &mut literals,
        };
        for _ in 0..count {
            lexer.token().ok()?;
        }
        sql.get(lexer.at..)
    }

    /// The byte `ahead` of the position, or zero past the end. The text itself has no zero.
    #[inline]
    fn peek(&self, ahead: usize) -> u8 {
        self.sql.get(self.at + ahead).copied().unwrap_or(0)
    }

    #[inline]
    fn rest(&self) -> &'a [u8] {
        &self.sql[self.at..]
    }

    #[inline]
    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let len = rest.iter().position(|&byte| !wanted(byte)).unwrap_or(rest.len());
        self.at += len;
        &rest[..len]
    }

    #[inline]
    fn token(&mut self) -> Result<Lexeme, Reason> {
        loop {
            self.take_while(|byte| is(byte, SPACE));
            let (byte, next) = (self.peek(0), self.peek(1));
            if is(byte, LETTER) {
                return if next == b'\'' || next == b'&' { self.prefixed() } else { self.word() };
            }
            return match (byte, next) {
                (0, _) => Ok(Lexeme::End),
                (b'-', b'-') => {
                    self.line_comment()?;
                    continue;
                }
                (b'/', b'*') => {
                    self.block_comment()?;
                    continue;
                }
                (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => self.number(),
                (b'\'', _) => self.string(self.at, !self.dialect.standard_strings),
                (b'"', _) => self.quoted_name(),
                (b'$', b'0'..=b'9') => self.parameter(),
                (b'$', _) => self.dollar_string(),
                (b';', _) => {
                    self.at += 1;
                    Ok(Lexeme::Semicolon)
                }
                (b'(', _) => Ok(self.punct(1, Lexeme::Open)),
                (b')', _) => Ok(self.punct(1, Lexeme::Close)),
                (b',', _) => Ok(self.punct(1, Lexeme::Comma)),
                (b':', b':') => Ok(self.punct(2, Lexeme::Cast)),
                (b':', b'=') | (b'.', b'.') => Ok(self.punct(2, Lexeme::Other)),
                (b'[' | b']' | b'.' | b':', _) => Ok(self.punct(1, Lexeme::Other)),
                _ => self.operator(),
            };
        }
    }

    #[inline]
    fn punct(&mut self, len: usize, lexeme: Lexeme) -> Lexeme {
        template::push(self.template, tag::PUNCT, &self.rest()[..len]);
        self.at += len;
        lexeme
    }

    /// Outside strings, only UTF-8 lets us read what is not ASCII.
    #[inline]
    fn check_readable(&self, text: &[u8]) -> Result<(), Reason> {
        if self.dialect.encoding == Encoding::Utf8 || text.is_ascii() { Ok(()) } else { Err(Reason::Encoding) }
    }

    fn line_comment(&mut self) -> Result<(), Reason> {
        let comment = self.take_while(|byte| byte != b'\n' && byte != b'\r');
        self.check_readable(comment)
    }

    fn block_comment(&mut self) -> Result<(), Reason> {
        let start = self.at;
        let mut depth = 0_usize;
        loop {
            self.take_while(|byte| byte != b'*' && byte != b'/');
            match (self.peek(0), self.peek(1)) {
                (0, _) => return Err(Reason::Syntax),
                (b'/', b'*') => depth += 1,
                (b'*', b'/') => depth -= 1,
                _ => {
                    self.at += 1;
                    continue;
                }
            }
            self.at += 2;
            if depth == 0 {
                return self.check_readable(&self.sql[start..self.at]);
            }
        }
    }

    #[inline]
    fn word(&mut self) -> Result<Lexeme, Reason> {
        let mut word = self.take_while(|byte| is(byte, LETTER | DIGIT | DOLLAR));
        self.check_readable(word)?;
        if word.len() > MAX_NAME {
            self.note_truncation(word)?;
            word = &word[..MAX_NAME];
        }
        let start = self.template.len() + HEADER;
        template::push(self.template, tag::WORD, word);
        let folded = &mut self.template[start..];
        folded.make_ascii_lowercase();
        match &*folded {
            b"in" => return Ok(Lexeme::In),
            b"insert" | b"update" | b"delete" | b"merge" | b"into" | b"share" => self.may_write = true,
            _ => {}
        }
        Ok(Lexeme::Name)
    }

    /// The server cuts a long name with a notice, and where it cuts one that is not ASCII depends on its encoding.
    #[cold]
    fn note_truncation(&mut self, spelling: &[u8]) -> Result<(), Reason> {
        literal::push(self.literals, literal::tag::SPELLING, spelling);
        if spelling.is_ascii() { Ok(()) } else { Err(Reason::Encoding) }
    }

    fn number(&mut self) -> Result<Lexeme, Reason> {
        let start = self.at;
        self.digits();
        if self.peek(0) == b'.' && (self.peek(1) != b'.') {
            self.at += 1;
            self.digits();
        }
        if matches!(self.peek(0), b'e' | b'E') {
            self.at += if matches!(self.peek(1), b'+' | b'-') { 2 } else { 1 };
            if self.digits().is_empty() {
                return Err(Reason::Syntax);
            }
        }
        self.refuse_junk()?;
        literal::push(self.literals, literal::tag::NUMBER, &self.sql[start..self.at]);
        template::push(self.template, tag::NUMBER, b"");
        Ok(Lexeme::Number)
    }

    fn parameter(&mut self) -> Result<Lexeme, Reason> {
        self.at += 1;
        let add = |number: u16, digit: &u8| number.checked_mul(10)?.checked_add((digit - b'0').into());
        let number = self.digits().iter().try_fold(0, add).filter(|&number| number > 0).ok_or(Reason::Syntax)?;
        self.refuse_junk()?;
        literal::push(self.literals, literal::tag::PARAMETER, &number.to_le_bytes());
        template::push(self.template, tag::PARAMETER, b"");
        Ok(Lexeme::Parameter)
    }

    fn digits(&mut self) -> &'a [u8] {
        self.take_while(|byte| is(byte, DIGIT))
    }

    /// `0x1f` and `1_000` are a number and an alias in version 14, an error in 15 and one number in 16.
    fn refuse_junk(&self) -> Result<(), Reason> {
        if is(self.peek(0), LETTER) { Err(Reason::Syntax) } else { Ok(()) }
    }

    fn operator(&mut self) -> Result<Lexeme, Reason> {
        let mut len = 0;
        while is(self.peek(len), OPERATOR) && !matches!(&[self.peek(len), self.peek(len + 1)], b"--" | b"/*") {
            len += 1;
            if len > MAX_NAME {
                return Err(Reason::Syntax);
            }
        }
        let mut text = &self.rest()[..len];
        if !text.iter().any(|&byte| is(byte, EXOTIC)) {
            while let [shorter @ .., b'+' | b'-'] = text
                && !shorter.is_empty()
            {
                text = shorter;
            }
        }
        match text {
            b"" => return Err(Reason::Syntax),
            b"=>" => return Ok(self.punct(2, Lexeme::Other)),
            b"!=" => template::push(self.template, tag::OPERATOR, b"<>"),
            _ => template::push(self.template, tag::OPERATOR, text),
        }
        self.at += text.len();
        Ok(if text == b"-" { Lexeme::Minus } else { Lexeme::Other })
    }
}
