//! Any sequence of messages gets the bytes that PostgreSQL sends for it.
//!
//! Left out on purpose: choosing an isolation level after a read. After a hit the server has taken no snapshot, so
//! it accepts what it would otherwise refuse.

use std::fmt::Write;
use std::time::Duration;

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Client, DEADLINE, Lab, Message};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const REPORTED: usize = 5;
const ROWS: &str = "INSERT INTO t SELECT i, i * 10, '2020-01-01 00:00Z' FROM generate_series(1, 3) i";
const READS: &[&str] = &[
    "SELECT id, v FROM t ORDER BY id",
    "SELECT v, at FROM t WHERE id = 1",
    "SELECT v FROM t WHERE id = 9",
    "SELECT v FROM t WHERE id = $1",
    "SELECT 6 / (2 - id) FROM t WHERE id >= $1 ORDER BY id",
];
const CONTROL: &[&str] = &["BEGIN", "BEGIN", "BEGIN READ ONLY", "COMMIT", "ROLLBACK", "COMMIT AND CHAIN"];
const OTHERS: &[&str] = &[
    "SAVEPOINT s",
    "ROLLBACK TO s",
    "RELEASE s",
    "SET TimeZone = 'Asia/Tokyo'",
    "SET LOCAL TimeZone = 'America/Lima'",
    "SET search_path = other",
    "SET LOCAL search_path = other",
    "SELECT set_config('search_path', 'other', true)",
    "RESET ALL",
    "DISCARD ALL",
    "DEALLOCATE a",
    "DEALLOCATE ALL",
    "PREPARE b AS SELECT v FROM t WHERE id = 2",
    "CLOSE ALL",
    "UPDATE t SET v = v + 1 WHERE id = 1",
    "SELECT 1",
    "SELECT nothing FROM t",
    "SELEC",
    "",
    "BEGIN; SELECT v, at FROM t WHERE id = 1",
    "ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ",
];
/// Never prepared, so that no statement or portal names itself.
const REFERENCES: &[&str] = &["EXECUTE a", "EXECUTE b", "FETCH 1 FROM p"];

/// Each inner list is one write. The client waits for its replies before it sends the next.
type Conversation = Vec<Vec<Vec<u8>>>;

struct Generator(StdRng);

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.0).unwrap()
    }

    fn sql(&mut self) -> &'static str {
        match self.0.random_range(0..10) {
            0..6 => self.pick(READS),
            6..8 => self.pick(CONTROL),
            _ => self.pick(OTHERS),
        }
    }

    fn bind(&mut self, portal: &str, statement: &str, sql: &str) -> Vec<u8> {
        let parameter = [Value::Text(self.pick(&["1", "1", "1", "3", "3", "x"]))];
        let formats: &[u16] = if self.0.random_ratio(1, 8) { &[1] } else { &[] };
        frames::bind_with_formats(portal, statement, if sql.contains('$') { &parameter } else { &[] }, formats)
    }

    /// Mostly what a driver would send, as only that is likely to hit.
    fn phrase(&mut self, prepared: &mut Vec<(&'static str, &'static str)>) -> Vec<Vec<u8>> {
        let (statement, portal) = (self.pick(&["", "", "a", "b"]), self.pick(&["", "", "", "p"]));
        let (sql, limit) = (self.sql(), *[0, 0, 0, 0, 1, 3].choose(&mut self.0).unwrap());
        let (old, old_sql) = prepared.choose(&mut self.0).copied().unwrap_or((statement, sql));
        let describe = if self.0.random() { vec![frames::describe_portal(portal)] } else { Vec::new() };
        let execute = [describe, vec![frames::execute(portal, limit)]].concat();
        let mut parse = || {
            prepared.retain(|(name, _)| *name != statement);
            prepared.push((statement, sql));
            frames::parse(statement, sql, &[])
        };
        match self.0.random_range(0..25) {
            0..5 => vec![frames::query(sql)],
            5..10 => [vec![parse(), self.bind(portal, statement, sql)], execute].concat(),
            10..15 => [vec![self.bind(portal, old, old_sql)], execute].concat(),
            15 => vec![parse(), frames::describe_statement(statement)],
            16 => vec![parse()],
            17 => vec![self.bind(portal, old, old_sql)],
            18 => execute,
            19 => vec![frames::describe_statement(old)],
            20 => vec![frames::close_statement(old)],
            21 => vec![frames::close_portal(portal)],
            22 => vec![frames::query(self.pick(CONTROL))],
            23 => vec![frames::query(self.pick(REFERENCES))],
            _ => vec![frames::flush()],
        }
    }

    fn conversation(&mut self) -> Conversation {
        let (mut writes, mut write, mut prepared) = (Vec::new(), Vec::new(), Vec::new());
        let pipelining = *[0.0, 0.3, 0.9].choose(&mut self.0).unwrap();
        for _ in 0..30 {
            write.extend(self.phrase(&mut prepared));
            if write.last().unwrap()[0] != b'Q' && self.0.random_ratio(3, 4) {
                write.push(frames::sync());
            }
            if !self.0.random_bool(pipelining) {
                writes.push(std::mem::take(&mut write));
            }
        }
        writes.push([write, vec![frames::sync()]].concat());
        writes
    }
}

/// What came back. It stops short if the peer hangs or hangs up.
fn converse(mut client: Client, conversation: &Conversation, patience: Duration) -> Vec<Message> {
    client.set_read_timeout(patience);
    let (mut transcript, mut skipping) = (Vec::new(), false);
    for write in conversation.iter().filter(|write| !write.is_empty()) {
        let is_flushed = write.last().is_some_and(|frame| b"SQH".contains(&frame[0]));
        client.send(&[write.concat(), if is_flushed { Vec::new() } else { frames::flush() }]);
        for frame in write {
            skipping &= frame[0] != b'S';
            let ends = match frame[0] {
                _ if skipping => continue,
                b'H' => continue,
                b'S' | b'Q' => "Z",
                _ => "123TnCsIE",
            };
            loop {
                let Ok(Some(message)) = client.try_read() else { return transcript };
                let tag = message.tag;
                transcript.push(message);
                if ends.as_bytes().contains(&tag) {
                    skipping = tag == b'E';
                    break;
                }
            }
        }
    }
    // Nothing may be left over, and the session's locks are gone once it has closed.
    client.send(&[frames::terminate()]);
    transcript.extend(std::iter::from_fn(|| client.try_read().ok().flatten()));
    transcript
}

/// A simple query that fails as it runs leaves its unnamed portal behind, and PostgreSQL 15 can crash on an Execute of
/// that. Where the conversation might do so, the portal is closed after each such query.
fn defuse(conversation: &Conversation) -> Conversation {
    let names_unnamed = |frame: &[u8], tag| frame[0] == tag && frame[5] == 0;
    let steps: Vec<_> = conversation.iter().flatten().filter(|frame| frame[0] != b'D').collect();
    let at_risk = steps.windows(2).any(|pair| names_unnamed(pair[1], b'E') && !names_unnamed(pair[0], b'B'));
    let guard = |frame: &Vec<u8>| {
        let may_fail = frame[0] == b'Q' && !READS.iter().any(|sql| frames::query(sql) == *frame);
        [Some(frame.clone()), (at_risk && may_fail).then(|| frames::close_portal(""))]
    };
    conversation.iter().map(|write| write.iter().flat_map(guard).flatten().collect()).collect()
}

/// From version 18, a simple query in the middle of a batch leaves the server in a transaction that nobody began, and
/// then fails with an internal error. A hit does not copy that.
fn sync_before_queries(conversation: &mut Conversation) {
    let mut in_batch = false;
    for write in conversation {
        for frame in std::mem::take(write) {
            write.extend((in_batch && frame[0] == b'Q').then(frames::sync));
            in_batch = !b"SQ".contains(&frame[0]);
            write.push(frame);
        }
    }
}

/// The first difference, if any. The second run through the proxy finds what the first has cached.
fn difference(lab: &Lab, janitor: &mut Client, conversation: &Conversation, patience: Duration) -> Option<String> {
    let conversation = &defuse(conversation);
    let updates = conversation.iter().flatten().any(|frame| frame.windows(6).any(|word| word == b"UPDATE"));
    let mut run = |client| {
        let transcript = converse(client, conversation, patience);
        if updates {
            janitor.run(
                "UPDATE t SET v = 10 WHERE id = 1 AND v <> 10; UPDATE other.t SET v = 10 WHERE id = 1 AND v <> 10",
            );
        }
        transcript
    };
    let expected = run(lab.direct("app"));
    let actual = (0..2).map(|_| run(lab.client("app"))).find(|actual| *actual != expected)?;
    let same = expected.iter().zip(&actual).take_while(|(left, right)| left == right).count();
    let writes = conversation.iter().filter(|write| !write.is_empty()).fold(String::new(), |mut text, write| {
        let frames = write.iter().map(|frame| Message { tag: frame[0], body: frame[5..].into() });
        writeln!(text, "  {:?}", frames.collect::<Vec<_>>()).unwrap();
        text
    });
    let (expected, actual) = (&expected[same..], &actual[same..]);
    Some(format!("{writes}after {same} equal messages\nPostgreSQL: {expected:?}\nproxy:      {actual:?}"))
}

/// Drops every message that the difference does not need.
fn shrink(lab: &Lab, janitor: &mut Client, mut conversation: Conversation, mut report: String) -> String {
    let mut attempt = |conversation: &mut Conversation, change: &dyn Fn(&mut Conversation)| {
        let mut shorter = conversation.clone();
        change(&mut shorter);
        if let Some(found) = difference(lab, janitor, &shorter, Duration::from_secs(1)) {
            (*conversation, report) = (shorter, found);
        }
    };
    for write in (0..conversation.len()).rev() {
        attempt(&mut conversation, &|shorter| drop(shorter.remove(write)));
    }
    // Twice, as dropping one message can make another needless.
    for write in (0..conversation.len()).rev().cycle().take(2 * conversation.len()) {
        for frame in (0..conversation[write].len()).rev() {
            attempt(&mut conversation, &|shorter| drop(shorter[write].remove(frame)));
        }
    }
    report
}

#[test]
fn random_messages_get_the_same_bytes() {
    let lab = Lab::start();
    let mut janitor = lab.client("app");
    janitor.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, v int, at timestamptz); {ROWS};
         CREATE SCHEMA other; CREATE TABLE other.t (id int PRIMARY KEY, v bigint, at timestamptz);
         INSERT INTO other.t SELECT id, v * id, at + '1 day' FROM t"
    ));
    janitor.until_hit("SELECT count(*) FROM t JOIN other.t o USING (id)", "3");
    let (seeds, major) = (super::seeds(0..150), lab.major());
    let failures = seeds.clone().filter_map(|seed| {
        let mut conversation = Generator(StdRng::seed_from_u64(seed)).conversation();
        if major >= 18 {
            sync_before_queries(&mut conversation);
        }
        let report = difference(&lab, &mut janitor, &conversation, DEADLINE)?;
        Some(format!("seed {seed}:\n{}", shrink(&lab, &mut janitor, conversation, report)))
    });
    let failures: Vec<_> = failures.take(REPORTED).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
    let hits = lab.proxy().metric("pglarder_requests_total{outcome=\"hit\"}");
    assert!(hits >= seeds.map(|_| 2.0).sum(), "{hits} hits prove little");
}
