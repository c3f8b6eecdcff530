//! Each race of the invalidation cycle, forced.

use pglarder_tests::Direction::{ToProxy, ToServer};
use pglarder_tests::{Class, Client, Lab, frames};

use super::{BYSTANDER, READ, await_cycle, patient, set, warm};

#[test]
fn a_fill_that_an_invalidation_overtakes_is_not_stored() {
    let (lab, mut reader) = warm(patient());
    let (relay, mut other) = (lab.relay(), lab.client("app"));
    let sql = "SELECT v FROM t WHERE id = 2";
    let requests = [frames::query(sql), [frames::extended(sql, &[]), frames::sync()].concat()];
    for mut writer in [lab.client("app"), lab.direct("app")] {
        for request in requests.chunks(1) {
            writer.run("UPDATE t SET v = 'before' WHERE id = 2");
            await_cycle(&lab);
            relay.hold_reply_to(Class::Client, sql);
            reader.send(request);
            relay.wait_until_held(Class::Client, ToProxy);
            writer.run("UPDATE t SET v = 'after' WHERE id = 2");
            await_cycle(&lab);
            relay.release(Class::Client, ToProxy);
            assert_eq!(reader.reply().answer(), "before");
            let (reply, hit) = other.judged(request);
            assert_eq!((reply.answer().as_str(), hit), ("after", false));
            reader.exchange_until_hit(request, "after");
        }
    }
}

#[test]
fn a_commit_that_is_streamed_before_it_is_visible_invalidates_afterwards() {
    let absent_standby = patient().setting("synchronous_standby_names", "absent");
    let (lab, mut reader) = warm(absent_standby.setting("synchronous_commit", "local"));
    let (relay, mut writer) = (lab.relay(), lab.direct("app"));
    writer.run("SET synchronous_commit = on");
    relay.hold_at(Class::Replication, ToProxy, "invisible");
    writer.send(&[frames::query(set("invisible"))]);
    relay.wait_until_held(Class::Replication, ToProxy);
    relay.release(Class::Replication, ToProxy);
    await_cycle(&lab);
    reader.until_hit(READ, "old");

    // Ends the wait for the standby. The commit shows, and nothing more is streamed.
    writer.cancel();
    assert_eq!(writer.reply().tags(), "NCZ");
    await_cycle(&lab);
    reader.expect_miss(READ, "invisible");
    reader.until_hit(READ, "invisible");
}

#[test]
fn a_stalled_cycle_neither_blocks_a_commit_nor_hides_it() {
    let (lab, mut reader) = warm(patient());
    let (relay, mut writer) = (lab.relay(), lab.client("app"));
    let commits: [fn(&mut Client, &str); 5] = [
        |writer, sql| drop(writer.run(sql)),
        |writer, sql| drop(writer.extended(sql, &[])),
        |writer, sql| ["BEGIN", sql, "COMMIT"].iter().for_each(|sql| drop(writer.run(sql))),
        // The error does not undo the commit before it.
        |writer, sql| drop(writer.query(format!("BEGIN; {sql}; COMMIT; SELECT 1 / 0"))),
        |writer, sql| {
            writer.run(&format!("BEGIN; {sql}; PREPARE TRANSACTION 'x'"));
            writer.run("COMMIT PREPARED 'x'");
        },
    ];
    let mut value = "old".to_owned();
    for class in [Class::Replication, Class::Service] {
        for (number, commit) in commits.iter().enumerate() {
            // Has the statement analysed while the service connections still answer.
            writer.run(&set(&value));
            reader.until_hit(READ, &value);
            value = format!("{class:?} {number}");
            relay.hold(class, ToProxy);
            commit(&mut writer, &set(&value));
            reader.expect_miss(READ, &value);
            writer.expect_miss(READ, &value);
            relay.release(class, ToProxy);
            reader.until_hit(READ, &value);
        }
    }

    // COMMIT's own completion is an acknowledgement, with no Sync in sight.
    relay.hold(Class::Replication, ToProxy);
    writer.run(&format!("BEGIN; {}", set("flushed")));
    writer.send(&[frames::extended("COMMIT", &[]), frames::flush()]);
    writer.read_until("C");
    reader.expect_miss(READ, "flushed");
}

#[test]
fn a_notification_does_not_outrun_its_commit() {
    let (lab, mut reader) = warm(patient());
    let mut listener = lab.client("app");
    listener.run("LISTEN news");
    lab.relay().hold(Class::Replication, ToProxy);
    lab.direct("app").run(&format!("{}; NOTIFY news, 'look'", set("new")));
    let notification = listener.read();
    assert!(notification.tag == b'A' && notification.body.ends_with(b"news\0look\0"), "{notification:?}");
    reader.expect_miss(READ, "new");
    lab.relay().release(Class::Replication, ToProxy);
    reader.until_hit(READ, "new");
}

#[test]
fn a_strict_read_waits_for_a_cycle_that_began_after_it() {
    let (lab, mut reader) = warm(patient());
    let (relay, mut strict) = (lab.relay(), lab.client("app"));
    strict.run("SET pglarder.consistency = strict");
    strict.until_hit(READ, "old");
    relay.hold(Class::Replication, ToProxy);
    lab.direct("app").run(&set("new"));
    reader.expect_hit(READ, "old");
    strict.expect_miss(READ, "new");
    relay.release(Class::Replication, ToProxy);
    strict.until_hit(READ, "new");

    // A cycle is under way, with a snapshot from before the write.
    relay.hold(Class::Service, ToProxy);
    strict.expect_miss(READ, "new");
    relay.wait_until_held(Class::Service, ToProxy);
    lab.direct("app").run(&set("newer"));
    relay.hold(Class::Service, ToServer);
    strict.send(&[frames::query(READ)]);
    relay.release(Class::Service, ToProxy);
    assert_eq!(strict.reply().answer(), "newer");
}

#[test]
fn log_that_is_not_flushed_does_not_hold_the_cycle_back() {
    let (lab, mut reader) = warm(patient().setting("wal_writer_delay", "10s").setting("wal_writer_flush_after", "1GB"));
    let mut root = Client::connect(lab.cluster().port(), "postgres", "postgres");
    let mut flushes = || root.answer("SELECT sum(calls) FROM pg_stat_statements WHERE query ~ 'emit_message'");
    let before = flushes();
    for (mut writer, name) in [(lab.client("app"), "through"), (lab.direct("app"), "past")] {
        writer.run("SET synchronous_commit = off");
        writer.run(&set(name));
        await_cycle(&lab);
        reader.expect_miss(READ, name);
        reader.until_hit(READ, name);

        writer.run(&format!("BEGIN; {}", set("open")));
        await_cycle(&lab);
        reader.expect_hit(READ, name);
        writer.run("COMMIT");
        await_cycle(&lab);
        reader.expect_miss(READ, "open");
    }
    assert_ne!(flushes(), before, "the proxy waited for the server's own flush");
}

#[test]
fn transactions_that_commit_in_another_order_than_they_wrote_all_count() {
    let (lab, mut reader) = warm(Lab::builder());
    let (mut early, mut late) = (lab.direct("app"), lab.direct("app"));
    let second = "SELECT v FROM t WHERE id = 2";
    early.run(&format!("BEGIN; {}", set("early")));
    late.run("UPDATE t SET v = 'late' WHERE id = 2");
    await_cycle(&lab);
    reader.until_hit(second, "late");
    reader.until_hit(READ, "old");
    early.run("COMMIT");
    await_cycle(&lab);
    reader.expect_miss(READ, "early");
    reader.until_hit(BYSTANDER, "same");
}
