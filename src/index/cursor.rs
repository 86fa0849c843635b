//! Visits every key, a class of hashes at a time, whatever the table's size is meanwhile.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_epoch::Guard;

use super::{Index, KeyHash, bucket};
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
