//! PostgreSQL's own programs, and PgBouncer.

use std::process::{Child, Stdio};

use pglarder_cluster::free_port;
use pglarder_tests::{Client, DATABASE, Lab, wait_until};

use super::{READ, ROWS, output, warm};

#[test]
fn pgbench_works() {
    let lab = Lab::start();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    let pgbench = |options: &str| output(lab.command("pgbench", lab.proxy().port(), "app").args(options.split(' ')));
    let balance = "SELECT sum(bbalance), (SELECT sum(tbalance) FROM pgbench_tellers) FROM pgbench_branches";
    pgbench("-i -q");
    client.until_hit(balance, "0,0");
    for protocol in ["simple", "extended", "prepared"] {
        assert!(pgbench(&format!("-n -M {protocol} -c 3 -t 50")).contains("processed: 150/150"));
        let total = direct.answer("SELECT sum(delta) FROM pgbench_history");
        client.until_hit(balance, &format!("{total},{total}"));
        let select_only = format!("-n -S -M {protocol} -t 50 --random-seed=1");
        let judge = lab.judge().mentioning("abalance");
        wait_until("a repeated run only hits", || judge.count(|| pgbench(&select_only)).1 == 0);
    }

    pgbench("-i -q");
    client.until_hit(balance, "0,0");
}

#[test]
fn pg_dump_works() {
    let lab = Lab::start();
    warm(&lab).run(
        "INSERT INTO t SELECT g, repeat(md5(g::text), g % 40) FROM generate_series(4, 10000) g;
         CREATE TYPE mood AS ENUM ('up'); CREATE VIEW seen AS SELECT v, 'up'::mood FROM t;
         SELECT lo_from_bytea(0, 'large')",
    );
    let dump = |port| {
        let text = output(&mut lab.command("pg_dump", port, "postgres"));
        // Newer releases put a random key on these lines.
        text.lines().filter(|line| !line.starts_with('\\')).collect::<Vec<_>>().join("\n")
    };
    let through = dump(lab.proxy().port());
    assert!(through.contains("COPY public.t") && through == dump(lab.cluster().port()));
}

struct Bouncer(Child);

impl Drop for Bouncer {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn pgbouncer_in_front_gets_hits_and_fresh_answers() {
    let lab = Lab::start();
    warm(&lab).run("CREATE TABLE event (at timestamptz PRIMARY KEY); INSERT INTO event VALUES ('2020-01-01 00:00Z')");
    let (cluster, port) = (lab.cluster(), free_port().unwrap());
    let target = format!("host=127.0.0.1 port={} dbname={DATABASE} user=app", lab.proxy().port());
    let settings = format!(
        "[databases]\nsession = {target} pool_mode=session\ntransaction = {target} pool_mode=transaction pool_size=1\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
    );
    let program =
        ["/usr/sbin/pgbouncer", "/usr/bin/pgbouncer", "/usr/local/bin/pgbouncer", "/opt/homebrew/bin/pgbouncer"]
            .into_iter()
            .find(|path| std::path::Path::new(path).exists())
            .expect("PgBouncer is not installed");
    let mut command = cluster.command(program);
    command.arg(cluster.install("pgbouncer.ini", settings).unwrap()).stderr(Stdio::null());
    let _bouncer = Bouncer(command.spawn().unwrap());
    wait_until("PgBouncer listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());

    let until_hit = |client: &mut Client, sql: &str, expected: &str| {
        wait_until("the read is a hit", || lab.judge().count(|| client.expect(sql, expected)).1 == 0);
    };
    for mode in ["session", "transaction"] {
        let [mut first, mut second] = [(); 2].map(|()| Client::connect(port, "app", mode));
        until_hit(&mut first, READ, ROWS);
        second.run("INSERT INTO t VALUES (4, 'four')");
        until_hit(&mut first, READ, "one;two;three;four");
        first.run("BEGIN");
        until_hit(&mut first, READ, "one;two;three;four");
        first.run("DELETE FROM t WHERE id = 4; COMMIT");
        until_hit(&mut second, READ, ROWS);

        // In transaction mode both clients share one session of the proxy, and the pooler switches its settings.
        second.run("SET TimeZone = 'Asia/Tokyo'");
        for _ in 0..2 {
            until_hit(&mut first, "SELECT at FROM event", "2020-01-01 00:00:00+00");
            until_hit(&mut second, "SELECT at FROM event", "2020-01-01 09:00:00+09");
        }
    }
}
