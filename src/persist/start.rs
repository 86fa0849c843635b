//! Brings a node up from its files, or makes its first ones.

use std::sync::Arc;
use std::time::Duration;

use super::command_log::CommandLog;
use super::listing::latest_stamp;
use super::live_files::LiveFiles;
use super::loader::Loader;
use super::names::{FileHeader, FileKind, Stamp, Unusable};
use super::records::{Gauges, Standing};
use super::snapshot::DraftSnapshot;
use super::survey::{Found, survey};
use super::writer::FileWriter;
use super::{Checkpoints, PersistOptions, Persistence};
use crate::config::show_size;
use crate::index::SlotSet;
use crate::log::{Entries, Home};
use crate::store::{Replay, Store, StoreOptions};
use crate::sys::{Clock, Disk};

/// Writes a store's items as a new data set: a snapshot, and an empty command log to go with it.
pub fn write_pair(
    disk: &dyn Disk,
    options: &PersistOptions,
    store: &Store,
    (stamp, sequence): (Stamp, u64),
) -> std::io::Result<()> {
    let snapshot = DraftSnapshot::begin(
        disk,
        &options.data_path,
        store.index.seed(),
        sequence,
        options.run_len,
    )?
    .fill(store, |_| {})?;
    let mut standing = Standing::default();
    Entries::new(&store.log.appender().standing_entries())
        .for_each(|entry| standing.observe(entry));
    let header =
        FileHeader { kind: FileKind::CommandLog, seed: store.index.seed(), sequence, len: 0 };
    let mut log = FileWriter::create(
        disk,
        FileKind::CommandLog.draft(&options.logs_path),
        header,
        options.run_len,
        standing,
    )?;
    log.mark(Gauges::of(store));
    log.rename(disk, &FileKind::CommandLog.path(&options.logs_path, stamp))?;
    log.sync_name(disk)?;
    snapshot.publish(stamp).map(drop)
}

impl Found {
    /// A store that is ready for these files' entries, and the replay that takes them.
    pub fn empty_store(
        &self,
        options: StoreOptions,
        clock: Arc<dyn Clock>,
    ) -> std::io::Result<(Arc<Store>, Replay)> {
        let (gauges, standing) = (self.tail.gauges, &self.tail.open_run.standing);
        // A step of the wall clock during the last run must not move the expiries that it set.
        let millis = (clock.wall().as_millis() as u64).saturating_add_signed(1000 * gauges.skew());
        let options = StoreOptions {
            seed: self.log.header.seed,
            version_floor: Some(standing.version_ceiling),
            time: Some(Duration::from_millis(millis).max(Duration::from_secs(gauges.time.into()))),
            ..options
        };
        let (store, flushes) = (Store::new(options, clock)?, standing.flushes());
        store.begin_loading(gauges.used_bytes as usize, gauges.items as usize);
        store.restore_flushes(&flushes);
        let mut replay = Replay::new(store.clone(), SlotSet::all(), 0, flushes);
        replay.keep_all_graves();
        Ok((store, replay))
    }
}

impl Persistence {
    /// Gets ready to serve, with nothing loaded yet. Refuses before any write if it cannot.
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        options: PersistOptions,
        store: StoreOptions,
    ) -> Result<Self, Unusable> {
        let started = clock.monotonic();
        let look = || survey(&*disk, options.snapshot_dir(&*disk), &options.logs_path);
        let found = match look()? {
            Some(found) => found,
            None => {
                let empty = StoreOptions {
                    home: Home::None,
                    version_floor: Some(Default::default()),
                    ..store
                };
                let stamp = latest_stamp(&*disk, &options.data_path).next(clock.wall().as_secs());
                write_pair(&*disk, &options, &*Store::new(empty, clock.clone())?, (stamp, 1))?;
                look()?.expect("the files were just written")
            }
        };
        let gauges = found.tail.gauges;
        if !Store::could_hold(&store.geometry, gauges.used_bytes as usize) {
            let (needed, memory) =
                (gauges.used_bytes.div_ceil(1 << 20), show_size(store.geometry.memory()));
            let capacity = store.geometry.capacity() >> 20;
            return Err(Unusable::TooLarge(format!(
                "the data takes {needed} MB of memory, and -m {memory} has room for {capacity} MB; raise -m"
            )));
        }

        let (store, replay) = found.empty_store(store, clock.clone())?;
        let Found { mut files, log, tail, runs, stamp, snapshot_len, earlier_log_bytes } = found;
        let file = disk.open_to_write(&log.path)?;
        if tail.sound_len < tail.len {
            if log.read(tail.sound_len..tail.len, &mut Vec::new())?.iter().any(|&byte| byte != 0) {
                tracing::warn!(
                    "{} has a torn tail, which is cut off at offset {}",
                    log.path.display(),
                    tail.sound_len
                );
            }
            file.truncate(tail.sound_len)?;
        }
        // What follows the last mark may be only in the page cache, even marked clean by a failed sync.
        file.write_at(
            tail.marked_len,
            log.read(tail.marked_len..tail.sound_len, &mut Vec::new())?,
        )?;
        file.sync()?;
        disk.sync_dir(&options.logs_path)?;
        let _ = disk.remove(&FileKind::CommandLog.draft(&options.logs_path));
        let writer = FileWriter::resume(
            file,
            log.path.clone(),
            log.header,
            options.run_len,
            tail.open_run,
            tail.sound_len,
        );
        let command_log = CommandLog::new(store.clone(), disk.clone(), writer, earlier_log_bytes);
        // The first digest reserves this run's versions. If the disk is full, reads go on all the same.
        let _ = command_log.sync();

        let loader = Loader::new(store.clone(), runs, replay, options.patience);
        // On a layered file system, opening the last log to write may have made a copy of it.
        files.pop();
        files.push(command_log.current_file());
        let live_files = LiveFiles::new(disk.clone(), files);
        let checkpoints =
            Checkpoints::new(disk, clock, options.clone(), stamp, snapshot_len.unwrap_or(0));
        Ok(Self {
            store,
            command_log,
            loader,
            checkpoints,
            live_files,
            loss: Default::default(),
            has_lost_files: Default::default(),
            options,
            started,
            recovery: Default::default(),
        })
    }
}
