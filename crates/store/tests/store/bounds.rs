//! Byte bounds and eviction.

use std::thread;
use std::time::Duration;

use pglarder_store::{Doomed, Limits, Store};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::{begin, by_id, change, finish, get, key, put};

const LIMITS: Limits = Limits { max_bytes: 1 << 20, max_result: 4096 };

#[test]
fn the_store_stays_within_its_bytes_and_evicted_results_leave_the_index() {
    let (store, group) = (Store::new(LIMITS), by_id());
    for id in 0..5000 {
        put(&store, &group, id, &[0; 1000]);
        assert!(store.bytes() <= LIMITS.max_bytes);
    }
    assert!(store.bytes() > LIMITS.max_bytes - 2000);
    let kept = (0..5000).filter(|id| get(&store, *id).is_some()).count();
    assert_eq!((store.entries(), group.len(), store.evictions()), (kept, kept, 5000 - kept as u64));
    (0..5000).for_each(|id| store.reclaim(change(&group, id)));
    assert_eq!((store.bytes(), group.usage().bytes, group.usage().invalidations), (0, 0, kept as u64));
}

#[test]
fn results_in_use_outlast_a_scan() {
    let (store, group) = (Store::new(LIMITS), by_id());
    (0..50).for_each(|id| put(&store, &group, id, b"hot"));
    for id in 50..5000 {
        (0..50).for_each(|id| drop(get(&store, id)));
        put(&store, &group, id, &[0; 1000]);
    }
    assert_eq!((0..50).filter(|id| get(&store, *id).is_some()).count(), 50);
}

#[test]
fn costly_results_outlast_cheap_ones_that_were_used_as_often() {
    let (store, group) = (Store::new(LIMITS), by_id());
    let (costly, cheap) = (0..50, 50..100);
    for id in costly.start..cheap.end {
        let cost = if costly.contains(&id) { Duration::from_secs(1) } else { Duration::ZERO };
        begin(&store, &group, &key(id)).unwrap().append(b"row").unwrap().finish(cost);
        (0..3).for_each(|_| drop(get(&store, id)));
    }
    (cheap.end..12_000).for_each(|id| put(&store, &group, id, &[0; 1000]));
    // The exact counts depend on the keys' hashes.
    let [costly, cheap] = [costly, cheap].map(|ids| ids.filter(|id| get(&store, *id).is_some()).count());
    assert!(costly > 35 && cheap < 15, "of 50 each, {costly} costly and {cheap} cheap results are left");
}

#[test]
fn a_store_full_of_used_results_takes_new_ones() {
    let (store, group) = (Store::new(LIMITS), by_id());
    for id in 0..2200 {
        put(&store, &group, id, &[0; 1000]);
        get(&store, id);
    }
    assert!((2000..2200).filter(|id| get(&store, *id).is_some()).count() > 100);
}

#[test]
fn a_lower_limit_evicts_at_once_and_leaves_fills_alone() {
    let (store, group) = (Store::new(LIMITS), by_id());
    (1..100).for_each(|id| put(&store, &group, id, b"row"));
    let fill = begin(&store, &group, &key(0)).unwrap();
    store.set_limits(Limits { max_bytes: 0, ..LIMITS });
    assert_eq!((store.bytes(), store.entries(), group.len()), (0, 0, 1));
    store.set_limits(LIMITS);
    finish(fill, b"row");
    assert_eq!(get(&store, 0).unwrap(), b"row");
}

#[test]
fn a_result_may_be_as_large_as_the_limit_and_no_larger() {
    let (store, group) = (Store::new(LIMITS), by_id());
    put(&store, &group, 1, &[0; 4096]);
    assert!(begin(&store, &group, &key(2)).unwrap().append(&[0; 4096]).unwrap().append(&[0]).is_none());
    assert_eq!((store.entries(), group.len()), (1, 1));
}

#[test]
fn replies_that_are_still_arriving_are_bounded_together() {
    let (store, group) = (Store::new(Limits { max_bytes: 16 * 10 * 4096, ..LIMITS }), by_id());
    let arriving = |id| begin(&store, &group, &key(id)).unwrap().append(&[0; 4096]);
    let mut fills: Vec<_> = (0..100).filter_map(arriving).collect();
    assert_eq!(fills.len(), 10);
    fills.pop().unwrap().finish(Duration::ZERO);
    fills.pop();
    assert_eq!((100..200).filter_map(arriving).collect::<Vec<_>>().len(), 2);
}

#[test]
fn the_accounts_balance_after_concurrent_use() {
    let (store, group) = (Store::new(Limits { max_bytes: 20_000, ..LIMITS }), by_id());
    let work = |seed| {
        let (mut random, mut doomed) = (StdRng::seed_from_u64(seed), Doomed::default());
        for _ in 0..10_000 {
            let id = random.random_range(0..100);
            match (random.random_range(0..200), begin(&store, &group, &key(id))) {
                (0, _) => group.clear(&mut doomed),
                (1..10, _) => store.reclaim(std::mem::take(&mut doomed)),
                (10..40, _) => store.reclaim(change(&group, id)),
                (_, Some(fill)) => finish(fill, key(id).as_bytes()),
                (_, None) => assert!(get(&store, id).is_none_or(|reply| reply == key(id).as_bytes())),
            }
        }
        group.clear(&mut doomed);
        store.reclaim(doomed);
    };
    thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    let usage = group.usage();
    assert_eq!((store.bytes(), store.entries(), usage.bytes, usage.entries, group.len()), (0, 0, 0, 0, 0));
}
