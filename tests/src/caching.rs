//! Assertions on both the answer and where it came from.

use crate::wait::holds_in_time;
use crate::{Client, Reply, frames};

impl Client {
    /// The answer is right at once, wherever it came from.
    #[track_caller]
    pub fn expect(&mut self, sql: &str, expected: &str) {
        self.query(sql).expect(sql, expected);
    }

    /// The answer is right at once, and PostgreSQL was not asked.
    #[track_caller]
    pub fn expect_hit(&mut self, sql: &str, expected: &str) {
        assert!(self.is_hit(sql, expected), "`{sql}` reached PostgreSQL");
    }

    /// The answer is right at once, and PostgreSQL was asked.
    #[track_caller]
    pub fn expect_miss(&mut self, sql: &str, expected: &str) {
        assert!(!self.is_hit(sql, expected), "`{sql}` did not reach PostgreSQL");
    }

    /// Repeats the query until it is a hit. The answer is right every time.
    #[track_caller]
    pub fn until_hit(&mut self, sql: &str, expected: &str) {
        assert!(holds_in_time(|| self.is_hit(sql, expected)), "`{sql}` never became a hit");
    }

    /// Repeats the query until the answer is right.
    #[track_caller]
    pub fn eventually(&mut self, sql: &str, expected: &str) {
        let mut last = Reply::default();
        holds_in_time(|| {
            last = self.query(sql);
            last.answer() == expected
        });
        last.expect(sql, expected);
    }

    /// Like [`Self::exchange`], and says whether the reply was a hit.
    #[track_caller]
    pub fn judged(&mut self, frames: &[Vec<u8>]) -> (Reply, bool) {
        let judge = self.judge.clone().expect("only a lab's clients can tell a hit from a miss");
        let (reply, reads) = judge.count(|| self.exchange(frames));
        // PostgreSQL does not count a statement that fails.
        let hit = reads == 0 && reply.error().is_none();
        (reply, hit)
    }

    /// Like [`Self::until_hit`] for any frames. Returns the reply that was a hit.
    #[track_caller]
    pub fn exchange_until_hit(&mut self, frames: &[Vec<u8>], expected: &str) -> Reply {
        let request = frames.concat().escape_ascii().to_string();
        let mut found = None;
        holds_in_time(|| {
            let (reply, hit) = self.judged(frames);
            reply.expect(&request, expected);
            found = hit.then_some(reply);
            hit
        });
        found.unwrap_or_else(|| panic!("`{request}` never became a hit"))
    }

    #[track_caller]
    fn is_hit(&mut self, sql: &str, expected: &str) -> bool {
        let lower = sql.to_lowercase();
        assert!(
            lower.contains("select") || lower.starts_with("execute"),
            "`{sql}` would always pass for a hit: only statements containing \"select\" are counted"
        );
        let (reply, hit) = self.judged(&[frames::query(sql)]);
        reply.expect(sql, expected);
        hit
    }
}
