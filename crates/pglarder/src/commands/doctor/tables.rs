//! What keeps tables from being cached, or from being invalidated precisely.

use pglarder_invalidate::{Options, Precision};
use pglarder_upstream::survey::{Identity, Kind, Relation};

use super::report::{Report, Severity};

const MOST_NAMED: usize = 8;

pub(super) fn check(report: &mut Report, options: &Options, relations: &[Relation]) {
    let to_publish = |table: &Relation| match table.kind {
        Kind::Publishable if table.published => None,
        Kind::Publishable if options.create_objects => table.to_publish.clone(),
        Kind::Publishable => Some("pglarder setup".to_owned()),
        _ => None,
    };
    let is_ready = |table: &Relation| table.kind == Kind::Publishable && to_publish(table).is_none();
    let ready = relations.iter().filter(|table| is_ready(table)).count();
    let stored = relations.iter().filter(|table| !matches!(table.kind, Kind::Partitioned | Kind::Materialized)).count();
    if stored == 0 {
        report.fine("there are no tables yet that the rules allow");
    } else if ready > 0 {
        report.fine(&format!("{ready} of {stored} tables can be cached"));
    }
    let severity = if ready == 0 { Severity::Error } else { Severity::Warning };
    let mut find = |severity, problem: &str, fix: &dyn Fn(&Relation) -> Option<String>| {
        let (names, fixes): (Vec<_>, Vec<_>) =
            relations.iter().filter_map(|table| Some((table.quoted.as_str(), fix(table)?))).unzip();
        if !names.is_empty() {
            report.add(severity, &format!("{problem}: {}", listed(&names)), fixes);
        }
    };

    find(
        Severity::Error,
        "updates and deletes fail, as they are published without a usable replica identity",
        &|table| {
            (table.kind == Kind::Keyless && table.published)
                .then(|| format!("ALTER PUBLICATION pglarder DROP TABLE ONLY {};", table.quoted))
        },
    );
    let unpublished =
        if options.create_objects { "the service role cannot publish them" } else { "create_objects is false" };
    find(severity, &format!("not cached, as they are not published and {unpublished}"), &to_publish);
    find(severity, "not cached, for want of a usable replica identity", &|table| {
        (table.kind == Kind::Keyless).then(|| match &table.quoted {
            name if table.may_be_full => format!("ALTER TABLE {name} REPLICA IDENTITY FULL; -- or add a primary key"),
            name => format!("give {name} a primary key without generated columns, and REPLICA IDENTITY DEFAULT"),
        })
    });
    find(severity, "not cached, as they are unlogged or foreign", &|table| {
        (table.kind == Kind::Unstreamed).then(|| format!("ALTER TABLE {} SET LOGGED; -- if unlogged", table.quoted))
    });
    if options.precision == Precision::Poll {
        let problem = "joins are invalidated more coarsely, as the service role cannot read all rows of";
        find(Severity::Warning, problem, &|table| table.to_read.clone().filter(|_| table.kind == Kind::Publishable));
    }
    find(
        Severity::Note,
        "updates and deletes drop more results than they need to, as only the old key is streamed",
        &|table| {
            let gains = table.identity == Identity::Key && table.may_be_full;
            gains.then(|| "pglarder setup --replica-identity-full (which makes for more WAL)".to_owned())
        },
    );
}

fn listed(names: &[&str]) -> String {
    match names.split_at_checked(MOST_NAMED) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
