//! A strict grammar for plain select-project-join queries.
//!
//! The general parser drops distinctions and accepts more than PostgreSQL does. Neither will do for a statement that
//! is answered without the server seeing it.

use super::rebuild::Cursor;
use crate::analysis::syntax::{Name, TypeName};
use crate::{Comparison, Literal, SlotClass, Source, Token};

const MAX_TOKENS: usize = 8192;
const MAX_NESTING: usize = 16;

/// The words that cannot name a column or a table.
const RESERVED: &str = "all analyse analyze and any array as asc asymmetric authorization binary both case cast check \
    collate collation column concurrently constraint create cross current_catalog current_date current_role \
    current_schema current_time current_timestamp current_user default deferrable desc distinct do else end except \
    false fetch for foreign freeze from full grant group having ilike in initially inner intersect into is isnull join \
    lateral leading left like limit localtime localtimestamp natural not notnull null offset on only or order outer \
    overlaps placing primary references returning right select session_user similar some symmetric system_user table \
    tablesample then to trailing true union unique user using variadic verbose when where window with";

/// More words that may not be a label without AS.
const NOT_BARE: &str = "between char character day escape filter first hour json last minute month operator over \
    ordinality precision second time varying within without year";

/// A column's name, or with `None` a star.
pub(in crate::analysis) struct Reference<'a> {
    pub table: Option<&'a str>,
    pub column: Option<&'a str>,
}

pub(in crate::analysis) struct Argument {
    pub source: Source,
    pub cast: Option<TypeName>,
    pub negated: bool,
    pub array: bool,
    pub list: bool,
}

pub(in crate::analysis) enum Term<'a> {
    Column(Reference<'a>),
    Argument(Argument),
}

pub(in crate::analysis) enum Predicate<'a> {
    Compare(Term<'a>, Comparison, Term<'a>),
    Null(Reference<'a>, bool),
}

pub(in crate::analysis) struct Mention<'a> {
    pub name: Name,
    pub only: bool,
    pub alias: Option<&'a str>,
}

#[derive(Default)]
pub(in crate::analysis) struct Plain<'a> {
    pub outputs: Vec<(Reference<'a>, Option<&'a str>)>,
    pub tables: Vec<Mention<'a>>,
    /// Each with the tables that it can see.
    pub predicates: Vec<(Predicate<'a>, std::ops::Range<usize>)>,
    /// Each with whether it descends, and whether NULLs come first.
    pub order: Vec<(Reference<'a>, bool, bool)>,
    pub limit: Option<Argument>,
    pub offset: Option<Argument>,
}

pub(in crate::analysis) fn parse<'a>(tokens: &'a [Token<'a>]) -> Option<Plain<'a>> {
    let mut parser = Parser { input: Cursor { rest: tokens, slots: 0 }, plain: Plain::default() };
    (tokens.len() <= MAX_TOKENS).then(|| parser.select())??;
    parser.input.peek(0).is_none().then_some(parser.plain)
}

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|entry| entry == word)
}

fn truth(value: bool) -> Argument {
    Argument { source: Source::Constant(Literal::Bool(value)), cast: None, negated: false, array: false, list: false }
}

struct Parser<'a> {
    input: Cursor<'a>,
    plain: Plain<'a>,
}

impl<'a> Parser<'a> {
    fn word(&mut self, word: &str) -> Option<()> {
        self.input.eat_word(word).then_some(())
    }

    fn punct(&mut self, punct: &str) -> Option<()> {
        self.input.eat_punct(punct).then_some(())
    }

    fn operator(&mut self, name: &str) -> bool {
        self.input.eat_if(matches!(self.input.peek(0), Some(Token::Operator(found)) if *found == name))
    }

    fn identifier(&mut self) -> Option<&'a str> {
        match self.input.peek(0)? {
            Token::Word(word) if !listed(RESERVED, word) => self.input.eat_name(),
            Token::Quoted(_) => self.input.eat_name(),
            _ => None,
        }
    }

    fn list(&mut self, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        item(self)?;
        while self.input.eat_punct(",") {
            item(self)?;
        }
        Some(())
    }

    fn select(&mut self) -> Option<()> {
        self.word("select")?;
        self.list(Self::output)?;
        self.word("from")?;
        self.list(Self::join)?;
        if self.input.eat_word("where") {
            self.conjunction(0, 0)?;
        }
        if self.input.eat_words(&["order", "by"]) {
            self.list(Self::sort)?;
        }
        loop {
            if self.plain.limit.is_none() && self.input.eat_word("limit") {
                self.plain.limit = Some(self.argument()?);
            } else if self.plain.limit.is_none() && self.input.eat_word("fetch") {
                self.word("first").or_else(|| self.word("next"))?;
                self.plain.limit = Some(self.argument().filter(|count| count.cast.is_none())?);
                self.word("rows").or_else(|| self.word("row"))?;
                self.word("only")?;
            } else if self.plain.offset.is_none() && self.input.eat_word("offset") {
                let count = self.argument()?;
                let _ = count.cast.is_none() && (self.input.eat_word("rows") || self.input.eat_word("row"));
                self.plain.offset = Some(count);
            } else {
                return Some(());
            }
        }
    }

    fn output(&mut self) -> Option<()> {
        let reference = self.reference()?;
        let label = match reference.column {
            Some(_) if self.input.eat_word("as") => Some(self.input.eat_name()?),
            Some(_) if !listed(NOT_BARE, self.input.word(0)) => self.identifier(),
            _ => None,
        };
        self.plain.outputs.push((reference, label));
        Some(())
    }

    fn reference(&mut self) -> Option<Reference<'a>> {
        if self.operator("*") {
            return Some(Reference { table: None, column: None });
        }
        let first = self.identifier()?;
        if !self.input.eat_punct(".") {
            return Some(Reference { table: None, column: Some(first) });
        }
        let column = if self.operator("*") { None } else { Some(self.input.eat_name()?) };
        Some(Reference { table: Some(first), column })
    }

    fn join(&mut self) -> Option<()> {
        let first = self.plain.tables.len();
        self.table()?;
        loop {
            if self.input.eat_words(&["cross", "join"]) {
                self.table()?;
            } else if self.input.eat_word("join") || self.input.eat_words(&["inner", "join"]) {
                self.table()?;
                self.word("on")?;
                self.conjunction(first, 0)?;
            } else {
                return Some(());
            }
        }
    }

    fn table(&mut self) -> Option<()> {
        let only = self.input.eat_word("only");
        let first = self.identifier()?;
        let name =
            if self.input.eat_punct(".") { Name::qualified(first, self.input.eat_name()?) } else { Name::bare(first) };
        let alias = if self.input.eat_word("as") { Some(self.identifier()?) } else { self.identifier() };
        self.plain.tables.push(Mention { name, only, alias });
        Some(())
    }

    fn sort(&mut self) -> Option<()> {
        let reference = self.reference()?;
        let descending = !self.input.eat_word("asc") && self.input.eat_word("desc");
        let nulls_first =
            self.input.eat_words(&["nulls", "first"]) || (!self.input.eat_words(&["nulls", "last"]) && descending);
        self.plain.order.push((reference, descending, nulls_first));
        Some(())
    }

    /// It sees the tables from `first` on.
    fn conjunction(&mut self, first: usize, depth: usize) -> Option<()> {
        loop {
            if depth < MAX_NESTING && self.input.eat_punct("(") {
                self.conjunction(first, depth + 1)?;
                self.punct(")")?;
            } else {
                let visible = first..self.plain.tables.len();
                let predicates = self.predicate()?;
                self.plain.predicates.extend(predicates.into_iter().map(|predicate| (predicate, visible.clone())));
            }
            if !self.input.eat_word("and") {
                return Some(());
            }
        }
    }

    fn predicate(&mut self) -> Option<Vec<Predicate<'a>>> {
        use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
        if self.input.eat_word("not") {
            return Some(vec![Predicate::Compare(Term::Column(self.reference()?), Eq, Term::Argument(truth(false)))]);
        }
        let left = self.term()?;
        let operators = [("=", Eq), ("<>", Ne), ("<", Lt), ("<=", Le), (">", Gt), (">=", Ge)];
        if let Some((_, op)) = operators.into_iter().find(|(name, _)| self.operator(name)) {
            let right = if op == Eq && self.input.eat_word("any") {
                self.punct("(")?;
                let array = Argument { array: true, ..self.argument()? };
                self.punct(")").filter(|()| matches!(left, Term::Column(_)))?;
                Term::Argument(array)
            } else {
                self.term()?
            };
            return Some(vec![Predicate::Compare(left, op, right)]);
        }
        let Term::Column(Reference { table, column }) = left else { return None };
        let compare = |op, right| Predicate::Compare(Term::Column(Reference { table, column }), op, right);
        Some(if self.input.eat_word("between") {
            let low = self.term()?;
            self.word("and")?;
            vec![compare(Ge, low), compare(Le, self.term()?)]
        } else if self.input.eat_word("in") {
            self.punct("(")?;
            let list = self.argument()?;
            self.punct(")")?;
            vec![compare(Eq, Term::Argument(list))]
        } else if self.input.eat_words(&["is", "null"]) {
            vec![Predicate::Null(Reference { table, column }, false)]
        } else if self.input.eat_words(&["is", "not", "null"]) {
            vec![Predicate::Null(Reference { table, column }, true)]
        } else {
            let value = self.input.eat_words(&["is", "true"]) || !self.input.eat_words(&["is", "false"]);
            vec![compare(Eq, Term::Argument(truth(value)))]
        })
    }

    fn term(&mut self) -> Option<Term<'a>> {
        let start = self.input;
        self.argument().map(Term::Argument).or_else(|| {
            self.input = start;
            self.reference().map(Term::Column)
        })
    }

    fn argument(&mut self) -> Option<Argument> {
        if let Some(value) = [true, false].into_iter().find(|value| self.input.eat_word(&value.to_string())) {
            return Some(truth(value));
        }
        let negated = self.operator("-");
        let prefixed = matches!(self.input.word(0), "date" | "timestamp" | "timestamptz" | "uuid" | "numeric");
        let mut cast = if prefixed { Some(self.input.scalar_type()?) } else { None };
        let Some(Token::Slot(class)) = self.input.advance() else { return None };
        let (source, list) = (Source::Slot(self.input.slots.checked_sub(1)?), *class == SlotClass::List);
        if prefixed {
            (*class == SlotClass::String).then_some(())?;
        } else if self.input.eat_punct("::") {
            let mut type_name = self.input.scalar_type()?;
            type_name.array = self.input.eat_punct("[");
            (!type_name.array || self.input.eat_punct("]")).then_some(())?;
            cast = Some(type_name);
        }
        Some(Argument { source, cast, negated, array: false, list })
    }
}
