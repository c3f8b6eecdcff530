//! A strict read sees every finished commit, whoever made it.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use pglarder_tests::Lab;

const READ: &str = "SELECT n FROM counter";
const WRITES: u32 = 200;

#[test]
fn three_proxies_and_an_outside_writer_show_no_stale_read() {
    let lab = Lab::start();
    lab.direct("app").run("CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (1, 0)");
    lab.direct("postgres").run("ALTER ROLE app SET pglarder.consistency = strict");
    let proxies = [(); 3].map(|()| lab.another_proxy());
    let mut readers = proxies.each_ref().map(|proxy| proxy.client("app"));
    for reader in &mut readers {
        reader.until_hit(READ, "0");
    }
    let mut writers = [lab.direct("app"), lab.direct("app"), proxies[0].client("app"), proxies[1].client("app")];
    writers[0].run("SET synchronous_commit = off");
    let committed = AtomicU32::new(0);
    thread::scope(|scope| {
        let mut witnesses = proxies.each_ref().map(|proxy| proxy.client("app"));
        let committed = &committed;
        let writer = scope.spawn(move || {
            for n in 1..=WRITES {
                writers[n as usize % 4].run(&format!("UPDATE counter SET n = {n}"));
                committed.store(n, SeqCst);
                for turn in 0..6 {
                    witnesses[(n as usize + turn) % 3].expect(READ, &n.to_string());
                }
            }
        });
        // These reads overlap the writes.
        while !writer.is_finished() {
            for reader in &mut readers {
                let least = committed.load(SeqCst);
                let seen: u32 = reader.answer(READ).parse().unwrap();
                assert!(seen >= least, "read {seen} after {least} was committed");
            }
        }
    });
    for (proxy, reader) in proxies.iter().zip(&mut readers) {
        reader.until_hit(READ, &WRITES.to_string());
        assert!(proxy.metric("pglarder_requests_total{outcome=\"hit\"}") >= f64::from(WRITES / 4));
    }
}
