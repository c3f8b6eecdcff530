//! The indexes drop exactly the instances that testing each one would.

use pglarder_sql::Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
use pglarder_sql::{Comparison, Condition, Domain, Source, Value};
use pglarder_store::{Doomed, Limits, Lookup, Store};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::{begin, column, compare, finish, get, group, put};

const COLUMNS: usize = 3;
const SLOTS: usize = 8;

#[derive(Clone, Copy, Debug)]
enum Cell {
    Known(i64),
    Null,
    Unknown,
}

/// Each slot's values. `None` is a literal that cannot be compared.
type Instance = Vec<Option<Vec<i64>>>;

/// Mostly close together, so that they meet; some far apart, for intervals of every width.
fn number(random: &mut StdRng) -> i64 {
    let scale = if random.random_bool(0.8) { 0 } else { random.random_range(0..59) };
    random.random_range(-8..=8) << scale
}

fn condition(random: &mut StdRng, depth: u32) -> Condition {
    let (at, slot) = (random.random_range(0..COLUMNS), random.random_range(0..SLOTS));
    let op = *[Eq, Eq, Eq, Ne, Lt, Le, Gt, Ge].choose(random).unwrap();
    match random.random_range(0..if depth == 0 { 8 } else { 12 }) {
        0 => Condition::Null { column: column(at), negated: random.random() },
        1 => Condition::Columns { left: column(at), op, right: column((at + 1) % COLUMNS) },
        2 | 3 => {
            let (low, high) = (*[Gt, Ge].choose(random).unwrap(), *[Lt, Le].choose(random).unwrap());
            Condition::All(vec![compare(at, low, slot), compare(at, high, (slot + 1) % SLOTS)])
        }
        4..8 => compare(at, op, slot),
        8 => Condition::All((0..3).map(|_| condition(random, depth - 1)).collect()),
        _ => Condition::Any((0..3).map(|_| condition(random, depth - 1)).collect()),
    }
}

fn instance(random: &mut StdRng) -> Instance {
    let slot = |_| {
        let length = *[1, 1, 1, 2, 4].choose(random).unwrap();
        random.random_bool(0.97).then(|| (0..length).map(|_| number(random)).collect())
    };
    (0..SLOTS).map(slot).collect()
}

fn statement(instance: &Instance) -> String {
    let slot = |values: &Option<Vec<i64>>| match values {
        Some(values) => format!("x IN ({})", values.iter().map(|v| format!("'{v}'")).collect::<Vec<_>>().join(", ")),
        None => "x IN ('no number')".to_owned(),
    };
    format!("SELECT {}", instance.iter().map(slot).collect::<Vec<_>>().join(", "))
}

fn holds(left: i64, op: Comparison, right: i64) -> bool {
    let order = left.cmp(&right);
    match op {
        Eq => order.is_eq(),
        Ne => order.is_ne(),
        Lt => order.is_lt(),
        Le => order.is_le(),
        Gt => order.is_gt(),
        Ge => order.is_ge(),
    }
}

fn may_pass(condition: &Condition, row: &[Cell], instance: &Instance) -> bool {
    let cell = |column: &pglarder_sql::Column| row[column.name.parse::<usize>().unwrap()];
    match condition {
        Condition::Compare { column, op, operand } => {
            let Source::Slot(slot) = operand.source else { panic!("only slots are generated") };
            match (cell(column), &instance[slot]) {
                (Cell::Null, _) => false,
                (Cell::Known(value), Some(others)) => others.iter().any(|other| holds(value, *op, *other)),
                _ => true,
            }
        }
        Condition::Columns { left, op, right } => match (cell(left), cell(right)) {
            (Cell::Null, _) | (_, Cell::Null) => false,
            (Cell::Known(left), Cell::Known(right)) => holds(left, *op, right),
            _ => true,
        },
        Condition::Null { column, negated } => match cell(column) {
            Cell::Known(_) => *negated,
            Cell::Null => !negated,
            Cell::Unknown => true,
        },
        Condition::All(parts) => parts.iter().all(|part| may_pass(part, row, instance)),
        Condition::Any(parts) => parts.iter().any(|part| may_pass(part, row, instance)),
    }
}

#[test]
fn the_indexes_agree_with_testing_every_instance() {
    let (mut kept, mut dropped) = (0, 0);
    for seed in 0..200 {
        let random = &mut StdRng::seed_from_u64(seed);
        let conditions: Vec<_> = (0..random.random_range(1..4)).map(|_| condition(random, 2)).collect();
        let (store, group) = (Store::new(Limits::default()), group(conditions.clone()));
        let watch = &group.tags().watches()[0];
        let mut cached: Vec<(String, Instance)> = Vec::new();
        for _ in 0..12 {
            while cached.len() < 25 {
                let instance = instance(random);
                let sql = statement(&instance);
                finish(begin(&store, &group, &sql).unwrap(), b"row");
                cached.push((sql, instance));
            }
            let row = [(); COLUMNS].map(|()| match random.random_range(0..12) {
                0 => Cell::Null,
                1 => Cell::Unknown,
                _ => Cell::Known(number(random)),
            });
            let value = |input: &pglarder_sql::Column| match row[input.name.parse::<usize>().unwrap()] {
                Cell::Known(number) => Domain::Number.read(number.to_string().as_bytes()),
                Cell::Null => Value::Null,
                Cell::Unknown => Value::Unknown,
            };
            let values: Vec<Value> = watch.inputs().iter().map(value).collect();
            let counted = group.count(watch, &values, usize::MAX);
            let (mut doomed, mut spare) = (Doomed::default(), usize::MAX);
            group.invalidate(watch, &values, &mut spare, &mut doomed);
            cached.retain(|(sql, instance)| {
                let goes = conditions.iter().all(|condition| may_pass(condition, &row, instance));
                let gone = matches!(store.lookup(sql.as_bytes()), Lookup::Miss);
                assert_eq!(gone, goes, "seed {seed}: {row:?} against {instance:?} in {conditions:#?}");
                !goes
            });
            assert!(counted >= doomed.len() && (counted == 0) == doomed.is_empty(), "seed {seed}");
            (kept, dropped) = (kept + cached.len(), dropped + doomed.len());
            store.reclaim(doomed);
            assert_eq!((store.entries(), group.len()), (cached.len(), cached.len()));
        }
    }
    assert!(kept > 10_000 && dropped > 10_000, "{kept} kept, {dropped} dropped");
}

/// Among the instances 0 to 4999, a row with the value 4000 drops these, and looks at no other.
#[test]
fn the_work_is_that_of_the_matches() {
    for (op, expected) in [(Eq, 4000..4001), (Lt, 4001..5000), (Le, 4000..5000), (Gt, 0..4000), (Ge, 0..4001)] {
        let (store, group) = (Store::new(Limits::default()), group(vec![compare(0, op, 0)]));
        (0..5000).for_each(|id| put(&store, &group, id, b"row"));
        let mut spare = 10;
        let row = [Domain::Number.read(b"4000")];
        group.invalidate(&group.tags().watches()[0], &row, &mut spare, &mut Doomed::default());
        assert!((0..5000).filter(|id| get(&store, *id).is_none()).eq(expected), "{op:?}");
        assert_eq!(spare, 10, "{op:?}");
    }
}

#[test]
fn once_the_spare_looks_are_spent_candidates_go_unseen() {
    let (store, group) = (Store::new(Limits::default()), group(vec![compare(0, Ne, 0)]));
    put(&store, &group, 1, b"row");
    let (watch, row, mut spare) = (&group.tags().watches()[0], [Domain::Number.read(b"1")], 1);
    group.invalidate(watch, &row, &mut spare, &mut Doomed::default());
    assert!(get(&store, 1).is_some());
    group.invalidate(watch, &row, &mut spare, &mut Doomed::default());
    assert!(get(&store, 1).is_none());
}
