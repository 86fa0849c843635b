//! A memory of the keys that were evicted lately. One that is stored again was wanted after all.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::index::KeyHash;
use crate::log::Log;

/// The share of the memory that it takes, from the first eviction on.
const SHARE: usize = 256;

/// Each place holds a tag of the last key that came to it.
#[derive(Default)]
pub struct Ghosts(OnceLock<Box<[AtomicU16]>>);

impl Ghosts {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.get().map_or(0, |tags| size_of_val(&**tags))
    }

    /// For one thread only. If the pool cannot spare the memory now, a later call will do.
    pub fn allocate(&self, log: &Log) {
        let (seglets, seglet_len) = (log.geometry().seglets / SHARE, log.arena().seglet_len());
        if self.0.get().is_none() && seglets > 0 && log.pool().withhold(seglets) {
            self.0
                .get_or_init(|| (0..seglets * seglet_len / 2).map(|_| AtomicU16::new(0)).collect());
        }
    }

    #[inline]
    fn place(&self, hash: KeyHash) -> Option<(&AtomicU16, u16)> {
        let tags = self.0.get()?;
        let at = (u64::from(hash.0 as u32) * tags.len() as u64) >> 32;
        Some((&tags[at as usize], (hash.0 >> 32) as u16 | 1))
    }

    pub fn add(&self, hash: KeyHash) {
        self.place(hash).inspect(|(place, tag)| place.store(*tag, Relaxed));
    }

    #[inline]
    pub fn has(&self, hash: KeyHash) -> bool {
        self.place(hash).is_some_and(|(place, tag)| place.load(Relaxed) == tag)
    }
}
