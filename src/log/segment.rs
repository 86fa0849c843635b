//! A segment: a run of entries over a chain of seglets, and the writer that extends it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use rustc_hash::FxHashMap;

use super::arena::Seglet;
use super::pool::{Claim, Loan, Pool};
use super::{Address, Draft, Entry, Header, LogPosition, SegmentId};

/// Bytes of tombstones, by the segment that they name.
pub type Debts = FxHashMap<SegmentId, u32>;

/// Dropping a segment frees its seglets, so whoever unlinks it first waits for readers.
pub struct Segment {
    pub id: SegmentId,
    /// For a head, the log position of its first byte.
    pub start: Option<LogPosition>,
    pool: Arc<Pool>,
    seglets: Box<[AtomicU32]>,
    seglet_count: AtomicU32,
    /// Published after each whole command.
    len: AtomicU32,
    item_bytes: AtomicU32,
    /// The earliest expiry among the items, as of the last sweep.
    earliest_expiry: AtomicU32,
    /// The log's count of flushes at the last sweep.
    flushes_swept: AtomicU64,
    /// A compacted segment lacks the items that entries up to this position replaced.
    compacted_at: AtomicU64,
    /// How far the search for cold items has come in this turn.
    searched: AtomicU32,
}

impl Segment {
    pub fn len(&self) -> usize {
        self.len.load(Acquire) as usize
    }

    pub fn seglet_count(&self) -> usize {
        self.seglet_count.load(Relaxed) as usize
    }

    /// How far the log must be synced before this copy may stand in for the one first stored.
    pub fn compacted_at(&self) -> LogPosition {
        LogPosition(self.compacted_at.load(Relaxed))
    }

    pub(super) fn set_compacted_at(&self, position: LogPosition) {
        self.compacted_at.store(position.0, Relaxed);
    }

    pub fn searched(&self) -> usize {
        self.searched.load(Relaxed) as usize
    }

    pub fn set_searched(&self, offset: usize) {
        self.searched.store(offset as u32, Relaxed);
    }

    /// Never less than the truth.
    pub fn live_item_bytes(&self) -> usize {
        if self.len() == 0 {
            return 0;
        }
        let dead = self.pool.arena.dead_bytes(self.address(0)).load(Relaxed);
        self.item_bytes.load(Relaxed).saturating_sub(dead) as usize
    }

    /// Whether a sweep could find expired or flushed items here.
    pub(super) fn is_due(&self, now: u32, flushes: u64) -> bool {
        let stale =
            self.earliest_expiry.load(Relaxed) <= now || self.flushes_swept.load(Relaxed) < flushes;
        stale && self.live_item_bytes() > 0
    }

    /// Starts a sweep, which must pass the expiry of each item that it keeps to `note_expiry`.
    pub(super) fn forget_expiries(&self, flushes: u64) {
        self.flushes_swept.store(flushes, Relaxed);
        self.earliest_expiry.swap(u32::MAX, AcqRel);
    }

    #[inline]
    pub fn note_expiry(&self, expires: u32) {
        if expires != 0 {
            self.earliest_expiry.fetch_min(expires, AcqRel);
        }
    }

    #[inline]
    fn seglet(&self, index: usize) -> Seglet {
        Seglet(self.seglets[index].load(Relaxed))
    }

    #[inline]
    fn address(&self, offset: usize) -> Address {
        let arena = &self.pool.arena;
        let seglet_len = arena.seglet_len();
        arena.address(self.seglet(offset >> seglet_len.trailing_zeros()), offset & (seglet_len - 1))
    }

    pub fn copy_to(&self, range: Range<usize>, out: &mut Vec<u8>) {
        assert!(range.end <= self.len());
        if !range.is_empty() {
            self.pool.arena.copy_to(self.address(range.start), 0..range.len(), out);
        }
    }

    pub fn to_vec(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.copy_to(range, &mut bytes);
        bytes
    }

    /// The entries that are there now, in order.
    pub fn scan(&self) -> Scan<'_> {
        self.scan_part(0..self.len())
    }

    /// Each end of `part` is that of an entry.
    pub fn scan_part(&self, part: Range<usize>) -> Scan<'_> {
        Scan { segment: self, offset: part.start, end: part.end, scratch: Vec::new() }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if self.seglet_count() > 0 {
            self.pool.give_back((0..self.seglet_count()).map(|index| self.seglet(index)));
        }
    }
}

pub struct Scan<'a> {
    segment: &'a Segment,
    offset: usize,
    end: usize,
    scratch: Vec<u8>,
}

impl Iterator for Scan<'_> {
    type Item = (Address, Header);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.offset == self.end {
            return None;
        }
        let arena = &self.segment.pool.arena;
        let at = self.segment.address(self.offset);
        // Each header says where the next is, so without this every entry would wait for memory.
        let ahead = self.segment.address((self.offset + 2048).min(self.end - 1));
        (0..3).for_each(|line| arena.prefetch(Address(ahead.0 + 64 * line)));
        let header = arena.header(at, &mut self.scratch);
        self.offset += header.len();
        Some((at, header))
    }
}

pub struct SegmentWriter {
    segment: Arc<Segment>,
    len: usize,
    /// Bytes of seglets attached so far.
    room: usize,
    debts: Debts,
    scratch: Vec<u8>,
}

impl SegmentWriter {
    pub(super) fn new(
        pool: &Arc<Pool>,
        id: SegmentId,
        start: Option<LogPosition>,
        flushes: u64,
    ) -> Self {
        let segment = Arc::new(Segment {
            id,
            start,
            pool: pool.clone(),
            seglets: (0..pool.geometry().seglets_per_segment())
                .map(|_| AtomicU32::new(0))
                .collect(),
            seglet_count: AtomicU32::new(0),
            len: AtomicU32::new(0),
            item_bytes: AtomicU32::new(0),
            earliest_expiry: AtomicU32::new(u32::MAX),
            flushes_swept: AtomicU64::new(flushes),
            compacted_at: AtomicU64::new(0),
            searched: AtomicU32::new(0),
        });
        Self { segment, len: 0, room: 0, debts: Debts::default(), scratch: Vec::new() }
    }

    pub fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn fits(&self, bytes: usize) -> bool {
        self.len + bytes <= self.segment.pool.geometry().segment_len
    }

    /// Takes seglets from the pool for `bytes` more, or none.
    #[inline]
    pub(super) fn reserve(&mut self, bytes: usize, claim: Claim) -> bool {
        let missing = (self.len + bytes).saturating_sub(self.room);
        missing == 0 || {
            let pool = self.segment.pool.clone();
            pool.take(missing.div_ceil(pool.arena.seglet_len()), claim, |seglet| {
                self.attach(seglet)
            })
        }
    }

    #[inline]
    pub fn reserve_from(&mut self, bytes: usize, loan: &mut Loan) {
        while self.len + bytes > self.room {
            self.attach(loan.take());
        }
    }

    fn attach(&mut self, seglet: Seglet) {
        let segment = &self.segment;
        let count = segment.seglet_count();
        let earlier = count.checked_sub(1).map(|last| (segment.seglet(0), segment.seglet(last)));
        let position = segment.start.map(|start| start.plus(self.room)).unwrap_or_default();
        segment.pool.arena.link(seglet, earlier, segment.id, position);
        segment.seglets[count].store(seglet.0, Relaxed);
        segment.seglet_count.store(count as u32 + 1, Relaxed);
        self.room += segment.pool.arena.seglet_len();
    }

    /// Appends into reserved room.
    #[inline]
    pub(super) fn append(&mut self, draft: &Draft<'_>) -> Address {
        let len = draft.header.len();
        assert!(self.len + len <= self.room);
        let at = self.segment.address(self.len);
        let arena = &self.segment.pool.arena;
        if len <= arena.room(at) {
            arena.fill(at, len, |out| draft.encode(out));
        } else {
            self.scratch.resize(len, 0);
            draft.encode(&mut self.scratch);
            self.write(&self.scratch);
        }
        self.finish(&draft.header);
        at
    }

    /// Appends a copy of an entry, byte for byte, into reserved room.
    #[inline]
    pub fn append_copy(&mut self, entry: Entry<'_>) -> Address {
        let at = self.segment.address(self.len);
        self.write(entry.bytes);
        if entry.header.kind.is_tombstone() {
            self.owe(entry.target(), entry.bytes.len());
        }
        self.finish(&Header { chained: false, ..entry.header });
        at
    }

    #[inline]
    pub(super) fn owe(&mut self, target: SegmentId, bytes: usize) {
        *self.debts.entry(target).or_default() += bytes as u32;
    }

    #[inline]
    fn write(&self, mut bytes: &[u8]) {
        assert!(self.len + bytes.len() <= self.room);
        let (arena, mut offset) = (&self.segment.pool.arena, self.len);
        while !bytes.is_empty() {
            let at = self.segment.address(offset);
            let (piece, rest) = bytes.split_at(bytes.len().min(arena.room(at)));
            arena.fill(at, piece.len(), |out| out.copy_from_slice(piece));
            (offset, bytes) = (offset + piece.len(), rest);
        }
    }

    #[inline]
    fn finish(&mut self, header: &Header) {
        let segment = &self.segment;
        // A store to cold memory would hold up the next lock until it has landed.
        let ahead = segment.address((self.len + 1024).min(self.room - 1));
        (0..3).for_each(|line| segment.pool.arena.prefetch(Address(ahead.0 + 64 * line)));
        self.len += header.len();
        if header.kind.is_object() {
            segment
                .item_bytes
                .store(segment.item_bytes.load(Relaxed) + header.len() as u32, Relaxed);
        }
        if !header.chained {
            segment.len.store(self.len as u32, Release);
        }
        // After the length, so that a sweep which forgets this expiry sees the entry.
        segment.note_expiry(header.expires);
    }

    pub(super) fn close(self) -> (Arc<Segment>, Debts) {
        assert_eq!(self.len, self.segment.len(), "a command never spans segments");
        (self.segment, self.debts)
    }
}
