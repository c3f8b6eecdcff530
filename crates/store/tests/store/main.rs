//! The store through its public interface.

#![cfg(test)]

mod bounds;
mod fills;
mod indexes;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use pglarder_sql::{
    Arguments, Column, Comparison, Condition, Dialect, Domain, Encoding, Operand, Plan, Scanner, Source, Storage,
    Table, TableUse,
};
use pglarder_store::{Doomed, Fill, Group, Lookup, Store, Tags};

const DIALECT: Dialect = Dialect { standard_strings: true, encoding: Encoding::Utf8 };

fn column(number: usize) -> Column {
    Column { table_use: 0, name: number.to_string(), type_oid: 20, domain: Some(Domain::Number) }
}

fn compare(number: usize, op: Comparison, slot: usize) -> Condition {
    let operand = Operand { source: Source::Slot(slot), cast: None, negated: false, array: false };
    Condition::Compare { column: column(number), op, operand }
}

fn group(conditions: Vec<Condition>) -> Arc<Group> {
    let table =
        Arc::new(Table { oid: 1, schema: "public".into(), name: "t".into(), storage: Storage::Full, key: Vec::new() });
    let sources = vec![Arc::clone(&table)];
    let uses = vec![TableUse {
        table,
        only: false,
        sources,
        columns: BTreeSet::new(),
        inexact: false,
        partners: vec![],
        conditions,
    }];
    Group::new(Tags::new(Arc::new(Plan { uses, ..Plan::default() })))
}

/// The statement is the key, and its literals fill the slots.
fn begin(store: &Arc<Store>, group: &Arc<Group>, sql: &str) -> Option<Fill> {
    let mut scanner = Scanner::default();
    scanner.scan(sql.as_bytes(), DIALECT).unwrap();
    let arguments = Arguments::new(scanner.statements().next().unwrap().literals, &[], DIALECT);
    store.begin_fill(group, sql.as_bytes(), group.tags().values(&arguments))
}

/// A template that compares its one column with its one literal.
fn by_id() -> Arc<Group> {
    group(vec![compare(0, Comparison::Eq, 0)])
}

fn key(id: usize) -> String {
    format!("SELECT {id}")
}

fn finish(fill: Fill, reply: &[u8]) {
    fill.append(reply).unwrap().finish(Duration::from_millis(1));
}

fn put(store: &Arc<Store>, group: &Arc<Group>, id: usize, reply: &[u8]) {
    finish(begin(store, group, &key(id)).unwrap(), reply);
}

fn get(store: &Store, id: usize) -> Option<Vec<u8>> {
    match store.lookup(key(id).as_bytes()) {
        Lookup::Hit(entry) => {
            entry.record_hit();
            Some(entry.reply().to_vec())
        }
        Lookup::Filling(_) | Lookup::Miss => None,
    }
}

/// A row with this id has changed.
fn change(group: &Group, id: usize) -> Doomed {
    let (mut doomed, mut spare) = (Doomed::default(), usize::MAX);
    let row = [Domain::Number.read(id.to_string().as_bytes())];
    group.invalidate(&group.tags().watches()[0], &row, &mut spare, &mut doomed);
    doomed
}
