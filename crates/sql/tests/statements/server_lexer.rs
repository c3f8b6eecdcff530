//! Random texts, read by us and by the server.

use std::collections::HashMap;

use pglarder_sql::{Arguments, Dialect, Isolation, Kind, Operand, Source, display};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::{column, first_slot, key, pick, scan, server};

const GAPS: &[&str] = &["", "", " ", " ", "\n", "\t\r", "\x0c", "/*;'*/", "/*/*\n*/*/", "--;'\n", " -- é\r"];

/// Each statement's column names and values, or the error. A syntax error quotes the text, so it has no message here.
type Reply = Result<Vec<(Vec<String>, Vec<String>)>, String>;

async fn reply(client: &Client, sql: &str) -> Reply {
    let messages = client.simple_query(sql).await.map_err(|error| {
        let error = error.as_db_error().unwrap();
        if *error.code() == SqlState::SYNTAX_ERROR { String::new() } else { error.message().to_owned() }
    })?;
    let mut results: Vec<(Vec<String>, Vec<String>)> = Vec::new();
    for message in messages {
        match message {
            SimpleQueryMessage::RowDescription(columns) => {
                results.push((columns.iter().map(|column| column.name().to_owned()).collect(), Vec::new()));
            }
            SimpleQueryMessage::Row(row) => {
                let values = (0..row.len()).map(|index| row.get(index).unwrap_or("NULL").to_owned());
                results.last_mut().unwrap().1.extend(values);
            }
            _ => {}
        }
    }
    Ok(results)
}

fn soup(rng: &mut StdRng, pieces: &[&str], most: usize) -> String {
    (0..rng.random_range(0..=most)).map(|_| pick(rng, pieces)).collect()
}

fn string(rng: &mut StdRng) -> String {
    const INSIDES: &[&str] = &[
        "a",
        "é",
        "1",
        ";",
        " ",
        "\n",
        "''",
        "\"",
        "--",
        "/*",
        "$",
        "$b",
        "$a$",
        "\\",
        "\\\\",
        "\\'",
        "\\n",
        "\\b",
        "\\7",
        "\\10",
        "\\x4",
        "\\xc3\\xa9",
        "\\u00e9",
        "\\ud83d\\ude00",
        "\\U0001F600",
        "'\n'",
        "' --'\r'",
        "'/**/\n'",
    ];
    let (open, close) = pick(rng, &[("'", "'"), ("E'", "'"), ("e'", "'"), ("N'", "'"), ("$$", "$$"), ("$a$", "$a$")]);
    format!("{open}{}{close}", soup(rng, INSIDES, 4))
}

#[tokio::test]
async fn statements_and_strings_are_the_servers() {
    let (_cluster, client) = server().await;
    let mut rng = StdRng::seed_from_u64(3);
    let mut compared = 0;
    for standard_strings in [true, false] {
        let dialect = Dialect { standard_strings, ..Dialect::default() };
        let setup = format!("set standard_conforming_strings = {standard_strings}; set escape_string_warning = off");
        client.batch_execute(&setup).await.unwrap();
        for _ in 0..4000 {
            let mut sql = String::new();
            for _ in 0..rng.random_range(1..4) {
                let (before, after) = (soup(&mut rng, GAPS, 2), soup(&mut rng, GAPS, 2));
                sql.extend(["select ", &before, &string(&mut rng), &after, pick(&mut rng, &[";", "; ;"])]);
            }
            let Ok(results) = reply(&client, &sql).await else { continue };
            let Ok(statements) = key(&sql, dialect) else {
                assert!(depends_on_version(&sql), "{sql:?}");
                continue;
            };
            assert_eq!(statements.len(), results.len(), "{sql:?}");
            for ((template, literals), (_, values)) in statements.iter().zip(results) {
                // A stray quote can turn a part of a string into an expression.
                if matches!(display(template).as_str(), "select $1" | "select nchar $1") {
                    assert_eq!(Arguments::new(literals, &[], dialect).text(0), Some(values[0].as_str()), "{sql:?}");
                    compared += 1;
                }
            }
        }
    }
    assert!(compared > 5000, "{compared}");
}

/// A letter right after a number is junk, an alias or a part of it.
fn depends_on_version(sql: &str) -> bool {
    sql.as_bytes()
        .windows(2)
        .any(|pair| b"0123456789.".contains(&pair[0]) && (pair[1].is_ascii_alphabetic() || pair[1] > 127))
}

/// Our tokens, spaced apart, with their integers put back.
fn rebuild(template: &[u8], literals: &[u8]) -> String {
    let arguments = Arguments::new(literals, &[], Dialect::default());
    let shown = display(template);
    let mut parts = shown.split('$');
    let mut sql = parts.next().unwrap().to_owned();
    for (slot, part) in parts.enumerate() {
        let operand = Operand { source: Source::Slot(slot), ..first_slot() };
        let values = arguments.values(&operand, &column(23)).unwrap();
        let values: Vec<_> = values.iter().map(|value| (value.get() / 10_i128.pow(18)).to_string()).collect();
        sql.extend([&values.join(", "), part.trim_start_matches(|c: char| c.is_ascii_digit())]);
    }
    sql + ";"
}

/// The error for a missing operator names it, so the server shows how it split even those.
#[tokio::test]
async fn tokens_are_the_servers_and_equal_keys_have_equal_replies() {
    const SIGNS: &[&str] = &["+", "-", "-", "*", "/", "<", ">", "=", "!", "|", "@", "%", "~", " ", "/**/", "--\n"];
    const TAILS: &[&str] =
        &["", "", " As Ab", " \"A\"\"b\"", "::INT", " IN (1,-2)", " in(7::int,1::int)", " in (1,+7)"];
    let (_cluster, client) = server().await;
    let mut rng = StdRng::seed_from_u64(4);
    let (mut replies, mut accepted, mut repeated) = (HashMap::new(), 0, 0);
    for _ in 0..6000 {
        let mut sql = String::new();
        for _ in 0..rng.random_range(1..3) {
            let (select, signs) = (pick(&mut rng, &["select ", "SeLeCt/**/"]), soup(&mut rng, SIGNS, 3));
            for token in [select, "7", &signs, "2", pick(&mut rng, TAILS), ";"] {
                sql.extend([token, pick(&mut rng, GAPS)]);
            }
        }
        let direct = reply(&client, &sql).await;
        let Ok(key) = key(&sql, Dialect::default()) else {
            assert!(direct.is_err() || depends_on_version(&sql), "{sql:?}");
            continue;
        };
        // What is not a query has no template to rebuild.
        if key.iter().any(|(template, _)| template.is_empty()) {
            assert!(direct.is_err(), "{sql:?}");
            continue;
        }
        let rebuilt: String = key.iter().map(|(template, literals)| rebuild(template, literals)).collect();
        assert_eq!(reply(&client, &rebuilt).await, direct, "{sql:?} as {rebuilt:?}");
        accepted += usize::from(direct.is_ok());
        if let Some(earlier) = replies.insert(key, direct.clone()) {
            assert_eq!(earlier, direct, "{sql:?}");
            repeated += 1;
        }
    }
    assert!(accepted > 500 && repeated > 500, "{accepted}, {repeated}");
}

#[tokio::test]
async fn transaction_control_has_the_servers_grammar() {
    const VERBS: &[&str] = &["begin", "begin", "start transaction", "start", "commit", "end", "rollback", "abort"];
    const PHRASES: &[&str] = &[
        " work",
        " transaction",
        ",",
        " read only",
        " read write",
        " read",
        " not",
        " deferrable",
        " and no chain",
        " isolation level",
        " isolation level serializable",
        " isolation level repeatable read",
        " isolation level read committed",
        " isolation level read uncommitted",
    ];
    let (_cluster, client) = server().await;
    let mut rng = StdRng::seed_from_u64(5);
    for _ in 0..3000 {
        let sql = pick(&mut rng, VERBS).to_owned() + &soup(&mut rng, PHRASES, 3);
        let kind = scan(&sql, Dialect::default()).unwrap().statements().next().unwrap().kind.clone();
        let shown = reply(&client, &format!("{sql}; show transaction_isolation; rollback")).await;
        assert_eq!(shown.is_ok(), kind != Kind::Utility, "{sql}");
        if let (Kind::Begin { isolation, .. }, Ok(shown)) = (kind, shown) {
            assert_eq!(isolation == Some(Isolation::Snapshot), !shown[0].1[0].starts_with("read "), "{sql}");
        }
    }
}
