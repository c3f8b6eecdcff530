use std::collections::HashMap;
use std::thread;

use crate::{Client, Lab, frames};

/// Runs a [`Script`] in a new lab. Leading `config: LINE` steps make up the proxy's configuration file.
pub fn check(script: &str) {
    let mut steps = steps(script).peekable();
    let mut builder = Lab::builder();
    while let Some(line) = steps.next_if(|step| step.starts_with("config:")) {
        builder = builder.config(line["config:".len()..].trim());
    }
    let lab = builder.start();
    let mut script = Script::new(&lab);
    steps.for_each(|step| script.step(step));
}

/// A test as data: one `CONNECTION [VERB]: SQL [=> ANSWER]` a line. A line that starts with `#` is a comment.
///
/// The answer follows the last ` =>` and is written as by [`crate::Reply::answer`], with `(none)` for no rows.
/// Without one, the statement only has to succeed.
///
/// | Connection | Route | Role |
/// |---|---|---|
/// | `a`, `b`, `c` | proxy | `app` |
/// | `alice`, `bob` | proxy | that role |
/// | `su` | proxy | `postgres` |
/// | `direct` | direct | `app` |
/// | `root` | direct | `postgres` |
///
/// A number after the name, as in `direct2`, makes another connection of the same kind.
///
/// | Verb | Meaning |
/// |---|---|
/// | none | right at once |
/// | `hit` | right at once, and a hit |
/// | `miss` | right at once, and not a hit |
/// | `cached` | right every time, and a hit before long |
/// | `uncached` | right and not a hit, several times in a row |
/// | `soon` | right before long |
/// | `start` | sent, with the reply left unread |
/// | `blocked` | the started statement comes to wait for a lock (takes no SQL) |
/// | `finish` | reads the reply of the started statement (takes no SQL) |
#[derive(Debug)]
pub struct Script<'a> {
    lab: &'a Lab,
    clients: HashMap<String, Client>,
}

impl<'a> Script<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        Self { lab, clients: HashMap::new() }
    }

    /// Connections stay open from one call to the next.
    pub fn run(&mut self, script: &str) {
        steps(script).for_each(|step| self.step(step));
    }

    /// The connection that the steps know by this name.
    pub fn client(&mut self, name: &str) -> &mut Client {
        let lab = self.lab;
        self.clients.entry(name.into()).or_insert_with(|| match name.trim_end_matches(char::is_numeric) {
            "a" | "b" | "c" => lab.client("app"),
            role @ ("alice" | "bob") => lab.client(role),
            "su" => lab.client("postgres"),
            "direct" => lab.direct("app"),
            "root" => lab.direct("postgres"),
            _ => panic!("unknown connection `{name}`"),
        })
    }

    fn step(&mut self, step: &str) {
        const REPEATS: usize = 5;
        let _blame = Blame(step);
        let (head, rest) = step.split_once(':').expect("a step needs a colon");
        let (name, verb) = head.split_once(' ').unwrap_or((head, ""));
        let (sql, expected) = match rest.rsplit_once(" =>") {
            Some((sql, answer)) => (sql.trim(), Some(if answer.trim() == "(none)" { "" } else { answer.trim() })),
            None => (rest.trim(), None),
        };
        let lab = self.lab;
        let client = self.client(name);
        match (verb, sql, expected) {
            ("", _, None) => drop(client.run(sql)),
            ("", _, Some(expected)) => client.expect(sql, expected),
            ("hit", _, Some(expected)) => client.expect_hit(sql, expected),
            ("miss", _, Some(expected)) => client.expect_miss(sql, expected),
            ("cached", _, Some(expected)) => client.until_hit(sql, expected),
            ("uncached", _, Some(expected)) => (0..REPEATS).for_each(|_| client.expect_miss(sql, expected)),
            ("soon", _, Some(expected)) => client.eventually(sql, expected),
            ("start", _, None) => client.send(&[frames::query(sql)]),
            ("blocked", "", None) => lab.wait_until_blocked(client),
            ("finish", "", None) => client.reply().expect_success("the started statement"),
            ("finish", "", Some(expected)) => client.reply().expect("the started statement", expected),
            _ => panic!("malformed step: an unknown verb, or the wrong parts for it"),
        }
    }
}

fn steps(script: &str) -> impl Iterator<Item = &str> {
    script.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// Names the step during which the test failed.
struct Blame<'a>(&'a str);

impl Drop for Blame<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- failed step ----\n{}", self.0);
        }
    }
}
