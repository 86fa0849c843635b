//! Picks from a replica's bytes what a recovery asks for, checking every entry on the way.

use super::file::Status;
use crate::index::Seed;
use crate::log::{Entries, Kind};
use crate::transport::{Part, Stage};

/// The entries asked for and the length that they were taken from, or the offset of damage.
pub fn extract(
    bytes: &[u8],
    status: Status,
    part: &Part,
    seed: Seed,
) -> Result<(Vec<u8>, usize), usize> {
    let promised = status.len as usize;
    let bytes = if status.closed { &bytes[..promised.min(bytes.len())] } else { bytes };
    match part {
        Part::Records { salvage } => {
            // Only an open head can be torn. The cleaner copies entries apart from their commands.
            let len = if status.closed {
                Entries::new(bytes).map(|entry| entry.bytes.len()).sum()
            } else {
                Entries::committed_len(bytes)
            };
            if len < promised && !salvage {
                return Err(len);
            }
            let records: Vec<_> =
                Entries::new(&bytes[..len]).filter(|entry| entry.key().is_empty()).collect();
            let last = |kind| records.iter().rfind(|entry| entry.header.kind == kind);
            let latest = [Kind::Digest, Kind::Flush].into_iter().filter_map(last);
            Ok((latest.flat_map(|entry| entry.bytes).copied().collect(), len))
        }
        Part::Entries { stage, slots, len } => {
            let len = len.map_or(promised, |len| len as usize);
            let (mut entries, mut picked) =
                (Entries::new(&bytes[..len.min(bytes.len())]), Vec::new());
            for entry in &mut entries {
                let kind = entry.header.kind;
                let is_due = match stage {
                    Stage::Tombstones => kind.is_tombstone(),
                    Stage::Items => kind == Kind::Item,
                    Stage::Elements => kind == Kind::Element,
                };
                if is_due && slots.contains(seed.hash_of(kind, entry.key()).slot()) {
                    picked.extend_from_slice(entry.bytes);
                }
            }
            if entries.offset() < len { Err(entries.offset()) } else { Ok((picked, len)) }
        }
    }
}
