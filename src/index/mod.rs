//! The hash index from keys to their entries in the log.
//!
//! It is a linear hash table in seglets from the log's pool: it grows and shrinks a bucket at a
//! time, with no pause and no second table. Readers take no lock. Writers and the cleaner lock the
//! key's stripe, which is the same at every table size.

mod bucket;
mod cursor;
mod key;
mod resize;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crossbeam_epoch::Guard;
use parking_lot::{Mutex, MutexGuard};

pub use cursor::Cursor;
pub use key::{KeyHash, SLOTS, Seed, Slot, SlotSet};

use crate::log::{Address, Busy, Claim, LogPosition, Pool, Seglet, prefetch};
use bucket::{BUCKET_LEN, Bucket, FETCHED, USE, USES};

/// Also the least number of buckets, so that a bucket and its split-off half share a stripe.
const STRIPES: usize = 1024;

#[derive(Default)]
#[repr(align(32))]
struct Stripe {
    lock: Mutex<()>,
    /// Raised before a reference vanishes from a cell because it was copied to another.
    moves: AtomicU32,
    /// The end of the latest entry that removed a key here: a miss reveals it.
    removed_at: AtomicU64,
}

pub struct Index {
    pool: Arc<Pool>,
    seed: Seed,
    stripes: Box<[Stripe; STRIPES]>,
    /// The seglets of the buckets, in order.
    directory: Box<[AtomicU32]>,
    buckets: AtomicUsize,
    /// Held while resizing: how much of the directory is filled.
    directory_len: Mutex<usize>,
    /// Cleared overflow buckets. Their seglets stay with the index, since a reader may be in one.
    spare: Mutex<Vec<Address>>,
    seglets: AtomicUsize,
    len: AtomicUsize,
    /// The table is sized for at least this many keys.
    expected: AtomicUsize,
}

impl Index {
    pub fn new(pool: Arc<Pool>, seed: Seed) -> Self {
        let index = Self {
            seed,
            stripes: Box::new(std::array::from_fn(|_| Stripe::default())),
            directory: (0..pool.arena.seglets()).map(|_| AtomicU32::new(0)).collect(),
            buckets: AtomicUsize::new(STRIPES),
            directory_len: Mutex::new(0),
            spare: Mutex::new(Vec::new()),
            seglets: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            expected: AtomicUsize::new(0),
            pool,
        };
        index
            .cover(&mut index.directory_len.lock(), STRIPES)
            .expect("an empty pool has room for an index");
        index
    }

    #[inline]
    pub fn seed(&self) -> Seed {
        self.seed
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// The number of keys, or of those that are being loaded if that is more.
    #[inline]
    pub fn expected_len(&self) -> usize {
        self.len().max(self.expected.load(Relaxed))
    }

    pub fn expect(&self, keys: usize) {
        self.expected.store(keys, Relaxed);
    }

    pub fn buckets(&self) -> usize {
        self.buckets.load(Acquire)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.seglets.load(Relaxed) * self.pool.arena.seglet_len()
    }

    #[inline]
    fn stripe(&self, bits: u64) -> &Stripe {
        &self.stripes[bits as usize % STRIPES]
    }

    #[inline]
    fn bucket_address(&self, number: usize) -> Address {
        let (arena, offset) = (&self.pool.arena, number * BUCKET_LEN);
        let seglet = self.directory[offset >> arena.seglet_len().trailing_zeros()].load(Relaxed);
        arena.address(Seglet(seglet), offset & (arena.seglet_len() - 1))
    }

    #[inline]
    fn bucket(&self, number: usize) -> Bucket<'_> {
        Bucket::new(&self.pool.arena, self.bucket_address(number))
    }

    #[inline]
    fn home(&self, hash: KeyHash) -> usize {
        bucket_number(hash, self.buckets())
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        self.pool.arena.prefetch(self.bucket_address(self.home(hash)));
        prefetch(self.stripe(hash.0));
    }

    /// For a key whose bucket has been prefetched: prefetches the overflow bucket, if there is one.
    #[inline]
    pub fn prefetch_overflow(&self, hash: KeyHash, _pinned: &Guard) {
        let bucket = self.bucket(self.home(hash));
        self.pool.arena.prefetch(bucket.next().unwrap_or(bucket).at);
    }

    /// Prefetches the first `lines` cache lines of the entry that is likely the key's.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash, lines: u64, _pinned: &Guard) {
        if let Some((_, at)) = self.bucket(self.home(hash)).find(bucket::tag(hash), Some) {
            self.pool.arena.prefetch_entry(at, lines);
        }
    }

    /// Offers `check` each entry that may be the key's. A tag is no proof: `check` compares the key.
    #[inline(always)]
    pub fn find<T>(
        &self,
        hash: KeyHash,
        _pinned: &Guard,
        mut check: impl FnMut(Address) -> Option<T>,
    ) -> Option<(Cell<'_>, T)> {
        let moves = &self.stripe(hash.0).moves;
        loop {
            let before = moves.load(Acquire);
            if let Some((cell, found)) =
                self.bucket(self.home(hash)).find(bucket::tag(hash), &mut check)
            {
                return Some((Cell(cell), found));
            }
            if moves.load(Acquire) == before {
                return None;
            }
        }
    }

    /// How far the log must be durable before a miss just seen for this hash may be revealed.
    #[inline]
    pub fn removed_at(&self, hash: KeyHash) -> LogPosition {
        LogPosition(self.stripe(hash.0).removed_at.load(Acquire))
    }

    /// While this is held, the key's entry neither changes nor moves.
    #[inline]
    pub fn lock(&self, hash: KeyHash) -> Locked<'_> {
        let guard = self.stripe(hash.0).lock.lock();
        Locked { index: self, hash, bucket: self.bucket(self.home(hash)), _guard: guard }
    }

    /// A seglet of cleared buckets.
    fn take_seglet(&self) -> Result<Seglet, Busy> {
        let mut taken = None;
        self.pool.take(1, Claim::Data, |seglet| taken = Some(seglet));
        let seglet = taken.ok_or(Busy)?;
        self.addresses_in(seglet).for_each(|at| Bucket::new(&self.pool.arena, at).clear());
        self.seglets.fetch_add(1, Relaxed);
        Ok(seglet)
    }

    fn addresses_in(&self, seglet: Seglet) -> impl Iterator<Item = Address> {
        let arena = &self.pool.arena;
        (0..arena.seglet_len()).step_by(BUCKET_LEN).map(move |offset| arena.address(seglet, offset))
    }

    /// Links an empty overflow bucket to the end of a locked chain.
    #[cold]
    fn extend<'a>(&'a self, chain: Bucket<'a>) -> Result<Bucket<'a>, Busy> {
        let mut spare = self.spare.lock();
        if spare.is_empty() {
            spare.extend(self.addresses_in(self.take_seglet()?));
        }
        let overflow = Bucket::new(&self.pool.arena, spare.pop().expect("just refilled"));
        chain.chain().last().expect("a chain has a bucket").link(Some(overflow));
        Ok(overflow)
    }
}

/// Linear hashing: the buckets below the split point use one more bit than the others.
#[inline]
fn bucket_number(hash: KeyHash, buckets: usize) -> usize {
    let mask = buckets.next_power_of_two() - 1;
    let number = hash.0 as usize & mask;
    if number < buckets { number } else { number & mask >> 1 }
}

pub struct Locked<'a> {
    index: &'a Index,
    hash: KeyHash,
    bucket: Bucket<'a>,
    _guard: MutexGuard<'a, ()>,
}

/// The place of one reference. Without its lock, the reference may leave it at any time.
#[derive(Clone, Copy)]
pub struct Cell<'a>(&'a AtomicU64);

impl Cell<'_> {
    pub fn was_fetched(self) -> bool {
        self.0.load(Relaxed) & FETCHED != 0
    }

    /// Notes that a client has read the entry at `at`, unless the cell has changed since.
    #[inline]
    pub fn note_fetched(self, at: Address) {
        let word = self.0.load(Relaxed);
        let noted = (word | FETCHED) + if word & USES == USES { 0 } else { USE };
        if noted != word && word != 0 && bucket::address(word) == at {
            let _ = self.0.compare_exchange(word, noted, Release, Relaxed);
        }
    }

    /// Takes `cost` off the count of the key's recent uses. False if it has none, or too few.
    pub fn pay(self, cost: u64) -> bool {
        let pay = |word: u64| (word & USES >= cost.max(1) * USE).then(|| word - cost * USE);
        self.0.fetch_update(Release, Relaxed, pay).is_ok()
    }
}

impl<'a> Locked<'a> {
    #[inline(always)]
    pub fn find<T>(&self, check: impl FnMut(Address) -> Option<T>) -> Option<(Cell<'a>, T)> {
        self.bucket.find(bucket::tag(self.hash), check).map(|(cell, found)| (Cell(cell), found))
    }

    /// The cell that points at that very copy of the key's entry.
    #[inline]
    pub fn cell_of(&self, at: Address) -> Option<Cell<'a>> {
        self.find(|found| (found == at).then_some(())).map(|(cell, ())| cell)
    }

    /// An empty cell for the key. Asked for before appending, since nothing may fail after that.
    #[inline]
    pub fn vacancy(&self) -> Result<Cell<'a>, Busy> {
        match self.bucket.find(0, Some) {
            Some((cell, _)) => Ok(Cell(cell)),
            None => Ok(Cell(&self.index.extend(self.bucket)?.own_cells()[0])),
        }
    }

    #[inline]
    pub fn set(&self, cell: Cell<'a>, at: Address) {
        let old = cell.0.load(Relaxed);
        if old == 0 {
            self.index.len.fetch_add(1, Relaxed);
        }
        cell.0.store(bucket::tag(self.hash) | old & USES | at.0, Release);
    }

    /// For a key that has just been set.
    pub fn add_use(&self, cell: Cell<'a>) {
        cell.0.fetch_or(USE, Release);
    }

    /// Points at another copy of the same item, and keeps what is known of its use.
    #[inline]
    pub fn relocate(&self, cell: Cell<'a>, at: Address) {
        cell.0.store(cell.0.load(Relaxed) >> Address::BITS << Address::BITS | at.0, Release);
    }

    /// Removes the key, by an entry that ends at `position`.
    pub fn remove(&self, cell: Cell<'a>, position: LogPosition) {
        self.index.stripe(self.hash.0).removed_at.fetch_max(position.0, Release);
        cell.0.store(0, Release);
        self.index.len.fetch_sub(1, Relaxed);
    }
}
