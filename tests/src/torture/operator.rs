//! Migrations and changes of privileges. They are writes like any other, to the edition and to the permits.
//!
//! Where a function takes `first`, that runs between caching the old state and changing it.

use pglarder_tests::{Client, DATABASE};

use super::model::{Consistency, GRANTED, REVOKED, Register, Role, Route, Table};
use super::query::{Query, Shape};
use super::run::Run;
use super::session::{Profile, Protocol, Session};

/// None changes a row's value, but after each the proxy has to go on hearing of those that do. `@` is the table.
const MIGRATIONS: [&str; 6] = [
    "ALTER TABLE @ ADD extra int DEFAULT 1; ALTER TABLE @ ALTER extra TYPE bigint; ALTER TABLE @ DROP extra",
    "LOCK @; CREATE TABLE new (LIKE @ INCLUDING ALL); INSERT INTO new TABLE @; DROP TABLE @; ALTER TABLE new RENAME TO @;
     ALTER INDEX new_pkey RENAME TO @_pkey; ALTER TABLE @ REPLICA IDENTITY FULL; GRANT SELECT ON @ TO PUBLIC",
    "LOCK @; CREATE TEMP TABLE kept ON COMMIT DROP AS TABLE @; TRUNCATE @; INSERT INTO @ TABLE kept",
    "ALTER TABLE @ REPLICA IDENTITY DEFAULT; ALTER TABLE @ DROP CONSTRAINT @_pkey; ALTER TABLE @ ADD PRIMARY KEY (id)",
    "VACUUM FULL @",
    "ALTER TABLE @ REPLICA IDENTITY FULL",
];
pub const KINDS_OF_MIGRATION: usize = MIGRATIONS.len();

pub fn migrate(run: &Run, route: Route, table: Table, kind: usize) {
    owner(run, route).run(&MIGRATIONS[kind].replace('@', &table.name()));
}

pub fn replace_view(run: &Run, route: Route, first: impl FnOnce()) {
    change(run, route, Register(Table::Edition, 0), 0, (Role::App, Table::Edition), |value| {
        first();
        format!("CREATE OR REPLACE VIEW edition AS SELECT id, {value} AS v FROM anchor WHERE id = 0")
    });
}

/// `alice` has a privilege of her own. `bob` has a membership, whose change fires no event trigger.
pub fn permit(run: &Run, route: Route, role: Role, granted: bool, first: impl FnOnce()) {
    let what = if role == Role::Alice { "SELECT ON vault" } else { "staff" };
    let (place, verb, preposition) = if granted { (GRANTED, "GRANT", "TO") } else { (REVOKED, "REVOKE", "FROM") };
    change(run, route, role.permit().unwrap(), place, (role, Table::Vault), |_| {
        first();
        format!("{verb} {what} {preposition} {}", role.name())
    });
}

/// Has the role read the table through both proxies just before the change, and just after it.
fn change(
    run: &Run,
    route: Route,
    row: Register,
    place: u32,
    (role, table): (Role, Table),
    sql: impl FnOnce(u32) -> String,
) {
    let profiles = [Consistency::Strict, Consistency::Default]
        .map(|consistency| Route::PROXIES.map(|route| Profile { route, role, consistency }));
    let mut witnesses: Vec<_> = profiles.as_flattened().iter().filter_map(|one| Session::open(run, *one, "")).collect();
    let query = Query { table, shape: Shape::Whole, key: 0 };
    let mut look = || witnesses.retain_mut(|witness| witness.read(query, Protocol::Simple).is_some());
    let mut owner = owner(run, route);
    look();
    look();
    let value = run.history().claim(row, place).unwrap();
    run.history().send(row, value, route, run.now());
    owner.run(&sql(value));
    run.history().acknowledge(row, value, run.now());
    run.history().release(row);
    look();
}

fn owner(run: &Run, route: Route) -> Client {
    Client::connect(run.port(route).unwrap(), "app", DATABASE)
}
