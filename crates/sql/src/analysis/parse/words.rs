//! Decides for each unquoted word whether it is a keyword, by PostgreSQL's rules.

use sqlparser::tokenizer::Token as Out;

use super::rebuild::{Cursor, Frame, Rebuild};
use super::{Form, Mark, require, unsupported};
use crate::analysis::Verdict;
use crate::analysis::syntax::Name;
use crate::{Reason, Refusal, Token};

/// The operators that PostgreSQL looks up by name for a keyword.
pub(in crate::analysis) fn implied_operators(word: &str) -> &'static [&'static str] {
    match word {
        "case" | "nullif" | "using" | "natural" | "distinct" => &["="],
        "in" => &["=", "<>"],
        "between" => &["<", "<=", ">", ">="],
        "like" => &["~~", "!~~"],
        "ilike" => &["~~*", "!~~*"],
        "similar" => &["~", "!~"],
        _ => &[],
    }
}

fn is_clock(word: &str) -> bool {
    matches!(word, "current_date" | "current_time" | "current_timestamp" | "localtime" | "localtimestamp")
}

impl<'a> Rebuild<'a> {
    pub(super) fn word(&mut self, word: &'a str, start: Cursor<'a>) -> Verdict<()> {
        let materialized = word == "materialized" && self.input.punct(0) == "(";
        let label = self.previous == "as" && !materialized && !(word == "not" && self.input.word(0) == "materialized");
        if label || self.previous == "." {
            self.label(word);
            return Ok(());
        }
        self.implied.extend(implied_operators(word));
        self.on_clock |= is_clock(word);
        if self.input.punct(0) == "(" && self.form(word)? || self.rewritten(word)? || self.reserved(word)? {
            return Ok(());
        }
        if self.is_keyword_here(word) {
            self.keyword(word);
        } else {
            self.name(word, start);
        }
        Ok(())
    }

    /// A word that has its own syntax within the parentheses after it.
    fn form(&mut self, word: &'a str) -> Verdict<bool> {
        let named = || Mark::Identifier(word.to_owned());
        let (mark, frame) = match word {
            "any" | "some" => (Mark::Form(Form::Any), Frame::Doubled),
            "all" if self.previous == "operator" => (Mark::Form(Form::All), Frame::Doubled),
            "array" => (Mark::Form(Form::ArrayOf), Frame::Doubled),
            "coalesce" | "nullif" | "greatest" | "least" | "row" => (Mark::Form(Form::Choice), Frame::Plain),
            _ if word == "grouping" || is_clock(word) => (Mark::Form(Form::Other), Frame::Plain),
            "rollup" | "cube" if self.frame() == Frame::GroupBy && self.at_list_item() => {
                (Mark::Form(Form::Other), Frame::Plain)
            }
            "trim" => (Mark::Form(Form::Other), Frame::Worded),
            "substring" | "position" | "overlay" => (named(), Frame::Worded),
            "extract" | "left" | "right" => (named(), Frame::Plain),
            "cast" => {
                self.keyword(word);
                self.input.advance();
                return self.open(Frame::Cast).map(|()| true);
            }
            "operator" => return self.qualified_operator().map(|()| true),
            _ => return Ok(false),
        };
        self.mark(mark);
        self.input.advance();
        self.open(frame)?;
        if word == "extract" {
            self.input.advance();
            require(self.input.eat_word("from"), "EXTRACT")?;
        } else if word == "trim" {
            let _ = ["both", "leading", "trailing"].iter().any(|side| self.input.eat_word(side));
            self.input.eat_word("from");
        }
        Ok(true)
    }

    fn qualified_operator(&mut self) -> Verdict<()> {
        self.input.advance();
        let schema = if self.input.punct(1) == "." { self.input.eat_name() } else { None };
        self.input.eat_punct(".");
        let Some(Token::Operator(name)) = self.input.advance() else { return Err(unsupported("OPERATOR")) };
        self.operator(Name { schema: schema.map(str::to_owned), name: (*name).to_owned() });
        require(self.input.eat_punct(")"), "OPERATOR")
    }

    /// Syntax that the parser misreads or lacks, written in a way that has the same dependencies.
    fn rewritten(&mut self, word: &'a str) -> Verdict<bool> {
        let frame = self.frame();
        match word {
            "from" | "for" | "in" | "placing" if frame == Frame::Worded => self.push(Out::Comma, ","),
            "as" if frame == Frame::Cast => {
                self.keyword(word);
                self.cast_target()?;
            }
            "isnull" => self.keywords(&["is", "null"]),
            "notnull" => self.keywords(&["is", "not", "null"]),
            "table" => {
                self.keyword("select");
                self.push(Out::Mul, "*");
                self.keyword("from");
            }
            "fetch" if self.input.eat_word("first") || self.input.eat_word("next") => {
                self.reserved("limit")?;
                if matches!(self.input.word(0), "row" | "rows") {
                    self.keyword("null");
                }
            }
            "row" | "rows" if self.input.eat_word("only") || self.input.eat_words(&["with", "ties"]) => {}
            "only" => {
                let name = self.input.eat_name().ok_or_else(|| unsupported("ONLY"))?;
                self.mark(Mark::Only(name.to_owned()));
            }
            "like" | "ilike" if matches!(self.input.word(0), "any" | "some" | "all") => {
                if self.previous == "not" {
                    self.tokens.pop();
                    self.previous = "";
                }
                self.operator(Name::bare(if word == "like" { "~~" } else { "~~*" }));
            }
            "overlaps" if self.previous == ")" => self.operator(Name::built_in("&&")),
            "at" if self.input.eat_words(&["time", "zone"]) => {
                self.keywords(&["at", "time", "zone"]);
            }
            "grouping" if frame == Frame::GroupBy && self.input.eat_word("sets") => {
                require(self.input.eat_punct("("), "GROUPING SETS")?;
                self.mark(Mark::Form(Form::Other));
                self.open(Frame::GroupBy)?;
            }
            "exclude" if frame == Frame::Window => {
                let options: [&[&str]; 4] = [&["current", "row"], &["group"], &["ties"], &["no", "others"]];
                return Ok(options.iter().any(|words| self.input.eat_words(words)));
            }
            "distinct" | "all" if self.previous == "by" => {}
            "variadic" | "asymmetric" => {}
            "current_user" | "session_user" | "current_role" | "user" | "current_catalog" => self.mark(Mark::Context),
            _ if is_clock(word) => self.mark(Mark::Context),
            // Paths that find the same names, and so share a key, can differ in it.
            "current_schema" => return Err(Refusal::new(Reason::Setting, word)),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The words that cannot name a column or a table.
    fn reserved(&mut self, word: &'a str) -> Verdict<bool> {
        match word {
            "group" if self.previous != "within" => self.enter(Frame::GroupBy),
            "window" => self.enter(Frame::WindowClause),
            "having" | "order" | "limit" | "offset" | "union" | "intersect" | "except" => {
                if matches!(self.frame(), Frame::GroupBy | Frame::WindowClause) {
                    self.enter(Frame::Plain);
                }
            }
            "all" | "and" | "array" | "as" | "asc" | "between" | "case" | "collate" | "cross" | "desc" | "distinct"
            | "else" | "end" | "false" | "from" | "full" | "group" | "ilike" | "in" | "inner" | "is" | "join"
            | "lateral" | "left" | "like" | "natural" | "not" | "null" | "on" | "or" | "outer" | "right" | "select"
            | "similar" | "then" | "to" | "true" | "using" | "when" | "where" | "with" => {}
            "for" => return Err(Reason::Locking.into()),
            "tablesample" | "system_user" => return Err(Refusal::new(Reason::Function, word)),
            "analyse" | "analyze" | "any" | "authorization" | "binary" | "both" | "cast" | "check" | "collation"
            | "column" | "concurrently" | "constraint" | "create" | "default" | "deferrable" | "do" | "fetch"
            | "foreign" | "freeze" | "grant" | "initially" | "into" | "leading" | "overlaps" | "placing"
            | "primary" | "references" | "returning" | "some" | "symmetric" | "trailing" | "unique" | "verbose" => {
                return Err(unsupported(word));
            }
            _ => return Ok(false),
        }
        self.keyword(word);
        Ok(true)
    }

    fn keywords(&mut self, words: &[&'a str]) {
        for word in words {
            self.keyword(word);
        }
    }

    /// Starts a clause.
    fn enter(&mut self, clause: Frame) {
        if let Some(frame) = self.frames.last_mut() {
            *frame = clause;
        }
    }

    /// The words that are names except where no name could stand.
    fn is_keyword_here(&self, word: &str) -> bool {
        let (previous, next) = (self.previous, self.input.word(0));
        let earlier = self.tokens.iter().nth_back(1);
        let opens = self.input.punct(0) == "(";
        let before_slot = matches!(self.input.peek(0), Some(Token::Slot(_)));
        let in_window = self.frame() == Frame::Window;
        let after_count = previous == ")" || matches!(self.tokens.last(), Some(Out::Placeholder(_)));
        match word {
            "by" => matches!(previous, "order" | "group" | "partition"),
            "partition" => next == "by",
            "nulls" => matches!(next, "first" | "last"),
            "first" | "last" => previous == "nulls",
            "exists" | "values" => opens,
            "filter" => previous == ")" && opens && self.input.word(1) == "where",
            "within" => previous == ")" && next == "group",
            "over" => previous == ")",
            "escape" => self.after_operand() && before_slot,
            "recursive" => previous == "with" && next != "as" && !opens,
            "materialized" => matches!(previous, "as" | "not") && opens,
            "ordinality" => previous == "with" && earlier == Some(&Out::RParen),
            "unknown" => previous == "is" || previous == "not" && earlier == Some(&Out::make_keyword("IS")),
            "rows" | "range" | "groups" if in_window => {
                (self.after_operand() || matches!(previous, "(" | "asc" | "desc" | "first" | "last"))
                    && (before_slot || matches!(next, "between" | "unbounded" | "current" | "interval"))
            }
            "row" | "rows" => after_count || previous == "current",
            "current" => in_window && next == "row",
            "unbounded" => in_window && matches!(next, "preceding" | "following"),
            "preceding" | "following" => in_window && (self.after_operand() || previous == "unbounded"),
            _ => false,
        }
    }
}
