//! A master's data: a log, its index and its cleaner, and the meaning of commands on them.

mod access;
mod batch;
mod collection;
mod command;
mod completion;
mod export;
mod flush;
mod ghosts;
mod handover;
mod items;
mod meta;
mod purge;
mod replay;
mod room;
mod scan;
mod session;
mod shed;
mod spilled;
mod stubs;
#[cfg(test)]
pub mod tests;
pub mod walk;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;

pub use batch::Progress;
pub use collection::*;
pub use command::{Command, Expiry, Failure, Lifetime, Mode, Op, Outcome, STICKY, Span};
pub use completion::{Ticket, Tickets};
pub use export::on_wall_clock;
pub use flush::{Flush, FlushState};
pub use meta::{Facts, Fetch, Meta, Verb};
pub use replay::{Replay, ReplayStop};
pub use room::AnswerRoom;
pub use session::Scratch;
pub use spilled::{Fetched, SpillId, SpilledSegments, Spot};
pub use stubs::Moved;

use crate::cleaner::{Cleaner, Subject};
use crate::config::{Config, Durability, WhenFull, memory_range};
use crate::index::{Index, KeyHash, Seed, Slot};
use crate::log::{Address, Busy, ElementKey, Entry, Geometry, Header, Home, Log, Version};
use crate::sys::Clock;
use access::Accesses;
use completion::Completions;
use flush::Flushes;
use purge::Purge;
use session::Found;
use shed::Shedding;

/// A change that grows an item by no more than this passes in a full store: a touch, a counter.
const SMALL_GROWTH: usize = 20;

#[derive(Clone, Copy)]
pub struct StoreOptions {
    pub geometry: Geometry,
    pub max_value_len: usize,
    pub seed: Seed,
    pub home: Home,
    pub when_full: WhenFull,
    /// The most bytes of sticky items.
    pub sticky_limit: usize,
    pub compacts: bool,
    /// Where an earlier run's versions and clock have got to, if there was one.
    pub version_floor: Option<Version>,
    pub time: Option<Duration>,
}

impl StoreOptions {
    pub fn new(config: &Config, seed: Seed) -> Self {
        let home = match (config.durability, &config.cluster) {
            (Durability::Off, _) => Home::None,
            (_, None) => Home::CommandLog,
            (_, Some(_)) => Home::Backups,
        };
        let geometry = Geometry::new(config.memory, config.segment_len);
        Self {
            geometry,
            max_value_len: config.max_value_len,
            seed,
            home,
            when_full: config.when_full,
            sticky_limit: config.sticky_limit,
            compacts: config.compaction,
            version_floor: None,
            time: None,
        }
    }
}

pub struct Store {
    pub log: Log,
    pub index: Index,
    pub cleaner: Cleaner,
    pub shedding: Shedding,
    pub spilled: SpilledSegments,
    flushes: Flushes,
    collections: Collections,
    completions: Completions,
    accesses: Accesses,
    purge: Mutex<Option<Purge>>,
    max_value_len: usize,
    /// These follow the geometry, which is too slow to ask for each write.
    capacity: AtomicUsize,
    slack: AtomicUsize,
    /// How many loads are under way.
    loads: AtomicUsize,
    /// Room that is kept for data which is yet to be loaded.
    promised: AtomicUsize,
    /// What that was when a lone node began to load.
    promised_at_start: AtomicUsize,
    /// Room that is taken by tombstones which must stay until then.
    held: AtomicUsize,
    /// By slot: another master is copying it, so the cleaner must drop nothing of it.
    frozen: Box<[AtomicBool]>,
    /// By slot: it is being taken over, so the item of a key may not be its latest yet.
    arriving: Box<[AtomicBool]>,
    writable: AtomicBool,
}

impl Store {
    pub fn new(options: StoreOptions, clock: Arc<dyn Clock>) -> io::Result<Arc<Self>> {
        let StoreOptions { geometry, max_value_len, seed, home, version_floor, time, .. } = options;
        // With nothing stored, only the clock can keep a restart from repeating CAS tokens. This
        // allows eight million writes a second, and lasts for centuries from its start in 2026.
        let by_clock = Version(
            clock.wall().as_secs().saturating_sub(1_767_225_600).min(u32::MAX.into()) << 23,
        );
        let version_floor =
            version_floor.unwrap_or(if home == Home::None { by_clock } else { Version::default() });
        let log = Log::new(geometry, home, time.unwrap_or(clock.wall()), version_floor, clock)?;
        Ok(Arc::new(Self {
            index: Index::new(log.pool().clone(), seed),
            accesses: Accesses::new(log.now()),
            log,
            collections: Collections::new(),
            purge: Mutex::new(None),
            completions: Completions::default(),
            loads: AtomicUsize::new(0),
            cleaner: Cleaner::new(options.compacts),
            shedding: Shedding::new(&options),
            spilled: SpilledSegments::default(),
            arriving: Slot::all().map(|_| AtomicBool::new(false)).collect(),
            flushes: Flushes::new(),
            max_value_len,
            capacity: geometry.capacity().into(),
            slack: geometry.slack().into(),
            promised: AtomicUsize::new(0),
            promised_at_start: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            frozen: Slot::all().map(|_| AtomicBool::new(false)).collect(),
            writable: AtomicBool::new(true),
        }))
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    fn slack(&self) -> usize {
        self.slack.load(Relaxed)
    }

    /// Moves the memory limit, in small steps where it falls. False if the data would not
    /// fit, or the limit is out of reach. When the log is busy it has moved part of the way.
    pub fn resize(&self, memory: usize) -> Result<bool, Busy> {
        // The head keeps writers and other callers out.
        let (_appender, old) = (self.log.appender(), self.log.geometry());
        let wanted = Geometry::new(memory, old.segment_len);
        let in_reach = memory_range(old.segment_len).contains(&memory)
            && wanted.seglets <= self.log.arena().seglets();
        if !in_reach {
            return Ok(false);
        }
        if wanted.seglets < old.seglets && self.used_or_promised() > wanted.capacity() {
            if self.used_or_promised().saturating_sub(self.sheddable()) > wanted.capacity() {
                return Ok(false);
            }
            self.capacity.store(wanted.capacity(), Relaxed);
            return if self.is_making_room(0) { Err(Busy) } else { Ok(false) };
        }
        self.capacity.store(wanted.capacity().min(old.capacity()), Relaxed);
        let mut geometry = old;
        while geometry.seglets != wanted.seglets {
            geometry.seglets = wanted.seglets.max(geometry.seglets - old.seglets_per_segment() / 4);
            self.log.pool().set_limit(geometry.seglets).then_some(()).ok_or(Busy)?;
            self.capacity.store(geometry.capacity().min(wanted.capacity()), Relaxed);
            self.slack.store(geometry.slack(), Relaxed);
        }
        Ok(true)
    }

    /// The bytes of items and elements. Completion records soon go, and live on the slack.
    #[inline]
    pub fn item_bytes(&self) -> usize {
        self.log.item_bytes().saturating_sub(self.completions.bytes())
    }

    /// The bytes that count against the capacity.
    #[inline]
    fn used(&self) -> usize {
        self.item_bytes() + self.index_bytes()
    }

    pub fn is_loading(&self) -> bool {
        self.loads.load(Acquire) > 0
    }

    /// About what share of the loads under way has arrived; all of it if there is none.
    pub fn load_progress(&self) -> f64 {
        let all = self.promised_at_start.load(Relaxed) + self.shedding.expected.load(Relaxed);
        let arrived = all.saturating_sub(self.promised.load(Relaxed));
        if self.is_loading() { arrived as f64 / all.max(1) as f64 } else { 1.0 }
    }

    #[inline]
    pub fn used_or_promised(&self) -> usize {
        let promised = match self.promised.load(Relaxed) {
            0 => 0,
            promised => self.promise_in_force(promised),
        };
        self.used() + promised + self.held.load(Relaxed)
    }

    /// Whether a store that had `used` bytes can be loaded into one of this geometry.
    pub fn could_hold(geometry: &Geometry, used: usize) -> bool {
        used <= geometry.capacity() + geometry.slack() / 2
    }

    /// Keeps room for stored data, and keeps expired items in memory: each hides older ones.
    pub fn begin_loading(&self, used: usize, items: usize) {
        self.promised.store(used.saturating_sub(self.used()), Relaxed);
        self.promised_at_start.store(self.promised.load(Relaxed), Relaxed);
        self.loads.store(1, Release);
        self.index.expect(items);
        self.log.set_reclaim_limit(self.log.now());
    }

    /// Splitting empty buckets is much cheaper than splitting full ones.
    pub fn grow_index_for_loading(&self) {
        loop {
            let (buckets, bytes) = (self.index.buckets(), self.index.bytes());
            self.index.grow(4096, &mut Vec::new());
            self.keep_promise(self.index.bytes().saturating_sub(bytes));
            if self.index.buckets() == buckets {
                return;
            }
        }
    }

    #[inline]
    fn keep_promise(&self, bytes: usize) {
        let _ = self
            .promised
            .fetch_update(Relaxed, Relaxed, |left| (left > 0).then(|| left.saturating_sub(bytes)));
    }

    pub fn end_loading(&self) {
        self.promised.store(0, Relaxed);
        self.loads.store(0, Release);
        self.index.expect(0);
        self.log.set_reclaim_limit(u32::MAX);
        self.log.reconsider();
    }

    /// A flush may have come between the check of a loaded item and its arrival in a segment.
    pub fn sweep_if_flushed_since(&self, flush_count: u64) {
        if self.log.flush_count() != flush_count {
            self.log.note_flush();
        }
    }

    #[inline]
    pub fn is_writable(&self) -> bool {
        self.writable.load(Relaxed)
    }

    /// Turned off while the log's home takes nothing. Returns what it was.
    pub fn set_writable(&self, writable: bool) -> bool {
        self.writable.swap(writable, Relaxed)
    }

    /// How many more bytes of entries and index would fit, if need be in place of cold items.
    pub fn room(&self) -> usize {
        let promised = self.promised.load(Relaxed);
        let arrived = self.shedding.expected.load(Relaxed).saturating_sub(promised);
        (self.capacity() + self.sheddable().saturating_sub(arrived) / 4 * 3)
            .saturating_sub(self.used() + promised + self.held.load(Relaxed))
    }

    /// Whether an entry of `len` bytes may be stored, perhaps in place of one of `replaced_len`.
    #[inline]
    fn admits(&self, len: usize, replaced_len: Option<usize>) -> Result<bool, Busy> {
        self.unless_reclaiming(len, Self::used_or_promised, |used| match replaced_len {
            None => used + len <= self.capacity(),
            Some(old) => {
                let stays_within = len <= old + SMALL_GROWTH
                    || (used + len).saturating_sub(old) <= self.capacity();
                // Both entries exist for a moment, and the cleaner needs the rest of the slack.
                stays_within && used + len <= self.capacity() + self.slack() / 3
            }
        })
    }

    /// Whether one command may log this many bytes of tombstones. They must share a segment, and in
    /// a full store the slack.
    fn admits_tombstones(&self, len: usize) -> bool {
        let Geometry { segment_len, seglet_len, .. } = self.log.geometry();
        let room = (self.capacity() + self.slack() / 2).saturating_sub(self.used());
        len <= room.clamp(seglet_len, segment_len / 8 * 5)
    }

    /// More lenient than `admits`, so that whatever one store held fits another of its size.
    fn admits_recovered(&self, len: usize) -> Result<bool, Busy> {
        self.unless_reclaiming(len, Self::used, |used| {
            used + len <= self.capacity() + self.slack() / 2
        })
    }

    /// Expired, flushed and cold items count until they are gone, so a refusal waits for that.
    #[inline]
    fn unless_reclaiming(
        &self,
        len: usize,
        used: impl Fn(&Self) -> usize,
        fits: impl Fn(usize) -> bool,
    ) -> Result<bool, Busy> {
        if fits(used(self)) {
            return Ok(true);
        }
        // Asked again, since a sweep may have ended just now.
        if self.is_making_room(len) || self.is_reclaiming() {
            Err(Busy)
        } else {
            Ok(fits(used(self)))
        }
    }

    /// Whether some of what counts as live may be about to go. If so, hurries it.
    pub fn is_reclaiming(&self) -> bool {
        self.cleaner.may_reclaim(self) || self.is_purging()
    }

    /// Accounts for a change of a key's item, under its lock.
    #[inline]
    fn account(&self, born: Option<&Found>, died: Option<&Found>) {
        let is_special = |(_, header): &&Found| header.is_stub() || header.expires == STICKY;
        born.filter(is_special).inspect(|found| self.count_special(found, 1));
        died.filter(is_special).inspect(|found| self.count_special(found, -1));
        self.log
            .account(born.map_or(0, |(_, new)| new.len()), died.map(|(at, old)| (*at, old.len())));
    }

    #[cold]
    fn count_special(&self, found @ (_, header): &Found, sign: isize) {
        if header.expires == STICKY {
            self.shedding.sticky_bytes.fetch_add((sign * header.len() as isize) as usize, Relaxed);
        }
        if header.is_stub() {
            self.spilled.count(self.spot(found), header.len(), sign);
        }
    }

    /// What depends on an item goes with it.
    #[inline]
    fn forget(&self, header: &Header, hash: KeyHash) {
        if header.is_collection() {
            self.collections.discard(&self.log, CollectionId::of(header, hash));
        }
    }

    /// Whether clients may see an item that the index has.
    #[inline(always)]
    fn is_live(&self, header: &Header, key: &[u8], hash: KeyHash, now: u32) -> bool {
        !header.is_expired(now)
            && !self.flushes.covers(header.version, || hash.slot())
            && !self.flushes.hides(header.version, key, || hash.slot())
    }

    /// The second, on the log's clock, at which something expires; 0 for never.
    #[inline]
    fn deadline(&self, expiry: Expiry, now: u32) -> u32 {
        match expiry {
            Expiry::Never => 0,
            Expiry::In(seconds) => now.saturating_add(seconds).clamp(1, STICKY - 1),
            Expiry::Sticky => STICKY,
            Expiry::At(time) => {
                let left = u64::from(time).saturating_sub(self.log.clock().wall().as_secs());
                // Both clocks are read afresh, or a second that turned since `now` would be lost.
                if left == 0 {
                    1
                } else {
                    self.log.now().saturating_add(left as u32).min(STICKY - 1)
                }
            }
        }
    }
}

impl Subject for Store {
    fn log(&self) -> &Log {
        &self.log
    }

    fn index(&self) -> &Index {
        &self.index
    }

    fn cleaner(&self) -> &Cleaner {
        &self.cleaner
    }

    #[inline]
    fn is_void(&self, header: &Header, now: u32, mut slot: impl FnMut() -> Slot) -> bool {
        (header.is_expired(now) || self.flushes.covers(header.version, &mut slot))
            && !self.frozen[slot().index()].load(Acquire)
    }

    #[inline]
    fn on_removed(&self, at: Address, header: &Header, hash: KeyHash) {
        self.account(None, Some(&(at, *header)));
        self.forget(header, hash);
    }

    fn shed(&self) -> bool {
        self.shed_some()
    }

    fn move_element(&self, key: ElementKey<'_>, at: Address, copy: impl FnOnce() -> Address) {
        self.collections.relocate(&self.log, key, at, copy);
    }

    fn move_completion(&self, record: Entry<'_>, at: Address, copy: impl FnOnce() -> Address) {
        self.completions.relocate(Ticket::of(record), at, copy);
    }

    #[inline]
    fn index_bytes(&self) -> usize {
        self.index.bytes() + self.collections.bytes() + self.shedding.ghosts.bytes()
    }

    fn tick(&self) -> bool {
        let now = self.log.now();
        self.accesses.tick(now, || self.log.appender().last_version());
        self.collections.trim_heap(&self.log);
        self.held.store(self.log.held_tombstone_bytes(), Relaxed);
        // If the log is busy, the next tick or command tries again.
        self.apply_due_flushes(now).and_then(|()| self.purge()).unwrap_or(false)
    }
}
