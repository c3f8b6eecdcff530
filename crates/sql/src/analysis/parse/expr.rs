//! Lowers expressions.

use sqlparser::ast::{self, BinaryOperator as Op};

use super::{Form, Lower, Mark, name_of, require, unsupported};
use crate::analysis::Verdict;
use crate::analysis::syntax::{Call, Expr, Name, TypeName};

impl Lower {
    pub(super) fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> Verdict<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Verdict<Expr> {
        self.nested(|lower| lower.predicate(expr))
    }

    /// An operand of something that binds tighter than AND. The parser may have let it swallow one.
    fn operand(&mut self, expr: &ast::Expr) -> Verdict<Box<Expr>> {
        require(!matches!(expr, ast::Expr::BinaryOp { op: Op::And | Op::Or, .. }), "operator precedence")?;
        self.expr(expr).map(Box::new)
    }

    fn predicate(&mut self, expr: &ast::Expr) -> Verdict<Expr> {
        use ast::Expr as E;
        let not = |negated: bool, test| if negated { Expr::Not(Box::new(test)) } else { test };
        Ok(match expr {
            E::BinaryOp { op: Op::And, .. } => Expr::And(self.chain(expr, &Op::And)?),
            E::BinaryOp { op: Op::Or, .. } => Expr::Or(self.chain(expr, &Op::Or)?),
            E::BinaryOp { left, op, right } => self.binary(left, op, right)?,
            E::UnaryOp { op: ast::UnaryOperator::Not, expr } => Expr::Not(self.operand(expr)?),
            E::IsNull(of) => Expr::IsNull(self.operand(of)?),
            E::IsNotNull(of) => not(true, Expr::IsNull(self.operand(of)?)),
            E::IsTrue(of) => Expr::Is(self.operand(of)?, true),
            E::IsFalse(of) => Expr::Is(self.operand(of)?, false),
            E::IsNotTrue(of) | E::IsNotFalse(of) | E::IsUnknown(of) | E::IsNotUnknown(of) => {
                Expr::Other(vec![*self.operand(of)?])
            }
            E::IsDistinctFrom(left, right) | E::IsNotDistinctFrom(left, right) => {
                Expr::Other(vec![*self.operand(left)?, *self.operand(right)?])
            }
            E::In { expr, target: ast::InTarget::List(list), negated, global: false } => {
                not(*negated, Expr::In(self.operand(expr)?, self.exprs(list)?))
            }
            E::In { expr, target: ast::InTarget::Subquery(query), negated, global: false } => {
                let query = Expr::Subquery(Box::new(self.query(query)?));
                not(*negated, Expr::Any(self.operand(expr)?, Name::bare("="), Box::new(query)))
            }
            E::Between { expr, negated, low, high } => {
                not(*negated, Expr::Between(self.operand(expr)?, self.operand(low)?, self.operand(high)?))
            }
            E::Like { negated: _, any: false, expr, pattern, escape_char }
            | E::ILike { negated: _, any: false, expr, pattern, escape_char }
            | E::SimilarTo { negated: _, expr, pattern, escape_char } => {
                let escape = escape_char.as_ref().map(|escape| self.operand(escape)).transpose()?;
                Expr::Like(self.operand(expr)?, self.operand(pattern)?, escape)
            }
            E::Exists { subquery, negated } => not(*negated, Expr::Exists(Box::new(self.query(subquery)?))),
            _ => return self.value(expr),
        })
    }

    fn value(&mut self, expr: &ast::Expr) -> Verdict<Expr> {
        use ast::{Expr as E, UnaryOperator as Unary};
        Ok(match expr {
            E::Identifier(ident) => self.reference([ident])?,
            E::CompoundIdentifier(idents) => self.reference(idents)?,
            E::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain)?,
            E::Nested(inner) => self.expr(inner)?,
            E::Value(ast::ValueWithSpan { value, span: _ }) => match value {
                ast::Value::Null => Expr::Null,
                ast::Value::Boolean(value) => Expr::Bool(*value),
                ast::Value::Placeholder(number) => match self.take(number)? {
                    Mark::Slot { index, class } => Expr::Slot { index, class },
                    _ => return Err(unsupported("a literal")),
                },
                _ => return Err(unsupported("a literal")),
            },
            E::UnaryOp { op: Unary::Minus, expr } => Expr::Negate(self.operand(expr)?),
            E::UnaryOp { op: Unary::Plus | Unary::BitwiseNot, expr } => Expr::Other(vec![*self.operand(expr)?]),
            E::Cast { kind: ast::CastKind::Cast, expr, data_type, format: None } => {
                Expr::Cast(Box::new(self.expr(expr)?), self.data_type(data_type)?)
            }
            E::Cast { kind: ast::CastKind::DoubleColon, expr, data_type, format: None } => {
                Expr::Cast(self.operand(expr)?, self.data_type(data_type)?)
            }
            E::AtTimeZone { timestamp, time_zone } => {
                let (name, arguments) = ("timezone", vec![*self.operand(time_zone)?, *self.operand(timestamp)?]);
                Expr::Call(Box::new(Call { name: Name::built_in(name), arguments, clauses: Vec::new(), window: false }))
            }
            E::Collate { expr, collation } => {
                let name = self.name(collation)?;
                require(name.schema.is_none_or(|schema| !schema.starts_with("pg_temp")), "COLLATE")?;
                Expr::Other(vec![*self.operand(expr)?])
            }
            E::Function(function) => self.function(function)?,
            E::Case { case_token: _, end_token: _, operand, conditions, else_result } => Expr::Choice {
                tests: self.exprs(operand.as_deref().into_iter().chain(conditions.iter().map(|arm| &arm.condition)))?,
                values: self.exprs(conditions.iter().map(|arm| &arm.result).chain(else_result.as_deref()))?,
            },
            E::Subquery(query) => Expr::Subquery(Box::new(self.query(query)?)),
            E::Tuple(values) => Expr::Choice { tests: Vec::new(), values: self.exprs(values)? },
            E::Array(ast::Array { elem, named: _ }) => Expr::Array(self.exprs(elem)?),
            _ => return Err(unsupported("an expression")),
        })
    }

    /// The terms of `a AND b AND …`, without recursion.
    fn chain(&mut self, mut rest: &ast::Expr, connective: &Op) -> Verdict<Vec<Expr>> {
        let mut terms = Vec::new();
        while let ast::Expr::BinaryOp { left, op, right } = rest
            && op == connective
        {
            terms.push(&**right);
            rest = left;
        }
        terms.push(rest);
        self.exprs(terms.into_iter().rev())
    }

    fn binary(&mut self, left: &ast::Expr, op: &Op, right: &ast::Expr) -> Verdict<Expr> {
        let name = match op {
            Op::Custom(number) => match self.take(number)? {
                Mark::Operator(name) => name,
                _ => return Err(unsupported("an operator")),
            },
            Op::Eq
            | Op::NotEq
            | Op::Lt
            | Op::LtEq
            | Op::Gt
            | Op::GtEq
            | Op::PGExp
            | Op::Plus
            | Op::Minus
            | Op::Multiply
            | Op::Divide
            | Op::Modulo => Name::bare(&op.to_string()),
            _ => return Err(unsupported("an operator")),
        };
        let left = self.operand(left)?;
        if let ast::Expr::Function(function) = right
            && let Some(Mark::Form(form @ (Form::Any | Form::All))) = self.peek(&function.name)
        {
            let any = matches!(form, Form::Any);
            let (_, Call { mut arguments, .. }) = self.call(function)?;
            let right = arguments.pop().ok_or_else(|| unsupported("ANY"))?;
            return Ok(if any { Expr::Any(left, name, Box::new(right)) } else { Expr::Other(vec![*left, right]) });
        }
        Ok(Expr::Binary(left, name, self.operand(right)?))
    }

    fn peek(&self, name: &ast::ObjectName) -> Option<&Mark> {
        self.marks.get(name.0.first()?.as_ident()?.value.parse::<usize>().ok()?)?.as_ref()
    }

    fn reference<'e>(&mut self, idents: impl IntoIterator<Item = &'e ast::Ident>) -> Verdict<Expr> {
        let mut names = Vec::new();
        let mut idents = idents.into_iter().peekable();
        while let Some(ident) = idents.next() {
            match (self.take(&ident.value)?, idents.peek()) {
                (Mark::Identifier(name), _) => names.push(name),
                (Mark::Star, None) => return Ok(Expr::Star(names)),
                (Mark::Context, None) if names.is_empty() => return Ok(Expr::Other(Vec::new())),
                _ => return Err(unsupported("a column reference")),
            }
        }
        Ok(Expr::Column(names))
    }

    fn access(&mut self, root: &ast::Expr, mut chain: &[ast::AccessExpr]) -> Verdict<Expr> {
        let mut value = if let ast::Expr::Identifier(first) = root {
            let mut idents = vec![first];
            while let [ast::AccessExpr::Dot(ast::Expr::Identifier(ident)), rest @ ..] = chain {
                idents.push(ident);
                chain = rest;
            }
            self.reference(idents)?
        } else {
            *self.operand(root)?
        };
        require(chain.len() <= 16, "a long chain of fields")?;
        for step in chain {
            value = match step {
                ast::AccessExpr::Dot(ast::Expr::Identifier(ident)) => match self.take(&ident.value)? {
                    Mark::Identifier(name) => Expr::Field(Box::new(value), Some(name)),
                    Mark::Star => Expr::Field(Box::new(value), None),
                    _ => return Err(unsupported("a field")),
                },
                ast::AccessExpr::Subscript(ast::Subscript::Index { index }) => {
                    Expr::Choice { tests: vec![self.expr(index)?], values: vec![value] }
                }
                _ => return Err(unsupported("a field")),
            };
        }
        Ok(value)
    }

    pub(super) fn data_type(&mut self, data_type: &ast::DataType) -> Verdict<TypeName> {
        let ast::DataType::Custom(name, modifiers) = data_type else { return Err(unsupported("a type name")) };
        match (self.parts(name)?.as_slice(), modifiers.is_empty()) {
            ([Mark::Type(type_name)], true) => Ok(type_name.clone()),
            _ => Err(unsupported("a type name")),
        }
    }

    fn function(&mut self, function: &ast::Function) -> Verdict<Expr> {
        let (form, mut call) = self.call(function)?;
        Ok(match form {
            None => Expr::Call(Box::new(call)),
            Some(Form::Choice) => Expr::Choice { tests: Vec::new(), values: call.arguments },
            Some(Form::Other) => Expr::Other(call.arguments),
            Some(Form::ArrayOf) => match call.arguments.pop() {
                Some(Expr::Subquery(query)) => Expr::ArrayOf(query),
                _ => return Err(unsupported("ARRAY")),
            },
            Some(Form::Any | Form::All) => return Err(unsupported("ANY or ALL inside an operand")),
        })
    }

    fn call(&mut self, function: &ast::Function) -> Verdict<(Option<Form>, Call)> {
        let ast::Function {
            name,
            uses_odbc_syntax: false,
            parameters: ast::FunctionArguments::None,
            args: ast::FunctionArguments::List(ast::FunctionArgumentList { duplicate_treatment: _, args, clauses }),
            within_group,
            filter,
            null_treatment: None,
            over,
        } = function
        else {
            return Err(unsupported("a function call"));
        };
        let mut inner = self.exprs(filter.as_deref())?;
        let mut arguments = self.arguments(args)?;
        self.order(within_group, &mut arguments)?;
        for clause in clauses {
            let ast::FunctionArgumentClause::OrderBy(keys) = clause else { return Err(unsupported("an argument")) };
            self.order(keys, &mut inner)?;
        }
        match over {
            None => {}
            Some(ast::WindowType::NamedWindow(name)) => drop(self.identifier(name)?),
            Some(ast::WindowType::WindowSpec(window)) => self.window(window, &mut inner)?,
        }
        let (form, name) = match self.parts(name)?.as_slice() {
            [Mark::Form(form)] if inner.is_empty() && over.is_none() => (Some(*form), Name::bare("")),
            parts => (None, name_of(parts)?),
        };
        Ok((form, Call { name, arguments, clauses: inner, window: over.is_some() }))
    }

    pub(super) fn arguments(&mut self, args: &[ast::FunctionArg]) -> Verdict<Vec<Expr>> {
        if let [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)] = args {
            return Ok(Vec::new());
        }
        let argument = |arg: &ast::FunctionArg| match arg {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => self.expr(expr),
            _ => Err(unsupported("an argument")),
        };
        args.iter().map(argument).collect()
    }

    pub(super) fn window(&mut self, window: &ast::WindowSpec, into: &mut Vec<Expr>) -> Verdict<()> {
        let ast::WindowSpec { window_name, partition_by, order_by, window_frame } = window;
        if let Some(name) = window_name {
            self.identifier(name)?;
        }
        into.extend(self.exprs(partition_by)?);
        if let Some(ast::WindowFrame { units: _, start_bound, end_bound }) = window_frame {
            for bound in std::iter::once(start_bound).chain(end_bound) {
                match bound {
                    ast::WindowFrameBound::CurrentRow => {}
                    ast::WindowFrameBound::Preceding(offset) | ast::WindowFrameBound::Following(offset) => {
                        into.extend(self.exprs(offset.as_deref())?);
                    }
                }
            }
        }
        self.order(order_by, into)
    }
}
