//! The index of a replica, which lets a recovery fetch one key without reading the rest.
//!
//! It is one entry, written behind a closed replica's bytes. It is never synced: one that is missing
//! or damaged is built again.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

use crate::index::{KeyHash, Seed};
use crate::log::{Draft, Entries, Entry, Header, Kind, Version};
use crate::store::Ticket;

/// A reference is the top half of a hash, then this bit, then the entry's offset.
const OF_ELEMENT: u64 = 1 << 31;

pub struct ReplicaIndex {
    /// How many of the replica's bytes it covers.
    pub len: usize,
    /// Each router's highest number among the completion records.
    tickets: Vec<Ticket>,
    references: Bytes,
}

/// Of two entries with one key, replay keeps the one for which this is greater.
pub fn rank(header: &Header) -> (Version, bool) {
    (header.version, header.kind.is_tombstone())
}

fn group(hash: KeyHash, elements: bool) -> u64 {
    (hash.0 >> 32 << 32) | (OF_ELEMENT * u64::from(elements))
}

impl ReplicaIndex {
    /// The encoded index of `bytes`, or the offset of damage.
    pub fn build(bytes: &[u8], seed: Seed) -> Result<Vec<u8>, usize> {
        let (mut references, mut tickets, mut offset) = (Vec::new(), BTreeMap::new(), 0);
        for entry in Entries::new(bytes) {
            let kind = entry.header.kind;
            if kind.is_keyed() {
                references.push(
                    group(seed.hash_of(kind, entry.key()), kind.is_of_element()) | offset as u64,
                );
            } else if kind == Kind::Completion {
                let Ticket { router, number } = Ticket::of(entry);
                let highest = tickets.entry(router).or_insert(0);
                *highest = number.max(*highest);
            }
            offset += entry.bytes.len();
        }
        if offset < bytes.len() {
            return Err(offset);
        }
        references.sort_unstable();
        // A hot key must cost a lookup one read, so only its latest entry is listed.
        let entry = |reference: u64| {
            let bytes = &bytes[(reference % OF_ELEMENT) as usize..];
            Entry { header: Header::parse(bytes).expect("it was checked"), bytes }
        };
        references.dedup_by(|later, kept| {
            let same = *later / OF_ELEMENT == *kept / OF_ELEMENT
                && entry(*later).key() == entry(*kept).key();
            if same && rank(&entry(*later).header) > rank(&entry(*kept).header) {
                *kept = *later;
            }
            same
        });
        let mut value = Vec::with_capacity(8 * references.len() + 256);
        value.put_u32_le(tickets.len() as u32);
        let words = tickets.into_iter().flat_map(<[u64; 2]>::from).chain(references);
        words.for_each(|word| value.put_u64_le(word));
        Ok(Draft::new(Kind::Index, Version(bytes.len() as u64), &[], &value).to_vec())
    }

    pub fn decode(bytes: Bytes) -> Option<Self> {
        let entry = Entry::verify(&bytes).filter(|entry| entry.header.kind == Kind::Index)?;
        let mut value = entry.value();
        let tickets = (0..value.try_get_u32_le().ok()?)
            .map(|_| {
                Some(Ticket {
                    router: value.try_get_u64_le().ok()?,
                    number: value.try_get_u64_le().ok()?,
                })
            })
            .collect::<Option<_>>()?;
        Some(Self {
            len: entry.header.version.0 as usize,
            tickets,
            references: bytes.slice_ref(value),
        })
    }

    /// The offsets of the entries that may have this hash: of items and their tombstones, or of
    /// elements and theirs.
    pub fn offsets(&self, hash: KeyHash, elements: bool) -> impl Iterator<Item = usize> {
        let (references, first) = (self.references.as_chunks().0, group(hash, elements));
        let start = references.partition_point(|word| u64::from_le_bytes(*word) < first);
        let offsets = references[start..].iter().map(move |word| u64::from_le_bytes(*word) - first);
        offsets.take_while(|&offset| offset < OF_ELEMENT).map(|offset| offset as usize)
    }

    pub fn has_completion(&self, is_needed: impl Fn(Ticket) -> bool) -> bool {
        self.tickets.iter().copied().any(is_needed)
    }
}
