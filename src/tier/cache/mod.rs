//! The SSD cache, after Tera's: copies of spilled segments on local disks, evicted by whole files.
//!
//! Nothing here is the only copy, so every failure ends in a miss. Only `find` is quick enough for a worker.

mod start;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::task::Poll;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use start::is_sound_metadata;

use super::file::{DataSet, Part};
use crate::config::TierConfig;
use crate::store::SpillId;
use crate::sys::{Disk, DiskFile, FileShares, at_path, blocking, install_file};

/// Kept free on each disk for the metadata, besides each file's line in it.
const RESERVED_LEN: u64 = 16 << 10;

/// What a file of this length takes: whole blocks, and its line in the metadata and in a draft of that.
fn charge(len: u64) -> u64 {
    len.next_multiple_of(4096) + 48
}

struct Drive {
    dir: PathBuf,
    capacity: u64,
    /// Reserved before a file is written, and given back after it is removed.
    used: u64,
    failed: bool,
}

struct CachedFile {
    id: SpillId,
    cache_id: u64,
    drive: usize,
    path: PathBuf,
    charge: u64,
    used_at: AtomicU64,
    /// Raised only under the cache's lock.
    readers: AtomicUsize,
    doomed: AtomicBool,
    handle: Mutex<Option<Arc<dyn DiskFile>>>,
}

impl CachedFile {
    fn is_idle(&self) -> bool {
        self.readers.load(SeqCst) == 0
    }
}

struct State {
    drives: Vec<Drive>,
    files: BTreeMap<SpillId, Arc<CachedFile>>,
    writing: BTreeSet<SpillId>,
    /// Force-evicted, and still on disk.
    doomed: Vec<Arc<CachedFile>>,
    /// Found without metadata, and still to be checked.
    unchecked: Vec<Arc<CachedFile>>,
    opened: VecDeque<Weak<CachedFile>>,
    /// Counts uses. The metadata is as it was at `saved_at`.
    clock: u64,
    saved_at: u64,
    next_cache_id: u64,
    random: fastrand::Rng,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Among the disks with room: any that is under 90% full, or else that with the most.
    fn choose_drive(&mut self, charge: u64) -> Option<usize> {
        let has_room =
            |(_, drive): &(usize, &Drive)| !drive.failed && drive.used + charge <= drive.capacity;
        let drives: Vec<_> = self.drives.iter().enumerate().filter(has_room).collect();
        let roomy: Vec<_> =
            drives.iter().filter(|(_, drive)| 10 * drive.used < 9 * drive.capacity).collect();
        let emptiest = drives.iter().max_by_key(|(_, drive)| drive.capacity - drive.used);
        self.random.choice(roomy).or(emptiest).map(|(number, _)| *number)
    }

    /// Takes out the file that should make way for one of `charge` bytes.
    fn take_victim(&mut self, charge: u64) -> Option<Arc<CachedFile>> {
        if let Some(at) = self.doomed.iter().position(|file| file.is_idle()) {
            return Some(self.doomed.swap_remove(at));
        }
        let helps =
            |file: &&Arc<CachedFile>| file.is_idle() && self.drives[file.drive].could_hold(charge);
        let oldest =
            self.files.values().filter(helps).min_by_key(|file| file.used_at.load(Relaxed))?.id;
        self.files.remove(&oldest)
    }
}

impl Drive {
    fn could_hold(&self, charge: u64) -> bool {
        !self.failed && RESERVED_LEN + charge <= self.capacity
    }
}

pub struct Cache {
    disk: Arc<dyn Disk>,
    set: DataSet,
    config: TierConfig,
    state: Mutex<State>,
    saving: Mutex<()>,
    /// A force-evicted file has no reader left.
    pub removable: Notify,
    pub evicted_files: AtomicU64,
}

#[derive(Default)]
pub struct CacheUsage {
    pub disks: usize,
    pub failed_disks: usize,
    pub files: usize,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// Keeps a file on disk.
pub struct Reader {
    cache: Arc<Cache>,
    file: Arc<CachedFile>,
}

/// Every file that could make way is in use.
struct InUse;

impl Cache {
    pub fn usage(&self) -> CacheUsage {
        let state = self.state.lock();
        let working = || state.drives.iter().filter(|drive| !drive.failed);
        CacheUsage {
            disks: working().count(),
            failed_disks: state.drives.len() - working().count(),
            files: state.files.len(),
            used_bytes: working().map(|drive| drive.used - RESERVED_LEN).sum(),
            capacity_bytes: working().map(|drive| drive.capacity).sum(),
        }
    }

    pub fn has_disks(&self) -> bool {
        self.state.lock().drives.iter().any(|drive| !drive.failed)
    }

    pub fn contains(&self, id: SpillId) -> bool {
        self.state.lock().files.contains_key(&id)
    }

    pub fn find(self: &Arc<Self>, id: SpillId) -> Option<Reader> {
        let mut state = self.state.lock();
        let file = state.files.get(&id)?.clone();
        file.used_at.store(state.tick(), Relaxed);
        file.readers.fetch_add(1, SeqCst);
        Some(Reader { cache: self.clone(), file })
    }

    /// Keeps a copy of a segment if it can. While all files are in use, it waits a few times.
    pub async fn store(self: &Arc<Self>, id: SpillId, bytes: bytes::Bytes) {
        for attempt in (0..=self.config.write_retries).take_while(|_| self.has_disks()) {
            if attempt > 0 {
                tokio::time::sleep(self.config.retry_pause).await;
            }
            let (this, bytes) = (self.clone(), bytes.clone());
            if blocking(move || this.try_store(id, &bytes)).await.is_ok() {
                return;
            }
        }
    }

    fn try_store(&self, id: SpillId, bytes: &[u8]) -> Result<(), InUse> {
        let Some(file) = self.reserve(id, charge(bytes.len() as u64))? else { return Ok(()) };
        let draft = file.path.with_added_extension("partial");
        let written = install_file(&*self.disk, &draft, &file.path, bytes);
        let mut state = self.state.lock();
        state.writing.remove(&id);
        match written {
            Ok(()) if !state.drives[file.drive].failed => {
                file.used_at.store(state.tick(), Relaxed);
                state.files.insert(id, file);
            }
            Ok(()) => {}
            Err(error) => {
                let drive = &mut state.drives[file.drive];
                drive.used -= file.charge;
                if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
                {
                    tracing::warn!("an SSD cache stays at the size that it has: {error}");
                    drive.capacity = drive.used;
                } else {
                    fail(&mut state, file.drive, &error);
                }
            }
        }
        Ok(())
    }

    /// Makes room for a file that is still to be written. None if it is there, or can never fit.
    fn reserve(&self, id: SpillId, charge: u64) -> Result<Option<Arc<CachedFile>>, InUse> {
        loop {
            let mut state = self.state.lock();
            let is_there = state.files.contains_key(&id) || state.writing.contains(&id);
            if is_there || !state.drives.iter().any(|drive| drive.could_hold(charge)) {
                return Ok(None);
            }
            if let Some(drive) = state.choose_drive(charge) {
                state.writing.insert(id);
                state.next_cache_id += 1;
                let cache_id = state.next_cache_id - 1;
                return Ok(Some(self.claim(&mut state, (id, cache_id), drive, charge)));
            }
            let victim = state.take_victim(charge).ok_or(InUse)?;
            drop(state);
            self.remove(&victim);
        }
    }

    fn claim(
        &self,
        state: &mut State,
        (id, cache_id): (SpillId, u64),
        drive: usize,
        charge: u64,
    ) -> Arc<CachedFile> {
        state.drives[drive].used += charge;
        let path = state.drives[drive].dir.join(format!("{}.{cache_id}", self.set.name(id)));
        let (used_at, readers, doomed, handle) = Default::default();
        Arc::new(CachedFile { id, cache_id, drive, path, charge, used_at, readers, doomed, handle })
    }

    /// For a file that nobody can find or is reading.
    fn remove(&self, file: &CachedFile) {
        file.handle.lock().take();
        let removed = self.disk.remove(&file.path);
        let mut state = self.state.lock();
        state.tick();
        match removed {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                fail(&mut state, file.drive, &error)
            }
            _ => state.drives[file.drive].used -= file.charge,
        }
        self.evicted_files.fetch_add(1, Relaxed);
    }

    /// Hides the files that are `unwanted` at once. `remove_doomed` removes them.
    pub fn force_evict(&self, mut unwanted: impl FnMut(SpillId) -> bool) {
        let ids: Vec<_> = self.state.lock().files.keys().copied().collect();
        for id in ids.into_iter().filter(|&id| unwanted(id)) {
            self.doom(&mut self.state.lock(), id);
        }
    }

    fn doom(&self, state: &mut State, id: SpillId) {
        if let Some(file) = state.files.remove(&id) {
            file.doomed.store(true, SeqCst);
            state.doomed.push(file);
            self.removable.notify_one();
        }
    }

    pub fn remove_doomed(&self) {
        let idle: Vec<_> = self.state.lock().doomed.extract_if(.., |file| file.is_idle()).collect();
        idle.iter().for_each(|file| self.remove(file));
    }

    fn handle(&self, file: &Arc<CachedFile>) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(handle) = file.handle.lock().clone() {
            return Ok(handle);
        }
        let handle = self.disk.open(&file.path)?;
        handle.expect_random_reads();
        *file.handle.lock() = Some(handle.clone());
        let max_open = FileShares::current().ssd_cache_files();
        let mut state = self.state.lock();
        state.opened.push_back(Arc::downgrade(file));
        let oldest = (state.opened.len() > max_open).then(|| state.opened.pop_front()?.upgrade());
        drop(state);
        oldest.flatten().inspect(|file| _ = file.handle.lock().take());
        Ok(handle)
    }
}

/// Service goes on without the disk. Its files stay where they are.
fn fail(state: &mut State, drive: usize, error: &io::Error) {
    if !std::mem::replace(&mut state.drives[drive].failed, true) {
        tracing::error!(
            "the SSD cache in {} is dropped: {error}",
            state.drives[drive].dir.display()
        );
    }
    state.files.retain(|_, file| file.drive != drive);
}

impl Reader {
    /// Never waits for the disk. False unless `bytes` is filled with a sound entry.
    pub fn poll_read(&self, range: Range<u32>, bytes: &mut [u8]) -> Poll<bool> {
        let Some(handle) = self.file.handle.lock().clone() else { return Poll::Ready(false) };
        let (offset, part) = (range.start.into(), Part { id: self.file.id, entry: Some(range) });
        handle.poll_read(offset, bytes).map(|is_filled| is_filled && part.check(bytes).is_ok())
    }

    /// A file that cannot be read is force-evicted, and a disk that fails is dropped.
    pub fn read(&self, part: &Part) -> Option<Vec<u8>> {
        let Self { cache, file } = self;
        let error = match cache.handle(file).map(|handle| part.read(&*handle)) {
            Ok(Ok(bytes)) => return Some(bytes),
            Ok(Err(error)) if error.kind() != io::ErrorKind::InvalidData => {
                fail(&mut cache.state.lock(), file.drive, &at_path(&file.path)(error));
                return None;
            }
            Ok(Err(error)) => at_path(&file.path)(error),
            Err(error) => error,
        };
        let mut state = cache.state.lock();
        if !file.doomed.load(SeqCst) {
            tracing::warn!("a file is evicted from the SSD cache: {error}");
            cache.doom(&mut state, file.id);
        }
        None
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.file.readers.fetch_sub(1, SeqCst) == 1 && self.file.doomed.load(SeqCst) {
            self.cache.removable.notify_one();
        }
    }
}
