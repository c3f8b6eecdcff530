//! Walks expressions and casts.

use super::Verdict;
use super::built_in::{INT2, INT4, INT8, JSON, JSONB, TEXT, VARCHAR};
use super::scope::{Field, Item, Scope, Shape, Value};
use super::syntax::{Expr, TypeName};
use super::walk::{Active, Origin, Walk};
use crate::catalog::{Cast, is_built_in};
use crate::{Reason, Refusal, SlotClass};

impl<'c> Walk<'c> {
    /// Says whether any of them is textual.
    pub(super) fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        scope: &Scope<'_, 'c>,
    ) -> Verdict<bool> {
        exprs.into_iter().try_fold(false, |textual, expr| Ok(self.expr(expr, scope)?.textual || textual))
    }

    pub(super) fn expr(&mut self, expr: &Expr, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        self.nested(|walk| walk.value(expr, scope))
    }

    fn value(&mut self, expr: &Expr, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        let textual = match expr {
            Expr::Column(names) => return self.column(names, scope),
            Expr::Cast(operand, type_name) => return self.cast(operand, type_name, scope),
            Expr::Call(call) => return self.call(call, scope),
            Expr::Field(of, name) => {
                self.expr(of, scope)?;
                return name.as_ref().map_or(Ok(Value::opaque(true)), |name| self.selection(name, scope));
            }
            Expr::Star(qualifier) => self.star(qualifier, scope)?.is_textual(),
            // The caller looks for the clock in the template's slots, but cannot see a function's `$1`.
            Expr::Slot { index, class: _ } => scope.origin.is_argument(*index),
            Expr::Bool(_) | Expr::Null => false,
            Expr::Negate(operand) => self.expr(operand, scope)?.textual,
            Expr::Binary(left, operator, right) if !super::condition::is_comparison(operator) => {
                self.exprs([&**left, right], scope)?;
                if matches!(operator.name.as_str(), "->" | "->>") {
                    self.text_slot(right, scope);
                }
                !matches!(operator.name.as_str(), "+" | "-" | "*" | "/" | "%" | "^")
                    || self.operators(&operator.name).any(|operator| operator.textual)
            }
            Expr::Binary(_, operator, _) => {
                self.test(expr, true, scope)?;
                self.operators(&operator.name).any(|operator| operator.textual)
            }
            Expr::Not(_)
            | Expr::And(_)
            | Expr::Or(_)
            | Expr::IsNull(_)
            | Expr::Is(..)
            | Expr::Any(..)
            | Expr::In(..)
            | Expr::Between(..) => self.test(expr, true, scope).map(|_| false)?,
            Expr::Like(text, pattern, escape) => {
                self.exprs([&**text, pattern].into_iter().chain(escape.as_deref()), scope)?;
                self.text_slot(pattern, scope);
                false
            }
            Expr::Exists(query) => self.query(query, scope).map(|_| false)?,
            Expr::Subquery(query) => self.query(query, scope)?.shape.is_textual(),
            Expr::ArrayOf(query) => {
                self.plan.order_sensitive = true;
                self.query(query, scope)?.shape.is_textual()
            }
            Expr::Array(values) => self.exprs(values, scope)?,
            Expr::Choice { tests, values } => {
                self.exprs(tests, scope)?;
                self.exprs(values, scope)?
            }
            Expr::Other(operands) => self.exprs(operands, scope).map(|_| true)?,
        };
        Ok(Value::opaque(textual))
    }

    /// Records that an expression is taken as text, if it is a slot.
    pub(super) fn text_slot(&mut self, expr: &Expr, scope: &Scope<'_, 'c>) {
        if let (Expr::Slot { index, class: _ }, None) = (expr, scope.origin.constants) {
            self.plan.text_slots.insert(*index);
        }
    }

    fn cast(&mut self, operand: &Expr, type_name: &TypeName, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        let value = self.expr(operand, scope)?;
        let target = self.type_named(type_name, scope.origin)?;
        self.convert(target, value.textual)?;
        // A parameter may have been declared a date, and so be converted before the cast.
        if matches!(target, TEXT | VARCHAR) && matches!(operand, Expr::Slot { class: SlotClass::String, .. }) {
            self.text_slot(operand, scope);
        }
        let keeps_value = |source: u32| {
            // Not to numeric: a parameter compared with it would then be sent in another format than the column's.
            let widens =
                matches!((source, target), (VARCHAR, TEXT) | (TEXT, VARCHAR) | (INT2, INT4) | (INT2 | INT4, INT8));
            !type_name.modified && (source == target || widens) && !self.has_users_cast(target)
        };
        let column = value.column.filter(|column| keeps_value(column.type_oid));
        Ok(Value { column, nullable: value.nullable, textual: self.is_textual(target) })
    }

    pub(super) fn type_named(&mut self, TypeName { name, array, .. }: &TypeName, origin: &Origin) -> Verdict<u32> {
        let catalog = self.catalog;
        let types = &self.named(name)?.types;
        let in_schema =
            |schema: &str| types.iter().filter_map(|&oid| catalog.type_of(oid)).find(|t| t.schema == schema);
        let found = self.resolve(name, origin, in_schema)?;
        self.plan.names_users_type |= !is_built_in(found.oid);
        Ok(if *array { found.array } else { found.oid })
    }

    /// Checks the making of a value of type `target`, perhaps out of a string.
    pub(super) fn convert(&mut self, target: u32, from_text: bool) -> Verdict<()> {
        self.see_type(target)?;
        for part in self.type_parts(target)? {
            self.check_casts(Some(part.oid))?;
            self.plan.on_clock |= from_text && part.category == b'D';
            if !part.checks.is_empty() {
                let textual = self.is_textual(part.oid);
                let fields = vec![Field::computed(Some("value"), Value::opaque(textual))];
                let items = [Item { shape: Shape { fields, rest: None }, ..Item::default() }];
                self.once(Active::Domain(part.oid), |walk| {
                    part.checks.iter().try_for_each(|sql| walk.printed(sql, &items).map(drop))
                })?;
            }
        }
        Ok(())
    }

    /// Refuses if an unsafe cast has this target, or with `None`, if one can run without being written.
    pub(super) fn check_casts(&self, target: Option<u32>) -> Verdict<()> {
        // `to_json` and its like look for a cast by themselves.
        let runs = |cast: &&&Cast| match target {
            Some(oid) => cast.target == oid,
            None => cast.automatic || matches!(cast.target, JSON | JSONB),
        };
        match self.unsafe_casts.iter().find(runs) {
            Some(cast) => {
                let function = cast.function.as_deref().unwrap_or("text");
                Err(Refusal::new(Reason::Function, format!("a cast through {function}")))
            }
            None => Ok(()),
        }
    }

    /// Whether a user's function may do a cast from a built-in type to `target`.
    pub(super) fn has_users_cast(&self, target: u32) -> bool {
        let mut casts = self.catalog.globals().into_iter().flat_map(|globals| &globals.casts);
        casts.any(|cast| cast.target == target && cast.function.is_some() && is_built_in(cast.source))
    }
}

impl Origin<'_> {
    /// Whether a slot of a definition holds one of its function's `$n`.
    fn is_argument(&self, slot: usize) -> bool {
        let literals = self.constants.and_then(|constants| constants.get(slot));
        literals.is_some_and(|literals| literals.iter().any(|literal| matches!(literal, crate::Literal::Parameter(_))))
    }
}
