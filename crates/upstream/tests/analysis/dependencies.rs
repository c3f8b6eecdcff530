//! What PostgreSQL records as a view's dependencies must be among ours, for the query and for the view.

use crate::random::Generator;
use crate::{Database, with_database};

/// Gives the refusal, if there is one.
fn check_view(db: &mut Database, number: usize, sql: &str) -> Option<String> {
    let view = format!("probe{number}");
    db.run(&format!("CREATE VIEW {view} AS {sql}"));
    let recorded = db.rows(&format!(
        "SELECT refobjid, attname::text FROM pg_depend JOIN pg_rewrite r ON r.oid = objid
         JOIN pg_class c ON c.oid = refobjid AND relkind IN ('r', 'p')
         LEFT JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
         WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass AND ev_class = '{view}'::regclass"
    ));
    assert!(!recorded.is_empty(), "{sql}");
    for query in [sql, &format!("TABLE {view}")] {
        let plan = match db.analyse(query).plan {
            Ok(plan) => plan,
            Err(refusal) => return Some(format!("{refusal} in {query} of {sql}")),
        };
        for row in &recorded {
            let (oid, column): (u32, Option<&str>) = (row.get(0), row.get(1));
            let mut uses = plan.uses.iter().filter(|table_use| table_use.table.oid == oid);
            assert!(uses.any(|found| column.is_none_or(|name| found.columns.contains(name))), "{column:?} in {sql}");
        }
    }
    None
}

#[test]
fn the_corpus_is_cacheable_with_all_its_dependencies() {
    with_database(|db| {
        let corpus = include_str!("corpus.txt").lines().enumerate();
        let refused: Vec<_> = corpus.filter_map(|(number, sql)| check_view(db, number, sql)).collect();
        assert!(refused.is_empty(), "{refused:#?}");
    });
}

#[test]
fn random_queries_have_all_their_dependencies() {
    with_database(|db| {
        for seed in 0..200 {
            assert_eq!(check_view(db, seed, &Generator::new(seed as u64).query()), None);
        }
    });
}
