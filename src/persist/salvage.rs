//! Makes a sound snapshot and command log from whatever is sound in damaged ones, which it keeps.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;

use super::listing::{Listed, LoneFiles, latest_stamp};
use super::loader::feed_patiently;
use super::names::HEADER_LEN;
use super::records::{Mark, Standing};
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
/// Zeros at the end do not count, since a command log is padded with them.
pub fn sound_entries(
    disk: &dyn Disk,
    path: &Path,
    mut each: impl FnMut(Entry<'_>) -> Result<()>,
) -> Result<u64> {
    let (file, mut buffer, mut start, mut skipped) =
        (disk.open(path)?, Vec::new(), HEADER_LEN as u64, 0);
    let mut trailing_zeros = 0;
    loop {
        let (bytes, mut at) = (file.read(start, WINDOW, &mut buffer)?, 0);
        if bytes.is_empty() {
            return Ok(skipped - trailing_zeros);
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
            trailing_zeros = if !in_step && bytes[at] == 0 { trailing_zeros + 1 } else { 0 };
            at += entry.map_or(1, |entry| entry.bytes.len());
        }
        start += at as u64;
    }
}

/// Says what is given up with each file that is missing among a snapshot and the logs since.
fn missing_files(snapshot: Option<&Listed>, logs: &[Listed]) -> Vec<String> {
    let sequence = |file: &Listed| file.header.as_ref().ok().map(|header| header.sequence);
    let mut losses = Vec::new();
    match (snapshot, logs.first()) {
        (Some(snapshot), None) => losses.push(format!(
            "the command log of {} is missing, so every change since that snapshot is lost",
            snapshot.path.display()
        )),
        // The snapshot that goes with the first command log is empty.
        (None, Some(log)) if sequence(log) != Some(1) => losses.push(format!(
            "the snapshot is missing, so every item that was last written before {} is lost",
            log.path.display()
        )),
        _ => {}
    }
    // None where a damaged header hides the number.
    let mut expected = snapshot.and_then(sequence);
    for log in logs {
        if expected.zip(sequence(log)).is_some_and(|(expected, found)| found != expected) {
            losses.push(format!(
                "a command log or snapshot before {} is missing, so every change in it is lost",
                log.path.display()
            ));
        }
        expected = sequence(log).or(expected).map(|number| number + 1);
    }
    losses
}

/// Logs how much of one file is of no use.
fn report_damage(disk: &dyn Disk, file: &Listed, skipped: u64) -> Result<()> {
    let promised_len = file.header.as_ref().map_or(0, |header| header.len);
    let len = disk.open(&file.path)?.len()?;
    let path = file.path.display();
    match skipped + promised_len.saturating_sub(len) {
        0 if file.header.is_err() => {
            tracing::warn!("salvaging {path}: its header is lost, and how long it was is unknown")
        }
        0 => tracing::warn!("salvaging {path}: every entry in it is sound"),
        lost => tracing::warn!("salvaging {path}: {lost} bytes are lost"),
    }
    Ok(())
}

/// Keeps whatever else the salvaged store does not refer to, in directories of the given name.
pub type SetAside<'a> = dyn Fn(&Store, &str) -> io::Result<()> + 'a;

pub fn salvage(
    disk: &Arc<dyn Disk>,
    clock: &Arc<dyn Clock>,
    options: &PersistOptions,
    store: StoreOptions,
    set_aside: &SetAside<'_>,
) -> Result<()> {
    let listed = LoneFiles::list(&**disk, options.snapshot_dir(&**disk), &options.logs_path)?;
    let files: Vec<_> = listed.snapshots.iter().chain(&listed.logs).collect();
    let latest = files.iter().map(|file| file.stamp).max().expect("something was damaged");
    let stamp = latest.max(latest_stamp(&**disk, &options.data_path)).next(clock.wall().as_secs());
    // Older files may be left in part, and could bring deleted keys back.
    let current: Vec<_> =
        listed.snapshots.last().into_iter().chain(listed.current_logs()).collect();
    // Elements name their collection by its hash, and spilled segments have the seed in their names.
    let seed = current.iter().find_map(|file| file.seed()).unwrap_or(store.seed);

    for loss in missing_files(listed.snapshots.last(), listed.current_logs()) {
        tracing::warn!("salvaging: {loss}");
    }
    let mut standing = Standing::default();
    let mut highest = Version::default();
    let mut last_mark = None;
    for file in &current {
        let observe = |entry: Entry<'_>| {
            standing.observe(entry);
            highest = highest.max(standing.version_ceiling);
            if !entry.key().is_empty() {
                highest = highest.max(entry.header.version);
            }
            last_mark = Mark::decode(entry, seed).or(last_mark);
            Ok(())
        };
        let skipped = sound_entries(&**disk, &file.path, observe)?;
        report_damage(&**disk, file, skipped)?;
    }
    let store = Store::new(
        StoreOptions {
            seed,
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
        current.iter().try_for_each(|file| sound_entries(&**disk, &file.path, feed).map(drop))?;
    }
    let replay = replay.into_inner().expect("nothing has taken it");
    drop(cleaners);
    let recorded = store
        .adopt_flushes(&flushes, &SlotSet::all())
        .and_then(|_| store.log.appender().reserve_versions(highest));
    recorded.map_err(|_| too_large())?;
    replay.commit();
    let aside = format!("damaged_{}", stamp.0);
    set_aside(&store, &aside)?;
    // Not number 1, whose snapshot is known to be empty and may be missing.
    start::write_pair(&**disk, options, &store, (stamp, 2))?;
    let count = store.index.len();
    match last_mark.filter(|_| !listed.current_logs().is_empty()) {
        Some(Mark { gauges, .. }) => tracing::warn!(
            "salvaged {count} items; at its last sync the node had {}, counting any that have expired since",
            gauges.items
        ),
        None => tracing::warn!("salvaged {count} items; how many the node had is unknown"),
    }

    for Listed { path, .. } in files {
        let dir = parent(path).join(&aside);
        disk.create_dir(&dir)?;
        disk.rename(path, &dir.join(path.file_name().expect("a file has a name")))?;
        disk.sync_dir(&dir).and_then(|()| disk.sync_dir(parent(path)))?;
        tracing::warn!("the original {} is kept in {}", path.display(), dir.display());
    }
    Ok(())
}
