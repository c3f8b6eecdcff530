//! Reads a template from left to right.

use crate::template::{Token, Tokens, tokens};

#[derive(Clone)]
pub(super) struct Cursor<'a>(Tokens<'a>);

impl<'a> Iterator for Cursor<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.0.next()
    }
}

impl<'a> Cursor<'a> {
    pub fn new(template: &'a [u8]) -> Self {
        Self(tokens(template))
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    pub fn at_end(&self) -> bool {
        self.peek().is_none()
    }

    /// Whether these key words come next.
    pub fn sees(&self, words: &[&str]) -> bool {
        self.clone().eat(words)
    }

    /// Whether these key words are all that is left.
    pub fn is(&self, words: &[&str]) -> bool {
        let mut ahead = self.clone();
        ahead.eat(words) && ahead.at_end()
    }

    /// Steps over these key words if they all come next.
    pub fn eat(&mut self, words: &[&str]) -> bool {
        let mut ahead = self.clone();
        let found = words.iter().all(|word| ahead.next() == Some(Token::Word(word)));
        if found {
            *self = ahead;
        }
        found
    }

    /// Steps over one of these key words.
    pub fn eat_any(&mut self, words: &[&str]) -> bool {
        words.iter().any(|word| self.eat(&[word]))
    }

    pub fn eat_token(&mut self, token: Token<'_>) -> bool {
        let found = self.peek() == Some(token);
        if found {
            self.next();
        }
        found
    }

    pub fn name(&mut self) -> Option<&'a str> {
        match self.next()? {
            Token::Word(name) | Token::Quoted(name) => Some(name),
            _ => None,
        }
    }

    /// The last part of a name with dots.
    pub fn unqualified_name(&mut self) -> Option<&'a str> {
        let mut name = self.name()?;
        while self.eat_token(Token::Punct(".")) {
            name = self.name()?;
        }
        Some(name)
    }

    /// The name that ends the statement, after an optional key word that can also be that name.
    pub fn last_name(mut self, optional: Option<&str>) -> Option<&'a str> {
        if let Some(word) = optional
            && !self.is(&[word])
        {
            self.eat(&[word]);
        }
        self.name().filter(|_| self.at_end())
    }

    /// Steps past the next `wanted` outside parentheses and brackets. False if there is none.
    pub fn skip_past(&mut self, wanted: Token<'_>) -> bool {
        let mut depth = 0_usize;
        self.any(|token| {
            let found = depth == 0 && token == wanted;
            match token {
                Token::Punct("(" | "[") => depth += 1,
                Token::Punct(")" | "]") => depth = depth.saturating_sub(1),
                _ => {}
            }
            found
        })
    }
}
