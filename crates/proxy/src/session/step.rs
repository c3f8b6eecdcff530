//! What running a piece of SQL can do to the session.

use std::hash::BuildHasher;
use std::sync::Arc;

use pglarder_invalidate::{Database, SearchPath, Template};
use pglarder_sql::{Kind, Reason, Refusal, Statement};

use super::Session;
use super::queue::Weight;

const RECENT_TEMPLATES: usize = 64;
/// A text of more statements than this counts as unknown.
const MAX_STEPS: usize = 256;

#[derive(Clone)]
pub(super) enum Step {
    /// A query, with its template unless the cache cannot analyse it just now.
    Select(Option<Arc<Template>>),
    Data(Option<Arc<Template>>),
    Other(Kind),
}

#[derive(Clone)]
pub(super) enum Steps {
    One(Step),
    Many(Vec<Step>),
}

impl Steps {
    /// For a text that we could not read.
    pub(super) const UNKNOWN: Self = Self::One(Step::Other(Kind::Utility));

    pub(super) fn as_slice(&self) -> &[Step] {
        match self {
            Self::One(step) => std::slice::from_ref(step),
            Self::Many(steps) => steps,
        }
    }

    pub(super) fn kinds(&self) -> impl Iterator<Item = &Kind> {
        self.as_slice().iter().filter_map(|step| if let Step::Other(kind) = step { Some(kind) } else { None })
    }

    pub(super) fn weight(&self) -> Weight {
        let brief = |step: &Step| {
            !matches!(
                step,
                Step::Select(_)
                    | Step::Data(_)
                    | Step::Other(
                        Kind::Opaque | Kind::Utility | Kind::Exclusive { .. } | Kind::Unkey { .. } | Kind::Admin(_)
                    )
            )
        };
        if self.as_slice().iter().all(brief) { Weight::Brief } else { Weight::Heavy }
    }

    /// Whether it is a read that leaves plans behind which were made under another context.
    pub(super) fn switches_context(&self) -> bool {
        matches!(self, Self::One(Step::Select(Some(template)))
            if template.verdict().is_some_and(|verdict| verdict.switches_context))
    }

    /// Whether it visibly changes a setting, which the server reports only at the end of the batch.
    pub(super) fn sets(&self) -> bool {
        self.kinds()
            .any(|kind| matches!(kind, Kind::Set | Kind::ResetAll | Kind::DiscardAll | Kind::Opaque | Kind::Utility))
    }
}

/// The templates that this session used last, so that a hit takes no lock which all sessions share.
#[derive(Default)]
pub(super) struct Templates {
    /// Each text has a pair of places.
    recent: Vec<[Option<Arc<Template>>; 2]>,
    hasher: foldhash::fast::FixedState,
}

impl Templates {
    pub(super) fn find(
        &mut self,
        database: &Database,
        text: &[u8],
        path: Option<&SearchPath>,
    ) -> Result<Arc<Template>, Refusal> {
        self.recent.resize(RECENT_TEMPLATES, [None, None]);
        let place = usize::from(self.hasher.hash_one(text).to_le_bytes()[7]) % RECENT_TEMPLATES;
        let pair = self.recent.get_mut(place).ok_or(Reason::Analysing)?;
        if let Some(template) = pair.iter().flatten().find(|template| template.is(text, path)) {
            return Ok(Arc::clone(template));
        }
        let template = database.template(text, path)?;
        pair.swap(0, 1);
        pair[0] = Some(Arc::clone(&template));
        Ok(template)
    }
}

impl Session {
    pub(super) fn step(&mut self, statement: Statement<'_>) -> Step {
        let mut find = |path| {
            let template = self.templates.find(&self.database, statement.template, path).ok();
            template.filter(|template| !self.tracker.may_name_temporary(template))
        };
        match statement.kind {
            Kind::Select => Step::Select(find(Some(self.tracker.path()))),
            Kind::Data => Step::Data(find(None)),
            kind => Step::Other(kind.clone()),
        }
    }

    pub(super) fn steps<'a>(&mut self, count: usize, mut statements: impl Iterator<Item = Statement<'a>>) -> Steps {
        match count {
            1 => statements.next().map_or(Steps::UNKNOWN, |statement| Steps::One(self.step(statement))),
            0..=MAX_STEPS => Steps::Many(statements.map(|statement| self.step(statement)).collect()),
            _ => Steps::UNKNOWN,
        }
    }
}

/// Why a statement that is no candidate for the cache is relayed.
pub(super) fn reason(statement: Statement<'_>) -> Reason {
    match statement.kind {
        Kind::Select => Reason::Protocol,
        _ => statement.refusal.unwrap_or(Reason::NotSelect),
    }
}
