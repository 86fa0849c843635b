//! Makes a sound snapshot and command log from whatever is sound in damaged ones, which it keeps.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;

use super::loader::feed_patiently;
use super::names::{FileKind, HEADER_LEN};
use super::records::Standing;
use super::{PersistOptions, start};
use crate::cleaner::CleanerThreads;
use crate::config::WhenFull;
use crate::index::SlotSet;
use crate::log::{Entry, FIXED_LEN, Header, Home, Version};
use crate::store::{Replay, Store, StoreOptions};
use crate::sys::{Clock, Disk, parent};

/// Holds the longest entry, wherever in the first half that starts.
const WINDOW: usize = 18 << 20;

/// Calls `each` with every entry that passes its checksum, and returns how many bytes did not.
pub fn sound_entries(
    disk: &dyn Disk,
    path: &Path,
    mut each: impl FnMut(Entry<'_>) -> Result<()>,
) -> Result<u64> {
    let (file, mut buffer, mut start, mut skipped) =
        (disk.open(path)?, Vec::new(), HEADER_LEN as u64, 0);
    loop {
        let (bytes, mut at) = (file.read(start, WINDOW, &mut buffer)?, 0);
        if bytes.is_empty() {
            return Ok(skipped);
        }
        let mut in_step = true;
        while at < bytes.len().min(WINDOW / 2) {
            // Among random bytes, a second header is looked for before a long checksum is worked out.
            let next =
                Header::parse(&bytes[at..]).and_then(|header| bytes.get(at + header.len()..));
            let plausible = next.is_some_and(|next| {
                in_step || next.len() < FIXED_LEN || Header::parse(next).is_some()
            });
            let entry = plausible.then(|| Entry::verify(&bytes[at..])).flatten();
            in_step = entry.is_some();
            entry.map(&mut each).transpose()?;
            skipped += u64::from(!in_step);
            at += entry.map_or(1, |entry| entry.bytes.len());
        }
        start += at as u64;
    }
}

pub fn salvage(
    disk: &Arc<dyn Disk>,
    clock: &Arc<dyn Clock>,
    options: &PersistOptions,
    store: StoreOptions,
) -> Result<()> {
    let snapshots = FileKind::Snapshot.list(&**disk, &options.data_path)?;
    let mut files =
        [snapshots.clone(), FileKind::CommandLog.list(&**disk, &options.logs_path)?].concat();
    // Stable, so that a snapshot stays ahead of its command log.
    files.sort_by_key(|(stamp, _)| *stamp);
    let stamp = files.last().expect("something was damaged").0.next(clock.wall().as_secs());
    // Older files may be left in part, and could bring deleted keys back.
    let current =
        files.iter().filter(|(stamp, _)| snapshots.last().is_none_or(|(first, _)| stamp >= first));
    let current: Vec<&PathBuf> = current.map(|(_, path)| path).collect();

    let (mut standing, mut highest) = (Standing::default(), Version::default());
    for path in &current {
        let observe = |entry: Entry<'_>| {
            standing.observe(entry);
            highest = highest.max(standing.version_ceiling).max(if entry.key().is_empty() {
                highest
            } else {
                entry.header.version
            });
            Ok(())
        };
        let skipped = sound_entries(&**disk, path, observe)?;
        tracing::warn!("salvaging {}: {skipped} bytes are lost", path.display());
    }
    let store = Store::new(
        StoreOptions {
            home: Home::None,
            when_full: WhenFull::Refuse,
            version_floor: Some(highest),
            ..store
        },
        clock.clone(),
    )?;
    let cleaners = CleanerThreads::start(store.clone(), 1)?;
    let flushes = standing.flushes();
    let mut replay = Replay::new(store.clone(), SlotSet::all(), 0, flushes.clone());
    replay.keep_all_graves();
    let replay = Mutex::new(Some(replay));
    let too_large = || anyhow!("the salvaged data does not fit in memory; raise -m");
    for elements in [false, true] {
        let feed = |entry: Entry<'_>| match entry.header.kind.is_of_element() == elements {
            true => {
                feed_patiently(&replay, &[entry], Duration::from_secs(60)).map_err(|_| too_large())
            }
            false => Ok(()),
        };
        current.iter().try_for_each(|path| sound_entries(&**disk, path, feed).map(drop))?;
    }
    let replay = replay.into_inner().expect("nothing has taken it");
    drop(cleaners);
    let recorded = store
        .adopt_flushes(&flushes, &SlotSet::all())
        .and_then(|_| store.log.appender().reserve_versions(highest));
    recorded.map_err(|_| too_large())?;
    replay.commit();
    // Not number 1, whose snapshot is known to be empty and may be missing.
    start::write_pair(&**disk, options, &store, (stamp, 2))?;

    for (_, path) in files {
        let dir = parent(&path).join(format!("damaged_{}", stamp.0));
        disk.create_dir(&dir)?;
        disk.rename(&path, &dir.join(path.file_name().expect("a file has a name")))?;
        disk.sync_dir(&dir).and_then(|()| disk.sync_dir(parent(&path)))?;
        tracing::warn!("the original {} is kept in {}", path.display(), dir.display());
    }
    Ok(())
}
