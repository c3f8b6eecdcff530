use pglarder_cluster::Cluster;
use pglarder_tests::{Client, wait_until};
use tempfile::TempDir;

use super::{Bench, CONFIG, builder, private_directory, private_pid, signal, until_local};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)";
const READ: &str = "SELECT * FROM t ORDER BY id";

#[test]
fn definitions_outlast_a_killed_proxy_and_the_private_server_does_not() {
    let (lab, state) = (builder().start(), TempDir::new().unwrap());
    let config = format!("state_dir = '{}'\n{CONFIG}", state.path().display());
    let mut direct = lab.direct("app");
    direct.run(SCHEMA);
    for (round, ending) in ["KILL", "TERM"].into_iter().enumerate() {
        let proxy = lab.proxy_with(&lab.upstream(), &config);
        if round == 0 {
            proxy.client("postgres").run("CREATE CACHE TABLE t");
        }
        until_local(&mut proxy.client("app"), &mut direct, READ);
        let directory = private_directory(&proxy);
        let lock = std::fs::read_to_string(directory.join("data/postmaster.pid")).unwrap();
        assert_eq!(lock.lines().nth(5), Some(""), "it listens on TCP");
        proxy.signal(ending);
        proxy.wait_for_exit();
        wait_until("the private server is stopped and removed", || {
            // Its user may be unable to unlink the directory itself.
            std::fs::read_dir(&directory).map_or(0, Iterator::count) == 0
        });
        direct.run("UPDATE t SET v = v + 1");
    }
}

#[test]
fn the_private_server_is_replaced_when_it_dies_and_goes_with_the_last_cache_table() {
    let mut bench = Bench::new(SCHEMA, "CREATE CACHE TABLE t");
    bench.local(READ);
    assert!(signal(&private_pid(bench.lab.proxy()), "KILL"));
    bench.app.run("UPDATE t SET v = 2");
    bench.app.until_hit("SELECT v FROM t", "2");
    wait_until("another is started", || bench.lab.proxy().log().matches("started the cache database").count() == 2);
    bench.local(READ);
    bench.su.run("DROP CACHE TABLE t");
    assert!(!private_directory(bench.lab.proxy()).exists());
    bench.upstream(READ);
}

#[test]
fn an_existing_server_costs_only_its_own_hits_when_it_stalls_or_crashes() {
    let cluster = Cluster::start().unwrap();
    let config = format!("cache_database = '{}'", cluster.url("postgres", "postgres"));
    let mut bench = Bench::with(builder().config(&config), SCHEMA, "CREATE CACHE TABLE t");
    bench.local(READ);
    let copies = || {
        let sql = "SELECT datname FROM pg_database WHERE datname LIKE 'pglarder%'";
        Client::connect(cluster.port(), "postgres", "postgres").answer(sql)
    };

    let mut blocker = Client::connect(cluster.port(), "postgres", &copies());
    blocker.run("BEGIN; LOCK t");
    bench.upstream(READ);
    bench.app.run("UPDATE t SET v = 2");
    bench.upstream("SELECT v FROM t");
    bench.app.until_hit("SELECT v FROM t", "2");
    drop(blocker);
    bench.local("SELECT v, id FROM t");

    cluster.crash().unwrap();
    bench.upstream("SELECT v, id FROM t");
    cluster.restart().unwrap();
    bench.local("SELECT v, id FROM t");
    bench.su.run("DROP CACHE TABLE t");
    assert_eq!(copies(), "");
}

#[test]
fn a_database_of_another_encoding_is_refused_with_the_reason() {
    let latin = builder().cluster(|cluster| cluster.initdb_argument("--encoding=LATIN1"));
    let reply = Bench::with(latin, SCHEMA, "").su.query("CREATE CACHE TABLE t");
    assert_eq!(reply.answer(), "ERROR 0A000");
    assert!(reply.error().unwrap().field(b'M').unwrap().contains("LATIN1"));
}
