//! The reads, and what their rows say.

use super::checker::Fact;
use super::model::{PLACES, Register, Role, Table, place};

/// Each takes a row's id or a place as its key. A `u32` is a large number that makes the query one never seen before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Whole,
    ById,
    ByPlace,
    /// The items on the shelves in a place.
    Joined,
    /// The ids from the key on, which [`Self::Whole`] contains.
    Contained(u32),
    /// Every place, so that a result [`Self::ByPlace`] is a probe, and writes move rows between it and the remainder.
    Overlapping(u32),
    /// By place, in a form that only a cache table can answer.
    Copied(u32),
    /// By id, in a form that only a prefetch can answer.
    Foreseen(u32),
    /// The whole table, slowly enough to be refreshed.
    Costly,
    /// By id, through a function that lies.
    Hidden,
}

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub table: Table,
    pub shape: Shape,
    pub key: u32,
}

/// SQL with `$1` and so on, and their values.
#[derive(Clone, Debug)]
pub struct Statement(pub String, pub Vec<u32>);

impl Statement {
    pub fn with_literals(&self) -> String {
        self.1
            .iter()
            .zip(1..)
            .fold(self.0.clone(), |sql, (value, at)| sql.replace(&format!("${at}"), &value.to_string()))
    }
}

impl Query {
    pub fn statement(self) -> Statement {
        let (table, id, place) = (self.table.name(), self.key, place(self.key));
        let select = |rest, values| Statement(format!("SELECT id, v FROM {table}{rest}"), values);
        match self.shape {
            Shape::Whole => select(" ORDER BY id", vec![]),
            Shape::ById => select(" WHERE id = $1", vec![id]),
            Shape::ByPlace => select(" WHERE place = $1 ORDER BY id", vec![place]),
            Shape::Contained(new) => select(" WHERE id >= $1 AND id < $2 ORDER BY id", vec![id, new]),
            Shape::Overlapping(new) => select(" WHERE place >= 0 AND place < $1 ORDER BY id", vec![new]),
            Shape::Copied(new) => select(" WHERE place = $1 AND v + $2 > 0 ORDER BY id", vec![place, new]),
            Shape::Foreseen(new) => select(" WHERE id = $1 AND v + $2 > 0", vec![id, new]),
            Shape::Costly => select(", generate_series(1, 60000) g WHERE g = 1 ORDER BY id", vec![]),
            Shape::Hidden => Statement(format!("SELECT id, peek('{table}', id) FROM anchor WHERE id = $1"), vec![id]),
            Shape::Joined => {
                let tables = "item i JOIN shelf s ON s.id = i.place";
                Statement(format!("SELECT i.id, i.v, s.v FROM {tables} WHERE s.place = $1 ORDER BY 1"), vec![place])
            }
        }
    }

    /// `None` if no state of the data gives this role and tenant these rows.
    pub fn facts(self, rows: &[Vec<String>], role: Role, tenant: u32) -> Option<Vec<Fact>> {
        let wanted = place(self.key);
        let ids = match self.shape {
            Shape::ById | Shape::Foreseen(_) | Shape::Hidden => self.key..self.key + 1,
            Shape::Contained(_) => self.key..self.table.rows(),
            _ => 0..self.table.rows(),
        };
        let shows = |place| {
            (place == wanted || !matches!(self.shape, Shape::ByPlace | Shape::Copied(_)))
                && (self.table != Table::Secret || role.may_see(tenant, place))
        };
        let elsewhere = (0..PLACES).filter(|place| !shows(*place)).map(|place| 1 << place).sum();
        let numbers = |row: &Vec<String>| row.iter().map(|text| text.parse().ok()).collect::<Option<Vec<u32>>>();
        let rows: Vec<_> = rows.iter().map(numbers).collect::<Option<_>>()?;
        let (mut rows, mut facts, joined) = (rows.iter().peekable(), Vec::new(), self.shape == Shape::Joined);
        for id in ids {
            let register = Register(self.table, id);
            match rows.next_if(|row| row.first() == Some(&id)).map(Vec::as_slice) {
                None if joined => facts.push(Fact::Unjoined(register, wanted)),
                None => facts.push(Fact::Among(register, elsewhere)),
                Some(&[_, value]) if !joined && shows(place(value)) => facts.push(Fact::Is(register, value)),
                Some(&[_, value, shelf]) if joined && place(shelf) == wanted => {
                    facts.extend([Fact::Is(register, value), Fact::Is(Register(Table::Shelf, place(value)), shelf)]);
                }
                Some(_) => return None,
            }
        }
        rows.next().is_none().then_some(facts)
    }
}

#[cfg(test)]
mod tests {
    use super::{Fact, Query, Register, Role, Shape, Table};

    fn facts(rows: &[[u32; 2]], role: Role, tenant: u32) -> Option<Vec<Fact>> {
        let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(u32::to_string).collect()).collect();
        Query { table: Table::Secret, shape: Shape::ById, key: 2 }.facts(&rows, role, tenant)
    }

    #[test]
    fn a_row_of_another_role_or_tenant_is_impossible() {
        assert_eq!(facts(&[[2, 6]], Role::Alice, 1), Some(vec![Fact::Is(Register(Table::Secret, 2), 6)]));
        assert_eq!(facts(&[[2, 6]], Role::Alice, 0), None);
        assert_eq!(facts(&[[2, 6]], Role::Bob, 1), None);
    }

    #[test]
    fn an_absent_row_is_in_a_place_that_the_reader_cannot_see() {
        assert_eq!(facts(&[], Role::Bob, 0), Some(vec![Fact::Among(Register(Table::Secret, 2), 0b1101)]));
    }

    #[test]
    fn a_row_too_many_is_impossible() {
        assert_eq!(facts(&[[2, 6], [2, 6]], Role::App, 0), None);
        assert_eq!(facts(&[[3, 6]], Role::App, 0), None);
    }
}
