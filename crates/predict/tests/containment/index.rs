//! Finding candidates among many results.

use std::sync::Arc;

use pglarder_predict::containment::{Advice, Candidate, Index};

use crate::check;
use crate::server::Server;

fn payloads(found: Vec<Candidate<String>>) -> String {
    format!("[{}]", found.into_iter().map(|found| found.payload).collect::<Vec<_>>().join("; "))
}

#[test]
fn candidates_are_found_among_many() {
    let mut server = Server::start();
    let mut bound = |test: &str| Arc::new(server.bound(&format!("SELECT * FROM r1 WHERE {test}")));
    let mut index = Index::new(16 << 20);
    let tests = (0..300).flat_map(|n| [format!("a2 = 7 AND a3 = {n}"), format!("a1 BETWEEN {n}0 AND {n}9")]);
    for test in ["a3 < -5".to_owned(), "a2 IN (1, 2)".to_owned(), "a2 IN (1, 2)".to_owned()].into_iter().chain(tests) {
        index.insert("one", bound(&test), test);
    }
    let containing = "
        a2 = 7 AND a3 = 5 AND a1 > 0 => [a2 = 7 AND a3 = 5]
        a1 = 47 => [a1 BETWEEN 40 AND 49]
        a1 > 1231 AND a1 < 1240 => [a1 BETWEEN 1230 AND 1239]
        a2 = 2 => [a2 IN (1, 2)]
        a3 = -9 => [a3 < -5]
        a2 IN (2, 3) => []
        a1 BETWEEN 45 AND 55 => []";
    check(containing, |test| payloads(index.containing(&"one", &bound(test), |_| true)));
    let overlapping = "
        a2 IN (2, 3) => [a2 IN (1, 2)]
        a1 BETWEEN 45 AND 55 => [a1 BETWEEN 40 AND 49; a1 BETWEEN 50 AND 59]";
    check(overlapping, |test| {
        payloads(index.overlapping(&"one", &bound(test), |found| found[..2] == test[..2] && !found.contains("a3")))
    });
    assert!(index.containing(&"other", &bound("a1 = 47"), |_| true).is_empty());

    index.prune(|test| test.starts_with("a3"));
    assert_eq!(index.len(), 1);
    assert!(index.containing(&"one", &bound("a1 = 47"), |_| true).is_empty());

    let mut small = Index::new(20_000);
    (0..100).for_each(|n| small.insert((), bound(&format!("a2 = {n}")), n));
    assert!(small.len() < 30);
    assert_eq!([0, 99].map(|n| small.containing(&(), &bound(&format!("a2 = {n}")), |_| true).len()), [0, 1]);
}

#[test]
fn a_lone_point_lookup_is_left_out() {
    let mut server = Server::start();
    let (wide, narrow) = ("SELECT a2, a3 FROM r1 WHERE a1 = 1", "SELECT a2 FROM r1 WHERE a1 = 1");
    let [wide_shape, narrow_shape] = [wide, narrow].map(|sql| server.shape(sql).unwrap());
    let mut index = Index::new(1 << 20);
    assert_eq!(index.advise(&(), &wide_shape), Advice { search: false, keep: true });
    index.insert((), Arc::new(server.bound(wide)), ());
    let settled = (0..100).map(|_| index.advise(&(), &wide_shape)).collect::<Vec<_>>();
    assert_eq!(settled[99], Advice { search: false, keep: false });

    assert!(index.advise(&(), &narrow_shape).search);
    assert_eq!(index.containing(&(), &server.bound(narrow), |()| true).len(), 1);
    assert_eq!(index.advise(&(), &wide_shape), Advice { search: false, keep: true });
    index.insert((), Arc::new(server.bound("SELECT * FROM r1")), ());
    assert!(index.advise(&(), &wide_shape).search);
}
