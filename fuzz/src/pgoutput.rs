//! The change stream's messages. In the input, each comes after one byte that gives its length.

use std::collections::BTreeSet;

use pglarder_upstream::{Cell, Change, Decoder, Side, Transaction};

use crate::frames::length;

/// A change's type and relation.
const HEAD: usize = 5;

pub fn check(mut data: &[u8]) {
    // The second decoder gets only the head of each change, as if all were too large to keep.
    let (mut decoder, mut of_heads) = (Decoder::default(), Decoder::default());
    let mut changes = Vec::new();
    while let Some(message) = data.split_off_first().and_then(|len| data.split_off(..usize::from(*len))) {
        let Ok(committed) = decoder.push(message, true) else { return };
        let is_change = matches!(message[0], b'I' | b'U' | b'D');
        changes.extend(is_change.then_some(message));
        let coarse = of_heads.push(if is_change { &message[..HEAD] } else { message }, !is_change).expect("a head");
        assert_eq!(committed.as_ref().map(summary), coarse.as_ref().map(summary));
        if let Some(transaction) = committed {
            check_transaction(transaction, &std::mem::take(&mut changes));
        }
    }
}

fn summary(transaction: &Transaction) -> (u32, u64, bool, BTreeSet<u32>) {
    let tables = transaction.changes.iter().map(|change| change.relation.oid).chain(transaction.rewritten.clone());
    (transaction.id, transaction.end.0, transaction.ddl, tables.collect())
}

fn check_transaction(mut transaction: Transaction, messages: &[&[u8]]) {
    let before = summary(&transaction);
    let (.., tables) = &before;
    assert!(messages.iter().all(|message| tables.iter().any(|oid| oid.to_be_bytes() == message[1..HEAD])));
    if transaction.rewritten.is_empty() {
        assert_eq!(transaction.changes.len(), messages.len());
        transaction.changes.iter().zip(messages).for_each(|(change, message)| check_change(change, message));
    }
    transaction.collapse();
    assert_eq!(summary(&transaction), before);
}

fn check_change(change: &Change, message: &[u8]) {
    let sides: &[Side] = match message[0] {
        b'I' => &[Side::New],
        b'D' => &[Side::Old],
        _ => &[Side::Old, Side::New],
    };
    assert_eq!(change.sides().collect::<Vec<_>>(), sides);

    let columns = 0..usize::from(u16::from_be_bytes([message[HEAD + 1], message[HEAD + 2]]));
    let cells = |side| columns.clone().map(move |column| change.cell(side, Some(column)));
    // The first row encodes back to its bytes, unless it is only a key.
    if message[HEAD] != b'K' {
        let row: Vec<_> = cells(if message[HEAD] == b'O' { Side::Old } else { Side::New }).flat_map(encode).collect();
        assert!(message[HEAD + 3..].starts_with(&row));
    }
    for (column, (old, new)) in cells(Side::Old).zip(cells(Side::New)).enumerate() {
        assert!(change.touches(&[Some(column)]) || (sides.len() == 2 && old == new));
    }
}

fn encode(cell: Cell<'_>) -> Vec<u8> {
    match cell {
        Cell::Known(text) => [b"t", &length(text, 0)[..], text].concat(),
        Cell::Null => b"n".to_vec(),
        Cell::Unknown => b"u".to_vec(),
    }
}
