//! Writes a snapshot, by scanning the index a few buckets at a time while writes go on.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::names::{FileHeader, FileKind, Stamp};
use super::records::{Gauges, Standing};
use super::writer::FileWriter;
use crate::store::Store;
use crate::sys::Disk;

/// Synced in steps, so that the command log's syncs never queue behind much.
const SYNC_LEN: u64 = 2 << 20;
/// After each burst of this length the thread sleeps, so that no request waits long for its core.
const BURST_LEN: u64 = 128 << 10;
const BURST_PAUSE: Duration = Duration::from_micros(100);
pub const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A snapshot that is whole, but does not count yet. Dropping it removes it.
pub struct DraftSnapshot<'a> {
    disk: &'a dyn Disk,
    dir: &'a Path,
    writer: Option<FileWriter>,
}

impl<'a> DraftSnapshot<'a> {
    pub fn write(
        disk: &'a dyn Disk,
        dir: &'a Path,
        store: &Store,
        sequence: u64,
        run_len: u64,
    ) -> io::Result<Self> {
        let mut this = Self { disk, dir, writer: None };
        let header =
            FileHeader { kind: FileKind::Snapshot, seed: store.index.seed(), sequence, len: 0 };
        let writer = FileWriter::create(
            disk,
            FileKind::Snapshot.draft(dir),
            header,
            run_len,
            Standing::default(),
        )?;
        let writer = this.writer.insert(writer);
        let (mut scan, mut reported) = (store.scan(), Instant::now());
        while !scan.is_done() {
            let burst_end = writer.len() + BURST_LEN;
            while !scan.is_done() && writer.len() < burst_end {
                writer.append(|buffer| scan.copy_next(buffer));
            }
            if !scan.is_done() {
                writer.write()?;
                std::thread::sleep(BURST_PAUSE);
            }
            if writer.len() - writer.synced_len() >= SYNC_LEN {
                writer.sync()?;
            }
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                tracing::info!("checkpoint in progress: {} MB written", writer.len() >> 20);
            }
        }
        // What no scan finds: the versions in use, and the flushes.
        writer.append(|buffer| buffer.extend(store.log.appender().standing_entries()));
        writer.seal();
        writer.mark(Gauges::of(store));
        writer.fix_len()?;
        Ok(this)
    }

    /// Makes it count, and returns its length. All that the scan saw must be synced in the log.
    pub fn publish(mut self, stamp: Stamp) -> io::Result<u64> {
        let writer = self.writer.as_mut().expect("the snapshot was written");
        writer.rename(self.disk, &FileKind::Snapshot.path(self.dir, stamp))?;
        writer.sync_name(self.disk)?;
        Ok(writer.len())
    }
}

impl Drop for DraftSnapshot<'_> {
    fn drop(&mut self) {
        let _ = self.disk.remove(&FileKind::Snapshot.draft(self.dir));
    }
}
