//! Fills, their cancellation and their waiters.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Wake, Waker};

use pglarder_store::{Doomed, Fill, Group, Limits, Lookup, Store};

use crate::{begin, by_id, change, finish, get, key, put};

fn started() -> (Arc<Store>, Arc<Group>, Fill) {
    let (store, group) = (Store::new(Limits { max_bytes: 1 << 20, max_result: 10 }), by_id());
    let fill = begin(&store, &group, &key(1)).unwrap();
    (store, group, fill)
}

fn clear(group: &Group) -> Doomed {
    let mut doomed = Doomed::default();
    group.clear(&mut doomed);
    doomed
}

#[test]
fn a_key_has_one_fill_and_no_result_until_that_ends() {
    let (store, group, fill) = started();
    assert!(matches!(store.lookup(key(1).as_bytes()), Lookup::Filling(_)));
    assert!(begin(&store, &group, &key(1)).is_none());
    finish(fill.append(b"one ").unwrap(), b"row");
    assert_eq!(get(&store, 1).unwrap(), b"one row");
    assert_eq!((store.entries(), group.len()), (1, 1));
}

#[test]
fn a_change_of_another_row_leaves_a_fill_alone() {
    let (store, group, fill) = started();
    assert!(change(&group, 2).is_empty());
    finish(fill, b"row");
    assert_eq!(get(&store, 1).unwrap(), b"row");
}

#[test]
fn a_cancelled_fill_stores_nothing() {
    for cancel in [clear, |group: &Group| change(group, 1)] {
        let (store, group, fill) = started();
        let doomed = cancel(&group);
        finish(fill, b"old");
        assert_eq!(get(&store, 1), None);
        store.reclaim(doomed);
        assert_eq!((store.entries(), store.bytes(), group.len()), (0, 0, 0));
    }
}

#[test]
fn a_cancelled_fill_does_not_disturb_its_successor() {
    for cancel in [clear, |group: &Group| change(group, 1)] {
        let (store, group, fill) = started();
        let doomed = cancel(&group);
        put(&store, &group, 1, b"new");
        finish(fill, b"old");
        store.reclaim(doomed);
        assert_eq!(get(&store, 1).unwrap(), b"new");
        assert_eq!(change(&group, 1).len(), 1);
        assert_eq!(get(&store, 1), None);
    }
}

#[test]
fn a_retired_group_takes_no_fill() {
    let (store, group, fill) = started();
    group.retire(&mut Doomed::default());
    finish(fill, b"old");
    assert_eq!(get(&store, 1), None);
    assert!(begin(&store, &group, &key(2)).is_none());
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

#[track_caller]
fn check_waiter(end: impl FnOnce(&Group, Fill), expected: Option<&[u8]>) {
    let (store, group, fill) = started();
    let Lookup::Filling(entry) = store.lookup(key(1).as_bytes()) else { panic!("the fill is not listed") };
    let woken = Arc::new(Woken::default());
    let waker = Waker::from(Arc::clone(&woken));
    let (mut waiter, mut context) = (pin!(entry.settled()), Context::from_waker(&waker));
    put(&store, &group, 2, b"other");
    assert!(waiter.as_mut().poll(&mut context).is_pending());
    end(&group, fill);
    assert!(woken.0.load(SeqCst) && waiter.poll(&mut context).is_ready());
    assert_eq!(get(&store, 1).as_deref(), expected);
    assert_eq!(begin(&store, &group, &key(1)).is_some(), expected.is_none());
}

#[test]
fn a_waiter_wakes_however_the_fill_ends() {
    check_waiter(|_, fill| finish(fill, b"row"), Some(b"row"));
    check_waiter(|_, fill| drop(fill), None);
    check_waiter(|_, fill| assert!(fill.append(b"eleven long").is_none()), None);
    check_waiter(
        |group, fill| {
            change(group, 1);
            finish(fill, b"old");
        },
        None,
    );
}
