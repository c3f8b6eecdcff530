//! The two rules that keep the load of one key from pulling in whole tables.

use std::collections::BTreeSet;

use crate::Error;
use crate::definition::{ColumnName, Definitions};

const MAX_STEPS: usize = 100_000;

type Reference = (ColumnName, ColumnName);

struct Search<'a> {
    definitions: &'a Definitions,
    path: Vec<&'a Reference>,
    /// The cache keys, and the columns of the cycles found so far.
    complete: BTreeSet<&'a ColumnName>,
    steps: usize,
}

pub(crate) fn check(definitions: &Definitions, is_unique: impl Fn(&ColumnName) -> bool) -> Result<(), Error> {
    let mut search = Search { definitions, path: Vec::new(), complete: definitions.keys.iter().collect(), steps: 0 };
    definitions.references.iter().try_for_each(|first| search.follow(first))?;
    let shared: Vec<_> = search.complete.into_iter().filter(|column| !is_unique(column)).collect();
    match shared.iter().zip(shared.iter().skip(1)).find(|(one, other)| one.table == other.table) {
        None => Ok(()),
        Some((one, other)) => Err(unsafe_group(&format!(
            "{one} and {other} would both be domain-complete, and a table can have only one such column that is not unique"
        ))),
    }
}

impl<'a> Search<'a> {
    /// Finds every cycle that continues the path with this reference and enters no table twice.
    fn follow(&mut self, reference: &'a Reference) -> Result<(), Error> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(unsafe_group("its references form too many paths to check"));
        }
        self.path.push(reference);
        let reached = &reference.1.table;
        match self.path.iter().position(|(from, _)| from.table == *reached) {
            Some(0) => self.close()?,
            Some(_) => {}
            None => {
                let mut onward = self.definitions.references.iter().filter(|(from, _)| from.table == *reached);
                onward.try_for_each(|next| self.follow(next))?;
            }
        }
        self.path.pop();
        Ok(())
    }

    fn close(&mut self) -> Result<(), Error> {
        let mut turns = self.path.iter().zip(self.path.iter().cycle().skip(1));
        if let Some(((_, entered), (left, _))) = turns.find(|((_, entered), (left, _))| entered != left) {
            let cycle: Vec<_> = self.path.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
            let cycle = cycle.join(", ");
            return Err(unsafe_group(&format!("the cycle {cycle} arrives at {entered} but leaves from {left}")));
        }
        self.complete.extend(self.path.iter().map(|(from, _)| from));
        Ok(())
    }
}

fn unsafe_group(why: &str) -> Error {
    Error::new("42P16", format!("the cache group could load without end: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::definition::Name;

    /// `t.a` is a key and `t.a>u.b` a reference. Only columns named `id` are unique.
    #[track_caller]
    fn verdict(constraints: &str, expected: Option<&str>) {
        let column = |text: &str| {
            let (table, column) = text.split_once('.').unwrap();
            Name { schema: "s".into(), table: table.into() }.column(column)
        };
        let mut definitions = Definitions::default();
        for constraint in constraints.split(' ') {
            match constraint.split_once('>') {
                Some((from, to)) => definitions.references.insert((column(from), column(to))),
                None => definitions.keys.insert(column(constraint)),
            };
        }
        match (check(&definitions, |name| name.column == "id"), expected) {
            (Ok(()), None) => {}
            (Err(error), Some(words)) if error.message.contains(words) => assert_eq!(error.sqlstate, "42P16"),
            (found, _) => panic!("{constraints}: {found:?}"),
        }
    }

    #[test]
    fn cycles_have_to_be_homogeneous() {
        verdict("c.kind c.id>o.c o.c>c.id o.id>l.o p.id p.id>l.p", None);
        verdict("a.x>b.y b.y>c.z c.z>a.x", None);
        verdict("t.boss>t.id", Some("the cycle s.t.boss -> s.t.id"));
        verdict("p.id>l.p l.place>p.place", Some("s.l.place -> s.p.place, s.p.id -> s.l.p"));
        verdict("a.x>b.y b.y>c.z c.z>a.w", Some("arrives at s.a.w but leaves from s.a.x"));
    }

    #[test]
    fn one_column_that_is_not_unique_may_be_complete() {
        verdict("t.id t.x", None);
        verdict("t.x u.y>t.y", None);
        verdict("t.x t.y", Some("s.t.x and s.t.y"));
        verdict("t.x t.y>u.id u.id>t.y", Some("s.t.x and s.t.y"));
        verdict("t.x>u.id u.id>t.x t.y>v.id v.id>t.y", Some("s.t.x and s.t.y"));
    }
}
