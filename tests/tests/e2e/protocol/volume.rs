//! Large messages and results stream through, and a slow reader slows the sender.

use std::io::Write;
use std::thread;

use pglarder_tests::frames::{Value, query};
use pglarder_tests::{Lab, wait_until};

use super::{READ, ROWS, warm};

#[test]
fn large_messages_and_results_arrive_whole() {
    let lab = Lab::start();
    let mut client = warm(&lab);
    let large = "0123456789".repeat(2_000_000);
    assert!(client.answer(&format!("SELECT '{large}' FROM t WHERE id = 1")) == large);
    assert!(client.extended("SELECT $1::text FROM t WHERE id = 1", &[Value::Text(&large)]).answer() == large);
    client.until_hit(READ, ROWS);

    let deep = format!("SELECT {}id{} FROM t WHERE id = 1", "(".repeat(3000), ")".repeat(3000));
    let long = format!("SELECT id{} FROM t WHERE id = 1", " + 0".repeat(100_000));
    for sql in [deep, long] {
        assert_eq!(client.query(&sql), lab.direct("app").query(&sql));
    }

    // A write is one however long its text is.
    client.run(&format!("/* {large} */ DELETE FROM t WHERE id > 1"));
    lab.client("app").expect_miss(READ, "one");
}

#[test]
fn a_client_that_does_not_read_holds_the_server_back() {
    const ROW_COUNT: usize = 2000;
    let lab = Lab::start();
    let (mut slow, mut other, mut root) = (warm(&lab), lab.client("app"), lab.direct("postgres"));
    let sql = format!("SELECT repeat(v, 30000) FROM t, generate_series(1, {ROW_COUNT}) WHERE id = 1");
    slow.send(&[query(&sql)]);
    let state = format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {}", slow.pid());
    let mut in_a_row = 0;
    wait_until("the server stays blocked", || {
        other.expect(READ, ROWS);
        in_a_row = if root.answer(&state) == "ClientWrite" { in_a_row + 1 } else { 0 };
        in_a_row == 20
    });
    let rows = std::iter::repeat_with(|| slow.read()).take_while(|message| message.tag != b'Z');
    assert_eq!(rows.filter(|message| message.tag == b'D' && message.body.len() == 90_006).count(), ROW_COUNT);
    slow.until_hit(READ, ROWS);
}

#[test]
fn a_long_pipeline_of_hits_and_misses_keeps_its_order() {
    const REQUESTS: usize = 6000;
    let lab = Lab::start();
    let mut client = warm(&lab);
    let wide = "SELECT repeat(v, 2000) FROM t WHERE id = 1";
    let answer = "one".repeat(2000);
    client.until_hit(wide, &answer);
    let is_miss = |number: usize| number % 50 == 49;
    let request = |number| if is_miss(number) { query(format!("SELECT {number}")) } else { query(wide) };
    let (mut socket, requests): (_, Vec<_>) = (client.socket(), (0..REQUESTS).flat_map(request).collect());
    let sender = thread::spawn(move || socket.write_all(&requests).unwrap());
    for number in 0..REQUESTS {
        let expected = if is_miss(number) { &number.to_string() } else { &answer };
        assert!(client.reply().answer() == *expected, "reply {number}");
    }
    sender.join().unwrap();
}
