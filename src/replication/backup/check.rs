//! Replicas' files while no backup has them open: whose they are, and whether they are sound.

use std::io;
use std::path::Path;

use anyhow::{Result, bail};

use super::file::{HEADER_LEN, Name, ReplicaFile};
use crate::index::Seed;
use crate::log::{Entries, Entry, FIXED_LEN, Header};
use crate::sys::{Disk, at_path, parent};
use crate::transport::MasterId;

pub fn is_replica(path: &Path) -> bool {
    Name::parse(path).is_some()
}

/// Whose replica the file's name says that it is.
pub fn master_of_replica(path: &Path) -> Option<MasterId> {
    Name::parse(path).map(|name| name.master)
}

/// Removes the replicas in `dir` whose headers name the cluster with this seed.
pub fn remove_replicas_of_cluster(disk: &dyn Disk, dir: &Path, seed: Seed) -> io::Result<()> {
    disk.create_dir(dir)?;
    let mut buffer = Vec::new();
    for path in disk.list(dir)?.iter().filter(|path| is_replica(path)) {
        let header = disk.open(path)?.read(0, HEADER_LEN, &mut buffer).map_err(at_path(path))?;
        if ReplicaFile::cluster_in(header) == seed.0 {
            disk.remove(path)?;
        }
    }
    disk.sync_dir(dir)
}

/// Returns where a torn tail begins, if there is one.
pub fn check_replica(disk: &dyn Disk, path: &Path) -> Result<Option<u64>> {
    let (name, mut buffer) = (Name::parse(path).expect("it is a replica"), Vec::new());
    let bytes = disk.open(path)?.read(0, 32 << 20, &mut buffer).map_err(at_path(path))?;
    let file = ReplicaFile::new(parent(path), ReplicaFile::cluster_in(bytes), name);
    file.load(disk)?;
    let (status, body) = (file.status(), bytes.get(HEADER_LEN..).unwrap_or_default());
    let promised = status.len as usize;
    let mut entries =
        Entries::new(if status.closed { &body[..promised.min(body.len())] } else { body });
    entries.by_ref().count();
    let (end, rest) = (entries.offset(), &body[entries.offset()..]);
    if end < promised {
        bail!(file.damaged(end));
    }
    if rest.is_empty() || status.closed && is_whole_entry(rest) {
        return Ok(None);
    }
    // An index is never synced, so it may be cut short. One that is all there must be sound.
    if status.closed && is_all_there(rest) {
        bail!("{}, in its index, which a node would build again", file.damaged(end));
    }
    Ok(Some((HEADER_LEN + end) as u64))
}

fn is_whole_entry(bytes: &[u8]) -> bool {
    Entry::verify(bytes).is_some_and(|entry| entry.bytes.len() == bytes.len())
}

/// By its length, or by that length but for one bit.
fn is_all_there(index: &[u8]) -> bool {
    let Some(len) = index.len().checked_sub(FIXED_LEN) else { return false };
    ((Header::entry_len(index) - FIXED_LEN) ^ len).count_ones() <= 1
}
