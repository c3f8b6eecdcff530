//! Seeded random queries over the tables `a`, `b` and `c`. Every relation has the columns `id`, `x` and `y`, and no
//! result depends on the plan that PostgreSQL picks.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

pub struct Generator {
    pub rng: StdRng,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), aliases: 0 }
    }

    pub fn query(&mut self) -> String {
        self.block(&[], 2)
    }

    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options.choose(&mut self.rng).unwrap()
    }

    fn column(&mut self, scope: &[String]) -> String {
        format!("{}.{}", scope.choose(&mut self.rng).unwrap(), self.pick(&["id", "x", "y"]))
    }

    fn block(&mut self, outer: &[String], depth: u32) -> String {
        let joins = self.rng.random_range(0..=depth);
        let (from, own) = self.from(outer, joins, depth);
        let scope = [outer, &own].concat();
        let filter = if self.rng.random_bool(0.8) { self.test(&own, &scope, depth) } else { "true".into() };
        let [id, x, y] = [(); 3].map(|()| self.column(&own));
        let rest = format!("FROM {from} WHERE {filter}");
        match self.rng.random_range(0..16) {
            0 => format!("SELECT {id} AS id, max({x}) AS x, count(*)::int AS y {rest} GROUP BY 1"),
            1 => format!("SELECT 1 AS id, (SELECT max({x})) AS x, {} AS y {rest}", self.scalar(outer, 0)),
            2 => format!("SELECT {id} AS id, {x} AS x, rank() OVER (ORDER BY {y})::int AS y {rest}"),
            3 => format!("SELECT {id} AS id, {x} AS x, {y} AS y {rest} ORDER BY 1, 2, 3 LIMIT 1"),
            4 => format!("SELECT DISTINCT {id} AS id, {x} AS x, {y} AS y {rest}"),
            5 => format!("SELECT {id} AS id, {x} AS x, {y} AS y {rest} {} TABLE c", self.pick(&["UNION", "EXCEPT"])),
            6 | 7 => format!("SELECT {id} AS id, {x} AS x, {} AS y {rest}", self.scalar(&scope, depth.min(1))),
            8 => format!("SELECT {id} AS id, coalesce({x}, 1) AS x, 2 AS y {rest}"),
            _ => format!("SELECT {id} AS id, {x} AS x, {y} AS y {rest}"),
        }
    }

    fn scalar(&mut self, scope: &[String], depth: u32) -> String {
        let test = if scope.is_empty() { "true".into() } else { format!("s.x = {}", self.column(scope)) };
        let source = if depth == 0 { "b".into() } else { format!("({})", self.block(scope, depth - 1)) };
        format!("(SELECT min(s.y) FROM {source} s WHERE {test})")
    }

    fn from(&mut self, outer: &[String], joins: u32, depth: u32) -> (String, Vec<String>) {
        self.aliases += 1;
        let alias = format!("r{}", self.aliases);
        if joins == 0 {
            let source = match self.rng.random_range(0..8) {
                0 if depth > 0 => format!("({})", self.block(outer, depth - 1)),
                1 if depth > 0 => format!("(WITH w AS ({}) TABLE w)", self.block(outer, depth - 1)),
                _ => self.pick(&["a", "b", "c"]).into(),
            };
            return (format!("{source} {alias}"), vec![alias]);
        }
        let on_left = self.rng.random_range(0..joins);
        let (left, left_names) = self.from(outer, on_left, depth);
        let kind = self.pick(&["", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
        let (right, right_names) = if matches!(kind, "" | "LEFT") && self.rng.random_bool(0.15) {
            (format!("LATERAL ({}) {alias}", self.block(&[outer, &left_names].concat(), 0)), vec![alias])
        } else {
            self.from(outer, joins - 1 - on_left, depth)
        };
        let mut on = format!("{} = {}", self.column(&left_names), self.column(&right_names));
        let names = [left_names, right_names].concat();
        if kind != "FULL" && self.rng.random_bool(0.4) {
            on = format!("{on} AND {}", self.test(&names, &names, depth.min(1)));
        }
        (format!("({left} {kind} JOIN {right} ON {on})"), names)
    }

    fn test(&mut self, own: &[String], scope: &[String], depth: u32) -> String {
        let (column, value) = (self.column(own), self.rng.random_range(0..3));
        let not = self.pick(&["", "", "NOT"]);
        match self.rng.random_range(0..if depth == 0 { 7 } else { 14 }) {
            0 | 1 => format!("{not} {column} {} {value}", self.pick(&["=", "=", "<", ">=", "<>"])),
            2 | 3 => format!("{column} {} {}", self.pick(&["=", "=", "<"]), self.column(scope)),
            4 => format!("{column} IS {not} NULL"),
            5 => format!("{column} {not} IN ({value}, 3)"),
            6 => format!("{column} {not} BETWEEN {value} AND 2"),
            7 => format!("{not} EXISTS ({})", self.block(scope, depth - 1)),
            8 => format!("{column} {not} IN (SELECT q.x FROM ({}) q)", self.block(scope, depth - 1)),
            9 => format!("{column} = {}", self.scalar(scope, depth - 1)),
            _ => {
                let [left, right] = [(); 2].map(|()| self.test(own, scope, depth - 1));
                format!("{not} ({left} {} {right})", self.pick(&["AND", "OR"]))
            }
        }
    }
}
