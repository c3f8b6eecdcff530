//! Random schemas, queries and writes. Values come from small sets, so that joins and conditions often hold.

use std::fmt::Write;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const TABLES: usize = 4;
const IDS: u32 = 12;
const VALUES: u32 = 6;
/// A column's letter stands for its type.
const COLUMNS: [char; 8] = ['k', 'a', 'b', 'n', 's', 'd', 'u', 'e'];
const INTEGERS: [char; 3] = ['k', 'a', 'b'];

pub struct Generator(StdRng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    /// The tables `t0` to `t3` with their rows, and a view `v0` to `v3` of each.
    pub fn schema(&mut self, share_of_full_identity: f64) -> String {
        let mut sql = String::from("CREATE TYPE mood AS ENUM ('m3', 'm0', 'm5', 'm1', 'm4', 'm2');\n");
        for table in 0..TABLES {
            let key = self.pick(&["k", "k", "k, a"]);
            let integer = self.pick(&["int2", "int4", "int8"]);
            let number = self.pick(&["numeric", "numeric(6, 2)"]);
            let text = self.pick(&["text", "text", "varchar(9)"]);
            let mut stored = vec![format!("t{table}")];
            let columns =
                format!("k int, a int, b {integer}, n {number}, s {text}, d date, u uuid, e mood, PRIMARY KEY ({key})");
            if self.0.random_bool(0.3) {
                stored = vec![format!("t{table}_low"), format!("t{table}_high")];
                writeln!(
                    sql,
                    "CREATE TABLE t{table} ({columns}) PARTITION BY RANGE (k);
                     CREATE TABLE t{table}_low PARTITION OF t{table} FOR VALUES FROM (0) TO (3);
                     CREATE TABLE t{table}_high (e mood, u uuid, d date, s {text}, n {number}, b {integer},
                                                 a int {}, k int NOT NULL);
                     ALTER TABLE t{table} ATTACH PARTITION t{table}_high DEFAULT;",
                    if key == "k" { "" } else { "NOT NULL" }
                )
            } else {
                writeln!(sql, "CREATE TABLE t{table} ({columns});")
            }
            .unwrap();
            for name in stored.iter().filter(|_| self.0.random_bool(share_of_full_identity)) {
                writeln!(sql, "ALTER TABLE {name} REPLICA IDENTITY FULL;").unwrap();
            }
            let filter = self.condition(&["x".to_owned()], 1);
            let filter = self.instance(&filter);
            writeln!(sql, "CREATE VIEW v{table} AS SELECT * FROM t{table} x WHERE {filter} OR x.k < 4;").unwrap();
            (0..IDS).for_each(|_| writeln!(sql, "{};", self.insert(table)).unwrap());
        }
        sql
    }

    fn value(&mut self, column: char) -> String {
        let n = self.0.random_range(0..if column == 'k' { IDS } else { VALUES });
        match column {
            'n' => format!("{n}.5{}", self.pick(&["", "0"])),
            's' => self.pick(&["''", "'x'", "'x '", "'X'", "'é'", "'NULL'", "'{\"a\\,'''"]).to_owned(),
            'd' => format!("'2024-02-2{n}'"),
            'u' => format!("'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1{n}'"),
            'e' => format!("'m{n}'"),
            _ => n.to_string(),
        }
    }

    /// `k` and `a` may be in the primary key.
    fn stored_value(&mut self, column: char) -> String {
        if !matches!(column, 'k' | 'a') && self.0.random_bool(0.15) { "NULL".into() } else { self.value(column) }
    }

    /// Puts a value in the place of each `?` and the column's letter that follows it.
    pub fn instance(&mut self, shape: &str) -> String {
        let mut parts = shape.split('?');
        let head = parts.next().unwrap().to_owned();
        parts.fold(head, |sql, part| sql + &self.value(part.chars().next().unwrap()) + &part[1..])
    }

    fn condition(&mut self, aliases: &[String], depth: u32) -> String {
        let (c, alias) = (self.pick(&COLUMNS), &aliases[self.below(aliases.len())]);
        let column = format!("{alias}.{c}");
        match self.below(if depth == 0 { 12 } else { 16 }) {
            0..=3 => format!("{column} = ?{c}"),
            4 => format!("{column} {} ?{c}", self.pick(&["<", "<=", ">", ">=", "<>"])),
            5 => format!("?{c} {} {column}", self.pick(&["<", "<=", ">", ">=", "="])),
            6 => format!("{column} {}BETWEEN ?{c} AND ?{c}", self.pick(&["", "", "NOT "])),
            7 => format!("{column} {}IN (?{c}, ?{c}{})", self.pick(&["", "", "NOT "]), self.pick(&["", "", ", NULL"])),
            8 => format!("{alias}.b = ANY ('{{?b,?b,NULL}}')"),
            9 => format!("{alias}.a {} (ARRAY[?a, ?a])", self.pick(&["= ANY", "< ANY", "<> ALL"])),
            10 => format!("{column} IS {}NULL", self.pick(&["", "NOT "])),
            11 => format!("{column} IS {}DISTINCT FROM ?{c}", self.pick(&["", "NOT "])),
            12 => format!("NOT ({})", self.condition(aliases, depth - 1)),
            _ => {
                let (left, right) = (self.condition(aliases, depth - 1), self.condition(aliases, depth - 1));
                format!("({left} {} {right})", self.pick(&["AND", "OR"]))
            }
        }
    }

    /// Two columns that can be compared.
    fn pair(&mut self) -> (char, char) {
        let column = self.pick(&COLUMNS);
        if INTEGERS.contains(&column) { (column, self.pick(&INTEGERS)) } else { (column, column) }
    }

    fn link(&mut self, alias: &str, earlier: &[String]) -> String {
        let ((left, right), other) = (self.pair(), &earlier[self.below(earlier.len())]);
        let equal = format!("{alias}.{left} = {other}.{right}");
        match self.below(10) {
            0 => format!("{equal} AND {alias}.b {} {other}.a", self.pick(&["<", ">=", "<>", "="])),
            1 => format!("({equal} OR {alias}.k = {other}.k)"),
            2 | 3 => format!("{equal} AND {}", self.condition(&[alias.to_owned(), other.clone()], 0)),
            _ => equal,
        }
    }

    fn relation(&mut self) -> String {
        let table = self.below(TABLES);
        match self.below(20) {
            0 | 1 => format!("v{table}"),
            2 | 3 => format!("(SELECT * FROM t{table} x WHERE {})", self.condition(&["x".to_owned()], 0)),
            4 => format!("(SELECT * FROM t{table} ORDER BY b, k, a LIMIT 4)"),
            5 => format!("(SELECT k, a, count(*) OVER (PARTITION BY a) AS b, n, s, d, u, e FROM t{table})"),
            6 => format!(
                "(SELECT min(k) AS k, a, count(*) AS b, max(n)::numeric(6, 2) AS n, s, min(d) AS d, u, e FROM t{table} \
                 GROUP BY a, s, u, e)"
            ),
            7 => format!("(SELECT k, a, coalesce(b, 1) AS b, n, s, d, u, e FROM t{table})"),
            _ => format!("t{table}"),
        }
    }

    /// A query of one to four relations, for [`Self::instance`].
    pub fn shape(&mut self) -> String {
        let mut aliases = vec!["r0".to_owned()];
        let mut from = format!("{} r0", self.relation());
        let (mut outputs, mut filters) = (Vec::new(), Vec::new());
        for number in 1..self.pick(&[1, 2, 2, 2, 3, 3, 4]) {
            let (alias, relation) = (format!("r{number}"), self.relation());
            let link = self.link(&alias, &aliases);
            let (inner, other) = (format!("FROM {relation} {alias}"), aliases[self.below(aliases.len())].clone());
            match self.below(14) {
                0 | 1 => filters.push(format!("{}EXISTS (SELECT 1 {inner} WHERE {link})", self.pick(&["", "NOT "]))),
                2 | 3 => {
                    let ((left, right), not) = (self.pair(), self.pick(&["", "", "NOT "]));
                    let filter = self.condition(std::slice::from_ref(&alias), 0);
                    filters.push(format!("{other}.{left} {not}IN (SELECT {alias}.{right} {inner} WHERE {filter})"));
                }
                4 => outputs.push(format!("(SELECT count({alias}.b) {inner} WHERE {link})")),
                5 => filters.push(format!("{other}.b <= (SELECT max({alias}.a) {inner} WHERE {link})")),
                6 => filters.push(format!("({other}.a = ?a OR EXISTS (SELECT 1 {inner} WHERE {link}))")),
                _ => {
                    let kind = self.pick(&["", "", "", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
                    // PostgreSQL has no plan for a full join on a disjunction.
                    let link = if kind == "FULL" { format!("{alias}.b = {other}.a") } else { link };
                    write!(from, " {kind} JOIN {relation} {alias} ON {link}").unwrap();
                    aliases.push(alias);
                }
            }
        }
        filters.extend((0..self.pick(&[1, 1, 2])).map(|_| self.condition(&aliases, 1)));
        outputs.extend(aliases.iter().map(|alias| format!("{alias}.{}", self.pick(&COLUMNS))));
        let rest = format!("FROM {from} WHERE {}", filters.join(" AND "));
        let (list, last) = (outputs.join(", "), &aliases[aliases.len() - 1]);
        match self.below(9) {
            0 => format!("SELECT count(*), sum({last}.b) {rest}"),
            1 => format!("SELECT r0.a, count({last}.n) {rest} GROUP BY r0.a HAVING count(*) > ?b / 3"),
            2 => {
                let order: Vec<_> = (1..=outputs.len()).map(|place| place.to_string()).collect();
                // As text, because equal numerics can be spelt differently, and a tie must not show.
                let list = outputs.iter().map(|output| format!("({output})::text")).collect::<Vec<_>>().join(", ");
                format!("SELECT {list} {rest} ORDER BY {} LIMIT 2", order.join(", "))
            }
            3 => format!("SELECT DISTINCT {last}.a {rest}"),
            4 => format!("SELECT * {rest}"),
            _ => format!("SELECT {list} {rest}"),
        }
    }

    fn insert(&mut self, table: usize) -> String {
        let values = COLUMNS.map(|column| self.stored_value(column)).join(", ");
        format!("INSERT INTO t{table} VALUES ({values}) ON CONFLICT DO NOTHING")
    }

    fn write(&mut self) -> String {
        let (table, column) = (self.below(TABLES), self.pick(&COLUMNS));
        let (value, id) = (self.stored_value(column), self.value('k'));
        match self.below(12) {
            0..=4 => self.insert(table),
            5 => format!("DELETE FROM t{table} WHERE k = {id}"),
            // Rows that join with each other go at once.
            6 => (0..TABLES)
                .map(|one| format!("DELETE FROM t{one} WHERE {column} = {value};"))
                .collect::<Vec<_>>()
                .concat(),
            7 if !INTEGERS.contains(&column) => {
                let new = self.stored_value(column);
                let update = |one| format!("UPDATE t{one} SET {column} = {new} WHERE {column} = {value};");
                (0..TABLES).map(update).collect::<Vec<_>>().concat()
            }
            _ => format!("UPDATE t{table} SET {column} = {value} WHERE k = {id}"),
        }
    }

    /// A transaction on any of the tables. It may violate a key.
    pub fn transaction(&mut self) -> String {
        (0..=self.below(3)).map(|_| self.write()).collect::<Vec<_>>().join("; ")
    }
}
