//! Splits a text into statements, each with its class, template and literals.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::classify::{self, Class};
use crate::lexer::Lexer;
use crate::literal::slots;
use crate::template::{self, HEADER, tag};
use crate::{Dialect, Kind, Literal, Reason};

const MAX_TEXT: usize = 16 << 20;
const MAX_STATEMENTS: usize = 1 << 16;
/// A query with a longer template is only [`Kind::Data`].
const MAX_SELECT: usize = 64 << 10;
/// A statement with more bytes of distinct names is [`Kind::Opaque`].
const MAX_DATA: usize = 16 << 10;
/// What a scanner may keep of each buffer beyond its need.
const SPARE_BYTES: usize = 16 << 10;
const SPARE_STATEMENTS: usize = 32;

/// Scans one text after another, and reuses its buffers.
#[derive(Default)]
pub struct Scanner {
    templates: Vec<u8>,
    literals: Vec<u8>,
    entries: Vec<Entry>,
}

struct Entry {
    class: Class,
    template: Range<usize>,
    literals: Range<usize>,
}

/// For a [`Kind::Select`], `template` and `literals` together determine the token sequence exactly.
#[derive(Clone, Copy)]
pub struct Statement<'a> {
    pub kind: &'a Kind,
    /// Empty unless the kind is [`Kind::Select`] or [`Kind::Data`].
    pub template: &'a [u8],
    /// Empty unless the kind is [`Kind::Select`].
    pub literals: &'a [u8],
    /// Why a query is a [`Kind::Data`] though it may not write.
    pub refusal: Option<Reason>,
}

impl Scanner {
    /// An error means that nothing is known of the text, and leaves no statements. Empty statements are dropped.
    pub fn scan(&mut self, sql: &[u8], dialect: Dialect) -> Result<(), Reason> {
        self.clear();
        let result = self.split(sql, dialect, reduce);
        if result.is_err() {
            self.clear();
        }
        give_back(&mut self.templates, SPARE_BYTES);
        give_back(&mut self.literals, SPARE_BYTES);
        give_back(&mut self.entries, SPARE_STATEMENTS);
        result
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        self.entries.iter().map(|entry| Statement {
            kind: &entry.class.kind,
            template: &self.templates[entry.template.clone()],
            literals: &self.literals[entry.literals.clone()],
            refusal: entry.class.refusal,
        })
    }

    fn clear(&mut self) {
        self.templates.clear();
        self.literals.clear();
        self.entries.clear();
    }

    /// `finish` may rewrite each statement, whose template and literals are then the last in their buffers.
    fn split(
        &mut self,
        sql: &[u8],
        dialect: Dialect,
        finish: impl Fn(&mut Entry, &mut Vec<u8>, &mut Vec<u8>),
    ) -> Result<(), Reason> {
        if sql.len() > MAX_TEXT {
            return Err(Reason::TooComplex);
        }
        let mut lexer = Lexer::new(sql, dialect, &mut self.templates, &mut self.literals)?;
        let mut open_bodies = 0;
        while lexer.position() < sql.len() {
            let (start, tokens, values) = (lexer.position(), lexer.template.len(), lexer.literals.len());
            let outline = lexer.statement()?;
            let (template, literals) = (&lexer.template[tokens..], &lexer.literals[values..]);
            if template.is_empty() {
                continue;
            }
            if open_bodies > 0 {
                // Part of the CREATE FUNCTION that has been reported already.
                open_bodies = classify::open_bodies(template, open_bodies);
                lexer.template.truncate(tokens);
                lexer.literals.truncate(values);
                continue;
            }
            if self.entries.len() == MAX_STATEMENTS {
                return Err(Reason::TooComplex);
            }
            let mut class = classify::classify(template, literals, &sql[start..outline.end], outline);
            match class.kind {
                Kind::Select if template.len() > MAX_SELECT => {
                    class = Class { kind: Kind::Data, refusal: Some(Reason::TooComplex) };
                }
                Kind::Utility => open_bodies = classify::open_bodies(template, 0),
                _ => {}
            }
            let mut entry =
                Entry { class, template: tokens..lexer.template.len(), literals: values..lexer.literals.len() };
            finish(&mut entry, lexer.template, lexer.literals);
            self.entries.push(entry);
        }
        Ok(())
    }
}

/// Keeps only what the statement's kind calls for.
fn reduce(entry: &mut Entry, templates: &mut Vec<u8>, literals: &mut Vec<u8>) {
    let kept = match entry.class.kind {
        Kind::Select => return,
        Kind::Data => distinct_names(&templates[entry.template.clone()]).unwrap_or_else(|| {
            entry.class.kind = Kind::Opaque;
            Vec::new()
        }),
        _ => Vec::new(),
    };
    templates.truncate(entry.template.start);
    templates.extend_from_slice(&kept);
    entry.template.end = templates.len();
    literals.truncate(entry.literals.start);
    entry.literals.end = literals.len();
}

/// A template of each name and operator once, in the order of first use.
fn distinct_names(mut template: &[u8]) -> Option<Vec<u8>> {
    let mut seen = BTreeSet::new();
    let mut names = Vec::with_capacity(template.len().min(MAX_DATA));
    while let Some((tag, text)) = template::pop(&mut template) {
        if matches!(tag, tag::WORD | tag::QUOTED | tag::OPERATOR) && seen.insert((text.len(), tag, text)) {
            if names.len() + HEADER + text.len() > MAX_DATA {
                return None;
            }
            template::push(&mut names, tag, text);
        }
    }
    Some(names)
}

fn give_back<T>(buffer: &mut Vec<T>, spare: usize) {
    if buffer.capacity() > spare.max(buffer.len() * 4) {
        buffer.shrink_to(spare);
    }
}

/// A statement's kind, its full template and its slots.
pub(crate) type Definition = (Kind, Vec<u8>, Vec<Vec<Literal>>);

/// Scans a view's definition, a policy or a function's body, as the catalog gives them.
pub(crate) fn scan_definition(sql: &str) -> Result<Vec<Definition>, Reason> {
    let mut scanner = Scanner::default();
    scanner.split(sql.as_bytes(), Dialect::default(), |_, _, _| {})?;
    Ok(scanner.statements().map(|each| (each.kind.clone(), each.template.to_vec(), slots(each.literals))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_reused_and_big_ones_are_given_back() {
        let mut scanner = Scanner::default();
        let mut capacities = |sql: &str| {
            scanner.scan(sql.as_bytes(), Dialect::default()).unwrap();
            [scanner.templates.capacity(), scanner.literals.capacity()]
        };
        assert_eq!(capacities("select a, b from t where c in (1, 2, 3)"), capacities("select 1"));
        assert_eq!(capacities(&format!("insert into t values (1){}", ", (1)".repeat(100_000))), [SPARE_BYTES; 2]);
    }

    #[test]
    fn a_definition_keeps_the_tokens_and_slots_of_any_kind() {
        let found = scan_definition("RETURN x IN (-1, $2) OR y = 'a';").unwrap();
        let [(Kind::Utility, template, slots)] = found.as_slice() else { panic!("{found:?}") };
        assert_eq!(template::display(template), "return x in ($1) or y = $2");
        let list = vec![Literal::Number("-1".into()), Literal::Parameter(2)];
        assert_eq!(*slots, [list, vec![Literal::String(b"a".into())]]);
    }
}
