//! The free seglets, and who may take how many of them.
//!
//! The reserves are levels in one stack, so whatever is freed refills them first. From the bottom:
//! seglets that are withheld and have no pages, the cleaner's reserve, two emergency heads, then
//! everything else.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::arena::{Arena, Seglet};
use super::{Geometry, Signals};
use crate::config::memory_range;

/// How many times the memory limit may grow while the node runs. It costs addresses, and few pages.
const MAX_GROWTH: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// Clients' entries, recovered entries and the index: leaves every reserve alone.
    Data,
    /// A digest in the current head: may use one emergency head.
    Digest,
    /// A new head with only a digest, which lets the cleaner at the old one: may use both.
    Emergency,
}

struct Stock {
    free: Vec<Seglet>,
    /// How many at the bottom lie beyond the memory limit, or make up for memory on the heap.
    withheld: usize,
    /// With cleaner passes, which will free at least as many.
    lent: usize,
    /// Kept from small claims, for a large one that was refused.
    saved: usize,
    /// A claim was refused for that reason alone.
    held_back: bool,
}

impl Stock {
    fn len(&self) -> usize {
        self.free.len() - self.withheld
    }
}

pub struct Pool {
    pub arena: Arena,
    segment_len: usize,
    /// The memory limit, in seglets.
    limit: AtomicUsize,
    pub signals: Signals,
    stock: Mutex<Stock>,
    /// The cleaner is woken while fewer seglets than this are left for data.
    low_water: AtomicUsize,
    /// The largest claim that was refused and still cannot be met.
    wanted: AtomicUsize,
    /// No seglet from this number on has been prepared.
    prepared: AtomicUsize,
}

impl Pool {
    pub fn new(geometry: Geometry) -> io::Result<Arc<Self>> {
        let Geometry { segment_len, seglet_len, seglets } = geometry;
        let most = (MAX_GROWTH * seglets).min(memory_range(segment_len).end() / seglet_len);
        let arena = Arena::new(most.max(seglets), seglet_len)
            .or_else(|_| Arena::new(seglets, seglet_len))?;
        // A stack, lowest address on top: pages are touched only when all used ones are taken.
        let free = (0..arena.seglets() as u32).rev().map(Seglet).collect();
        let withheld = arena.seglets() - seglets;
        Ok(Arc::new(Self {
            arena,
            segment_len,
            limit: AtomicUsize::new(seglets),
            signals: Signals::default(),
            stock: Mutex::new(Stock { free, withheld, lent: 0, saved: 0, held_back: false }),
            low_water: AtomicUsize::new(0),
            wanted: AtomicUsize::new(0),
            prepared: AtomicUsize::new(0),
        }))
    }

    #[inline]
    pub fn geometry(&self) -> Geometry {
        let (seglet_len, seglets) = (self.arena.seglet_len(), self.limit.load(Relaxed));
        Geometry { segment_len: self.segment_len, seglet_len, seglets }
    }

    /// Takes `count` seglets out of use and their pages away, or none and tells the cleaner.
    pub fn withhold(&self, count: usize) -> bool {
        let mut stock = self.stock.lock();
        if self.available(&stock, Claim::Data) < count {
            drop(stock);
            self.want(count);
            return false;
        }
        stock.free[stock.withheld..][..count].iter().for_each(|&seglet| self.arena.discard(seglet));
        stock.withheld += count;
        true
    }

    /// While the log grows, has the pages of the next seglets made. True if it did so for some.
    pub fn prepare_next(&self) -> bool {
        let (stock, per_segment) = (self.stock.lock(), self.geometry().seglets_per_segment());
        let taken = self.arena.seglets() - stock.free.len();
        let ahead = self.available(&stock, Claim::Data).min(taken / 2).min(2 * per_segment);
        let next = stock.free.iter().rev().take(ahead).map(|seglet| seglet.0 as usize);
        let mut fresh = next.filter(|&number| number >= self.prepared.load(Relaxed));
        let Some(first) = fresh.next() else { return false };
        let run =
            fresh.zip(first + 1..first + per_segment / 4).take_while(|(is, wanted)| is == wanted);
        let end = first + 1 + run.count();
        drop(stock);
        self.arena.populate(first..end);
        self.prepared.store(end, Relaxed);
        true
    }

    /// Undoes `withhold`.
    pub fn restore(&self, count: usize) {
        self.stock.lock().withheld -= count;
        self.restock(std::iter::empty(), 0);
    }

    /// Moves the memory limit. False if the cleaner must free the difference first. One at a time.
    pub fn set_limit(&self, seglets: usize) -> bool {
        let old = self.limit.load(Relaxed);
        if seglets < old && !self.withhold(old - seglets) {
            return false;
        }
        self.restore(seglets.saturating_sub(old));
        self.limit.store(seglets, Relaxed);
        true
    }

    fn available(&self, stock: &Stock, claim: Claim) -> usize {
        let emergency_heads = match claim {
            Claim::Data => 2,
            Claim::Digest => 1,
            Claim::Emergency => 0,
        };
        let reserved = self.geometry().cleaner_reserve().saturating_sub(stock.lent)
            + emergency_heads * self.geometry().emergency_head();
        stock.len().saturating_sub(reserved)
    }

    /// Takes all of `count` seglets, or none and tells the cleaner.
    pub fn take(&self, count: usize, claim: Claim, mut each: impl FnMut(Seglet)) -> bool {
        let mut stock = self.stock.lock();
        let available = self.available(&stock, claim);
        // Else small claims would take each seglet as it is freed, and a large one would starve.
        let yields = claim == Claim::Data && 2 * count <= stock.saved;
        let needed = if yields { count + stock.saved } else { count };
        if available < needed {
            stock.held_back |= available >= count;
            if count > 1 {
                stock.saved = stock.saved.max(count);
            }
            drop(stock);
            self.want(needed);
            return false;
        }
        if claim == Claim::Data && !yields {
            stock.saved = 0;
        }
        let keep = stock.free.len() - count;
        stock.free.drain(keep..).rev().for_each(&mut each);
        let low = self.available(&stock, Claim::Data) < self.low_water.load(Relaxed);
        drop(stock);
        if low {
            self.signals.wake_cleaner();
        }
        true
    }

    fn want(&self, count: usize) {
        // Only news wakes the cleaner, whose own refused claims come here too.
        if self.wanted.fetch_max(count, Relaxed) < count {
            self.signals.wake_cleaner();
        }
    }

    /// Whether every reserve is whole. If not, tells the cleaner.
    pub(super) fn has_reserves(&self) -> bool {
        let whole = self.spare() > 0;
        if !whole {
            self.want(1);
        }
        whole
    }

    /// Stops saving for a large claim: its writer may have left, or it cannot be met.
    pub fn stop_saving(&self) {
        let mut stock = self.stock.lock();
        stock.saved = 0;
        if std::mem::take(&mut stock.held_back) {
            drop(stock);
            self.signals.progress.notify_waiters();
        }
    }

    /// Gives back seglets that no reader can reach any more.
    pub fn give_back(&self, seglets: impl DoubleEndedIterator<Item = Seglet>) {
        self.restock(seglets, 0);
    }

    fn restock(&self, seglets: impl DoubleEndedIterator<Item = Seglet>, repaid: usize) {
        let mut stock = self.stock.lock();
        stock.free.extend(seglets.rev());
        stock.lent -= repaid;
        if self.available(&stock, Claim::Data) >= self.wanted.load(Relaxed) {
            self.wanted.store(0, Relaxed);
        }
        drop(stock);
        self.signals.progress.notify_waiters();
        self.signals.home.notify_one();
    }

    /// Sets aside all that a cleaner pass can need, so that it never waits once it has begun.
    pub fn lend(self: &Arc<Self>, count: usize) -> Option<Loan> {
        let mut stock = self.stock.lock();
        if count > self.lendable_from(&stock) {
            return None;
        }
        let keep = stock.free.len() - count;
        stock.lent += count;
        Some(Loan { pool: self.clone(), seglets: stock.free.split_off(keep), count })
    }

    fn lendable_from(&self, stock: &Stock) -> usize {
        let own = self.geometry().cleaner_reserve().saturating_sub(stock.lent).min(stock.len());
        own + self.available(stock, Claim::Data)
    }

    pub fn lendable(&self) -> usize {
        self.lendable_from(&self.stock.lock())
    }

    /// The seglets left for data.
    pub fn spare(&self) -> usize {
        self.available(&self.stock.lock(), Claim::Data)
    }

    /// Whether someone waits for memory.
    pub fn is_starved(&self) -> bool {
        self.wanted.load(Relaxed) > 0
    }

    pub fn set_low_water(&self, seglets: usize) {
        self.low_water.store(seglets, Relaxed);
    }
}

/// The seglets of one cleaner pass. Dropping it returns those left over.
pub struct Loan {
    pool: Arc<Pool>,
    seglets: Vec<Seglet>,
    count: usize,
}

impl Loan {
    pub(super) fn take(&mut self) -> Seglet {
        self.seglets.pop().expect("a pass borrows for its worst case")
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.pool.restock(self.seglets.drain(..), self.count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(pool: &Pool, claim: Claim) -> Vec<Seglet> {
        let mut taken = Vec::new();
        while pool.take(1, claim, |seglet| taken.push(seglet)) {}
        taken
    }

    #[test]
    fn small_claims_leave_room_for_a_large_one_that_waits() {
        let pool = Pool::new(Geometry::new(64 << 20, 8 << 20)).unwrap();
        let mut data = drain(&pool, Claim::Data);
        assert!(!pool.take(16, Claim::Data, drop));
        for _ in 0..16 {
            pool.give_back(data.pop().into_iter());
            assert!(!pool.take(1, Claim::Data, drop));
        }
        assert!(pool.take(16, Claim::Data, drop));

        assert!(!pool.take(16, Claim::Data, drop));
        pool.give_back(data.pop().into_iter());
        pool.stop_saving();
        assert!(pool.take(1, Claim::Data, drop));
    }

    #[test]
    fn nobody_else_reaches_the_cleaners_reserve_and_it_refills_first() {
        let geometry = Geometry::new(64 << 20, 8 << 20);
        let pool = Pool::new(geometry).unwrap();
        let data = drain(&pool, Claim::Data);
        assert_eq!(data.len(), geometry.usable_seglets());
        assert!(pool.is_starved());
        assert_eq!(drain(&pool, Claim::Digest).len(), geometry.emergency_head());
        assert_eq!(drain(&pool, Claim::Emergency).len(), geometry.emergency_head());

        let mut loan = pool.lend(geometry.cleaner_reserve()).unwrap();
        assert!(pool.lend(1).is_none());
        (0..100).for_each(|_| _ = loan.take());
        drop(loan);
        pool.give_back(data[..100 + 2 * geometry.emergency_head()].iter().copied());
        assert_eq!((pool.spare(), pool.lendable()), (0, geometry.cleaner_reserve()));
        pool.give_back(data[200..201].iter().copied());
        assert_eq!((pool.spare(), pool.is_starved()), (1, false));
    }
}
