//! Resolves column references as PostgreSQL does. Where it cannot be sure, it reads every candidate and trusts none.

use std::rc::Rc;

use super::Verdict;
use super::built_in::is_system_column;
use super::facts::Facts;
use super::syntax::{Alias, Cte, Name};
use super::walk::{Origin, Walk};
use crate::catalog::Attribute;
use crate::{Column, Reason, Refusal};

/// What is known of an expression's value.
#[derive(Clone, Default)]
pub(super) struct Value {
    /// The stored column that it equals.
    pub column: Option<Rc<Column>>,
    /// An outer join can make it NULL where the stored column is not.
    pub nullable: bool,
    /// It may be or hold a string that was not taken straight from a slot.
    pub textual: bool,
}

impl Value {
    pub fn opaque(textual: bool) -> Self {
        Self { textual, ..Self::default() }
    }
}

#[derive(Clone)]
pub(super) struct Field<'c> {
    /// `None` if PostgreSQL makes up a name that we do not know.
    pub name: Option<Rc<str>>,
    pub value: Value,
    /// The use and column that a reference to it reads.
    pub stored: Option<(usize, &'c Attribute)>,
}

impl Field<'_> {
    pub fn computed(name: Option<&str>, value: Value) -> Self {
        Self { name: name.map(Rc::from), value, stored: None }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.as_deref() == Some(name)
    }
}

/// The columns of a relation.
#[derive(Clone, Default)]
pub(super) struct Shape<'c> {
    pub fields: Vec<Field<'c>>,
    /// There may be more columns, at any position, with this value.
    pub rest: Option<Value>,
}

impl Shape<'_> {
    pub fn open(textual: bool) -> Self {
        Self { fields: Vec::new(), rest: Some(Value::opaque(textual)) }
    }

    /// The value of a column that is not among the named ones, if there can be such a column.
    pub fn unnamed(&self) -> Option<Value> {
        let nameless = self.fields.iter().filter(|field| field.name.is_none()).map(|field| &field.value);
        nameless.chain(&self.rest).map(|value| value.textual).reduce(|a, b| a || b).map(Value::opaque)
    }

    pub fn is_textual(&self) -> bool {
        self.fields.iter().map(|field| &field.value).chain(&self.rest).any(|value| value.textual)
    }
}

/// A query's result.
#[derive(Default)]
pub(super) struct Rows<'c> {
    pub shape: Shape<'c>,
    pub facts: Facts,
}

impl Rows<'_> {
    /// For rows that depend on other rows than their own: no condition on them says anything about a stored row.
    pub fn seal(&mut self) {
        self.facts = Facts::default();
        self.shape.fields.iter_mut().for_each(|field| field.value.column = None);
    }
}

/// An entry of a FROM clause's namespace.
#[derive(Clone, Default)]
pub(super) struct Item<'c> {
    pub name: Option<Name>,
    pub shape: Shape<'c>,
    /// It is inside a join, so its columns are reached only through its name.
    pub joined: bool,
    pub has_system_columns: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Scope<'s, 'c> {
    pub origin: &'s Origin<'s>,
    pub parent: Option<&'s Scope<'s, 'c>>,
    /// One bit that stands for the query block.
    pub block: u64,
    pub items: &'s [Item<'c>],
    pub ctes: &'s [Cte],
    pub recursive: bool,
    /// The select list, which ORDER BY and GROUP BY can name.
    pub outputs: Option<&'s Shape<'c>>,
}

impl<'s, 'c> Scope<'s, 'c> {
    pub fn root(origin: &'s Origin<'s>, items: &'s [Item<'c>]) -> Self {
        Self { origin, parent: None, block: 0, items, ctes: &[], recursive: false, outputs: None }
    }

    pub fn inner(&'s self, items: &'s [Item<'c>]) -> Self {
        Self { parent: Some(self), block: self.block, ..Self::root(self.origin, items) }
    }

    pub fn chain(&'s self) -> impl Iterator<Item = &'s Self> {
        std::iter::successors(Some(self), |scope| scope.parent)
    }
}

fn unknown(name: &str) -> Refusal {
    Refusal::new(Reason::UnknownName, name)
}

impl<'c> Walk<'c> {
    pub(super) fn column(&mut self, names: &[String], scope: &Scope<'_, 'c>) -> Verdict<Value> {
        let Some((name, qualifier)) = names.split_last() else { return Err(unknown("")) };
        if qualifier.is_empty() {
            return self.bare_column(name, scope);
        }
        let Some(item) = self.item(qualifier, scope) else {
            // In a function's body, `a.b` can be a field of the argument `a`.
            let [argument] = qualifier else { return Err(unknown(&names.join("."))) };
            self.bare_column(argument, scope)?;
            return self.selection(name, scope);
        };
        if let Some(value) = self.lookup(name, &[item])? {
            return Ok(value);
        }
        let value = item.shape.unnamed().ok_or_else(|| unknown(&names.join(".")))?;
        // If there is no such column after all, this calls a function on the whole row.
        let call = self.attribute_call(name, item.shape.is_textual(), scope)?;
        if call.is_some() {
            self.read_all(&item.shape)?;
        }
        Ok(Value::opaque(value.textual || call.is_some_and(|call| call.textual)))
    }

    /// `(x).name`, which selects a field or calls a function.
    pub(super) fn selection(&mut self, name: &str, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        self.attribute_call(name, true, scope).map(|_| Value::opaque(true))
    }

    fn bare_column(&mut self, name: &str, scope: &Scope<'_, 'c>) -> Verdict<Value> {
        // Set once the name may be one of the columns whose names we do not know.
        let mut doubt: Option<bool> = None;
        for level in scope.chain() {
            let items: Vec<_> = level.items.iter().filter(|item| !item.joined).collect();
            if let Some(value) = self.lookup(name, &items)? {
                self.referenced |= level.block;
                // A function's arguments are the outermost scope, and a table of the same name hides one.
                if level.parent.is_none()
                    && let Some(item) = self.item(&[name.to_owned()], scope)
                {
                    self.read_all(&item.shape)?;
                    return Ok(Value::opaque(value.textual || item.shape.is_textual()));
                }
                return Ok(doubt.map_or(value.clone(), |textual| Value::opaque(textual || value.textual)));
            }
            for value in items.iter().filter_map(|item| item.shape.unnamed()) {
                self.referenced |= level.block;
                doubt = Some(value.textual || doubt == Some(true));
            }
        }
        if let Some(item) = self.item(&[name.to_owned()], scope) {
            self.read_all(&item.shape)?;
            return Ok(Value::opaque(item.shape.is_textual() || doubt == Some(true)));
        }
        let output = |shape: &Shape| shape.fields.iter().any(|field| field.is(name)) || shape.unnamed().is_some();
        doubt.or(scope.outputs.is_some_and(output).then_some(true)).map(Value::opaque).ok_or_else(|| unknown(name))
    }

    fn lookup(&mut self, name: &str, items: &[&Item<'c>]) -> Verdict<Option<Value>> {
        let mut found = None;
        for item in items {
            self.spend(1 + item.shape.fields.len() / 16)?;
            for field in item.shape.fields.iter().filter(|field| field.is(name)) {
                let value = self.read(field)?;
                // Two matches are an error, unless ORDER BY means an output column.
                found = Some(if found.is_some() { Value::opaque(true) } else { value });
            }
        }
        if found.is_none() && is_system_column(name) && items.iter().any(|item| item.has_system_columns) {
            return Err(Refusal::new(Reason::SystemData, name));
        }
        Ok(found)
    }

    fn item<'s>(&mut self, qualifier: &[String], scope: &'s Scope<'s, 'c>) -> Option<&'s Item<'c>> {
        let matches = |found: &Name| match qualifier {
            [name] => found.name == *name,
            [schema, name] => found.name == *name && found.schema.as_ref() == Some(schema),
            _ => false,
        };
        scope.chain().find_map(|level| {
            let item = level.items.iter().find(|item| item.name.as_ref().is_some_and(matches))?;
            self.referenced |= level.block;
            Some(item)
        })
    }

    /// The columns of `*` or `t.*`.
    pub(super) fn star(&mut self, qualifier: &[String], scope: &Scope<'_, 'c>) -> Verdict<Shape<'c>> {
        let items = if qualifier.is_empty() {
            scope.items.iter().filter(|item| !item.joined).collect()
        } else {
            vec![self.item(qualifier, scope).ok_or_else(|| unknown(&qualifier.join(".")))?]
        };
        let mut shape = Shape::default();
        for item in items {
            self.read_all(&item.shape)?;
            shape.append(item.shape.clone());
        }
        Ok(shape)
    }

    pub(super) fn read_all(&mut self, shape: &Shape<'c>) -> Verdict<()> {
        self.spend(shape.fields.len())?;
        shape.fields.iter().try_for_each(|field| self.read(field).map(drop))
    }

    /// Applies an alias's list of column names.
    pub(super) fn rename(&mut self, shape: &mut Shape<'c>, alias: &Alias) -> Verdict<()> {
        if shape.rest.is_some() && !alias.columns.is_empty() {
            self.read_all(shape)?;
            let value = Value::opaque(shape.is_textual());
            let fields = alias.columns.iter().map(|name| Field::computed(Some(name), value.clone())).collect();
            *shape = Shape { fields, rest: Some(value) };
        }
        for (field, name) in shape.fields.iter_mut().zip(&alias.columns) {
            field.name = Some(Rc::from(name.as_str()));
        }
        Ok(())
    }
}

impl Shape<'_> {
    pub fn append(&mut self, other: Self) {
        self.fields.extend(other.fields);
        if let Some(rest) = other.rest {
            self.rest.get_or_insert_default().textual |= rest.textual;
        }
    }
}
