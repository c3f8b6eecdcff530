//! A million rows in one commit, to a table whose results are cached.

use std::time::{Duration, Instant};

use pglarder_tests::{Client, Lab, wait_until};

use crate::bystander::{until_hit, was_hit};

const INSERT: &str = "INSERT INTO bulk SELECT g, 'row ' || g FROM generate_series(1, 1000000) g";
/// Of the row that the stream brings last.
const READ: &str = "SELECT v FROM bulk WHERE id = 1000000";
const ANSWER: &str = "row 1000000";
const MAX_STALENESS: Duration = Duration::from_secs(1);

pub fn lab() -> Lab {
    let lab = Lab::start();
    lab.direct("app").run("CREATE TABLE bulk (id int PRIMARY KEY, v text)");
    lab
}

/// Returns a client that has read the table before, and when the commit was acknowledged.
fn insert(lab: &Lab, mut writer: Client) -> (Client, Instant) {
    let mut reader = lab.client("app");
    until_hit(&mut reader, READ, "");
    writer.set_read_timeout(Duration::from_mins(2));
    writer.run(INSERT);
    (reader, Instant::now())
}

fn recovery(lab: &Lab, reader: &mut Client, committed: Instant) -> String {
    until_hit(reader, READ, ANSWER);
    let took = committed.elapsed();
    let lost = lab.proxy().metric(r#"pglarder_invalidations_total{cause="stream"}"#) > 0.0;
    format!("Hits were back after {took:.1?}, on {} stream.", if lost { "a new" } else { "the same" })
}

pub fn through_the_proxy(lab: &Lab) -> String {
    let (mut reader, committed) = insert(lab, lab.client("app"));
    reader.expect(READ, ANSWER);
    format!("Another client's first read saw the last of 1,000,000 new rows. {}", recovery(lab, &mut reader, committed))
}

pub fn past_the_proxy(lab: &Lab) -> String {
    let (mut reader, committed) = insert(lab, lab.direct("app"));
    let mut last_stale = Duration::ZERO;
    // A relayed read can see the rows while the old result may still serve, so only a hit settles it.
    wait_until("a hit shows the rows", || {
        let (asked, answer) = (committed.elapsed(), reader.answer(READ));
        if answer != ANSWER {
            assert!(answer.is_empty() && asked <= MAX_STALENESS, "`{answer}`, {asked:?} after the commit");
            last_stale = asked;
        }
        answer == ANSWER && was_hit(&mut reader)
    });
    format!(
        "The last read without the 1,000,000 new rows began {} ms after their commit. {}",
        last_stale.as_millis(),
        recovery(lab, &mut reader, committed)
    )
}
