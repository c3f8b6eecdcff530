//! A bar chart of throughput: a panel for each case and protocol, each on its own scale.

use crate::flags::{Case, Kind};
use crate::report::{Row, thousands};

const COLUMNS: usize = 2;
const MARGIN: usize = 20;
const HEADING: usize = 52;
const PANEL: usize = 440;
const LABEL: usize = 76;
const LONGEST_BAR: f64 = 285.0;
const LINE: usize = 18;
const INK: &str = "#1f2328";

pub fn draw(rows: &[Row]) -> String {
    let panels = rows.chunk_by(|a, b| (a.case, a.protocol) == (b.case, b.protocol));
    let is_comparison = |row: &Row| !matches!(row.case, Case::Entries | Case::Connections);
    let panels: Vec<_> = panels.filter(|panel| panel.iter().all(is_comparison)).collect();
    let (mut body, mut top) = (Vec::new(), HEADING);
    for band in panels.chunks(COLUMNS) {
        for (column, rows) in band.iter().enumerate() {
            body.extend(panel(rows, MARGIN + column * PANEL, top));
        }
        top += (band.iter().map(|rows| rows.len()).max().unwrap_or(0) + 2) * LINE;
    }
    let width = 2 * MARGIN + COLUMNS * PANEL;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{top}" viewBox="0 0 {width} {top}"
 font-family="Helvetica, Arial, sans-serif" font-size="12" fill="{INK}">
<rect width="{width}" height="{top}" fill="white"/>
<text x="{MARGIN}" y="30" font-size="16">Transactions per second. Longer is better; each panel has its own scale.</text>
{}
</svg>
"#,
        body.join("\n")
    )
}

fn panel(rows: &[Row], left: usize, top: usize) -> Vec<String> {
    let most = rows.iter().map(|row| row.throughput).fold(1.0, f64::max);
    let title = |row: &Row| {
        format!(r#"<text x="{left}" y="{}" font-weight="bold">{}, {}</text>"#, top + 12, row.case, row.protocol)
    };
    let bar = |(at, row): (usize, &Row)| {
        let (x, y, length) = (left + LABEL, top + (at + 1) * LINE, LONGEST_BAR * row.throughput / most);
        let (baseline, end, colour) = (y + 11, x as f64 + length + 6.0, colour(row.kind));
        [
            format!(r#"<text x="{left}" y="{baseline}">{}</text>"#, row.label),
            format!(r#"<rect x="{x}" y="{y}" width="{length:.1}" height="14" fill="{colour}"/>"#),
            format!(r#"<text x="{end:.1}" y="{baseline}">{}</text>"#, thousands(row.throughput)),
        ]
    };
    rows.first().map(title).into_iter().chain(rows.iter().enumerate().flat_map(bar)).collect()
}

fn colour(kind: Kind) -> &'static str {
    match kind {
        Kind::Pglarder => "#d9730d",
        Kind::Floor => "#d0d7de",
        Kind::Direct | Kind::Pgbouncer | Kind::Pgpool => "#6e8299",
    }
}
