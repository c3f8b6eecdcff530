use std::collections::BTreeSet;

use pglarder_sql::{Arguments, Dialect, Domain, Encoding, Literal, Operand, Parameter, Scalar, Source, Value};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio_postgres::types::Type;

use crate::{column, first_slot, literals, pick};

fn text(type_oid: u32, text: &str) -> Parameter<'_> {
    Parameter { type_oid, binary: false, bytes: Some(text.as_bytes()) }
}

fn binary(type_oid: u32, bytes: &[u8]) -> Parameter<'_> {
    Parameter { type_oid, binary: true, bytes: Some(bytes) }
}

fn cast(to: &Type) -> Operand {
    Operand { cast: Some(to.oid()), ..first_slot() }
}

/// `expected` holds the values as the server would print them.
#[track_caller]
fn check(of: &Type, sql: &str, operand: &Operand, parameters: &[Parameter<'_>], expected: Option<&[&str]>) {
    let (literals, column) = (literals(&format!("select {sql}")), column(of.oid()));
    let found = Arguments::new(&literals, parameters, Dialect::default()).values(operand, &column);
    let read = |text: &&str| column.domain.unwrap().read(text.as_bytes());
    let expected = expected.map(|texts| texts.iter().map(read).collect::<Vec<_>>());
    assert_eq!(found.map(|values| values.into_iter().map(Value::Known).collect()), expected, "{sql}");
}

#[test]
fn spellings() {
    let uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    for (of, sql, expected) in [
        (Type::NUMERIC, "1.50", Some("1.5")),
        (Type::NUMERIC, "15e-1", Some("1.500000000000000000000000")),
        (Type::NUMERIC, "1e-19", None),
        (Type::NUMERIC, "1e21", None),
        (Type::NUMERIC, "'NaN'", None),
        (Type::INT4, "' 07'", Some("7")),
        (Type::INT4, "'0x10'", None),
        (Type::INT4, "b'1'", None),
        (Type::BOOL, "' YE '", Some("t")),
        (Type::BOOL, "'o'", None),
        (Type::UUID, "'{A0EEBC999C0B4EF8BB6D6BB9-BD380A11}'", Some(uuid)),
        (Type::DATE, "'2024-02-29 +01'", Some("2024-02-29")),
        (Type::DATE, "'01/02/2024'", None),
        (Type::DATE, "'0001-01-01 BC'", None),
        (Type::DATE, "'today'", None),
        (Type::TIMESTAMP, "'2024-01-01T10:00+05'", Some("2024-01-01 10:00:00")),
        (Type::TIMESTAMP, "'2024-01-01 10:00:00.0000005'", None),
        (Type::TIMESTAMPTZ, "'2024-01-01 00:00:00.50+05:30'", Some("2023-12-31 18:30:00.5+00")),
        (Type::TIMESTAMPTZ, "'2024-01-01 00:00:00'", None),
        (Type::BPCHAR, "'a'", Some("a  ")),
        (Type::TEXT, "1", None),
    ] {
        check(&of, sql, &first_slot(), &[], expected.as_ref().map(std::slice::from_ref));
    }
    assert_ne!(Domain::Text.read("東京".as_bytes()), Domain::Text.read("大阪".as_bytes()));
}

#[test]
fn operands() {
    let (plain, negated) = (first_slot(), Operand { negated: true, ..first_slot() });
    let constant = |literal| Operand { source: Source::Constant(literal), ..first_slot() };
    let null = Parameter { type_oid: 0, binary: false, bytes: None };
    check(&Type::INT4, "x in (1, -2, '3', $1, $2)", &plain, &[text(20, "4"), null], Some(&["1", "-2", "3", "4"]));
    check(&Type::INT4, "x in (1, $1)", &plain, &[text(Type::FLOAT8.oid(), "4")], None);
    check(&Type::INT8, "x in (1.5, $1)", &plain, &[binary(0, &[0, 0, 0, 0, 0, 0, 0, 2])], None);
    check(&Type::INT4, "$1, $1", &plain, &[text(0, "1")], None);
    check(&Type::INT4, "$1, $1", &plain, &[text(23, "1")], Some(&["1"]));
    check(&Type::INT4, "$2", &plain, &[text(23, "1")], None);
    check(&Type::INT4, "$1", &plain, &[binary(0, &[0, 1])], None);
    check(&Type::INT4, "$1", &cast(&Type::INT2), &[binary(0, &[0, 1])], Some(&["1"]));
    check(&Type::INT4, "1.5", &cast(&Type::INT4), &[], None);
    check(&Type::INT4, "1", &negated, &[], Some(&["-1"]));
    check(&Type::INT4, "$1", &negated, &[text(0, "1")], None);
    check(&Type::INT4, "$1", &constant(Literal::Parameter(1)), &[text(23, "1")], None);
    check(&Type::BOOL, "", &constant(Literal::Bool(true)), &[], Some(&["t"]));
    check(&Type::TIMESTAMP, "'2024-01-01'", &cast(&Type::DATE), &[], None);
    check(&Type::TEXT, "'ab'", &cast(&Type::BPCHAR), &[], None);
    check(&Type::TEXT, "'ab'", &cast(&Type::CHAR), &[], None);
    check(&Type::TEXT, "$1", &plain, &[text(Type::NAME.oid(), "a")], None);
    check(&Type::ANYENUM, "x in ($1, $2)", &plain, &[text(0, "a"), text(Type::ANYENUM.oid(), "b")], Some(&["a", "b"]));
    check(&Type::ANYENUM, "$1", &plain, &[text(25, "a")], None);
    // 1.5 with a scale of zero, which the server cuts to 1.
    check(&Type::NUMERIC, "$1", &plain, &[binary(0, &[0, 2, 0, 0, 0, 0, 0, 0, 0, 1, 0x13, 0x88])], None);
}

#[test]
fn arrays() {
    let array = Operand { array: true, ..first_slot() };
    check(&Type::INT4, "' { 1 , \"2\", NULL } '", &array, &[], Some(&["1", "2"]));
    check(&Type::INT4, "'{}'", &array, &[], Some(&[]));
    check(&Type::INT4, "'{1,}'", &array, &[], None);
    check(&Type::INT4, "'{{1},{2}}'", &array, &[], None);
    check(&Type::INT4, "$1", &array, &[text(23, "{1}")], None);
    check(&Type::TEXT, r#"'{a b,"c,\"",null}'"#, &array, &[], Some(&["a b", "c,\"", "null"]));
}

#[test]
fn text_in_an_unsafe_encoding_is_unknown() {
    let (literals, parameters) = (literals("select $1"), [binary(25, b"\x95\x5c")]);
    let arguments =
        Arguments::new(&literals, &parameters, Dialect { encoding: Encoding::Unsafe, ..Dialect::default() });
    assert_eq!(arguments.values(&first_slot(), &column(25)), None);
    assert_eq!(arguments.text(0), None);
}

#[test]
fn the_clock() {
    let mentions = |sql: &str, value: &str, text_slots: &[usize]| {
        let text_slots: BTreeSet<_> = text_slots.iter().copied().collect();
        Arguments::new(&literals(sql), &[text(0, value)], Dialect::default()).mentions_clock(&text_slots)
    };
    for value in ["now", " Today 10:00", "10:00tomorrow", "[yesterday,)", r#"{"n\ow"}"#, r#"(to""day)"#, "at\"now"] {
        assert!(mentions("select $1", value, &[]), "{value}");
    }
    for value in ["", "snow", "nowhere", "to day", "2024-01-01"] {
        assert!(!mentions("select $1", value, &[]), "{value}");
    }
    assert!(mentions(r"select x in ('a', E'n\x6fw')", "", &[]));
    assert!(mentions("select $1, $1", "now", &[0]));
    assert!(!mentions("select 'now', $1", "now", &[0, 1]));
}

#[test]
fn scalars_keep_their_value_and_order() {
    let values = [i128::MIN, -(1 << 64), -1, 0, 1, 1 << 32, i128::MAX];
    assert_eq!(values.map(|value| Scalar::new(value).get()), values);
    assert!(values.map(Scalar::new).is_sorted());
    assert_eq!((size_of::<Scalar>(), align_of::<Scalar>()), (16, 4));
}

#[test]
fn any_bytes_give_one_value_or_none() {
    let mut rng = StdRng::seed_from_u64(2);
    let literals = literals("select $1");
    for _ in 0..100_000 {
        let (is_binary, array) = (rng.random(), rng.random());
        let alphabet: &[u8] = if is_binary { b"\0\0\0\0\0\x01\x02\x17\x40\x7f\x80\xff" } else { b"0199e-.{},\"\\ " };
        let bytes: Vec<u8> = (0..rng.random_range(0..30)).map(|_| pick(&mut rng, alphabet)).collect();
        let parameters = [Parameter { type_oid: 0, binary: is_binary, bytes: Some(&bytes) }];
        let column = column(pick(&mut rng, &[16, 20, 21, 23, 25, 1082, 1184, 1700, 2950]));
        let arguments = Arguments::new(&literals, &parameters, Dialect::default());
        let values = arguments.values(&Operand { array, ..first_slot() }, &column);
        assert!(array || values.is_none_or(|values| values.len() == 1));
    }
}
