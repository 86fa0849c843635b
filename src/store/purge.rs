//! Deletes what a flush of a prefix has hidden. Once each such item has a tombstone, the record of
//! the flush can go, so only a few are ever kept.

use super::flush::PrefixFlush;
use super::session::Session;
use super::{Scratch, Store};
use crate::index::Cursor;
use crate::log::{Busy, LogPosition, wait_for_readers};

/// Buckets in one step.
const STEP: usize = 1024;

pub(super) struct Purge {
    flushes: Vec<PrefixFlush>,
    cursor: Cursor,
    /// Found, and not yet deleted.
    keys: Vec<Vec<u8>>,
}

impl Store {
    /// Whether items that count as live may be about to be purged.
    pub(super) fn is_purging(&self) -> bool {
        self.flushes.hides_prefixes() && !self.is_loading()
    }

    /// Takes the next step, and says whether there was one.
    pub(super) fn purge(&self) -> Result<bool, Busy> {
        let mut current = self.purge.lock();
        if !self.is_purging() {
            return Ok(false);
        }
        let purge = current.get_or_insert_with(|| Purge {
            flushes: self.flushes.prefixes_in_force(),
            cursor: self.index.cursor(),
            keys: Vec::new(),
        });
        let (pinned, arena, mut scratch) =
            (crossbeam_epoch::pin(), self.log.arena(), Scratch::default());
        let mut found = Vec::new();
        for _ in 0..if purge.keys.is_empty() { STEP } else { 0 } {
            self.index.visit_next(&mut purge.cursor, &pinned, |at| {
                arena.prefetch(at);
                found.push(at);
            });
        }
        for at in found {
            let header = arena.header(at, &mut scratch.entry);
            let key = arena.view(at, header.key_range(), &mut scratch.entry);
            if self.flushes.hides(header.version, key, || self.index.seed().hash(key).slot()) {
                purge.keys.push(key.to_vec());
            }
        }
        while let Some(key) = purge.keys.last() {
            let mut session = Session::new(self, self.log.now(), &pinned, LogPosition::default());
            session.appender();
            if let (target, None) = session.lock(key, self.index.seed().hash(key), &mut scratch) {
                session.remove(&target)?;
            }
            purge.keys.pop();
        }
        if purge.cursor.is_done() {
            // A reader that found a purged item must still see the flush.
            drop(pinned);
            wait_for_readers();
            self.retire_prefixes(&purge.flushes)?;
            *current = None;
        }
        self.log.signals().progress.notify_waiters();
        Ok(true)
    }
}
