//! Identical misses share one upstream query.

use std::net::Shutdown;

use pglarder_tests::Direction::ToProxy;
use pglarder_tests::{Class, Client, Lab, frames};

use super::{BYSTANDER, READ, patient, warm};

const BLOCKED: &str = "SELECT count(*) FROM pg_locks WHERE NOT granted";

/// Clients that have asked for `sql`. The hit ahead of it shows that the proxy has read the request.
fn waiters<const COUNT: usize>(lab: &Lab, sql: &str) -> [Client; COUNT] {
    [(); COUNT].map(|()| {
        let mut client = lab.client("app");
        client.expect(BYSTANDER, "same");
        assert_eq!(client.exchange(&[frames::query(BYSTANDER), frames::query(sql)]).answer(), "same");
        client
    })
}

/// A client whose miss waits for the lock that `holder` takes.
fn blocked_filler(lab: &Lab, holder: &mut Client, sql: &str) -> Client {
    let mut filler = lab.client("app");
    filler.until_hit(READ, "old");
    holder.run("BEGIN; LOCK t");
    filler.send(&[frames::query(sql)]);
    lab.wait_until_blocked(&filler);
    filler
}

#[test]
fn waiters_get_the_one_result_or_go_on_without_it() {
    let (lab, _) = warm(patient());
    let (mut holder, judge) = (lab.direct("app"), lab.judge().mentioning("FROM t WHERE"));

    let sql = "SELECT v FROM t WHERE id = 2";
    let filler = blocked_filler(&lab, &mut holder, sql);
    let before = judge.reads();
    let [mut impatient, others @ ..] = waiters::<4>(&lab, sql);
    holder.expect(BLOCKED, "1");
    impatient.cancel();
    assert_eq!(impatient.reply().answer(), "ERROR 57014");
    holder.run("ROLLBACK");
    for mut client in others.into_iter().chain([filler]) {
        assert_eq!(client.reply().answer(), "two");
    }
    assert_eq!(judge.reads(), before + 1);
    impatient.expect_hit(sql, "two");
    impatient.expect("SELECT pg_sleep(0) IS NULL", "f");

    // The fill fails, and its error is nobody else's.
    let sql = "SELECT v FROM t WHERE id = 3";
    let mut filler = blocked_filler(&lab, &mut holder, sql);
    let others = waiters::<3>(&lab, sql);
    filler.cancel();
    assert_eq!(filler.reply().answer(), "ERROR 57014");
    holder.eventually(BLOCKED, "1");
    holder.run("ROLLBACK");
    for mut client in others {
        assert_eq!(client.reply().answer(), "three");
    }
    filler.expect_hit(sql, "three");

    // The filler's client leaves, and its reply never comes.
    let sql = "SELECT v FROM t WHERE id = 4";
    lab.relay().hold_reply_to(Class::Client, sql);
    filler.send(&[frames::query(sql)]);
    lab.relay().wait_until_held(Class::Client, ToProxy);
    let others = waiters::<3>(&lab, sql);
    filler.socket().shutdown(Shutdown::Both).unwrap();
    for mut client in others {
        assert_eq!(client.reply().tags(), "TCZ");
    }
    impatient.until_hit(sql, "");
}

#[test]
fn a_waiter_keeps_its_own_promises() {
    let (lab, _) = warm(patient());
    let (relay, mut holder) = (lab.relay(), lab.client("app"));

    // The lock's holder must not wait for a fill that waits for it.
    let sql = "SELECT v FROM t WHERE id = 2";
    let mut hurried = lab.client("app");
    hurried.run("SET lock_timeout = '100ms'");
    let mut filler = blocked_filler(&lab, &mut holder, sql);
    holder.expect_miss(sql, "two");
    hurried.expect(sql, "ERROR 55P03");
    holder.run("COMMIT");
    assert_eq!(filler.reply().answer(), "two");

    // A fill that began before a commit is of no use to a read that came after it.
    let sql = "SELECT v FROM t WHERE id = 3";
    filler.until_hit(READ, "old");
    relay.hold_reply_to(Class::Client, sql);
    filler.send(&[frames::query(sql)]);
    relay.wait_until_held(Class::Client, ToProxy);
    relay.hold(Class::Replication, ToProxy);
    holder.run("UPDATE t SET v = 'new' WHERE id = 3");
    let [mut late] = waiters(&lab, sql);
    relay.release(Class::Client, ToProxy);
    assert_eq!(filler.reply().answer(), "three");
    assert_eq!(late.reply().answer(), "new");
}
