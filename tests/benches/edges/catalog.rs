//! More templates, tables and databases than an application should have.

use std::time::Instant;

use pglarder_tests::{Client, Lab, wait_until};

use crate::bystander::{until_hit, was_hit};
use crate::results;

const TEMPLATES: usize = 100_000;
const TABLES: usize = 10_000;
const DATABASES: usize = 15;
/// PostgreSQL's default.
const SLOTS: usize = 10;

/// Column `cN` holds N.
pub fn one_wide_table() -> Lab {
    let lab = results::lab();
    let columns: Vec<_> = (0..10).map(|digit| format!("c{digit} int DEFAULT {digit}")).collect();
    let create = format!("CREATE TABLE wide (id int PRIMARY KEY, {}); INSERT INTO wide VALUES (1)", columns.join(", "));
    lab.direct("app").run(&create);
    lab
}

/// A query with a column for each of the number's five digits, and its answer.
fn template(number: usize) -> (String, String) {
    let digits: Vec<_> = format!("{number:05}").chars().map(String::from).collect();
    (format!("SELECT c{} FROM wide WHERE id = 1", digits.join(", c")), digits.join(","))
}

pub fn templates(lab: &Lab) -> String {
    let (mut client, start) = (lab.client("app"), Instant::now());
    for (sql, answer) in (0..TEMPLATES).map(template) {
        client.expect(&sql, &answer);
    }
    let (took, kept) = (start.elapsed(), lab.proxy().metric("pglarder_templates"));
    assert!(lab.proxy().metric(r#"pglarder_invalidations_total{cause="templates"}"#) > 0.0, "no template went");

    // The latest are kept, the earliest are not, and a write has to reach both.
    let ends = || (0..100).chain(TEMPLATES - 100..TEMPLATES).map(template);
    client.run("UPDATE wide SET c0 = -1, c9 = -9");
    for (sql, answer) in ends() {
        until_hit(&mut client, &sql, &answer.replace('0', "-1").replace('9', "-9"));
    }
    results::fill_store(lab);
    format!(
        "100,000 were each read once in {took:.0?}, and {kept} were kept. Old and new ones then saw a write, and the \
         store was filled."
    )
}

/// Table `tN` holds N.
pub fn many_tables() -> Lab {
    const PER_TRANSACTION: usize = 200;
    let lab = results::lab();
    let mut owner = lab.direct("app");
    let create =
        |number| format!("CREATE TABLE t{number} (n int PRIMARY KEY); INSERT INTO t{number} VALUES ({number});");
    for first in (0..TABLES).step_by(PER_TRANSACTION) {
        owner.run(&(first..first + PER_TRANSACTION).map(create).collect::<String>());
    }
    lab
}

pub fn tables(lab: &Lab) -> String {
    let (mut client, start) = (lab.client("app"), Instant::now());
    let read = |number| format!("SELECT n FROM t{number}");
    let mut read_all = |numbers: std::ops::Range<usize>| {
        let start = Instant::now();
        numbers.for_each(|number| client.expect(&read(number), &number.to_string()));
        start.elapsed()
    };
    let (first, _, last) = (read_all(0..1000), read_all(1000..TABLES - 1000), read_all(TABLES - 1000..TABLES));
    let took = start.elapsed();
    let published = "SELECT count(*) FROM pg_publication_rel WHERE prrelid <> 'bystander'::regclass";
    let published = lab.direct("postgres").answer(published);

    for number in (0..TABLES).step_by(TABLES / 20) {
        until_hit(&mut client, &read(number), &number.to_string());
        client.run(&format!("UPDATE t{number} SET n = -1"));
        client.expect(&read(number), "-1");
    }
    results::fill_store(lab);
    let altering = Instant::now();
    client.run("ALTER TABLE t0 ADD note text");
    format!(
        "10,000 were each read once in {took:.0?}: the first thousand in {first:.1?}, the last in {last:.1?}. \
         {published} were published. Then the store was filled, and an `ALTER TABLE` took {:.0?}.",
        altering.elapsed()
    )
}

/// The table `t` of database `dN` holds N.
pub fn many_databases() -> Lab {
    let lab = Lab::builder().setting("max_replication_slots", &SLOTS.to_string()).start();
    for number in 0..DATABASES {
        lab.direct("postgres").run(&format!("CREATE DATABASE d{number} OWNER app"));
        Client::connect(lab.cluster().port(), "app", &format!("d{number}"))
            .run(&format!("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES ({number})"));
    }
    lab
}

pub fn databases(lab: &Lab) -> String {
    const READ: &str = "SELECT n FROM t";
    /// The bystander's database has the other one.
    const FREE: usize = SLOTS - 1;
    let connect = |number| (number, Client::connect(lab.proxy().port(), "app", &format!("d{number}")));
    let (mut cached, mut relayed): (Vec<_>, Vec<_>) =
        ((0..FREE).map(connect).collect(), (FREE..DATABASES).map(connect).collect());
    for (number, client) in &mut cached {
        until_hit(client, READ, &number.to_string());
    }
    for (number, client) in &mut relayed {
        wait_until("the client is told why", || {
            client.expect(READ, &number.to_string());
            client.answer("SHOW CACHE LAST").contains("no replication slot is free")
        });
    }
    for (number, client) in cached.iter_mut().chain(&mut relayed) {
        client.run("UPDATE t SET n = n + 100");
        client.expect(READ, &(*number + 100).to_string());
    }

    cached.remove(0);
    lab.client("postgres").run("DROP DATABASE d0 WITH (FORCE)");
    let freed = Instant::now();
    wait_until("another database has the slot", || {
        relayed.iter_mut().any(|(number, client)| {
            client.expect(READ, &(*number + 100).to_string());
            was_hit(client)
        })
    });
    format!(
        "Of {DATABASES} with {FREE} slots free, {FREE} got hits. The rest were relayed, and `SHOW CACHE LAST` said why. \
         One of them got hits {:.0?} after a slot was freed.",
        freed.elapsed()
    )
}
