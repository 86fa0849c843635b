//! Two ways to visit every key, whatever the table's size is meanwhile: a cursor, which goes through
//! memory in order, and a walk by places, which any index with the same seed can take up.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_epoch::Guard;

use super::{Index, KeyHash, bucket, bucket_number};
use crate::log::Address;

pub struct Cursor {
    /// A power of two, no less than the number of stripes.
    classes: usize,
    next: usize,
}

impl Cursor {
    pub fn is_done(&self) -> bool {
        self.next == self.classes
    }
}

impl Index {
    /// The end of a walk.
    pub const PLACES: u64 = 1 << 32;

    /// Visits the keys from `place` up to the place that it returns. Earlier ones may come along.
    pub fn visit_place(&self, place: u64, _pinned: &Guard, visit: impl FnMut(Address)) -> u64 {
        let hash = KeyHash((place as u32).reverse_bits().into());
        let _locked = self.stripe(hash.0).lock.lock();
        // Other stripes may change the count meanwhile, but not whether this bucket is split.
        let buckets = self.buckets();
        let (number, half) = (bucket_number(hash, buckets), buckets.next_power_of_two() / 2);
        let bits = half.ilog2() + u32::from((number | half) < buckets);
        let words = self.bucket(number).cells().map(|cell| cell.load(Relaxed));
        words.filter(|&word| word != 0).map(bucket::address).for_each(visit);
        (place | ((Self::PLACES >> bits) - 1)) + 1
    }

    pub fn cursor(&self) -> Cursor {
        Cursor { classes: 1 << self.buckets().ilog2(), next: 0 }
    }

    /// Visits the keys of the next class. If the table has shrunk, others come along.
    pub fn visit_next(&self, cursor: &mut Cursor, _pinned: &Guard, mut visit: impl FnMut(Address)) {
        if cursor.is_done() {
            return;
        }
        let class = KeyHash(cursor.next as u64);
        cursor.next += 1;
        let _locked = self.stripe(class.0).lock.lock();
        let split_off = (class.0 as usize + cursor.classes..self.buckets()).step_by(cursor.classes);
        for number in std::iter::once(self.home(class)).chain(split_off) {
            let words = self.bucket(number).cells().map(|cell| cell.load(Relaxed));
            words.filter(|&word| word != 0).for_each(|word| visit(bucket::address(word)));
        }
    }
}
