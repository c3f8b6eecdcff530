//! Resolves a plain query into its [`Shape`]. Any doubt, and anything that PostgreSQL would refuse, gives none.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::built_in::BPCHAR;
use super::condition::{flipped, is_comparison};
use super::parse::plain::{self, Argument, Mention, Predicate, Reference, Term};
use super::syntax::Name;
use crate::catalog::{Attribute, Catalog, Relation, RelationKind, is_built_in};
use crate::shape::{Field, FieldId, Scan, Shape, Sort, Test};
use crate::{Comparison, Domain, Operand, Storage};

const MAX_TABLES: usize = 8;
const MAX_TESTS: usize = 32;
const MAX_OUTPUTS: usize = 512;
const MAX_SORTS: usize = 16;

struct Entry<'a> {
    alias: &'a str,
    relation: &'a Relation,
    only: bool,
    /// Its index in the shape's tables.
    place: usize,
}

struct Resolver<'a> {
    catalog: &'a Catalog,
    path: &'a [String],
    /// In the order of the FROM clause.
    entries: Vec<Entry<'a>>,
    /// The columns that are equal to one value.
    pinned: BTreeSet<FieldId>,
}

/// For a template that has a plan, so that the catalog has all its names.
pub(super) fn of(template: &[u8], path: &[String], catalog: &Catalog) -> Option<Shape> {
    let tokens: Vec<_> = crate::tokens(template).collect();
    let plain = plain::parse(&tokens)?;
    let may_use = |name: &str| if name == "-" { template.contains(&b'-') } else { is_comparison(&Name::bare(name)) };
    let captured = catalog.globals()?.operators.iter().any(|operator| operator.captures && may_use(&operator.name));
    if captured
        || plain.tables.len() > MAX_TABLES
        || plain.predicates.len() > MAX_TESTS
        || plain.order.len() > MAX_SORTS
    {
        return None;
    }
    let mut resolver = Resolver { catalog, path, entries: Vec::new(), pinned: BTreeSet::new() };
    plain.tables.iter().try_for_each(|mention| resolver.enter(mention))?;
    let tables = resolver.arrange();
    let tests: Vec<_> = plain.predicates.iter().map(|(test, seen)| resolver.test(test, seen)).collect::<Option<_>>()?;

    let all = 0..tables.len();
    let mut outputs = Vec::new();
    for (reference, label) in &plain.outputs {
        for (entry, attribute) in resolver.find(reference, &all)? {
            outputs.push((label.unwrap_or(&attribute.name).to_owned(), resolver.field(entry, attribute)?));
            (outputs.len() <= MAX_OUTPUTS).then_some(())?;
        }
    }
    let mut order = Vec::new();
    for &(ref reference, descending, nulls_first) in &plain.order {
        // A bare name means an output before it means a table's column.
        let mut named = outputs.iter().filter(|(name, _)| reference.table.is_none() && reference.column == Some(name));
        let field = match named.next() {
            Some((_, first)) => named.all(|(_, other)| other == first).then(|| Arc::clone(first))?,
            None => resolver.column(reference, &all)?.0,
        };
        order.push(Sort { field, descending, nulls_first });
    }
    let count = |count: &Option<Argument>| count.as_ref().map_or(Some(None), |count| resolver.operand(count).map(Some));
    let sorted = order.iter().filter(|sort| sort.field.domain.is_some()).map(|sort| sort.field.id);
    Some(Shape {
        limit: count(&plain.limit)?,
        offset: count(&plain.offset)?,
        total: resolver.identifies(sorted.collect(), &tests),
        single: resolver.identifies(BTreeSet::new(), &tests),
        utf8: resolver.entries.iter().all(|entry| entry.relation.utf8),
        tables,
        tests,
        outputs: Some(outputs).filter(|outputs| !outputs.is_empty())?,
        order,
    })
}

impl<'a> Resolver<'a> {
    fn lookup<T>(&self, name: &Name, find: impl Fn(&str) -> Option<T>) -> Option<T> {
        name.schema.as_ref().map_or(self.path, std::slice::from_ref).iter().find_map(|schema| find(schema))
    }

    fn enter(&mut self, Mention { name, only, alias }: &'a Mention<'a>) -> Option<()> {
        let relations = &self.catalog.named(&name.name)?.relations;
        let relation = self.lookup(name, |schema| relations.iter().find(|found| found.table.schema == schema))?;
        let alias = alias.unwrap_or(&name.name);
        // A foreign table's tests may be evaluated elsewhere, by other rules.
        let local = relation.descendants.iter().chain([&relation.table]).all(|t| t.storage != Storage::Unstreamed);
        let plain = relation.kind == RelationKind::Table && !relation.row_security && local;
        (plain && self.entries.iter().all(|entry| entry.alias != alias))
            .then(|| self.entries.push(Entry { alias, relation, only: *only, place: 0 }))
    }

    fn arrange(&mut self) -> Vec<Scan> {
        let mut entries: Vec<_> = self.entries.iter_mut().collect();
        entries.sort_by_key(|entry| (entry.relation.table.oid, entry.only));
        let scan = |(place, entry): (usize, &mut Entry)| {
            entry.place = place;
            Scan { table: Arc::clone(&entry.relation.table), only: entry.only }
        };
        entries.into_iter().enumerate().map(scan).collect()
    }

    /// The columns of a star, or the one column of a name.
    fn find(&self, reference: &Reference, visible: &Range<usize>) -> Option<Vec<(&Entry<'a>, &'a Attribute)>> {
        let entries = self.entries.get(visible.clone())?.iter();
        let found: Vec<_> = entries
            .filter(|entry| reference.table.is_none_or(|alias| alias == entry.alias))
            .flat_map(|entry| entry.relation.columns.iter().map(move |attribute| (entry, attribute)))
            .filter(|(_, attribute)| reference.column.is_none_or(|name| name == attribute.name))
            .collect();
        (found.len() == 1 || (reference.column.is_none() && !found.is_empty())).then_some(found)
    }

    fn column(&self, reference: &Reference, visible: &Range<usize>) -> Option<(Arc<Field>, &'a Attribute)> {
        let &(entry, attribute) = self.find(reference, visible)?.first().filter(|_| reference.column.is_some())?;
        Some((self.field(entry, attribute)?, attribute))
    }

    fn field(&self, entry: &Entry, attribute: &Attribute) -> Option<Arc<Field>> {
        let base = self.catalog.base_type(attribute.type_oid)?;
        let (mut found, mut type_modifier) = (self.catalog.type_of(attribute.type_oid)?, attribute.modifier);
        while found.oid != base.oid {
            type_modifier = found.modifier;
            found = self.catalog.type_of(*found.parts.first()?)?;
        }
        // A domain over an enum has no operators.
        let labelled = base.kind == b'e' && base.oid == attribute.type_oid;
        let domain = if labelled { Some(Domain::Label) } else { Domain::of(base.oid) };
        Some(Arc::new(Field {
            id: FieldId { table: entry.place, number: attribute.number },
            name: attribute.name.clone(),
            type_oid: base.oid,
            type_len: base.len,
            type_modifier,
            domain: domain.filter(|_| attribute.deterministic),
            labels: base.labels.clone(),
        }))
    }

    fn operand(&self, argument: &Argument) -> Option<Operand> {
        let mut cast = None;
        if let Some(to) = &argument.cast {
            let types = || self.catalog.named(&to.name.name).into_iter().flat_map(|named| &named.types);
            let in_schema =
                |schema: &str| types().filter_map(|&oid| self.catalog.type_of(oid)).find(|t| t.schema == schema);
            let found = self.lookup(&to.name, in_schema)?;
            let oid = if to.array { found.array } else { found.oid };
            let casts = &self.catalog.globals()?.casts;
            let users = casts.iter().any(|cast| is_built_in(cast.source) && [oid, found.oid].contains(&cast.target));
            // Naming another schema takes a privilege on it.
            let open = to.name.schema.is_none() || is_built_in(oid);
            cast = Some((open && !to.modified && !users).then_some(oid)?);
        }
        Some(Operand { source: argument.source.clone(), cast, negated: argument.negated, array: argument.array })
    }

    fn test(&mut self, predicate: &Predicate, visible: &Range<usize>) -> Option<Test<Operand>> {
        let compares = |field: &Field, op| {
            field.is_ordered() || (field.domain.is_some() && matches!(op, Comparison::Eq | Comparison::Ne))
        };
        let (column, op, argument) = match predicate {
            Predicate::Null(column, negated) => {
                let (field, _) = self.column(column, visible)?;
                // IS NULL on a composite asks about its fields.
                return (self.catalog.type_of(field.type_oid)?.kind != b'c')
                    .then_some(Test::Null { field, negated: *negated });
            }
            Predicate::Compare(Term::Column(left), op, Term::Column(right)) => {
                let ((left, first), (right, second)) = (self.column(left, visible)?, self.column(right, visible)?);
                let alike = left.domain == right.domain
                    && first.collation == second.collation
                    && (left.type_oid == right.type_oid
                        || (left.domain != Some(Domain::Label) && ![left.type_oid, right.type_oid].contains(&BPCHAR)));
                let flip =
                    matches!(op, Comparison::Gt | Comparison::Ge) || (*op == Comparison::Eq && left.id > right.id);
                let (left, op, right) = if flip { (right, flipped(*op), left) } else { (left, *op, right) };
                return (alike && op != Comparison::Ne && compares(&left, op)).then_some(Test::Fields {
                    left,
                    op,
                    right,
                });
            }
            Predicate::Compare(Term::Column(column), op, Term::Argument(argument)) => (column, *op, argument),
            Predicate::Compare(Term::Argument(argument), op, Term::Column(column)) => (column, flipped(*op), argument),
            Predicate::Compare(Term::Argument(_), _, Term::Argument(_)) => return None,
        };
        let (field, _) = self.column(column, visible).filter(|(field, _)| compares(field, op))?;
        if op == Comparison::Eq && !argument.array && !argument.list {
            self.pinned.insert(field.id);
        }
        Some(Test::Compare { field, op, values: self.operand(argument)? })
    }

    /// Whether two rows of the result that agree on `known` are made of the same row of every table.
    fn identifies(&self, mut known: BTreeSet<FieldId>, tests: &[Test<Operand>]) -> bool {
        known.extend(&self.pinned);
        loop {
            let before = known.len();
            for test in tests {
                if let Test::Fields { left, op: Comparison::Eq, right } = test
                    && (known.contains(&left.id) || known.contains(&right.id))
                {
                    known.extend([left.id, right.id]);
                }
            }
            let mut all = true;
            for Entry { relation, only, place, .. } in &self.entries {
                let id = |number| FieldId { table: *place, number };
                // A key says nothing of the rows of a table that inherits.
                let holds = *only || relation.descendants.is_empty() || relation.table.storage == Storage::Partitioned;
                if holds && relation.keys.iter().any(|key| key.iter().all(|&number| known.contains(&id(number)))) {
                    known.extend(relation.columns.iter().map(|column| id(column.number)));
                } else {
                    all = false;
                }
            }
            if all || known.len() == before {
                return all;
            }
        }
    }
}
