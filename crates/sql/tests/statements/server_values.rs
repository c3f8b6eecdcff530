//! Whenever we know an operand's values, comparing them with a column gives the server's answer.

use std::error::Error;

use bytes::BytesMut;
use pglarder_sql::{Arguments, Dialect, Operand, Parameter, Value, quote_literal};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio_postgres::Client;
use tokio_postgres::types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked};

use crate::{column, first_slot, literals, pick, server};

/// Types of columns, further types for their operands, and spellings. Types that look alike share a family, so that
/// mixing them is tried too.
const FAMILIES: &[(&[&str], &[&str], &str)] = &[
    (
        &["int2", "int4", "int8", "numeric"],
        &["float4"],
        "0|-0|7| 07 |+7|-7|7.0|1.5|1.50|15e-1|.5|2|2.|-2.5|1E4|10000|16777217|16777216|0.00001|9223372036854775807|\
         -9223372036854775808|0.000000000000000001|0.0000000000000000014|1e20|1e30|NaN",
    ),
    (&["bool"], &["int4"], "t|TRUE| tr |y|on|1|f|False|n|of|OFF|0|o"),
    (
        &["uuid"],
        &["text"],
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11|{A0EEBC999C0B4EF8BB6D6BB9BD380A11}|a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a12|\
         00000000000000000000000000000000|7fffffffffffffffffffffffffffffff|80000000-0000-0000-0000-000000000000",
    ),
    (
        &["date", "timestamp", "timestamptz"],
        &[],
        "2024-03-01|2024-02-29 -08| 2024-02-29T23:30Z|2024-03-01 05:00:00+05:30|2024-03-01 05:00+0530|2024-01-03|\
         2024-02-29 23:30:00|2024-02-29 23:30:00.000001 +00|2024-02-29 23:30:00.0000009+00|2024-02-29 24:00:00+00|\
         1999-12-31 23:59:59.999999000-00:00:01|2000-01-01t00:00:00.5z|1900-03-01 00:00-15|0001-01-01 12:00+00|\
         0001-01-01 BC|9999-12-31 00:00+01|01/03/2024|infinity|-Infinity|epoch",
    ),
    (&["text", "varchar", "bpchar", "mood"], &["name", "char", "\"char\""], "a|a |A| a|ab|a,b|a\"b|a\\b|é|è|NULL|{a}|"),
];

#[derive(Debug)]
struct Raw {
    type_oid: u32,
    binary: bool,
    bytes: Vec<u8>,
}

impl ToSql for Raw {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(&self.bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        if self.binary { Format::Binary } else { Format::Text }
    }

    to_sql_checked!();
}

async fn oid(client: &Client, name: &str) -> u32 {
    client.query_one("select $1::text::regtype::oid", &[&name]).await.unwrap().get(0)
}

/// `None` if the type does not take that spelling.
async fn binary_form(client: &Client, name: &str, text: &str) -> Option<Vec<u8>> {
    // A record's binary form has twelve bytes in front of its first field.
    let sql = format!("select substr(record_send(row({}::{name})), 13)", quote_literal(text));
    Some(client.query_typed(&sql, &[]).await.ok()?[0].get(0))
}

struct Case {
    sql: String,
    operand: Operand,
    parameters: Vec<Raw>,
}

async fn case(client: &Client, rng: &mut StdRng, own: &str, types: &[&str], spellings: &[&str]) -> Option<Case> {
    let (array, list, negated) = pick(
        rng,
        &[
            (false, false, false),
            (false, false, false),
            (true, false, false),
            (false, true, false),
            (false, false, true),
        ],
    );
    let suffix = if array { "[]" } else { "" };
    let some_type = |rng: &mut StdRng| rng.random_bool(0.4).then(|| format!("{}{suffix}", pick(rng, types)));
    let cast = some_type(rng);
    let (mut parameters, mut elements) = (Vec::new(), Vec::new());
    for _ in 0..if list { 2 } else { 1 } {
        let mut text = pick(rng, spellings).to_owned();
        if array {
            let quoted = pick(rng, spellings).replace('\\', "\\\\").replace('"', "\\\"");
            text = format!("{{{text}, \"{quoted}\" {}}}", pick(rng, &["", ",null"]));
        }
        let element = match rng.random_range(0..4) {
            0 if text.starts_with(|c: char| c.is_ascii_digit()) && text.parse::<f64>().is_ok() => text,
            0 => quote_literal(&text),
            format => {
                let (declared, binary) = (some_type(rng), format == 1);
                let type_oid = if let Some(name) = &declared { oid(client, name).await } else { 0 };
                let name = declared.or(cast.clone()).unwrap_or(format!("{own}{suffix}"));
                let bytes = if binary { binary_form(client, &name, &text).await? } else { text.into_bytes() };
                parameters.push(Raw { type_oid, binary, bytes });
                format!("${}", parameters.len())
            }
        };
        elements.push(cast.iter().fold(element, |element, name| format!("{element}::{name}")));
    }
    let elements = elements.join(", ");
    let test = match (array, list, negated) {
        (true, ..) => format!("c = any ({elements}), c < any ({elements})"),
        (_, true, _) => format!("c in ({elements})"),
        (.., true) => format!("c = - {elements}"),
        _ => format!("c = {elements}"),
    };
    // An untyped parameter is known only if it is mentioned once.
    let test = if parameters.is_empty() { &test } else { test.split(", c <").next()? };
    let cast = if let Some(name) = &cast { Some(oid(client, name).await) } else { None };
    let sql = format!("select concat(c), {test} from t");
    Some(Case { sql, operand: Operand { cast, negated, array, ..first_slot() }, parameters })
}

/// Gives whether both we and the server had an answer.
async fn compare(client: &Client, case: &Case, type_oid: u32) -> bool {
    let (literals, column) = (literals(&case.sql), column(type_oid));
    let domain = column.domain.unwrap();
    let parameters = case.parameters.iter();
    let ours: Vec<_> = parameters
        .clone()
        .map(|raw| Parameter { type_oid: raw.type_oid, binary: raw.binary, bytes: Some(&raw.bytes) })
        .collect();
    let Some(values) = Arguments::new(&literals, &ours, Dialect::default()).values(&case.operand, &column) else {
        return false;
    };
    let theirs: Vec<_> = parameters
        .map(|raw| (raw as &(dyn ToSql + Sync), Type::new(String::new(), raw.type_oid, Kind::Simple, String::new())))
        .collect();
    let Ok(rows) = client.query_typed(&case.sql, &theirs).await else { return false };
    for row in rows {
        let stored: &str = row.get(0);
        let Value::Known(scalar) = domain.read(stored.as_bytes()) else { continue };
        let is_true = |index| row.get::<_, Option<bool>>(index) == Some(true);
        let context = format!("{stored:?} of type {type_oid} in {} with {:?}", case.sql, case.parameters);
        if domain.is_ordered() {
            assert_eq!(values.contains(&scalar), is_true(1), "{context}");
            assert!(row.len() < 3 || values.iter().any(|value| scalar < *value) == is_true(2), "{context}");
        } else {
            assert!(values.contains(&scalar) || !is_true(1), "{context}");
        }
    }
    true
}

#[tokio::test]
async fn known_values_compare_as_on_the_server() {
    let (_cluster, client) = server().await;
    let setup = "set timezone = 'Asia/Kolkata'; set datestyle = 'ISO, DMY';
        create type mood as enum ('a', 'a ', 'A', 'ab', 'a,b', 'é', 'NULL', '')";
    client.batch_execute(setup).await.unwrap();
    let mut rng = StdRng::seed_from_u64(6);
    for (columns, others, spellings) in FAMILIES {
        let (types, spellings) = ([*columns, *others].concat(), spellings.split('|').collect::<Vec<_>>());
        for own in *columns {
            client.batch_execute(&format!("drop table if exists t; create table t (c {own})")).await.unwrap();
            for spelling in &spellings {
                // Not every spelling suits every type of its family.
                client.batch_execute(&format!("insert into t values ({})", quote_literal(spelling))).await.ok();
            }
            let (type_oid, mut compared) = (oid(&client, own).await, 0);
            for _ in 0..600 {
                if let Some(case) = case(&client, &mut rng, own, &types, &spellings).await {
                    compared += usize::from(compare(&client, &case, type_oid).await);
                }
            }
            assert!(compared > 40, "{own}: {compared}");
        }
    }
}
