//! Checks functions and operators. We do not resolve overloads, so every candidate of a name has to be safe.

use super::built_in::{self, TEXT, TIME, VARCHAR};
use super::scope::{Field, Item, Scope, Shape, Value};
use super::syntax::{Call, Expr, Name};
use super::walk::{Active, Binding, Note, Origin, Walk};
use super::{Verdict, lexes_one_way};
use crate::catalog::{Body, Function, Operator, Volatility, is_built_in};
use crate::{Literal, Reason, Refusal, SettingName, SlotClass};

impl<'c> Walk<'c> {
    pub(super) fn call(&mut self, call: &Call, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        let Call { name, arguments, clauses, window } = call;
        let before = std::mem::take(&mut self.referenced);
        let values: Vec<_> = arguments.iter().map(|argument| self.expr(argument, scope)).collect::<Verdict<_>>()?;
        self.exprs(clauses, scope)?;
        let referenced = self.referenced;
        self.referenced |= before;

        let value = self.apply(name, arguments, &values, scope)?;
        // An aggregate belongs to the block that its columns come from, which may be an enclosing one.
        if *window || self.candidates(name, scope.origin)?.iter().any(|function| function.aggregate) {
            self.aggregated |= scope.block | referenced;
            self.plan.order_sensitive |= *window || !built_in::is_order_blind(&name.name);
            if matches!(name.name.as_str(), "sum" | "avg") {
                self.notes.insert(Note::Sum);
            }
        }
        value.ok_or_else(|| Refusal::new(Reason::UnknownName, &name.name))
    }

    /// `x.name` as a way to write `name(x)`, if there is such a function or type.
    pub(super) fn attribute_call(
        &mut self,
        name: &str,
        textual: bool,
        scope: &Scope<'_, 'c>,
    ) -> Verdict<Option<Value>> {
        let name = Name::bare(name);
        if self.candidates(&name, scope.origin)?.iter().any(|function| function.aggregate) {
            self.aggregated |= scope.chain().fold(0, |blocks, level| blocks | level.block);
            self.plan.order_sensitive = true;
        }
        self.apply(&name, &[], &[Value::opaque(textual)], scope)
    }

    fn candidates(&mut self, name: &Name, origin: &Origin) -> Verdict<Vec<&'c Function>> {
        Ok(self.named(name)?.functions.iter().filter(|function| origin.sees(name, &function.schema)).collect())
    }

    /// `None` if nothing has the name.
    fn apply(
        &mut self,
        name: &Name,
        written: &[Expr],
        values: &[Value],
        scope: &Scope<'_, 'c>,
    ) -> Verdict<Option<Value>> {
        let from_text = values.iter().any(|value| value.textual);
        let mut textual = None;
        // With one argument, the name of a type is a cast. That does not hold for a table's row type.
        let catalog = self.catalog;
        for found in self.named(name)?.types.iter().filter_map(|&oid| catalog.type_of(oid)) {
            if values.len() == 1 && found.kind != b'c' && scope.origin.sees(name, &found.schema) {
                self.convert(found.oid, from_text)?;
                textual = Some(self.is_textual(found.oid) || textual == Some(true));
            }
        }
        for function in self.candidates(name, scope.origin)? {
            let built_in = is_built_in(function.oid);
            if built_in && function.name == "current_setting" {
                self.setting(written.first(), scope)?;
            } else {
                self.function(function, values.len())?;
            }
            let result = function.result_type;
            let polymorphic = built_in && catalog.type_of(result).is_some_and(|found| found.name.starts_with("any"));
            let extreme = function.aggregate
                && matches!(function.name.as_str(), "min" | "max")
                && function.argument_types == [result];
            let gives_text = if polymorphic || extreme { from_text } else { self.is_textual(result) };
            textual = Some(gives_text || textual == Some(true));
        }
        if name.name == "timezone" {
            let operand = values.last().and_then(|value| value.column.as_ref());
            // A parameter may be a time.
            self.plan.on_clock |= matches!(written.last(), Some(Expr::Slot { class: SlotClass::Parameter, .. }));
            if operand.is_none_or(|column| column.type_oid == TIME) {
                self.notes.insert(Note::ZoneOfUnknownType);
            }
        }
        Ok(textual.map(Value::opaque))
    }

    fn setting(&mut self, name: Option<&Expr>, scope: &Scope<'_, 'c>) -> Verdict<()> {
        let refusal = || Refusal::new(Reason::Setting, "current_setting");
        let name = match name {
            Some(Expr::Cast(inner, to)) if !to.modified => {
                matches!(self.type_named(to, scope.origin)?, TEXT | VARCHAR).then_some(&**inner)
            }
            other => other,
        };
        let Some(slot @ Expr::Slot { index, class: _ }) = name else { return Err(refusal()) };
        self.text_slot(slot, scope);
        let setting = match scope.origin.constants.map(|constants| constants.get(*index).map(Vec::as_slice)) {
            None => SettingName::Slot(*index),
            Some(Some([Literal::String(name)])) if name.is_ascii() && name.contains(&b'.') => {
                SettingName::Fixed(String::from_utf8_lossy(name).to_ascii_lowercase())
            }
            Some(_) => return Err(refusal()),
        };
        if !self.plan.settings.contains(&setting) {
            self.plan.settings.push(setting);
        }
        Ok(())
    }

    pub(super) fn operators<'n>(&self, name: &'n str) -> impl Iterator<Item = &'c Operator> + use<'c, 'n> {
        let operators = self.catalog.globals().into_iter().flat_map(|globals| &globals.operators);
        operators.filter(move |operator| operator.name == name)
    }

    /// The built-in operators are all immutable or vetted, so only those of users need a look.
    pub(super) fn operator(&mut self, name: &Name, origin: &Origin, implied: bool) -> Verdict<()> {
        if name.schema.as_deref().is_some_and(built_in::is_temporary_schema) {
            return Err(Refusal::new(Reason::Temporary, &name.name));
        }
        // The server cannot print the schema of an operator that a keyword stands for.
        let anywhere = implied && origin.binding == Binding::Printed;
        for operator in self.operators(&name.name).filter(|operator| anywhere || origin.sees(name, &operator.schema)) {
            if operator.approximate {
                return Err(Refusal::new(Reason::Function, format!("an index may approximate {}", operator.name)));
            }
            self.plan.user_code |= operator.user_code;
            if let Some((schema, function)) = &operator.function {
                self.functions_named(schema, function)?;
            }
        }
        Ok(())
    }

    /// Checks what an operator or aggregate calls. It could be the one-argument form of `age`.
    fn functions_named(&mut self, schema: &str, name: &str) -> Verdict<()> {
        let functions = &self.named(&Name::bare(name))?.functions;
        functions.iter().filter(|function| function.schema == schema).try_for_each(|found| self.function(found, 1))
    }

    fn function(&mut self, function: &'c Function, arguments: usize) -> Verdict<()> {
        self.spend(1)?;
        let name = &function.name;
        if !is_built_in(function.oid) {
            self.plan.user_code |= function.user_code;
            let active = Active::Function(function.oid, self.running_path.0.clone());
            return self.once(active, |walk| walk.users_function(function)).map(drop);
        }
        if name == "make_time" {
            self.notes.insert(Note::Time);
        }
        if built_in::populates(name) {
            self.notes.insert(Note::Populate);
        }
        if built_in::is_running_clock(name) {
            Err(Refusal::new(Reason::Clock, name))
        } else if built_in::reads_clock(name, arguments) {
            self.plan.on_clock = true;
            Ok(())
        } else if function.volatility == Volatility::Immutable || built_in::is_vetted(name) {
            Ok(())
        } else {
            Err(Refusal::new(Reason::Function, name))
        }
    }

    fn users_function(&mut self, function: &'c Function) -> Verdict<()> {
        let refusal = || Refusal::new(Reason::Function, format!("{}.{}", function.schema, function.name));
        if function.volatility == Volatility::Volatile {
            return Err(refusal());
        }
        for &oid in function.argument_types.iter().chain([&function.result_type]) {
            self.convert(oid, false)?;
        }
        for (schema, name) in &function.support {
            self.functions_named(schema, name)?;
        }
        if let Some(defaults) = &function.defaults {
            self.printed(defaults, &[])?;
        }
        let uses = self.uses.len();
        let (settings, on_clock) = (std::mem::take(&mut self.plan.settings), std::mem::take(&mut self.plan.on_clock));
        let walked = self.function_body(function);
        let varies =
            self.uses.len() > uses || !self.plan.settings.is_empty() || self.plan.on_clock || names_a_role(function);
        let inner = std::mem::replace(&mut self.plan.settings, settings);
        for setting in inner {
            if !self.plan.settings.contains(&setting) {
                self.plan.settings.push(setting);
            }
        }
        self.plan.on_clock |= on_clock;
        match walked {
            // The server folds such a call into a prepared statement's plan, so one session's stale value would fill
            // the cache for all.
            Ok(_) if varies && function.volatility == Volatility::Immutable => Err(refusal()),
            Ok(true) => {
                // Only the first row of the body's result is used.
                self.plan.order_sensitive |= self.uses.len() > uses;
                Ok(())
            }
            // Where we cannot look, IMMUTABLE is taken at its word, as PostgreSQL takes it.
            Ok(false) | Err(Refusal { reason: Reason::Syntax, .. })
                if function.volatility == Volatility::Immutable && self.uses.len() == uses =>
            {
                Ok(())
            }
            Ok(false) | Err(Refusal { reason: Reason::Syntax | Reason::NotSelect, .. }) => Err(refusal()),
            Err(other) => Err(other),
        }
    }

    /// Says whether there was a body to walk.
    fn function_body(&mut self, function: &'c Function) -> Verdict<bool> {
        let argument = Value::opaque(function.argument_types.iter().any(|&oid| self.is_textual(oid)));
        let fields = function.argument_names.iter().map(|name| Field::computed(Some(name), argument.clone())).collect();
        let name = Some(Name::bare(&function.name));
        let items = [Item { name, shape: Shape { fields, rest: None }, ..Item::default() }];

        let running = match &function.search_path {
            None => self.running_path.clone(),
            Some(setting) => match declared_path(setting) {
                Some(path) => (path, Binding::Declared),
                None => return Ok(false),
            },
        };
        let callers = std::mem::replace(&mut self.running_path, running.clone());
        let walked = match &function.body {
            Body::Bound(sql) => self.printed(sql, &items).map(|_| true),
            Body::Text(sql) if lexes_one_way(sql) => self.definition(sql, &running.0, running.1, &items).map(|_| true),
            Body::Text(_) | Body::Hidden => Ok(false),
        };
        self.running_path = callers;
        walked
    }
}

fn names_a_role(function: &Function) -> bool {
    let (Body::Bound(sql) | Body::Text(sql)) = &function.body else { return false };
    let is_role = |name: &str| matches!(name, "current_user" | "session_user" | "current_role" | "user");
    crate::scan_definition(sql)
        .is_ok_and(|statements| statements.iter().any(|(_, template, _)| crate::names(template).any(is_role)))
}

/// The schemas of a function's `SET search_path`. `None` if they depend on the role or are oddly quoted.
fn declared_path(setting: &str) -> Option<Vec<String>> {
    let mut path = Vec::new();
    for entry in setting.split(',').map(str::trim) {
        let schema = match entry.strip_prefix('"') {
            Some(quoted) => quoted.strip_suffix('"')?.to_owned(),
            None => entry.to_ascii_lowercase(),
        };
        if schema == "$user" || schema.contains('"') || schema.len() > 63 {
            return None;
        }
        if !path.contains(&schema) {
            path.push(schema);
        }
    }
    if !path.iter().any(|schema| schema == "pg_catalog") {
        path.insert(0, "pg_catalog".to_owned());
    }
    Some(path)
}
