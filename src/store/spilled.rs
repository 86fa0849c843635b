//! Where spilled values lie, which spilled segments are in use, and the values that a batch has read.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use rkyv::{Archive, Deserialize, Serialize};
use rustc_hash::FxHashMap;

use crate::log::Header;

/// Names a spilled segment, on every node. It is drawn at random.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct SpillId(pub u64);

impl fmt::Display for SpillId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The place of an entry in a spilled segment: the value of a stub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Spot {
    pub segment: SpillId,
    /// From the top: 24 bits of offset, 23 of the value's length, 17 of the header's and key's.
    extent: u64,
}

impl Spot {
    pub const LEN: usize = 16;

    pub fn new(segment: SpillId, offset: usize, header: &Header) -> Self {
        assert!(offset < 1 << 24);
        let (value_len, rest_len) = (u64::from(header.value_len), header.key_range().end as u64);
        Self { segment, extent: (offset as u64) << 40 | value_len << 17 | rest_len }
    }

    pub fn value_len(self) -> u32 {
        (self.extent >> 17) as u32 & ((1 << 23) - 1)
    }

    /// Of the whole entry, in the file.
    pub fn range(self) -> Range<u32> {
        let offset = (self.extent >> 40) as u32;
        offset..offset + self.value_len() + (self.extent as u32 & ((1 << 17) - 1))
    }

    pub fn encode(self) -> [u8; Self::LEN] {
        (u128::from(self.extent) << 64 | u128::from(self.segment.0)).to_le_bytes()
    }

    pub fn decode(mut value: &[u8]) -> Self {
        Self { segment: SpillId(value.get_u64_le()), extent: value.get_u64_le() }
    }
}

#[derive(Default)]
struct Row {
    /// The length of the entries that stubs point at.
    live_bytes: usize,
    /// Its stubs are still to come.
    is_new: bool,
    changes: u64,
}

impl Row {
    fn is_live(&self) -> bool {
        self.live_bytes > 0 || self.is_new
    }
}

/// The spilled segments that this store's memory points at, or its durable log may.
#[derive(Default)]
pub struct SpilledSegments {
    rows: Mutex<BTreeMap<SpillId, Row>>,
    stubs: AtomicUsize,
    stub_bytes: AtomicUsize,
}

/// Segments that nothing in memory pointed at, at one moment.
pub struct Unused(Vec<(SpillId, u64)>);

impl Unused {
    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl SpilledSegments {
    /// `sign` is 1 for a stub that comes, and -1 for one that goes.
    pub(super) fn count(&self, spot: Spot, stub_len: usize, sign: isize) {
        self.stubs.fetch_add(sign as usize, Relaxed);
        self.stub_bytes.fetch_add((sign * stub_len as isize) as usize, Relaxed);
        let mut rows = self.rows.lock();
        let row = rows.entry(spot.segment).or_default();
        row.live_bytes = row.live_bytes.strict_add_signed(sign * spot.range().len() as isize);
        row.changes += 1;
    }

    pub fn stubs(&self) -> usize {
        self.stubs.load(Relaxed)
    }

    pub fn stub_bytes(&self) -> usize {
        self.stub_bytes.load(Relaxed)
    }

    /// Lists a segment. While `is_new`, it counts as live with no stub.
    pub fn list(&self, id: SpillId, is_new: bool) {
        self.rows.lock().entry(id).or_default().is_new = is_new;
    }

    pub fn is_listed(&self, id: SpillId) -> bool {
        self.rows.lock().contains_key(&id)
    }

    pub fn is_live(&self, id: SpillId) -> bool {
        self.rows.lock().get(&id).is_some_and(Row::is_live)
    }

    pub fn listed(&self) -> Vec<SpillId> {
        self.rows.lock().keys().copied().collect()
    }

    /// The live bytes of each finished segment that has any.
    pub fn usage(&self) -> Vec<(usize, SpillId)> {
        let rows = self.rows.lock();
        let finished = rows.iter().filter(|(_, row)| row.is_live() && !row.is_new);
        finished.map(|(&id, row)| (row.live_bytes, id)).collect()
    }

    pub fn unused(&self) -> Unused {
        let rows = self.rows.lock();
        Unused(
            rows.iter()
                .filter(|(_, row)| !row.is_live())
                .map(|(&id, row)| (id, row.changes))
                .collect(),
        )
    }

    /// For when nothing stored can bring their stubs back. One that has had a stub since stays.
    pub fn release(&self, Unused(unused): Unused) {
        let mut rows = self.rows.lock();
        for (id, changes) in unused {
            if rows.get(&id).is_some_and(|row| row.changes == changes && !row.is_live()) {
                rows.remove(&id);
            }
        }
    }
}

/// What a batch has of spilled entries. These never change, so a command that runs again after the
/// read finds the right one by whatever its key's stub says then.
#[derive(Default)]
pub struct Fetched {
    pub(super) wanted: Vec<Spot>,
    /// Checked entries; none for one that could not be read.
    pub(super) entries: FxHashMap<Spot, Option<Bytes>>,
}

impl Fetched {
    #[inline]
    pub fn is_wanting(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Drops what was read, and returns what is to be read next.
    pub fn take_wanted(&mut self) -> Vec<Spot> {
        self.clear();
        std::mem::take(&mut self.wanted)
    }

    pub fn insert(&mut self, spot: Spot, entry: Option<Bytes>) {
        self.entries.insert(spot, entry);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
