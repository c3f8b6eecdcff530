//! The state of one analysis, its limits, and the way into definitions.

use std::collections::BTreeSet;

use super::Verdict;
use super::built_in::{FLOAT4, FLOAT8, TIME, TIMETZ, TSQUERY, XML, is_catalog_reference, is_temporary_schema};
use super::facts::{self, Facts};
use super::parse::{parse, too_deep};
use super::scope::{Field, Item, Rows, Scope, Value};
use super::syntax::{Name, Statement};
use crate::catalog::{Cast, Catalog, Missing, Named, Relation, Type, is_built_in};
use crate::{Kind, Literal, Plan, Reason, Refusal};

const MAX_DEPTH: usize = 400;
/// In the template and all the definitions that it leads to.
const MAX_TOKENS: usize = 200_000;
/// In expressions visited, and columns and conditions copied.
const MAX_WORK: usize = 500_000;

/// Where a statement's text came from.
pub(super) struct Origin<'a> {
    pub path: &'a [String],
    pub binding: Binding,
    /// A definition's literals. The template's are not known.
    pub constants: Option<&'a [Vec<Literal>]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binding {
    /// The path is the session's.
    Session,
    /// The path is a function's own, and PostgreSQL will skip the schemas in it that the role may not use.
    Declared,
    /// The server printed it, with a schema on every name that is not built in.
    Printed,
}

/// Something that is being expanded, and so need not be again if it refers to itself.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Active {
    Cte(usize),
    Function(u32, Vec<String>),
    Policies(u32, Vec<String>),
    Domain(u32),
}

/// Things that matter only in combination.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Note {
    Time,
    ZoneOfUnknownType,
    Float,
    Sum,
    Populate,
    CheckedDomain,
}

pub(super) struct Walk<'c> {
    pub catalog: &'c Catalog,
    /// The casts that could apply and are not immutable.
    pub unsafe_casts: Vec<&'c Cast>,
    pub missing: Missing,
    pub plan: Plan,
    /// For each use, its relation and what holds whenever one of its rows matters.
    pub uses: Vec<(&'c Relation, Facts)>,
    /// The search path of the code that is running, which a view does not change.
    pub running_path: (Vec<String>, Binding),
    pub active: Vec<Active>,
    pub expanded_ctes: BTreeSet<usize>,
    pub notes: BTreeSet<Note>,
    /// How many query blocks are open, and sets of them as bits.
    pub blocks: u32,
    pub referenced: u64,
    pub aggregated: u64,
    depth: usize,
    tokens: usize,
    work: usize,
}

impl<'c> Walk<'c> {
    pub fn new(catalog: &'c Catalog, path: &[String], unsafe_casts: Vec<&'c Cast>) -> Self {
        Self {
            catalog,
            unsafe_casts,
            missing: Missing::default(),
            plan: Plan::default(),
            uses: Vec::new(),
            running_path: (path.to_vec(), Binding::Session),
            active: Vec::new(),
            expanded_ctes: BTreeSet::new(),
            notes: BTreeSet::new(),
            blocks: 0,
            referenced: 0,
            aggregated: 0,
            depth: 0,
            tokens: MAX_TOKENS,
            work: MAX_WORK,
        }
    }

    pub fn template(&mut self, template: &[u8], path: &[String]) -> Verdict<Plan> {
        let statement = parse(template, &mut self.tokens)?;
        self.statement(&statement, &Origin { path, binding: Binding::Session, constants: None }, &[])?;
        self.check_casts(None)?;
        // A time is converted by way of timetz, with the zone's offset as of today.
        self.plan.on_clock |= self.notes.contains(&Note::Time) && self.notes.contains(&Note::ZoneOfUnknownType);
        if self.notes.contains(&Note::Populate) && self.notes.contains(&Note::CheckedDomain) {
            return Err(Refusal::new(Reason::Function, "populating a record that may have a domain's constraints"));
        }
        if self.uses.is_empty() {
            return Err(Reason::NoTable.into());
        }
        let mut plan = std::mem::take(&mut self.plan);
        plan.order_sensitive |= self.notes.contains(&Note::Float) && self.notes.contains(&Note::Sum);
        for (index, (table_use, (_, facts))) in plan.uses.iter_mut().zip(self.uses.drain(..)).enumerate() {
            (table_use.partners, table_use.conditions) = facts::conclude(index, facts);
        }
        Ok(plan)
    }

    fn statement(&mut self, statement: &Statement, origin: &Origin, items: &[Item<'c>]) -> Verdict<Rows<'c>> {
        self.plan.on_clock |= statement.on_clock;
        let rows = self.query(&statement.query, &Scope::root(origin, items))?;
        statement.operators.iter().try_for_each(|name| self.operator(name, origin, false))?;
        statement.implied.iter().try_for_each(|name| self.operator(&Name::bare(name), origin, true))?;
        Ok(rows)
    }

    /// Walks a definition that the server printed. It can refer to `items`.
    pub fn printed(&mut self, sql: &str, items: &[Item<'c>]) -> Verdict<Rows<'c>> {
        self.definition(sql, &["pg_catalog".to_owned()], Binding::Printed, items)
    }

    pub fn definition(
        &mut self,
        sql: &str,
        path: &[String],
        binding: Binding,
        items: &[Item<'c>],
    ) -> Verdict<Rows<'c>> {
        self.spend(1 + sql.len() / 16)?;
        let mut rows = Rows::default();
        for (kind, template, constants) in crate::scan_definition(sql)? {
            if kind != Kind::Select {
                return Err(Refusal::new(Reason::NotSelect, "a view, policy or function that locks or writes"));
            }
            // A stored expression's literals were converted once and for all. A string body's are at each call.
            let clock = |literal: &Literal| matches!(literal, Literal::String(text) if crate::mentions_clock(text));
            self.plan.on_clock |= binding != Binding::Printed && constants.iter().flatten().any(clock);
            let statement = parse(&template, &mut self.tokens)?;
            let origin = Origin { path, binding, constants: Some(&constants) };
            rows = self.nested(|walk| walk.statement(&statement, &origin, items))?;
        }
        Ok(rows)
    }

    pub fn spend(&mut self, work: usize) -> Verdict<()> {
        self.work = self.work.checked_sub(work).ok_or_else(|| Refusal::new(Reason::TooComplex, "too much work"))?;
        Ok(())
    }

    pub fn nested<T>(&mut self, walk: impl FnOnce(&mut Self) -> Verdict<T>) -> Verdict<T> {
        self.spend(1)?;
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let result = walk(self);
        self.depth -= 1;
        result
    }

    /// Runs `walk` unless `what` is being expanded already.
    pub fn once<T>(&mut self, what: Active, walk: impl FnOnce(&mut Self) -> Verdict<T>) -> Verdict<Option<T>> {
        if self.active.contains(&what) {
            return Ok(None);
        }
        self.active.push(what);
        let result = self.nested(walk);
        self.active.pop();
        result.map(Some)
    }

    /// Records that `uses` matter only where `facts` hold.
    pub fn narrow(&mut self, uses: std::ops::Range<usize>, facts: &Facts) -> Verdict<()> {
        self.spend(uses.len().saturating_mul(facts.size()))?;
        for (_, known) in self.uses.get_mut(uses).unwrap_or_default() {
            known.uses.extend(&facts.uses);
            // The same conditions arrive again from each enclosing block.
            let old = known.conditions.len();
            for condition in &facts.conditions {
                if !known.conditions.iter().take(old).any(|known| known == condition) {
                    known.conditions.push(condition.clone());
                }
            }
        }
        Ok(())
    }

    pub fn read(&mut self, field: &Field<'c>) -> Verdict<Value> {
        if let Some((index, attribute)) = field.stored
            && let (Some(table_use), Some((relation, _))) = (self.plan.uses.get_mut(index), self.uses.get(index))
        {
            table_use.columns.insert(attribute.name.clone());
            // The stream leaves a generated column out, so only the others can show that it changed.
            if attribute.generated {
                table_use.columns.extend(relation.columns.iter().map(|column| column.name.clone()));
            }
            let parts = self.catalog.type_parts(attribute.type_oid).unwrap_or_default();
            table_use.inexact |= parts.iter().any(|part| may_print_alike(part));
            self.see_type(attribute.type_oid)?;
            if holds_constraints(&parts) {
                self.convert(attribute.type_oid, false)?;
            }
        }
        Ok(field.value.clone())
    }

    pub fn type_parts(&self, oid: u32) -> Verdict<Vec<&'c Type>> {
        self.catalog.type_parts(oid).ok_or_else(|| Refusal::new(Reason::UnknownName, "a type"))
    }

    /// Takes note that values of a type are about.
    pub fn see_type(&mut self, oid: u32) -> Verdict<()> {
        let parts = self.type_parts(oid)?;
        if !is_built_in(oid) && parts.iter().all(|part| part.checks.is_empty()) {
            self.plan
                .plain_types
                .extend(parts.iter().flat_map(|part| [part.oid, part.array]).filter(|oid| !is_built_in(*oid)));
        }
        self.plan.user_code |= holds_constraints(&parts);
        for part in parts {
            if !part.checks.is_empty() {
                self.notes.insert(Note::CheckedDomain);
            }
            // The planner calls a range's functions.
            self.plan.user_code |= part.kind == b'r' && !is_built_in(part.oid);
            match part.oid {
                TIMETZ => self.plan.on_clock = true,
                TIME => drop(self.notes.insert(Note::Time)),
                FLOAT4 | FLOAT8 => drop(self.notes.insert(Note::Float)),
                oid if is_built_in(oid) && is_catalog_reference(&part.name) => {
                    return Err(Refusal::new(Reason::SystemData, &part.name));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn is_textual(&self, oid: u32) -> bool {
        self.catalog.type_parts(oid).is_none_or(|parts| parts.iter().any(|part| matches!(part.category, b'S' | b'P')))
    }

    pub fn named(&mut self, name: &Name) -> Verdict<&'c Named> {
        if name.schema.as_deref().is_some_and(is_temporary_schema) {
            return Err(Refusal::new(Reason::Temporary, &name.name));
        }
        self.catalog.named(&name.name).ok_or_else(|| {
            self.missing.names.insert(name.name.clone());
            Refusal::new(Reason::UnknownName, &name.name)
        })
    }

    /// The one relation or type that a name means.
    pub fn resolve<T>(&mut self, name: &Name, origin: &Origin, find: impl Fn(&str) -> Option<T>) -> Verdict<T> {
        if name.schema.is_none() && origin.binding != Binding::Printed {
            self.plan.names.insert(name.name.clone());
        }
        let schemas = name.schema.as_ref().map_or(origin.path, std::slice::from_ref);
        let mut found = schemas.iter().filter_map(|schema| find(schema));
        let first = found.next().filter(|_| origin.binding != Binding::Declared || found.next().is_none());
        first.ok_or_else(|| Refusal::new(Reason::UnknownName, &name.name))
    }
}

/// Whether these are the parts of a container with a constrained domain in it. Reading a literal that is compared
/// with one runs the constraints.
pub(super) fn holds_constraints(parts: &[&Type]) -> bool {
    parts.iter().skip_while(|part| part.kind == b'd').any(|part| !part.checks.is_empty())
}

impl Origin<'_> {
    /// Whether a function or operator in `schema` is a candidate for `name`.
    pub fn sees(&self, name: &Name, schema: &str) -> bool {
        name.schema.as_ref().map_or(self.path, std::slice::from_ref).iter().any(|visible| visible == schema)
    }
}

/// Whether two of its values can have one text. Nothing tells that of an extension's type, unless it is a string.
fn may_print_alike(part: &Type) -> bool {
    let from_extension = part.kind == b'b' && !is_built_in(part.oid) && !matches!(part.category, b'A' | b'S');
    from_extension || matches!(part.oid, XML | TSQUERY)
}
