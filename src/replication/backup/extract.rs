//! Picks from a replica's bytes what a recovery asks for, checking every entry on the way.

use super::file::Status;
use crate::index::Seed;
use crate::log::{Entries, Entry, Kind};
use crate::store::Ticket;
use crate::transport::{Part, Stage};

/// Whether a router could still ask for this record. Those that `floors` lacks are dead.
pub fn is_needed(ticket: Ticket, floors: &[(u64, u64)]) -> bool {
    floors.iter().any(|&(router, floor)| router == ticket.router && ticket.number >= floor)
}

/// The entries asked for and the length that they were taken from, or the offset of damage.
/// With `len`, exactly so many bytes count, whatever the replica promises.
pub fn extract(
    bytes: &[u8],
    status: Status,
    len: Option<u32>,
    part: &Part,
    seed: Seed,
) -> Result<(Vec<u8>, usize), usize> {
    let promised = len.unwrap_or(status.len) as usize;
    let sound = &bytes[..promised.min(bytes.len())];
    let pick = |wanted: &dyn Fn(Entry<'_>) -> bool| {
        let (mut entries, mut picked) = (Entries::new(sound), Vec::new());
        entries
            .by_ref()
            .filter(|&entry| wanted(entry))
            .for_each(|entry| picked.extend_from_slice(entry.bytes));
        if entries.offset() < promised { Err(entries.offset()) } else { Ok((picked, promised)) }
    };
    let hash = |entry: Entry<'_>| seed.hash_of(entry.header.kind, entry.key());
    match part {
        Part::Records { salvage } => {
            // Only an open head can be torn. The cleaner copies entries apart from their commands.
            let is_open = !status.closed && len.is_none();
            let mut entries =
                Entries::new(if is_open { &bytes[..Entries::committed_len(bytes)] } else { sound });
            let mut latest: [&[u8]; 2] = [&[]; 2];
            for entry in &mut entries {
                match entry.header.kind {
                    Kind::Digest => latest[0] = entry.bytes,
                    Kind::Flush => latest[1] = entry.bytes,
                    _ => {}
                }
            }
            let end = entries.offset();
            if end < promised && !salvage { Err(end) } else { Ok((latest.concat(), end)) }
        }
        Part::Entries { stage, slots } => pick(&|entry| {
            let is_due = match stage {
                Stage::Tombstones => entry.header.kind.is_tombstone(),
                Stage::Items => entry.header.kind == Kind::Item,
                Stage::Elements => entry.header.kind == Kind::Element,
            };
            is_due && slots.contains(hash(entry).slot())
        }),
        Part::Completions { slots, floors } => pick(&|entry| {
            entry.header.kind == Kind::Completion
                && is_needed(Ticket::of(entry), floors)
                && slots.contains(hash(entry).slot())
        }),
        Part::Elements(hashes) => pick(&|entry| {
            entry.header.kind.is_of_element() && hashes.binary_search(&hash(entry)).is_ok()
        }),
        Part::FirstEntry => unreachable!("it is read without the rest of the replica"),
        Part::Tail { from } => {
            pick(&|_| false)?;
            Ok((sound.get(*from as usize..).unwrap_or_default().to_vec(), promised))
        }
    }
}
