//! What goes wrong. Each fault returns once the cache has come back by itself.

use std::thread::sleep;
use std::time::Duration;

use pglarder_tests::{Class, Direction, wait_until};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::model::{MAX_STALENESS, Role, Route, Table};
use super::operator;
use super::proxies::Proxies;
use super::recovery::await_hits;
use super::run::Run;
use super::servers::Servers;

/// Long enough for a result that should have gone to be overdue, and for hits to prove that the stream is alive.
const LINGER: Duration = MAX_STALENESS.saturating_add(Duration::from_millis(300));
const COMMITS_LOST: u64 = 25;
const BACKGROUND: [Class; 2] = [Class::Replication, Class::Service];

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub name: &'static str,
    /// Takes how often the fault has struck before, and goes through its variants by that.
    pub strike: fn(&mut Saboteur, usize),
}

pub const FAULTS: [Fault; 11] = [
    Fault { name: "restart", strike: restart },
    Fault { name: "kill-postgres", strike: kill_postgres },
    Fault { name: "kill-stream", strike: kill_stream },
    Fault { name: "half-open", strike: half_open },
    Fault { name: "stall-standby", strike: stall_standby },
    Fault { name: "promote", strike: promote },
    Fault { name: "drop-publication", strike: drop_publication },
    Fault { name: "drop-trigger", strike: drop_trigger },
    Fault { name: "migrate", strike: migrate },
    Fault { name: "revoke", strike: revoke },
    Fault { name: "kill-proxy", strike: kill_proxy },
];

pub struct Saboteur<'a, 'run> {
    pub run: &'run Run,
    pub servers: &'a mut Servers<'run>,
    pub proxies: &'a Proxies<'run>,
    pub random: StdRng,
}

impl Saboteur<'_, '_> {
    pub fn recover(&self) {
        sleep(LINGER);
        await_hits(self.run);
    }

    /// Only now does either end learn what became of the stranded connections.
    fn recover_stranded(&self) {
        self.recover();
        for class in BACKGROUND {
            self.servers.address.release(class, Direction::ToServer);
            self.servers.address.release(class, Direction::ToProxy);
        }
    }
}

fn restart(saboteur: &mut Saboteur, _: usize) {
    saboteur.servers.restart();
    saboteur.recover();
}

fn kill_postgres(saboteur: &mut Saboteur, _: usize) {
    saboteur.servers.kill();
    saboteur.recover();
}

fn kill_stream(saboteur: &mut Saboteur, turn: usize) {
    let address = &saboteur.servers.address;
    match turn % 3 {
        0 => {
            let streams = "pg_stat_replication WHERE application_name <> 'standby'";
            saboteur.servers.root().run(&format!("SELECT pg_terminate_backend(pid) FROM {streams}"));
        }
        1 => {
            // Changes are lost on the way.
            address.strand(Class::Replication);
            sleep(MAX_STALENESS / 4);
            address.cut(Class::Replication);
        }
        _ => address.cut(Class::Service),
    }
    saboteur.recover();
}

fn half_open(saboteur: &mut Saboteur, turn: usize) {
    let run = saboteur.run;
    let quiet = turn.is_multiple_of(2).then(|| run.proxied_writes.write());
    await_hits(run);
    operator::permit(run, Route::Direct, Role::Bob, false, || {
        for class in [&BACKGROUND[..1], &BACKGROUND[..], &BACKGROUND[1..]][turn % 3] {
            saboteur.servers.address.strand(*class);
        }
    });
    sleep(2 * LINGER);
    operator::permit(run, Route::Direct, Role::Bob, true, || {});
    drop(quiet);
    saboteur.recover_stranded();
}

/// Commits are streamed long before they are visible.
fn stall_standby(saboteur: &mut Saboteur, _: usize) {
    saboteur.servers.prepare_standby();
    saboteur.servers.set_synchronous(true);
    await_hits(saboteur.run);
    saboteur.servers.stall_standby(true);
    sleep(2 * LINGER);
    saboteur.servers.stall_standby(false);
    saboteur.recover();
    saboteur.servers.set_synchronous(false);
}

fn promote(saboteur: &mut Saboteur, turn: usize) {
    saboteur.servers.prepare_standby();
    await_hits(saboteur.run);
    saboteur.servers.stall_standby(true);
    let before = saboteur.run.tally().acknowledged;
    wait_until("there are commits to lose", || saboteur.run.tally().acknowledged > before + COMMITS_LOST);
    saboteur.servers.fail_over(|address| {
        // Every other time the old server vanishes without closing the proxies' own connections.
        for class in BACKGROUND.into_iter().filter(|_| turn % 2 == 1) {
            address.strand(class);
        }
    });
    saboteur.recover_stranded();
}

fn drop_publication(saboteur: &mut Saboteur, turn: usize) {
    let sql = ["DROP PUBLICATION pglarder", "ALTER PUBLICATION pglarder DROP TABLE item"][turn % 2];
    saboteur.servers.root().run(sql);
    saboteur.recover();
}

fn drop_trigger(saboteur: &mut Saboteur, turn: usize) {
    let variants = [
        "DROP EVENT TRIGGER pglarder_ddl_command_end",
        "DROP SCHEMA pglarder CASCADE",
        "ALTER EVENT TRIGGER pglarder_ddl_command_end DISABLE",
    ];
    let tamper = || drop(saboteur.servers.root().run(variants[turn % variants.len()]));
    operator::replace_view(saboteur.run, Route::Direct, tamper);
    saboteur.recover();
}

fn migrate(saboteur: &mut Saboteur, _: usize) {
    for kind in 0..operator::KINDS_OF_MIGRATION {
        let [route, other] = [(); 2].map(|()| *Route::ALL.choose(&mut saboteur.random).unwrap());
        operator::migrate(saboteur.run, route, *Table::REWRITTEN.choose(&mut saboteur.random).unwrap(), kind);
        sleep(Duration::from_millis(saboteur.random.random_range(0..500)));
        operator::replace_view(saboteur.run, other, || {});
    }
    saboteur.recover();
}

fn revoke(saboteur: &mut Saboteur, _: usize) {
    for role in [Role::Alice, Role::Bob] {
        for route in [Route::First, Route::Direct] {
            operator::permit(saboteur.run, route, role, false, || {});
            if route == Route::Direct {
                sleep(LINGER);
            }
            operator::permit(saboteur.run, route, role, true, || {});
        }
    }
    saboteur.recover();
}

/// Always the first. The second lives through the whole run, so that a leak has time to show.
fn kill_proxy(saboteur: &mut Saboteur, _: usize) {
    saboteur.proxies.kill(Route::First);
    saboteur.proxies.launch(Route::First);
    saboteur.recover();
}
