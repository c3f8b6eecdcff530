//! `SHOW CACHE LAST`.

use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::{Last, Outcome, Rows};
use pglarder_sql::Refusal;

use super::Columns;
use crate::metrics::outcome_label;

pub(super) const COLUMNS: Columns =
    &[("outcome", Text), ("reason", Text), ("detail", Text), ("microseconds", Integer), ("age_ms", Integer)];

/// No row before the session's first statement.
pub(super) fn run(last: Option<&Last>) -> Rows {
    let row = |last: &Last| {
        let refusal = match last.outcome {
            Outcome::Bypass(reason) => Some(Refusal::new(reason, &last.detail)),
            _ => None,
        };
        vec![
            Some(outcome_label(last.outcome).to_owned()),
            refusal.as_ref().map(|refusal| refusal.reason.label().to_owned()),
            refusal.as_ref().map(Refusal::to_string),
            Some(last.took.as_micros().to_string()),
            last.age.map(|age| age.as_millis().to_string()),
        ]
    };
    last.map(row).into_iter().collect()
}
