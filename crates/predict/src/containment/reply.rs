//! Reads and writes the frames of a result.

use pglarder_wire::frame;

use super::Bound;
use super::bound::{Output, UNLIMITED};

/// They bound the work of one answer, which is done on a session's task.
const MAX_ROWS: usize = 20_000;
const MAX_BYTES: usize = 4 << 20;

pub(super) type Cells<'a> = Vec<Option<&'a [u8]>>;

/// How the client asked for its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    /// The reply begins with a `RowDescription`: in the simple protocol, or after a Describe of the portal.
    pub description: bool,
    /// An Execute's row limit, or zero. A reply that reaches it ends in `PortalSuspended`, and cannot be continued.
    pub row_limit: u32,
}

impl Bound {
    /// Whether the body of a `RowDescription` has this query's columns, in whatever formats.
    ///
    /// A statement that was prepared before some DDL keeps its old columns, and the server then owes it an error.
    pub fn is_described_by(&self, body: &[u8]) -> bool {
        let mut rest = count(self.outputs.len()).and_then(|count| body.strip_prefix(&count));
        for output in &self.outputs {
            rest = rest.and_then(|rest| rest.strip_prefix(self.column(output)?.as_slice())?.get(2..));
        }
        rest.is_some_and(<[u8]>::is_empty)
    }

    /// Whether [`derive`](super::derive()) can use this reply to the query: it is not large, and nothing cut it short.
    pub fn is_whole(&self, reply: &[u8]) -> bool {
        self.whole_rows(reply).is_some()
    }

    pub(super) fn whole_rows<'a>(&self, reply: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        self.rows(reply)
            .filter(|rows| self.offset == 0 && (self.limit == UNLIMITED || (rows.len() as u64) < self.limit))
    }

    /// The bodies of the rows of a reply that ran to its end.
    pub(super) fn rows<'a>(&self, reply: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        let mut frames = frame::split(reply).peekable();
        let description = frames.next_if(|(tag, _)| *tag == b'T');
        if reply.len() > MAX_BYTES || description.is_some_and(|(_, body)| Some(body) != self.description().as_deref()) {
            return None;
        }
        let rows = std::iter::from_fn(|| frames.next_if(|(tag, _)| *tag == b'D'));
        let rows: Vec<_> = rows.map(|(_, body)| body).take(MAX_ROWS).collect();
        (frames.next() == Some((b'C', completion(rows.len()).as_bytes())) && frames.next().is_none()).then_some(rows)
    }

    /// A column's description up to its format.
    fn column(&self, Output { name, field, .. }: &Output) -> Option<Vec<u8>> {
        let table = self.tables.get(field.id.table)?.table.oid.to_be_bytes();
        let (number, type_oid) = (field.id.number.to_be_bytes(), field.type_oid.to_be_bytes());
        let (len, modifier) = (field.type_len.to_be_bytes(), field.type_modifier.to_be_bytes());
        Some([name.as_bytes(), b"\0", &table, &number, &type_oid, &len, &modifier].concat())
    }

    fn description(&self) -> Option<Vec<u8>> {
        let mut body = count(self.outputs.len())?.to_vec();
        for output in &self.outputs {
            body.extend(self.column(output)?);
            body.extend([0, output.binary.into()]);
        }
        Some(body)
    }

    /// The reply to this query, given all the rows that pass its tests, in its order.
    pub(super) fn reply<'a>(&self, rows: impl ExactSizeIterator<Item = Cells<'a>>, wanted: Wanted) -> Option<Vec<u8>> {
        let offset = usize::try_from(self.offset).unwrap_or(usize::MAX);
        let len = rows.len().saturating_sub(offset).min(usize::try_from(self.limit).unwrap_or(usize::MAX));
        let row_limit = usize::try_from(wanted.row_limit).ok().filter(|limit| (1..=len).contains(limit));
        // Which rows a cut leaves is up to the server's plan, unless no two tie.
        if !self.total && row_limit.is_some_and(|limit| limit < len) {
            return None;
        }
        let (mut out, mut body) = (Vec::new(), Vec::new());
        if wanted.description {
            push(&mut out, b'T', &self.description()?)?;
        }
        for cells in rows.skip(offset).take(row_limit.unwrap_or(len)) {
            body.clear();
            body.extend(count(cells.len())?);
            for cell in cells {
                body.extend(cell.map_or(Ok(-1), |bytes| i32::try_from(bytes.len())).ok()?.to_be_bytes());
                body.extend(cell.unwrap_or_default());
                (out.len() + body.len() <= MAX_BYTES).then_some(())?;
            }
            push(&mut out, b'D', &body)?;
        }
        match row_limit {
            Some(_) => push(&mut out, b's', b"")?,
            None => push(&mut out, b'C', completion(len).as_bytes())?,
        }
        Some(out)
    }
}

pub(super) fn count(count: usize) -> Option<[u8; 2]> {
    u16::try_from(count).ok().map(u16::to_be_bytes)
}

fn completion(rows: usize) -> String {
    format!("SELECT {rows}\0")
}

fn push(out: &mut Vec<u8>, tag: u8, body: &[u8]) -> Option<()> {
    out.push(tag);
    out.extend(i32::try_from(body.len() + 4).ok()?.to_be_bytes());
    out.extend(body);
    Some(())
}
