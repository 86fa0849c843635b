//! Loads a node's files while it serves: keys that clients ask for first, the rest in the background.
//!
//! Entries are replayed newest first, so a key that is in memory, or known dead, is already right.
//! Elements take a second pass, and until that is over a collection is fetched whole when it is used.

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
use crate::log::{Entries, Entry};
use crate::store::{Failure, Replay, ReplayStop, Store};

/// Entries that are replayed in one hold of the lock.
const CHUNK: usize = 128;

pub struct Loader {
    store: Arc<Store>,
    /// Newest first. Let go when all is loaded, so that removed files give their space back.
    runs: Mutex<Arc<[Run]>>,
    replay: Mutex<Option<Replay>>,
    /// By hash: keeps the clients of one large collection from each reading all of it.
    fetching: [Mutex<()>; 32],
    done: AtomicBool,
    flush_count: u64,
    patience: Duration,
}

/// A run's bytes, checked, and where the entries of this pass start.
#[derive(Default)]
struct Checked {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
    has_elements: bool,
}

impl Loader {
    pub fn new(store: Arc<Store>, runs: Vec<Run>, replay: Replay, patience: Duration) -> Self {
        Self {
            flush_count: store.log.flush_count(),
            store,
            runs: Mutex::new(runs.into()),
            replay: Mutex::new(Some(replay)),
            fetching: Default::default(),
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
        let (runs, mut buffer, mut found) = (self.runs.lock().clone(), Vec::new(), Vec::new());
        let unreadable = |error| {
            tracing::debug!("a key cannot be loaded: {error}");
            Failure::Damaged
        };
        let feed = |found: &[u8]| {
            let entries: Vec<_> = Entries::new(found).collect();
            entries.chunks(CHUNK).try_for_each(|entries| self.feed(entries)).map_err(|stop| {
                if stop == ReplayStop::Full { Failure::OutOfMemory } else { Failure::Stalled }
            })
        };
        if self.replay.lock().as_mut().is_some_and(|replay| !replay.knows(key, hash)) {
            for run in runs.iter() {
                let take_last = |entry: Entry<'_>| {
                    let is_key = !entry.header.kind.is_of_element() && entry.key() == key;
                    found.extend_from_slice(if is_key { entry.bytes } else { &[] });
                    is_key
                };
                run.search(hash, &mut buffer, take_last).map_err(unreadable)?;
                if !found.is_empty() {
                    break;
                }
            }
            feed(&found)?;
        }
        let lacks_elements = || {
            self.replay
                .lock()
                .as_mut()
                .is_some_and(|replay| replay.lacking_elements(key, hash).is_some())
        };
        let turn =
            lacks_elements().then(|| self.fetching[hash.0 as usize % self.fetching.len()].lock());
        if turn.is_some() && lacks_elements() {
            for run in runs.iter() {
                found.clear();
                let take_elements = |entry: Entry<'_>| {
                    found.extend_from_slice(if entry.header.kind.is_of_element() {
                        entry.bytes
                    } else {
                        &[]
                    });
                    false
                };
                run.search(hash, &mut buffer, take_elements).map_err(unreadable)?;
                feed(&found)?;
            }
            self.replay.lock().iter_mut().for_each(|replay| replay.finish_elements(key, hash));
        }
        if for_write && let Some(replay) = &mut *self.replay.lock() {
            replay.exclude(key);
        }
        Ok(())
    }

    fn feed(&self, entries: &[Entry<'_>]) -> Result<(), ReplayStop> {
        feed_patiently(&self.replay, entries, self.patience)
    }

    /// Loads everything. After an error, keys are still served from the files one by one.
    pub fn load_all(&self) -> Result<(), Unusable> {
        let runs = self.runs.lock().clone();
        let with_elements = self.pass(runs.iter().collect(), false)?;
        self.pass(with_elements, true)?;
        self.replay.lock().take().map(Replay::commit);
        self.store.end_loading();
        self.store.sweep_if_flushed_since(self.flush_count);
        *self.runs.lock() = Arc::default();
        self.done.store(true, Release);
        Ok(())
    }

    /// Replays either the items or the elements, and returns the runs that have elements.
    fn pass<'a>(&self, runs: Vec<&'a Run>, elements: bool) -> Result<Vec<&'a Run>, Unusable> {
        let ((checked, to_replay), (spent, to_reuse)) = (mpsc::sync_channel(0), mpsc::channel());
        std::thread::scope(|scope| {
            // One run is read and checked while the one before is replayed.
            let unread = &runs;
            scope.spawn(move || {
                let reused = || to_reuse.try_recv().unwrap_or_default();
                unread.iter().all(|run| checked.send(check(run, elements, reused())).is_ok())
            });
            self.store.grow_index_for_loading();
            let (mut reported, mut with_elements) = (Instant::now(), Vec::new());
            for (number, checked) in to_replay.into_iter().enumerate() {
                let checked = checked?;
                self.replay_run(&checked)?;
                with_elements.extend(checked.has_elements.then_some(runs[number]));
                let _ = spent.send(checked);
                if reported.elapsed() >= PROGRESS_INTERVAL {
                    reported = Instant::now();
                    let (percent, what) = (
                        100 * (number + 1) / runs.len(),
                        if elements { "elements" } else { "items" },
                    );
                    tracing::info!("recovery in progress: {percent}% of the {what} loaded");
                }
            }
            Ok(with_elements)
        })
    }

    fn replay_run(&self, run: &Checked) -> Result<(), Unusable> {
        let mut entries = Vec::with_capacity(CHUNK);
        for offsets in run.offsets.rchunks(CHUNK) {
            entries.clear();
            entries
                .extend(offsets.iter().rev().map(|&at| Entry::trusted(&run.bytes[at as usize..])));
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

/// Waits for the cleaner, and holds the lock only while it gets on.
pub fn feed_patiently(
    replay: &Mutex<Option<Replay>>,
    mut entries: &[Entry<'_>],
    patience: Duration,
) -> Result<(), ReplayStop> {
    let mut busy_since = None;
    loop {
        let mut replay = replay.lock();
        let result = replay.as_mut().map_or(Ok(()), |replay| replay.feed_entries(&mut entries));
        replay.iter_mut().for_each(Replay::commit_so_far);
        // Fairly, so that a client's key goes ahead of the background's next chunk.
        MutexGuard::unlock_fair(replay);
        if result != Err(ReplayStop::Busy)
            || busy_since.get_or_insert_with(Instant::now).elapsed() > patience
        {
            return result;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn check(run: &Run, elements: bool, mut checked: Checked) -> Result<Checked, Unusable> {
    checked.offsets.clear();
    checked.has_elements = false;
    let bytes = run.file.read(run.bytes.clone(), &mut checked.bytes)?;
    let mut offset = 0;
    for entry in Entries::new(bytes) {
        let kind = entry.header.kind;
        checked.has_elements |= kind.is_of_element();
        if kind.is_keyed() && kind.is_of_element() == elements {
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
