//! The indexes of all of a master's collections. They are on the heap, and as much memory is
//! withheld from the log's pool.
//!
//! Clients change a collection under its key's lock. The cleaner takes only the shard's, and
//! changes no position.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::element::Elements;
use super::tree::{Ref, Tree};
use crate::index::KeyHash;
use crate::log::{Address, Busy, ElementKey, Header, Log, LogPosition, trim_heap};

const SHARDS: usize = 1024;
/// What an element and a collection are taken to cost on the heap, with the allocator's share.
pub const ELEMENT_COST: usize = 24;
pub const COLLECTION_COST: usize = 224;
/// The heap is trimmed once this much has been freed.
const TRIM_LEN: usize = 4 << 20;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct CollectionId {
    pub hash: KeyHash,
    pub incarnation: u64,
}

impl CollectionId {
    pub fn of(header: &Header, hash: KeyHash) -> Self {
        Self { hash, incarnation: header.cas_token() }
    }

    pub fn element_key(self, name: &[u8]) -> ElementKey<'_> {
        ElementKey { hash: self.hash.0, incarnation: self.incarnation, name }
    }
}

impl From<ElementKey<'_>> for CollectionId {
    fn from(key: ElementKey<'_>) -> Self {
        Self { hash: KeyHash(key.hash), incarnation: key.incarnation }
    }
}

pub struct Collection {
    pub tree: Tree,
    /// The end of the latest change: any answer reveals it.
    pub changed_at: LogPosition,
    /// The length of its elements' entries.
    pub bytes: usize,
    /// A snapshot is among its names, and would miss an element that moved behind it.
    pub half_copied: bool,
    sticky: bool,
}

pub struct Collections {
    shards: Box<[Mutex<FxHashMap<CollectionId, Collection>>]>,
    bytes: AtomicUsize,
    /// The entries of all elements: of other collections, and of sticky ones.
    element_bytes: [AtomicUsize; 2],
    /// The most that one collection has held.
    pub largest: AtomicUsize,
    /// Seglets withheld for those bytes, and how many have gone back since the heap was trimmed.
    withheld: Mutex<(usize, usize)>,
}

impl Collections {
    pub fn new() -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self {
            shards,
            bytes: AtomicUsize::new(0),
            element_bytes: Default::default(),
            largest: AtomicUsize::new(0),
            withheld: Mutex::default(),
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn element_bytes(&self, sticky: bool) -> usize {
        self.element_bytes[usize::from(sticky)].load(Relaxed)
    }

    fn set_bytes(&self, collection: &mut Collection, bytes: usize) {
        let growth = bytes.wrapping_sub(std::mem::replace(&mut collection.bytes, bytes));
        self.element_bytes[usize::from(collection.sticky)].fetch_add(growth, Relaxed);
    }

    fn shard(&self, id: CollectionId) -> MutexGuard<'_, FxHashMap<CollectionId, Collection>> {
        self.shards[id.hash.0 as usize % SHARDS].lock()
    }

    pub fn lock(&self, id: CollectionId) -> Option<MappedMutexGuard<'_, Collection>> {
        MutexGuard::try_map(self.shard(id), |shard| shard.get_mut(&id)).ok()
    }

    /// Must precede any growth.
    pub fn make_room(&self, log: &Log) -> Result<(), Busy> {
        let mut withheld = self.withheld.lock();
        while withheld.0 * log.arena().seglet_len() < self.bytes() {
            log.pool().withhold(1).then_some(()).ok_or(Busy)?;
            withheld.0 += 1;
        }
        Ok(())
    }

    fn give_room_back(&self, log: &Log) {
        let mut withheld = self.withheld.lock();
        let surplus =
            withheld.0.saturating_sub(self.bytes().div_ceil(log.arena().seglet_len()) + 1);
        if surplus > 0 {
            log.pool().restore(surplus);
            *withheld = (withheld.0 - surplus, withheld.1 + surplus);
        }
    }

    /// Too slow for a worker.
    pub fn trim_heap(&self, log: &Log) {
        let mut withheld = self.withheld.lock();
        if withheld.1 * log.arena().seglet_len() >= TRIM_LEN {
            withheld.1 = 0;
            drop(withheld);
            trim_heap();
        }
    }

    /// Makes an empty collection, unless it is there, and notes whether it is sticky.
    pub fn open(&self, id: CollectionId, sticky: bool) {
        let mut shard = self.shard(id);
        let collection = shard.entry(id).or_insert_with(|| {
            self.bytes.fetch_add(COLLECTION_COST, Relaxed);
            Collection {
                tree: Tree::new(),
                changed_at: LogPosition::default(),
                bytes: 0,
                half_copied: false,
                sticky,
            }
        });
        let bytes = collection.bytes;
        self.set_bytes(collection, 0);
        collection.sticky = sticky;
        self.set_bytes(collection, bytes);
    }

    /// Makes garbage of all of a collection's elements. They need no tombstones.
    pub fn discard(&self, log: &Log, id: CollectionId) {
        // Held throughout, or the cleaner could free a segment before it has been accounted for.
        let mut shard = self.shard(id);
        let Some(mut collection) = shard.remove(&id) else { return };
        self.set_bytes(&mut collection, 0);
        let tree = collection.tree;
        tree.visit(0..tree.len(), false, |_, it| {
            log.account(0, Some((it.at(), it.len())));
            true
        });
        if shard.capacity() > 4 * shard.len() {
            shard.shrink_to_fit();
        }
        self.bytes.fetch_sub(COLLECTION_COST + ELEMENT_COST * tree.len(), Relaxed);
        self.give_room_back(log);
    }

    /// Points a locked collection at a new entry, in place of any with the same name.
    pub fn put(&self, log: &Log, collection: &mut Collection, at: Result<usize, usize>, new: Ref) {
        let old = at.ok().map(|position| collection.tree.get(position));
        match at {
            Ok(position) => collection.tree.replace(position, new),
            Err(position) => {
                collection.tree.insert(position, new);
                self.bytes.fetch_add(ELEMENT_COST, Relaxed);
            }
        }
        self.set_bytes(collection, collection.bytes + new.len() - old.map_or(0, Ref::len));
        self.largest.fetch_max(collection.bytes, Relaxed);
        log.account(new.len(), old.map(|old| (old.at(), old.len())));
    }

    /// Takes elements out of a locked collection, by rising positions.
    pub fn remove(&self, log: &Log, collection: &mut Collection, positions: &[usize]) {
        for &position in positions.iter().rev() {
            let old = collection.tree.get(position);
            collection.tree.remove(position);
            self.set_bytes(collection, collection.bytes - old.len());
            log.account(0, Some((old.at(), old.len())));
        }
        if !positions.is_empty() {
            self.bytes.fetch_sub(ELEMENT_COST * positions.len(), Relaxed);
            self.give_room_back(log);
        }
    }

    pub fn relocate(
        &self,
        log: &Log,
        key: ElementKey<'_>,
        at: Address,
        copy: impl FnOnce() -> Address,
    ) {
        let Some(mut collection) = self.lock(key.into()) else { return };
        let (tree, scratch) = (&collection.tree, &mut Vec::new());
        let Ok(position) = (Elements { tree, arena: log.arena(), scratch }).search(key.name) else {
            return;
        };
        let old = tree.get(position);
        if old.at() == at {
            collection.tree.replace(position, Ref::new(key.name, copy(), old.len()));
        }
    }
}
