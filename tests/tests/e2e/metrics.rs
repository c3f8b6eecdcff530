//! `/metrics`, `/healthz` and `/readyz`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use pglarder_tests::{DEADLINE, Lab, Proxy, wait_until};

const PAGE: &str = include_str!("../../../docs/metrics.md");

#[track_caller]
pub(crate) fn reaches(proxy: &Proxy, selector: &str, least: f64) {
    wait_until(&format!("{selector} is at least {least}"), || proxy.metric(&format!("pglarder_{selector}")) >= least);
}

#[track_caller]
pub(crate) fn equals(proxy: &Proxy, selector: &str, expected: &str) {
    assert_eq!(proxy.metric(&format!("pglarder_{selector}")).to_string(), expected, "{selector}");
}

#[test]
fn counts_requests_invalidations_and_polls() {
    const JOIN: &str = "SELECT count(*) FROM t JOIN u ON u.t = t.id WHERE t.kind = 5";
    let lab = Lab::start();
    lab.direct("app").run("CREATE TABLE t (id int PRIMARY KEY, kind int); CREATE TABLE u (id int PRIMARY KEY, t int)");
    lab.direct("app").run("INSERT INTO t VALUES (1, 5)");
    let (proxy, mut client) = (lab.proxy(), lab.client("app"));
    client.until_hit(JOIN, "0");
    client.expect_hit(JOIN, "0");
    client.run("SELECT id FROM t FOR UPDATE");
    equals(proxy, r#"requests_total{outcome="hit",reason=""}"#, "2");
    equals(proxy, r#"request_duration_seconds_count{outcome="hit"}"#, "2");
    equals(proxy, r#"requests_total{outcome="bypass",reason="locking"}"#, "1");
    for gauge in ["cache_entries", "connections", "templates", r#"databases{state="streaming"}"#] {
        equals(proxy, gauge, "1");
    }
    reaches(proxy, r#"requests_total{outcome="miss"}"#, 1.0);
    reaches(proxy, "cache_bytes", 1.0);

    client.run("INSERT INTO u VALUES (1, 1)");
    client.until_hit(JOIN, "1");
    equals(proxy, r#"invalidations_total{cause="poll"}"#, "1");
    for counter in
        [r#"polls_total{outcome="answered"}"#, "invalidation_lag_seconds_count", "cycle_duration_seconds_count"]
    {
        reaches(proxy, counter, 1.0);
    }

    let saved = proxy.metric("pglarder_saved_seconds_total");
    assert!(saved > 0.0);
    lab.client("postgres").run("FLUSH CACHE");
    equals(proxy, r#"invalidations_total{cause="flush"}"#, "1");
    equals(proxy, "saved_seconds_total", &saved.to_string());
}

#[test]
fn the_manual_has_each_series_and_label() {
    let lab = Lab::start();
    let (_, served) = lab.proxy().get("/metrics");
    let types: BTreeSet<_> =
        served.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(str::to_owned).collect();
    let rows = PAGE.lines().filter(|line| line.starts_with("| `pglarder_"));
    let documented = rows.map(|row| row[3..].split(" | ").take(2).collect::<Vec<_>>().join(" ").replace('`', ""));
    assert_eq!(documented.collect::<BTreeSet<_>>(), types);

    let labels = served.lines().filter_map(|line| Some(line.split_once('{')?.1.split_once('}')?.0));
    let labels: BTreeSet<_> =
        labels.flat_map(|labels| labels.split(',')).filter_map(|label| label.split_once('=')).collect();
    for (name, value) in labels.iter().map(|(name, value)| (*name, value.trim_matches('"'))) {
        let is_open = matches!(name, "le" | "version") || value.is_empty();
        assert!(is_open || PAGE.contains(&format!("`{value}`")), "{name}={value} is not in the manual");
    }
}

#[test]
fn readiness_follows_the_server() {
    let lab = Lab::start();
    let proxy = lab.proxy();
    wait_until("it is ready", || proxy.get("/readyz").0 == 200);
    lab.cluster().stop().unwrap();
    wait_until("it is not ready", || proxy.get("/readyz").0 == 503);
    assert_eq!(proxy.get("/healthz").0, 200);
    lab.cluster().restart().unwrap();
    wait_until("it is ready again", || proxy.get("/readyz").0 == 200);
}

#[test]
fn odd_requests_get_a_status_and_hold_nobody_up() {
    let lab = Lab::start();
    let connect = || TcpStream::connect(("127.0.0.1", lab.proxy().metrics_port())).unwrap();
    let _silent: Vec<_> = (0..100).map(|_| connect()).collect();
    let endless = format!("GET /{}", "x".repeat((16 << 10) - 5));
    for (request, start, end) in [
        ("GET /healthz?verbose HTTP/1.1\r\nHost: x\r\n\r\n", "200", "ok\n"),
        ("GET /healthz HTTP/1.0\n\n", "200", "ok\n"),
        ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", "\r\n\r\n"),
        ("GET / HTTP/1.1\r\n\r\n", "404", "/readyz\n"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405", "GET\n"),
        ("hello\r\n\r\n", "400", "/metrics\n"),
        (&endless, "400", "/metrics\n"),
    ] {
        let (mut stream, mut response) = (connect(), String::new());
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with(&format!("HTTP/1.1 {start}")) && response.ends_with(end), "{response}");
    }
}
