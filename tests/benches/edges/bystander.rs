//! An ordinary client, which has nothing to do with the load and must not suffer from it.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{panic, thread};

use pglarder_tests::{Client, Lab, wait_until};

const READ: &str = "SELECT n FROM bystander WHERE id = 1";
const PAUSE: Duration = Duration::from_millis(10);
const READS_PER_WRITE: u32 = 100;

#[derive(Default)]
pub struct Seen {
    pub reads: u32,
    pub hits: u32,
    /// Of its reads and its writes.
    pub worst: Duration,
    writes: u32,
}

impl Seen {
    fn time(&mut self, statement: impl FnOnce()) {
        let start = Instant::now();
        statement();
        self.worst = self.worst.max(start.elapsed());
    }

    fn step(&mut self, client: &mut Client) {
        let expected = self.writes.to_string();
        self.time(|| client.expect(READ, &expected));
        self.reads += 1;
        self.hits += u32::from(was_hit(client));
        if self.reads.is_multiple_of(READS_PER_WRITE) {
            self.time(|| drop(client.run("UPDATE bystander SET n = n + 1 WHERE id = 1")));
            self.writes += 1;
        }
    }
}

/// Runs the load while the bystander reads and writes a row of its own. That row has to be a hit afterwards.
pub fn beside<T>(lab: &Lab, load: impl FnOnce(&Lab) -> T) -> (T, Seen) {
    lab.direct("app").run("CREATE TABLE bystander (id int PRIMARY KEY, n int); INSERT INTO bystander VALUES (1, 0)");
    let (mut client, mut seen) = (lab.client("app"), Seen::default());
    client.until_hit(READ, "0");

    let outcome = thread::scope(|scope| {
        // A load that panics drops its end too.
        let (loading, ended) = mpsc::channel::<()>();
        let (client, seen) = (&mut client, &mut seen);
        let bystander = scope.spawn(move || {
            seen.step(client);
            while ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                seen.step(client);
            }
        });
        let outcome = load(lab);
        drop(loading);
        bystander.join().unwrap_or_else(|failure| panic::resume_unwind(failure));
        outcome
    });

    // The judge's statistics drop entries when they are full, and a load can fill them.
    Client::connect(lab.cluster().port(), "postgres", "postgres").run("SELECT pg_stat_statements_reset()");
    client.until_hit(READ, &seen.writes.to_string());
    (outcome, seen)
}

/// By the proxy's own account. The lab's judge needs quiet, so it only has the last word.
pub fn was_hit(client: &mut Client) -> bool {
    client.answer("SHOW CACHE LAST").starts_with("hit,")
}

/// Like [`Client::until_hit`], while others are at work.
#[track_caller]
pub fn until_hit(client: &mut Client, sql: &str, expected: &str) {
    wait_until(&format!("`{sql}` is a hit"), || {
        client.expect(sql, expected);
        was_hit(client)
    });
}
