//! A side log: segments that a recovery fills apart from the head, and that join the log at once.

use std::sync::Arc;

use super::head::{Busy, bury};
use super::pool::Claim;
use super::segment::SegmentWriter;
use super::table::SwapId;
use super::{Address, Entry, Header, Log, Segment, wait_for_readers};

#[derive(Default)]
pub struct SideLog {
    sealed: Vec<Arc<Segment>>,
    writer: Option<SegmentWriter>,
}

impl SideLog {
    pub fn reserve(&mut self, log: &Log, bytes: usize) -> Result<(), Busy> {
        if self.writer.as_ref().is_some_and(|writer| !writer.fits(bytes)) {
            self.seal(log);
        }
        let writer = self.writer.get_or_insert_with(|| log.open_segment(log.flush_count()));
        if writer.reserve(bytes, Claim::Data) { Ok(()) } else { Err(Busy) }
    }

    fn reserved(&mut self) -> &mut SegmentWriter {
        self.writer.as_mut().expect("room was reserved")
    }

    /// Appends into reserved room.
    pub fn append(&mut self, entry: Entry<'_>) -> Address {
        self.reserved().append_copy(entry)
    }

    /// Appends the tombstone of an item into reserved room. The caller holds the key's lock.
    pub fn bury(&mut self, log: &Log, key: &[u8], item: (Address, &Header)) {
        bury(log, self.reserved(), key, item, false);
    }

    /// Closes the segment that is being filled, and returns all of them.
    pub fn seal(&mut self, log: &Log) -> &[Arc<Segment>] {
        match self.writer.take() {
            Some(writer) if writer.len() > 0 => self.sealed.push(log.seal(writer)),
            Some(writer) => log.table.lock().remove(writer.segment().id),
            None => {}
        }
        &self.sealed
    }

    /// Hands the sealed segments to the log, and so to its cleaner.
    pub fn commit_sealed(&mut self, log: &Log) {
        if !self.sealed.is_empty() {
            log.swap(self.sealed.drain(..).map(|segment| segment.id).collect(), Vec::new());
        }
    }

    pub fn commit(mut self, log: &Log) -> SwapId {
        log.swap(self.seal(log).iter().map(|segment| segment.id).collect(), Vec::new())
    }

    /// Frees the segments. The index must no longer point into them.
    pub fn discard(mut self, log: &Log) {
        self.seal(log).iter().for_each(|segment| log.table.lock().remove(segment.id));
        wait_for_readers();
    }
}
