//! Statements that need a database to themselves.

use pglarder_tests::{Client, DATABASE, Lab, wait_until};

const READ: &str = "SELECT v FROM t";

#[test]
fn a_cached_database_can_be_copied_renamed_and_dropped() {
    let lab = Lab::start();
    let connect = |database| Client::connect(lab.proxy().port(), "postgres", database);
    let mut root = Client::connect(lab.cluster().port(), "postgres", "postgres");
    let mut cache = |database, sql: &str, expected: &str| {
        let mut client = connect(database);
        client.run(sql);
        let calls = "SELECT sum(calls) FROM pg_stat_statements WHERE query = 'SELECT v FROM t'";
        wait_until(&format!("the read is a hit in {database}"), || {
            let before = root.answer(calls);
            client.expect(READ, expected);
            root.answer(calls) == before
        });
    };
    let mut admin = connect("postgres");
    cache(DATABASE, "CREATE TABLE t (v text PRIMARY KEY); INSERT INTO t VALUES ('first')", "first");
    admin.run("CREATE DATABASE copy TEMPLATE lab");
    cache("copy", "", "first");
    cache("copy", "UPDATE t SET v = 'second'", "second");
    cache(DATABASE, "", "first");

    admin.run("DROP DATABASE copy");
    admin.run("CREATE DATABASE copy WITH TEMPLATE = \"lab\"");
    cache("copy", "", "first");
    cache("copy", "UPDATE t SET v = 'third'", "third");

    assert_eq!(admin.extended("DROP DATABASE IF EXISTS lab WITH (FORCE)", &[]).error(), None);
    admin.run("ALTER DATABASE copy RENAME TO lab");
    cache(DATABASE, "", "third");

    // A statement that fails must not keep the proxy out.
    admin.expect("CREATE DATABASE postgres TEMPLATE lab", "ERROR 42P04");
    cache(DATABASE, "UPDATE t SET v = 'fourth'", "fourth");
}
