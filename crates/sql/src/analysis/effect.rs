//! The most that a statement can do, from its names alone. Any name may mean any object that has it, in any schema.

use std::collections::HashSet;

use super::built_in;
use super::parse::implied_operators;
use super::walk::holds_constraints;
use crate::catalog::{Body, Cast, Catalog, Function, Missing, RelationKind, Volatility, is_built_in};
use crate::{Effect, Kind, Token};

const MAX_NAMES: usize = 8192;
const WRITING: [&str; 6] = ["insert", "set", "delete", "merge", "truncate", "copy"];
const MAX_TEXT: usize = 4 << 20;

/// What a statement's names lead to.
pub(super) struct Reach<'c> {
    pub effect: Effect,
    /// The users' casts that are not immutable and could apply.
    pub casts: Vec<&'c Cast>,
    /// A cast that could apply calls a user's own function.
    pub users_cast: bool,
    /// A function may call another under a role or settings of its own.
    pub switches_context: bool,
    /// The search was not cut short by a limit.
    pub complete: bool,
}

struct Search<'c> {
    catalog: &'c Catalog,
    reach: Reach<'c>,
    missing: Missing,
    /// Each name with whether its statement writes.
    seen: HashSet<(String, bool)>,
    queue: Vec<(String, bool)>,
    definitions: HashSet<(&'c str, bool)>,
    text: usize,
    types: HashSet<u32>,
    /// The first function found that is not built in.
    first_function: Option<&'c Function>,
}

/// Follows every name at once, so that one load serves a whole level of definitions.
pub(super) fn reach<'c>(template: &[u8], writes: bool, catalog: &'c Catalog) -> Result<Reach<'c>, Missing> {
    let mut search = Search {
        catalog,
        reach: Reach {
            effect: Effect::Reads,
            casts: Vec::new(),
            users_cast: false,
            switches_context: false,
            complete: true,
        },
        missing: Missing::default(),
        seen: HashSet::new(),
        queue: Vec::new(),
        definitions: HashSet::new(),
        text: 0,
        types: HashSet::new(),
        first_function: None,
    };
    if catalog.globals().is_none() {
        search.missing.globals = true;
        search.missing.names.extend(built_in::UNSPELT_NAMES.split(' ').map(str::to_owned));
    }
    search.statement(template, writes);
    while search.reach.complete {
        if let Some((name, writes)) = search.queue.pop() {
            search.visit(&name, writes);
        } else if !search.casts() {
            break;
        }
    }
    if !search.reach.complete {
        search.raise(Effect::Anything);
    } else if !search.missing.is_empty() {
        return Err(search.missing);
    }
    Ok(search.reach)
}

impl<'c> Search<'c> {
    fn raise(&mut self, effect: Effect) {
        self.reach.effect = self.reach.effect.max(effect);
    }

    fn statement(&mut self, template: &[u8], writes: bool) {
        if writes {
            self.raise(Effect::Writes);
            // TRUNCATE … CASCADE follows every foreign key, and not only those that cascade.
            if ["truncate", "cascade"].iter().all(|word| crate::names(template).any(|name| name == *word)) {
                self.raise(Effect::Anything);
            }
        }
        for token in crate::tokens(template) {
            match token {
                Token::Word(word) => {
                    self.add(word, writes);
                    for operator in implied_operators(word) {
                        self.operator(operator);
                    }
                }
                Token::Quoted(name) => self.add(name, writes),
                Token::Operator(name) => self.operator(name),
                Token::Punct(_) | Token::Slot(_) => {}
            }
        }
    }

    fn operator(&mut self, name: &str) {
        let operators = self.catalog.globals().into_iter().flat_map(|globals| &globals.operators);
        for (_, function) in operators.filter(|operator| operator.name == name).filter_map(|o| o.function.as_ref()) {
            self.add(function, false);
        }
    }

    fn add(&mut self, name: &str, writes: bool) {
        if self.seen.len() == MAX_NAMES {
            self.reach.complete = false;
        } else if self.seen.insert((name.to_owned(), writes)) {
            self.queue.push((name.to_owned(), writes));
        }
    }

    /// Follows a definition, and says whether it is made of queries and DML alone.
    fn try_definition(&mut self, sql: &'c str, writes: bool) -> bool {
        self.text += sql.len();
        self.reach.complete &= self.text <= MAX_TEXT;
        let Some(Ok(statements)) = self.reach.complete.then(|| crate::scan_definition(sql)) else { return false };
        for (kind, template, _) in &statements {
            // Where only the statement's own names are looked at, what a function writes to would be missed.
            if *kind == Kind::Data && !writes && crate::names(template).any(|name| WRITING.contains(&name)) {
                self.raise(Effect::Anything);
            }
            self.statement(template, writes || *kind == Kind::Data);
        }
        statements.iter().all(|(kind, ..)| matches!(kind, Kind::Select | Kind::Data))
    }

    fn definition(&mut self, sql: &'c str, writes: bool) {
        if self.definitions.insert((sql, writes)) && !self.try_definition(sql, writes) {
            self.raise(Effect::Anything);
        }
    }

    fn visit(&mut self, name: &str, writes: bool) {
        let catalog = self.catalog;
        if built_in::is_temporary_schema(name) {
            self.raise(Effect::Anything);
        }
        let named = catalog.named(name);
        if writes && named.is_none_or(|named| !named.relations.is_empty()) {
            self.written(name);
        }
        let Some(named) = named else {
            self.missing.names.insert(name.to_owned());
            return;
        };
        for relation in &named.relations {
            if let RelationKind::View(sql) = &relation.kind {
                self.definition(sql, writes);
            }
            relation.policies.iter().for_each(|sql| self.definition(sql, false));
            for column in relation.columns.iter().filter(|column| !is_built_in(column.type_oid)) {
                self.see_type(column.type_oid);
                if catalog.type_parts(column.type_oid).is_some_and(|parts| holds_constraints(&parts)) {
                    self.make_value(column.type_oid);
                }
            }
        }
        named.functions.iter().for_each(|function| self.function(function));
        named.types.iter().for_each(|&oid| self.make_value(oid));
    }

    fn written(&mut self, name: &str) {
        let Some(write) = self.catalog.write(name) else {
            self.missing.writes.insert(name.to_owned());
            return;
        };
        if write.hooked {
            self.raise(Effect::Anything);
        }
        write.expressions.iter().for_each(|sql| self.definition(sql, false));
    }

    fn function(&mut self, function: &'c Function) {
        if is_built_in(function.oid) {
            if built_in::runs_code(&function.name) {
                self.raise(Effect::Anything);
            }
            // Like a row lock, it orders this session after the commit of whoever held it.
            if function.name.contains("advisory") && !function.name.contains("unlock") {
                self.raise(Effect::Writes);
            }
            return;
        }
        function.support.iter().for_each(|(_, name)| self.add(name, false));
        function.defaults.iter().for_each(|sql| self.definition(sql, false));
        function.argument_types.iter().chain([&function.result_type]).for_each(|&oid| self.make_value(oid));
        let understood = match &function.body {
            Body::Hidden => false,
            Body::Bound(sql) => self.try_definition(sql, false),
            Body::Text(sql) => super::lexes_one_way(sql) && self.try_definition(sql, false),
        };
        if !understood && function.volatility != Volatility::Immutable {
            self.raise(Effect::Anything);
        }
        let first = *self.first_function.get_or_insert(function);
        let may_nest = first.oid != function.oid || !understood;
        self.reach.switches_context |= may_nest && (first.switches_context || function.switches_context);
    }

    fn see_type(&mut self, oid: u32) {
        if !is_built_in(oid) && !self.types.contains(&oid) {
            let parts = self.catalog.type_parts(oid).unwrap_or_default();
            self.types.extend(parts.iter().flat_map(|part| [part.oid, part.array]));
        }
    }

    /// Making a value of a type runs the constraints of the domains in it.
    fn make_value(&mut self, oid: u32) {
        if is_built_in(oid) {
            return;
        }
        self.see_type(oid);
        let Some(parts) = self.catalog.type_parts(oid) else { return self.raise(Effect::Anything) };
        for part in parts {
            part.checks.iter().chain(&part.default).for_each(|sql| self.definition(sql, false));
        }
    }

    /// Follows the casts whose source type has been seen by now, and says whether any was new.
    fn casts(&mut self) -> bool {
        let before = self.reach.casts.len();
        for cast in self.catalog.globals().into_iter().flat_map(|globals| &globals.casts) {
            let seen = |oid| is_built_in(oid) || self.types.contains(&oid);
            let applies = seen(cast.source) && (seen(cast.target) || !is_built_in(cast.source));
            self.reach.users_cast |= applies && cast.user_code;
            if applies && !cast.immutable && !self.reach.casts.iter().any(|known| std::ptr::eq(*known, cast)) {
                self.reach.casts.push(cast);
                cast.function.iter().for_each(|name| self.add(name, false));
            }
        }
        self.reach.casts.len() > before
    }
}
