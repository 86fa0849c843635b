//! The cache's metadata, and what a start makes of the files that it finds.
//!
//! A file's name says what it holds, and it gets that name only when it is whole. So the metadata
//! need not keep up: it marks the directory as this cache's, and keeps the order of use.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{Cache, Drive, RESERVED_LEN, State, charge, fail};
use crate::config::TierConfig;
use crate::log::checksum;
use crate::sys::{Clock, Disk, replace_file};
use crate::tier::file::{DataSet, Part};

/// Format 1 has no checksum.
const FORMAT_1: &str = "RAMLOGSC 1";

fn first_line(body: &str) -> String {
    format!("RAMLOGSC 2 {:08x}", checksum(body.as_bytes()))
}

/// The next cache id, and those of the files, the least recently used first.
fn decode(bytes: &[u8]) -> Option<(u64, Vec<u64>)> {
    let (first, body) = str::from_utf8(bytes).ok()?.split_once('\n')?;
    (first == FORMAT_1 || first == first_line(body)).then_some(())?;
    let mut numbers = body.lines().map(|line| line.parse().ok());
    Some((numbers.next()??, numbers.collect::<Option<_>>()?))
}

pub fn is_sound_metadata(bytes: &[u8]) -> bool {
    decode(bytes).is_some()
}

impl Cache {
    pub fn open(
        disk: Arc<dyn Disk>,
        clock: &dyn Clock,
        set: DataSet,
        config: &TierConfig,
        random: fastrand::Rng,
    ) -> Arc<Self> {
        let drive = |cache: &crate::config::SsdCache| Drive {
            dir: cache.path.clone(),
            capacity: cache.size as u64,
            used: RESERVED_LEN,
            failed: false,
        };
        let (files, writing, doomed, unchecked, opened) = Default::default();
        let state = State {
            drives: config.caches.iter().map(drive).collect(),
            files,
            writing,
            doomed,
            unchecked,
            opened,
            // Above every place in an order that is read.
            clock: 1 << 32,
            saved_at: 0,
            // The clock keeps ids from being used again where the metadata is lost.
            next_cache_id: clock.wall().as_micros() as u64,
            random,
        };
        let (saving, removable, evicted_files) = Default::default();
        let this = Self {
            disk,
            set,
            config: config.clone(),
            state: Mutex::new(state),
            saving,
            removable,
            evicted_files,
        };
        for (drive, cache) in config.caches.iter().enumerate() {
            if let Err(error) = this.take_stock(drive, &cache.path) {
                fail(&mut this.state.lock(), drive, &error);
            }
        }
        this.save();
        Arc::new(this)
    }

    fn metadata_path(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{}.metadata", self.set))
    }

    fn take_stock(&self, drive: usize, dir: &Path) -> io::Result<()> {
        self.disk.create_dir(dir)?;
        let read = |file: Arc<dyn crate::sys::DiskFile>| {
            decode(file.read(0, 1 << 30, &mut Vec::new()).ok()?)
        };
        let metadata = self.disk.open(&self.metadata_path(dir)).ok().and_then(read);
        let (is_known, is_kept) =
            (metadata.is_some(), metadata.is_some() || self.config.adopts_files);
        let (next_cache_id, order) = metadata.unwrap_or_default();
        let places: BTreeMap<_, _> = order.into_iter().zip(0..1 << 32).collect();

        let mut found = Vec::new();
        for path in self.disk.list(dir)? {
            let Some((id, rest)) = path.file_name().and_then(|name| self.set.parse(name.to_str()?))
            else {
                continue;
            };
            let number = rest.strip_prefix('.').map(|rest| rest.trim_end_matches(".partial"));
            let Some(cache_id) = number.and_then(|number| number.parse::<u64>().ok()) else {
                continue;
            };
            if is_kept && self.set != DataSet::Transient && rest == format!(".{cache_id}") {
                // Those that the order lacks came after it was written.
                let place = places.get(&cache_id).copied().unwrap_or(places.len() as u64);
                found.push((place, cache_id, id, charge(self.disk.open(&path)?.len()?), path));
            } else {
                self.disk.remove(&path)?;
            }
        }
        found.sort();
        let mut state = self.state.lock();
        state.next_cache_id = state.next_cache_id.max(next_cache_id);
        // The newest first, in case the capacity has shrunk.
        for (place, cache_id, id, charge, path) in found.into_iter().rev() {
            state.next_cache_id = state.next_cache_id.max(cache_id.saturating_add(1));
            if state.files.contains_key(&id)
                || state.drives[drive].used + charge > state.drives[drive].capacity
            {
                self.disk.remove(&path)?;
                continue;
            }
            let file = self.claim(&mut state, (id, cache_id), drive, charge);
            file.used_at.store(place, Relaxed);
            if is_known {
                state.files.insert(id, file);
            } else {
                state.unchecked.push(file);
            }
        }
        Ok(())
    }

    /// Checks the next file that was found without metadata. False if there is none.
    pub fn adopt_next(&self) -> bool {
        let Some(file) = self.state.lock().unchecked.pop() else { return false };
        let read =
            self.disk.open(&file.path).and_then(|handle| Part::whole(file.id).read(&*handle));
        let mut state = self.state.lock();
        let is_there = state.files.contains_key(&file.id) || state.writing.contains(&file.id);
        if read.is_ok() && !is_there && !state.drives[file.drive].failed {
            state.tick();
            state.files.insert(file.id, file);
        } else {
            drop(state);
            self.remove(&file);
        }
        true
    }

    /// Writes the metadata, if anything has changed.
    pub fn save(&self) {
        // One at a time, since they share a draft.
        let _turn = self.saving.lock();
        let mut state = self.state.lock();
        if state.saved_at == state.clock || !state.unchecked.is_empty() {
            return;
        }
        state.saved_at = state.clock;
        let mut files: Vec<_> = state
            .files
            .values()
            .map(|file| (file.used_at.load(Relaxed), file.drive, file.cache_id))
            .collect();
        let working = state.drives.iter().enumerate().filter(|(_, drive)| !drive.failed);
        let paths: Vec<_> =
            working.map(|(number, drive)| (number, self.metadata_path(&drive.dir))).collect();
        let next_cache_id = state.next_cache_id;
        drop(state);
        files.sort_unstable();
        for (drive, path) in paths {
            let mut body = format!("{next_cache_id}\n");
            files
                .iter()
                .filter(|file| file.1 == drive)
                .for_each(|file| _ = writeln!(body, "{}", file.2));
            let text = format!("{}\n{body}", first_line(&body));
            match replace_file(&*self.disk, &path, text.as_bytes()) {
                Err(error) if error.kind() != io::ErrorKind::StorageFull => {
                    fail(&mut self.state.lock(), drive, &error)
                }
                _ => {}
            }
        }
    }
}
