//! Readers and writers run while faults strike one after another, and every read is judged as it returns.

mod checker;
#[cfg(test)]
mod checker_tests;
mod faults;
mod history;
mod model;
mod operator;
mod options;
mod proxies;
mod query;
mod recovery;
mod report;
mod run;
mod servers;
mod session;
mod usage;
mod worker;
mod writer;

use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::faults::Saboteur;
use self::model::Route;
pub use self::options::Options;
use self::proxies::Proxies;
use self::run::Run;
use self::servers::Servers;
use self::worker::WORKERS;

/// Undisturbed traffic before each fault, so that it strikes a warm cache.
const CALM: Duration = Duration::from_millis(700);
const TICK: Duration = Duration::from_millis(100);
/// However long the run is.
const SAMPLES: u32 = 1200;

/// Prints what happens and a report, and says whether the run passed.
pub fn torture(options: Options) -> bool {
    let mut random = StdRng::seed_from_u64(options.seed);
    let run = &Run::new(options);
    run.say(format!("seed {}", run.options.seed));
    let mut servers = Servers::start(run);
    let proxies = &Proxies::start(run);
    thread::scope(|scope| {
        let workers = WORKERS.map(|worker| {
            let seed = random.random();
            scope.spawn(move || worker.work(run, seed))
        });
        let mut saboteur = Saboteur { run, servers: &mut servers, proxies, random };
        let saboteur = scope.spawn(move || sabotage(&mut saboteur));
        watch_usage(run, proxies, &saboteur);
        run.stopped.store(true, SeqCst);
        // The harness reports by panicking.
        for panic in workers.into_iter().chain([saboteur]).filter_map(|thread| thread.join().err()) {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            run.failure(text.unwrap_or("a thread panicked").into());
        }
    });
    if !run.tally().passed() {
        proxies.show_logs();
    }
    for route in Route::PROXIES {
        proxies.kill(route);
        let growth = usage::growth(&run.tally().usage[route as usize]);
        if let Some(growth) = growth {
            run.failure(format!("the {route:?} proxy's {growth}"));
        }
    }
    let tally = run.tally();
    print!("\n{tally}");
    tally.passed()
}

fn sabotage(saboteur: &mut Saboteur) {
    let run = saboteur.run;
    recovery::await_hits(run);
    let (end, mut faults) = (run.now() + run.options.duration, run.options.faults.clone());
    let caught = |plant: options::Plant| plant.breaks().iter().all(|one| run.tally().violations.contains_key(one));
    let goes_on = || {
        thread::sleep(CALM);
        run.now() < end && !run.options.plant.is_some_and(caught)
    };
    if faults.is_empty() {
        while goes_on() {}
        return;
    }
    for round in 0..run.options.rounds {
        faults.shuffle(&mut saboteur.random);
        for fault in &faults {
            if !goes_on() {
                return;
            }
            run.say(fault.name);
            let began = run.now();
            (fault.strike)(saboteur, round);
            let mut tally = run.tally();
            let (count, longest) = tally.faults.entry(fault.name).or_default();
            (*count, *longest) = (*count + 1, run.now().saturating_sub(began).max(*longest));
        }
    }
}

fn watch_usage(run: &Run, proxies: &Proxies, saboteur: &ScopedJoinHandle<()>) {
    let (every, mut next) = ((run.options.duration / SAMPLES).max(Duration::from_secs(1)), run.now());
    while !saboteur.is_finished() {
        if run.now() >= next {
            next = run.now() + every;
            for route in Route::PROXIES {
                let sample = proxies.sample(route);
                run.tally().usage[route as usize].extend(sample);
            }
        }
        thread::sleep(TICK);
    }
}
