//! Tells which spilled items have turned hot: those that are read a few times in short order.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::Spot;

const HOT_READS: u32 = 4;
const MAX_PLACES: usize = 1 << 17;

/// Each place has a tag, above two bits that count its reads.
#[derive(Default)]
pub struct Heat(OnceLock<Box<[AtomicU32]>>);

impl Heat {
    /// Notes a read. Only a small share of the `spilled` items is remembered, so that even reads of
    /// them all bring few back.
    pub fn is_hot(&self, spot: Spot, spilled: usize, now: u32) -> bool {
        let places = self.0.get_or_init(|| (0..MAX_PLACES).map(|_| AtomicU32::new(0)).collect());
        // The time parts two items that share a place.
        let hash = xxh3_64_with_seed(&spot.encode(), (now / 16).into());
        let place =
            &places[hash as usize % (spilled / 32).next_power_of_two().clamp(1024, MAX_PLACES)];
        let (tag, old) = ((hash >> 32) as u32 & !3, place.load(Relaxed));
        let reads = if old & !3 == tag { (old & 3) + 1 } else { 1 };
        place.store(if reads < HOT_READS { tag | reads } else { 0 }, Relaxed);
        reads >= HOT_READS
    }
}
