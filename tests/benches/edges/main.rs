//! Load at the edges: each case strains one proxy while a bystander uses it as usual.
//!
//! A case misses if an answer is wrong, if the bystander gets no hits afterwards, or if the proxy outgrows its memory.

#![allow(clippy::unwrap_used, clippy::expect_used, reason = "a case reports a miss by panicking")]

mod bystander;
mod catalog;
mod connections;
mod results;
mod transactions;

use std::process::ExitCode;
use std::time::Instant;
use std::{env, fs, panic};

use pglarder_tests::{Lab, Proxy};

const MIB: f64 = 1024.0 * 1024.0;

struct Case {
    name: &'static str,
    /// Prepares the server. The proxy has not started yet.
    lab: fn() -> Lab,
    /// Says what happened.
    load: fn(&Lab) -> String,
}

const CASES: &[Case] = &[
    Case { name: "connections", lab: connections::full_house, load: connections::thousand },
    Case { name: "never-reads", lab: results::lab, load: results::never_read },
    Case { name: "never-logs-in", lab: connections::with_password, load: connections::never_logged_in },
    Case { name: "many-rows", lab: results::lab, load: results::many_rows },
    Case { name: "huge-row", lab: results::lab, load: results::huge_row },
    Case { name: "slow-results", lab: results::with_gate, load: results::many_under_way },
    Case { name: "transaction-through", lab: transactions::lab, load: transactions::through_the_proxy },
    Case { name: "transaction-past", lab: transactions::lab, load: transactions::past_the_proxy },
    Case { name: "templates", lab: catalog::one_wide_table, load: catalog::templates },
    Case { name: "tables", lab: catalog::many_tables, load: catalog::tables },
    Case { name: "databases", lab: catalog::many_databases, load: catalog::databases },
];

/// In MiB.
fn peak_memory(proxy: &Proxy) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.pid())).expect("peak memory needs Linux's /proc");
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    kib.expect("the proxy has exited").parse::<f64>().unwrap() / 1024.0
}

/// The case's cells of the table, and whether it kept within its memory.
fn run(case: &Case) -> (String, bool) {
    let lab = (case.lab)();
    let (story, seen) = bystander::beside(&lab, case.load);
    let peak = peak_memory(lab.proxy());
    let allowed = 1.25 * lab.proxy().metric("pglarder_cache_limit_bytes") / MIB + 50.0;
    let excess = if peak > allowed { format!(", **over {allowed:.0} MiB: a miss**") } else { String::new() };
    let hits = 100 * seen.hits / seen.reads;
    (format!("{story} | {peak:.0} MiB{excess} | {} ms | {hits}%", seen.worst.as_millis()), peak <= allowed)
}

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let chosen: Vec<_> = env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names: Vec<_> = CASES.iter().map(|case| case.name).collect();
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no case `{unknown}`. The cases are: {}", names.join(", "));
        return ExitCode::from(2);
    }

    println!("| Case | What happened | Peak memory | Bystander's worst latency | Its hits |\n|---|---|---|---|---|");
    let (start, mut missed) = (Instant::now(), Vec::new());
    for case in CASES.iter().filter(|case| chosen.is_empty() || chosen.iter().any(|name| name == case.name)) {
        let (cells, passed) = panic::catch_unwind(|| run(case))
            .unwrap_or_else(|_| ("**A miss**: see standard error | | |".into(), false));
        println!("| `{}` | {cells} |", case.name);
        if !passed {
            missed.push(case.name);
        }
    }
    eprintln!("took {:.0?}", start.elapsed());
    if missed.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("missed: {}", missed.join(", "));
    ExitCode::FAILURE
}
