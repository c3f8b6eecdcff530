//! Walks the entries of a FROM clause.

use std::rc::Rc;
use std::sync::Arc;

use super::Verdict;
use super::facts::Facts;
use super::scope::{Field, Item, Rows, Scope, Shape, Value};
use super::syntax::{Alias, Call, Factor, FactorKind, Name};
use super::walk::{Active, Walk};
use crate::catalog::{Attribute, Relation, RelationKind};
use crate::{Column, Domain, Reason, Refusal, Storage, TableUse};

const MAX_USES: usize = 256;

/// What an entry of a FROM clause adds to its block.
pub(super) struct Entry<'c> {
    /// Only the last is not inside a join.
    pub items: Vec<Item<'c>>,
    pub facts: Facts,
}

impl<'c> Entry<'c> {
    fn single(name: Option<Name>, Rows { shape, facts }: Rows<'c>, has_system_columns: bool) -> Self {
        Self { items: vec![Item { name, shape, joined: false, has_system_columns }], facts }
    }
}

impl<'c> Walk<'c> {
    /// `lateral` is `outer` with the entries to the left of this one.
    pub(super) fn factor(
        &mut self,
        Factor { kind, alias }: &Factor,
        outer: &Scope<'_, 'c>,
        lateral: &Scope<'_, 'c>,
    ) -> Verdict<Entry<'c>> {
        let mut entry = match kind {
            FactorKind::Relation { name, only } => self.relation(name, *only, outer)?,
            FactorKind::Derived { query, lateral: sees_left } => {
                Entry::single(None, self.query(query, if *sees_left { lateral } else { outer })?, false)
            }
            FactorKind::Function(call) => self.table_function(call, alias.as_ref(), lateral)?,
            FactorKind::Joined(first, joins) => self.nested(|walk| walk.joins(first, joins, outer, lateral))?,
        };
        if let Some(alias) = alias
            && let Some(mut item) = entry.items.pop()
        {
            item.name = Some(Name::bare(&alias.name));
            self.rename(&mut item.shape, alias)?;
            entry.items = vec![item];
        }
        Ok(entry)
    }

    fn table_function(&mut self, call: &Call, alias: Option<&Alias>, scope: &Scope<'_, 'c>) -> Verdict<Entry<'c>> {
        let mut shape = Shape::open(self.call(call, scope)?.textual);
        if let Some(Alias { name: _, columns, types }) = alias.filter(|alias| !alias.types.is_empty()) {
            shape.rest = None;
            for (name, type_name) in columns.iter().zip(types) {
                // The function may make these columns out of strings.
                let oid = self.type_named(type_name, scope.origin)?;
                self.convert(oid, true)?;
                shape.fields.push(Field::computed(Some(name), Value::opaque(self.is_textual(oid))));
            }
        }
        Ok(Entry::single(Some(Name::bare(&call.name.name)), Rows { shape, facts: Facts::default() }, false))
    }

    fn relation(&mut self, name: &Name, only: bool, scope: &Scope<'_, 'c>) -> Verdict<Entry<'c>> {
        for home in scope.chain().filter(|_| name.schema.is_none()) {
            if let Some((position, cte)) = home.ctes.iter().enumerate().find(|(_, cte)| cte.alias.name == name.name) {
                return Ok(Entry::single(Some(name.clone()), self.cte(cte, position, home)?, false));
            }
        }
        let relations = &self.named(name)?.relations;
        let relation =
            self.resolve(name, scope.origin, |schema| relations.iter().find(|r| r.table.schema == schema))?;
        let rows = match &relation.kind {
            RelationKind::System => return Err(Refusal::new(Reason::SystemData, &name.name)),
            RelationKind::Table => self.table(relation, only)?,
            RelationKind::View(sql) => self.view(relation, sql)?,
        };
        let name = Name::qualified(&relation.table.schema, &name.name);
        Ok(Entry::single(Some(name), rows, relation.kind == RelationKind::Table))
    }

    fn view(&mut self, view: &'c Relation, sql: &str) -> Verdict<Rows<'c>> {
        let Rows { shape, facts } = self.printed(sql, &[])?;
        let aligned = shape.rest.is_none() && shape.fields.len() == view.columns.len();
        let mut values = shape.fields.into_iter().filter(|_| aligned).map(|field| field.value);
        let mut fields = Vec::new();
        for column in &view.columns {
            let value = Value { textual: self.is_textual(column.type_oid), ..values.next().unwrap_or_default() };
            fields.push(Field::computed(Some(&column.name), value));
        }
        Ok(Rows { shape: Shape { fields, rest: None }, facts })
    }

    fn table(&mut self, relation: &'c Relation, only: bool) -> Verdict<Rows<'c>> {
        let index = self.uses.len();
        if index == MAX_USES {
            return Err(Refusal::new(Reason::TooComplex, "too many tables"));
        }
        self.spend(relation.columns.len() + relation.descendants.len())?;
        let family = std::iter::once(&relation.table).chain(relation.descendants.iter().filter(|_| !only));
        self.plan.uses.push(TableUse {
            table: Arc::clone(&relation.table),
            only,
            sources: family.filter(|table| table.storage != Storage::Partitioned).cloned().collect(),
            columns: std::collections::BTreeSet::new(),
            inexact: false,
            partners: Vec::new(),
            conditions: Vec::new(),
        });
        self.plan.user_code |= relation.user_code;
        self.uses.push((relation, Facts::default()));
        let fields = relation.columns.iter().map(|attribute| self.field(index, attribute)).collect();
        let shape = Shape { fields, rest: None };
        if !relation.policies.is_empty() {
            self.policies(relation, &shape)?;
        }
        Ok(Rows { shape, facts: Facts::of(index) })
    }

    fn field(&self, table_use: usize, attribute: &'c Attribute) -> Field<'c> {
        // IS NULL on a composite asks about its fields.
        let column = self.catalog.base_type(attribute.type_oid).filter(|base| base.kind != b'c').map(|base| {
            let domain = if base.kind == b'e' { Some(Domain::Label) } else { Domain::of(base.oid) };
            let domain = domain.filter(|_| attribute.deterministic);
            Rc::new(Column { table_use, name: attribute.name.clone(), type_oid: base.oid, domain })
        });
        let value = Value { column, nullable: false, textual: self.is_textual(attribute.type_oid) };
        Field { stored: Some((table_use, attribute)), ..Field::computed(Some(&attribute.name), value) }
    }

    /// A policy may not apply to the role, so it adds dependencies and never a condition on its table.
    fn policies(&mut self, relation: &'c Relation, shape: &Shape<'c>) -> Verdict<()> {
        let mut rows = Rows { shape: shape.clone(), facts: Facts::default() };
        rows.seal();
        let name = Name::qualified(&relation.table.schema, &relation.table.name);
        let items = Entry::single(Some(name), rows, true).items;
        let expanded = self.once(Active::Policies(relation.table.oid, self.running_path.0.clone()), |walk| {
            relation.policies.iter().try_for_each(|sql| walk.printed(sql, &items).map(drop))
        })?;
        // A policy led back to its own table. Its other tables are known already, but not yet its columns.
        if expanded.is_none()
            && let Some(table_use) = self.plan.uses.last_mut()
        {
            table_use.columns.extend(relation.columns.iter().map(|column| column.name.clone()));
        }
        Ok(())
    }
}
