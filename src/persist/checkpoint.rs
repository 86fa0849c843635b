//! Checkpoints, one at a time, and the record of how they went.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;

use super::PersistOptions;
use super::listing::{self, Listed, latest_stamp, remove_snapshots_before};
use super::names::{FileKind, Stamp};
use super::salvage::sound_entries;
use super::snapshot::DraftSnapshot;
use crate::index::SlotSet;
use crate::log::{Draft, Entry, Kind, Version};
use crate::store::{SpillId, Spot, Store};
use crate::sys::{Clock, Disk};

#[derive(Clone, Copy, Default)]
pub struct CheckpointStats {
    pub in_progress: bool,
    /// From 0 to 1.
    pub progress: f64,
    /// Since the last that succeeded.
    pub failures: u64,
    pub started: Stamp,
    pub elapsed: Duration,
    pub snapshot_bytes: u64,
}

pub struct Checkpoints {
    pub(super) disk: Arc<dyn Disk>,
    clock: Arc<dyn Clock>,
    options: PersistOptions,
    /// That of the newest file.
    stamp: Mutex<Stamp>,
    pub stats: Mutex<CheckpointStats>,
    /// The spilled segments that the snapshot with this stamp names.
    named: Mutex<(Stamp, Arc<BTreeSet<SpillId>>)>,
    /// Queues those who ask, so that they wait on no thread.
    pub turn: tokio::sync::Mutex<()>,
}

/// The latest snapshot in `dir` that is not known to be a lone node's.
fn latest_of_member(disk: &dyn Disk, dir: &Path) -> std::io::Result<Option<Listed>> {
    let snapshots = listing::list(disk, FileKind::Snapshot, dir)?;
    Ok(snapshots.into_iter().rfind(|snapshot| !snapshot.is_of_lone_node()))
}

impl Checkpoints {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        options: PersistOptions,
        stamp: Stamp,
        snapshot_bytes: u64,
    ) -> Self {
        let stats = Mutex::new(CheckpointStats { snapshot_bytes, ..CheckpointStats::default() });
        Self {
            disk,
            clock,
            options,
            stamp: Mutex::new(stamp),
            stats,
            named: Mutex::default(),
            turn: Default::default(),
        }
    }

    /// For a master in a cluster, whose command log is on its backups.
    pub fn without_command_log(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        options: PersistOptions,
    ) -> std::io::Result<Self> {
        disk.create_dir(&options.data_path)?;
        let last = latest_of_member(&*disk, &options.data_path)?;
        let len = last.as_ref().map(|last| disk.open(&last.path)?.len()).transpose()?;
        let stamp = last.map(|last| last.stamp).unwrap_or_default();
        Ok(Self::new(disk, clock, options, stamp, len.unwrap_or(0)))
    }

    /// Those that the latest snapshot names. Each snapshot is read once.
    pub fn spilled_segments(&self) -> Result<Arc<BTreeSet<SpillId>>> {
        let mut named = self.named.lock();
        let latest = latest_of_member(&*self.disk, &self.options.data_path)?;
        let Some(Listed { stamp, path, .. }) = latest else { return Ok(Arc::default()) };
        if named.0 != stamp {
            let mut ids = BTreeSet::new();
            let note = |entry: Entry<'_>| {
                ids.extend(entry.header.is_stub().then(|| Spot::decode(entry.value()).segment));
                Ok(())
            };
            sound_entries(&*self.disk, &path, note)?;
            *named = (stamp, Arc::new(ids));
        }
        Ok(named.1.clone())
    }

    /// Writes a member's snapshot on this thread, and removes its older ones. See `write`.
    pub fn run(
        &self,
        store: &Store,
        slots: Option<&SlotSet>,
        begin: impl FnOnce(Stamp) -> Result<u64>,
        sync_log: impl FnOnce() -> Result<()>,
    ) -> Result<Stamp> {
        let is_own = |snapshot: &Listed| {
            snapshot.is_of_member_or_backup() && snapshot.seed() == Some(store.index.seed())
        };
        let remove_older = |stamp| {
            Ok(remove_snapshots_before(&*self.disk, &self.options.data_path, stamp, is_own)?)
        };
        self.write(store, slots, begin, sync_log, remove_older)
    }

    /// Writes a snapshot on this thread, and returns its stamp. A member's names its `slots`.
    /// `begin` gives its sequence number, `sync_log` makes all that the scan saw durable, and
    /// `remove_older` runs once the snapshot counts.
    pub(super) fn write(
        &self,
        store: &Store,
        slots: Option<&SlotSet>,
        begin: impl FnOnce(Stamp) -> Result<u64>,
        sync_log: impl FnOnce() -> Result<()>,
        remove_older: impl FnOnce(Stamp) -> Result<()>,
    ) -> Result<Stamp> {
        let disk = &*self.disk;
        let dir = &self.options.data_path;
        let mut last = self.stamp.lock();
        let started = self.clock.monotonic();
        // The directory may also hold another role's snapshots, whose names must not be taken.
        let stamp = latest_stamp(disk, dir).max(*last).next(self.clock.wall().as_secs());
        *last = stamp;
        let mut stats = self.stats.lock();
        (stats.in_progress, stats.progress, stats.started) = (true, 0.0, stamp);
        drop(stats);
        tracing::info!("checkpoint started: {}", FileKind::Snapshot.path(dir, stamp).display());
        let write = || {
            let (seed, sequence) = (store.index.seed(), begin(stamp)?);
            let mut snapshot =
                DraftSnapshot::begin(disk, dir, seed, sequence, self.options.run_len)?;
            if let Some(slots) = slots.map(SlotSet::to_hex) {
                snapshot.append(|out| {
                    Draft::new(Kind::Slots, Version::default(), &[], slots.as_bytes())
                        .append_to(out)
                })?;
            }
            let snapshot = snapshot.fill(store, |share| self.stats.lock().progress = share)?;
            sync_log()?;
            let len = snapshot.publish(stamp)?;
            remove_older(stamp)?;
            anyhow::Ok(len)
        };
        let result = write();
        let mut stats = self.stats.lock();
        (stats.in_progress, stats.elapsed) = (false, self.clock.monotonic() - started);
        match &result {
            Ok(len) => {
                (stats.failures, stats.snapshot_bytes) = (0, *len);
                tracing::info!(
                    "checkpoint finished: {len} bytes in {} ms",
                    stats.elapsed.as_millis()
                );
            }
            Err(error) => {
                stats.failures += 1;
                tracing::error!("checkpoint failed, and nothing is lost: {error:#}");
            }
        }
        result.map(|_| stamp)
    }
}
