//! The ways to change a register.

use pglarder_tests::Reply;
use rand::Rng;
use rand::rngs::StdRng;

use super::checker::Promise;
use super::model::{Consistency, PLACES, Register, Role, Route, place};
use super::query::{Query, Shape, Statement};
use super::run::Run;
use super::session::{Profile, Protocol, Session};

pub struct Writer<'a> {
    run: &'a Run,
    route: Route,
    session: Session<'a>,
}

impl<'a> Writer<'a> {
    pub fn open(run: &'a Run, route: Route, synchronous: bool) -> Option<Self> {
        // A worker writes while its reader holds locks. With a migration queued between them, that is a deadlock which
        // the server cannot see.
        let options = format!("-c lock_timeout=300ms -c synchronous_commit={synchronous}");
        let profile = Profile { route, role: Role::App, consistency: Consistency::Default };
        Some(Self { run, route, session: Session::open(run, profile, &options)? })
    }

    /// Does nothing if it is not this writer's turn. `None` means that the connection is of no more use.
    pub fn write(&mut self, register: Register, protocol: Protocol, random: &mut StdRng) -> Option<()> {
        let run = self.run;
        let Ok(_turn) = (self.route != Route::Direct).then(|| run.proxied_writes.try_read()).transpose() else {
            return Some(());
        };
        let Some(value) = run.history().claim(register, random.random_range(0..PLACES)) else { return Some(()) };
        let change = statement(register, value, random);
        let outcome = match random.random_range(0..10) {
            0..5 => self.alone(register, value, &change, protocol, false),
            5 => self.alone(register, value, &change, protocol, true),
            choice => self.in_transaction(register, value, &change, protocol, choice < 9),
        };
        run.history().release(register);
        outcome
    }

    /// With `pipelined`, a read follows without waiting for the write's reply.
    fn alone(
        &mut self,
        row: Register,
        value: u32,
        change: &Statement,
        protocol: Protocol,
        pipelined: bool,
    ) -> Option<()> {
        self.announce(row, value);
        self.session.send(change, protocol)?;
        if pipelined {
            self.session.send(&by_id(row), protocol)?;
        }
        changed_one(&self.session.receive(&change.0)?)?;
        self.acknowledge(row, value);
        if pipelined { self.expect_own(row, value) } else { Some(()) }
    }

    /// The read in between must neither come from the cache nor get into it.
    fn in_transaction(
        &mut self,
        row: Register,
        value: u32,
        change: &Statement,
        protocol: Protocol,
        commit: bool,
    ) -> Option<()> {
        self.session.begin(false)?;
        changed_one(&self.session.execute(change, protocol)?)?;
        self.session.send(&by_id(row), protocol)?;
        self.expect_own(row, value)?;
        if !commit {
            self.run.tally().rollbacks += 1;
            return self.session.end("ROLLBACK");
        }
        self.announce(row, value);
        self.session.end("COMMIT")?;
        self.acknowledge(row, value);
        Some(())
    }

    fn expect_own(&mut self, register: Register, value: u32) -> Option<()> {
        let answer = self.session.receive("a read of its own write")?.answer();
        self.run.tally().reads += 1;
        if answer != format!("{},{value}", register.1) {
            self.run.violation(Promise::ReadYourWrites, || {
                format!("a session on {:?} set {register:?} to {value}, and then read `{answer}`", self.route)
            });
        }
        Some(())
    }

    fn announce(&self, register: Register, value: u32) {
        self.run.tally().commits += 1;
        self.run.history().send(register, value, self.route, self.run.now());
    }

    fn acknowledge(&self, register: Register, value: u32) {
        self.run.history().acknowledge(register, value, self.run.now());
        self.run.tally().acknowledged += 1;
    }
}

fn statement(register: Register, value: u32, random: &mut StdRng) -> Statement {
    let (table, guard) = (register.0.name(), "WHERE id = $1 AND v < $2");
    let sql = match random.random_range(0..40) {
        0 => format!("SELECT put('{table}', $1, $2, $3)"),
        1 => format!("UPDATE lever SET v = $2, place = $3 WHERE id = $1 AND name = '{table}'"),
        2..10 => format!(
            "WITH gone AS (DELETE FROM {table} {guard} RETURNING id) \
             INSERT INTO {table} (id, v, place) SELECT id, $2::int, $3::int FROM gone"
        ),
        _ => format!("UPDATE {table} SET v = $2, place = $3 {guard}"),
    };
    Statement(sql, vec![register.1, value, place(value)])
}

fn by_id(Register(table, key): Register) -> Statement {
    Query { table, shape: Shape::ById, key }.statement()
}

/// A write finds no row if one whose connection was lost has just deleted and inserted it.
fn changed_one(reply: &Reply) -> Option<()> {
    let tag = reply.all(b'C').next()?.strings().concat();
    (tag.ends_with(" 1") && reply.answer() != "0").then_some(())
}
