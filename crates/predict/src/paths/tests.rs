use std::fmt::Display;
use std::time::Duration;

use super::*;

/// A statement's form, its values, and its rows with `;` between them and `,` between their cells.
type Run = (u64, String, String);

fn run(form: u64, values: impl Display, rows: impl Display) -> Run {
    (form, values.to_string(), rows.to_string())
}

fn rows(text: &str) -> Rows {
    let mut rows = Rows::default();
    for row in text.split_terminator(';') {
        rows.push(row.split(',').map(Some));
    }
    rows
}

struct Session {
    paths: Paths<u64>,
    trail: Trail,
    now: Instant,
}

impl Session {
    fn taught(pages: u64, page: impl Fn(u64) -> Vec<Run>) -> Self {
        let mut session = Self { paths: Paths::default(), trail: Trail::default(), now: Instant::now() };
        for (form, values, result) in (0..pages).flat_map(page) {
            session.ask(form, &values);
            session.answer(&result);
        }
        session
    }

    fn ask(&mut self, form: u64, values: &str) {
        let values = values.split_terminator(',').map(|value| value.as_bytes().into()).collect();
        self.paths.introduce(form, form, self.now);
        self.paths.observe(&mut self.trail, Event { form, values, rows: None }, self.now);
    }

    fn answer(&mut self, result: &str) {
        self.trail.answer(self.trail.place().unwrap(), rows(result));
    }

    #[track_caller]
    fn check(&mut self, expected: &str) -> Vec<Prediction> {
        let predictions = self.paths.predict(&mut self.trail, self.now);
        let show = |one: &Prediction| format!("{}({})", one.rule.to, one.values.join(&b',').escape_ascii());
        assert_eq!(predictions.iter().map(show).collect::<Vec<_>>().join(" "), expected);
        predictions
    }
}

/// The patient information path of Yao and An, under their numbers for its statements.
fn patient(visit: u64) -> Vec<Run> {
    let customer = 1074 + visit;
    vec![
        run(30, 500 + visit * 7 % 11, "clerk"),
        run(9, customer, "1"),
        run(10, customer, "gold"),
        run(20, customer, "Lee,Ann"),
        run(47, format!("{customer},2002/03/04,scar"), "scar,7"),
    ]
}

fn pair(page: u64) -> Vec<Run> {
    vec![run(1, 100 + page, ""), run(2, 100 + page, "")]
}

#[test]
fn the_patient_path_is_determined_by_its_customer() {
    let mut session = Session::taught(6, patient);
    session.ask(30, "1025");
    session.check("");
    session.ask(9, "4711");
    session.check("10(4711) 20(4711) 47(4711,2002/03/04,scar)");
    session.check("");
    let rule = session.paths.rules(session.now).find(|rule| (*rule.from, *rule.to) == (9, 47)).unwrap();
    assert_eq!(rule.sources, [(Source::Parameter(0), Some(&9)), (Source::Constant, None), (Source::Constant, None)]);
}

#[test]
fn results_determine_one_level_after_another() {
    let mut session = Session::taught(8, |page| {
        let mut runs = vec![run(1, page, format!("x,{};y,{}", 100 + page, 200 + page))];
        for order in [100 + page, 200 + page] {
            runs.extend([run(2, order, order + 1000), run(3, order + 1000, "name")]);
        }
        runs
    });
    session.ask(1, "77");
    session.check("");
    session.answer("x,a;y,b;z,c;z,c;z,");
    let orders = session.check("2(a) 2(b) 2(c)");
    session.trail.answer(orders[0].place, rows("p"));
    session.trail.answer(orders[1].place, rows(""));
    session.trail.answer(orders[2].place, rows("q"));
    session.check("3(p) 3(q)");
}

#[test]
fn values_may_come_from_different_statements() {
    let mut session = Session::taught(8, |page| {
        vec![run(1, page, 100 + page), run(2, 200 + page, ""), run(3, format!("{},{}", 100 + page, 200 + page), "")]
    });
    session.ask(1, "a");
    session.answer("b");
    session.check("");
    session.ask(2, "c");
    session.check("3(b,c)");
}

#[test]
fn picking_one_row_of_a_list_is_no_loop() {
    let mut session = Session::taught(30, |page| {
        let list: Vec<_> = (0..5).map(|row| (1000 + page * 5 + row).to_string()).collect();
        vec![run(1, page, list.join(";")), run(2, 1000 + page * 5 + page % 5, "")]
    });
    session.ask(1, "77");
    session.answer("a;b;c;d;e");
    session.check("");
}

#[test]
fn random_traffic_predicts_nothing_in_bounded_memory() {
    for forms in [5, 5000] {
        let (mut session, mut state) = (Session::taught(0, pair), 1_u64);
        for _ in 0..10_000 {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            session.ask((state >> 48) % forms, &((state >> 20) % 1000).to_string());
            session.answer(&((state >> 30) % 1000).to_string());
            session.check("");
        }
        assert!(session.paths.nodes.len() <= MAX_FORMS);
        assert!(session.paths.nodes.values().all(|node| node.rules.len() <= MAX_RULES));
    }
}

#[test]
fn a_rule_needs_support_and_loses_it_with_time_and_disuse() {
    let expect = |mut session: Session, expected| {
        session.ask(1, "a");
        session.check(expected);
    };
    expect(Session::taught(2, pair), "");
    expect(Session::taught(10, pair), "2(a)");
    expect(Session::taught(30, |page| if page < 10 { pair(page) } else { vec![run(1, page, "")] }), "");
    let mut idle = Session::taught(10, pair);
    idle.now += Duration::from_hours(5);
    expect(idle, "");
}

#[test]
fn a_rule_that_does_not_pay_rests_and_is_tried_again() {
    let mut session = Session::taught(10, pair);
    for _ in 0..8 {
        session.paths.settle(RuleId { from: 1, to: 2 }, Strategy::Sequential, false, session.now);
    }
    session.ask(1, "a");
    session.check("");
    session.now += Duration::from_secs(31);
    session.check("2(a)");
}

#[test]
fn a_union_is_kept_while_it_costs_less_than_its_members() {
    let members = [1, 2, 3, 4].map(|form| Member { form, cost: Duration::from_millis(1) });
    let mut costs = Costs::default();
    let mut plan_after = |millis, times| {
        for _ in 0..times {
            costs.record(Strategy::Union, &[members[0], members[2]], Some(Duration::from_millis(millis)));
        }
        costs.plan(&members, |places| places.iter().all(|place| place % 2 == 0))
    };
    assert_eq!(plan_after(0, 0), [vec![0, 2], vec![1], vec![3]]);
    assert_eq!(plan_after(1, 10).len(), 3);
    assert_eq!(plan_after(9, 4), [[0], [1], [2], [3]]);
    assert_eq!((0..400).filter(|_| plan_after(0, 0).len() == 3).count(), 6);
    assert_eq!(plan_after(1, 3).len(), 3);
}
