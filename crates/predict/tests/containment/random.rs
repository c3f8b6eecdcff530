//! Every answer that we make for random queries is the server's.

use pglarder_predict::containment::{Wanted, derive, remainder, union};
use pglarder_wire::frame;
use rand::prelude::*;

use crate::server::{DESCRIBED, Query, Server};

const NUMBERS: &[&str] = &["-1", "-0.5", "0", "1", "1.0", "1.5", "2", "2.25", "3", "5000000000"];
const STRINGS: &[&str] = &["a", "a ", "A", "b", "B", "é", "", " a", "q\"\\,"];
const NUMBER_TYPES: &[(&str, u32, u32)] = &[("int2", 21, 1005), ("int8", 20, 1016), ("numeric", 1700, 1231)];
const STRING_TYPES: &[(&str, u32, u32)] = &[("text", 25, 1009), ("varchar", 1043, 1015), ("bpchar", 1042, 1014)];

/// A column, values for it, and types for those: the name, the oid and the array's oid.
type Column = (&'static str, &'static [&'static str], &'static [(&'static str, u32, u32)]);

const COLUMNS: [Column; 14] = [
    ("i", NUMBERS, NUMBER_TYPES),
    ("k", NUMBERS, NUMBER_TYPES),
    ("n", NUMBERS, NUMBER_TYPES),
    ("c", NUMBERS, NUMBER_TYPES),
    ("d", &["1999-12-31", "2024-02-29", "2024-03-01", "infinity"], &[("date", 1082, 1182)]),
    ("at", &["1999-12-31 23:59:59.5Z", "2024-02-29 06:30+00", "-infinity"], &[("timestamptz", 1184, 1185)]),
    ("ts", &["1999-12-31 23:59:59.5", "2024-02-29"], &[("timestamp", 1114, 1115)]),
    ("ok", &["t", "no"], &[("bool", 16, 1000)]),
    ("u", &["00000000000000000000000000000000", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"], &[("uuid", 2950, 2951)]),
    ("s", STRINGS, STRING_TYPES),
    (r#""S ""c""#, STRINGS, STRING_TYPES),
    ("v", STRINGS, STRING_TYPES),
    ("p", STRINGS, STRING_TYPES),
    ("m", &["sad", "fine"], &[("mood", 0, 0)]),
];
const ORDERED: usize = 9;

/// Its `?` stands for its parameter.
#[derive(Clone)]
struct Test(String, Option<(u32, bool, Option<Vec<u8>>)>);

struct Generator {
    random: StdRng,
    server: Server,
    /// The few columns of this round, so that its queries meet.
    columns: Vec<usize>,
    joined: bool,
    format: u8,
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn column(&mut self) -> usize {
        *self.columns.choose(&mut self.random).unwrap()
    }

    fn test(&mut self) -> Test {
        let index = self.column();
        let (name, values, types) = COLUMNS[index];
        let op = self.pick(if index < ORDERED { &["=", "<>", "<", "<=", ">", ">="] } else { &["=", "=", "<>"] });
        let (value, other, (type_name, oid, array_oid)) = (self.pick(values), self.pick(values), self.pick(types));
        let literal = |value: &str| if index < 4 { value.to_owned() } else { format!("'{value}'") };
        let plain = |sql| Test(sql, None);
        match self.random.random_range(0..12) {
            0 => plain(format!("{name} IS {}NULL", self.pick(&["", "NOT "]))),
            1 => plain(format!("{name} IN ({}, {})", literal(value), literal(other))),
            2 if index < 4 => plain(format!("{name} {op} {}", self.pick(&["i", "k", "n"]))),
            3 => plain(format!("{} {op} {name}", literal(value))),
            4 => plain(format!("{name} {op} '{value}'::{type_name}")),
            5 if index < ORDERED => plain(format!("{name} BETWEEN {} AND {}", literal(value), literal(other))),
            6 => {
                let bytes = self.random.random_bool(0.9).then(|| value.as_bytes().to_vec());
                Test(format!("{name} {op} ?"), Some((self.pick(&[0, oid]), false, bytes)))
            }
            7 => self.parameter(format!("{name} {op} ?"), &format!("'{value}'::{type_name}"), oid),
            8 => {
                let array = format!("ARRAY['{value}', '{other}']::{type_name}[]");
                self.parameter(format!("{name} = ANY (?)"), &array, array_oid)
            }
            _ => plain(format!("{name} {op} {}", literal(value))),
        }
    }

    /// The server encodes the value, in either format.
    fn parameter(&mut self, sql: String, value: &str, oid: u32) -> Test {
        let format = self.pick(&[0, 1]);
        let query = Query { formats: vec![format], ..Query::text(&format!("SELECT {value}")) };
        let reply = self.server.run(&query, Wanted::default());
        let row = frame::split(&reply).find(|(tag, _)| *tag == b'D');
        let bytes = row.and_then(|(_, body)| Some(frame::data_row(body)?[0]?.to_vec()));
        Test(sql, Some((self.pick(&[0, oid, oid]), format == 1, bytes)))
    }

    fn tests(&mut self, least: usize, most: usize) -> Vec<Test> {
        (0..self.random.random_range(least..=most)).map(|_| self.test()).collect()
    }

    fn order(&mut self) -> String {
        let key =
            format!("{}{}", COLUMNS[self.column()].0, self.pick(&["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]));
        match self.random.random_range(0..6) {
            0 | 1 => String::new(),
            2 => format!(" ORDER BY {key}"),
            3 => " ORDER BY t.id DESC".to_owned(),
            _ => format!(" ORDER BY {key}, t.id"),
        }
    }

    fn query(&mut self, wide: bool, tests: &[Test], order: &str) -> Query {
        let some = format!("{} AS \"é\", t.id, {}", COLUMNS[self.column()].0, self.pick(&["lo", "f", "j", "pr", "c"]));
        let outputs = if wide || self.random.random_bool(0.1) { "*" } else { &some };
        let from = if self.joined { self.pick(&["t JOIN r1 ON a1 = k", "r1 r INNER JOIN t ON k = r.a1"]) } else { "t" };
        let mut query = Query { formats: vec![self.format], ..Query::default() };
        if self.random.random_bool(0.1) {
            query.formats = if outputs == "*" { vec![1 - self.format] } else { vec![1, 0, 1] };
        }
        let mut parts = vec![format!("SELECT {outputs} FROM {from}")];
        for (position, Test(sql, parameter)) in tests.iter().enumerate() {
            query.parameters.extend(parameter.clone());
            let sql = sql.replace('?', &format!("${}", query.parameters.len()));
            parts.push(format!(" {} {sql}", if position == 0 { "WHERE" } else { "AND" }));
        }
        parts.push(order.to_owned());
        if self.random.random_bool(0.15) {
            parts.push(self.pick(&[" LIMIT 3", " LIMIT 40", " LIMIT 4 OFFSET 2", " OFFSET 5", " LIMIT 0"]).to_owned());
        }
        Query { sql: parts.concat(), ..query }
    }

    fn wanted(&mut self) -> Wanted {
        Wanted { description: self.random.random_bool(0.7), row_limit: self.pick(&[0, 0, 0, 0, 0, 1, 50]) }
    }

    /// Counts the answers with rows that were derived, derived from a union, and merged.
    fn round(&mut self, counts: &mut [usize; 3]) {
        self.columns = (0..3).map(|_| self.random.random_range(0..COLUMNS.len())).collect();
        (self.joined, self.format) = (self.random.random_bool(0.2), self.pick(&[0, 1]));
        let (tests, order) = (self.tests(0, 2), self.order());
        let source = self.query(true, &tests, &order);
        let Some(source_bound) = self.server.bind(&source) else { return };
        let description = self.random.random();
        let reply = self.server.run(&source, Wanted { description, row_limit: 0 });
        assert_ne!(reply[0], b'E', "{source:?}: {}", String::from_utf8_lossy(&reply));

        let has_rows = |reply: &[u8]| usize::from(frame::split(reply).any(|(tag, _)| tag == b'D'));
        let mut members = Vec::new();
        for _ in 0..4 {
            let mut own = self.tests(0, 2);
            own.extend(tests.iter().filter(|_| self.random.random_bool(0.5)).cloned());
            let order = if self.random.random() { order.clone() } else { self.order() };
            let (query, wanted) = (self.query(false, &own, &order), self.wanted());
            let Some(bound) = self.server.bind(&query) else { continue };
            if let Some(ours) = derive(&source_bound, &reply, &bound, wanted) {
                self.server.verify(&query, wanted, &ours, &source);
                counts[0] += has_rows(&ours);
            } else if let Some(rest) = remainder(&source_bound, &bound)
                && let Some(ours) = rest.merge(&reply, &self.server.run_rewritten(&rest.statement), wanted)
            {
                self.server.verify(&query, wanted, &ours, &(&source, &rest.statement.sql));
                counts[2] += has_rows(&ours);
            }
            members.push((query, bound));
        }
        if let Some((statement, all)) = union(&members.iter().map(|(_, bound)| bound).collect::<Vec<_>>()) {
            let reply = self.server.run_rewritten(&statement);
            for (query, bound) in &members {
                let ours =
                    derive(&all, &reply, bound, DESCRIBED).unwrap_or_else(|| panic!("{query:?}: {}", statement.sql));
                self.server.verify(query, DESCRIBED, &ours, &statement.sql);
                counts[1] += has_rows(&ours);
            }
        }
    }
}

#[test]
fn made_answers_are_the_servers() {
    let (random, server) = (StdRng::seed_from_u64(8), Server::start());
    let mut generator = Generator { random, server, columns: Vec::new(), joined: false, format: 0 };
    let mut counts = [0; 3];
    for (style, zone) in
        [("ISO, MDY", "UTC"), ("ISO, DMY", "Asia/Kathmandu"), ("SQL, DMY", "Europe/Paris"), ("Postgres, YMD", "UTC")]
    {
        generator.server.set(&format!("DateStyle = '{style}'"));
        generator.server.set(&format!("TimeZone = '{zone}'"));
        (0..125).for_each(|_| generator.round(&mut counts));
    }
    assert!(counts.iter().all(|&count| count > 100), "{counts:?}");
}
