//! Tells whose snapshots and command logs a directory holds, by their first bytes.
//!
//! Lone nodes, members and `ramlog backup` all write files named `snapshot_<time>`, and one
//! directory may hold several kinds. Only a lone node's have a sequence number, and only a member's
//! name slots. Each role reads and removes its own kind, and leaves the others alone.

use std::io;
use std::path::{Path, PathBuf};

use super::names::{FileHeader, FileKind, HEADER_LEN, Stamp, Unusable};
use super::reader::DataFile;
use crate::index::Seed;
use crate::log::{Entries, Kind};
use crate::sys::Disk;

/// A member's slots follow the first seal, and end well within this many bytes.
const OPENING_LEN: usize = 4096;

/// A snapshot or a command log, of which only the header has been read.
pub struct Listed {
    pub stamp: Stamp,
    pub path: PathBuf,
    pub header: Result<FileHeader, Unusable>,
}

impl Listed {
    pub fn is_of_lone_node(&self) -> bool {
        self.header.as_ref().is_ok_and(|header| header.sequence > 0)
    }

    pub fn is_of_member_or_backup(&self) -> bool {
        self.header.as_ref().is_ok_and(|header| header.sequence == 0)
    }

    pub fn seed(&self) -> Option<Seed> {
        self.header.as_ref().ok().map(|header| header.seed)
    }

    fn names_slots(&self, disk: &dyn Disk) -> io::Result<bool> {
        let mut buffer = Vec::new();
        let opening = disk.open(&self.path)?.read(HEADER_LEN as u64, OPENING_LEN, &mut buffer)?;
        Ok(Entries::new(opening).any(|entry| entry.header.kind == Kind::Slots))
    }
}

/// The files of one kind in `dir`, oldest first.
pub fn list(disk: &dyn Disk, kind: FileKind, dir: &Path) -> io::Result<Vec<Listed>> {
    let describe = |(stamp, path): (Stamp, PathBuf)| {
        let header = DataFile::open(disk, kind, path.clone()).map(|file| file.header);
        Listed { stamp, path, header }
    };
    Ok(kind.list(disk, dir)?.into_iter().map(describe).collect())
}

/// The snapshots in `dir` that may be a lone node's, oldest first. One whose header cannot be read
/// is among them, so that a start reports it and does not pass over it.
pub fn lone_snapshots(disk: &dyn Disk, dir: &Path) -> io::Result<Vec<Listed>> {
    let mut snapshots = list(disk, FileKind::Snapshot, dir)?;
    snapshots.retain(|snapshot| !snapshot.is_of_member_or_backup());
    Ok(snapshots)
}

/// All files that a lone node's start has to account for, oldest first.
pub struct LoneFiles {
    pub snapshots: Vec<Listed>,
    pub logs: Vec<Listed>,
}

impl LoneFiles {
    pub fn list(disk: &dyn Disk, data_path: &Path, logs_path: &Path) -> io::Result<Self> {
        let logs = list(disk, FileKind::CommandLog, logs_path)?;
        let mut snapshots = lone_snapshots(disk, data_path)?;
        if snapshots.is_empty() && logs.is_empty() {
            // A node must not start empty over a backup. Salvage can load one.
            for snapshot in list(disk, FileKind::Snapshot, data_path)? {
                if !snapshot.names_slots(disk)? {
                    snapshots.push(snapshot);
                }
            }
        }
        Ok(Self { snapshots, logs })
    }

    /// The command logs that the last snapshot has not replaced.
    pub fn current_logs(&self) -> &[Listed] {
        let first = self.snapshots.last().map_or(Stamp::default(), |snapshot| snapshot.stamp);
        &self.logs[self.logs.partition_point(|log| log.stamp < first)..]
    }
}

/// Whether `dir` has a snapshot or a command log that a lone node wrote.
pub fn has_lone_files(disk: &dyn Disk, dir: &Path) -> io::Result<bool> {
    let logs = list(disk, FileKind::CommandLog, dir)?;
    let has_log = logs.iter().any(|log| !matches!(log.header, Err(Unusable::Foreign(_))));
    Ok(has_log || list(disk, FileKind::Snapshot, dir)?.iter().any(Listed::is_of_lone_node))
}

/// Whether `dir` has a snapshot that a member's `checkpoint` wrote.
pub fn has_member_snapshot(disk: &dyn Disk, dir: &Path) -> io::Result<bool> {
    let is_of_member = |snapshot: &Listed| {
        snapshot.is_of_member_or_backup() && snapshot.names_slots(disk).unwrap_or(false)
    };
    Ok(list(disk, FileKind::Snapshot, dir)?.iter().any(is_of_member))
}

/// The seed of the data set whose command logs are in `logs_path`, if one of them can be read.
pub fn seed_of_logs(disk: &dyn Disk, logs_path: &Path) -> Option<Seed> {
    list(disk, FileKind::CommandLog, logs_path).ok()?.iter().rev().find_map(Listed::seed)
}

/// Whether the latest snapshot that goes with `logs_path` is in `other`, and not in `data_path`.
pub fn has_latest_snapshot(
    disk: &dyn Disk,
    other: &Path,
    data_path: &Path,
    logs_path: &Path,
) -> bool {
    let latest_in = |dir| lone_snapshots(disk, dir).unwrap_or_default().pop();
    let Some(theirs) = latest_in(other) else { return false };
    let is_later = latest_in(data_path).is_none_or(|ours| theirs.stamp > ours.stamp);
    let seeds = theirs.seed().zip(seed_of_logs(disk, logs_path));
    let is_foreign = seeds.is_some_and(|(theirs, ours)| theirs != ours);
    // A directory with command logs of its own is another node's, or a copy.
    let has_logs = FileKind::CommandLog.list(disk, other).is_ok_and(|logs| !logs.is_empty());
    is_later && !is_foreign && !has_logs
}

/// The stamp of the latest snapshot in `dir`, whoever wrote it. A new file needs a later one.
pub fn latest_stamp(disk: &dyn Disk, dir: &Path) -> Stamp {
    let latest = FileKind::Snapshot.list(disk, dir).unwrap_or_default().pop();
    latest.map_or(Stamp::default(), |(stamp, _)| stamp)
}

/// Removes the snapshots that are older than `stamp`, as far as `is_own` picks them.
pub fn remove_snapshots_before(
    disk: &dyn Disk,
    dir: &Path,
    stamp: Stamp,
    is_own: impl Fn(&Listed) -> bool,
) -> io::Result<()> {
    for snapshot in list(disk, FileKind::Snapshot, dir)? {
        if snapshot.stamp < stamp && is_own(&snapshot) {
            disk.remove(&snapshot.path)?;
        }
    }
    disk.sync_dir(dir)
}
