//! Walks queries and their blocks.

use super::Verdict;
use super::condition::columns;
use super::facts::{self, Facts};
use super::parse::too_deep;
use super::scope::{Field, Item, Rows, Scope, Shape};
use super::syntax::{Body, Cte, Expr, Query, Select};
use super::walk::{Active, Walk};

impl<'c> Walk<'c> {
    pub(super) fn query(&mut self, query: &Query, outer: &Scope<'_, 'c>) -> Verdict<Rows<'c>> {
        let Query { ctes, recursive, body, order, limits } = query;
        let scope = Scope { ctes, recursive: *recursive, ..outer.inner(&[]) };
        for cte in ctes {
            self.expanded_ctes.remove(&identity(cte));
        }
        let mut rows = self.nested(|walk| walk.body(body, order, &scope))?;
        if let Some(limits) = limits {
            self.plan.order_sensitive = true;
            self.exprs(limits, &scope)?;
            rows.seal();
        }
        // One that is never mentioned never runs, but what it names still has to exist.
        for (position, cte) in ctes.iter().enumerate().rev() {
            if !self.expanded_ctes.contains(&identity(cte)) {
                self.cte(cte, position, &scope)?;
            }
        }
        Ok(rows)
    }

    /// Expands one mention of a CTE, in the scope that defines it.
    pub(super) fn cte(&mut self, cte: &Cte, position: usize, home: &Scope<'_, 'c>) -> Verdict<Rows<'c>> {
        self.expanded_ctes.insert(identity(cte));
        let ctes = if home.recursive { home.ctes } else { home.ctes.get(..position).unwrap_or_default() };
        let scope = Scope { ctes, ..*home };
        // A recursive one is a UNION, and so is sealed. Its mention of itself adds no use.
        let rows = self.once(Active::Cte(identity(cte)), |walk| walk.query(&cte.query, &scope))?;
        let mut rows = rows.unwrap_or_else(|| Rows { shape: Shape::open(true), facts: Facts::default() });
        self.rename(&mut rows.shape, &cte.alias)?;
        Ok(rows)
    }

    fn body(&mut self, body: &Body, order: &[Expr], scope: &Scope<'_, 'c>) -> Verdict<Rows<'c>> {
        let mut shapes = Vec::new();
        match body {
            Body::Select(select) => return self.block(scope, |walk, scope| walk.select(select, order, scope)),
            Body::Nested(query) => shapes.push(self.query(query, scope)?.shape),
            Body::Combined(operands) => {
                for operand in operands {
                    shapes.push(self.nested(|walk| walk.body(operand, &[], scope))?.shape);
                }
            }
            Body::Values(rows) => {
                for row in rows {
                    let mut shape = Shape::default();
                    for (position, expr) in (1..).zip(row) {
                        let value = self.expr(expr, scope)?;
                        shape.fields.push(Field::computed(Some(&format!("column{position}")), value));
                    }
                    let expands = row.iter().any(|expr| matches!(expr, Expr::Star(_) | Expr::Field(_, None)));
                    shapes.push(if expands { Shape::open(true) } else { shape });
                }
            }
        }
        let mut rows = Rows { shape: shapes.into_iter().reduce(combine).unwrap_or_default(), facts: Facts::default() };
        rows.seal();
        let items = [Item { shape: rows.shape.clone(), ..Item::default() }];
        self.exprs(order, &scope.inner(&items))?;
        Ok(rows)
    }

    /// Opens a query block, which an aggregate can belong to.
    fn block<T>(
        &mut self,
        outer: &Scope<'_, 'c>,
        walk: impl FnOnce(&mut Self, &Scope<'_, 'c>) -> Verdict<T>,
    ) -> Verdict<T> {
        let block = 1u64.checked_shl(self.blocks).ok_or_else(too_deep)?;
        self.blocks += 1;
        let result = walk(self, &Scope { block, ..outer.inner(&[]) });
        self.blocks -= 1;
        self.aggregated &= !block;
        self.referenced &= !block;
        result
    }

    fn select(&mut self, select: &Select, order: &[Expr], outer: &Scope<'_, 'c>) -> Verdict<Rows<'c>> {
        let Select { outputs, from, filter, grouped, distinct_on, clauses } = select;
        let first = self.uses.len();
        let (mut items, mut facts) = (Vec::new(), Facts::default());
        for factor in from {
            let found = self.factor(factor, outer, &outer.inner(&items))?;
            items.extend(found.items);
            facts.merge(found.facts);
        }
        let scope = outer.inner(&items);
        if let Some(filter) = filter {
            self.filter(filter, &scope, &mut facts)?;
        }
        facts.settle();
        let filtered = self.uses.len();

        let mut shape = Shape::default();
        for (expr, alias) in outputs {
            shape.append(self.output(expr, alias.as_deref(), &scope)?);
        }
        self.exprs(clauses.iter().chain(order), &Scope { outputs: Some(&shape), ..scope })?;
        self.plan.order_sensitive |= *distinct_on;

        // An aggregate gives a row even when no row passes, and the select list is evaluated for it.
        let aggregated = *grouped || self.aggregated & scope.block != 0;
        self.narrow(first..if aggregated { filtered } else { self.uses.len() }, &facts)?;
        let mut rows = Rows { shape, facts };
        if aggregated || *distinct_on {
            rows.seal();
        }
        Ok(rows)
    }

    /// Walks a WHERE clause. A subquery that must have a row joins the block.
    fn filter(&mut self, filter: &Expr, scope: &Scope<'_, 'c>, facts: &mut Facts) -> Verdict<()> {
        if let Expr::And(terms) = filter {
            return terms.iter().try_for_each(|term| self.filter(term, scope, facts));
        }
        if let Expr::Exists(query) = filter {
            facts.merge(self.query(query, scope)?.facts);
        } else if let Expr::Any(left, operator, right) = filter
            && let Expr::Subquery(query) = &**right
        {
            let left = self.expr(left, scope)?;
            let rows = self.query(query, scope)?;
            facts.merge(rows.facts);
            if let ([only], None) = (rows.shape.fields.as_slice(), &rows.shape.rest) {
                let op = self.comparison(operator, true);
                facts.conditions.extend(op.and_then(|op| columns(&left, op, &only.value)));
            }
        } else {
            facts::flatten(self.test(filter, true, scope)?, &mut facts.conditions);
        }
        Ok(())
    }

    fn output(&mut self, expr: &Expr, alias: Option<&str>, scope: &Scope<'_, 'c>) -> Verdict<Shape<'c>> {
        if let Expr::Star(qualifier) = expr {
            return self.star(qualifier, scope);
        }
        let value = self.expr(expr, scope)?;
        Ok(match expr {
            Expr::Field(_, None) => Shape::open(true),
            _ => Shape { fields: vec![Field::computed(alias.or_else(|| label(expr)), value)], rest: None },
        })
    }
}

fn identity(cte: &Cte) -> usize {
    std::ptr::from_ref(cte).addr()
}

/// The name that PostgreSQL gives an output column, where we are sure of it.
fn label(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Column(names) => names.last().map(String::as_str),
        Expr::Field(_, name) => name.as_deref(),
        Expr::Call(call) => Some(&call.name.name),
        Expr::Cast(inner, _) => label(inner),
        _ => None,
    }
}

/// The columns of a set operation have the first operand's names and either's values.
fn combine<'c>(mut first: Shape<'c>, other: Shape<'c>) -> Shape<'c> {
    let misaligned = (first.rest.is_some() || other.rest.is_some()) && other.is_textual();
    if let Some(rest) = &mut first.rest {
        rest.textual |= misaligned;
    }
    let mut others = other.fields.into_iter();
    for field in &mut first.fields {
        field.value.textual |= others.next().is_some_and(|other| other.value.textual) || misaligned;
    }
    first
}
