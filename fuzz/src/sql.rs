//! Any text, through the lexer and the analysis.

use std::collections::BTreeSet;

use pglarder_sql::{
    Analysis, Arguments, Catalog, Column, Condition, Dialect, Effect, Encoding, Kind, Missing, Plan, Scanner, analyse,
    display, effect, names,
};

use crate::catalog::{TABLES, answer};

type Scanned = (Kind, Vec<u8>, Vec<u8>);

pub fn check(data: &[u8]) {
    let (mut scanner, standard) = (Scanner::default(), Dialect::default());
    let encoding = [Encoding::Utf8, Encoding::AsciiSafe, Encoding::Unsafe][data.len() % 3];
    let otherwise = scan(&mut scanner, data, Dialect { standard_strings: false, encoding });
    let statements = scan(&mut scanner, data, standard);
    assert_eq!(statements, scan(&mut Scanner::default(), &[b"/* ' */;", data, b"\n"].concat(), standard));
    // A session relies on this while a change of those settings may be under way.
    if data.is_ascii() && !data.contains(&b'\\') && otherwise.is_some() {
        assert_eq!(statements, otherwise);
    }
    for (kind, template, literals) in statements.into_iter().flatten() {
        match kind {
            Kind::Select => check_query(&template, &literals),
            Kind::Data => _ = settle(|catalog| effect(&template, catalog)),
            _ => assert!(template.is_empty()),
        }
    }
}

fn scan(scanner: &mut Scanner, sql: &[u8], dialect: Dialect) -> Option<Vec<Scanned>> {
    let result = scanner.scan(sql, dialect);
    assert!(result.is_ok() || scanner.is_empty());
    let owned = scanner.statements().map(|it| (it.kind.clone(), it.template.to_vec(), it.literals.to_vec()));
    result.ok().map(|()| owned.collect())
}

/// Answers the analysis until it has all it needs. It may not ask the same twice.
fn settle<T>(run: impl Fn(&Catalog) -> Result<T, Missing>) -> T {
    let (mut catalog, mut asked) = (Catalog::default(), Vec::new());
    loop {
        let missing = match run(&catalog) {
            Ok(verdict) => return verdict,
            Err(missing) => missing,
        };
        assert!(!asked.contains(&missing));
        asked.push(missing.clone());
        catalog.extend(answer(missing));
    }
}

fn check_query(template: &[u8], literals: &[u8]) {
    let shown = display(template);
    let again = scan(&mut Scanner::default(), shown.as_bytes(), Dialect::default()).expect("a template is readable");
    assert_eq!(names(&again[0].1).collect::<BTreeSet<_>>(), names(template).collect());

    let path = ["pg_catalog".to_owned(), "public".to_owned()];
    let Analysis { effect, plan: Ok(plan), .. } = settle(|catalog| analyse(template, &path, catalog)) else { return };
    assert_eq!(effect, Effect::Reads);
    check_plan(&plan, &Arguments::new(literals, &[], Dialect::default()));
    // Without quoted names and WITH, the text alone shows some of what the plan must not miss.
    if !shown.contains('"') && !names(template).any(|name| name == "with") {
        assert!(!shown.contains(" random()"));
        for (table, _) in TABLES {
            let joined = format!("{shown} ").contains(&format!(" join {table} "));
            assert!(!joined || plan.uses.iter().any(|it| it.table.name == table));
        }
    }
}

fn check_plan(plan: &Plan, arguments: &Arguments<'_>) {
    assert!(!plan.uses.is_empty());
    arguments.mentions_clock(&plan.text_slots);
    for (index, table_use) in plan.uses.iter().enumerate() {
        assert!(table_use.partners.iter().all(|partner| *partner != index && *partner < plan.uses.len()));
        for column in table_use.conditions.iter().flat_map(|condition| columns(condition, arguments)) {
            assert!(column.table_use == index || table_use.partners.contains(&column.table_use));
            assert!(plan.uses[column.table_use].columns.contains(&column.name));
        }
    }
}

/// The columns that a condition tests. Its constants are read on the way, as a fill reads them.
fn columns<'a>(condition: &'a Condition, arguments: &Arguments<'_>) -> Vec<&'a Column> {
    match condition {
        Condition::Compare { column, operand, .. } => {
            arguments.values(operand, column);
            vec![column]
        }
        Condition::Columns { left, right, .. } => {
            assert!(left.domain.is_some() && left.domain == right.domain);
            vec![left, right]
        }
        Condition::Null { column, .. } => vec![column],
        Condition::All(terms) | Condition::Any(terms) => terms.iter().flat_map(|it| columns(it, arguments)).collect(),
    }
}
