//! The traffic. A worker reads, may write on another connection, and at once reads what that write has changed.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::model::Consistency::{self, Aged, Default, Strict};
use super::model::Role::{self, Alice, App, Bob};
use super::model::Route::{self, Direct, First, Second};
use super::model::{PLACES, Register, Table};
use super::options::Plant;
use super::query::{Query, Shape};
use super::run::Run;
use super::session::{Profile, Protocol, Session};
use super::writer::Writer;

/// The longest pauses between steps, in milliseconds.
const WRITER_PAUSE: u64 = 400;
const READER_PAUSE: u64 = 100;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Worker {
    reader: Profile,
    /// The route, and whether commits are synchronous.
    writer: Option<(Route, bool)>,
}

const fn worker(route: Route, consistency: Consistency, role: Role, writer: Option<(Route, bool)>) -> Worker {
    Worker { reader: Profile { route, role, consistency }, writer }
}

/// Those that only read go on while commits are stalled. The direct one holds the checker to PostgreSQL's own answers.
pub const WORKERS: [Worker; 14] = [
    worker(First, Default, App, Some((First, true))),
    worker(First, Default, Alice, Some((First, false))),
    worker(First, Strict, Alice, Some((Direct, true))),
    worker(First, Strict, App, Some((Second, false))),
    worker(Second, Default, Bob, Some((Second, true))),
    worker(Second, Strict, App, Some((Direct, false))),
    worker(Second, Default, App, Some((Direct, true))),
    worker(First, Default, App, None),
    worker(First, Default, Alice, None),
    worker(First, Aged, Alice, None),
    worker(First, Default, Bob, None),
    worker(Second, Default, App, None),
    worker(Second, Default, Bob, None),
    worker(Direct, Default, Bob, None),
];

impl Worker {
    pub fn work(self, run: &Run, seed: u64) {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut reader, mut writer) = (None, None);
        while !run.stopped.load(SeqCst) {
            reader = reader.or_else(|| Session::open(run, self.reader, ""));
            writer = writer.or_else(|| self.writer.and_then(|(route, sync)| Writer::open(run, route, sync)));
            let survived = reader.as_mut().and_then(|reader| step(run, reader, &mut writer, &mut random));
            if survived.is_none() || random.random_ratio(1, 500) {
                reader = None;
                sleep(RECONNECT_PAUSE);
            }
            let longest = if self.writer.is_some() { WRITER_PAUSE } else { READER_PAUSE };
            sleep(Duration::from_millis(random.random_range(0..longest)));
        }
    }
}

fn step(run: &Run, reader: &mut Session, writer: &mut Option<Writer>, random: &mut StdRng) -> Option<()> {
    let protocol = *[Protocol::Simple, Protocol::Unnamed, Protocol::Prepared].choose(random)?;
    let [before, after] = choose_reads(run, random);
    match random.random_range(0..50) {
        0 => reader.set_tenant(random.random_range(0..2))?,
        1..10 => reader.begin(false)?,
        10..14 if !Table::REWRITTEN.contains(&after.table) => reader.begin(true)?,
        _ => {}
    }
    reader.read(before, protocol)?;
    let target = match after.shape {
        Shape::Joined if random.random() => Register(Table::Shelf, random.random_range(0..PLACES)),
        Shape::Joined | Shape::ByPlace | Shape::Copied(_) => {
            Register(after.table, random.random_range(0..after.table.rows()))
        }
        _ => Register(after.table, after.key),
    };
    // A result has to last for a while to outstay a validity period, or to be worth refreshing.
    let rests = matches!(target.0, Table::Note | Table::Total | Table::Vault) && random.random_ratio(2, 3);
    if Table::STORED.contains(&target.0) && !rests {
        writer.take_if(|writer| writer.write(target, protocol, random).is_none());
    }
    reader.read(after, protocol)?;
    reader.end("COMMIT")
}

fn choose_reads(run: &Run, random: &mut StdRng) -> [Query; 2] {
    // Skewed, so that workers meet.
    let rows = Table::Item.rows();
    let key = random.random_range(0..rows).min(random.random_range(0..rows));
    let query = |table, shape| Query { table, shape, key };
    let plain = [Shape::Whole, Shape::ById, Shape::ByPlace][random.random_range(0..3)];
    let copied = |table| [run.novel(), run.novel()].map(|new| query(table, Shape::Copied(new)));
    match random.random_range(0..34) {
        0..8 if run.options.plant == Some(Plant::Function) => [query(Table::Item, Shape::Hidden); 2],
        0..5 => [query(Table::Item, plain); 2],
        5 => [query(Table::Shelf, plain); 2],
        6..12 => [query(Table::Item, Shape::Joined); 2],
        12..14 => [query(Table::Item, Shape::Whole), query(Table::Item, Shape::Contained(run.novel()))],
        14..16 => {
            let shape = Shape::Foreseen(run.novel());
            [query(Table::Item, shape), query(Table::Shelf, shape)]
        }
        16..18 => copied(Table::Stock),
        18..20 => copied(Table::Lot),
        20 => [query(if random.random() { Table::Stock } else { Table::Lot }, Shape::ByPlace); 2],
        21..24 => [query(Table::Note, plain); 2],
        24..28 => [query(Table::Secret, plain); 2],
        28..30 => [query(Table::Vault, Shape::Whole); 2],
        30 => [query(Table::Total, Shape::Costly); 2],
        31..33 => [query(Table::Heap, Shape::ByPlace), query(Table::Heap, Shape::Overlapping(run.novel()))],
        _ => [query(Table::Edition, Shape::Whole); 2],
    }
}
