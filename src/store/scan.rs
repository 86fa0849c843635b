//! Walks all items while writes go on.

use super::Store;
use crate::cleaner::Subject;
use crate::index::Cursor;
use crate::log::Address;

/// Buckets whose entries are prefetched together.
const STEP: usize = 16;

/// Gives every item that is there throughout at least once, also while the index resizes.
pub struct StoreScan<'a> {
    store: &'a Store,
    cursor: Cursor,
    found: Vec<Address>,
    scratch: Vec<u8>,
}

impl Store {
    pub fn scan(&self) -> StoreScan<'_> {
        StoreScan {
            store: self,
            cursor: self.index.cursor(),
            found: Vec::new(),
            scratch: Vec::new(),
        }
    }
}

impl StoreScan<'_> {
    pub fn is_done(&self) -> bool {
        self.cursor.is_done()
    }

    /// Appends the entries of the next live items: a few buckets' worth, or one's if they are large.
    pub fn copy_next(&mut self, out: &mut Vec<u8>) {
        let (store, pinned) = (self.store, crossbeam_epoch::pin());
        let (arena, now) = (store.log.arena(), store.log.now());
        let large = store.log.item_bytes() > 4096 * store.index.len();
        self.found.clear();
        for _ in 0..if large { 1 } else { STEP } {
            store.index.visit_next(&mut self.cursor, &pinned, |at| {
                arena.prefetch_entry(at, 3);
                self.found.push(at);
            });
        }
        for &at in &self.found {
            let header = arena.header(at, &mut self.scratch);
            let slot = || {
                store
                    .index
                    .seed()
                    .hash(arena.view(at, header.key_range(), &mut self.scratch))
                    .slot()
            };
            if !store.is_void(&header, now, slot) {
                arena.copy_to(at, 0..header.len(), out);
            }
        }
    }
}
