//! Turns pgoutput's messages (protocol version 1) into transactions, in bounded memory.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::change::{Attribute, Old, Sent};
use crate::{Change, Error, Lsn, Relation, Transaction};

/// Past this, a transaction's rows give way to the names of its tables.
const MAX_TRANSACTION: usize = 16 << 20;
const MAX_RELATIONS: usize = 200_000;
/// From 1970 to 2000, where the server's clock starts.
const SERVER_EPOCH: Duration = Duration::from_hours(262_968);

struct Reader<'a> {
    message: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let taken = self.message.get(self.at..self.at.checked_add(len)?)?;
        self.at += len;
        Some(taken)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn short(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn int(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn long(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn text(&mut self) -> Option<&'a [u8]> {
        let (text, _) = pglarder_wire::frame::cstr(self.message.get(self.at..)?)?;
        self.at += text.len() + 1;
        Some(text)
    }

    fn row(&mut self) -> Option<Box<[Sent]>> {
        (0..self.short()?)
            .map(|_| match self.byte()? {
                b'n' => Some(Sent::Null),
                b'u' => Some(Sent::Unchanged),
                b't' => {
                    let (len, start) = (self.int()?, u32::try_from(self.at).ok()?);
                    self.take(len as usize)?;
                    Some(Sent::Text(start..start.checked_add(len)?))
                }
                _ => None,
            })
            .collect()
    }
}

#[derive(Default)]
pub struct Decoder {
    relations: HashMap<u32, Arc<Relation>>,
    open: Option<Transaction>,
}

impl Decoder {
    /// Gives the transaction when its commit arrives. `whole` is false for the head of a message too large to keep.
    pub fn push(&mut self, message: &[u8], whole: bool) -> Result<Option<Transaction>, Error> {
        let mut committed = None;
        self.read(&mut Reader { message, at: 0 }, whole, &mut committed).ok_or_else(|| {
            let tag = message.first().map_or('?', |tag| char::from(*tag));
            Error::Stream(format!("cannot read a pgoutput message of type {tag:?}"))
        })?;
        Ok(committed)
    }

    fn read(&mut self, reader: &mut Reader<'_>, whole: bool, committed: &mut Option<Transaction>) -> Option<()> {
        match reader.byte()? {
            b'B' if self.open.is_none() => {
                let (_, micros, id) = (reader.long()?, reader.long()?, reader.int()?);
                self.open = Some(Transaction {
                    id,
                    end: Lsn::default(),
                    committed: (SystemTime::UNIX_EPOCH + SERVER_EPOCH).checked_add(Duration::from_micros(micros))?,
                    changes: Vec::new(),
                    rewritten: BTreeSet::new(),
                    ddl: false,
                    weight: 0,
                });
            }
            b'C' => {
                let (_, _, end) = (reader.byte()?, reader.long()?, reader.long()?);
                *committed = Some(Transaction { end: Lsn(end), ..self.open.take()? });
            }
            b'R' => self.relation(reader)?,
            tag @ (b'I' | b'U' | b'D') => self.change(tag, reader, whole)?,
            b'T' => {
                let (count, _) = (reader.int()?, reader.byte()?);
                for _ in 0..count {
                    self.open.as_mut()?.rewrite(reader.int()?);
                }
            }
            b'M' => {
                let (transactional, _) = (reader.byte()? & 1 == 1, reader.long()?);
                if transactional && reader.text() == Some(b"pglarder") {
                    let note = reader.int().and_then(|len| reader.take(len as usize));
                    self.open.as_mut()?.take_note(note);
                }
            }
            b'O' | b'Y' => {}
            _ => return None,
        }
        Some(())
    }

    fn relation(&mut self, reader: &mut Reader<'_>) -> Option<()> {
        let (oid, _, _, _) = (reader.int()?, reader.text()?, reader.text()?, reader.byte()?);
        let columns = (0..reader.short()?)
            .map(|_| {
                let (flags, name, _) = (reader.byte()?, reader.text()?, reader.long()?);
                Some(Attribute { name: name.into(), in_key: flags & 1 == 1 })
            })
            .collect::<Option<_>>()?;
        let relation = Relation { oid, columns };
        if self.relations.get(&oid).is_none_or(|known| **known != relation) {
            if self.relations.len() >= MAX_RELATIONS {
                self.relations.clear();
            }
            self.relations.insert(oid, Arc::new(relation));
        }
        Some(())
    }

    fn change(&mut self, tag: u8, reader: &mut Reader<'_>, whole: bool) -> Option<()> {
        let (oid, transaction) = (reader.int()?, self.open.as_mut()?);
        let Some(relation) = self.relations.get(&oid).filter(|_| whole && !transaction.rewritten.contains(&oid)) else {
            transaction.rewrite(oid);
            return Some(());
        };
        let old = match (tag, reader.byte()?) {
            (b'I', b'N') => Old::None,
            (b'U', b'N') => Old::SameKey,
            (b'U' | b'D', b'K') => Old::Key(reader.row()?),
            (b'U' | b'D', b'O') => Old::Full(reader.row()?),
            _ => return None,
        };
        if tag == b'U' && !matches!(old, Old::SameKey) && reader.byte()? != b'N' {
            return None;
        }
        let new = if tag == b'D' { None } else { Some(reader.row()?) };
        let change = Change { relation: Arc::clone(relation), message: reader.message.into(), old, new };
        transaction.weight += change.weight();
        transaction.changes.push(change);
        if transaction.weight > MAX_TRANSACTION {
            transaction.collapse();
        }
        Some(())
    }
}

impl Transaction {
    fn rewrite(&mut self, relation: u32) {
        if self.rewritten.len() < MAX_RELATIONS {
            self.rewritten.insert(relation);
        } else {
            self.ddl = true;
        }
    }

    /// Our event trigger's message. An empty one only forces the log out.
    fn take_note(&mut self, note: Option<&[u8]>) {
        let refreshed = note.and_then(|note| str::from_utf8(note.strip_prefix(b"refresh ")?).ok()?.parse().ok());
        match refreshed {
            Some(view) => self.rewrite(view),
            None => self.ddl |= note != Some(b""),
        }
    }
}
