//! Learnt paths: what is fetched ahead, and that nobody can tell but by the time it takes.

use std::time::Duration;

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Class, Client, Direction, Lab, wait_until};

/// No statement here is too fast to learn from, or too slow to fetch.
const PATIENT: &str = "max_staleness = '20s'\n[prediction]\nmin_latency = '0s'\nmax_cost = '30s'\n";
const LESSONS: u32 = 8;

const SCHEMA: &str = "
    CREATE TABLE employee (employee_id int PRIMARY KEY, authority text);
    CREATE TABLE member_card (card_id int PRIMARY KEY, card_name text);
    CREATE TABLE customer (cust_num int PRIMARY KEY, card_id int, contact_last text, contact_first text);
    CREATE TABLE record (contract_no int PRIMARY KEY, cust_id int, check_in_date date, branch text);
    CREATE TABLE treatment (contract_no int PRIMARY KEY, kind text, doses int);
    INSERT INTO employee SELECT g, 'clerk' FROM generate_series(1000, 1200) g;
    INSERT INTO member_card VALUES (0, 'gold'), (1, 'silver');
    INSERT INTO customer SELECT g, g % 2, 'O''Neil\\' || g, 'Ann' FROM generate_series(0, 200) g;
    INSERT INTO record SELECT 5000 + g, g / 3, '2002-03-04', 'scar' FROM generate_series(0, 602) g;
    INSERT INTO treatment SELECT contract_no, 'kind ' || contract_no, 2 FROM record;
    GRANT SELECT ON ALL TABLES IN SCHEMA public TO alice";

const NAME: &str = "SELECT contact_last FROM customer WHERE cust_num = ?";
const RECORDS: &str = "SELECT contract_no FROM record WHERE cust_id = ? ORDER BY contract_no";
const KIND: &str = "SELECT kind FROM treatment WHERE contract_no = ?";

fn with(sql: &str, value: impl std::fmt::Display) -> String {
    sql.replace('?', &value.to_string())
}

/// A lab whose tables are all in the change stream.
fn lab(config: &str) -> Lab {
    let lab = Lab::builder().relay().config(config).start();
    lab.direct("app").run(SCHEMA);
    lab.client("app").until_hit("SELECT 1 FROM employee, member_card, customer, record, treatment LIMIT 1", "1");
    lab
}

/// Runs the statements for some customers, and waits until each of them can be cached.
fn teach(client: &mut Client, path: &[&str]) {
    for sql in path.iter().map(|sql| with(sql, 200)) {
        let answer = client.answer(&sql);
        client.until_hit(&sql, &answer);
    }
    for customer in 0..LESSONS {
        for sql in path {
            client.run(&with(sql, customer));
        }
    }
}

/// What reached the server for an action: its round trips and its queries.
fn cost(lab: &Lab, client: &mut Client, action: impl FnOnce(&mut Client)) -> (usize, u64) {
    let before = lab.relay().round_trips(Class::Client);
    let ((), queries) = lab.judge().count(|| action(client));
    (lab.relay().round_trips(Class::Client) - before, queries)
}

/// Visits new customers until a page has the `best` cost, and then ten more, none of which may cost more than `worst`.
/// The two differ where there is a union, whose use goes by measured times.
#[track_caller]
fn comes_to_cost(lab: &Lab, client: &mut Client, [best, worst]: [(usize, u64); 2], page: impl Fn(&mut Client, u32)) {
    let mut costs = (LESSONS..200).map(|customer| cost(lab, client, |client| page(client, customer)));
    let before: Vec<_> = costs.by_ref().take_while(|spent| *spent != best).collect();
    let after: Vec<_> = costs.take(10).collect();
    assert_eq!(after.len(), 10, "no page cost {best:?} in time: {before:?}");
    assert!(after.iter().all(|spent| spent.0 <= worst.0 && spent.1 <= worst.1), "later pages cost {after:?}");
}

fn outcome(client: &mut Client) -> String {
    client.run("SHOW CACHE LAST").rows()[0][0].clone()
}

fn predicted(lab: &Lab) -> bool {
    lab.proxy().metric("pglarder_predicted_queries_total") > 0.0
}

/// The state, and the results fetched and used, of the rule between the templates that have these words.
fn rule(lab: &Lab, after: &str, next: &str) -> Option<Vec<String>> {
    let rules = lab.client("postgres").run("SHOW CACHE PATHS").rows();
    rules.into_iter().find(|rule| rule[1].contains(after) && rule[2].contains(next)).map(|rule| rule[6..9].to_vec())
}

#[test]
fn the_patient_path_of_a_new_customer_takes_one_round_trip() {
    let path = [
        "select authority from employee where employee_id = '1025'",
        "select count(*) as num from customer where cust_num = '?'",
        "select card_name from customer t1, member_card t2 where t1.cust_num = '?' and t1.card_id = t2.card_id",
        "select contact_last, contact_first from customer where cust_num = '?'",
        "select t1.branch, t2.* from record t1, treatment t2 where t1.contract_no = t2.contract_no \
         and t1.cust_id = '?' and check_in_date = '2002/03/04' and t1.branch = 'scar'",
    ];
    let lab = lab(PATIENT);
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    teach(&mut client, &path);
    let path = path.map(|sql| with(sql, 74));
    let expected = path.clone().map(|sql| direct.run(&sql));
    let spent = cost(&lab, &mut client, |client| assert_eq!(path.map(|sql| client.run(&sql)), expected));
    assert_eq!(spent, (1, 4));

    drop(client);
    let paid = |rule: Vec<String>| rule[0] == "on" && rule[1] != "0" && rule[1] == rule[2];
    wait_until("the rule has paid", || rule(&lab, "count", "card_name").is_some_and(paid));
    let rules = lab.client("postgres").answer("SHOW CACHE PATHS");
    assert!(rules.contains("parameter 1; constant; constant") && !rules.contains("scar"), "{rules}");
    lab.client("app").expect("SHOW CACHE PATHS", "ERROR 42501");
}

#[test]
fn a_query_for_each_row_takes_one_more_round_trip() {
    for (union, queries) in [(false, 5), (true, 3)] {
        let lab = lab(&format!("{PATIENT}union = {union}"));
        let page = |client: &mut Client, customer: u32| {
            client.expect(&with(NAME, customer), &format!("O'Neil\\{customer}"));
            for record in client.run(&with(RECORDS, customer)).rows() {
                client.expect(&with(KIND, &record[0]), &format!("kind {}", record[0]));
            }
        };
        let mut client = lab.client("app");
        (0..LESSONS).for_each(|customer| page(&mut client, customer));
        comes_to_cost(&lab, &mut client, [(2, queries), (2, 5)], page);
    }
}

#[test]
fn queries_on_one_table_are_united_with_the_one_that_leads_to_them() {
    let path = [
        "SELECT contract_no FROM record WHERE cust_id = ? AND contract_no <= 9000 ORDER BY contract_no",
        "SELECT branch, contract_no FROM record WHERE cust_id = ? ORDER BY contract_no DESC",
    ];
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    teach(&mut client, &path);
    let page = |client: &mut Client, customer: u32| {
        let [first, second, third] = [0, 1, 2].map(|record| 5000 + 3 * customer + record);
        client.expect(&with(path[0], customer), &format!("{first};{second};{third}"));
        client.expect(&with(path[1], customer), &format!("scar,{third};scar,{second};scar,{first}"));
    };
    comes_to_cost(&lab, &mut client, [(1, 1), (1, 2)], page);
    page(&mut client, 99);
    lab.client("app").run("UPDATE record SET branch = 'york' WHERE contract_no = 5299");
    client.expect(&with(path[1], 99), "york,5299;scar,5298;scar,5297");
}

#[test]
fn prepared_statements_are_fetched_in_their_own_formats() {
    let lab = lab(PATIENT);
    let page = |client: &mut Client, customer: i32| {
        let mut run = |name: &str, key: &[u8]| {
            let bind = frames::bind_with_formats("", name, &[Value::Binary(key)], &[1]);
            client.exchange(&[bind, frames::execute("", 0), frames::sync()])
        };
        let mut replies =
            vec![run("name", &customer.to_be_bytes()), run("records", &i64::from(customer).to_be_bytes())];
        for row in replies[1].clone().all(b'D') {
            replies.push(run("kind", row.values()[0].unwrap()));
        }
        replies
    };
    let [mut client, mut direct] = [lab.client("app"), lab.direct("app")].map(|mut client| {
        for (name, sql, key) in [("name", NAME, 23), ("records", RECORDS, 20), ("kind", KIND, 0)] {
            client.exchange(&[frames::parse(name, with(sql, "$1"), &[key]), frames::sync()]);
        }
        client
    });
    (0..10).for_each(|customer| drop(page(&mut client, customer)));
    let expected = page(&mut direct, 99);
    assert_eq!(cost(&lab, &mut client, |client| assert_eq!(page(client, 99), expected)).0, 2);
    client.expect("SELECT name FROM pg_prepared_statements ORDER BY 1", "kind;name;records");
}

#[test]
fn a_result_with_quotes_stays_a_value() {
    let lab = lab(PATIENT);
    let page = |client: &mut Client, customer: u32| {
        let name = client.answer(&with(NAME, customer)).replace('\'', "''");
        client.expect(&format!("SELECT count(*) FROM customer WHERE contact_last = '{name}'"), "1");
        outcome(client)
    };
    let mut client = lab.client("app");
    (0..LESSONS).for_each(|customer| drop(page(&mut client, customer)));
    let ((), queries) = lab.judge().count(|| assert_eq!(page(&mut client, 99), "hit"));
    assert_eq!(queries, 2);
}

#[test]
fn a_transaction_that_only_reads_is_served_like_any_page() {
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    let page = |client: &mut Client, customer: u32| {
        client.run("BEGIN");
        assert_eq!(client.run(&with(NAME, customer)).status(), Some('T'));
        assert_eq!(client.run(&with(RECORDS, customer)).rows().len(), 3);
        assert_eq!(client.run("COMMIT").status(), Some('I'));
    };
    (0..LESSONS).for_each(|customer| page(&mut client, customer));
    assert_eq!(cost(&lab, &mut client, |client| page(client, 99)), (1, 2));

    client.run("BEGIN");
    client.run(&with(NAME, 98));
    client.run("DELETE FROM record WHERE cust_id = 98");
    client.expect(&with(RECORDS, 98), "");
    client.run("ROLLBACK");
    client.expect(&with(RECORDS, 98), "5294;5295;5296");
}

#[test]
fn a_failed_prefetch_reaches_nobody_and_its_rule_goes_off() {
    let ratio = "SELECT 100 / (sign(cust_num - 190) * sign(cust_num - 50) + 1) FROM customer WHERE cust_num = ?";
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    teach(&mut client, &[NAME, ratio]);
    assert_eq!(client.run(&with(NAME, 60)).tags(), "TDCZ");
    client.expect(&with(ratio, 60), "ERROR 22012");
    client.expect("SELECT count(*) FROM pg_prepared_statements", "0");

    for customer in 61..90 {
        let mut client = lab.client("app");
        client.run(&with(NAME, customer));
        client.expect(&with(ratio, customer), "ERROR 22012");
    }
    wait_until("the rule is off", || rule(&lab, "contact_last", "sign").is_some_and(|rule| rule[0] == "off"));
}

#[test]
fn the_unnamed_statement_outlives_a_prefetch() {
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    let mut ask = |sql, customer: &str| client.extended(&with(sql, "$1"), &[Value::Text(customer)]).answer();
    for customer in (0..LESSONS).map(|customer| customer.to_string()) {
        ask(NAME, &customer);
        ask(RECORDS, &customer);
    }
    ask(NAME, "99");
    assert!(predicted(&lab));
    let again = [frames::bind("p", "", &[Value::Text("98")]), frames::execute("p", 0), frames::sync()];
    assert_eq!(client.exchange(&again).answer(), "O'Neil\\98");
}

#[test]
fn a_prefetch_behind_a_lock_is_cancelled() {
    let lab = lab("[prediction]\nmin_latency = '0s'\nmax_cost = '250ms'");
    let (mut client, mut locker) = (lab.client("app"), lab.direct("app"));
    teach(&mut client, &[NAME, RECORDS]);
    locker.run("BEGIN; LOCK record");
    client.expect(&with(NAME, 99), "O'Neil\\99");
    client.expect("SELECT 7", "7");
    assert_eq!(rule(&lab, "contact_last", "record").unwrap()[0], "off");
}

#[test]
fn the_rest_of_a_wave_does_not_wait_for_the_same_lock() {
    let lab = lab("[prediction]\nmin_latency = '0s'\nmax_cost = '250ms'");
    let (mut client, mut locker) = (lab.client("app"), lab.direct("app"));
    let counted = "SELECT count(*) FROM record WHERE cust_id = ?";
    teach(&mut client, &[NAME, RECORDS, counted, "SELECT max(branch) FROM record WHERE cust_id = ?"]);
    locker.run("BEGIN; LOCK record");
    client.expect(&with(NAME, 99), "O'Neil\\99");
    client.expect("SELECT count(*) FROM pg_prepared_statements", "0");
    assert_eq!(lab.cluster().log().matches("canceling statement due to user request").count(), 1);
}

#[test]
fn nobody_waits_long_for_a_prefetch_behind_a_blocked_statement() {
    let lab = lab("[prediction]\nmin_latency = '0s'\nmax_cost = '250ms'");
    let (mut client, mut other, mut locker) = (lab.client("app"), lab.client("app"), lab.direct("app"));
    teach(&mut client, &[NAME, RECORDS]);
    locker.run("BEGIN; LOCK customer");
    client.send(&[frames::query(with(NAME, 99))]);
    lab.wait_until_blocked(&client);
    // Under the five seconds that it would wait for a client's own miss.
    other.set_read_timeout(Duration::from_secs(4));
    other.expect(&with(RECORDS, 99), "5297;5298;5299");
}

#[test]
fn a_prefetch_that_meets_new_settings_is_not_stored() {
    let lab = lab(PATIENT);
    let day = "SELECT max(check_in_date) FROM record WHERE cust_id = ?";
    let (mut client, mut other, mut root) = (lab.client("app"), lab.client("app"), lab.direct("postgres"));
    other.run("SET DateStyle = ISO, MDY");
    teach(&mut client, &[NAME, day]);
    other.until_hit(&with(day, 0), "2002-03-04");
    lab.relay().hold(Class::Service, Direction::ToProxy);
    root.run("ALTER SYSTEM SET DateStyle = German");
    root.run("SELECT pg_reload_conf()");
    root.eventually("SHOW DateStyle", "German, DMY");
    client.run(&with(NAME, 99));
    client.run("SELECT 1");
    other.expect(&with(day, 99), "2002-03-04");
}

#[test]
fn nothing_is_fetched_where_a_read_could_end_the_session_or_wait_for_a_snapshot() {
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    client.run("SET exit_on_error = on");
    teach(&mut client, &[NAME, RECORDS]);
    client.run("RESET ALL; SET default_transaction_isolation = serializable");
    client.run("BEGIN ISOLATION LEVEL READ COMMITTED");
    client.run(&with(NAME, 99));
    assert!(!predicted(&lab));
}

#[test]
fn a_cancel_request_reaches_the_statement_that_waits_for_a_prefetch() {
    let lab = lab(PATIENT);
    let (mut client, mut locker) = (lab.client("app"), lab.direct("app"));
    teach(&mut client, &[NAME, RECORDS]);
    locker.run("BEGIN; LOCK record");
    client.expect(&with(NAME, 99), "O'Neil\\99");
    client.send(&[frames::query(with(RECORDS, 99))]);
    lab.wait_until_blocked(&client);
    client.cancel();
    assert_eq!(client.reply().answer(), "ERROR 57014");
    locker.run("ROLLBACK");
    client.expect(&with(RECORDS, 99), "5297;5298;5299");
}

#[test]
fn a_write_overtakes_a_prefetch_that_is_on_its_way() {
    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    teach(&mut client, &[NAME, RECORDS]);
    let mut writer = lab.client("app");
    lab.relay().hold_at(Class::Client, Direction::ToProxy, "5299");
    client.send(&[frames::query(with(NAME, 99))]);
    lab.relay().wait_until_held(Class::Client, Direction::ToProxy);
    writer.run("DELETE FROM record WHERE contract_no = 5299");
    lab.relay().release(Class::Client, Direction::ToProxy);
    client.reply();
    client.expect(&with(RECORDS, 99), "5297;5298");
}

#[test]
fn nothing_is_fetched_without_budget_for_another_role_or_with_a_users_function() {
    let unfunded = lab(&format!("{PATIENT}budget = 0"));
    teach(&mut unfunded.client("app"), &[NAME, RECORDS]);
    assert!(!predicted(&unfunded));

    let lab = lab(PATIENT);
    let mut client = lab.client("app");
    client.run("CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END'");
    teach(&mut client, &[KIND, "SELECT twice(card_id) FROM customer WHERE cust_num = ?"]);
    assert!(!predicted(&lab));
    teach(&mut client, &[NAME, RECORDS]);
    let mut alice = lab.client("alice");
    alice.run(&with(NAME, 99));
    alice.run(&with(RECORDS, 99));
    assert_eq!(outcome(&mut alice), "miss");
}
