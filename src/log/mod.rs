//! A master's log: its memory allocator, and the order of its changes.
//!
//! A log may have a *home* outside memory. The home takes [`LogEvent`]s and the head's new bytes,
//! and reports back through [`Log::advance`]. Locks nest as head, key, table, pool.

mod arena;
mod digest;
mod entry;
mod geometry;
mod head;
mod ids;
mod pool;
mod segment;
mod side;
mod signals;
mod table;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;

pub use arena::{Arena, Seglet, prefetch, trim_heap, wait_for_readers};
pub use digest::Digest;
pub use entry::{Draft, ElementKey, Entries, Entry, FIXED_LEN, Header, Kind, Marks, checksum};
pub use geometry::Geometry;
pub use head::{Appender, Busy, tombstone_len};
pub use ids::{Address, LogPosition, SegmentId, Version};
pub use pool::{Claim, Loan, Pool};
pub use segment::{Scan, Segment, SegmentWriter};
pub use side::SideLog;
pub use signals::Signals;
pub use table::{Home, LogEvent, Present, Searched, SwapId, Turn, Usage};

use crate::sys::Clock;
use head::Head;
use table::Table;

/// What a home has made safe.
#[derive(Debug, Default)]
pub struct Stored {
    /// Up to here the log survives the master's crash.
    pub durable: LogPosition,
    /// Up to here it survives a power cut too, and every earlier head is closed on disk.
    pub synced: LogPosition,
    /// Segments that are newly closed and synced.
    pub segments: Vec<SegmentId>,
}

pub struct Log {
    pool: Arc<Pool>,
    home: Home,
    clock: Arc<dyn Clock>,
    /// The log's clock and the monotonic one, at the start.
    started: (Duration, Duration),
    head: Mutex<Head>,
    table: Mutex<Table>,
    end: AtomicU64,
    durable: AtomicU64,
    flushes: AtomicU64,
    item_bytes: AtomicUsize,
    /// The cleaner takes nothing for expired that expires later than this.
    reclaim_limit: AtomicU32,
}

impl Log {
    /// An empty log whose clock starts at `time`, and its versions above `version_floor`.
    pub fn new(
        geometry: Geometry,
        home: Home,
        time: Duration,
        version_floor: Version,
        clock: Arc<dyn Clock>,
    ) -> io::Result<Self> {
        let pool = Pool::new(geometry)?;
        let before_first = SegmentWriter::new(&pool, SegmentId(0), Some(LogPosition(1)), 0);
        let log = Self {
            pool,
            home,
            reclaim_limit: AtomicU32::new(u32::MAX),
            started: (time, clock.monotonic()),
            clock,
            head: Mutex::new(Head::new(before_first, version_floor)),
            table: Mutex::new(Table::new(home)),
            end: AtomicU64::new(0),
            durable: AtomicU64::new(if home == Home::None { u64::MAX } else { 0 }),
            flushes: AtomicU64::new(0),
            item_bytes: AtomicUsize::new(0),
        };
        log.appender().roll(0, Claim::Data).expect("an empty pool has room for a head");
        Ok(log)
    }

    #[inline]
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    #[inline]
    pub fn arena(&self) -> &Arena {
        &self.pool.arena
    }

    #[inline]
    pub fn geometry(&self) -> Geometry {
        self.pool.geometry()
    }

    pub fn signals(&self) -> &Signals {
        &self.pool.signals
    }

    pub fn home(&self) -> Home {
        self.home
    }

    #[inline]
    pub fn has_home(&self) -> bool {
        self.home != Home::None
    }

    /// Whether an item's death needs a tombstone. A command log is replayed whole, so there a
    /// replacement is enough.
    #[inline]
    pub fn needs_tombstone(&self, replaced: bool) -> bool {
        self.home == Home::Backups || self.home == Home::CommandLog && !replaced
    }

    /// The time by which the cleaner judges expiry.
    pub fn reclaim_time(&self) -> u32 {
        self.now().min(self.reclaim_limit.load(Relaxed))
    }

    pub fn set_reclaim_limit(&self, time: u32) {
        self.reclaim_limit.store(time, Relaxed);
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    /// Unix seconds on a clock that ignores steps of the wall clock since the start.
    pub fn now(&self) -> u32 {
        (self.started.0 + (self.clock.monotonic() - self.started.1)).as_secs() as u32
    }

    /// How many seconds that is ahead of the wall clock, once the wall clock has been stepped.
    pub fn skew(&self) -> i64 {
        skew(self.now(), self.clock().wall().as_secs() as u32)
    }

    #[inline]
    pub fn appender(&self) -> Appender<'_> {
        Appender { log: self, head: self.head.lock(), trailer_len: 0 }
    }

    /// Where the log ended when an appender last let go.
    pub fn end(&self) -> LogPosition {
        LogPosition(self.end.load(Relaxed))
    }

    pub fn durable(&self) -> LogPosition {
        LogPosition(self.durable.load(Acquire))
    }

    /// The bytes of the entries that the index points to.
    #[inline]
    pub fn item_bytes(&self) -> usize {
        self.item_bytes.load(Relaxed)
    }

    /// Accounts for a change of what the index points to, under the key's lock.
    #[inline]
    pub fn account(&self, born_len: usize, died: Option<(Address, usize)>) {
        let died_len = died.map_or(0, |(at, len)| {
            self.arena().dead_bytes(at).fetch_add(len as u32, Relaxed);
            len
        });
        if born_len != died_len {
            self.item_bytes.fetch_add(born_len.wrapping_sub(died_len), Relaxed);
        }
    }

    /// Makes every segment due for a sweep.
    pub fn note_flush(&self) {
        self.flushes.fetch_add(1, Release);
        self.signals().wake_cleaner();
    }

    /// Until each call is matched by one of `release_tombstones`, the tombstones of entries that were
    /// loaded from another log are kept, since that log could still be replayed.
    pub fn hold_tombstones(&self) {
        self.table.lock().hold();
    }

    pub fn held_tombstone_bytes(&self) -> usize {
        self.table.lock().held_bytes()
    }

    pub fn release_tombstones(&self) {
        self.table.lock().unhold();
        self.signals().wake_cleaner();
    }

    /// Whether this swap, or an earlier one, is not yet in the durable log.
    pub fn is_pending(&self, swap: SwapId) -> bool {
        self.table.lock().is_pending(swap)
    }
}

/// For the home.
impl Log {
    pub fn take_events(&self) -> Vec<LogEvent> {
        std::mem::take(&mut self.table.lock().events)
    }

    /// The segment as it is now, perhaps compacted; none once it has been cleaned.
    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.table.lock().segment(id)
    }

    /// Takes the home's report, and writes a digest if survivors are ready for one.
    pub fn advance(&self, stored: &Stored) {
        let mut table = self.table.lock();
        stored.segments.iter().for_each(|&id| table.mark_stored(id));
        let swapped = table.mark_synced(stored.synced);
        let needs_digest = table.has_ready_swap();
        drop(table);
        if needs_digest {
            // If the log is busy, the progress that ends that brings the home here again.
            let _ = self.appender().append_digest();
        }
        let changed = swapped || !stored.segments.is_empty();
        if changed {
            self.signals().wake_cleaner();
            self.signals().home.notify_one();
        }
        if self.durable.fetch_max(stored.durable.0, Release) < stored.durable.0 || changed {
            self.signals().progress.notify_waiters();
        }
    }
}

/// For the cleaner.
impl Log {
    pub fn usage(&self) -> Vec<Usage> {
        self.table.lock().usage(self.reclaim_time(), self.flush_count())
    }

    pub fn next_segment_id(&self) -> SegmentId {
        self.table.lock().next_id()
    }

    pub fn present(&self) -> Present {
        self.table.lock().present()
    }

    pub fn claim(&self, ids: &[SegmentId]) -> Option<Vec<Arc<Segment>>> {
        self.table.lock().claim(ids)
    }

    pub fn release(&self, id: SegmentId) {
        self.table.lock().release(id);
        self.signals().progress.notify_waiters();
    }

    pub fn begin_sweep<'a>(&self, segment: &'a Segment) -> Scan<'a> {
        self.table.lock().mark_sweeping(segment.id);
        segment.forget_expiries(self.flush_count());
        segment.scan()
    }

    /// To be read before judging the items that are to go into a new segment.
    pub fn flush_count(&self) -> u64 {
        self.flushes.load(Acquire)
    }

    /// Starts the compacted copy of a segment.
    pub fn open_copy(&self, id: SegmentId) -> SegmentWriter {
        SegmentWriter::new(&self.pool, id, None, self.flush_count())
    }

    /// Puts a compacted copy in its original's place.
    pub fn install_copy(&self, writer: SegmentWriter) {
        let (segment, debts) = writer.close();
        segment.set_compacted_at(self.appender().position());
        self.table.lock().replace(segment, debts);
    }

    /// Starts a survivor or side segment.
    pub fn open_segment(&self, flush_count: u64) -> SegmentWriter {
        let id = self.table.lock().add();
        SegmentWriter::new(&self.pool, id, None, flush_count)
    }

    /// Closes a survivor or side segment and sends it home.
    pub fn seal(&self, writer: SegmentWriter) -> Arc<Segment> {
        let (segment, debts) = writer.close();
        self.table.lock().close(segment.clone(), debts);
        self.signals().home.notify_one();
        segment
    }

    /// Replaces cleaned segments with sealed ones in the durable log, as soon as that is safe.
    pub fn swap(&self, added: Vec<SegmentId>, removed: Vec<SegmentId>) -> SwapId {
        let swap = self.table.lock().swap(added, removed);
        self.signals().home.notify_one();
        swap
    }
}

/// For the search for cold items, which goes through the segments in turns.
impl Log {
    pub fn may_have_cold_items(&self) -> bool {
        self.table.lock().may_have_cold_items()
    }

    pub fn end_of_queue(&self) -> u64 {
        self.table.lock().end_of_queue()
    }

    /// The open head has the turn `u64::MAX`.
    pub fn claim_turn(&self, last: u64) -> Option<Turn> {
        self.table.lock().claim_turn(last)
    }

    pub fn end_turn(&self, turn: Turn, searched: Searched) {
        self.table.lock().end_turn(&turn, searched);
    }

    pub fn reconsider(&self) {
        self.table.lock().reconsider();
    }
}

/// Clocks that differ by no more than their rounding are taken to agree.
pub fn skew(log_time: u32, wall_time: u32) -> i64 {
    if log_time.abs_diff(wall_time) > 2 { i64::from(log_time) - i64::from(wall_time) } else { 0 }
}
