//! Writes a snapshot, by scanning the index a few buckets at a time while writes go on.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::names::{FileHeader, FileKind, Stamp};
use super::records::{Gauges, Standing};
use super::writer::FileWriter;
use crate::index::Seed;
use crate::store::Store;
use crate::sys::Disk;

/// Synced in steps, so that the command log's syncs never queue behind much.
const SYNC_LEN: u64 = 2 << 20;
/// After each burst of this length the thread sleeps, so that no request waits long for its core.
const BURST_LEN: u64 = 128 << 10;
const BURST_PAUSE: Duration = Duration::from_micros(100);
pub const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A snapshot that does not count yet. Dropping it removes it.
pub struct DraftSnapshot<'a> {
    disk: &'a dyn Disk,
    dir: &'a Path,
    writer: FileWriter,
}

impl<'a> DraftSnapshot<'a> {
    /// `sequence` is 0 for a snapshot that goes with no command log.
    pub fn begin(
        disk: &'a dyn Disk,
        dir: &'a Path,
        seed: Seed,
        sequence: u64,
        run_len: u64,
    ) -> io::Result<Self> {
        let header = FileHeader { kind: FileKind::Snapshot, seed, sequence, len: 0 };
        let draft = FileKind::Snapshot.draft(dir);
        Ok(Self {
            disk,
            dir,
            writer: FileWriter::create(disk, draft, header, run_len, Standing::default())?,
        })
    }

    /// Takes the whole entries that `fill` appends to its buffer.
    pub fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        self.writer.append(fill);
        if self.writer.len() - self.writer.synced_len() >= SYNC_LEN {
            self.writer.sync()
        } else {
            Ok(())
        }
    }

    pub fn finish(&mut self, gauges: Gauges) -> io::Result<()> {
        self.writer.seal();
        self.writer.mark(gauges);
        self.writer.fix_len()
    }

    /// Adds all of a store, and finishes. `advance` hears about what share of it is written.
    pub fn fill(mut self, store: &Store, advance: impl Fn(f64)) -> io::Result<Self> {
        let (mut scan, mut reported) = (store.scan(), Instant::now());
        while !scan.is_done() {
            let burst_end = self.writer.len() + BURST_LEN;
            while !scan.is_done() && self.writer.len() < burst_end {
                self.append(|buffer| scan.copy_next(buffer))?;
            }
            if !scan.is_done() {
                self.writer.write()?;
                std::thread::sleep(BURST_PAUSE);
            }
            // Each entry has a reference of 8 bytes too.
            let expected = store.item_bytes() + 8 * store.index.len();
            advance((self.writer.len() as f64 / expected.max(1) as f64).min(0.99));
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                tracing::info!("checkpoint in progress: {} MB written", self.writer.len() >> 20);
            }
        }
        // What no scan finds: the versions in use, and the flushes.
        self.append(|buffer| buffer.extend(store.log.appender().standing_entries()))?;
        self.finish(Gauges::of(store))?;
        Ok(self)
    }

    /// Makes it count, and returns its length. All that the scan saw must be synced in the log.
    pub fn publish(mut self, stamp: Stamp) -> io::Result<u64> {
        self.writer.rename(self.disk, &FileKind::Snapshot.path(self.dir, stamp))?;
        self.writer.sync_name(self.disk)?;
        Ok(self.writer.len())
    }
}

impl Drop for DraftSnapshot<'_> {
    fn drop(&mut self) {
        let _ = self.disk.remove(&FileKind::Snapshot.draft(self.dir));
    }
}
