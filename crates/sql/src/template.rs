//! A template is a statement's tokens without their values: for each, a tag, a length byte and its text.

use std::fmt::Write;

/// The longest name or operator, in bytes.
pub(crate) const MAX_NAME: usize = 63;

/// The bytes in front of a token's text.
pub(crate) const HEADER: usize = 2;

pub(crate) mod tag {
    pub const WORD: u8 = b'w';
    pub const QUOTED: u8 = b'q';
    pub const OPERATOR: u8 = b'o';
    pub const PUNCT: u8 = b'p';
    pub const NUMBER: u8 = b'N';
    pub const STRING: u8 = b'S';
    pub const BITS: u8 = b'B';
    pub const PARAMETER: u8 = b'P';
    pub const LIST: u8 = b'L';
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    /// Folded to lower case and cut to 63 bytes.
    Word(&'a str),
    Quoted(&'a str),
    /// `!=` is `<>`.
    Operator(&'a str),
    /// One of `( ) [ ] , . : :: := => ..`
    Punct(&'a str),
    Slot(SlotClass),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotClass {
    Number,
    String,
    Bits,
    Parameter,
    /// All the elements of an IN list. A cast that follows it applies to each of them.
    List,
}

/// Appends a token whose text is at most [`MAX_NAME`] bytes long.
#[inline]
pub(crate) fn push(template: &mut Vec<u8>, tag: u8, text: &[u8]) {
    template.extend_from_slice(&[tag, u8::try_from(text.len()).unwrap_or(u8::MAX)]);
    template.extend_from_slice(text);
}

/// Takes the first token's tag and text off a template.
#[inline]
pub(crate) fn pop<'a>(template: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&[tag, len], rest) = template.split_first_chunk()?;
    let (text, rest) = rest.split_at_checked(len.into())?;
    *template = rest;
    Some((tag, text))
}

#[derive(Clone)]
pub(crate) struct Tokens<'a>(&'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let (tag, text) = pop(&mut self.0)?;
        let text = str::from_utf8(text).ok()?;
        Some(match tag {
            tag::WORD => Token::Word(text),
            tag::QUOTED => Token::Quoted(text),
            tag::OPERATOR => Token::Operator(text),
            tag::PUNCT => Token::Punct(text),
            tag::NUMBER => Token::Slot(SlotClass::Number),
            tag::STRING => Token::Slot(SlotClass::String),
            tag::BITS => Token::Slot(SlotClass::Bits),
            tag::PARAMETER => Token::Slot(SlotClass::Parameter),
            tag::LIST => Token::Slot(SlotClass::List),
            _ => return None,
        })
    }
}

pub(crate) fn tokens(template: &[u8]) -> Tokens<'_> {
    Tokens(template)
}

/// A template's words, quoted identifiers and operators.
pub fn names(template: &[u8]) -> impl Iterator<Item = &str> {
    tokens(template).filter_map(|token| match token {
        Token::Word(name) | Token::Quoted(name) | Token::Operator(name) => Some(name),
        Token::Punct(_) | Token::Slot(_) => None,
    })
}

/// A template as readable SQL, with `$1`, `$2` and so on for its slots.
pub fn display(template: &[u8]) -> String {
    let mut out = String::with_capacity(template.len());
    let mut slots = 0_usize;
    let mut previous = None;
    for token in tokens(template) {
        if previous.is_some_and(|previous| spaced(previous, token)) {
            out.push(' ');
        }
        match token {
            Token::Word(text) | Token::Operator(text) | Token::Punct(text) => out.push_str(text),
            Token::Quoted(name) => out.push_str(&quote_identifier(name)),
            Token::Slot(_) => {
                slots += 1;
                // Writing to a String cannot fail.
                let _ = write!(out, "${slots}");
            }
        }
        previous = Some(token);
    }
    out
}

fn spaced(left: Token<'_>, right: Token<'_>) -> bool {
    const NOT_FUNCTIONS: &[&str] = &[
        "all",
        "and",
        "any",
        "as",
        "between",
        "by",
        "else",
        "except",
        "exists",
        "filter",
        "from",
        "group",
        "having",
        "in",
        "intersect",
        "join",
        "lateral",
        "materialized",
        "not",
        "on",
        "or",
        "over",
        "select",
        "then",
        "union",
        "using",
        "values",
        "when",
        "where",
    ];
    match (left, right) {
        (Token::Punct("(" | "[" | "." | "::"), _) | (_, Token::Punct(")" | "[" | "]" | "," | "." | "::")) => false,
        (Token::Word(word), Token::Punct("(")) => NOT_FUNCTIONS.contains(&word),
        _ => true,
    }
}

pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A string constant that means `text` whatever `standard_conforming_strings` is.
pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}
