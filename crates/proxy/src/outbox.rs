//! Bytes on their way to the client.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use pglarder_store::Entry;

/// A shorter result costs less to copy than to write from where it lies.
const COPY_UP_TO: usize = 2048;

struct Stored(Arc<Entry>);

impl AsRef<[u8]> for Stored {
    fn as_ref(&self) -> &[u8] {
        self.0.reply()
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    parts: VecDeque<Bytes>,
    parts_len: usize,
    /// Follows the parts. Messages are appended here.
    pub(crate) tail: BytesMut,
}

impl Outbox {
    pub(crate) fn len(&self) -> usize {
        self.parts_len + self.tail.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn push_entry(&mut self, entry: Arc<Entry>) {
        if entry.reply().len() <= COPY_UP_TO {
            self.tail.extend_from_slice(entry.reply());
        } else {
            self.push(Bytes::from_owner(Stored(entry)));
        }
    }

    pub(crate) fn append(&mut self, other: Self) {
        other.parts.into_iter().for_each(|part| self.push(part));
        self.tail.extend_from_slice(&other.tail);
    }

    pub(crate) fn push(&mut self, bytes: Bytes) {
        self.parts_len += self.tail.len() + bytes.len();
        self.parts.extend([self.tail.split().freeze(), bytes].into_iter().filter(|part| !part.is_empty()));
    }

    /// Fills the slices with what comes first, and says how many it used.
    pub(crate) fn slices<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let parts = self.parts.iter().map(|part| &part[..]).chain([&self.tail[..]]).filter(|part| !part.is_empty());
        slices.iter_mut().zip(parts).map(|(slice, part)| *slice = IoSlice::new(part)).count()
    }

    pub(crate) fn advance(&mut self, mut written: usize) {
        while let Some(part) = self.parts.front_mut() {
            let taken = written.min(part.len());
            part.advance(taken);
            (written, self.parts_len) = (written - taken, self.parts_len - taken);
            if !part.is_empty() {
                return;
            }
            self.parts.pop_front();
        }
        self.tail.advance(written.min(self.tail.len()));
    }
}
