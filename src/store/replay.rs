//! Replay: loads another log's entries into a store, in any order.
//!
//! The highest version of a key wins, and a tombstone wins a tie. Feeding all tombstones first is
//! not needed for that, but then no dead item is ever copied, and a full store fits again.
//!
//! One order is needed: a collection's item comes before its elements. Those of no loaded
//! collection are dropped, so that the remains of deleted ones take no memory.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::collection::{COLLECTION_COST, CollectionId, ELEMENT_COST, Elements, Ref};
use super::{FlushState, STICKY, Store};
use crate::cleaner::Subject;
use crate::index::{KeyHash, SlotSet};
use crate::log::{Busy, ElementKey, Entries, Entry, Header, Kind, SideLog, SwapId, tombstone_len};

/// Entries whose buckets are prefetched together.
const RUN: usize = 32;
const MIN_GRAVES: usize = 200_000;

#[derive(Debug, PartialEq, Eq)]
pub enum ReplayStop {
    /// Feed the rest again once the log has made progress.
    Busy,
    /// The live data, or the record of the dead, does not fit. Fewer slots may.
    Full,
    /// The rest starts with an entry that fails its checksum.
    Damaged,
}

impl From<Busy> for ReplayStop {
    fn from(_: Busy) -> Self {
        Self::Busy
    }
}

struct Next<'a> {
    entry: Entry<'a>,
    hash: KeyHash,
    fingerprint: [u64; 2],
    wanted: bool,
}

/// Ends in `commit` or `abandon`. Until then, of these slots only finished keys may be served.
pub struct Replay {
    store: Arc<Store>,
    slots: SlotSet,
    flushes: FlushState,
    now: u32,
    side: SideLog,
    /// By key fingerprint: the highest version known to be dead, where no later one is loaded.
    graves: FxHashMap<[u64; 2], u64>,
    /// The graves lie outside the pool, and take some 50 bytes each.
    max_graves: usize,
    /// The collections that still take elements.
    unfinished: FxHashSet<CollectionId>,
    /// The hashes of keys that were fetched whole, and are left to clients.
    finished: FxHashSet<KeyHash>,
    scratch: Vec<u8>,
}

impl Replay {
    /// `time` and `flushes` are the source log's last. The store's versions must already be above its.
    pub fn new(store: Arc<Store>, slots: SlotSet, time: u32, flushes: FlushState) -> Self {
        let now = store.log.now().max(time);
        Self {
            max_graves: (store.log.geometry().memory() / 256).max(MIN_GRAVES),
            store,
            slots,
            flushes,
            now,
            side: SideLog::default(),
            graves: FxHashMap::default(),
            unfinished: FxHashSet::default(),
            finished: FxHashSet::default(),
            scratch: Vec::new(),
        }
    }

    /// For a node's own files or a single slot, which cannot be split if their dead keys are many.
    pub fn keep_all_graves(&mut self) {
        self.max_graves = usize::MAX;
    }

    fn loaded(&mut self, key: &[u8], hash: KeyHash) -> Option<Header> {
        let (index, arena) = (&self.store.index, self.store.log.arena());
        let is_key = |at| arena.header_if_key(at, key, &mut self.scratch);
        index.find(hash, &crossbeam_epoch::pin(), is_key).map(|(_, header)| header)
    }

    /// Whether any entry of the key has been fed, or the key is excluded.
    pub fn knows(&mut self, key: &[u8], hash: KeyHash) -> bool {
        self.loaded(key, hash).is_some()
            || self.graves.contains_key(&self.store.index.seed().fingerprint(Kind::Item, key))
    }

    fn collection(&mut self, key: &[u8], hash: KeyHash) -> Option<CollectionId> {
        self.loaded(key, hash)
            .filter(Header::is_collection)
            .map(|item| CollectionId::of(&item, hash))
    }

    /// The key's collection, if its elements may not all have been fed.
    pub fn lacking_elements(&mut self, key: &[u8], hash: KeyHash) -> Option<CollectionId> {
        self.collection(key, hash).filter(|id| self.unfinished.contains(id))
    }

    pub fn unfinished_collections(&self) -> Vec<CollectionId> {
        self.unfinished.iter().copied().filter(|id| !self.is_finished(id.hash)).collect()
    }

    /// Leaves the keys with these hashes to clients. Fails if too many have been already.
    pub fn finish(&mut self, hashes: &[KeyHash]) -> Result<(), ReplayStop> {
        if self.finished.len() > (self.store.log.geometry().memory() / 64).max(MIN_GRAVES) {
            return Err(ReplayStop::Busy);
        }
        self.finished.extend(hashes);
        Ok(())
    }

    #[inline]
    pub fn is_finished(&self, hash: KeyHash) -> bool {
        self.finished.contains(&hash)
    }

    /// Leaves the key's collection to clients: its elements are ignored from now on.
    pub fn finish_elements(&mut self, key: &[u8], hash: KeyHash) {
        self.collection(key, hash).map(|id| self.unfinished.remove(&id));
    }

    /// Leaves the key to clients: its entries are ignored from now on.
    pub fn exclude(&mut self, key: &[u8]) {
        self.graves.insert(self.store.index.seed().fingerprint(Kind::Item, key), u64::MAX);
    }

    /// Replays the first few entries in `bytes`, and moves it past those that it could.
    pub fn feed_some(&mut self, bytes: &mut &[u8]) -> Result<(), ReplayStop> {
        let entries: Vec<_> = Entries::new(bytes).take(2 * RUN).collect();
        if entries.is_empty() && !bytes.is_empty() {
            return Err(ReplayStop::Damaged);
        }
        let mut left = &entries[..];
        let result = self.feed_entries(&mut left);
        *bytes = &bytes
            [entries[..entries.len() - left.len()].iter().map(|entry| entry.bytes.len()).sum()..];
        result
    }

    #[cfg(any(test, fuzzing))]
    pub fn feed(&mut self, bytes: &mut &[u8]) -> Result<(), ReplayStop> {
        while !bytes.is_empty() {
            self.feed_some(bytes)?;
        }
        Ok(())
    }

    /// Replays entries that have been checked, and leaves them at the first that it could not.
    pub fn feed_entries(&mut self, entries: &mut &[Entry<'_>]) -> Result<(), ReplayStop> {
        let (store, mut run) = (self.store.clone(), Vec::with_capacity(RUN));
        while !entries.is_empty() {
            self.gather(entries, &mut run);
            for next in run.drain(..) {
                if next.wanted {
                    self.apply(&store, &next)?;
                }
                *entries = &entries[1..];
            }
            if store.index.is_crowded() {
                store.index.grow(RUN, &mut self.scratch);
            }
        }
        Ok(())
    }

    /// Takes the next entries, in loops short enough for their cache misses to overlap.
    fn gather<'a>(&self, entries: &[Entry<'a>], run: &mut Vec<Next<'a>>) {
        let index = &self.store.index;
        run.extend(entries.iter().take(RUN).map(|&entry| {
            let (seed, kind) = (index.seed(), entry.header.kind);
            let (hash, fingerprint) =
                (seed.hash_of(kind, entry.key()), seed.fingerprint(kind, entry.key()));
            index.prefetch_bucket(hash);
            let wanted = kind.is_keyed()
                && self.slots.contains(hash.slot())
                && !self.is_finished(hash)
                && entry.header.version > self.flushes.cutoff(hash.slot())
                && !self.store.flushes.covers(entry.header.version, || hash.slot());
            Next { entry, hash, fingerprint, wanted }
        }));
        run.iter_mut().for_each(|next| next.wanted &= !self.is_buried(next));
        let pinned = crossbeam_epoch::pin();
        run.iter().for_each(|next| index.prefetch_overflow(next.hash, &pinned));
    }

    #[inline]
    fn is_buried(&self, next: &Next<'_>) -> bool {
        self.graves.get(&next.fingerprint).is_some_and(|&dead| dead >= next.entry.header.version.0)
    }

    fn apply(&mut self, store: &Store, next: &Next<'_>) -> Result<(), ReplayStop> {
        // Again, for a tombstone earlier in the same run.
        if self.is_buried(next) {
            return Ok(());
        }
        let Next { entry, hash, fingerprint, .. } = *next;
        let (log, key, version) = (&store.log, entry.key(), entry.header.version);
        let kills = entry.header.kind.is_tombstone() || entry.header.is_expired(self.now);
        if kills && self.graves.len() >= self.max_graves {
            return Err(ReplayStop::Full);
        }
        if entry.header.kind.is_of_element() {
            self.apply_element(store, entry)?;
            self.graves.extend(kills.then_some((fingerprint, version.0)));
            return Ok(());
        }
        let opens =
            (!kills && entry.header.is_collection()).then(|| CollectionId::of(&entry.header, hash));
        if opens.is_some() {
            store.collections.make_room(log)?;
        }
        let locked = store.index.lock(hash);
        let loaded =
            locked.find(|at| Some((at, log.arena().header_if_key(at, key, &mut self.scratch)?)));
        if loaded
            .is_some_and(|(_, (_, old))| old.version > version || old.version == version && !kills)
        {
            return Ok(());
        }
        let len = if kills { 0 } else { entry.bytes.len() };
        if !kills && !store.admits_recovered(len)? {
            return Err(ReplayStop::Full);
        }
        let cell = match loaded {
            Some((cell, _)) => Some(cell),
            None if kills => None,
            None => {
                let index_bytes = store.index.bytes();
                let cell = locked.vacancy()?;
                store.keep_promise(store.index.bytes().saturating_sub(index_bytes));
                Some(cell)
            }
        };
        if let Some(cell) = cell {
            // What replay supersedes is in this log by now, and must not return at the next crash.
            let superseded = loaded.filter(|_| log.needs_tombstone(true));
            self.side.reserve(log, len + superseded.map_or(0, |_| tombstone_len(key.len())))?;
            if let Some((_, (at, old))) = superseded {
                self.side.bury(log, key, (at, &old));
            }
            if let Some((_, (_, old))) = loaded
                && opens != Some(CollectionId::of(&old, hash))
            {
                store.forget(&old, hash);
            }
            if let Some(id) = opens {
                store.collections.open(id, entry.header.expires == STICKY);
                self.unfinished.insert(id);
                store.keep_promise(COLLECTION_COST);
            }
            let born = (!kills).then(|| (self.side.append(entry), entry.header));
            match born {
                Some((at, _)) => locked.set(cell, at),
                None => locked.remove(cell, Default::default()),
            }
            store.account(born.as_ref(), loaded.as_ref().map(|(_, old)| old));
            store.keep_promise(len);
        }
        if kills {
            self.graves.insert(fingerprint, version.0);
        }
        Ok(())
    }

    fn apply_element(&mut self, store: &Store, entry: Entry<'_>) -> Result<(), ReplayStop> {
        let (log, arena, key) = (&store.log, store.log.arena(), ElementKey::decode(entry.key()));
        let (version, kills) = (entry.header.version, entry.header.kind.is_tombstone());
        let unfinished = self.unfinished.contains(&key.into());
        let Some(mut collection) = unfinished.then(|| store.collections.lock(key.into())).flatten()
        else {
            return Ok(());
        };
        let tree = &collection.tree;
        let at = Elements { tree, arena, scratch: &mut self.scratch }.search(key.name);
        let old =
            at.ok().map(|at| tree.get(at).at()).map(|at| (at, arena.header(at, &mut self.scratch)));
        if old.map_or(kills, |(_, old)| old.version > version || old.version == version && !kills) {
            return Ok(());
        }
        let len = if kills { 0 } else { entry.bytes.len() };
        if !kills {
            store.admits_recovered(len)?.then_some(()).ok_or(ReplayStop::Full)?;
            store.collections.make_room(log)?;
        }
        let superseded = old.filter(|_| log.needs_tombstone(true));
        self.side.reserve(log, len + superseded.map_or(0, |_| tombstone_len(entry.key().len())))?;
        if let Some((at, old)) = superseded {
            self.side.bury(log, entry.key(), (at, &old));
        }
        if let (true, Ok(position)) = (kills, at) {
            store.collections.remove(log, &mut collection, &[position]);
        } else {
            store.collections.put(
                log,
                &mut collection,
                at,
                Ref::new(key.name, self.side.append(entry), len),
            );
            store.keep_promise(len + ELEMENT_COST);
        }
        Ok(())
    }

    /// Lets the cleaner at what has been loaded. The replay can then no longer be abandoned.
    pub fn commit_so_far(&mut self) {
        self.side.commit_sealed(&self.store.log);
    }

    /// Hands the loaded entries to the log. They are safe once the swap is no longer pending.
    pub fn commit(mut self) -> SwapId {
        std::mem::take(&mut self.side).commit(&self.store.log)
    }

    /// Takes everything that was loaded out of the store again. Waits for readers.
    pub fn abandon(mut self) {
        let Store { log, index, .. } = &*self.store;
        for segment in self.side.seal(log) {
            for (at, header) in segment.scan().filter(|(_, header)| header.kind == Kind::Item) {
                let hash =
                    index.seed().hash(log.arena().view(at, header.key_range(), &mut self.scratch));
                let locked = index.lock(hash);
                if let Some(cell) = locked.cell_of(at) {
                    locked.remove(cell, Default::default());
                    self.store.on_removed(at, &header, hash);
                }
            }
        }
        std::mem::take(&mut self.side).discard(log);
    }
}

impl Drop for Replay {
    /// For a replay that is cut off with its master: the index points into the open side segment,
    /// so the log must keep that alive.
    fn drop(&mut self) {
        self.side.seal(&self.store.log);
    }
}
