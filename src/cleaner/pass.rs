//! One pass over claimed segments: compacting one, combining several, or sweeping one in place.

use std::sync::Arc;

use super::Subject;
use crate::index::KeyHash;
use crate::log::{
    Address, ElementKey, Entry, Header, Kind, Loan, Present, Scan, Segment, SegmentId,
    SegmentWriter, Version, wait_for_readers,
};

/// Entries whose buckets are prefetched together.
const RUN: usize = 64;

#[derive(Default)]
pub struct Tally {
    pub copied_bytes: usize,
    /// Expired and flushed items.
    pub reclaimed_items: usize,
    pub reclaimed_bytes: usize,
}

pub struct Pass<'a, S> {
    subject: &'a S,
    now: u32,
    flush_count: u64,
    present: Present,
    loan: Loan,
    writer: Option<SegmentWriter>,
    survivors: Vec<SegmentId>,
    run: Vec<(Address, Header, KeyHash)>,
    scratch: Vec<u8>,
    key: Vec<u8>,
    tally: Tally,
}

impl<'a, S: Subject> Pass<'a, S> {
    fn new(subject: &'a S, present: Present, loan: Loan, writer: Option<SegmentWriter>) -> Self {
        let (survivors, run, scratch, key) = Default::default();
        Self {
            subject,
            now: subject.log().reclaim_time(),
            flush_count: subject.log().flush_count(),
            present,
            loan,
            writer,
            survivors,
            run,
            scratch,
            key,
            tally: Tally::default(),
        }
    }

    pub fn compact(subject: &'a S, victim: Arc<Segment>, loan: Loan) -> Tally {
        let log = subject.log();
        let mut pass = Self::new(subject, log.present(), loan, Some(log.open_copy(victim.id)));
        let mut scan = victim.scan_part(0..victim.searched());
        while pass.move_run(&mut scan).is_some() {}
        pass.writer.iter().for_each(|copy| copy.segment().set_searched(copy.len()));
        let mut scan = victim.scan_part(victim.searched()..victim.len());
        while pass.move_run(&mut scan).is_some() {}
        log.install_copy(pass.writer.take().expect("a copy fits one segment"));
        log.release(victim.id);
        pass.finish(vec![victim])
    }

    pub fn combine(subject: &'a S, victims: Vec<Arc<Segment>>, loan: Loan) -> Tally {
        let log = subject.log();
        let ids: Vec<_> = victims.iter().map(|victim| victim.id).collect();
        let mut pass = Self::new(subject, log.present().without(&ids), loan, None);
        // Each victim is already in order of age, so a merge sorts them, with no memory per entry.
        let mut scans: Vec<_> =
            victims.iter().map(|victim| (Version::default(), victim.scan())).collect();
        while let Some(oldest) = (0..scans.len()).min_by_key(|&i| scans[i].0) {
            match pass.move_run(&mut scans[oldest].1) {
                Some(reached) => scans[oldest].0 = reached,
                None => _ = scans.swap_remove(oldest),
            }
        }
        pass.seal_survivor();
        log.swap(std::mem::take(&mut pass.survivors), ids);
        pass.finish(victims)
    }

    fn finish(self, victims: Vec<Arc<Segment>>) -> Tally {
        wait_for_readers();
        // In this order, or writers could take the freed seglets that the reserve is owed.
        drop(self.loan);
        drop(victims);
        self.tally
    }

    /// Moves what lives among the next entries. Returns their newest version, or none at the end.
    fn move_run(&mut self, scan: &mut Scan<'_>) -> Option<Version> {
        let (arena, index) = (self.subject.log().arena(), self.subject.index());
        let mut run = std::mem::take(&mut self.run);
        run.clear();
        run.extend(scan.take(RUN).map(|(at, header)| {
            let mut hash = KeyHash::default();
            if header.kind == Kind::Item {
                hash = index.seed().hash(arena.view(at, header.key_range(), &mut self.scratch));
                index.prefetch_bucket(hash);
            }
            (at, header, hash)
        }));
        let pinned = crossbeam_epoch::pin();
        run.iter().for_each(|(.., hash)| index.prefetch_overflow(*hash, &pinned));
        drop(pinned);
        let mut newest = Version::default();
        for (at, header, hash) in &run {
            match header.kind {
                Kind::Item => {
                    newest = newest.max(header.version);
                    self.move_item(*at, header, *hash);
                }
                Kind::Element => {
                    newest = newest.max(header.version);
                    let mut key = std::mem::take(&mut self.key);
                    let element = ElementKey::decode(arena.view(*at, header.key_range(), &mut key));
                    self.subject.move_element(element, *at, || self.copy(*at, header));
                    self.key = key;
                }
                Kind::Completion => {
                    let mut key = std::mem::take(&mut self.key);
                    let bytes = arena.view(*at, 0..header.key_range().end, &mut key);
                    let record = Entry { header: *header, bytes };
                    self.subject.move_completion(record, *at, || self.copy(*at, header));
                    self.key = key;
                }
                Kind::Tombstone | Kind::ElementTombstone => {
                    let bytes = arena.view(*at, 0..header.len(), &mut self.scratch);
                    if self.present.contains(Entry { header: *header, bytes }.target()) {
                        self.copy(*at, header);
                    }
                }
                // The head has newer ones.
                _ => {}
            }
        }
        self.run = run;
        (!self.run.is_empty()).then_some(newest)
    }

    #[inline]
    fn move_item(&mut self, at: Address, header: &Header, hash: KeyHash) {
        let subject = self.subject;
        if subject.is_void(header, self.now, || hash.slot()) {
            return reclaim(subject, at, header, hash, &mut self.tally);
        }
        // Checked and copied under the lock: a copy of a dead item would have no tombstone.
        let locked = subject.index().lock(hash);
        if let Some(cell) = locked.cell_of(at) {
            locked.relocate(cell, self.copy(at, header));
        }
    }

    #[inline]
    fn copy(&mut self, at: Address, header: &Header) -> Address {
        let (log, len) = (self.subject.log(), header.len());
        if self.writer.as_ref().is_some_and(|writer| !writer.fits(len)) {
            self.seal_survivor();
        }
        let writer = self.writer.get_or_insert_with(|| log.open_segment(self.flush_count));
        writer.reserve_from(len, &mut self.loan);
        self.tally.copied_bytes += len;
        writer.append_copy(Entry {
            header: *header,
            bytes: log.arena().view(at, 0..len, &mut self.scratch),
        })
    }

    fn seal_survivor(&mut self) {
        self.survivors.extend(self.writer.take().map(|writer| self.subject.log().seal(writer).id));
    }
}

/// Drops a segment's expired and flushed items from the index, so that they count as garbage.
pub fn sweep(subject: &impl Subject, segment: &Segment) -> Tally {
    let (log, mut scratch, mut tally) = (subject.log(), Vec::new(), Tally::default());
    let (scan, now) = (log.begin_sweep(segment), log.reclaim_time());
    let mut hash = |at, header: &Header| {
        subject.index().seed().hash(log.arena().view(at, header.key_range(), &mut scratch))
    };
    let mut earliest = u32::MAX;
    for (at, header) in scan.filter(|(_, header)| header.kind == Kind::Item) {
        if subject.is_void(&header, now, || hash(at, &header).slot()) {
            reclaim(subject, at, &header, hash(at, &header), &mut tally);
        } else if header.expires != 0 {
            earliest = earliest.min(header.expires.max(now.saturating_add(1)));
        }
    }
    segment.note_expiry(earliest);
    log.release(segment.id);
    tally
}

/// Needs no tombstone: replay finds the item expired or flushed too.
fn reclaim(subject: &impl Subject, at: Address, header: &Header, hash: KeyHash, tally: &mut Tally) {
    let (log, locked) = (subject.log(), subject.index().lock(hash));
    if let Some(cell) = locked.cell_of(at) {
        locked.remove(cell, log.arena().end_position(at, header.len()));
        subject.on_removed(at, header, hash);
        tally.reclaimed_items += 1;
        tally.reclaimed_bytes += header.len();
    }
}
