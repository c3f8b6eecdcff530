//! The results, as Markdown that also reads well in a terminal.

use crate::flags::{Case, Kind, Protocol};

pub const MIB: f64 = 1024.0 * 1024.0;

pub struct Report {
    setup: String,
    pub figures: Vec<Figure>,
    pub rows: Vec<Row>,
}

/// One lane's rounds.
pub struct Row {
    pub case: Case,
    pub protocol: Protocol,
    pub kind: Kind,
    pub label: String,
    pub throughput: f64,
    /// The slowest round and the fastest.
    pub range: [f64; 2],
    pub p50: Option<f64>,
    pub p99: Option<f64>,
    pub hit_rate: Option<f64>,
    pub cpu: Option<f64>,
    pub resident: Option<u64>,
}

pub struct Figure {
    pub case: Case,
    pub protocol: Protocol,
    pub what: String,
    pub value: f64,
    /// With the space before it, if it takes one.
    pub unit: &'static str,
    pub target: Target,
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Under(f64),
    None,
}

impl Report {
    pub fn new(setup: String) -> Self {
        Self { setup, figures: Vec::new(), rows: Vec::new() }
    }

    pub fn tables(&self) -> String {
        let rows = ["Case", "Protocol", "Contender", "Per second", "Range", "p50 ms", "p99 ms", "Hits", "CPU", "MiB"];
        let rows = table(rows, self.rows.iter().map(Row::cells));
        let figures = ["Case", "Protocol", "Figure", "Measured", "Target", "Verdict"];
        let figures = table(figures, self.figures.iter().map(Figure::cells));
        format!("## Setup\n\n{}\n## Measurements\n\n{rows}\n## Targets\n\n{figures}", self.setup)
    }

    pub fn page(&self, chart: &str) -> String {
        let chart = format!("![Transactions per second of each contender, by case and protocol]({chart})");
        let origin = "`scripts/bench --write` writes this page.";
        format!("# Benchmark results\n\n{origin}\n\n{chart}\n\n{}\n{}", self.tables(), include_str!("method.md"))
    }
}

impl Row {
    fn cells(&self) -> [String; 10] {
        let milliseconds = |time: Option<f64>| time.map(|time| format!("{time:.3}")).unwrap_or_default();
        [
            self.case.to_string(),
            self.protocol.to_string(),
            self.label.clone(),
            thousands(self.throughput),
            self.range.map(thousands).join("–"),
            milliseconds(self.p50),
            milliseconds(self.p99),
            self.hit_rate.map(|share| format!("{:.1}%", share * 100.0)).unwrap_or_default(),
            self.cpu.map(|share| format!("{:.0}%", share * 100.0)).unwrap_or_default(),
            self.resident.map(|bytes| format!("{:.0}", bytes as f64 / MIB)).unwrap_or_default(),
        ]
    }
}

impl Figure {
    fn cells(&self) -> [String; 6] {
        let Self { value, unit, .. } = *self;
        let verdict = |met| if met { "met" } else { "**missed**" };
        let (target, verdict) = match self.target {
            Target::AtLeast(bound) => (format!("≥ {bound}{unit}"), verdict(value >= bound)),
            Target::Under(bound) => (format!("< {bound}{unit}"), verdict(value < bound)),
            Target::None => (String::new(), ""),
        };
        let measured = format!("{value:.*}{unit}", if value < 100.0 { 2 } else { 0 });
        [self.case.to_string(), self.protocol.to_string(), self.what.clone(), measured, target, verdict.into()]
    }
}

/// The first three columns are text, and the rest are aligned to the right.
fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    const TEXT: usize = 3;
    let mut lines: Vec<_> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0));
    lines.insert(1, std::array::from_fn(|at| "-".repeat(widths[at] - 1) + if at < TEXT { "-" } else { ":" }));
    let cell = |(at, (text, width)): (usize, (&String, usize))| {
        if at < TEXT { format!("| {text:<width$} ") } else { format!("| {text:>width$} ") }
    };
    lines.iter().map(|line| line.iter().zip(widths).enumerate().map(cell).collect::<String>() + "|\n").collect()
}

pub fn thousands(value: f64) -> String {
    let digits = format!("{value:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}
