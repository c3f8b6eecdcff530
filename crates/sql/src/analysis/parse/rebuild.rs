//! Rewrites a template's tokens into a small language that the parser binds as PostgreSQL does.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token as Out, Word};

use super::{Mark, too_deep, unsupported};
use crate::analysis::Verdict;
use crate::analysis::syntax::Name;
use crate::{SlotClass, Token};

const MAX_NESTING: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    pub rest: &'a [Token<'a>],
    /// How many slots have been passed.
    pub slots: usize,
}

impl<'a> Cursor<'a> {
    pub fn peek(&self, ahead: usize) -> Option<&'a Token<'a>> {
        self.rest.get(ahead)
    }

    pub fn advance(&mut self) -> Option<&'a Token<'a>> {
        let (first, rest) = self.rest.split_first()?;
        self.rest = rest;
        self.slots += usize::from(matches!(first, Token::Slot(_)));
        Some(first)
    }

    /// The unquoted word there, or nothing.
    pub fn word(&self, ahead: usize) -> &'a str {
        if let Some(Token::Word(word)) = self.peek(ahead) { word } else { "" }
    }

    pub fn punct(&self, ahead: usize) -> &'a str {
        if let Some(Token::Punct(punct)) = self.peek(ahead) { punct } else { "" }
    }

    pub fn eat_if(&mut self, wanted: bool) -> bool {
        wanted && self.advance().is_some()
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        self.eat_if(self.word(0) == word)
    }

    pub fn eat_words(&mut self, words: &[&str]) -> bool {
        words.iter().enumerate().all(|(i, word)| self.word(i) == *word) && words.iter().all(|w| self.eat_word(w))
    }

    pub fn eat_punct(&mut self, punct: &str) -> bool {
        self.eat_if(self.punct(0) == punct)
    }

    pub fn eat_name(&mut self) -> Option<&'a str> {
        if let Token::Word(name) | Token::Quoted(name) = self.advance()? { Some(name) } else { None }
    }
}

/// What the innermost open parenthesis holds at this point.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Frame {
    Plain,
    Cast,
    /// Arguments that keywords separate, as in `substring(a FROM b)`.
    Worded,
    /// An extra pair around the next frame, so that a subquery in that is an expression.
    Doubled,
    Brackets,
    GroupBy,
    WindowClause,
    Window,
}

pub(super) struct Rebuild<'a> {
    pub input: Cursor<'a>,
    pub frames: Vec<Frame>,
    /// The last token written, if it was a keyword or punctuation.
    pub previous: &'a str,
    pub tokens: Vec<Out>,
    pub marks: Vec<Mark>,
    pub operators: Vec<Name>,
    pub on_clock: bool,
    pub implied: Vec<&'static str>,
}

pub(super) fn rebuild<'a>(input: &'a [Token<'a>]) -> Verdict<Rebuild<'a>> {
    let mut state = Rebuild {
        input: Cursor { rest: input, slots: 0 },
        frames: vec![Frame::Plain],
        previous: "",
        tokens: Vec::new(),
        marks: Vec::new(),
        operators: Vec::new(),
        on_clock: false,
        implied: Vec::new(),
    };
    loop {
        let start = state.input;
        match state.input.advance() {
            None => break,
            Some(Token::Word(word)) => state.word(word, start)?,
            Some(Token::Quoted(name)) if matches!(state.previous, "." | "as") => state.label(name),
            Some(Token::Quoted(name)) => state.name(name, start),
            Some(Token::Operator(name)) => state.plain_operator(name),
            Some(Token::Punct(punct)) => state.punct(punct)?,
            Some(Token::Slot(class)) => state.slot(start.slots, *class),
        }
    }
    state.operators.sort();
    state.operators.dedup();
    state.implied.sort_unstable();
    state.implied.dedup();
    Ok(state)
}

impl<'a> Rebuild<'a> {
    pub fn frame(&self) -> Frame {
        self.frames.last().copied().unwrap_or(Frame::Plain)
    }

    pub fn push(&mut self, token: Out, text: &'a str) {
        self.tokens.push(token);
        self.previous = text;
    }

    pub fn keyword(&mut self, word: &'a str) {
        self.push(Out::make_keyword(&word.to_ascii_uppercase()), word);
    }

    fn number(&mut self, mark: Mark) -> String {
        self.marks.push(mark);
        (self.marks.len() - 1).to_string()
    }

    pub fn mark(&mut self, mark: Mark) {
        let word = Word { value: self.number(mark), quote_style: Some('"'), keyword: Keyword::NoKeyword };
        self.push(Out::Word(word), "");
    }

    fn slot(&mut self, index: usize, class: SlotClass) {
        let number = self.number(Mark::Slot { index, class });
        self.push(Out::Placeholder(number), "");
    }

    pub fn after_operand(&self) -> bool {
        matches!(self.previous, "" | ")" | "]" | "null" | "true" | "false" | "end" | "unknown")
    }

    /// An identifier, the label of a named argument, or the type that starts `date '…'`.
    pub fn name(&mut self, name: &str, start: Cursor<'a>) {
        if self.input.eat_punct("=>") || self.input.eat_punct(":=") {
            return;
        }
        let mut ahead = start;
        if let Some(type_name) = ahead.scalar_type()
            && matches!(ahead.advance(), Some(Token::Slot(SlotClass::String)))
            && let index = ahead.slots - 1
            && (start.word(0) != "interval" || ahead.interval_fields().is_some())
        {
            self.input = ahead;
            self.slot(index, SlotClass::String);
            self.push(Out::DoubleColon, "::");
            self.mark(Mark::Type(type_name));
        } else {
            self.label(name);
        }
    }

    /// A plain identifier. If it starts `AS x (a int)`, the types are read here too.
    pub fn label(&mut self, name: &str) {
        let aliased = matches!(self.previous, "as" | ")");
        self.mark(Mark::Identifier(name.to_owned()));
        if aliased {
            self.column_definitions();
        }
    }

    fn column_definitions(&mut self) -> Option<()> {
        let mut ahead = self.input;
        let mut columns = Vec::new();
        while ahead.eat_punct(if columns.is_empty() { "(" } else { "," }) {
            columns.push((ahead.eat_name()?, ahead.type_name()?));
        }
        (!columns.is_empty() && ahead.eat_punct(")")).then_some(())?;
        self.input = ahead;
        for (position, (name, type_name)) in columns.into_iter().enumerate() {
            self.push(if position == 0 { Out::LParen } else { Out::Comma }, ",");
            self.mark(Mark::Identifier(name.to_owned()));
            self.mark(Mark::Type(type_name));
        }
        self.push(Out::RParen, ")");
        Some(())
    }

    pub fn cast_target(&mut self) -> Verdict<()> {
        let type_name = self.input.type_name().ok_or_else(|| unsupported("a type name"))?;
        self.mark(Mark::Type(type_name));
        Ok(())
    }

    fn plain_operator(&mut self, name: &'a str) {
        let token = match name {
            "*" if self.previous == "." => return self.mark(Mark::Star),
            "*" if !self.after_operand() => return self.push(Out::Mul, "*"),
            "=" => Out::Eq,
            "<>" => Out::Neq,
            "<" => Out::Lt,
            "<=" => Out::LtEq,
            ">" => Out::Gt,
            ">=" => Out::GtEq,
            "+" => Out::Plus,
            "-" => Out::Minus,
            "*" => Out::Mul,
            "/" => Out::Div,
            "%" => Out::Mod,
            "^" => Out::Caret,
            _ => return self.operator(Name::bare(name)),
        };
        self.operators.push(Name::bare(name));
        self.push(token, "operator");
    }

    /// An operator without a precedence of its own. They all share one token, so that they bind alike.
    pub fn operator(&mut self, name: Name) {
        self.operators.push(name.clone());
        let infix = self.after_operand();
        let token = if infix { Out::CustomBinaryOperator(self.number(Mark::Operator(name))) } else { Out::Tilde };
        self.push(token, "operator");
    }

    /// Writes an opening parenthesis that has been read.
    pub fn open(&mut self, frame: Frame) -> Verdict<()> {
        if self.frames.len() > MAX_NESTING {
            return Err(too_deep());
        }
        self.frames.push(frame);
        match frame {
            Frame::Brackets => self.push(Out::LBracket, "["),
            Frame::Doubled => {
                self.push(Out::LParen, "(");
                self.open(Frame::Plain)?;
            }
            _ => self.push(Out::LParen, "("),
        }
        Ok(())
    }

    fn punct(&mut self, punct: &'a str) -> Verdict<()> {
        match punct {
            "(" => {
                if self.frame() == Frame::GroupBy && self.at_list_item() && self.input.eat_punct(")") {
                    self.keyword("null");
                } else if self.previous == "over" || (self.previous == "as" && self.frame() == Frame::WindowClause) {
                    self.open(Frame::Window)?;
                } else {
                    self.open(Frame::Plain)?;
                }
            }
            ")" => {
                self.frames.pop();
                if self.frames.pop_if(|frame| *frame == Frame::Doubled).is_some() {
                    self.push(Out::RParen, punct);
                }
                self.push(Out::RParen, punct);
            }
            "[" => self.open(Frame::Brackets)?,
            "]" => {
                self.frames.pop();
                self.push(Out::RBracket, punct);
            }
            // A slice's bounds are only read, so any binary operator can stand between them.
            ":" if self.frame() == Frame::Brackets => {
                if self.previous == "[" {
                    self.keyword("null");
                }
                self.push(Out::Plus, "operator");
                if self.input.punct(0) == "]" {
                    self.keyword("null");
                }
            }
            "," => self.push(Out::Comma, punct),
            "." => self.push(Out::Period, punct),
            "::" => {
                self.push(Out::DoubleColon, punct);
                self.cast_target()?;
            }
            _ => return Err(unsupported(punct)),
        }
        Ok(())
    }

    pub fn at_list_item(&self) -> bool {
        matches!(self.previous, "by" | "," | "(")
    }
}
