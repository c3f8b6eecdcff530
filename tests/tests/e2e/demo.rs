//! `pglarder demo`.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use pglarder_tests::{Client, pglarder};

use crate::cli::Run;

/// Stops the demo if the test fails first.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// The word that follows `marker`.
fn after<'a>(text: &'a str, marker: &str) -> &'a str {
    let (_, rest) = text.split_once(marker).unwrap_or_else(|| panic!("no {marker:?} in:\n{text}"));
    rest.split_whitespace().next().unwrap().trim_end_matches('.')
}

#[test]
fn shows_a_miss_a_hit_and_a_fresh_answer() {
    let run = Run::of(pglarder().args(["demo", "--once"]).env("PGSSLMODE", "require"));
    let text = &run.expect(0, &["postgres://shop@127.0.0.1:", " hit ", " write "]).text;
    let answer = |step| text.lines().find(|line| line.starts_with(step)).unwrap().rsplit(' ').next().unwrap();
    assert_eq!(
        [answer("  Ask  "), answer("  Ask again"), answer("  Ask after")],
        ["1043978.50", "1043978.50", "1044013.50"]
    );
    assert!(!Path::new(after(text, "its files in ")).exists());
}

#[test]
fn two_run_side_by_side_until_a_signal_and_clean_up() {
    let start = |signal| {
        let mut demo = Running(pglarder().arg("demo").stdout(Stdio::piped()).spawn().unwrap());
        let lines = BufReader::new(demo.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let text = lines.take_while(|line| !line.starts_with("Ctrl-C")).collect::<Vec<_>>().join("\n");
        (demo, text, signal)
    };
    for (mut demo, text, signal) in ["INT", "TERM"].map(start) {
        let mut client = Client::connect(after(&text, "pglarder is on port ").parse().unwrap(), "shop", "shop");
        client.expect("SELECT count(*) FROM products", "100");
        client.run("SHOW CACHE TEMPLATES");
        Run::of(Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, signal, &demo.0.id().to_string()]))
            .expect(0, &[]);
        assert!(demo.0.wait().unwrap().success());
        assert!(!Path::new(after(&text, "its files in ")).exists());
    }
}
