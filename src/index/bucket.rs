//! A bucket: one cache line with seven references into the log and a link to an overflow bucket.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::KeyHash;
use crate::log::{Address, Arena};

pub const BUCKET_LEN: usize = 64;
pub const CELLS: usize = 7;

/// From the top: 20 bits of tag, 1 that marks the word as used, 2 that count recent uses, 1 that says
/// that a client has read the item, 40 of address.
const USED: u64 = 1 << 43;
pub const FETCHED: u64 = 1 << Address::BITS;
pub const USE: u64 = FETCHED << 1;
pub const USES: u64 = 3 * USE;
const TAG_SHIFT: u32 = 44;

/// The bits above the address that a reference to a key with this hash has.
#[inline]
pub fn tag(hash: KeyHash) -> u64 {
    (hash.0 >> 32) << TAG_SHIFT | USED
}

#[inline]
pub fn address(word: u64) -> Address {
    Address(word & ((1 << Address::BITS) - 1))
}

#[derive(Clone, Copy)]
pub struct Bucket<'a> {
    arena: &'a Arena,
    pub at: Address,
    line: &'a [AtomicU64; 8],
}

impl<'a> Bucket<'a> {
    #[inline]
    pub fn new(arena: &'a Arena, at: Address) -> Self {
        Self { arena, at, line: arena.line(at) }
    }

    pub fn clear(self) {
        self.line.iter().for_each(|word| word.store(0, Release));
    }

    #[inline]
    pub fn next(self) -> Option<Self> {
        let word = self.line[CELLS].load(Acquire);
        (word != 0).then(|| Self::new(self.arena, address(word)))
    }

    pub fn link(self, next: Option<Self>) {
        self.line[CELLS].store(next.map_or(0, |next| next.at.0 | USED), Release);
    }

    /// This bucket and its overflow buckets.
    pub fn chain(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |bucket| bucket.next())
    }

    pub fn own_cells(self) -> &'a [AtomicU64] {
        &self.line[..CELLS]
    }

    /// Every cell of the chain.
    pub fn cells(self) -> impl Iterator<Item = &'a AtomicU64> {
        self.chain().flat_map(Self::own_cells)
    }

    /// Offers `check` each reference of the chain whose upper bits are `tag`; 0 finds vacancies.
    #[inline(always)]
    pub fn find<T>(
        mut self,
        tag: u64,
        mut check: impl FnMut(Address) -> Option<T>,
    ) -> Option<(&'a AtomicU64, T)> {
        loop {
            // Gathered without branches: which cell matches is as good as random.
            let mut matches = 0_u32;
            for (i, cell) in self.own_cells().iter().enumerate() {
                matches |= u32::from(cell.load(Acquire) ^ tag < USED) << i;
            }
            while matches != 0 {
                let cell = &self.line[matches.trailing_zeros() as usize % 8];
                let word = cell.load(Acquire);
                if word ^ tag < USED
                    && let Some(found) = check(address(word))
                {
                    return Some((cell, found));
                }
                matches &= matches - 1;
            }
            self = self.next()?;
        }
    }
}
