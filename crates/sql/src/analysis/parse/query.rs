//! Lowers queries and their FROM clauses. Every struct is destructured in full, so a new field cannot go unseen.

use sqlparser::ast;

use super::{Lower, Mark, name_of, require, unsupported};
use crate::analysis::Verdict;
use crate::analysis::syntax::{
    Alias, Body, Call, Cte, Expr, Factor, FactorKind, Join, JoinKind, Matching, Query, Select,
};

impl Lower {
    pub(super) fn query(&mut self, query: &ast::Query) -> Verdict<Query> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch: None,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(unsupported("a query's clause"));
        };
        require(locks.is_empty() && pipe_operators.is_empty(), "a query's clause")?;
        let body = self.nested(|lower| lower.body(body))?;
        let mut query = match body {
            // Clauses after a query in parentheses belong to that query, and see its FROM clause.
            Body::Nested(inner) => *inner,
            body => Query { ctes: Vec::new(), recursive: false, body, order: Vec::new(), limits: None },
        };
        if let Some(ast::With { with_token: _, recursive, cte_tables }) = with {
            require(query.ctes.is_empty(), "two WITH clauses")?;
            query.recursive = *recursive;
            query.ctes = cte_tables.iter().map(|cte| self.cte(cte)).collect::<Verdict<_>>()?;
        }
        match order_by {
            None => {}
            Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), interpolate: None }) => {
                self.order(keys, &mut query.order)?;
            }
            Some(_) => return Err(unsupported("ORDER BY")),
        }
        match limit_clause {
            None => {}
            Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                let offset = offset.iter().map(|ast::Offset { value, rows: _ }| value);
                query.limits.get_or_insert_default().extend(self.exprs(limit.iter().chain(offset))?);
            }
            Some(_) => return Err(unsupported("LIMIT")),
        }
        Ok(query)
    }

    fn cte(&mut self, cte: &ast::Cte) -> Verdict<Cte> {
        let ast::Cte { alias, query, from: None, materialized: _, closing_paren_token: _ } = cte else {
            return Err(unsupported("WITH"));
        };
        Ok(Cte { alias: self.alias(alias)?, query: self.nested(|lower| lower.query(query))? })
    }

    pub(super) fn order(&mut self, keys: &[ast::OrderByExpr], into: &mut Vec<Expr>) -> Verdict<()> {
        for ast::OrderByExpr { expr, options: ast::OrderByOptions { sort, nulls_first: _ }, with_fill } in keys {
            require(with_fill.is_none() && !matches!(sort, Some(ast::OrderBySort::Using(_))), "ORDER BY")?;
            into.push(self.expr(expr)?);
        }
        Ok(())
    }

    fn body(&mut self, body: &ast::SetExpr) -> Verdict<Body> {
        Ok(match body {
            ast::SetExpr::Select(select) => Body::Select(Box::new(self.select(select)?)),
            ast::SetExpr::Query(query) => Body::Nested(Box::new(self.query(query)?)),
            ast::SetExpr::Values(ast::Values { explicit_row: false, value_keyword: false, rows }) => {
                Body::Values(rows.iter().map(|row| self.exprs(&row.content)).collect::<Verdict<_>>()?)
            }
            ast::SetExpr::SetOperation { .. } => {
                let (mut rest, mut operands) = (body, Vec::new());
                while let ast::SetExpr::SetOperation { left, op: _, set_quantifier: _, right } = rest {
                    operands.push(self.nested(|lower| lower.body(right))?);
                    rest = left;
                }
                operands.push(self.body(rest)?);
                operands.reverse();
                Body::Combined(operands)
            }
            _ => return Err(unsupported("a query's body")),
        })
    }

    fn select(&mut self, select: &ast::Select) -> Verdict<Select> {
        let ast::Select {
            select_token: _,
            optimizer_hints,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into: None,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: ast::GroupByExpr::Expressions(keys, modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: ast::SelectFlavor::Standard,
        } = select
        else {
            return Err(unsupported("a SELECT's clause"));
        };
        let foreign = [optimizer_hints.len(), lateral_views.len(), connect_by.len(), modifiers.len()];
        require(foreign == [0; 4] && [cluster_by.len(), distribute_by.len(), sort_by.len()] == [0; 3], "SELECT")?;
        let distinct_on = if let Some(ast::Distinct::On(keys)) = distinct { keys.as_slice() } else { &[] };
        let mut clauses = self.exprs(keys.iter().chain(having).chain(distinct_on))?;
        for ast::NamedWindowDefinition(name, definition) in named_window {
            self.identifier(name)?;
            let ast::NamedWindowExpr::WindowSpec(window) = definition else { return Err(unsupported("WINDOW")) };
            self.window(window, &mut clauses)?;
        }
        Ok(Select {
            outputs: projection.iter().map(|item| self.output(item)).collect::<Verdict<_>>()?,
            from: from.iter().map(|tables| self.joined(tables)).collect::<Verdict<_>>()?,
            filter: selection.as_ref().map(|filter| self.expr(filter)).transpose()?,
            grouped: !keys.is_empty() || having.is_some(),
            distinct_on: !distinct_on.is_empty(),
            clauses,
        })
    }

    fn output(&mut self, item: &ast::SelectItem) -> Verdict<(Expr, Option<String>)> {
        match item {
            ast::SelectItem::UnnamedExpr(expr) => Ok((self.expr(expr)?, None)),
            ast::SelectItem::ExprWithAlias { expr, alias } => Ok((self.expr(expr)?, Some(self.identifier(alias)?))),
            ast::SelectItem::Wildcard(ast::WildcardAdditionalOptions {
                wildcard_token: _,
                opt_ilike: None,
                opt_exclude: None,
                opt_except: None,
                opt_replace: None,
                opt_rename: None,
                opt_alias: None,
            }) => Ok((Expr::Star(Vec::new()), None)),
            _ => Err(unsupported("a select list")),
        }
    }

    fn joined(&mut self, ast::TableWithJoins { relation, joins }: &ast::TableWithJoins) -> Verdict<Factor> {
        let first = self.factor(relation)?;
        let joins = joins.iter().map(|join| self.join(join)).collect::<Verdict<_>>()?;
        Ok(Factor { kind: FactorKind::Joined(Box::new(first), joins), alias: None })
    }

    fn join(&mut self, ast::Join { relation, global, join_operator }: &ast::Join) -> Verdict<Join> {
        use ast::{JoinConstraint as Constraint, JoinOperator as Operator};
        require(!global, "JOIN")?;
        let right = self.factor(relation)?;
        let (kind, constraint) = match join_operator {
            Operator::Join(constraint) | Operator::Inner(constraint) => (JoinKind::Inner, constraint),
            Operator::Left(constraint) | Operator::LeftOuter(constraint) => (JoinKind::Left, constraint),
            Operator::Right(constraint) | Operator::RightOuter(constraint) => (JoinKind::Right, constraint),
            Operator::FullOuter(constraint) => (JoinKind::Full, constraint),
            Operator::CrossJoin(Constraint::None) => {
                return Ok(Join { kind: JoinKind::Inner, right, matching: Matching::Using(Vec::new()) });
            }
            _ => return Err(unsupported("JOIN")),
        };
        let matching = match constraint {
            Constraint::On(test) => Matching::On(self.expr(test)?),
            Constraint::Using(names) => {
                Matching::Using(names.iter().map(|name| Ok(self.name(name)?.name)).collect::<Verdict<_>>()?)
            }
            Constraint::Natural => Matching::Natural,
            // The parser misses the nesting of `a JOIN b CROSS JOIN c ON …`, and leaves a join without a constraint.
            Constraint::None | Constraint::UsingAlias(..) => return Err(unsupported("JOIN")),
        };
        Ok(Join { kind, right, matching })
    }

    fn factor(&mut self, factor: &ast::TableFactor) -> Verdict<Factor> {
        let (kind, alias) = match factor {
            ast::TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality: _,
                partitions,
                json_path: None,
                sample: None,
                index_directives,
                inheritance: None,
            } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => match args {
                None => (self.relation(name)?, alias),
                Some(ast::TableFunctionArgs { args, settings: None }) => (self.table_function(name, args)?, alias),
                Some(_) => return Err(unsupported("FROM")),
            },
            ast::TableFactor::Function { lateral: _, name, args, with_ordinality: _, alias } => {
                (self.table_function(name, args)?, alias)
            }
            ast::TableFactor::Derived { lateral, subquery, alias, sample: None } => {
                (FactorKind::Derived { query: Box::new(self.query(subquery)?), lateral: *lateral }, alias)
            }
            ast::TableFactor::NestedJoin { table_with_joins, alias } => {
                (self.nested(|lower| lower.joined(table_with_joins))?.kind, alias)
            }
            _ => return Err(unsupported("FROM")),
        };
        Ok(Factor { kind, alias: alias.as_ref().map(|alias| self.alias(alias)).transpose()? })
    }

    fn relation(&mut self, name: &ast::ObjectName) -> Verdict<FactorKind> {
        let mut parts = self.parts(name)?;
        let mut only = false;
        if let Some(first) = parts.first_mut()
            && let Mark::Only(name) = first
        {
            *first = Mark::Identifier(std::mem::take(name));
            only = true;
        }
        Ok(FactorKind::Relation { name: name_of(&parts)?, only })
    }

    fn table_function(&mut self, name: &ast::ObjectName, args: &[ast::FunctionArg]) -> Verdict<FactorKind> {
        let (name, arguments) = (self.name(name)?, self.arguments(args)?);
        Ok(FactorKind::Function(Call { name, arguments, clauses: Vec::new(), window: false }))
    }

    fn alias(&mut self, alias: &ast::TableAlias) -> Verdict<Alias> {
        let ast::TableAlias { explicit: _, name, columns, at: None } = alias else { return Err(unsupported("AT")) };
        let mut alias = Alias { name: self.identifier(name)?, columns: Vec::new(), types: Vec::new() };
        for ast::TableAliasColumnDef { name, data_type } in columns {
            alias.columns.push(self.identifier(name)?);
            if let Some(data_type) = data_type {
                alias.types.push(self.data_type(data_type)?);
            }
        }
        Ok(alias)
    }
}
