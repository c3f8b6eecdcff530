//! What has a shape, how queries are related, and what is derived or refused.

use pglarder_predict::containment::{Wanted, classify, derive, remainder, union};
use pglarder_sql::Encoding;
use pglarder_wire::frame;

use crate::check;
use crate::server::{DESCRIBED, Query, Server, show};

const U1: &str = "select a1 from r1 where a2=1 and a3 <= 3";
const U2: &str = "select a1 from r1 where a2=1";
const U3: &str = "select a1 from r1 where a2=1 and a3 >= 1";

#[test]
fn the_queries_of_yao_and_an() {
    let mut server = Server::start();
    let [u1, u2, u3] = [U1, U2, U3].map(|sql| server.bound(sql));
    let relations = [(&u1, &u2), (&u2, &u3), (&u1, &u3)].map(|(a, b)| classify(a, b));
    assert_eq!(format!("{relations:?}"), "[Contained, Containing, Partial]");

    let (statement, all) = union(&[&u1, &u2, &u3]).unwrap();
    assert_eq!(
        statement.sql,
        r#"SELECT t0."a1", t0."a3" FROM "public"."r1" AS t0 WHERE t0."a2" OPERATOR(pg_catalog.=) $1"#
    );
    let reply = server.run_rewritten(&statement);
    for (sql, member) in [(U1, &u1), (U2, &u2), (U3, &u3)] {
        server.verify(&Query::text(sql), DESCRIBED, &derive(&all, &reply, member, DESCRIBED).unwrap(), &"the union");
    }

    // Their remainder, `a3 > 3`, would lose the row where a3 is NULL.
    let probe = "select a1, a3 from r1 where a2=1 and a3 <= 3";
    let probed = server.run(&Query::text(probe), DESCRIBED);
    for (sql, member, missing) in [(U2, &u2, "2;4"), (U3, &u3, "2")] {
        let rest = remainder(&server.bound(probe), member).unwrap();
        let reply = server.run_rewritten(&rest.statement);
        assert_eq!(show(&reply), missing);
        server.verify(&Query::text(sql), DESCRIBED, &rest.merge(&probed, &reply, DESCRIBED).unwrap(), &probe);
    }

    let loop_of: Vec<_> =
        (1..=300).map(|n| server.bound(&format!("SELECT a3 FROM r1 WHERE a1 = {n} LIMIT 1"))).collect();
    let (statement, all) = union(&loop_of.iter().collect::<Vec<_>>()).unwrap();
    assert!(statement.sql.ends_with(r#"WHERE t0."a1" OPERATOR(pg_catalog.=) ANY ($1)"#));
    let reply = server.run_rewritten(&statement);
    let answers = loop_of.iter().map(|member| show(&derive(&all, &reply, member, DESCRIBED).unwrap()));
    assert_eq!(answers.take(7).collect::<Vec<_>>(), ["1", "5", "1", "null", "0", "3", ""]);
}

const SHAPES: &str = r#"
    SELECT * FROM r1 => open
    SELECT a1 x, r1.a2 AS "from" FROM public.r1 WHERE (a2 = 1 AND (2 < a3)) ORDER BY x DESC => total
    SELECT a2 AS a1 FROM r1 ORDER BY a1 => open
    SELECT a2 FROM r1 WHERE a1 = $1 FETCH FIRST 1 ROW ONLY => single
    SELECT a2 FROM r1 WHERE a1 IN (1, 2) => open
    SELECT a2 FROM r1 WHERE a1 = ANY ($1::int[]) => open
    SELECT t.s FROM r1 JOIN t ON t.id = a2 WHERE a1 = 1 => single
    SELECT t.s FROM r1, t WHERE t.id = a2 ORDER BY a1 => total
    SELECT t.s FROM r1, t WHERE t.id = a2 ORDER BY id => open
    SELECT id FROM odd ORDER BY code => open
    SELECT id FROM odd ORDER BY tag => total
    SELECT x FROM parent ORDER BY id => open
    SELECT x FROM ONLY parent ORDER BY id => total
    SELECT DISTINCT a2 FROM r1 => none
    SELECT a2 FROM r1 GROUP BY a2 => none
    SELECT a2 + 1 FROM r1 => none
    SELECT r1 FROM r1 => none
    SELECT user FROM r1 => none
    SELECT a1 FROM r1 WHERE a2 = 1 OR a3 = 1 => none
    SELECT a1 FROM r1 WHERE a2 NOT IN (1) => none
    SELECT a1 FROM r1 WHERE a2 = NULL => none
    SELECT a1 FROM r1 ORDER BY 1 => none
    SELECT a1 FROM r1 ORDER BY a2 FETCH FIRST 1 ROW WITH TIES => none
    SELECT a1 x, a2 x FROM r1 ORDER BY x => none
    SELECT a1 FROM r1 LEFT JOIN t ON id = a1 => none
    SELECT r1.a1 FROM r1, r1 => none
    SELECT id FROM t, odd => none
    SELECT a1 FROM r1, t JOIN odd ON odd.id = a1 => none
    SELECT id FROM t WHERE s < 'a' => none
    SELECT id FROM t WHERE lo = 'a' => none
    SELECT id FROM t WHERE s = 'a' COLLATE loose => none
    SELECT id FROM t WHERE s = p => none
    SELECT id FROM t WHERE v = "S ""c" => none
    SELECT id FROM t WHERE p = 'ab'::char => none
    SELECT id FROM t WHERE m = 'sad'::public.mood => none
    SELECT id FROM t WHERE f = 1 => none
    SELECT id FROM t WHERE pr IS NULL => none
    SELECT id FROM t WHERE d < CURRENT_DATE => none
    SELECT * FROM guarded => none
    SELECT * FROM seen => none
"#;

const RELATIONS: &str = "
    i < 3 | i <= 2 => SameRows
    n < 3 | n <= 2 => Containing
    i <= 2.5 | i < 3 => SameRows
    i > -1.5 | i >= -1 => SameRows
    i > 1 | i < 2 => Disjoint
    n > 1 | n < 2 => Partial
    n > 1 | n <= 1 => Disjoint
    i BETWEEN 1 AND 1 | i = 1.0 => SameRows
    i IN (1, 2) | i > 0 => Contained
    i <> 1 | i IN (2, 3) => Containing
    i IS NULL | i <> 1 => Disjoint
    i IS NOT NULL | i = k => Containing
    i < k AND k <= 3 | i <= 2 => Contained
    i < k AND k < n | n <= i => Disjoint
    i = k AND k = 1 | i = 1 AND k = 1 => SameRows
    s = 'a' | s = 'a ' => Disjoint
    p = 'a' | p = 'a ' => SameRows
    d > '2024-02-29' | d >= date '2024-03-01' => SameRows
    ok | NOT ok => Disjoint
    i = 1 | k = 1 => Partial
";

const DERIVED: &str = "
    SELECT a1, a3 FROM r1 WHERE a2 = 1 | SELECT a1 FROM r1 WHERE a2 = 1 AND a3 <= 3 ORDER BY a1 DESC => 5;1
    SELECT * FROM r1 | SELECT a3 FROM r1 ORDER BY a3 DESC, a1 LIMIT 2 OFFSET 0 => null;5
    SELECT * FROM r1 | SELECT a3 FROM r1 WHERE a2 = 1 ORDER BY a3 NULLS FIRST => null;0;1;5
    SELECT * FROM r1 | SELECT a1 FROM r1 ORDER BY a3 LIMIT 2 => refused
    SELECT * FROM r1 ORDER BY a1 LIMIT 6 | SELECT a1 FROM r1 WHERE a2 = 2 => refused
    SELECT * FROM r1 ORDER BY a1 LIMIT 7 | SELECT a1 FROM r1 WHERE a2 = 2 => 3
    SELECT * FROM r1 ORDER BY a1 OFFSET 1 | SELECT a1 FROM r1 WHERE a2 = 2 => refused
    SELECT a1 FROM r1 | SELECT a1 FROM r1 WHERE a2 = 2 => refused
    SELECT a1 FROM r1 WHERE a1 = 1 AND a1 = 2 | SELECT a1 FROM r1 WHERE a2 = 1 AND a2 = 2 => refused
    SELECT * FROM r1 WHERE a3 > 0 | SELECT a1 FROM r1 => refused
    SELECT * FROM ONLY parent | SELECT * FROM parent => refused
    SELECT * FROM odd | SELECT id FROM odd ORDER BY tag => refused
    SELECT id FROM odd ORDER BY tag DESC | SELECT id FROM odd ORDER BY tag DESC LIMIT 1 => 2
    SELECT * FROM odd | SELECT id FROM odd WHERE n > 0 => refused
    SELECT * FROM odd | SELECT id FROM odd WHERE d < '2000-01-01' => refused
    SELECT * FROM odd | SELECT n, d FROM odd WHERE id = 1 => NaN,0044-03-15 BC
    SELECT a1, tag FROM r1 JOIN odd ON id = a2 | SELECT a1 FROM odd o, r1 WHERE a2 = o.id AND tag = 'b' => 3
";

/// The server refuses each, so none may be answered.
const ERRORS: [&str; 11] = [
    "i = '1.0'",
    "i = '40000'",
    "id = 3000000000::int",
    "id = true",
    "s = 1",
    "id",
    "m = 'glad'",
    "d = '2023-02-29'",
    "id = ANY ('{1,x}')",
    "id = 1 LIMIT -1",
    "id = $1",
];

#[test]
fn shapes_relations_and_answers() {
    let mut server = Server::start();
    check(SHAPES, |sql| {
        let name = |shape: &pglarder_sql::Shape| {
            ["open", "total", "single"][usize::from(shape.total) + usize::from(shape.single)]
        };
        server.shape(sql).map_or("none", |shape| name(&shape)).into()
    });
    check(RELATIONS, |pair| {
        let tests = <[&str; 2]>::from(pair.split_once(" | ").unwrap());
        let [first, second] = tests.map(|test| server.bound(&format!("SELECT id FROM t WHERE {test}")));
        format!("{:?}", classify(&first, &second))
    });
    let relation = classify(&server.bound("SELECT id FROM t"), &server.bound("SELECT id FROM odd"));
    assert_eq!(format!("{relation:?}"), "Irrelevant");
    check(DERIVED, |pair| {
        let (source, query) = pair.split_once(" | ").unwrap();
        let reply = server.run(&Query::text(source), DESCRIBED);
        derive(&server.bound(source), &reply, &server.bound(query), DESCRIBED).map_or("refused".into(), |ours| {
            server.verify(&Query::text(query), DESCRIBED, &ours, &source);
            show(&ours)
        })
    });

    let with = |parameters: &[(u32, bool, &[u8])], formats: &[u8]| Query {
        sql: "SELECT id FROM t WHERE s = $1".into(),
        parameters: parameters.iter().map(|&(oid, binary, bytes)| (oid, binary, Some(bytes.to_vec()))).collect(),
        formats: formats.to_vec(),
    };
    let bad_binds = [
        with(&[(0, true, b"a\0")], &[]),
        with(&[(0, false, b"\xff")], &[]),
        with(&[(23, false, b"1")], &[]),
        with(&[(0, false, b"a"), (23, false, b"x")], &[]),
        with(&[(0, false, b"a")], &[0, 0]),
    ];
    for query in ERRORS.map(|test| Query::text(&format!("SELECT id FROM t WHERE {test}"))).iter().chain(&bad_binds) {
        assert_eq!(server.run(query, Wanted::default())[0], b'E', "{query:?}");
        assert!(server.bind(query).is_none(), "{query:?}");
    }
    server.dialect.encoding = Encoding::AsciiSafe;
    assert!(server.bind(&with(&[(0, false, b"a")], &[])).is_some());
    assert!(server.bind(&with(&[(0, false, "é".as_bytes())], &[])).is_none());
}

#[test]
fn only_a_whole_reply_is_a_source() {
    let mut server = Server::start();
    let all = Query::text("SELECT * FROM r1");
    let (source, query) = (server.bound(&all.sql), server.bound("SELECT a1 FROM r1 WHERE a2 = 1"));
    let reply = server.run(&all, DESCRIBED);
    assert!(source.is_whole(&reply));
    assert!((0..reply.len()).all(|len| derive(&source, &reply[..len], &query, DESCRIBED).is_none()));
    assert!(!source.is_whole(&server.run(&all, Wanted { row_limit: 2, ..DESCRIBED })));
    assert!(!source.is_whole(&server.run(&Query { formats: vec![1], ..all }, DESCRIBED)));
    assert!(derive(&source, &reply, &query, Wanted { row_limit: 2, ..DESCRIBED }).is_none());

    let (_, description) = frame::split(&reply).next().unwrap();
    assert!(source.is_described_by(description) && !query.is_described_by(description));
}
