//! Reads a node's files, or a backup, without changing them: to check them, or to restore from them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::listing;
use super::loader::Loader;
use super::names::{FileKind, Unusable};
use super::reader::{Contents, DataFile, Run};
use super::records::Mark;
use super::survey::survey;
use crate::cleaner::CleanerThreads;
use crate::config::{Config, Durability, Settings, Size, WhenFull};
use crate::index::{Seed, SlotSet};
use crate::log::{Entries, Entry, Header, Kind, Version};
use crate::store::{FlushState, SpillId, Spot, Store, StoreOptions, on_wall_clock};
use crate::sys::{Disk, SystemClock, SystemDisk};

/// A snapshot or a command log.
pub struct StoredFile {
    file: Arc<DataFile>,
    contents: Contents,
    flushes: FlushState,
}

#[derive(Default)]
pub struct Checked {
    pub items: u64,
    /// Those that a member had. None if they were not recorded.
    pub slots: Option<SlotSet>,
    /// The spilled segments that it names.
    pub spilled: BTreeSet<SpillId>,
    /// Where a torn tail begins, which a start cuts off.
    pub torn_at: Option<u64>,
}

impl StoredFile {
    pub fn open(kind: FileKind, path: &Path) -> Result<Self, Unusable> {
        let file = DataFile::open(&SystemDisk, kind, path.into())?;
        let contents = file.contents()?;
        Ok(Self { flushes: contents.open_run.standing.flushes(), file, contents })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn seed(&self) -> Seed {
        self.file.header.seed
    }

    /// Whether it is a lone node's, which goes with command logs.
    pub fn is_of_lone_node(&self) -> bool {
        self.file.header.sequence > 0
    }

    /// As a Unix time.
    pub fn written_at(&self) -> u32 {
        self.contents.gauges.wall
    }

    /// Of two snapshots of one data set that have the same slot, the later has the greater, whatever
    /// the clocks say: a slot's new master starts above the versions of its old one.
    pub fn rank(&self) -> (Version, u32) {
        (self.contents.open_run.standing.version_ceiling, self.written_at())
    }

    /// The entries, a run at a time, oldest first. They have been checked.
    pub fn runs(&self) -> impl Iterator<Item = Result<Vec<u8>, Unusable>> {
        self.contents.runs.iter().rev().map(read_checked)
    }

    /// The item's header with its expiry on the wall clock, unless a flush has killed it.
    pub fn unless_flushed(&self, item: Entry<'_>) -> Option<Header> {
        let slot = self.seed().hash(item.key()).slot();
        let expires = on_wall_clock(item.header.expires, self.contents.gauges.skew());
        (!self.flushes.kills(item.header.version, item.key(), slot))
            .then_some(Header { expires, ..item.header })
    }

    /// Reads every byte, and tells `advance` of each stretch.
    pub fn check(&self, advance: impl Fn(u64)) -> Result<Checked, Unusable> {
        let mut checked = Checked::default();
        for run in self.runs() {
            let run = run?;
            for entry in Entries::new(&run) {
                checked.items += u64::from(entry.header.kind == Kind::Item);
                checked
                    .spilled
                    .extend(entry.header.is_stub().then(|| Spot::decode(entry.value()).segment));
                if entry.header.kind == Kind::Slots {
                    checked.slots = SlotSet::from_hex(entry.value());
                }
            }
            advance(run.len() as u64);
        }
        let (&Contents { sound_len, len, .. }, mut buffer) = (&self.contents, Vec::new());
        let tail = self.file.read(sound_len..len, &mut buffer)?;
        let is_log = self.file.header.kind == FileKind::CommandLog;
        if !is_log && !tail.is_empty() || is_spoilt_mark(tail) {
            return Err(self.file.damaged(sound_len));
        }
        checked.torn_at = tail.iter().any(|&byte| byte != 0).then_some(sound_len);
        Ok(checked)
    }
}

fn read_checked(run: &Run) -> Result<Vec<u8>, Unusable> {
    let mut bytes = Vec::new();
    let mut entries = Entries::new(run.file.read(run.bytes.clone(), &mut bytes)?);
    entries.by_ref().count();
    let end = run.bytes.start + entries.offset() as u64;
    if end < run.bytes.end { Err(run.file.damaged(end)) } else { Ok(bytes) }
}

/// No later mark vouches for a file's last one, but a torn write is not one bit away from it.
fn is_spoilt_mark(tail: &[u8]) -> bool {
    let is_mark_but_for = |mut bytes: [u8; Mark::LEN], bit: usize| {
        bytes[bit / 8] ^= 1 << (bit % 8);
        Entry::verify(&bytes).is_some_and(|entry| entry.header.kind == Kind::Mark)
    };
    tail.first_chunk()
        .is_some_and(|&bytes| (0..8 * Mark::LEN).any(|bit| is_mark_but_for(bytes, bit)))
}

/// With `prefers_lone`, a lone node's comes before any later one of a member's.
pub fn latest_snapshot(dir: &Path, prefers_lone: bool) -> Result<Option<PathBuf>> {
    let snapshots = listing::list(&SystemDisk, FileKind::Snapshot, dir)?.into_iter();
    let latest = snapshots.max_by_key(|it| (prefers_lone && it.is_of_lone_node(), it.stamp));
    Ok(latest.map(|snapshot| snapshot.path))
}

/// The files that a lone node would start from, oldest first. Fails unless it could.
pub fn check_sequence(dir: &Path, logs_dir: &Path) -> Result<Vec<PathBuf>, Unusable> {
    let files = survey(&SystemDisk, dir, logs_dir)?.into_iter().flat_map(|found| found.files);
    Ok(files.map(|file| file.path.clone()).collect())
}

/// Whether these are all the files of a lone node, and none of them has anything under a key.
pub fn holds_no_items(dir: &Path, logs_dir: &Path) -> bool {
    let Ok(Some(found)) = survey(&SystemDisk, dir, logs_dir) else { return false };
    !found.runs.iter().any(may_have_keys)
}

/// Removes a lone node's snapshots and command logs. It is meant for those that hold no items.
pub fn remove_lone_files(dir: &Path) -> std::io::Result<()> {
    // The snapshot goes first, since a first command log is whole without it.
    let mut files = listing::list(&SystemDisk, FileKind::Snapshot, dir)?;
    files.extend(listing::list(&SystemDisk, FileKind::CommandLog, dir)?);
    for file in files.iter().filter(|file| file.is_of_lone_node()) {
        SystemDisk.remove(&file.path)?;
    }
    SystemDisk.sync_dir(dir)
}

fn may_have_keys(run: &Run) -> bool {
    read_checked(run)
        .map_or(true, |run| Entries::new(&run).any(|entry| entry.header.kind.is_keyed()))
}

/// Whether a lone node may have had writes that its latest snapshot lacks.
pub fn may_have_later_writes(dir: &Path, logs_dir: &Path) -> bool {
    let Ok(Some(found)) = survey(&SystemDisk, dir, logs_dir) else { return true };
    let mut logs = found.runs.iter().filter(|run| run.file.header.kind == FileKind::CommandLog);
    logs.any(may_have_keys)
}

/// All that a lone node would have after a start on these files, in this process's memory.
pub fn load(dir: &Path, logs_dir: &Path) -> Result<Arc<Store>> {
    let found = survey(&SystemDisk, dir, logs_dir)?;
    let found = found.with_context(|| format!("{} has no command log", dir.display()))?;
    let memory = (2 * found.tail.gauges.used_bytes as usize + (256 << 20)).min(128 << 30);
    let config = Config::new(&Settings {
        memory_limit: Some(Size(memory)),
        durability: Some(Durability::Off),
        when_full: Some(WhenFull::Refuse),
        ..Settings::default()
    })?;
    let options = StoreOptions::new(&config, found.log.header.seed);
    let (store, replay) = found.empty_store(options, Arc::new(SystemClock))?;
    let _cleaners = CleanerThreads::start(store.clone(), 1)?;
    Loader::new(store.clone(), found.runs, replay, Duration::from_secs(60)).load_all()?;
    Ok(store)
}
