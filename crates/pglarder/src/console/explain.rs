//! `EXPLAIN CACHE <query>`. The query is analysed and never run.

use std::sync::Arc;
use std::time::Duration;

use pglarder_invalidate::{Database, Explanation, Options, SearchPath, Template, explain};
use pglarder_proxy::ColumnType::Text;
use pglarder_proxy::{Request, Rows};
use pglarder_sql::{Arguments, Kind, Plan, Reason, Refusal, Scanner, Statement, display};
use tokio::time::{Instant, timeout_at};

use super::Columns;

pub(super) const COLUMNS: Columns = &[("CACHE PLAN", Text)];

/// A person would rather wait for the real verdict than read that the stream is starting.
const PATIENCE: Duration = Duration::from_secs(3);
/// With the widest indent, lines fit a terminal of 100 columns.
const WIDTH: usize = 92;

pub(super) async fn run(request: &Request, sql: &[u8], options: &Options) -> Rows {
    let mut scanner = Scanner::default();
    let lines = match read(&mut scanner, sql, request) {
        Ok(statement) => describe(request, statement, options).await,
        Err(refusal) => verdict(Some(&refusal)),
    };
    lines.into_iter().map(|line| vec![Some(line)]).collect()
}

fn read<'a>(scanner: &'a mut Scanner, sql: &[u8], request: &Request) -> Result<Statement<'a>, Refusal> {
    scanner.scan(sql, request.dialect)?;
    let mut statements = scanner.statements();
    match (statements.next(), statements.next()) {
        (Some(_), Some(_)) => Err(Reason::MultipleStatements.into()),
        (Some(Statement { refusal: Some(reason), .. }), None) => Err(reason.into()),
        (Some(statement), None) if *statement.kind == Kind::Select => Ok(statement),
        _ => Err(Reason::NotSelect.into()),
    }
}

async fn describe(request: &Request, statement: Statement<'_>, options: &Options) -> Vec<String> {
    let (template, unready) = settle(&request.database, statement.template, &request.path).await;
    let tags = template.as_ref().and_then(|template| template.group()).map(|group| group.tags());
    // A temporary table comes first: to the analysis its name is unknown, or means another table.
    let refusal = captured(request, statement, tags.map(|tags| &**tags.plan())).or(unready).or_else(|| {
        let arguments = Arguments::new(statement.literals, &[], request.dialect);
        let plan = tags?.plan();
        let on_clock = plan.on_clock || arguments.mentions_clock(&plan.text_slots);
        (on_clock && request.max_age.is_none()).then(|| Refusal::new(Reason::Clock, "pglarder.max_age would admit it"))
    });
    let mut lines = match (&refusal, &request.session) {
        (None, Some(session)) => {
            vec![
                format!("Cacheable, but not in this session now: {session}"),
                format!("Reason: {}", session.reason.label()),
            ]
        }
        _ => verdict(refusal.as_ref()),
    };
    lines.extend(field("", "Template", &display(statement.template)));
    for table in template.as_ref().map(|template| explain(template, options.precision)).unwrap_or_default() {
        lines.extend(table_lines(&table));
    }
    lines
}

/// Waits for the analysis, the stream and the tables' publication, as far as they are on their way.
async fn settle(database: &Database, text: &[u8], path: &SearchPath) -> (Option<Arc<Template>>, Option<Refusal>) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = database.progress();
        let template = match database.template(text, Some(path)) {
            Ok(template) => template,
            Err(refusal) => return (None, Some(refusal)),
        };
        let Err(unready) = database.admit(&template) else { return (Some(template), None) };
        if unready.until.is_none() || Instant::now() >= deadline {
            return (Some(template), Some(unready.refusal));
        }
        // At the deadline, the next round gives the answer as it stands.
        let _ = timeout_at(deadline, database.progress_past(seen)).await;
    }
}

fn captured(request: &Request, statement: Statement<'_>, plan: Option<&Plan>) -> Option<Refusal> {
    let is_named = |name: &&String| match plan {
        Some(plan) => plan.names.contains(*name),
        None => pglarder_sql::names(statement.template).any(|word| word == *name),
    };
    request.temporary.iter().find(is_named).map(|name| Refusal::new(Reason::Temporary, name))
}

fn verdict(refusal: Option<&Refusal>) -> Vec<String> {
    match refusal {
        Some(refusal) => vec![format!("Not cacheable: {refusal}"), format!("Reason: {}", refusal.reason.label())],
        None => vec!["Cacheable".to_owned()],
    }
}

fn table_lines(table: &Explanation) -> Vec<String> {
    let columns =
        if table.columns.is_empty() { "none, only which rows exist".to_owned() } else { table.columns.join(", ") };
    let fields = [
        ("Columns", Some(columns.as_str())),
        ("Changes decided by", Some(table.decided_by.as_str())),
        ("Polling query", table.polling_sql.as_deref()),
        ("With REPLICA IDENTITY FULL", table.full_identity_gains.as_deref()),
    ];
    let details = fields.into_iter().filter_map(|(label, text)| Some(field("  ", label, text?))).flatten();
    [format!("Table {}", table.table)].into_iter().chain(details).collect()
}

/// psql pads every row to the longest, so long text is folded at its spaces.
fn field(indent: &str, label: &str, text: &str) -> Vec<String> {
    let (mut lines, mut line) = (Vec::new(), format!("{indent}{label}:"));
    for word in text.split_ascii_whitespace() {
        if line.len() + word.len() >= WIDTH {
            lines.push(std::mem::replace(&mut line, format!("{indent}   ")));
        }
        line.push(' ');
        line.push_str(word);
    }
    lines.push(line);
    lines
}
