//! Many clients, and clients that never get as far as a query.

use std::time::{Duration, Instant};

use pglarder_tests::{Client, DATABASE, Lab, frames, wait_until};

use crate::bystander::{until_hit, was_hit};

const CLIENTS: usize = 1000;
const READ: &str = "SELECT v FROM t WHERE id = 1";
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'old')";
const QUICK: Duration = Duration::from_secs(1);
const LOGIN_TIMEOUT: Duration = Duration::from_mins(1);

/// The proxy has room for the clients and the bystander, and the server for more.
pub fn full_house() -> Lab {
    let builder = Lab::builder().setting("max_connections", &(CLIENTS + 100).to_string());
    let lab = builder.config(&format!("max_connections = {}", CLIENTS + 1)).start();
    lab.direct("app").run(TABLE);
    lab
}

pub fn thousand(lab: &Lab) -> String {
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| lab.client("app")).collect();
    for client in &mut clients {
        until_hit(client, READ, "old");
    }

    let log_in = || {
        let parameters = [("user", "app"), ("database", DATABASE)];
        Client::open(lab.proxy().port()).log_in(frames::PROTOCOL_3_0, &parameters, "")
    };
    let start = Instant::now();
    let (refusal, refused_in) = (log_in(), start.elapsed());
    assert_eq!(refusal.answer(), "ERROR 53300");
    assert!(refused_in < QUICK, "the refusal took {refused_in:?}");

    clients[0].run("UPDATE t SET v = 'new'");
    for client in &mut clients {
        client.send(&[frames::query(READ)]);
    }
    let mut fetched = 0;
    for client in &mut clients {
        assert_eq!(client.reply().answer(), "new");
        fetched += usize::from(!was_hit(client));
    }

    clients.pop();
    wait_until("the place is free again", || log_in().error().is_none());
    format!(
        "1,000 clients got hits. After a write all read at once and saw it, {fetched} of them not by a hit. \
         One past `max_connections` got 53300 in {refused_in:.0?}."
    )
}

pub fn with_password() -> Lab {
    let lab = Lab::builder().hba("host all alice 127.0.0.1/32 scram-sha-256").start();
    lab.direct("app").run(TABLE);
    lab
}

pub fn never_logged_in(lab: &Lab) -> String {
    let startup = frames::startup(frames::PROTOCOL_3_0, &[("user", "alice"), ("database", DATABASE)]);
    // Those who stop at the password hold a connection to the server, which has only 100.
    let openings = [(240, &[][..]), (240, &startup[..startup.len() / 2]), (20, &startup[..])];
    let (start, mut stalled) = (Instant::now(), Vec::new());
    for (count, bytes) in openings {
        stalled.extend((0..count).map(|_| {
            let mut client = Client::open(lab.proxy().port());
            client.set_read_timeout(2 * LOGIN_TIMEOUT);
            client.send(&[bytes.to_vec()]);
            client
        }));
    }
    let opened = Instant::now();
    until_hit(&mut lab.client("app"), READ, "old");

    for client in &mut stalled {
        assert_eq!(client.read_to_end().status(), None, "it was let in");
    }
    assert!(opened.elapsed() < LOGIN_TIMEOUT + 5 * QUICK, "they stayed for {:?}", opened.elapsed());
    wait_until("only the bystander is left", || lab.proxy().metric("pglarder_connections") < 2.0);
    format!(
        "{} clients stopped before, in or after their start-up message. Another logged in and got hits. \
         All were closed after {:.0?}.",
        stalled.len(),
        start.elapsed()
    )
}
