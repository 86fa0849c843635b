//! Loads a node's files while it serves: keys that clients ask for first, the rest in the background.
//!
//! Entries are replayed newest first, so a key that is in memory, or known dead, is already right.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::names::Unusable;
use super::reader::Run;
use super::snapshot::PROGRESS_INTERVAL;
use crate::index::KeyHash;
use crate::log::{Entries, Entry, Header, Kind};
use crate::store::{Failure, Replay, ReplayStop, Store};

/// Entries that are replayed in one hold of the lock.
const CHUNK: usize = 128;

pub struct Loader {
    store: Arc<Store>,
    /// Newest first. Let go when all is loaded, so that removed files give their space back.
    runs: Mutex<Arc<[Run]>>,
    replay: Mutex<Option<Replay>>,
    done: AtomicBool,
    flush_count: u64,
    patience: Duration,
}

/// A run's bytes, checked, and where its items and tombstones start.
#[derive(Default)]
struct Checked {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl Loader {
    pub fn new(store: Arc<Store>, runs: Vec<Run>, replay: Replay, patience: Duration) -> Self {
        Self {
            flush_count: store.log.flush_count(),
            store,
            runs: Mutex::new(runs.into()),
            replay: Mutex::new(Some(replay)),
            done: AtomicBool::new(false),
            patience,
        }
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.done.load(Acquire)
    }

    /// Makes a key what it would be on a fully loaded node. With `for_write`, nothing that is loaded
    /// later can touch it.
    pub fn fetch(&self, key: &[u8], hash: KeyHash, for_write: bool) -> Result<(), Failure> {
        if self.replay.lock().as_mut().is_some_and(|replay| !replay.knows(key, hash)) {
            let (runs, mut buffer) = (self.runs.lock().clone(), Vec::new());
            let found = runs
                .iter()
                .find_map(|run| run.find(hash, key, &mut buffer).transpose())
                .transpose();
            let found =
                found.inspect_err(|error| tracing::debug!("a key cannot be loaded: {error}"));
            if let Some(entry) =
                found.map_err(|_| Failure::Damaged)?.as_deref().and_then(Entry::verify)
            {
                self.feed(&[entry]).map_err(|stop| {
                    if stop == ReplayStop::Full { Failure::OutOfMemory } else { Failure::Stalled }
                })?;
            }
        }
        if for_write && let Some(replay) = &mut *self.replay.lock() {
            replay.exclude(key);
        }
        Ok(())
    }

    fn feed(&self, mut entries: &[Entry<'_>]) -> Result<(), ReplayStop> {
        let mut busy_since = None;
        loop {
            let mut replay = self.replay.lock();
            let result = replay.as_mut().map_or(Ok(()), |replay| replay.feed_entries(&mut entries));
            replay.iter_mut().for_each(Replay::commit_so_far);
            // Fairly, so that a client's key goes ahead of the background's next chunk.
            MutexGuard::unlock_fair(replay);
            if result != Err(ReplayStop::Busy)
                || busy_since.get_or_insert_with(Instant::now).elapsed() > self.patience
            {
                return result;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Loads everything. After an error, keys are still served from the files one by one.
    pub fn load_all(&self) -> Result<(), Unusable> {
        let runs = self.runs.lock().clone();
        let ((checked, to_replay), (spent, to_reuse)) = (mpsc::sync_channel(0), mpsc::channel());
        std::thread::scope(|scope| {
            // One run is read and checked while the one before is replayed.
            let unread = &runs;
            scope.spawn(move || {
                unread
                    .iter()
                    .try_for_each(|run| {
                        checked.send(check(run, to_reuse.try_recv().unwrap_or_default()))
                    })
                    .is_ok()
            });
            self.store.grow_index_for_loading();
            let mut reported = Instant::now();
            for (number, checked) in to_replay.into_iter().enumerate() {
                let checked = checked?;
                self.replay_run(&checked)?;
                let _ = spent.send(checked);
                if reported.elapsed() >= PROGRESS_INTERVAL {
                    reported = Instant::now();
                    tracing::info!(
                        "recovery in progress: {}% loaded",
                        100 * (number + 1) / runs.len()
                    );
                }
            }
            Ok::<_, Unusable>(())
        })?;
        self.replay.lock().take().map(Replay::commit);
        self.store.end_loading();
        self.store.sweep_if_flushed_since(self.flush_count);
        *self.runs.lock() = Arc::default();
        self.done.store(true, Release);
        Ok(())
    }

    fn replay_run(&self, run: &Checked) -> Result<(), Unusable> {
        let mut entries = Vec::with_capacity(CHUNK);
        for offsets in run.offsets.rchunks(CHUNK) {
            entries.clear();
            entries.extend(offsets.iter().rev().map(|&offset| {
                let bytes = &run.bytes[offset as usize..];
                let header = Header::parse(bytes).expect("it was checked");
                Entry { header, bytes: &bytes[..header.len()] }
            }));
            loop {
                match self.feed(&entries) {
                    Ok(()) => break,
                    // Nobody waits on this, and replaying an entry twice is harmless.
                    Err(ReplayStop::Busy) => tracing::warn!("recovery waits for the cleaner"),
                    Err(_) => {
                        return Err(Unusable::TooLarge(
                            "the data does not fit in memory; raise -m".into(),
                        ));
                    }
                }
            }
        }
        Ok(())
    }
}

fn check(run: &Run, mut checked: Checked) -> Result<Checked, Unusable> {
    checked.offsets.clear();
    let bytes = run.file.read(run.bytes.clone(), &mut checked.bytes)?;
    let mut offset = 0;
    for entry in Entries::new(bytes) {
        if matches!(entry.header.kind, Kind::Item | Kind::Tombstone) {
            checked.offsets.push(offset as u32);
        }
        offset += entry.bytes.len();
    }
    if offset < bytes.len() {
        Err(run.file.damaged(run.bytes.start + offset as u64))
    } else {
        Ok(checked)
    }
}
