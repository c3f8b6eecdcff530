//! Our own statements, which the server never sees.

use pglarder_sql::{Admin, CacheAction, Comparison, Dialect, Extent, Kind, Predicate, Scanner};

use crate::tables_file::reads_back;

pub fn check(data: &[u8]) {
    let mut scanner = Scanner::default();
    if scanner.scan(data, Dialect::default()).is_err() {
        return;
    }
    let text = str::from_utf8(data).expect("the lexer takes only UTF-8");
    for statement in scanner.statements() {
        let Kind::Admin(admin) = statement.kind else { continue };
        assert!(text.to_ascii_lowercase().contains("cache"), "a statement of the server's was taken for ours");
        assert!(statement.template.is_empty() && statement.literals.is_empty());
        match admin {
            Err(message) => assert!(!message.is_empty()),
            Ok(Admin::Explain(query)) => assert!(!query.is_empty() && data.windows(query.len()).any(|it| it == query)),
            Ok(Admin::Define(table, CacheAction::Create(extent))) => {
                if let Extent::Where(predicate) = extent {
                    assert!(size(predicate) <= 1000);
                }
                if table.schema.is_some() && scanner.len() == 1 {
                    let line = text.replace('%', "%25").replace('\n', "%0A").replace('\r', "%0D");
                    assert!(reads_back(&format!("pglarder cache tables, version 1, instance 0\nshop\t{line}\n")));
                }
            }
            Ok(_) => {}
        }
    }
}

/// The number of values and null tests in a predicate, which has to be well formed.
fn size(predicate: &Predicate) -> usize {
    match predicate {
        Predicate::Compare { op, values, .. } => {
            assert!(values.len() == 1 || (values.len() > 1 && *op == Comparison::Eq));
            assert!(!values.iter().any(|value| value.contains('\0')));
            values.len()
        }
        Predicate::Null { .. } => 1,
        Predicate::All(terms) | Predicate::Any(terms) => {
            assert!(terms.len() > 1);
            terms.iter().map(size).sum()
        }
    }
}
