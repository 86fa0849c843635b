//! Slots that change masters: copying them out of one store, and making ready for them in another.
//!
//! What is copied must no longer change. Expired and flushed items come along, for the taker to
//! judge: it may have prolonged a collection whose elements it lacks, or put off a flush.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use super::Store;
use super::collection::{COLLECTION_COST, CollectionId, ELEMENT_COST, Elements};
use crate::cleaner::Subject;
use crate::index::{Cursor, Index, KeyHash, Slot, SlotSet};

/// A copy ends at about this length.
const MAX_COPY_LEN: usize = 256 << 10;
/// Buckets whose entries are prefetched together, and how many such steps one call takes at most.
/// That is short enough for a worker.
const STEP: usize = 64;
const MAX_STEPS: usize = 16;
/// What an item is taken to cost in the index.
const INDEX_COST: u64 = 16;

/// While this lives, the store keeps what replay could otherwise undo or miss.
pub struct Loading {
    store: Arc<Store>,
    slots: SlotSet,
    flush_count: u64,
    promise: usize,
}

impl Store {
    /// `promise` bytes are kept free for what is to come.
    pub fn begin_takeover(self: &Arc<Self>, slots: &SlotSet, promise: usize) -> Loading {
        // A purge that is under way would overlook what is loaded behind it.
        let mut purge = self.purge.lock();
        *purge = None;
        self.loads.fetch_add(1, AcqRel);
        if self.shedding.expected.fetch_add(promise, Relaxed) == 0 {
            self.shedding.expected_since.store(self.log.end().0, Relaxed);
        }
        self.promised.fetch_add(promise, Relaxed);
        slots.iter().for_each(|slot| self.arriving[slot.index()].store(true, Release));
        self.log.hold_tombstones();
        Loading {
            store: self.clone(),
            slots: slots.clone(),
            flush_count: self.log.flush_count(),
            promise,
        }
    }

    /// Keeps the cleaner from dropping anything of exactly these slots.
    pub fn set_frozen(&self, slots: &SlotSet) {
        let thaws = |slot: &Slot| {
            self.frozen[slot.index()].swap(slots.contains(*slot), AcqRel) && !slots.contains(*slot)
        };
        if Slot::all().filter(thaws).count() > 0 {
            self.log.reconsider();
            // A sweep may have passed over their flushed items.
            if self.flushes.has_any() {
                self.log.note_flush();
            }
        }
    }

    pub fn largest_collection(&self) -> usize {
        self.collections.largest.load(Relaxed)
    }

    /// Copies items of `slots` from the place `from` on, and returns the next place.
    pub fn copy_items(&self, slots: &SlotSet, from: u64, out: &mut Vec<u8>) -> u64 {
        let (mut next, mut left_out) = (from, Index::PLACES);
        for _ in 0..MAX_STEPS {
            if next == Index::PLACES || out.len() >= MAX_COPY_LEN {
                break;
            }
            next = self.walk_among(true, next, STEP, slots, |seen| {
                if out.len() < 2 * MAX_COPY_LEN || seen.hash.place() == from {
                    self.log.arena().copy_to(seen.at, 0..seen.header.len(), out);
                } else {
                    left_out = left_out.min(seen.hash.place());
                }
            });
        }
        next.min(left_out)
    }

    /// Copies the items with the first so many of `hashes`, and returns that number.
    pub fn copy_items_with(&self, hashes: &[KeyHash], out: &mut Vec<u8>) -> usize {
        let (arena, pinned, mut scratch) = (self.log.arena(), crossbeam_epoch::pin(), Vec::new());
        hashes.iter().for_each(|&hash| self.index.prefetch_bucket(hash));
        for (done, &hash) in hashes.iter().enumerate() {
            if out.len() >= MAX_COPY_LEN {
                return done;
            }
            self.index.find(hash, &pinned, |at| {
                let header = arena.header(at, &mut scratch);
                if self.index.seed().hash(arena.view(at, header.key_range(), &mut scratch)) == hash
                {
                    arena.copy_to(at, 0..header.len(), out);
                }
                None::<()>
            });
        }
        hashes.len()
    }

    /// Copies elements, of the first collection from the name `from` on. Returns how many
    /// collections are done, and the name to go on with in the next.
    pub fn copy_elements(
        &self,
        ids: &[CollectionId],
        from: &[u8],
        out: &mut Vec<u8>,
    ) -> (usize, Vec<u8>) {
        let (arena, scratch) = (self.log.arena(), &mut Vec::new());
        for (done, &id) in ids.iter().enumerate() {
            let Some(collection) = self.collections.lock(id) else { continue };
            let mut elements = Elements { tree: &collection.tree, arena, scratch };
            if let Some(next) =
                elements.copy_entries(if done == 0 { from } else { &[] }, MAX_COPY_LEN, out)
            {
                return (done, next);
            }
        }
        (ids.len(), Vec::new())
    }

    /// Adds to `sizes`, by slot, about how much room some items would take in another store. Returns
    /// the next place.
    pub fn measure(&self, mut place: u64, sizes: &mut [u64]) -> u64 {
        let all = SlotSet::all();
        for _ in 0..MAX_STEPS {
            place = self.walk(place, STEP, &all, |seen| {
                let id =
                    seen.header.is_collection().then(|| CollectionId::of(&seen.header, seen.hash));
                let tree = id
                    .and_then(|id| self.collections.lock(id))
                    .map_or(0, |it| COLLECTION_COST + ELEMENT_COST * it.tree.len());
                sizes[seen.hash.slot().index()] += seen.bytes + INDEX_COST + tree as u64;
            });
        }
        place
    }

    /// Drops the next items of slots that another master has taken over. They get no tombstones,
    /// since the map no longer lists this log for them.
    pub fn drop_some(&self, slots: &SlotSet, cursor: &mut Cursor) {
        let (arena, mut scratch) = (self.log.arena(), Vec::new());
        for _ in 0..MAX_STEPS {
            let (pinned, mut found) = (crossbeam_epoch::pin(), Vec::new());
            for _ in 0..STEP {
                self.index.visit_next(cursor, &pinned, |at| {
                    arena.prefetch(at);
                    found.push(at);
                });
            }
            for at in found {
                let header = arena.header(at, &mut scratch);
                let hash = self.index.seed().hash(arena.view(at, header.key_range(), &mut scratch));
                if !slots.contains(hash.slot()) {
                    continue;
                }
                // By its key, since the cleaner may have moved it.
                let (key, locked) = (
                    arena.view(at, header.key_range(), &mut scratch).to_vec(),
                    self.index.lock(hash),
                );
                if let Some((cell, at)) =
                    locked.find(|at| arena.header_if_key(at, &key, &mut scratch).map(|_| at))
                {
                    locked.remove(cell, Default::default());
                    self.on_removed(at, &header, hash);
                }
            }
        }
        if cursor.is_done() {
            self.log.signals().wake_cleaner();
        }
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        let Self { store, slots, flush_count, promise } = self;
        let of_other_loads = store.shedding.expected.fetch_sub(*promise, Relaxed) - *promise;
        store.promised.fetch_min(of_other_loads, Relaxed);
        slots.iter().for_each(|slot| store.arriving[slot.index()].store(false, Release));
        store.log.reconsider();
        if store.loads.fetch_sub(1, AcqRel) == 1 {
            store.held.store(0, Relaxed);
        }
        store.sweep_if_flushed_since(*flush_count);
        store.log.release_tombstones();
    }
}
