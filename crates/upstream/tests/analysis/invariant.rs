//! The invariant of `TableUse`: whenever PostgreSQL's answer changes, some changed row meets its use's conditions.

use pglarder_sql::{Arguments, Column, Comparison, Condition, Dialect, Plan, Scalar, Value};
use rand::Rng;

use crate::random::Generator;
use crate::{Database, scan, with_database};

const TABLES: [&str; 3] = ["a", "b", "c"];
const STATES: usize = 60;

type Row = [Option<i32>; 3];
/// For each table, the row with each id.
type State = [[Option<Row>; 4]; 3];

fn cell(row: &Row, name: &str) -> Option<i32> {
    row[["id", "x", "y"].iter().position(|column| *column == name).unwrap()]
}

/// Each state differs from the one before it in one to three rows.
fn history(rng: &mut impl Rng) -> Vec<State> {
    let mut state = State::default();
    let mut next = |changes| {
        for _ in 0..changes {
            let (table, id) = (rng.random_range(0..3), rng.random_range(0..4u8));
            let [x, y] = [(); 2].map(|()| Some(rng.random_range(0..4)).filter(|_| rng.random_bool(0.85)));
            state[table][usize::from(id)] = rng.random_bool(0.6).then_some([Some(id.into()), x, y]);
        }
        state
    };
    (0..STATES).map(|step| next(if step == 0 { 20 } else { [1, 1, 1, 2, 3][step % 5] })).collect()
}

/// The query's answer in each state, with CTEs standing in for the tables.
fn answers(db: &Database, sql: &str) -> Vec<Option<String>> {
    let tables = TABLES.map(|t| format!("{t} AS (SELECT id, x, y FROM history WHERE step = n AND name = '{t}')"));
    let answer = format!("WITH {} SELECT string_agg(q::text, '' ORDER BY q::text) FROM ({sql}) q", tables.join(", "));
    let rows = db.rows(&format!("SELECT ({answer}) FROM generate_series(0, {STATES} - 1) n ORDER BY n"));
    rows.iter().map(|row| row.get(0)).collect()
}

struct Witness<'a> {
    plan: &'a Plan,
    arguments: &'a Arguments<'a>,
    states: &'a [State],
}

impl Witness<'_> {
    fn rows(&self, table_use: usize) -> impl Iterator<Item = [Option<Row>; 2]> {
        let table = TABLES.iter().position(|name| *name == self.plan.uses[table_use].table.name).unwrap();
        (0..4).map(move |id| [self.states[0][table][id], self.states[1][table][id]])
    }

    fn exists(&self) -> bool {
        self.plan.uses.iter().enumerate().any(|(index, table_use)| {
            let seen =
                |row: Option<Row>| row.map(|row| table_use.columns.iter().map(|c| cell(&row, c)).collect::<Vec<_>>());
            let mut changed = self.rows(index).filter(|[old, new]| seen(*old) != seen(*new)).flatten().flatten();
            changed.any(|row| self.joins(&mut vec![(index, row)], &table_use.partners, &table_use.conditions))
        })
    }

    fn joins(&self, bound: &mut Vec<(usize, Row)>, partners: &[usize], conditions: &[Condition]) -> bool {
        let Some((&partner, rest)) = partners.split_first() else {
            return conditions.iter().all(|condition| self.holds(condition, bound));
        };
        let rows: std::collections::BTreeSet<_> = self.rows(partner).flatten().flatten().collect();
        rows.into_iter().any(|row| {
            bound.push((partner, row));
            let found = self.joins(bound, rest, conditions);
            bound.pop();
            found
        })
    }

    fn holds(&self, condition: &Condition, bound: &[(usize, Row)]) -> bool {
        let value = |column: &Column| {
            let (_, row) = bound.iter().find(|(index, _)| *index == column.table_use).unwrap();
            match column.domain.unwrap().read(cell(row, &column.name)?.to_string().as_bytes()) {
                Value::Known(scalar) => Some(scalar),
                other => panic!("{other:?}"),
            }
        };
        match condition {
            Condition::Compare { column, op, operand } => {
                self.arguments.values(operand, column).unwrap().iter().any(|&v| compare(value(column), *op, Some(v)))
            }
            Condition::Columns { left, op, right } => compare(value(left), *op, value(right)),
            Condition::Null { column, negated } => value(column).is_some() == *negated,
            Condition::All(terms) => terms.iter().all(|term| self.holds(term, bound)),
            Condition::Any(terms) => terms.iter().any(|term| self.holds(term, bound)),
        }
    }
}

fn compare(left: Option<Scalar>, op: Comparison, right: Option<Scalar>) -> bool {
    left.zip(right).is_some_and(|(left, right)| match op {
        Comparison::Eq => left == right,
        Comparison::Ne => left != right,
        Comparison::Lt => left < right,
        Comparison::Le => left <= right,
        Comparison::Gt => left > right,
        Comparison::Ge => left >= right,
    })
}

#[test]
fn every_changed_answer_has_a_witness() {
    with_database(|db| {
        let states = history(&mut Generator::new(0).rng);
        db.run("SET jit = off; CREATE TABLE history (step int, name text, id int, x int, y int)");
        for (step, state) in states.iter().enumerate() {
            for (name, rows) in TABLES.iter().zip(state) {
                for row in rows.iter().flatten() {
                    let cells = row.map(|cell| cell.map_or("NULL".to_owned(), |value| value.to_string()));
                    db.run(&format!("INSERT INTO history VALUES ({step}, '{name}', {})", cells.join(", ")));
                }
            }
        }
        let (mut changed, mut spared) = (0, 0);
        for seed in 0..std::env::var("ANALYSIS_SEEDS").map_or(800, |count| count.parse().unwrap()) {
            let sql = Generator::new(seed).query();
            let (plan, literals) = (db.plan(&sql), scan(&sql).2);
            let arguments = Arguments::new(&literals, &[], Dialect::default());
            for (states, answers) in states.windows(2).zip(answers(db, &sql).windows(2)) {
                let found = Witness { plan: &plan, arguments: &arguments, states }.exists();
                assert!(found || answers[0] == answers[1], "{sql}\n{}\n{states:?}", crate::conditions::show(&plan));
                changed += usize::from(answers[0] != answers[1]);
                spared += usize::from(!found);
            }
        }
        assert!(changed > 1000 && spared > 1000, "{changed} answers changed and {spared} were spared");
    });
}
