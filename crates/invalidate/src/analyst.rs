//! Analyses new templates, one at a time and away from the relay.

use std::convert::Infallible;
use std::sync::Arc;

use pglarder_sql::{Analysis, Catalog, Effect, Missing, Plan, Reason, Refusal, Storage};
use pglarder_store::{Doomed, Group, Tags};
use pglarder_upstream::{Error, catalog};
use tokio::sync::{Mutex, oneshot};
use tokio_postgres::Client;

use crate::{Cause, Database, Options, Template, Verdict};

const STACK: usize = 16 << 20;
const MAX_CATALOG: usize = 16 << 20;
/// Each round loads one more level of views, policies and function bodies.
const MAX_ROUNDS: usize = 64;

pub(crate) async fn run(database: &Database, client: &Mutex<Client>) -> Result<Infallible, Error> {
    let (mut catalog, mut epoch) = (Catalog::default(), database.epoch());
    loop {
        let template = database.until(|state| state.registry.next_to_analyse()).await;
        if template.epoch() != epoch || catalog.weight() > MAX_CATALOG {
            (catalog, epoch) = (Catalog::default(), template.epoch());
        }
        match analyse(&template, &mut catalog, client).await {
            Ok(Analysis { effect, effect_on_any_path, switches_context, plan }) => {
                let plan = plan.and_then(|plan| vet(plan, &database.shared.options()));
                let group = plan.map(|plan| Group::new(Tags::new(Arc::new(plan))));
                let verdict = Verdict { effect, effect_on_any_path, switches_context, group };
                let mut doomed = Doomed::default();
                database.update(|state| state.registry.settle(&template, verdict, &mut doomed));
                database.shared.reclaim(Cause::Templates, doomed);
            }
            // Usually a lock on something that a view reads. Until the next try, nobody waits for this template.
            Err(error) if error.as_db_error().is_some() && !client.lock().await.is_closed() => {
                tracing::debug!(database = ?database.name(), error = %Error::from(error), "could not read the catalog");
                database.update(|state| state.registry.forget(&template));
            }
            Err(error) => return Err(error.into()),
        }
    }
}

async fn analyse(
    template: &Arc<Template>,
    known: &mut Catalog,
    client: &Mutex<Client>,
) -> Result<Analysis, tokio_postgres::Error> {
    for _ in 0..MAX_ROUNDS {
        match attempt(Arc::clone(template), known).await {
            Some(Ok(analysis)) => return Ok(analysis),
            Some(Err(missing)) => known.extend(catalog::load(&*client.lock().await, &missing).await?),
            None => break,
        }
    }
    Ok(Analysis::refused(Effect::Anything, Reason::TooComplex.into()))
}

/// On a thread of its own, for the parser's stack. `None` if that thread failed.
async fn attempt(template: Arc<Template>, known: &mut Catalog) -> Option<Result<Analysis, Missing>> {
    let (catalog, (sender, receiver)) = (std::mem::take(known), oneshot::channel());
    let work = move || {
        let outcome = match &template.path {
            Some(path) => pglarder_sql::analyse(&template.text, path, &catalog),
            None => pglarder_sql::effect(&template.text, &catalog),
        };
        drop(sender.send((catalog, outcome)));
    };
    std::thread::Builder::new().name("analysis".into()).stack_size(STACK).spawn(work).ok()?;
    let (catalog, outcome) = receiver.await.ok()?;
    *known = catalog;
    Some(outcome)
}

/// Refuses a plan with a table whose changes we would not see, or that the rules exclude.
fn vet(plan: Plan, options: &Options) -> Result<Plan, Refusal> {
    for table_use in &plan.uses {
        let refuse =
            |reason, table: &pglarder_sql::Table| Err(Refusal::new(reason, format!("{}.{}", table.schema, table.name)));
        if !options.tables.allows_table(&table_use.table) {
            return refuse(Reason::Excluded, &table_use.table);
        }
        let barred = crate::Rule { include: Vec::new(), exclude: options.tables.exclude.clone() };
        for source in &table_use.sources {
            match source.storage {
                _ if !barred.allows_table(source) => return refuse(Reason::Excluded, source),
                _ if options.validity_of(source, &table_use.table).is_some() => {}
                Storage::Keyless => return refuse(Reason::NoIdentity, source),
                Storage::Unstreamed => return refuse(Reason::NotStreamed, source),
                Storage::Keyed | Storage::Full | Storage::Materialized | Storage::Partitioned => {}
            }
        }
    }
    Ok(plan)
}
