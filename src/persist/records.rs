//! The entries that only files have: marks, index blocks and seals. See docs/formats.md.

use bytes::{Buf, BufMut};

use crate::index::{KeyHash, Seed};
use crate::log::{Digest, Draft, Entry, FIXED_LEN, Kind, Version, skew};
use crate::store::{FlushState, Store};

pub const REFS_PER_BLOCK: usize = 128;
pub const BLOCK_LEN: usize = FIXED_LEN + 8 * REFS_PER_BLOCK;

/// The top half of a key's hash, above the offset of its entry in a run. Sorts by both.
pub fn reference(hash: KeyHash, offset: u64) -> u64 {
    hash.0 & !0xffff_ffff | u64::from(u32::try_from(offset).expect("a run is a few segments long"))
}

/// What replay needs besides the items.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub version_ceiling: Version,
    /// The latest flush entry, if any.
    pub flush: Vec<u8>,
}

impl Standing {
    pub fn flushes(&self) -> FlushState {
        Entry::verify(&self.flush).and_then(FlushState::decode).unwrap_or_default()
    }

    pub fn observe(&mut self, entry: Entry<'_>) {
        match entry.header.kind {
            Kind::Digest => {
                self.version_ceiling = Digest::decode(entry)
                    .map_or(self.version_ceiling, |digest| digest.version_ceiling)
            }
            Kind::Flush => self.flush = entry.bytes.to_vec(),
            _ => {}
        }
    }
}

/// The store as it was at some moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gauges {
    /// What counts against the capacity.
    pub used_bytes: u64,
    pub items: u64,
    /// The log's clock, and the wall clock.
    pub time: u32,
    pub wall: u32,
}

impl Gauges {
    pub fn skew(&self) -> i64 {
        skew(self.time, self.wall)
    }

    pub fn of(store: &Store) -> Self {
        let (used_bytes, items) =
            (store.used_or_promised() as u64, store.index.expected_len() as u64);
        Self {
            used_bytes,
            items,
            time: store.log.now(),
            wall: store.log.clock().wall().as_secs() as u32,
        }
    }
}

/// Written after a sync: all before it is on disk, so a bad entry there is damage and no torn tail.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub at: u64,
    pub last_seal: u64,
    pub gauges: Gauges,
}

impl Mark {
    pub const LEN: usize = FIXED_LEN + 40;

    /// The version is a secret of the data set, so that no client's value can pass for a mark.
    pub fn encode(&self, seed: Seed) -> Vec<u8> {
        let (mut value, gauges) = (Vec::new(), &self.gauges);
        [self.at, self.last_seal, gauges.used_bytes, gauges.items]
            .into_iter()
            .for_each(|field| value.put_u64_le(field));
        [gauges.time, gauges.wall].into_iter().for_each(|field| value.put_u32_le(field));
        Draft::new(Kind::Mark, Version(seed.0 >> 8), &[], &value).to_vec()
    }

    /// The last mark in `bytes`, which lie at `start` in their file.
    pub fn last_in(bytes: &[u8], start: u64, seed: Seed) -> Option<Self> {
        let sample = Self { at: 0, last_seal: 0, gauges: Gauges::default() }.encode(seed);
        memchr::memmem::rfind_iter(bytes, &sample[4..FIXED_LEN]).find_map(|found| {
            let offset = found.checked_sub(4)?;
            let mark = Self::decode(Entry::verify(&bytes[offset..])?, seed)?;
            (mark.at == start + offset as u64).then_some(mark)
        })
    }

    /// None unless the entry is a mark of this data set.
    pub fn decode(entry: Entry<'_>, seed: Seed) -> Option<Self> {
        let is_mark = entry.header.kind == Kind::Mark
            && entry.header.version == Version(seed.0 >> 8)
            && entry.bytes.len() == Self::LEN;
        let mut value = is_mark.then(|| entry.value())?;
        let [at, last_seal, used_bytes, items] = [(); 4].map(|()| value.get_u64_le());
        let gauges =
            Gauges { used_bytes, items, time: value.get_u32_le(), wall: value.get_u32_le() };
        Some(Self { at, last_seal, gauges })
    }
}

/// Ends a run: its entries lie from `start` to `index_at`, and then its index blocks.
#[derive(Clone, Debug)]
pub struct Seal {
    /// 0 in a file's first seal.
    pub previous: u64,
    pub start: u64,
    pub index_at: u64,
    /// The top half of each block's first reference.
    pub fences: Vec<u32>,
    pub standing: Standing,
}

impl Seal {
    pub fn encode(&self) -> Vec<u8> {
        let mut value = Vec::new();
        [self.previous, self.start, self.index_at]
            .into_iter()
            .for_each(|field| value.put_u64_le(field));
        value.put_u32_le(self.fences.len() as u32);
        self.fences.iter().for_each(|&fence| value.put_u32_le(fence));
        value.put_slice(&self.standing.flush);
        Draft::new(Kind::Seal, self.standing.version_ceiling, &[], &value).to_vec()
    }

    pub fn decode(entry: Entry<'_>) -> Option<Self> {
        let mut value = Some(entry.value())
            .filter(|value| entry.header.kind == Kind::Seal && value.len() >= 28)?;
        let [previous, start, index_at] = [(); 3].map(|()| value.get_u64_le());
        let fences =
            (0..value.get_u32_le()).map(|_| value.try_get_u32_le().ok()).collect::<Option<_>>()?;
        let standing = Standing { version_ceiling: entry.header.version, flush: value.to_vec() };
        Some(Self { previous, start, index_at, fences, standing })
    }
}
