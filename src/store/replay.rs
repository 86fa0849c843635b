//! Replay: loads another log's entries into a store, in any order.
//!
//! The highest version of a key wins, and a tombstone wins a tie. Feeding all tombstones first is
//! not needed for that, but then no dead item is ever copied, and a full store fits again.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{FlushState, Store};
use crate::index::{KeyHash, SlotSet};
use crate::log::{Busy, Entries, Entry, Kind, SideLog, SwapId, tombstone_len};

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

/// Ends in `commit` or `abandon`. Until then the store may serve any slots but these.
pub struct Replay {
    store: Arc<Store>,
    slots: SlotSet,
    flushes: FlushState,
    now: u32,
    side: SideLog,
    /// By key fingerprint: the highest version known to be dead, where no later one is loaded.
    graves: FxHashMap<[u64; 2], u64>,
    scratch: Vec<u8>,
}

impl Replay {
    /// `time` and `flushes` are the source log's last. The store's versions must already be above its.
    pub fn new(store: Arc<Store>, slots: SlotSet, time: u32, flushes: FlushState) -> Self {
        let now = store.log.now().max(time);
        Self {
            store,
            slots,
            flushes,
            now,
            side: SideLog::default(),
            graves: FxHashMap::default(),
            scratch: Vec::new(),
        }
    }

    /// Replays the entries in `bytes`, and leaves it at the first that it could not.
    pub fn feed(&mut self, bytes: &mut &[u8]) -> Result<(), ReplayStop> {
        let (store, mut run) = (self.store.clone(), Vec::with_capacity(RUN));
        while !bytes.is_empty() {
            self.gather(bytes, &mut run);
            if run.is_empty() {
                return Err(ReplayStop::Damaged);
            }
            for next in run.drain(..) {
                if next.wanted {
                    self.apply(&store, &next)?;
                }
                *bytes = &bytes[next.entry.bytes.len()..];
            }
            if store.index.is_crowded() {
                store.index.grow(RUN, &mut self.scratch);
            }
        }
        Ok(())
    }

    /// Takes the next sound entries, in loops short enough for their cache misses to overlap.
    fn gather<'a>(&self, bytes: &'a [u8], run: &mut Vec<Next<'a>>) {
        let index = &self.store.index;
        run.extend(Entries::new(bytes).take(RUN).map(|entry| {
            let (hash, fingerprint) =
                (index.seed().hash(entry.key()), index.seed().fingerprint(entry.key()));
            index.prefetch_bucket(hash);
            let wanted = matches!(entry.header.kind, Kind::Item | Kind::Tombstone)
                && self.slots.contains(hash.slot())
                && entry.header.version > self.flushes.cutoff(hash.slot());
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
        let kills = entry.header.kind == Kind::Tombstone || entry.header.is_expired(self.now);
        // The graves lie outside the pool, and take some 50 bytes each.
        if kills && self.graves.len() >= (log.geometry().memory() / 256).max(MIN_GRAVES) {
            return Err(ReplayStop::Full);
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
        let old = loaded.map(|(_, (at, old))| (at, old.len()));
        if !kills && !store.admits_recovered(len)? {
            return Err(ReplayStop::Full);
        }
        let cell = match loaded {
            Some((cell, _)) => Some(cell),
            None if kills => None,
            None => Some(locked.vacancy()?),
        };
        if let Some(cell) = cell {
            // What replay supersedes is in this log by now, and must not return at the next crash.
            let superseded = loaded.filter(|_| log.has_home());
            self.side.reserve(log, len + superseded.map_or(0, |_| tombstone_len(key)))?;
            if let Some((_, (at, old))) = superseded {
                self.side.bury(log, key, (at, &old));
            }
            if kills {
                locked.remove(cell, Default::default());
            } else {
                locked.set(cell, self.side.append(entry));
            }
            log.account(len, old);
        }
        if kills {
            self.graves.insert(fingerprint, version.0);
        }
        Ok(())
    }

    /// Logs the slots' flush state. The last step before `commit`.
    pub fn adopt_flushes(&self) -> Result<(), Busy> {
        self.store.adopt_flushes(&self.flushes, &self.slots).map(drop)
    }

    /// Hands the loaded entries to the log. They are safe once the swap is no longer pending.
    pub fn commit(mut self) -> SwapId {
        std::mem::take(&mut self.side).commit(&self.store.log)
    }

    /// Takes everything that was loaded out of the store again. Waits for readers.
    pub fn abandon(mut self) {
        let Store { log, index, .. } = &*self.store;
        for segment in self.side.seal(log) {
            for (at, header) in segment.scan() {
                let locked = index.lock(index.seed().hash(log.arena().view(
                    at,
                    header.key_range(),
                    &mut self.scratch,
                )));
                if let Some(cell) = locked.cell_of(at) {
                    locked.remove(cell, Default::default());
                    log.account(0, Some((at, header.len())));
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
