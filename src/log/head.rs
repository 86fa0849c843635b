//! The head: the one segment that takes clients' writes, and the versions that they get.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::pool::Claim;
use super::segment::SegmentWriter;
use super::table::Table;
use super::{Address, Digest, Draft, Entries, Header, Log, LogPosition, SegmentId, Version};

/// Heads that may be waiting for their home. This bounds how far the durable log lags.
const MAX_OPEN_HEADS: usize = 4;
/// How many versions each digest reserves; far more than `MAX_OPEN_HEADS` segments can use.
const VERSION_RANGE: u64 = 1 << 32;

/// The log cannot take the write until the cleaner or its home has made progress.
#[derive(Debug)]
pub struct Busy;

pub struct Head {
    writer: SegmentWriter,
    opening_len: usize,
    last_version: Version,
    version_ceiling: Version,
    /// An entry that every head repeats behind its digest, so that it outlives all cleaning.
    standing: Vec<u8>,
    /// A digest may have drawn on an emergency head, whose room is not for clients.
    borrowed: bool,
}

impl Head {
    /// A head that holds nothing and is in no table; the first roll replaces it.
    pub(super) fn new(writer: SegmentWriter, last_version: Version) -> Self {
        Self {
            writer,
            opening_len: 0,
            last_version,
            version_ceiling: last_version,
            standing: Vec::new(),
            borrowed: false,
        }
    }
}

/// The exclusive right to append. Taken once for a run of commands.
pub struct Appender<'a> {
    pub(super) log: &'a Log,
    pub(super) head: MutexGuard<'a, Head>,
    /// While this is not 0, the command has one more entry to come, of at most this length.
    pub trailer_len: usize,
}

/// The length of the tombstone for a key.
pub fn tombstone_len(key_len: usize) -> usize {
    super::entry::FIXED_LEN + 2 * usize::from(key_len > 0xff) + key_len + 8
}

/// Appends the tombstone of the item at `at` into reserved room.
#[inline]
pub(super) fn bury(
    log: &Log,
    writer: &mut SegmentWriter,
    key: &[u8],
    item: (Address, &Header),
    chained: bool,
) {
    let target = log.arena().segment_of(item.0);
    let value = target.0.to_le_bytes();
    let mut draft = Draft::tombstone(item.1, key, &value);
    draft.header.chained = chained;
    writer.append(&draft);
    writer.owe(target, draft.header.len());
}

impl Appender<'_> {
    /// Where the log ends.
    #[inline]
    pub fn position(&self) -> LogPosition {
        let writer = &self.head.writer;
        writer.segment().start.expect("a head has a position").plus(writer.len())
    }

    #[inline]
    pub fn next_version(&mut self) -> Version {
        self.head.last_version.0 += 1;
        self.head.last_version
    }

    pub fn last_version(&self) -> Version {
        self.head.last_version
    }

    /// Makes room in one segment for all the entries of a command.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) -> Result<(), Busy> {
        let bytes = bytes + self.trailer_len;
        if self.head.borrowed {
            if !self.log.pool().has_reserves() {
                return Err(Busy);
            }
            self.head.borrowed = false;
        }
        if !self.head.writer.fits(bytes) {
            return self.roll(bytes, Claim::Data);
        }
        if self.head.writer.reserve(bytes, Claim::Data) { Ok(()) } else { Err(Busy) }
    }

    /// Appends into reserved room.
    #[inline]
    pub fn append(&mut self, draft: &Draft<'_>) -> Address {
        if self.trailer_len == 0 {
            return self.head.writer.append(draft);
        }
        let mut draft = *draft;
        draft.header.chained = true;
        self.head.writer.append(&draft)
    }

    /// Appends the tombstone of an item into reserved room. The caller holds the key's lock, so the
    /// item cannot move. `chained` says that another entry of the same command follows.
    #[inline]
    pub fn bury(&mut self, key: &[u8], item: (Address, &Header), chained: bool) {
        bury(self.log, &mut self.head.writer, key, item, chained || self.trailer_len > 0);
    }

    /// Appends `entry`, and repeats it in every later head in place of the previous such entry.
    pub fn set_standing(&mut self, entry: Vec<u8>) -> Result<(), Busy> {
        self.reserve(entry.len())?;
        copy_entries(&mut self.head.writer, &entry);
        self.head.standing = entry;
        Ok(())
    }

    /// A digest of no segments, and the standing entry: all that a snapshot needs besides items.
    pub fn standing_entries(&self) -> Vec<u8> {
        let digest = Digest {
            version_ceiling: self.head.version_ceiling,
            time: self.log.now(),
            segments: Vec::new(),
        };
        [digest.encode(), self.head.standing.clone()].concat()
    }

    /// Logs a reservation that reaches past `floor`. Once that is durable, `raise_versions` may follow.
    pub fn reserve_versions(&mut self, floor: Version) -> Result<(), Busy> {
        let ceiling = &mut self.head.version_ceiling;
        *ceiling = (*ceiling).max(Version(floor.0 + VERSION_RANGE));
        self.append_digest()
    }

    /// Makes every later version higher than `floor`.
    pub fn raise_versions(&mut self, floor: Version) {
        assert!(floor <= self.head.version_ceiling || !self.log.has_home());
        self.head.last_version = self.head.last_version.max(floor);
    }

    fn digest(&mut self, table: &Table, opens_head: bool) -> Vec<u8> {
        let head = &mut *self.head;
        head.version_ceiling =
            head.version_ceiling.max(Version(head.last_version.0 + VERSION_RANGE));
        let mut segments = table.listed();
        segments.extend(opens_head.then(|| table.next_id()));
        Digest { version_ceiling: head.version_ceiling, time: self.log.now(), segments }.encode()
    }

    pub(super) fn append_digest(&mut self) -> Result<(), Busy> {
        let mut table = self.log.table.lock();
        let digest = self.digest(&table, false);
        let writer = &mut self.head.writer;
        let seglets = writer.segment().seglet_count();
        if !(writer.fits(digest.len()) && writer.reserve(digest.len(), Claim::Digest)) {
            drop(table);
            return self.roll(0, Claim::Emergency);
        }
        copy_entries(writer, &digest);
        self.head.borrowed |= self.head.writer.segment().seglet_count() > seglets;
        table.announce(self.position());
        Ok(())
    }

    /// Opens a new head. All that is in the log now lies in segments with lower ids than the result.
    pub fn start_afresh(&mut self) -> Result<SegmentId, Busy> {
        self.roll(0, Claim::Data)?;
        Ok(self.head.writer.segment().id)
    }

    /// Closes the head early if the cleaner could gain by it, and says whether it did.
    pub fn roll_for_cleaner(&mut self) -> bool {
        let Head { writer, opening_len, .. } = &*self.head;
        let garbage =
            (writer.len() - opening_len).saturating_sub(writer.segment().live_item_bytes());
        garbage >= self.log.geometry().seglet_len && self.roll(0, Claim::Emergency).is_ok()
    }

    /// Opens a new head with room for `bytes` behind its digest, then closes the old one.
    #[cold]
    pub(super) fn roll(&mut self, bytes: usize, claim: Claim) -> Result<(), Busy> {
        let log = self.log;
        let mut table = log.table.lock();
        if table.open_heads() >= MAX_OPEN_HEADS {
            return Err(Busy);
        }
        let opening = [self.digest(&table, true), self.head.standing.clone()].concat();
        let mut writer = SegmentWriter::new(
            log.pool(),
            table.next_id(),
            Some(self.position()),
            log.flush_count(),
        );
        if !(writer.fits(opening.len() + bytes) && writer.reserve(opening.len() + bytes, claim)) {
            return Err(Busy);
        }
        copy_entries(&mut writer, &opening);
        table.add_head(writer.segment().clone());
        (self.head.opening_len, self.head.borrowed) = (opening.len(), claim != Claim::Data);
        let (old, debts) = std::mem::replace(&mut self.head.writer, writer).close();
        if old.len() > 0 {
            table.close(old, debts);
        }
        table.announce(self.position());
        log.signals().wake_cleaner();
        Ok(())
    }
}

fn copy_entries(writer: &mut SegmentWriter, bytes: &[u8]) {
    Entries::new(bytes).for_each(|entry| _ = writer.append_copy(entry));
}

impl Drop for Appender<'_> {
    fn drop(&mut self) {
        let end = self.position().0;
        if self.log.end.load(Relaxed) != end {
            self.log.end.store(end, Relaxed);
            if self.log.has_home() {
                self.log.signals().home.notify_one();
            }
        }
    }
}
