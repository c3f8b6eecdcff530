//! Waits for the cache to come back.

use std::thread::sleep;
use std::time::Duration;

use super::model::{Consistency, Role, Route, Table};
use super::query::{Query, Shape};
use super::run::Run;
use super::session::{Profile, Protocol, Session};

/// Longer than any of the proxy's own time-outs and rests. It is no claim about speed.
const PATIENCE: Duration = Duration::from_secs(90);
const PAUSE: Duration = Duration::from_millis(50);

/// Returns once each proxy has answered each kind of table without the server.
pub fn await_hits(run: &Run) {
    let deadline = run.now() + PATIENCE;
    for route in Route::PROXIES {
        let mut session = None;
        for table in [Table::Item, Table::Secret, Table::Note, Table::Stock, Table::Lot] {
            loop {
                let profile = Profile { route, role: Role::Alice, consistency: Consistency::Default };
                session = session.or_else(|| Session::open(run, profile, ""));
                let (shape, expected) = match table {
                    Table::Item => (Shape::Joined, "hit"),
                    Table::Stock | Table::Lot => (Shape::Copied(run.novel()), "local"),
                    _ => (Shape::Whole, "hit"),
                };
                let origin = session.as_mut().and_then(|session| {
                    session.read(Query { table, shape, key: 0 }, Protocol::Simple).map(|()| session.origin())
                });
                match &origin {
                    Some(origin) if origin.starts_with(expected) => break,
                    Some(_) => {}
                    None => session = None,
                }
                assert!(
                    run.now() < deadline,
                    "the cache did not come back: for {PATIENCE:?} the {route:?} proxy had no `{expected}` for \
                     {table:?}, and at last {origin:?}"
                );
                sleep(PAUSE);
            }
        }
    }
}
