//! The store's bounds.

use pglarder_tests::{Lab, wait_until};

use super::{READ, set, warm};

#[test]
fn the_store_keeps_its_bounds_and_still_invalidates() {
    let (lab, mut client) = warm(Lab::builder().config("max_memory = '256KiB'\nmax_result = '16KiB'"));
    let padded = |width: usize| format!("SELECT rpad(v, {width}, '.') FROM t WHERE id = 1");
    let answer = |value: &str, width: usize| format!("{value:.<width$}");
    client.until_hit(&padded(10_000), &answer("old", 10_000));
    for _ in 0..3 {
        client.expect_miss(&padded(20_000), &answer("old", 20_000));
    }

    let widths = 4000..4300;
    for width in widths.clone() {
        client.expect(&padded(width), &answer("old", width));
    }
    wait_until("the store is within its limit", || lab.proxy().metric("pglarder_cache_bytes") <= 256.0 * 1024.0);
    assert!(lab.proxy().metric("pglarder_evictions_total") >= 200.0);
    client.until_hit(&padded(5000), &answer("old", 5000));

    client.run(&set("new"));
    for width in widths.rev() {
        client.expect(&padded(width), &answer("new", width));
    }
    client.until_hit(READ, "new");
}

#[test]
fn a_huge_transaction_invalidates_its_table() {
    let (lab, mut client) = warm(Lab::builder());
    let last = "SELECT v FROM t WHERE id = 150000";
    client.until_hit(last, "");
    lab.client("app").run("INSERT INTO t SELECT i, 'bulk' FROM generate_series(10, 150000) i");
    client.expect_miss(last, "bulk");
    client.until_hit(last, "bulk");
}
