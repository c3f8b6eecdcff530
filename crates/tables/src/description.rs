//! Makes the cache database's description of a result into the upstream's.

use std::collections::HashMap;

use pglarder_wire::frame;

/// Only built-in types have the same number on every server.
const FIRST_LOCAL_TYPE: u32 = 10_000;
/// In binary, a record names its fields' types by number.
const RECORDS: [u32; 2] = [2249, 2287];

/// For each local table, the upstream's table and its columns' numbers.
pub(crate) type Origins = HashMap<u32, (u32, Vec<i16>)>;

/// Rewrites the row description among these frames. `None` if it cannot be made the upstream's.
pub(crate) fn translate(mut frames: &mut [u8], origins: &Origins) -> Option<()> {
    while let Some(header) = frame::header(frames).ok()? {
        let (message, rest) = frames.split_at_mut_checked(header.len)?;
        match header.tag {
            b'T' => return columns(message.get_mut(frame::HEADER_LEN + 2..)?, origins),
            b't' => frames = rest,
            _ => break,
        }
    }
    Some(())
}

fn columns(mut fields: &mut [u8], origins: &Origins) -> Option<()> {
    while !fields.is_empty() {
        let name = fields.iter().position(|byte| *byte == 0)?;
        let (table, rest) = fields.get_mut(name + 1..)?.split_first_chunk_mut::<4>()?;
        let (column, rest) = rest.split_first_chunk_mut::<2>()?;
        let (type_oid, rest) = rest.split_first_chunk_mut::<4>()?;
        let ([.., binary], rest) = rest.split_first_chunk_mut::<8>()?;
        let type_oid = u32::from_be_bytes(*type_oid);
        if type_oid >= FIRST_LOCAL_TYPE || (*binary == 1 && RECORDS.contains(&type_oid)) {
            return None;
        }
        if *table != [0; 4] {
            let (oid, numbers) = origins.get(&u32::from_be_bytes(*table))?;
            *column = numbers.get(usize::from(u16::from_be_bytes(*column)).checked_sub(1)?)?.to_be_bytes();
            *table = oid.to_be_bytes();
        }
        fields = rest;
    }
    Some(())
}
