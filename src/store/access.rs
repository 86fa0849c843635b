//! When an item was last used, roughly. Entries have no room for that, and only `mg l` and `me` ask.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::index::KeyHash;
use crate::log::Version;

const READS: usize = 1 << 16;
const MAX_MOMENTS: usize = 4096;

pub(super) struct Accesses {
    /// The log's latest version at some moments. The older, the further apart.
    moments: Mutex<Vec<(Version, u32)>>,
    /// The top of a hash, above the time of a read. Kept from the first question on.
    reads: OnceLock<Box<[AtomicU64]>>,
}

impl Accesses {
    pub fn new(now: u32) -> Self {
        Self { moments: Mutex::new(vec![(Version::default(), now)]), reads: OnceLock::new() }
    }

    pub fn tick(&self, now: u32, latest: impl FnOnce() -> Version) {
        if self.moments.lock().last().is_some_and(|(_, time)| *time == now) {
            return;
        }
        let (latest, mut moments) = (latest(), self.moments.lock());
        if moments.len() > 1 {
            moments.pop_if(|(version, _)| *version == latest);
        }
        moments.push((latest, now));
        if moments.len() > MAX_MOMENTS {
            let mut numbers = 0..;
            moments.retain(|_| numbers.next().is_some_and(|n| n % 2 == 0 || n > MAX_MOMENTS / 2));
        }
    }

    #[inline]
    pub fn note_if_watched(&self, hash: KeyHash, now: u32) {
        if let Some(reads) = self.reads.get() {
            reads[hash.0 as usize % READS].store(hash.0 >> 32 << 32 | u64::from(now), Relaxed);
        }
    }

    /// Seconds since the item was written, or since a read that is still remembered.
    pub fn idle(&self, hash: KeyHash, version: Version, now: u32) -> u32 {
        let reads = self.reads.get_or_init(|| (0..READS).map(|_| AtomicU64::new(0)).collect());
        let read = reads[hash.0 as usize % READS].load(Relaxed);
        let read = if read >> 32 == hash.0 >> 32 { read as u32 } else { 0 };
        let moments = self.moments.lock();
        let after = moments.partition_point(|(latest, _)| *latest < version);
        let written = if after == moments.len() { now } else { moments[after.saturating_sub(1)].1 };
        now.saturating_sub(read.max(written))
    }
}
