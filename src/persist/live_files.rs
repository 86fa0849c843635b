//! Notices when the files that a restart would need are no longer where it would look for them.
//!
//! Writing to an open file succeeds even after the file, or its directory, has been removed,
//! renamed or unmounted, so the command log never hears of it. Instead, the last snapshot and the
//! command logs since are held open here, and compared from time to time with what their paths
//! lead to. An open file's inode is never given to another, so the comparison is exact.
//!
//! A checkpoint must `add` each file that it makes, and `forget_before` those that it is about to
//! remove.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::listing::LoneFiles;
use super::names::{FileHeader, FileKind, HEADER_LEN};
use super::reader::DataFile;
use super::writer::SyncedTail;
use crate::sys::Disk;

/// What has become of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    /// It still has a name somewhere, and may come back.
    Moved,
    Removed,
    /// It was cut short or written over in place.
    Overwritten,
}

/// Why a restart would not find all the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    path: PathBuf,
    fate: Fate,
    /// A snapshot or command log that has appeared in the node's directories, and is not its own.
    pub(super) stranger: Option<PathBuf>,
}

impl Loss {
    /// Whether the file is gone for good, and writing the data anew would replace nobody's files.
    pub fn calls_for_rewrite(&self) -> bool {
        self.fate != Fate::Moved && self.stranger.is_none()
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fate = match self.fate {
            Fate::Moved => "has been moved, hidden or unmounted",
            Fate::Removed => "has been removed",
            Fate::Overwritten => "has been overwritten",
        };
        write!(f, "{} {fate}", self.path.display())?;
        if let Some(stranger) = &self.stranger {
            write!(f, ", and {} is not a file that this node wrote", stranger.display())?;
        }
        Ok(())
    }
}

pub struct LiveFiles {
    disk: Arc<dyn Disk>,
    /// Locked throughout a look, so that a checkpoint removes no file that is being looked for.
    files: Mutex<Vec<Arc<DataFile>>>,
    /// By path: how each command log ended at its last check, or None once it has failed one.
    /// It is locked after `files`.
    tails: Mutex<BTreeMap<PathBuf, Option<SyncedTail>>>,
}

impl LiveFiles {
    pub fn new(disk: Arc<dyn Disk>, files: Vec<Arc<DataFile>>) -> Self {
        Self { disk, files: Mutex::new(files), tails: Mutex::default() }
    }

    /// Adds a file, unless it is held already.
    pub fn add(&self, file: Arc<DataFile>) {
        let mut files = self.files.lock();
        if files.iter().all(|held| held.path != file.path) {
            files.push(file);
        }
    }

    /// Lets go of the files that the snapshot with this sequence number replaces, and returns them.
    pub fn forget_before(&self, sequence: u64) -> Vec<Arc<DataFile>> {
        self.files.lock().extract_if(.., |file| file.header.sequence < sequence).collect()
    }

    /// Checks that the command log at `path` has these bytes, and still has those of its last check.
    /// After an earlier copy was written over it, later writes give it its length again, but not those.
    pub fn check_tail(&self, path: &Path, tail: SyncedTail) {
        let files = self.files.lock();
        let mut tails = self.tails.lock();
        tails.retain(|path, _| files.iter().any(|file| file.path == *path));
        let Some(file) = files.iter().find(|file| file.path == path) else { return };
        let is_there = |tail: &SyncedTail| {
            let mut buffer = Vec::new();
            let read = file.handle().read(tail.offset, tail.bytes.len(), &mut buffer);
            read.map_or(true, |bytes| bytes == tail.bytes)
        };
        let known = tails.entry(path.into()).or_insert_with(|| Some(SyncedTail::default()));
        let is_whole = known.as_ref().is_some_and(is_there) && is_there(&tail);
        *known = is_whole.then_some(tail);
    }

    pub fn has_snapshot_in(&self, dir: &Path) -> bool {
        let files = self.files.lock();
        let snapshot = files.iter().find(|file| file.header.kind == FileKind::Snapshot);
        snapshot.is_some_and(|file| file.path.parent() == Some(dir))
    }

    pub fn is_in_place(&self, file: &DataFile) -> bool {
        self.fate(file).is_none()
    }

    /// None while every file is in its place.
    pub fn find_loss(&self, data_path: &Path, logs_path: &Path) -> Option<Loss> {
        let files = self.files.lock();
        let lost = files.iter().filter_map(|file| Some((file, self.fate(file)?)));
        // A file that is gone for good decides, since waiting for the others would not mend it.
        let (file, fate) = lost.min_by_key(|(_, fate)| *fate == Fate::Moved)?;

        let is_held = |path: &PathBuf| {
            files.iter().any(|file| file.path == *path && self.has_its_name(file).unwrap_or(false))
        };
        // Each directory is listed by itself, since the other may be gone.
        let in_dir = |dir| LoneFiles::list(&*self.disk, dir, dir).ok();
        let present = [data_path, logs_path].into_iter().filter_map(in_dir);
        let mut paths = present.flat_map(|it| it.snapshots.into_iter().chain(it.logs));
        let stranger = paths.find(|listed| !is_held(&listed.path)).map(|listed| listed.path);
        Some(Loss { path: file.path.clone(), fate, stranger })
    }

    /// None also if that cannot be told just now, as when the process has too many open files.
    fn fate(&self, file: &DataFile) -> Option<Fate> {
        if self.has_its_name(file).ok()? {
            let lacks_tail = matches!(self.tails.lock().get(&file.path), Some(None));
            return (lacks_tail || !is_intact(file).ok()?).then_some(Fate::Overwritten);
        }
        let is_removed = file.handle().inode().is_ok_and(|inode| inode.links == 0);
        Some(if is_removed { Fate::Removed } else { Fate::Moved })
    }

    fn has_its_name(&self, file: &DataFile) -> io::Result<bool> {
        let compare = || Ok(self.disk.open(&file.path)?.inode()?.id == file.handle().inode()?.id);
        compare().or_else(|error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Ok(false),
            ErrorKind::StaleNetworkFileHandle => Ok(false),
            _ => Err(error),
        })
    }
}

/// Whether the file has the header that it had, and a snapshot its length too.
fn is_intact(file: &DataFile) -> io::Result<bool> {
    let mut buffer = Vec::new();
    let bytes = file.handle().read(0, HEADER_LEN, &mut buffer)?;
    let header = FileHeader::decode(file.header.kind, bytes, &file.path).ok();
    Ok(header == Some(file.header) && file.handle().len()? >= file.header.len)
}
