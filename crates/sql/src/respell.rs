//! The same statement with other constants.

use crate::literal::{self, tag};
use crate::{Dialect, Scanner, SlotClass, Token, quote_identifier, tokens};

/// A statement's literals, taken apart.
pub struct Constants<'a> {
    /// Its numbers as written, and its strings decoded.
    pub values: Vec<&'a [u8]>,
    /// All the rest: their kinds, the lengths of lists, the numbers of parameters.
    pub outline: Vec<u8>,
}

fn records(mut literals: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || literal::pop(&mut literals))
}

fn is_constant(kind: u8) -> bool {
    matches!(kind, tag::NUMBER | tag::NEGATIVE | tag::STRING)
}

impl<'a> Constants<'a> {
    pub fn of(literals: &'a [u8]) -> Self {
        let (mut values, mut outline) = (Vec::new(), Vec::new());
        for (kind, bytes) in records(literals) {
            values.extend(is_constant(kind).then_some(bytes));
            literal::push(&mut outline, kind, if is_constant(kind) { b"" } else { bytes });
        }
        Self { values, outline }
    }

    /// The statement's text and its literals. The text is read back, so a value can be nothing but a value: one that
    /// does not fit its place gives `None`.
    pub fn spell(&self, template: &[u8], dialect: Dialect) -> Option<(Vec<u8>, Vec<u8>)> {
        let (mut literals, mut values) = (Vec::new(), self.values.iter());
        for (kind, bytes) in records(&self.outline) {
            literal::push(&mut literals, kind, if is_constant(kind) { values.next()? } else { bytes });
        }
        let sql = write(template, &literals)?;
        let mut scanner = Scanner::default();
        scanner.scan(&sql, dialect).ok().filter(|()| scanner.len() == 1)?;
        let read = scanner.statements().next()?;
        (read.template == template && read.literals == literals).then_some((sql, literals))
    }
}

fn write(template: &[u8], literals: &[u8]) -> Option<Vec<u8>> {
    let (mut sql, mut tokens, mut records) = (Vec::new(), tokens(template), records(literals));
    while let Some(token) = tokens.next() {
        match token {
            Token::Slot(SlotClass::List) => {
                let mut cast = Vec::new();
                for token in tokens.by_ref().take_while(|token| *token != Token::Punct(")")) {
                    write_token(&mut cast, token);
                }
                let elements = records.by_ref().skip(1).take_while(|(kind, _)| *kind != tag::LIST_END);
                for (index, record) in elements.enumerate() {
                    sql.extend_from_slice(if index == 0 { b"" } else { b", " });
                    write_value(&mut sql, record)?;
                    sql.extend_from_slice(&cast);
                }
                sql.extend_from_slice(b") ");
            }
            Token::Slot(_) => write_value(&mut sql, records.next()?)?,
            token => write_token(&mut sql, token),
        }
    }
    sql.pop();
    Some(sql)
}

fn write_token(sql: &mut Vec<u8>, token: Token<'_>) {
    match token {
        Token::Word(text) | Token::Operator(text) | Token::Punct(text) => sql.extend_from_slice(text.as_bytes()),
        Token::Quoted(name) => sql.extend_from_slice(quote_identifier(name).as_bytes()),
        Token::Slot(_) => {}
    }
    sql.push(b' ');
}

fn write_value(sql: &mut Vec<u8>, record: (u8, &[u8])) -> Option<()> {
    match record {
        (tag::NUMBER, digits) => sql.extend_from_slice(digits),
        (tag::NEGATIVE, digits) => sql.extend(b"-".iter().chain(digits)),
        (tag::PARAMETER, &[low, high]) => sql.extend(format!("${}", u16::from_le_bytes([low, high])).bytes()),
        (tag::STRING, text) => {
            sql.extend_from_slice(if text.contains(&b'\\') { b"E'" } else { b"'" });
            sql.extend(text.iter().flat_map(|byte| std::iter::repeat_n(byte, 1 + usize::from(b"'\\".contains(byte)))));
            sql.push(b'\'');
        }
        _ => return None,
    }
    sql.push(b' ');
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(sql: &str, values: &[&str], expected: Option<&str>) {
        let mut scanner = Scanner::default();
        scanner.scan(sql.as_bytes(), Dialect::default()).unwrap();
        let statement = scanner.statements().next().unwrap();
        let values = values.iter().map(|value| value.as_bytes()).collect();
        let spelt =
            Constants { values, ..Constants::of(statement.literals) }.spell(statement.template, Dialect::default());
        assert_eq!(spelt.map(|(sql, _)| String::from_utf8(sql).unwrap()).as_deref(), expected);
    }

    #[test]
    fn constants_are_replaced() {
        check(
            "SELECT \"A\" FROM t /* me */ WHERE a=1 AND b=$2",
            &["7"],
            Some("select \"A\" from t where a = 7 and b = $2"),
        );
        check("select a in (1, -2), 'x'", &["3", "4", "y"], Some("select a in ( 3 , -4 ) , 'y'"));
        check("select a in ('a'::text, 'b'::text)", &["c", "d"], Some("select a in ( 'c' :: text , 'd' :: text )"));
    }

    #[test]
    fn a_value_stays_a_value() {
        check("select 'x'", &["it's; --"], Some("select 'it''s; --'"));
        check("select 'x'", &["a\\'b"], Some("select E'a\\\\''b'"));
        for number in ["1 or true", "1; select 2", "-1", "abc", "", "1 --"] {
            check("select 1", &[number], None);
        }
        check("select 'x'", &["a\0b"], None);
        check("select 1, 2", &["1"], None);
    }
}
