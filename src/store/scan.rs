//! Copies the entries of all items and elements while writes go on.

use super::Store;
use super::collection::{CollectionId, Elements};
use crate::index::Cursor;
use crate::log::{Address, Draft, ElementKey, Kind, Version};

/// Buckets whose entries are prefetched together.
const STEP: usize = 16;
/// Bytes of elements in one step.
const STEP_LEN: usize = 32 << 10;

/// Gives all that is there throughout at least once, also while the index resizes. One at a time.
pub struct StoreScan<'a> {
    store: &'a Store,
    cursor: Cursor,
    found: Vec<Address>,
    /// Collections whose items have been given, each with the first name that is still to come.
    unfinished: Vec<(CollectionId, Vec<u8>)>,
    scratch: Vec<u8>,
}

impl Store {
    pub fn scan(&self) -> StoreScan<'_> {
        let (found, unfinished, scratch) = Default::default();
        StoreScan { store: self, cursor: self.index.cursor(), found, unfinished, scratch }
    }
}

impl StoreScan<'_> {
    pub fn is_done(&self) -> bool {
        self.cursor.is_done() && self.unfinished.is_empty()
    }

    /// Appends the next few live entries.
    pub fn copy_next(&mut self, out: &mut Vec<u8>) {
        if let Some((id, name)) = self.unfinished.pop() {
            return self.copy_elements(id, &name, out);
        }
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
            let key = arena.view(at, header.key_range(), &mut self.scratch);
            let hash = store.index.seed().hash(key);
            // A command that began a moment ago may yet prolong a collection, and logs no elements.
            if store.is_live(&header, key, hash, if header.is_collection() { 0 } else { now }) {
                arena.copy_to(at, 0..header.len(), out);
                if header.is_collection() {
                    self.unfinished.push((CollectionId::of(&header, hash), Vec::new()));
                }
            }
        }
    }

    fn copy_elements(&mut self, id: CollectionId, from: &[u8], out: &mut Vec<u8>) {
        let Some(mut collection) = self.store.collections.lock(id) else {
            // Replay passes over this. A restore, which has no log to follow, drops what it has got.
            let mut key = Vec::new();
            ElementKey { hash: id.hash.0, incarnation: id.incarnation, name: &[] }.encode(&mut key);
            return Draft::new(Kind::ElementTombstone, Version::default(), &key, &[0; 8])
                .append_to(out);
        };
        let (tree, arena, end) = (&collection.tree, self.store.log.arena(), out.len() + STEP_LEN);
        let next =
            Elements { tree, arena, scratch: &mut self.scratch }.copy_entries(from, end, out);
        collection.half_copied = next.is_some();
        self.unfinished.extend(next.map(|name| (id, name)));
        if !collection.half_copied && !from.is_empty() {
            self.store.log.signals().progress.notify_waiters();
        }
    }
}

impl Drop for StoreScan<'_> {
    fn drop(&mut self) {
        let last = self.unfinished.last().and_then(|(id, _)| self.store.collections.lock(*id));
        last.into_iter().for_each(|mut collection| collection.half_copied = false);
    }
}
