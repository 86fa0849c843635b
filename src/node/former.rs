//! Finds the files that a lone node has left in `ramlog-data` under its working directory.
//!
//! A node that is given `data_path` or `logs_path`, but no `data_dir`, keeps everything there.
//! Version 0.1.0 kept the rest under the working directory. Such files are used where they lie: a
//! snapshot until the next checkpoint, and a spilled segment until it is dead. Meanwhile the owner
//! record says where that is, so that the working directory no longer matters.

use std::io;
use std::path::{Path, PathBuf};

use super::record::{FormerPlaces, OwnerRecord};
use crate::config::{Config, Durability};
use crate::persist::listing::{has_latest_snapshot, seed_of_logs};
use crate::sys::{SystemDisk, parent};
use crate::tier::data_sets_in;

/// Narrows the former places in `config` down to those that do hold files of this node.
pub fn locate(config: &mut Config) {
    if config.cluster.is_some() || config.durability == Durability::Off {
        return;
    }
    let (recorded_snapshots, recorded_archive) =
        recorded(&config.logs_path).map(|it| (it.snapshots, it.archive)).unwrap_or_default();

    let has_snapshot =
        |dir: &PathBuf| has_latest_snapshot(&SystemDisk, dir, &config.data_path, &config.logs_path);
    let mut places = config.former_data_path.take().into_iter().chain(recorded_snapshots);
    config.former_data_path = places.find(has_snapshot);

    let seed = seed_of_logs(&SystemDisk, &config.logs_path);
    let archive = config.tier.archive_path.canonicalize().ok();
    let has_segments = |dir: &PathBuf| {
        seed.is_some_and(|seed| data_sets_in(&SystemDisk, dir).contains(&seed))
            && dir.canonicalize().ok() != archive
            && !is_beside_other_logs(dir, &config.logs_path)
    };
    let mut places = recorded_archive.into_iter().chain(config.tier.former_archive_path.take());
    config.tier.former_archive_path = places.find(has_segments);
}

/// Such an archive is another node's. That node has the same seed if this one runs on a copy of it.
fn is_beside_other_logs(archive: &Path, logs_path: &Path) -> bool {
    let dir = parent(archive);
    seed_of_logs(&SystemDisk, dir).is_some()
        && dir.canonicalize().ok() != logs_path.canonicalize().ok()
}

fn recorded(logs_path: &Path) -> Option<FormerPlaces> {
    let former = OwnerRecord::read(logs_path).ok()?.lone?.former?;
    (former.logs == logs_path.canonicalize().ok()?).then_some(former)
}

/// What the owner record is to say, after `locate`.
pub fn places(config: &Config) -> io::Result<Option<FormerPlaces>> {
    let absolute = |path: &Option<PathBuf>| path.as_ref().map(std::path::absolute).transpose();
    let snapshots = absolute(&config.former_data_path)?;
    let archive = absolute(&config.tier.former_archive_path)?;
    if snapshots.is_none() && archive.is_none() {
        return Ok(None);
    }
    Ok(Some(FormerPlaces { logs: config.logs_path.canonicalize()?, snapshots, archive }))
}
