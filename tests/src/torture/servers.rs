//! Two PostgreSQL servers behind one address, which take turns as the primary and its standby.

use std::fs;
use std::process::Command;
use std::sync::mpsc;
use std::thread;

use pglarder_cluster::Cluster;
use pglarder_tests::{Class, Client, DATABASE, DEADLINE, Direction, Relay, SERVICE_ROLE, wait_until};

use super::model::{Register, Route, Table};
use super::run::Run;

const CLASSES: [Class; 4] = [Class::Client, Class::Service, Class::Replication, Class::Cancel];

pub struct Servers<'a> {
    run: &'a Run,
    /// What the proxies and the direct sessions connect to.
    pub address: Relay,
    /// Between the standby and the primary, while there is a standby.
    feed: Option<Relay>,
    primary: Cluster,
    spare: Option<Cluster>,
}

impl<'a> Servers<'a> {
    pub fn start(run: &'a Run) -> Self {
        let primary = new_cluster();
        let mut root = Client::connect(primary.port(), "postgres", "postgres");
        root.run(&format!("CREATE USER {SERVICE_ROLE} SUPERUSER; CREATE USER app; CREATE USER alice"));
        root.run("CREATE ROLE staff ADMIN app; CREATE USER bob; SET ROLE app; GRANT staff TO bob; RESET ROLE");
        root.run(&format!("CREATE DATABASE {DATABASE} OWNER app"));
        Client::connect(primary.port(), "app", DATABASE).run(include_str!("schema.sql"));
        let address = Relay::start(primary.port());
        run.set_port(Route::Direct, Some(address.port()));
        Self { run, address, feed: None, primary, spare: None }
    }

    /// A superuser's connection to the primary, past the address.
    pub fn root(&self) -> Client {
        Client::connect(self.primary.port(), "postgres", DATABASE)
    }

    pub fn restart(&self) {
        self.stop();
        launch(&self.primary);
    }

    /// Asynchronous commits may be lost.
    pub fn kill(&self) {
        let lock = fs::read_to_string(self.primary.data_directory().join("postmaster.pid")).unwrap();
        self.refuse(true);
        succeed(Command::new("sh").args(["-c", r#"kill -s KILL "$0""#, lock.lines().next().unwrap()]));
        // It cannot start while one of the old server's processes is left.
        launch(&self.primary);
        self.reopen(&survey(&mut self.root()));
    }

    /// Returns once a standby has all that was committed before the call. Making one restarts the primary.
    pub fn prepare_standby(&mut self) {
        if self.feed.is_none() {
            let (standby, feed) = (self.spare.take().unwrap_or_else(new_cluster), Relay::start(self.primary.port()));
            standby.crash().unwrap();
            fs::remove_dir_all(standby.data_directory()).unwrap();
            self.stop();
            succeed(Command::new("cp").arg("-Rp").args([self.primary.data_directory(), standby.data_directory()]));
            launch(&self.primary);
            let source = format!("host=127.0.0.1 port={} user=postgres application_name=standby", feed.port());
            standby.install("postgresql.auto.conf", format!("primary_conninfo = '{source}'\n")).unwrap();
            standby.install("standby.signal", "").unwrap();
            launch(&standby);
            (self.spare, self.feed) = (Some(standby), Some(feed));
        }
        let position = self.root().answer("SELECT pg_current_wal_lsn()");
        self.await_standby(&format!("flush_lsn >= '{position}'"));
    }

    pub fn set_synchronous(&self, synchronous: bool) {
        let (names, state) = if synchronous { ("standby", "sync") } else { ("", "async") };
        let mut root = self.root();
        root.run(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"));
        root.run("SELECT pg_reload_conf()");
        self.await_standby(&format!("sync_state = '{state}'"));
    }

    /// While it is stalled the standby receives nothing, and so confirms nothing.
    pub fn stall_standby(&self, stalled: bool) {
        let act = if stalled { Relay::hold } else { Relay::release };
        act(self.feed.as_ref().unwrap(), Class::Replication, Direction::ToProxy);
    }

    /// What the standby has not received is lost. It is promoted first, so that the address is hardly ever silent.
    pub fn fail_over(&mut self, last_words: impl FnOnce(&Relay)) {
        let standby = self.spare.take().unwrap();
        self.feed = None;
        let mut root = Client::connect(standby.port(), "postgres", DATABASE);
        root.expect("SELECT pg_promote()", "t");
        let survivors = survey(&mut root);
        self.refuse(true);
        last_words(&self.address);
        self.primary.crash().unwrap();
        self.address.redirect(standby.port());
        self.spare = Some(std::mem::replace(&mut self.primary, standby));
        self.reopen(&survivors);
    }

    /// A clean shutdown waits for the consumers of the log, so a proxy could hold it up.
    fn stop(&self) {
        let (done, stopped) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(|| done.send(self.primary.stop()));
            if let Ok(outcome) = stopped.recv_timeout(DEADLINE) {
                outcome.unwrap();
            } else {
                self.run.hang(format!("PostgreSQL did not shut down in {DEADLINE:?}"));
                self.address.cut(Class::Replication);
            }
        });
    }

    fn refuse(&self, refuse: bool) {
        for class in CLASSES {
            self.address.refuse(class, refuse);
        }
    }

    /// The history learns what survived before anybody can write on top of it.
    fn reopen(&self, survivors: &[(Register, u32)]) {
        let lost = survivors.iter().filter(|(row, value)| self.run.history().survive(*row, *value, self.run.now()));
        let lost = lost.count();
        self.run.tally().set_back += lost;
        self.refuse(false);
    }

    fn await_standby(&self, condition: &str) {
        let mut root = self.root();
        let sql = format!("SELECT bool_or({condition}) FROM pg_stat_replication WHERE application_name = 'standby'");
        wait_until(&format!("the standby has {condition}"), || root.answer(&sql) == "t");
    }
}

fn new_cluster() -> Cluster {
    let builder = Cluster::builder().setting("wal_keep_size", "32MB").setting("wal_retrieve_retry_interval", "200ms");
    builder.initdb_argument("--wal-segsize=1").start().unwrap_or_else(|error| panic!("{error}"))
}

fn launch(cluster: &Cluster) {
    wait_until("PostgreSQL starts", || cluster.restart().is_ok());
}

fn succeed(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} failed");
}

fn survey(root: &mut Client) -> Vec<(Register, u32)> {
    let values = Table::STORED.into_iter().flat_map(|table| {
        let rows = root.run(&format!("SELECT id, v FROM {} WHERE place >= 0", table.name())).rows();
        rows.into_iter().map(move |row| (Register(table, row[0].parse().unwrap()), row[1].parse().unwrap()))
    });
    values.collect()
}
