//! Each use's partners and conditions. `a0[1]: x0 = x1` is use 0, of table `a`, with partner 1. `?2` is slot 2.

use pglarder_sql::{Column, Comparison, Condition, Literal, Operand, Plan, Source};

use crate::{check, with_database};

fn column(column: &Column) -> String {
    format!("{}{}", column.name, column.table_use)
}

fn symbol(op: Comparison) -> &'static str {
    ["=", "<>", "<", "<=", ">", ">="][op as usize]
}

fn operand(Operand { source, cast, negated, array }: &Operand) -> String {
    let source = match source {
        Source::Slot(slot) => format!("?{slot}"),
        Source::Constant(Literal::Bool(value)) => value.to_string(),
        Source::Constant(Literal::Number(digits)) => digits.clone(),
        Source::Constant(Literal::String(text)) => format!("'{}'", String::from_utf8_lossy(text)),
        Source::Constant(other) => panic!("{other:?}"),
    };
    let cast = cast.map(|oid| format!("::{oid}")).unwrap_or_default();
    format!("{}{}{source}{cast}", if *array { "any " } else { "" }, if *negated { "-" } else { "" })
}

fn list(conditions: &[Condition], separator: &str) -> String {
    let show = |condition: &Condition| match condition {
        Condition::Compare { column: left, op, operand: right } => {
            format!("{} {} {}", column(left), symbol(*op), operand(right))
        }
        Condition::Columns { left, op, right } => format!("{} {} {}", column(left), symbol(*op), column(right)),
        Condition::Null { column: of, negated } => format!("{} {}", column(of), if *negated { "set" } else { "null" }),
        Condition::All(terms) => format!("({})", list(terms, " & ")),
        Condition::Any(terms) => format!("({})", list(terms, " | ")),
    };
    if conditions.is_empty() { "-".into() } else { conditions.iter().map(show).collect::<Vec<_>>().join(separator) }
}

pub fn show(plan: &Plan) -> String {
    let uses = plan.uses.iter().enumerate();
    let uses = uses.map(|(i, u)| format!("{}{i}{:?}: {}", u.table.name, u.partners, list(&u.conditions, " & ")));
    uses.collect::<Vec<_>>().join("; ")
}

const TESTS: &str = "
    id = 1 AND 2 < n AND n <> -3 => id0 = ?0 & n0 > ?1 & n0 <> -?2
    id>=-1 => id0 >= -?0
    id BETWEEN 1 AND 2 AND ok => id0 >= ?0 & id0 <= ?1 & ok0 = true
    id NOT BETWEEN 1 AND 2 => (id0 < ?0 | id0 > ?1)
    id IN (1, 2, 3) => id0 = ?0
    id IN ($1::INTEGER, $2::INTEGER) => id0 = ?0::23
    id = ANY (ARRAY[$1, 1.5]) => -
    id::numeric = $1 => -
    id IN (1, 2::float8) => -
    id NOT IN (1, 2) => -
    id = ANY ($1) AND id = ANY ($2::int[]) => id0 = any ?0 & id0 = any ?1::1007
    id = ANY (ARRAY[1, 2]) => (id0 = ?0 | id0 = ?1)
    id = ALL ($1) => -
    NOT id = ANY ($1) => -
    s IS NULL OR j NOTNULL => (s0 null | j0 set)
    NOT (id = 1 OR ok) => id0 <> ?0 & ok0 = false
    NOT id = 1 => id0 <> ?0
    ok IS FALSE => ok0 = false
    ok IS NOT TRUE => -
    id = 1 OR f = 2 => -
    id = 1 AND f = 2 OR id = 3 => (id0 = ?0 | id0 = ?2)
    id = 1 IS NULL => -
    s = 'a' || v => -
    id = 1 + 1 => -
    id = -2 ^ 2 => -
    id BETWEEN 1 AND 2 = ok => -
    id = 1 AND s IS DISTINCT FROM v OR ok => (id0 = ?0 | ok0 = true)
    s = 'a' COLLATE loose => -
    s COLLATE loose = 'a' => -
    id OPERATOR(pg_catalog.=) 1 => id0 = ?0
    d = date '2020-01-01' AND at < CAST($1 AS timestamp with time zone) => d0 = ?0::1082 & at0 < ?1::1184
    n = 1.55::numeric(8, 1) AND id = 2 => id0 = ?3
    s = 'abc'::char => -
    at::date = '2020-01-01' => -
    v::text = 'x'::text AND pos = 1 => v0 = ?0::25 & pos0 = ?1
    p::text = 'x' => -
    m = 'sad' AND m = CAST($1::text AS public.mood) => m0 = ?0 & m0 = ?1
    s < 'a' OR m > 'sad' => -
    ci = 'a' => -
    lo = 'a' => -
    pr IS NULL => -
    id < n AND s = v => id0 < n0 & s0 = v0
    s = p => -
    d = at => -
    m = m => -
";

#[test]
fn only_exact_tests_become_conditions() {
    with_database(|db| {
        check(TESTS, |test| list(&db.plan(&format!("SELECT FROM t WHERE {test}")).uses[0].conditions, " & "));
    });
}

const QUERIES: &str = "
    SELECT FROM a, b WHERE a.x = b.x AND b.y > 1 => a0[1]: x0 = x1 & y1 > ?0; b1[0]: x0 = x1 & y1 > ?0
    SELECT FROM a, b WHERE a.x = 1 => a0[]: x0 = ?0; b1[]: -
    SELECT FROM a JOIN b USING (x) WHERE x = 1 => a0[1]: x0 = x1 & x0 = ?0; b1[0]: x0 = x1 & x0 = ?0
    SELECT FROM a LEFT JOIN b ON b.x = a.id WHERE a.id = 1 AND b.id IS NULL => a0[]: id0 = ?0; b1[0]: x1 = id0 & id0 = ?0
    SELECT FROM a LEFT JOIN b ON b.x = a.id AND a.y = 1 => a0[]: -; b1[0]: x1 = id0 & y0 = ?0
    SELECT FROM a RIGHT JOIN b ON b.x = a.id => a0[1]: x1 = id0; b1[]: -
    SELECT FROM a LEFT JOIN b ON b.x = a.id WHERE b.y = 1 => a0[1]: y1 = ?0 & x1 = id0; b1[0]: x1 = id0 & y1 = ?0
    SELECT FROM a LEFT JOIN b JOIN c ON c.x = b.x ON b.y = a.y => a0[]: -; b1[0, 2]: x2 = x1 & y1 = y0; c2[0, 1]: x2 = x1 & y1 = y0
    SELECT FROM a CROSS JOIN b RIGHT JOIN c ON c.x = a.x => a0[2]: x2 = x0; b1[]: -; c2[]: -
    SELECT FROM a FULL JOIN b USING (x) WHERE x = 1 => a0[]: -; b1[]: -
    SELECT (SELECT count(*) FROM a r WHERE r.x = a.id) FROM a WHERE id = 1 => a0[]: id0 = ?0; a1[0]: x1 = id0 & id0 = ?0
    SELECT count(*), (SELECT 1 FROM b) FROM a WHERE id = 1 => a0[]: id0 = ?1; b1[]: -
    SELECT FROM a WHERE EXISTS (SELECT FROM b WHERE x = a.id) => a0[1]: x1 = id0; b1[0]: x1 = id0
    SELECT FROM a WHERE NOT EXISTS (SELECT FROM b WHERE x = a.id) => a0[]: -; b1[0]: x1 = id0
    SELECT FROM a WHERE EXISTS (SELECT count(*) FROM b WHERE x = a.id) => a0[]: -; b1[0]: x1 = id0
    SELECT FROM a WHERE EXISTS (SELECT (SELECT max(b.y)) FROM b WHERE x = a.id) => a0[]: -; b1[0]: x1 = id0
    SELECT FROM a WHERE id IN (SELECT x FROM b) => a0[1]: id0 = x1; b1[0]: id0 = x1
    SELECT FROM a WHERE id NOT IN (SELECT x FROM b) => a0[]: -; b1[]: -
    SELECT FROM (SELECT x AS k FROM a) q WHERE k = 1 => a0[]: x0 = ?0
    WITH w (k) AS (SELECT x FROM a) SELECT FROM w, w v WHERE w.k = 1 => a0[]: x0 = ?0; a1[]: -
    SELECT FROM (SELECT id, rank() OVER (ORDER BY x) FROM a WHERE y = 1) q WHERE id = 1 => a0[]: y0 = ?0
    SELECT FROM (SELECT id FROM a ORDER BY x LIMIT 1) q WHERE id = 1 => a0[]: -
    SELECT FROM (SELECT DISTINCT ON (x) id FROM a) q WHERE id = 1 => a0[]: -
    SELECT FROM (SELECT id FROM a EXCEPT SELECT id FROM b) q WHERE id = 1 => a0[]: -; b1[]: -
    SELECT FROM totals WHERE x = 1 => a0[]: -
    SELECT FROM nested WHERE key = 1 => a0[1]: id1 = x0 & y1 > 3 & id0 = ?0; b1[0]: id1 = x0 & y1 > 3 & id0 = ?0
    TABLE picked => t0[]: v0 = 'x'::25 & (v0 = 'p'::25 | v0 = 'q'::25) & m0 = 'sad' & pos0 = '-5'::23
    SELECT FROM tenants WHERE id = 1 => tenants0[]: id0 = ?0; b1[]: -
    SELECT (SELECT FROM (SELECT CASE WHEN true THEN 1 ELSE x END FROM b) q, c WHERE c.x = a.x AND c.y = z) FROM a, other.a o => a0[]: -; a1[]: -; b2[]: -; c3[0]: x3 = x0
";

#[test]
fn conditions_cross_only_where_that_is_sound() {
    with_database(|db| check(QUERIES, |sql| show(&db.plan(sql))));
}

#[test]
fn an_operator_that_could_be_captured_gives_no_condition() {
    with_database(|db| {
        db.run(
            "CREATE FUNCTION never(positive, int) RETURNS bool IMMUTABLE RETURN false;
             CREATE OPERATOR = (function = never, leftarg = positive, rightarg = int)",
        );
        assert_eq!(show(&db.plan("SELECT FROM t WHERE pos = 1 AND pos IN (2) AND id > 3")), "t0[]: id0 > ?2");
    });
}
