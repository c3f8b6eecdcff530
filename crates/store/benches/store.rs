//! A lookup and an index probe as the cache grows: `cargo bench --package pglarder-store --bench store`.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use pglarder_sql::{
    Arguments, Column, Comparison, Condition, Dialect, Domain, Encoding, Operand, Plan, Scanner, Source, Storage,
    Table, TableUse,
};
use pglarder_store::{Group, Limits, Lookup, Store, Tags};

const SIZES: [u32; 2] = [10_000, 1_000_000];
const DIALECT: Dialect = Dialect { standard_strings: true, encoding: Encoding::Utf8 };
const INT4: u32 = 23;
/// Entry `n` is for the ids from `n` to `n + WIDTH`, or for `n` alone.
const WIDTH: u32 = 3;

/// One table, whose `id` is compared with each slot in turn.
fn plan(comparisons: &[Comparison]) -> Plan {
    let (schema, name) = ("public".into(), "product".into());
    let table = Arc::new(Table { oid: 16_384, schema, name, storage: Storage::Full, key: Vec::new() });
    let condition = |(slot, &op)| Condition::Compare {
        column: Column { table_use: 0, name: "id".into(), type_oid: INT4, domain: Some(Domain::Number) },
        op,
        operand: Operand { source: Source::Slot(slot), cast: None, negated: false, array: false },
    };
    let table_use = TableUse {
        inexact: false,
        sources: vec![Arc::clone(&table)],
        table,
        only: false,
        columns: ["id".into()].into(),
        partners: Vec::new(),
        conditions: comparisons.iter().enumerate().map(condition).collect(),
    };
    Plan { uses: vec![table_use], ..Plan::default() }
}

fn key(id: u32) -> [u8; 48] {
    let mut key = [b'k'; 48];
    key[44..].copy_from_slice(&id.to_be_bytes());
    key
}

fn filled(comparisons: &[Comparison], size: u32) -> (Arc<Store>, Arc<Group>) {
    let store = Store::new(Limits { max_bytes: usize::MAX, ..Limits::default() });
    let group = Group::new(Tags::new(Arc::new(plan(comparisons))));
    let mut scanner = Scanner::default();
    for id in 0..size {
        assert!(scanner.scan(format!("SELECT {id}, {}", id + WIDTH).as_bytes(), DIALECT).is_ok());
        for statement in scanner.statements() {
            let values = group.tags().values(&Arguments::new(statement.literals, &[], DIALECT));
            if let Some(fill) = store.begin_fill(&group, &key(id), values).and_then(|fill| fill.append(&[0; 128])) {
                fill.finish(Duration::ZERO);
            }
        }
    }
    assert_eq!(store.entries(), size as usize);
    (store, group)
}

/// Visits every id in an order that the processor's prefetcher cannot follow.
fn scattered(size: u32) -> impl FnMut() -> u32 {
    const PRIME: u32 = 611_953;
    let mut id = 0;
    move || {
        id = (id + PRIME) % size;
        id
    }
}

fn lookup(criterion: &mut Criterion) {
    for size in SIZES {
        let ((store, _group), mut next) = (filled(&[Comparison::Eq], size), scattered(size));
        for (name, offset) in [("lookup/hit", 0), ("lookup/miss", size)] {
            assert_eq!(matches!(store.lookup(&key(offset)), Lookup::Hit(_)), offset == 0);
            criterion.bench_with_input(BenchmarkId::new(name, size), &store, |bencher, store| {
                bencher.iter(|| store.lookup(black_box(&key(offset + next()))));
            });
        }
    }
}

/// Finds and checks the entries that a changed row affects, without dropping them.
fn probe(criterion: &mut Criterion) {
    let shapes =
        [("probe/point", &[Comparison::Eq][..], 1), ("probe/interval", &[Comparison::Ge, Comparison::Le], WIDTH + 1)];
    for (name, comparisons, affected) in shapes {
        for size in SIZES {
            let ((_store, group), mut next) = (filled(comparisons, size), scattered(size));
            let rows: Vec<_> = (0..size).map(|id| [Domain::Number.read(id.to_string().as_bytes())]).collect();
            let count = |id: u32| group.count(&group.tags().watches()[0], &rows[id as usize], usize::MAX);
            assert_eq!(count(size / 2), affected as usize);
            criterion.bench_with_input(BenchmarkId::new(name, size), &(), |bencher, ()| bencher.iter(|| count(next())));
        }
    }
}

criterion_group!(benches, lookup, probe);
criterion_main!(benches);
