//! How a master's memory is divided among data, slack and reserves.

use super::Digest;

/// Room in each head for the entry that is repeated behind the digest, and then some.
const STANDING_LEN: usize = 16 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub segment_len: usize,
    pub seglet_len: usize,
    /// All seglets: log, index and reserves.
    pub seglets: usize,
}

impl Geometry {
    pub fn new(memory: usize, segment_len: usize) -> Self {
        let seglet_len = segment_len / 128;
        Self { segment_len, seglet_len, seglets: memory / seglet_len }
    }

    pub fn memory(&self) -> usize {
        self.seglets * self.seglet_len
    }

    pub fn seglets_per_segment(&self) -> usize {
        self.segment_len / self.seglet_len
    }

    /// How many whole segments the memory holds.
    pub fn segments(&self) -> usize {
        self.seglets / self.seglets_per_segment()
    }

    /// Seglets that only the cleaner may take: a segment's worth, and more where memory is plenty.
    pub fn cleaner_reserve(&self) -> usize {
        self.seglets_per_segment() * (self.segments() / 64).clamp(1, 8)
    }

    /// The seglets of one head that holds only a digest.
    pub fn emergency_head(&self) -> usize {
        (Digest::encoded_len(4 * self.segments() + 64) + STANDING_LEN).div_ceil(self.seglet_len)
    }

    /// The seglets that clients' data and the index may occupy.
    pub fn usable_seglets(&self) -> usize {
        self.seglets - self.cleaner_reserve() - 2 * self.emergency_head()
    }

    /// Usable bytes that live data may not fill. It exceeds what can hide from the cleaner in
    /// part-filled seglets and crumbs of garbage, so a waiting writer can always be served.
    pub fn slack(&self) -> usize {
        (self.usable_seglets() / 25 + 4) * self.seglet_len
    }

    /// The limit on live entries and the index together.
    pub fn capacity(&self) -> usize {
        self.usable_seglets() * self.seglet_len - self.slack()
    }
}
