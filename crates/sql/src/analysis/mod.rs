//! Decides what a template can do and what its result depends on. Whatever it cannot prove, it refuses or leaves out.

mod built_in;
mod call;
mod condition;
mod effect;
mod expr;
mod facts;
mod from;
mod join;
mod parse;
mod query;
mod scope;
mod shape;
mod syntax;
mod walk;

use std::sync::Arc;

use crate::catalog::{Catalog, Missing};
use crate::{Effect, Plan, Reason, Refusal};

type Verdict<T> = Result<T, Refusal>;

#[derive(Clone, Debug)]
pub struct Analysis {
    pub effect: Effect,
    /// The most that it can do, whatever its names turn out to mean.
    pub effect_on_any_path: Effect,
    /// A function may call another under a role or settings of its own, and the server then keep the plan of that call.
    pub switches_context: bool,
    pub plan: Result<Plan, Refusal>,
}

impl Analysis {
    pub fn refused(effect: Effect, refusal: Refusal) -> Self {
        Self { effect, effect_on_any_path: effect, switches_context: false, plan: Err(refusal) }
    }
}

impl Plan {
    /// Whether a parameter may be declared as of this type. The analysis sees only the types that the text leads to.
    pub fn takes_parameter(&self, type_oid: u32) -> bool {
        built_in::is_self_contained(type_oid) || self.plain_types.contains(&type_oid)
    }
}

/// Analyses the template of a [`Kind::Select`](crate::Kind::Select), for any role.
///
/// `search_path` is `current_schemas(true)` without the temporary schema. It needs at most a 16 MiB stack. After an
/// error, load what is missing into the catalog and call it again: each level of definitions takes one more round.
pub fn analyse(template: &[u8], search_path: &[String], catalog: &Catalog) -> Result<Analysis, Missing> {
    let reach = effect::reach(template, false, catalog)?;
    if !reach.complete {
        return Ok(Analysis::refused(reach.effect, Refusal::new(Reason::TooComplex, "too many names")));
    }
    let mut walk = walk::Walk::new(catalog, search_path, reach.casts);
    walk.plan.user_code = reach.users_cast;
    let plan = walk.template(template, search_path);
    if !walk.missing.is_empty() {
        return Err(walk.missing);
    }
    let plan = plan.map(|plan| Plan { shape: shape::of(template, search_path, catalog).map(Arc::new), ..plan });
    // A walk that got to the end has seen all that runs, whatever else has the same names.
    let harmless = matches!(plan, Ok(_) | Err(Refusal { reason: Reason::NoTable, .. }));
    let effect = if harmless { Effect::Reads } else { reach.effect };
    Ok(Analysis { effect, effect_on_any_path: reach.effect, switches_context: reach.switches_context, plan })
}

/// The effect of a [`Kind::Data`](crate::Kind::Data) statement, by its names alone and in every schema.
pub fn effect(template: &[u8], catalog: &Catalog) -> Result<Analysis, Missing> {
    let effect::Reach { effect, switches_context, .. } = effect::reach(template, true, catalog)?;
    Ok(Analysis { switches_context, ..Analysis::refused(effect, Reason::NotSelect.into()) })
}

/// Whether a function's string body has the same tokens under either `standard_conforming_strings`.
fn lexes_one_way(body: &str) -> bool {
    !body.contains('\\')
}
