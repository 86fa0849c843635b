//! Making room in a full store: finding cold items, to evict them or to have them spilled.
//!
//! Segments are searched in turns, the oldest first. An item that was read since its last turn pays
//! for another with some of its uses, the more the larger it is. Any other is cold.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use tokio::sync::Notify;

use super::ghosts::Ghosts;
use super::session::{Found, Session};
use super::{CollectionId, Failure, STICKY, Scratch, Spot, Store, StoreOptions};
use crate::cleaner::Subject;
use crate::config::WhenFull;
use crate::index::{KeyHash, Slot};
use crate::log::{Header, Home, Kind, LogPosition, Searched, Turn};

/// Entries whose buckets are prefetched together.
const RUN: usize = 32;
/// A shorter value would gain too little over its stub.
const MIN_SPILLED_LEN: u32 = 3 * Spot::LEN as u32;
/// What an item is taken to leave behind in the log when it is spilled.
const STUB_LEN: usize = 80;
const USE: usize = 256;
/// The cost of a turn, in 256ths of a use: for an item of the mean size, and at the least and most.
const MEAN_COST: usize = 48;
const MIN_COST: usize = 32;
const MAX_COST: usize = 512;

pub struct Shedding {
    pub when_full: WhenFull,
    pub sticky_limit: usize,
    pub(super) sticky_bytes: AtomicUsize,
    pub(super) ghosts: Ghosts,
    /// What loads that are under way bring in all, and where the log ended when the first began.
    pub(super) expected: AtomicUsize,
    pub(super) expected_since: AtomicU64,
    /// The longest entry that has had to wait.
    longest_wait: AtomicUsize,
    /// The cleaner has been told that memory is short, and that a writer waits.
    announced: AtomicBool,
    blocked: AtomicBool,
    /// For the task that spills.
    pub wanted: Notify,
    /// Its last attempt failed.
    failing: AtomicBool,
    pub evicted: AtomicU64,
    pub evicted_unfetched: AtomicU64,
}

impl Shedding {
    pub(super) fn new(options: &StoreOptions) -> Self {
        Self {
            when_full: options.when_full,
            sticky_limit: options.sticky_limit,
            sticky_bytes: AtomicUsize::new(0),
            ghosts: Ghosts::default(),
            expected: AtomicUsize::new(0),
            expected_since: AtomicU64::new(0),
            longest_wait: AtomicUsize::new(0),
            announced: AtomicBool::new(false),
            blocked: AtomicBool::new(false),
            wanted: Notify::new(),
            failing: AtomicBool::new(false),
            evicted: AtomicU64::new(0),
            evicted_unfetched: AtomicU64::new(0),
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }
}

impl Session<'_> {
    /// Keeps what `work` logs from counting as clients' writes, or making room would call for more.
    pub(super) fn as_upkeep<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (before, result) = (self.appender().position(), work(self));
        self.store
            .shedding
            .expected_since
            .fetch_add(self.appender().position().0 - before.0, Relaxed);
        result
    }
}

impl Store {
    pub fn sticky_bytes(&self) -> usize {
        self.shedding.sticky_bytes.load(Relaxed) + self.collections.element_bytes(true)
    }

    pub(super) fn admits_sticky(&self, born: usize, died: usize) -> bool {
        born <= died || self.sticky_bytes() + born - died <= self.shedding.sticky_limit
    }

    /// Why an item that does not fit is refused.
    pub(super) fn refusal(&self) -> Failure {
        if self.shedding.is_failing() { Failure::CannotSpill } else { Failure::OutOfMemory }
    }

    /// Returns what it was.
    pub fn set_spilling_fails(&self, failing: bool) -> bool {
        let was = self.shedding.failing.swap(failing, Relaxed);
        self.log.signals().progress.notify_waiters();
        was
    }

    /// About how many bytes could be made free.
    pub(super) fn sheddable(&self) -> usize {
        let staying = match self.shedding.when_full {
            WhenFull::Evict => self.sticky_bytes(),
            WhenFull::Spill if !self.shedding.is_failing() => {
                let elements = [false, true].map(|sticky| self.collections.element_bytes(sticky));
                let whole = self.index.len().saturating_sub(self.spilled.stubs());
                elements[0] + elements[1] + self.spilled.stub_bytes() + whole * STUB_LEN
            }
            _ => usize::MAX,
        };
        self.item_bytes().saturating_sub(staying)
    }

    /// How much of the room that is promised to loads is kept from clients now. Where it must first
    /// be made, that grows as they write, so that they neither wait for it all nor crowd a load out.
    #[cold]
    pub(super) fn promise_in_force(&self, promised: usize) -> usize {
        if self.shedding.when_full == WhenFull::Refuse || self.shedding.expected.load(Relaxed) == 0
        {
            return promised;
        }
        let written = self.log.end().0.saturating_sub(self.shedding.expected_since.load(Relaxed));
        promised.min(4 * written as usize)
    }

    /// The length at which a spilled segment is full. A few are in memory at a time, beyond the limit.
    pub fn spill_len(&self) -> usize {
        let geometry = self.log.geometry();
        geometry.segment_len.min(geometry.memory() / 32)
    }

    /// What is kept free, so that writers need not wait.
    #[inline]
    fn headroom(&self) -> usize {
        let usual = match self.shedding.when_full {
            WhenFull::Spill => 2 * self.spill_len(),
            _ => self.capacity() / 128,
        };
        usual + self.shedding.longest_wait.load(Relaxed)
    }

    #[inline]
    pub fn is_short(&self) -> bool {
        self.shedding.when_full != WhenFull::Refuse
            && self.used_or_promised() + self.headroom() > self.capacity()
    }

    #[inline]
    pub(super) fn shed_if_short(&self) {
        if self.is_short() {
            self.announce(&self.shedding.announced);
        }
    }

    fn announce(&self, news: &AtomicBool) {
        let is_new = !news.load(Relaxed) && !news.swap(true, Relaxed);
        if self.shedding.when_full == WhenFull::Spill {
            self.shedding.wanted.notify_one();
        } else if is_new {
            self.log.signals().wake_cleaner();
        }
    }

    /// For an entry of `len` bytes that does not fit: whether room may yet be made. If so, hurries that.
    #[cold]
    pub(super) fn is_making_room(&self, len: usize) -> bool {
        let shedding = &self.shedding;
        if shedding.when_full == WhenFull::Refuse || shedding.is_failing() {
            return false;
        }
        if !self.log.may_have_cold_items() {
            shedding.longest_wait.store(0, Relaxed);
            return self.must_load_first() && self.promised.load(Relaxed) > 0;
        }
        shedding.longest_wait.fetch_max(len, Relaxed);
        self.announce(&shedding.blocked);
        true
    }

    /// While a lone node loads, an item hides its older versions, and so cannot be evicted.
    fn must_load_first(&self) -> bool {
        self.shedding.when_full == WhenFull::Evict
            && self.log.home() == Home::CommandLog
            && self.is_loading()
    }

    /// Whether the slot's items are this master's to move.
    pub(super) fn may_shed(&self, slot: Slot) -> bool {
        !self.frozen[slot.index()].load(Acquire)
            && !self.arriving[slot.index()].load(Acquire)
            && !self.must_load_first()
    }

    /// The open head is searched only for a writer that waits. If that is not enough, it asks again.
    fn last_turn(&self) -> u64 {
        u64::MAX - u64::from(!self.shedding.blocked.swap(false, Relaxed))
    }

    /// The cleaner's part. True if more is ready.
    pub(super) fn shed_some(&self) -> bool {
        let shedding = &self.shedding;
        shedding.announced.store(false, Relaxed);
        if !self.is_short() {
            // A writer may have been refused just before room was made.
            if shedding.blocked.swap(false, Relaxed) {
                self.log.signals().progress.notify_waiters();
            }
            return false;
        }
        shedding.announced.store(true, Relaxed);
        if shedding.when_full == WhenFull::Spill {
            shedding.wanted.notify_one();
            return false;
        }
        self.log.claim_turn(self.last_turn()).is_some_and(|turn| self.evict(turn))
    }

    /// False if the log is busy.
    fn evict(&self, turn: Turn) -> bool {
        self.shedding.ghosts.allocate(&self.log);
        let goal = self.capacity().saturating_sub(self.headroom() + self.capacity() / 128);
        let (mut scratch, mut key, mut busy) = (Scratch::default(), Vec::new(), false);
        let searched = self.search(
            &turn,
            |item| item.expires != STICKY,
            |(at, item), hash| {
                if self.used_or_promised() <= goal {
                    return ControlFlow::Break(());
                }
                let (pinned, key) =
                    (crossbeam_epoch::pin(), self.log.arena().view(at, item.key_range(), &mut key));
                let mut session = Session::new(self, 0, &pinned, LogPosition::default());
                session.appender();
                let (target, _) = session.lock(key, hash, &mut scratch);
                let is_same =
                    |&(_, (now_at, _)): &(_, Found)| now_at == at && self.may_shed(hash.slot());
                if let Some((cell, _)) = target.indexed.filter(is_same) {
                    let unfetched = !cell.was_fetched();
                    busy = !self.is_writable()
                        || session.as_upkeep(|session| session.remove(&target)).is_err();
                    if busy {
                        return ControlFlow::Break(());
                    }
                    self.shedding.ghosts.add(hash);
                    self.shedding.evicted.fetch_add(1, Relaxed);
                    self.shedding.evicted_unfetched.fetch_add(unfetched.into(), Relaxed);
                }
                ControlFlow::Continue(())
            },
        );
        self.log.end_turn(turn, searched);
        if !busy {
            self.log.signals().progress.notify_waiters();
        }
        !busy
    }

    /// Appends the entries of cold items, up to a spilled segment's worth. False if no segment
    /// could be searched. Too slow for a worker.
    pub fn copy_cold(&self, out: &mut Vec<u8>) -> bool {
        let (start, end_of_round) = (out.len(), self.log.end_of_queue());
        let is_worth_it = |item: &Header| {
            item.value_len > MIN_SPILLED_LEN && !item.is_stub() && !item.is_collection()
        };
        // No segment twice, since what has been copied is still there.
        let (mut last, mut any) = (self.last_turn(), false);
        while let Some(turn) = self.log.claim_turn(last) {
            let searched = self.search(&turn, is_worth_it, |(at, item), _| {
                if out.len() > start && out.len() + item.len() > self.spill_len() {
                    return ControlFlow::Break(());
                }
                self.log.arena().copy_to(at, 0..item.len(), out);
                ControlFlow::Continue(())
            });
            let is_full = matches!(searched, Searched::To(_));
            self.log.end_turn(turn, searched);
            self.log.signals().wake_cleaner();
            (last, any) = (end_of_round - 1, true);
            if is_full {
                break;
            }
        }
        self.log.signals().progress.notify_waiters();
        any
    }

    /// Offers `take` the cold ones among a segment's items that `may_go`. The next search starts with
    /// the one at which it breaks.
    fn search(
        &self,
        turn: &Turn,
        may_go: impl Fn(&Header) -> bool,
        mut take: impl FnMut(Found, KeyHash) -> ControlFlow<()>,
    ) -> Searched {
        let (arena, part) = (self.log.arena(), turn.segment.searched()..turn.segment.len());
        let (mut scan, mut offset) = (turn.segment.scan_part(part.clone()), part.start);
        let (mut run, mut key, mut is_barren) =
            (Vec::with_capacity(RUN), Vec::new(), part.start == 0);
        let mut random = fastrand::Rng::with_seed(self.log.end_of_queue());
        let (mean_len, now) = (self.mean_len(), self.log.reclaim_time());
        let spills_while_loading = self.shedding.when_full == WhenFull::Spill && self.is_loading();
        while offset < part.end {
            for (at, item) in scan.by_ref().take(RUN) {
                if item.kind == Kind::Item && may_go(&item) {
                    let hash = self.index.seed().hash(arena.view(at, item.key_range(), &mut key));
                    self.index.prefetch_bucket(hash);
                    run.push((offset, at, item, hash));
                }
                offset += item.len();
            }
            for (offset, at, item, hash) in run.drain(..) {
                let locked = self.index.lock(hash);
                let Some(cell) = locked.cell_of(at) else { continue };
                if self.is_void(&item, now, || hash.slot()) {
                    locked.remove(cell, arena.end_position(at, item.len()));
                    self.on_removed(at, &item, hash);
                    self.cleaner.stats.items_reclaimed.fetch_add(1, Relaxed);
                    continue;
                }
                // One that clients no longer see gets no stub, and goes when loading has ended.
                let mut is_hidden = || {
                    !self.is_live(
                        &item,
                        arena.view(at, item.key_range(), &mut key),
                        hash,
                        self.log.now(),
                    )
                };
                if !self.may_shed(hash.slot()) || spills_while_loading && is_hidden() {
                    continue;
                }
                is_barren = false;
                let id = item.is_collection().then(|| CollectionId::of(&item, hash));
                let elements = id.and_then(|id| self.collections.lock(id)).map_or(0, |it| it.bytes);
                let cost =
                    (MEAN_COST * (item.len() + elements) / mean_len).clamp(MIN_COST, MAX_COST);
                let stays = cell.pay(((cost + random.usize(..USE)) / USE) as u64);
                drop(locked);
                if !stays && take((at, item), hash).is_break() {
                    return Searched::To(offset);
                }
            }
        }
        Searched::Through { barren_len: if is_barren { part.end } else { 0 } }
    }

    /// Of the items that are whole in memory.
    fn mean_len(&self) -> usize {
        let items = self.index.len().saturating_sub(self.spilled.stubs());
        (self.item_bytes().saturating_sub(self.spilled.stub_bytes()) / items.max(1)).max(1)
    }
}
