//! Splitting and merging buckets under readers that take no lock.
//!
//! A reference is always copied first, then made reachable, and cleared only after the stripe's
//! count of moves went up. So a reader finds it in one place or the other, or looks again.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::bucket::{self, BUCKET_LEN, Bucket, CELLS};
use super::{Index, STRIPES, Stripe, bucket_number};
use crate::log::{Busy, Seglet, wait_for_readers};

/// Keys per two buckets: above the first the table grows, below the second it shrinks.
const MAX_LOAD: usize = 9;
const MIN_LOAD: usize = 5;
/// Splits whose entries are prefetched together.
const SPLIT_RUN: usize = 8;

impl Index {
    #[inline]
    pub fn is_crowded(&self) -> bool {
        2 * self.expected_len() > MAX_LOAD * self.buckets()
            && self.buckets() + SPLIT_RUN <= u32::MAX as usize
    }

    /// Whether `shrink` could give memory back.
    pub fn is_sparse(&self) -> bool {
        let fewer = self.buckets().saturating_sub(self.pool.arena.seglet_len() / BUCKET_LEN);
        fewer >= STRIPES && 2 * self.expected_len() < MIN_LOAD * fewer
    }

    /// Splits enough buckets for about `inserted` new keys. Short of memory, it leaves chains longer.
    pub fn grow(&self, inserted: usize, scratch: &mut Vec<u8>) {
        let Some(mut directory_len) = self.directory_len.try_lock() else { return };
        let mut moving = Vec::new();
        for _ in 0..inserted.div_ceil(SPLIT_RUN) {
            let buckets = self.buckets();
            if !self.is_crowded() || self.cover(&mut directory_len, buckets + SPLIT_RUN).is_err() {
                return;
            }
            for new in buckets..buckets + SPLIT_RUN {
                for cell in self.bucket(parent(new)).cells() {
                    self.pool.arena.prefetch(bucket::address(cell.load(Relaxed)));
                }
            }
            if (0..SPLIT_RUN).any(|_| self.split(&mut moving, scratch).is_err()) {
                return;
            }
        }
    }

    /// Merges a bounded run of buckets and frees their seglets. Waits for readers.
    pub fn shrink(&self) -> bool {
        let mut directory_len = self.directory_len.lock();
        let mut moving = Vec::new();
        let merged = (0..1 << 14)
            .take_while(|_| self.is_sparse() && self.merge(&mut moving).is_ok())
            .count();
        let needed = (self.buckets() * BUCKET_LEN).div_ceil(self.pool.arena.seglet_len());
        if needed < *directory_len {
            wait_for_readers();
            let unused = &self.directory[needed..*directory_len];
            self.seglets.fetch_sub(unused.len(), Relaxed);
            self.pool.give_back(unused.iter().map(|seglet| Seglet(seglet.load(Relaxed))));
            *directory_len = needed;
        }
        self.pool.signals.progress.notify_waiters();
        merged > 0
    }

    /// Extends the directory to hold `buckets` buckets.
    pub(super) fn cover(&self, directory_len: &mut usize, buckets: usize) -> Result<(), Busy> {
        while *directory_len * self.pool.arena.seglet_len() < buckets * BUCKET_LEN {
            self.directory[*directory_len].store(self.take_seglet()?.0, Relaxed);
            *directory_len += 1;
        }
        Ok(())
    }

    fn split<'a>(
        &'a self,
        moving: &mut Vec<&'a AtomicU64>,
        scratch: &mut Vec<u8>,
    ) -> Result<(), Busy> {
        let (new, arena) = (self.buckets(), &self.pool.arena);
        let stripe = self.stripe(new as u64);
        let _locked = stripe.lock.lock();
        let from = self.bucket(parent(new));
        moving.clear();
        moving.extend(used(from).filter(|cell| {
            let at = bucket::address(cell.load(Relaxed));
            let key = arena.header(at, scratch).key_range();
            bucket_number(self.seed.hash(arena.view(at, key, scratch)), new + 1) == new
        }));
        self.transfer(stripe, moving, from, self.bucket(new), new + 1)
    }

    fn merge<'a>(&'a self, moving: &mut Vec<&'a AtomicU64>) -> Result<(), Busy> {
        let last = self.buckets() - 1;
        let stripe = self.stripe(last as u64);
        let _locked = stripe.lock.lock();
        let from = self.bucket(last);
        moving.clear();
        moving.extend(used(from));
        self.transfer(stripe, moving, from, self.bucket(parent(last)), last)
    }

    /// Moves references from one chain to another, and the table to `buckets` buckets with them.
    fn transfer<'a>(
        &'a self,
        stripe: &Stripe,
        moving: &[&AtomicU64],
        from: Bucket<'a>,
        to: Bucket<'a>,
        buckets: usize,
    ) -> Result<(), Busy> {
        while vacant(to).count() < moving.len() {
            if let Err(busy) = self.extend(to) {
                self.pack(stripe, to);
                return Err(busy);
            }
        }
        moving
            .iter()
            .zip(vacant(to))
            .for_each(|(cell, vacancy)| vacancy.store(cell.load(Relaxed), Release));
        self.buckets.store(buckets, Release);
        stripe.moves.fetch_add(1, Release);
        moving.iter().for_each(|cell| cell.store(0, Release));
        self.pack(stripe, from);
        Ok(())
    }

    /// Moves a chain's references to its front, and takes back the overflow buckets left empty.
    fn pack(&self, stripe: &Stripe, chain: Bucket<'_>) {
        if chain.next().is_none() {
            return;
        }
        let keep = used(chain).count().div_ceil(CELLS).max(1);
        let last = chain.chain().nth(keep - 1).expect("the chain holds its references");
        let Some(surplus) = last.next() else { return };
        used(surplus)
            .zip(vacant(chain))
            .for_each(|(cell, vacancy)| vacancy.store(cell.load(Relaxed), Release));
        stripe.moves.fetch_add(1, Release);
        last.link(None);
        let mut next = Some(surplus);
        while let Some(bucket) = next {
            next = bucket.next();
            bucket.clear();
            self.spare.lock().push(bucket.at);
        }
    }
}

/// The bucket that `number` is split from.
fn parent(number: usize) -> usize {
    number - (1 << number.ilog2())
}

fn used(chain: Bucket<'_>) -> impl Iterator<Item = &AtomicU64> {
    chain.cells().filter(|cell| cell.load(Relaxed) != 0)
}

fn vacant(chain: Bucket<'_>) -> impl Iterator<Item = &AtomicU64> {
    chain.cells().filter(|cell| cell.load(Relaxed) == 0)
}
