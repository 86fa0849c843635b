//! The cleaner: turns dead entries back into free seglets, on threads of its own.

mod pass;
mod policy;
mod threads;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

pub use threads::CleanerThreads;

use crate::index::{Index, KeyHash, Slot};
use crate::log::{Address, ElementKey, Entry, Header, Log, SegmentId, Usage};
use pass::{Pass, Tally};
use policy::{Level, Situation};

/// What the cleaner works on.
pub trait Subject: Send + Sync + 'static {
    fn log(&self) -> &Log;
    fn index(&self) -> &Index;
    fn cleaner(&self) -> &Cleaner;
    /// Whether an item has expired or been flushed, and may go.
    fn is_void(&self, header: &Header, now: u32, slot: impl FnMut() -> Slot) -> bool;
    /// An item has left the index, under its key's lock. What depends on it goes too.
    fn on_removed(&self, at: Address, header: &Header, hash: KeyHash);
    /// If the element at `at` is live, has `copy` move it while it cannot change.
    fn move_element(&self, key: ElementKey<'_>, at: Address, copy: impl FnOnce() -> Address);
    /// The same for a completion record.
    fn move_completion(&self, record: Entry<'_>, at: Address, copy: impl FnOnce() -> Address);
    /// The memory of every index.
    fn index_bytes(&self) -> usize;
    /// Does a bounded piece of the work that no client makes happen. True if more is ready.
    fn tick(&self) -> bool;
    /// If memory is nearly full, evicts a few items or has them spilled. True if more is ready.
    fn shed(&self) -> bool;
}

#[derive(Default)]
pub struct CleanerStats {
    pub compactions: AtomicU64,
    pub combined_cleanings: AtomicU64,
    pub bytes_copied: AtomicU64,
    /// Those of them that went into survivors, and so to the backups.
    pub survivor_bytes: AtomicU64,
    pub items_reclaimed: AtomicU64,
}

#[derive(Default)]
struct Sweeps {
    last: Option<SegmentId>,
    /// Sweeps that find little are spaced out, so that scattered expiries do not occupy a core.
    paused_until: Duration,
    /// The last one found much.
    paid: bool,
}

/// What the cleaner threads of one log share.
#[derive(Default)]
pub struct Cleaner {
    pub stats: CleanerStats,
    /// Held while a pass is chosen, so that two threads do not choose the same.
    choosing: Mutex<()>,
    sweeps: Mutex<Sweeps>,
    urgent: AtomicBool,
    never_compacts: bool,
}

impl Cleaner {
    /// Without `compacts` it cleans at one level, which serves to measure what the other gains.
    pub fn new(compacts: bool) -> Self {
        Self { never_compacts: !compacts, ..Self::default() }
    }

    /// For a full store: whether some of what counts as live may be about to go. If so, hurries it.
    pub fn may_reclaim(&self, subject: &impl Subject) -> bool {
        let pending =
            subject.index().is_sparse() || subject.log().usage().iter().any(|usage| usage.due);
        if pending && !self.urgent.swap(true, Relaxed) {
            subject.log().signals().wake_cleaner();
        }
        pending
    }

    /// Does one piece of work, if there is any. The higher its `rank`, the shorter memory must be
    /// for a thread to join in.
    pub fn step(&self, subject: &impl Subject, rank: usize) -> bool {
        let log = subject.log();
        if rank > 0 {
            return self.clean(subject, rank);
        }
        let ticked = subject.tick();
        let urgent = self.urgent.swap(false, Relaxed);
        let swept = self.sweep(subject, urgent);
        let shrunk = subject.index().is_sparse() && subject.index().shrink();
        // Expired items go first, for as long as sweeps find many.
        let pays = swept && self.sweeps.lock().paid;
        let shed = !pays && subject.shed();
        if self.clean(subject, rank)
            || swept
            || shrunk
            || ticked
            || shed
            || log.pool().prepare_next()
        {
            return true;
        }
        // What is left to gain lies in items not yet swept, or in the head.
        if log.pool().is_starved()
            && (self.sweep(subject, true) || self.is_idle(log) && log.appender().roll_for_cleaner())
        {
            return true;
        }
        if self.is_idle(log) {
            log.pool().stop_saving();
        }
        false
    }

    /// Whether nothing that is under way would free memory by itself.
    fn is_idle(&self, log: &Log) -> bool {
        !log.usage().iter().any(|usage| usage.claimed)
    }

    fn clean(&self, subject: &impl Subject, rank: usize) -> bool {
        let (log, pool) = (subject.log(), subject.log().pool());
        let choosing = self.choosing.lock();
        let segments = log.usage();
        let situation = Situation {
            geometry: &log.geometry(),
            segments: &segments,
            next_segment: log.next_segment_id(),
            index_bytes: subject.index_bytes(),
            lendable: pool.lendable(),
            compacts: !self.never_compacts,
        };
        let low_water = situation.low_water();
        pool.set_low_water(low_water);
        let short = pool.is_starved() || pool.spare() < low_water.div_ceil(rank + 1);
        if rank > 0 && !short {
            return false;
        }
        let Some(plan) = situation.choose(short) else { return false };
        if plan.seglets > situation.lendable {
            return false;
        }
        // Writers or a sweep may have been quicker; then look again.
        let Some(loan) = pool.lend(plan.seglets) else { return true };
        let Some(mut victims) = log.claim(&plan.victims) else { return true };
        drop(choosing);
        let (tally, count) = match plan.level {
            Level::Compaction => {
                (Pass::compact(subject, victims.remove(0), loan), &self.stats.compactions)
            }
            Level::Combined => {
                (Pass::combine(subject, victims, loan), &self.stats.combined_cleanings)
            }
        };
        count.fetch_add(1, Relaxed);
        if plan.level == Level::Combined {
            self.stats.survivor_bytes.fetch_add(tally.copied_bytes as u64, Relaxed);
        }
        self.record(&tally);
        log.signals().wake_cleaner();
        true
    }

    /// Sweeps the next segment that is due, going round the log.
    fn sweep(&self, subject: &impl Subject, urgent: bool) -> bool {
        let (log, mut sweeps) = (subject.log(), self.sweeps.lock());
        let started = log.clock().monotonic();
        if !urgent && started < sweeps.paused_until {
            return false;
        }
        let is_due = |usage: &Usage| usage.due && !usage.claimed;
        let due = log.usage().into_iter().filter(is_due).map(|usage| usage.id);
        let Some(id) = due.min_by_key(|&id| (Some(id) <= sweeps.last, id)) else { return false };
        let Some(segments) = log.claim(&[id]) else { return true };
        let tally = pass::sweep(subject, &segments[0]);
        self.record(&tally);
        (sweeps.last, sweeps.paid) = (Some(id), tally.reclaimed_bytes >= segments[0].len() / 8);
        if !sweeps.paid {
            let ended = log.clock().monotonic();
            sweeps.paused_until = ended + (20 * (ended - started)).min(Duration::from_secs(1));
        }
        true
    }

    fn record(&self, tally: &Tally) {
        self.stats.bytes_copied.fetch_add(tally.copied_bytes as u64, Relaxed);
        self.stats.items_reclaimed.fetch_add(tally.reclaimed_items as u64, Relaxed);
    }

    /// How long a thread with nothing to do may sleep.
    fn rest_limit(&self, log: &Log) -> Duration {
        let pause = self.sweeps.lock().paused_until.checked_sub(log.clock().monotonic());
        // Garbage can come about with no wake-up, as by a delete that needs no new seglet.
        let limit = Duration::from_millis(if log.pool().is_starved() { 10 } else { 500 });
        pause.map_or(limit, |pause| pause.min(limit))
    }
}
