//! Turns tests into conditions, where we can evaluate them exactly as PostgreSQL does.

use super::Verdict;
use super::built_in::{BPCHAR, TEXT, VARCHAR};
use super::facts::{all, any};
use super::scope::{Scope, Value};
use super::syntax::{Expr, Name, TypeName};
use super::walk::Walk;
use crate::catalog::is_built_in;
use crate::{Column, Comparison, Condition, Domain, Literal, Operand, SlotClass, Source};

/// Each comparison's name, and what holds when it is TRUE and when it is FALSE.
const COMPARISONS: [(&str, Comparison, Comparison); 6] = [
    ("=", Comparison::Eq, Comparison::Ne),
    ("<>", Comparison::Ne, Comparison::Eq),
    ("<", Comparison::Lt, Comparison::Ge),
    ("<=", Comparison::Le, Comparison::Gt),
    (">", Comparison::Gt, Comparison::Le),
    (">=", Comparison::Ge, Comparison::Lt),
];

pub(super) fn is_comparison(operator: &Name) -> bool {
    COMPARISONS.iter().any(|(name, ..)| *name == operator.name)
}

pub(super) fn flipped(op: Comparison) -> Comparison {
    match op {
        Comparison::Lt => Comparison::Gt,
        Comparison::Le => Comparison::Ge,
        Comparison::Gt => Comparison::Lt,
        Comparison::Ge => Comparison::Le,
        Comparison::Eq | Comparison::Ne => op,
    }
}

fn comparable(value: &Value, op: Comparison) -> Option<&Column> {
    value.column.as_deref().filter(|column| column.domain.is_some_and(|d| op == Comparison::Eq || d.is_ordered()))
}

pub(super) fn columns(left: &Value, op: Comparison, right: &Value) -> Option<Condition> {
    let (left, right) = (comparable(left, op)?, comparable(right, op)?);
    let alike = left.domain == right.domain && (left.type_oid == BPCHAR) == (right.type_oid == BPCHAR);
    (alike && left.domain != Some(Domain::Label)).then(|| Condition::Columns {
        left: left.clone(),
        op,
        right: right.clone(),
    })
}

impl<'c> Walk<'c> {
    /// Walks a test, and gives a condition that holds whenever the test is `truth`, and so not NULL.
    pub(super) fn test(&mut self, test: &Expr, truth: bool, scope: &Scope<'_, 'c>) -> Verdict<Option<Condition>> {
        self.nested(|walk| walk.connective(test, truth, scope))
    }

    fn connective(&mut self, test: &Expr, truth: bool, scope: &Scope<'_, 'c>) -> Verdict<Option<Condition>> {
        Ok(match test {
            Expr::Not(inner) => self.test(inner, !truth, scope)?,
            Expr::Is(inner, wanted) => self.test(inner, *wanted, scope)?.filter(|_| truth),
            Expr::And(terms) | Expr::Or(terms) => {
                let terms: Vec<_> = terms.iter().map(|term| self.test(term, truth, scope)).collect::<Verdict<_>>()?;
                if matches!(test, Expr::And(_)) == truth { all(terms) } else { any(terms) }
            }
            Expr::IsNull(operand) => {
                let Value { column, nullable, .. } = self.expr(operand, scope)?;
                let column = column.filter(|_| !(truth && nullable));
                column.map(|column| Condition::Null { column: Column::clone(&column), negated: !truth })
            }
            _ => return self.leaf(test, truth, scope),
        })
    }

    fn leaf(&mut self, test: &Expr, truth: bool, scope: &Scope<'_, 'c>) -> Verdict<Option<Condition>> {
        Ok(match test {
            Expr::Binary(left, operator, right) if is_comparison(operator) => {
                let (left, right) = ((&**left, self.expr(left, scope)?), (&**right, self.expr(right, scope)?));
                self.compare(&left, operator, &right, truth, scope)
            }
            Expr::Between(operand, low, high) => {
                let operand = (&**operand, self.expr(operand, scope)?);
                let mut bounds = Vec::new();
                for (operator, bound) in [(">=", &**low), ("<=", high)] {
                    let bound = (bound, self.expr(bound, scope)?);
                    bounds.push(self.compare(&operand, &Name::bare(operator), &bound, truth, scope));
                }
                if truth { all(bounds) } else { any(bounds) }
            }
            Expr::In(operand, list) => {
                let value = self.expr(operand, scope)?;
                self.exprs(list, scope)?;
                self.text_slots(&value, list, "=", scope);
                let op = self.comparison(&Name::bare("="), true).filter(|_| truth);
                op.and_then(|op| self.among(comparable(&value, op)?, op, list, None, scope))
            }
            Expr::Any(operand, operator, array) => {
                let value = self.expr(operand, scope)?;
                self.expr(array, scope)?;
                self.text_slots(&value, std::slice::from_ref(array), &operator.name, scope);
                let op = self.comparison(operator, true).filter(|_| truth);
                op.and_then(|op| self.in_array(comparable(&value, op)?, op, array, scope))
            }
            _ => {
                let column = self.expr(test, scope)?.column.filter(|column| column.domain == Some(Domain::Bool));
                let source = Source::Constant(Literal::Bool(truth));
                let operand = Operand { source, cast: None, negated: false, array: false };
                column.map(|column| Condition::Compare { column: Column::clone(&column), op: Comparison::Eq, operand })
            }
        })
    }

    fn is_captured(&self, name: &str) -> bool {
        self.operators(name).any(|operator| operator.captures)
    }

    /// The comparison that holds when `operator` gives `truth`, if it is sure to be the built-in one.
    pub(super) fn comparison(&self, operator: &Name, truth: bool) -> Option<Comparison> {
        let &(name, holds, fails) = COMPARISONS.iter().find(|(name, ..)| *name == operator.name)?;
        // NOT IN and NOT BETWEEN look up the opposite operator.
        let opposite = COMPARISONS.iter().find(|(_, op, _)| *op == fails)?.0;
        let captured = self.is_captured(name) || (!truth && self.is_captured(opposite));
        let built_in = operator.schema.as_ref().is_none_or(|schema| schema == "pg_catalog");
        (built_in && !captured).then_some(if truth { holds } else { fails })
    }

    /// What is compared with a text column is text itself.
    fn text_slots(&mut self, value: &Value, operands: &[Expr], operator: &str, scope: &Scope<'_, 'c>) {
        let domain = value.column.as_ref().and_then(|column| column.domain);
        if matches!(domain, Some(Domain::Text | Domain::Label)) && !self.is_captured(operator) {
            for operand in operands {
                self.text_slot(operand, scope);
            }
        }
    }

    fn compare(
        &mut self,
        left: &(&Expr, Value),
        operator: &Name,
        right: &(&Expr, Value),
        truth: bool,
        scope: &Scope<'_, 'c>,
    ) -> Option<Condition> {
        let flip = left.1.column.is_none();
        let ((_, value), (other, other_value)) = if flip { (right, left) } else { (left, right) };
        self.text_slots(value, std::slice::from_ref(other), &operator.name, scope);
        let op = self.comparison(operator, truth).map(|op| if flip { flipped(op) } else { op })?;
        if other_value.column.is_some() {
            return columns(value, op, other_value);
        }
        self.among(comparable(value, op)?, op, std::slice::from_ref(other), None, scope)
    }

    /// `column op x` for some `x` of a list, which is cast to `element` if that is given.
    fn among(
        &mut self,
        column: &Column,
        op: Comparison,
        list: &[Expr],
        element: Option<u32>,
        scope: &Scope<'_, 'c>,
    ) -> Option<Condition> {
        let mut operands = Vec::new();
        for expr in list {
            operands.extend(self.operands(expr, column, scope)?);
        }
        // A list is coerced to one type, which must be the type that each of its values is said to have.
        let cast = operands.first()?.cast;
        if operands.iter().any(|operand| operand.cast != cast) {
            return None;
        }
        let cast = match (cast, element) {
            (Some(VARCHAR), Some(TEXT)) | (None, _) => element,
            (Some(_), _) if element.is_none() || element == cast => cast,
            _ => return None,
        };
        // A parameter's bytes would be read as that common type, and not as the column's.
        let parameter = |expr: &Expr| matches!(expr, Expr::Slot { class: SlotClass::Parameter, .. });
        if cast.is_none() && list.len() > 1 && column.domain == Some(Domain::Number) && list.iter().any(parameter) {
            return None;
        }
        let compare = |operand| Condition::Compare { column: column.clone(), op, operand: Operand { cast, ..operand } };
        any(operands.into_iter().map(|operand| Some(compare(operand))))
    }

    fn in_array(&mut self, column: &Column, op: Comparison, array: &Expr, scope: &Scope<'_, 'c>) -> Option<Condition> {
        let (inner, cast) = match array {
            Expr::Cast(inner, to) if to.array => (&**inner, Some(self.exact_cast(to, column, scope)?)),
            _ => (array, None),
        };
        let built_in = cast.filter(|&oid| is_built_in(oid));
        match inner {
            Expr::Array(list) => {
                let element = built_in.and_then(|oid| self.catalog.type_of(oid)?.parts.first().copied());
                // Without a cast, an array of strings is text[] and not whatever the column is.
                let untyped = cast.is_none()
                    && list.iter().any(|item| matches!(item, Expr::Slot { class: SlotClass::String, .. }));
                self.among(column, op, list, element, scope).filter(|_| !untyped || column.domain == Some(Domain::Text))
            }
            Expr::Slot { index, class: _ } => any(sources(*index, scope)?.into_iter().map(|source| {
                let operand = Operand { source, cast: built_in, negated: false, array: true };
                Some(Condition::Compare { column: column.clone(), op, operand })
            })),
            _ => None,
        }
    }

    /// The type of a cast that the caller can reproduce: a built-in one, or the column's own enum.
    fn exact_cast(&mut self, to: &TypeName, column: &Column, scope: &Scope<'_, 'c>) -> Option<u32> {
        let oid = self.type_named(to, scope.origin).ok()?;
        let scalar = if to.array { *self.catalog.type_of(oid)?.parts.first()? } else { oid };
        let known = if column.domain == Some(Domain::Label) { scalar == column.type_oid } else { is_built_in(scalar) };
        (known && !to.modified && !self.has_users_cast(scalar) && !self.has_users_cast(oid)).then_some(oid)
    }

    /// The values of a literal or slot, with at most one sign and one cast. A definition's IN list has several.
    fn operands(&mut self, mut expr: &Expr, column: &Column, scope: &Scope<'_, 'c>) -> Option<Vec<Operand>> {
        let (mut cast, mut negated) = (None, false);
        let sources = loop {
            expr = match expr {
                Expr::Slot { index, class: _ } => break sources(*index, scope)?,
                Expr::Bool(value) => break vec![Source::Constant(Literal::Bool(*value))],
                Expr::Negate(inner) if !negated && column.domain == Some(Domain::Number) && !self.is_captured("-") => {
                    negated = true;
                    inner
                }
                Expr::Cast(inner, to) if cast.is_none() && !to.array => {
                    cast = Some(self.exact_cast(to, column, scope)?);
                    inner
                }
                // `$1::text::some_enum` has the label's own spelling.
                Expr::Cast(inner, to) if column.domain == Some(Domain::Label) => {
                    (self.type_named(to, scope.origin).ok()? == TEXT && !self.has_users_cast(TEXT)).then_some(inner)?
                }
                _ => return None,
            };
        };
        let cast = cast.filter(|&oid| is_built_in(oid));
        Some(sources.into_iter().map(|source| Operand { source, cast, negated, array: false }).collect())
    }
}

fn sources(slot: usize, scope: &Scope) -> Option<Vec<Source>> {
    let Some(constants) = scope.origin.constants else { return Some(vec![Source::Slot(slot)]) };
    let constant = |literal: &Literal| {
        matches!(literal, Literal::Number(_) | Literal::String(_) | Literal::Bool(_))
            .then(|| Source::Constant(literal.clone()))
    };
    constants.get(slot)?.iter().map(constant).collect()
}
