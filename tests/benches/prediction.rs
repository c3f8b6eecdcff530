//! Page latency and upstream queries for customers never seen before, with the server 5 ms away.
//!
//! Queries are counted by the server. Every configuration gets the same seeded traffic, and has to give the same
//! answers as the server alone.

use std::time::{Duration, Instant};

use pglarder_tests::{Class, Client, DATABASE, Direction, Lab};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const ONE_WAY: Duration = Duration::from_micros(2500);
const CUSTOMERS: u32 = 20_000;
const WARM_UP: u32 = 20;
const PAGES: u32 = 100;

const CONFIGURATIONS: [(&str, Option<&str>); 4] = [
    ("no cache", None),
    ("result cache", Some("[prediction]\ncontainment = false\nprefetch = false")),
    ("SEQ alone", Some("[prediction]\ncontainment = false\nunion = false\nremainder = false")),
    ("all strategies", Some("")),
];

const SCHEMA: &str = "
    CREATE TABLE employee (employee_id int PRIMARY KEY, authority text);
    CREATE TABLE member_card (card_id int PRIMARY KEY, card_name text);
    CREATE TABLE customer (cust_num int PRIMARY KEY, card_id int, contact_last text, contact_first text, city text);
    CREATE TABLE record (contract_no int PRIMARY KEY, cust_id int, check_in_date date, branch text);
    CREATE TABLE treatment (contract_no int PRIMARY KEY, kind text);
    CREATE TABLE invoice (id int PRIMARY KEY, cust_num int, total int, paid bool);
    CREATE TABLE line (id int PRIMARY KEY, invoice int, item text, amount int);
    INSERT INTO employee SELECT g, 'level ' || g % 3 FROM generate_series(1, 10) g;
    INSERT INTO member_card SELECT g, 'card ' || g FROM generate_series(0, 4) g;
    INSERT INTO customer SELECT g, g % 5, 'last ' || g, 'first ' || g, 'city ' || g % 50 FROM generate_series(1, 20000) g;
    INSERT INTO record SELECT 100000 + g, g, '2002-03-04', 'scar' FROM generate_series(1, 20000) g;
    INSERT INTO treatment SELECT contract_no, 'kind ' || contract_no % 7 FROM record;
    INSERT INTO invoice SELECT 1000000 + c * 10 + n, c, c % 90 + n, (c + n) % 3 > 0
        FROM generate_series(1, 20000) c, generate_series(0, 1 + c % 3) n;
    INSERT INTO line SELECT id * 2 + n, id, 'item ' || (id + n) % 40, n + 1 FROM invoice, generate_series(0, 1) n;
    CREATE INDEX ON record (cust_id); CREATE INDEX ON invoice (cust_num); CREATE INDEX ON line (invoice);
    ANALYZE";

/// The first five are the patient path of Yao and An.
const QUERIES: [&str; 9] = [
    "SELECT authority FROM employee WHERE employee_id = '?'",
    "SELECT count(*) AS num FROM customer WHERE cust_num = '?'",
    "SELECT card_name FROM customer t1, member_card t2 WHERE t1.cust_num = '?' AND t1.card_id = t2.card_id",
    "SELECT contact_last, contact_first FROM customer WHERE cust_num = '?'",
    "SELECT t1.branch, t2.* FROM record t1, treatment t2 WHERE t1.contract_no = t2.contract_no \
     AND t1.cust_id = '?' AND check_in_date = '2002-03-04' AND t1.branch = 'scar'",
    "SELECT city FROM customer WHERE cust_num = ?",
    "SELECT id FROM invoice WHERE cust_num = ? AND total >= 50 ORDER BY id",
    "SELECT id, total, paid FROM invoice WHERE cust_num = ? ORDER BY id",
    "SELECT item, amount FROM line WHERE invoice = ? ORDER BY id",
];

type Rows = Vec<Vec<String>>;
type Page = fn(&mut dyn FnMut(usize, &dyn ToString) -> Rows, u32, &mut StdRng);

fn patient(ask: &mut dyn FnMut(usize, &dyn ToString) -> Rows, customer: u32, random: &mut StdRng) {
    ask(0, &random.random_range(1..=10));
    for query in 1..5 {
        ask(query, &customer);
    }
}

fn account(ask: &mut dyn FnMut(usize, &dyn ToString) -> Rows, customer: u32, random: &mut StdRng) {
    patient(ask, customer, random);
    ask(5, &customer);
    ask(6, &customer);
    for invoice in ask(7, &customer) {
        ask(8, &invoice[0]);
    }
}

fn at_random(ask: &mut dyn FnMut(usize, &dyn ToString) -> Rows, _: u32, random: &mut StdRng) {
    for _ in 0..10 {
        let (query, customer) = (random.random_range(1..QUERIES.len()), random.random_range(1..=CUSTOMERS));
        ask(query, &if query == 8 { 1_000_000 + customer * 10 } else { customer });
    }
}

/// The time of each page after the warm-up, the queries that reached the server meanwhile, and all answers.
fn measure(lab: &Lab, config: Option<&str>, page: Page) -> (Vec<Duration>, u64, Vec<Rows>) {
    let proxy = config.map(|config| lab.proxy_with(&lab.upstream(), config));
    let port = proxy.as_ref().map_or(lab.relay().port(), pglarder_tests::Proxy::port);
    let (mut client, mut answers) = (Client::connect(port, "app", DATABASE), Vec::new());
    if let Some(proxy) = &proxy {
        let mut starter = proxy.client("app");
        for query in QUERIES.map(|query| query.replace('?', "0")) {
            let answer = starter.answer(&query);
            starter.until_hit(&query, &answer);
        }
    }
    let mut random = StdRng::seed_from_u64(1);
    let mut visit = |number: u32| {
        let mut ask = |query: usize, value: &dyn ToString| {
            let rows = client.run(&QUERIES[query].replace('?', &value.to_string())).rows();
            answers.push(rows.clone());
            rows
        };
        let began = Instant::now();
        page(&mut ask, 1 + number * 7919 % CUSTOMERS, &mut random);
        began.elapsed()
    };
    for number in 0..WARM_UP {
        visit(number);
    }
    let (mut times, queries) = lab.judge().count(|| (WARM_UP..WARM_UP + PAGES).map(visit).collect::<Vec<_>>());
    times.sort_unstable();
    (times, queries, answers)
}

fn main() {
    let lab = Lab::builder().relay().start();
    lab.direct("app").run(SCHEMA);
    for class in [Class::Client, Class::Service, Class::Replication] {
        lab.relay().delay(class, Direction::ToServer, ONE_WAY);
        lab.relay().delay(class, Direction::ToProxy, ONE_WAY);
    }
    println!("| Traffic | Configuration | Median page | 90th percentile | Upstream queries |\n|---|---|--:|--:|--:|");
    for (traffic, page) in [("account page", account as Page), ("patient path", patient), ("random", at_random)] {
        let mut expected = None;
        for (name, config) in CONFIGURATIONS {
            let (times, queries, answers) = measure(&lab, config, page);
            assert!(*expected.get_or_insert_with(|| answers.clone()) == answers, "{name} gave other answers");
            let [median, slow] = [5, 9].map(|tenths| times[times.len() * tenths / 10].as_secs_f64() * 1000.0);
            println!("| {traffic} | {name} | {median:.1} ms | {slow:.1} ms | {queries} |");
        }
    }
}
