use pglarder_sql::{Arguments, Dialect, Encoding, Kind, Reason, display, names, quote_identifier, quote_literal};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::{key, pick, scan};

const UTF8: Dialect = Dialect { standard_strings: true, encoding: Encoding::Utf8 };
const ESCAPING: Dialect = Dialect { standard_strings: false, ..UTF8 };
const LATIN: Dialect = Dialect { encoding: Encoding::AsciiSafe, ..UTF8 };
const SJIS: Dialect = Dialect { encoding: Encoding::Unsafe, ..UTF8 };

#[track_caller]
fn check(sql: &str, expected: &str) {
    let shown: Vec<_> = key(sql, UTF8).unwrap().iter().map(|(template, _)| display(template)).collect();
    assert_eq!(shown.join("; "), expected);
}

#[test]
fn tokens() {
    check("SELECT A,\"B\"\"c\" FROM s . T", "select a, \"B\"\"c\" from s.t");
    check("select x>=-1, a ||-- c\n b, a!=b, a@-b, a*+-b", "select x >= - $1, a || b, a <> b, a @- b, a * + - b");
    check("select a</* x /* y */ ; */b, a/*/ */c", "select a < b, a c");
    check("select f(a=>1,b:=2), x[1:2]::int, 1..2", "select f(a => $1, b := $2), x[$3 : $4]::int, $5 .. $6");
    check("select 1., .5, 1.5e-3, 1.2.3", "select $1, $2, $3, $4 $5");
    check("select a$1, $7, a$$b, $x$;$y$x$", "select a$1, $1, a$$b, $2");
    check("select N'a', b'01', X'f', ab'c', u&x", "select nchar $1, $2, $3, ab $4, u & x");
    check("select 'a' 'b', 'a'\n'b', 'a'/**/\n'b', b'1''0'", "select $1 $2, $3, $4 $5, $6 $7");
    check("select É", "select É");
    check(";; select 1 ;/**/; table t -- ;x", "select $1; table t");
    check(" -- ping", "");
    check(&format!("select {0}, \"{0}\"", "a".repeat(70)), &format!("select {0}, \"{0}\"", "a".repeat(63)));
}

#[test]
fn lists() {
    check("select x in (1, -2.5, 'a', $1), y", "select x in ($1), y");
    check("select x IN ($1::INTEGER, $2 :: integer)", "select x in ($1::integer)");
    check("select x in ($1::time with time zone, '1'::time with time zone)", "select x in ($1::time with time zone)");
    check("select x in ($1::int, $2::text), x in (1, 2::int)", "select x in ($1::int, $2::text), x in ($3, $4::int)");
    check("select x in (-1::t), x in (-$1), x in (1, y)", "select x in (- $1::t), x in (- $2), x in ($3, y)");
    check("select x in ($1::int isnull, $2::int isnull)", "select x in ($1::int isnull, $2::int isnull)");
    check("select x in (1 in (2, 3)), x in (), x in (1,)", "select x in ($1 in ($2)), x in (), x in ($3,)");
    check("select \"in\"(1, 2)", "select \"in\" ($1, $2)");
}

#[test]
fn a_write_keeps_only_its_names() {
    let insert = |rows| key(format!("insert into \"T\" values (f(1) + 2){}", ", (f(3) + 'x')".repeat(rows)), UTF8);
    assert_eq!(insert(0), insert(50_000));
    let (template, literals) = insert(0).unwrap().remove(0);
    assert_eq!(names(&template).collect::<Vec<_>>(), ["insert", "into", "T", "values", "f", "+"]);
    assert!(literals.is_empty());
    assert_eq!(key("set x = 'secret'", UTF8), Ok(vec![(vec![], vec![])]));
}

#[test]
fn bounds() {
    let kind = |sql: String| scan(sql, UTF8).map(|scanner| scanner.statements().next().unwrap().kind.clone());
    let distinct = (0..5000).map(|n| format!("c{n}")).collect::<Vec<_>>().join(",");
    assert_eq!(kind(format!("select x in (1{})", ",1".repeat(100_000))), Ok(Kind::Select));
    assert_eq!(kind(format!("select x{}", "+x".repeat(20_000))), Ok(Kind::Data));
    assert_eq!(kind(format!("insert into t ({distinct})")), Ok(Kind::Opaque));
    assert_eq!(kind("end;".repeat(70_000)), Err(Reason::TooComplex));
    assert_eq!(kind(" ".repeat(17 << 20)), Err(Reason::TooComplex));
}

#[test]
fn strings() {
    for (dialect, spelling, expected) in [
        (UTF8, r"'a''b\'", r"a'b\"),
        (UTF8, "'a' -- x'\n -- y\n 'b'", "ab"),
        (UTF8, "E'\\x4'\n'1\\n'", "\x041\n"),
        (UTF8, r"e'\101\x41\xg\q\'\u00e9\ud83d\uDE00\U0001F600'", "AAxgq'é😀😀"),
        (UTF8, "$a$ $$ $b$a $A$ $a$", " $$ $b$a $A$ "),
        (UTF8, "$$a$b$$", "a$b"),
        (UTF8, "$$$$", ""),
        (ESCAPING, r"'a\'b\n'", "a'b\n"),
        (ESCAPING, r"N'\t'", "\t"),
        (ESCAPING, &quote_literal(r"\'; --"), r"\'; --"),
        (UTF8, &quote_literal(r"\'; --"), r"\'; --"),
    ] {
        let (_, literals) = key(format!("select {spelling}"), dialect).unwrap().remove(0);
        assert_eq!(Arguments::new(&literals, &[], dialect).text(0), Some(expected), "{spelling}");
    }
    assert_eq!(quote_identifier("a\"b"), "\"a\"\"b\"");
}

#[test]
fn keys() {
    let (long, cut) = ("a".repeat(64), "a".repeat(63));
    for (dialect, left, right, same) in [
        (UTF8, "A!=1", "/* trace */ a <> 1;", true),
        (UTF8, "'a'", "$x$a$x$", true),
        (UTF8, "'a'", r"E'\x61'", true),
        (UTF8, "1.0", "1.00", false),
        (UTF8, "a", "\"a\"", false),
        (UTF8, "$1, $2", "$2, $1", false),
        (UTF8, "b'1'", "x'1'", false),
        (UTF8, "'a', 'bc'", "'ab', 'c'", false),
        (UTF8, "x in (1)", "x in (-1)", false),
        (UTF8, "x in (1)", "x in ('1')", false),
        (UTF8, "x in (1, 2), x in (3)", "x in (1), x in (2, 3)", false),
        (UTF8, &long, &cut, false),
        (UTF8, &quote_identifier(&long), &quote_identifier(&cut), false),
        (UTF8, r"E'\''", "''''", false),
        (UTF8, r"E'\xc3\xa9'", "'é'", false),
        (LATIN, r"E'\u00e9'", "'é'", false),
        (ESCAPING, r"'\n'", r"E'\n'", false),
        (ESCAPING, r"'\''", r"E'\''", false),
    ] {
        let key = |text| key(format!("select {text}"), dialect).unwrap();
        assert_eq!(key(left) == key(right), same, "{left} and {right}");
    }
}

#[test]
fn refusals() {
    let unreadable = r#"'a "a "" /*/*a*/ $a$b$$ $ $a b'1 E'a\ 1a 1_000 0x1f 1e 1e+ 1.a $1a $0 $65536 U&'a' u&"a" { \"#;
    let escapes = r"E'\0' E'\400' E'\u12' E'\u0000' E'\ud83d' E'\ude00' E'\U00110000' E'\v'";
    for text in unreadable.split(' ').chain(escapes.split(' ')).chain(["\x0b", "'\0'", &"@".repeat(64)]) {
        assert_eq!(key(format!("select 1; select {text}"), UTF8), Err(Reason::Syntax), "{text}");
    }
    for text in ["é", "\"é\"", "1 -- é", "1 /* é */", "$é$a$é$"] {
        assert!(key(format!("select {text}"), UTF8).is_ok());
        assert_eq!(key(format!("select {text}"), LATIN), Err(Reason::Encoding), "{text}");
    }
    assert!(key(b"select '\xe9'", LATIN).is_ok());
    assert_eq!(key(b"select '\xe9'", UTF8), Err(Reason::Encoding));
    assert_eq!(key(b"select '\x95\x5c'", SJIS), Err(Reason::Encoding));
    assert_eq!(key(format!("select {}", "é".repeat(32)), UTF8), Err(Reason::Encoding));
}

#[test]
fn encodings() {
    for (names, expected) in [
        ("UTF8 UNICODE", Encoding::Utf8),
        ("LATIN1 WIN1252 SQL_ASCII EUC_JP KOI8R ISO_8859_5", Encoding::AsciiSafe),
        ("SJIS BIG5 GBK UHC GB18030 JOHAB SHIFT_JIS_2004 WIN932 NEW", Encoding::Unsafe),
    ] {
        names.split(' ').for_each(|name| assert_eq!(Encoding::from_name(name.as_bytes()), expected, "{name}"));
    }
}

#[test]
fn any_bytes_give_statements_or_an_error_and_leave_nothing_behind() {
    let pieces =
        r#"select|in (|,|)|(|'|"|$|$a$|\|\u|e'|b'|-|/*|*/|;|1|.|e|::|é| |explain cache |create database d |set "#;
    let pieces: Vec<_> = pieces.split('|').collect();
    let mut rng = StdRng::seed_from_u64(1);
    let mut reused = pglarder_sql::Scanner::default();
    for _ in 0..100_000 {
        let mut sql = Vec::new();
        for _ in 0..rng.random_range(0..10) {
            if rng.random_bool(0.05) { sql.push(rng.random()) } else { sql.extend(pick(&mut rng, &pieces).bytes()) }
        }
        let dialect = pick(&mut rng, &[UTF8, ESCAPING, LATIN, SJIS]);
        let result = reused.scan(&sql, dialect);
        let found: Vec<_> = reused.statements().map(|each| (each.template.to_vec(), each.literals.to_vec())).collect();
        assert!(result.is_ok() || reused.is_empty());
        assert_eq!(result.map(|()| found), key(&sql, dialect));
    }
}
