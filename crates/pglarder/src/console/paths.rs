//! `SHOW CACHE PATHS`.

use std::cmp::Reverse;

use pglarder_predict::paths::{Source, Standing};
use pglarder_proxy::ColumnType::{Integer, Text};
use pglarder_proxy::{PathRule, Request, Rows};
use pglarder_sql::display;

use super::{Columns, row};
use crate::metrics::strategy_label;

pub(super) const COLUMNS: Columns = &[
    ("role", Text),
    ("after", Text),
    ("next", Text),
    ("parameters", Text),
    ("support", Integer),
    ("confidence_percent", Integer),
    ("state", Text),
    ("fetched", Integer),
    ("used", Integer),
    ("strategy", Text),
];

/// A pair that has been seen only once or twice is no path.
const MIN_SUPPORT: f32 = 2.0;

/// The rules that paid most come first.
pub(super) fn run(request: &Request) -> Rows {
    let describe = |rule: &PathRule| {
        let state = match rule.standing {
            Standing::Learning => "learning",
            Standing::On => "on",
            Standing::Off => "off",
        };
        let (support, confidence) = (format!("{:.0}", rule.support), format!("{:.0}", rule.confidence * 100.0));
        let (after, next, payoff) = (display(&rule.from), display(&rule.to), rule.payoff);
        let mut row = row([
            &rule.role,
            &after,
            &next,
            &sources(rule),
            &support,
            &confidence,
            &state,
            &payoff.fetched,
            &payoff.used,
        ]);
        row.push(payoff.strategy.map(|strategy| strategy_label(strategy).to_owned()));
        (Reverse(payoff.used), row)
    };
    let rules = request.predictor.rules(&request.database);
    let shown = rules.iter().filter(|rule| rule.support >= MIN_SUPPORT || rule.payoff.fetched > 0);
    let mut rows: Vec<_> = shown.map(describe).collect();
    rows.sort_unstable();
    rows.into_iter().map(|(_, row)| row).collect()
}

fn sources(rule: &PathRule) -> String {
    let described = rule.sources.iter().map(|(source, template)| {
        let what = match source {
            Source::Constant => "constant".to_owned(),
            Source::Parameter(index) => format!("parameter {}", index + 1),
            Source::Column(column) => format!("column {}", column + 1),
            Source::EachRow(column) => format!("column {} of each row", column + 1),
        };
        match template.as_ref().filter(|template| **template != rule.from) {
            Some(other) => format!("{what} of ({})", display(other)),
            None => what,
        }
    });
    described.collect::<Vec<_>>().join("; ")
}
