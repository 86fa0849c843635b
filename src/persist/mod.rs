//! A lone node's home on disk, after ARCUS: a command log, snapshots and checkpoints.

mod checkpoint;
mod command_log;
pub mod listing;
mod live_files;
mod loader;
mod names;
pub mod offline;
mod reader;
mod records;
mod salvage;
mod snapshot;
mod start;
mod survey;
#[cfg(test)]
mod tests;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use parking_lot::Mutex;

pub use checkpoint::Checkpoints;
pub use command_log::{CommandLog, Lsn};
pub use live_files::Loss;
pub use names::{FileKind, Stamp};
pub use records::Gauges;
pub use salvage::sound_entries;
pub use snapshot::DraftSnapshot;

use crate::cleaner::CleanerThreads;
use crate::config::{Config, Tunables};
use crate::store::{Command, Failure, Store, StoreOptions};
use crate::sys::{Clock, Disk, blocking, parent};
use listing::Listed;
use live_files::LiveFiles;
use loader::Loader;
use names::Unusable;
use reader::DataFile;
use salvage::SetAside;

const WAY_FORWARD: &str = "the files are untouched; restore them from a backup, or start once with --salvage, \
                           which takes what is sound and keeps the originals";
const WAY_TO_MISSING_FILE: &str = "the files are untouched; put the missing one back, or set data_path and logs_path \
                                   to where the snapshots and the command logs are. Only if it is gone for good, \
                                   restore a backup, or start once with --salvage, which gives up all that it held";
const WAY_TO_FORMER_SNAPSHOT: &str = "If only logs_path is set, the snapshot may be in ramlog-data under the \
                                      directory that the node was started from before; then start it from there once";
/// In async mode, how long writes gather before a sync.
const ASYNC_PAUSE: Duration = Duration::from_millis(5);
/// Fewer dead spilled segments than this are not worth a checkpoint.
const MIN_DEAD_FILES: u128 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const CHECKPOINT_RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct PersistOptions {
    pub data_path: PathBuf,
    pub logs_path: PathBuf,
    /// Another directory that may have the last snapshot. No new one goes there.
    pub former_data_path: Option<PathBuf>,
    pub run_len: u64,
    pub patience: Duration,
    pub tunables: Arc<Tunables>,
}

impl PersistOptions {
    pub fn new(config: &Config) -> Self {
        Self {
            data_path: config.data_path.clone(),
            logs_path: config.logs_path.clone(),
            former_data_path: config.former_data_path.clone(),
            run_len: config.segment_len as u64,
            patience: config.patience,
            tunables: config.tunables.clone(),
        }
    }

    /// The directory that has the snapshot to start from.
    fn snapshot_dir(&self, disk: &dyn Disk) -> &Path {
        let has_latest =
            |dir: &&Path| listing::has_latest_snapshot(disk, dir, &self.data_path, &self.logs_path);
        self.former_data_path.as_deref().filter(has_latest).unwrap_or(&self.data_path)
    }
}

pub struct Persistence {
    pub store: Arc<Store>,
    pub command_log: CommandLog,
    pub checkpoints: Checkpoints,
    loader: Loader,
    live_files: LiveFiles,
    /// What the last look for the files found. It is locked before the command log's state.
    loss: Mutex<Option<Loss>>,
    /// Whether `loss` is set, for those who must not wait for a disk.
    has_lost_files: AtomicBool,
    options: PersistOptions,
    started: Duration,
    /// How long loading took, and what stopped it, if anything did.
    pub recovery: OnceLock<(Duration, Option<String>)>,
}

impl Persistence {
    /// Opens a node's files and starts its threads. Unless `config` says otherwise, it loads in the
    /// background. The cleaners run until their handle is dropped. `set_aside` is for a salvage.
    pub fn start(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        config: &Config,
        store: StoreOptions,
        set_aside: &SetAside<'_>,
    ) -> Result<(Arc<Self>, CleanerThreads<Store>)> {
        let options = PersistOptions::new(config);
        let load_first = !config.instant_restart || config.salvage;
        let attempt = || {
            let this = Arc::new(Self::open(disk.clone(), clock.clone(), options.clone(), store)?);
            tracing::info!("recovery started: {} items", this.store.index.expected_len());
            let cleaners = CleanerThreads::start(this.store.clone(), config.cleaner_threads)?;
            if load_first {
                this.load()?;
            }
            Ok((this, cleaners))
        };
        let (this, cleaners) = match attempt() {
            Err(error @ (Unusable::Damaged(..) | Unusable::Incomplete(_))) if config.salvage => {
                tracing::warn!("{error}");
                salvage::salvage(&disk, &clock, &options, store, set_aside)?;
                attempt()?
            }
            Err(error @ Unusable::Damaged(..)) => bail!("{error}; {WAY_FORWARD}"),
            Err(error @ Unusable::Incomplete(_)) => {
                let has_no_snapshot =
                    listing::lone_snapshots(&*disk, &options.data_path)?.is_empty();
                if has_no_snapshot && options.data_path == options.logs_path {
                    bail!("{error}; {WAY_TO_MISSING_FILE}. {WAY_TO_FORMER_SNAPSHOT}");
                }
                bail!("{error}; {WAY_TO_MISSING_FILE}")
            }
            result => result?,
        };
        let (flusher, loader) = (this.clone(), this.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        std::thread::Builder::new()
            .name("command-log".into())
            .spawn(move || flusher.keep_syncing(&runtime))?;
        if !load_first {
            let load = move || {
                loader.load().inspect_err(|error| tracing::error!("recovery stopped: {error}; keys that this may affect answer with an error, and no checkpoint runs; {WAY_FORWARD}"))
            };
            std::thread::Builder::new().name("loader".into()).spawn(load)?;
        }
        Ok((this, cleaners))
    }

    fn load(&self) -> Result<(), Unusable> {
        // Not before listening, since removing a large file takes long. No checkpoint runs yet.
        let _ = self.checkpoints.disk.remove(&FileKind::Snapshot.draft(&self.options.data_path));
        let result = self.loader.load_all();
        let elapsed = self.store.log.clock().monotonic() - self.started;
        if result.is_ok() {
            tracing::info!(
                "recovery finished: {} items in {} ms",
                self.store.index.len(),
                elapsed.as_millis()
            );
        }
        self.recovery.get_or_init(|| (elapsed, result.as_ref().err().map(ToString::to_string)));
        result
    }

    fn keep_syncing(&self, runtime: &tokio::runtime::Runtime) -> ! {
        loop {
            if self.command_log.sync().is_err() {
                std::thread::sleep(RETRY_PAUSE);
                continue;
            }
            if self.options.tunables.async_logging.load(Relaxed) {
                std::thread::sleep(ASYNC_PAUSE);
            }
            runtime.block_on(self.store.log.signals().home.notified());
        }
    }

    /// Must precede hashed commands. Returns the numbers of those that must not run, and why.
    pub async fn prepare(
        self: &Arc<Self>,
        commands: &[Command],
        data: &[u8],
    ) -> Vec<(usize, Failure)> {
        if self.loader.is_done() {
            return Vec::new();
        }
        let describe = |command: &Command| {
            (command.key.of(data).to_vec(), command.hash, command.op.is_write())
        };
        let keys: Vec<_> = commands.iter().map(describe).collect();
        let this = self.clone();
        let fetch = move |(number, (key, hash, writes)): (_, (Vec<u8>, _, _))| {
            Some((number, this.loader.fetch(&key, hash, writes).err()?))
        };
        blocking(move || keys.into_iter().enumerate().filter_map(fetch).collect()).await
    }

    pub fn has_failed(&self) -> bool {
        self.recovery.get().is_some_and(|(_, error)| error.is_some())
    }

    /// Waits until loading has ended, and says whether all is loaded.
    pub async fn loaded(&self) -> bool {
        while self.recovery.get().is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.loader.is_done()
    }

    /// Waits for loading and for earlier checkpoints, then makes one.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<()> {
        let _turn = self.checkpoints.turn.lock().await;
        self.loaded().await;
        let this = self.clone();
        blocking(move || this.checkpoint_now()).await
    }

    fn checkpoint_now(&self) -> Result<()> {
        if !self.loader.is_done() {
            let cause = self.recovery.get().and_then(|(_, error)| error.clone());
            return Err(anyhow!("the data is not all loaded: {}", cause.unwrap_or_default()));
        }
        let PersistOptions { data_path, logs_path, run_len, .. } = &self.options;
        let disk = &*self.checkpoints.disk;
        if let Some(loss) = self.look_for_files() {
            // A checkpoint removes the older files in its directories, whoever wrote them.
            ensure!(loss.stranger.is_none(), "{loss}; move the files that are not its own away");
            disk.create_dir(data_path)?;
            disk.create_dir(logs_path)?;
        }
        let begin = |stamp| {
            let rotated = self.command_log.rotate(logs_path, stamp, *run_len);
            // The new file may be in use even after an error.
            self.live_files.add(self.command_log.current_file());
            Ok(rotated?.sequence)
        };
        let sync_log = || {
            self.command_log.sync()?;
            let log = self.command_log.current_file();
            ensure!(self.live_files.is_in_place(&log), "{} is gone", log.path.display());
            Ok(())
        };
        let unused = self.store.spilled.unused();
        let remove_older = |stamp| self.remove_older_snapshots(stamp);
        let stamp = self.checkpoints.write(&self.store, None, begin, sync_log, remove_older)?;
        self.store.spilled.release(unused);
        self.command_log.positions.lock().earlier_bytes = 0;
        self.look_for_files();
        Ok(FileKind::CommandLog.remove_before(disk, logs_path, stamp)?)
    }

    /// Puts the snapshot with this stamp in the place of all earlier files.
    fn remove_older_snapshots(&self, stamp: Stamp) -> Result<()> {
        let disk = &*self.checkpoints.disk;
        let dir = &self.options.data_path;
        let snapshot =
            DataFile::open(disk, FileKind::Snapshot, FileKind::Snapshot.path(dir, stamp))?;
        let sequence = snapshot.header.sequence;
        self.live_files.add(snapshot);
        for old in self.live_files.forget_before(sequence) {
            // It stays, since this node may run on a copy of the command logs that it goes with.
            if self.options.former_data_path.as_deref() == Some(parent(&old.path)) {
                tracing::info!("this node no longer needs {}", old.path.display());
            }
        }
        let is_own = |snapshot: &Listed| {
            snapshot.is_of_lone_node() || matches!(snapshot.header, Err(Unusable::Damaged(..)))
        };
        Ok(listing::remove_snapshots_before(disk, dir, stamp, is_own)?)
    }

    /// Checks that a restart would find the snapshot and the command logs. Writes are refused from
    /// a look that says otherwise until one that finds all in place again.
    pub fn look_for_files(&self) -> Option<Loss> {
        let mut known = self.loss.lock();
        let (path, tail) = self.command_log.synced_tail();
        self.live_files.check_tail(&path, tail);
        let found = self.live_files.find_loss(&self.options.data_path, &self.options.logs_path);
        if found == *known {
            return found;
        }
        self.command_log.set_suspended(found.is_some());
        self.has_lost_files.store(found.is_some(), Relaxed);
        match &found {
            Some(loss) => tracing::error!(
                "writes are refused, since a restart would not find the data: {loss}; put the \
                 node's files back, or have all written anew with the command `checkpoint`"
            ),
            None => tracing::info!("the node's files are in place, and it takes writes again"),
        }
        known.clone_from(&found);
        found
    }

    pub fn has_lost_files(&self) -> bool {
        self.has_lost_files.load(Relaxed)
    }

    /// Starts a checkpoint whenever the command logs or the dead spilled segments have outgrown the
    /// snapshot, and has a step of the wall clock recorded even if no client writes.
    pub async fn keep_checkpointing(self: Arc<Self>) {
        let log = &self.store.log;
        let skew = || i64::from(log.now()) - log.clock().wall().as_secs() as i64;
        let mut recorded = skew();
        // The snapshot may be in the former directory, or be a first one, which may be missing.
        let mut lacks_snapshot = !self.live_files.has_snapshot_in(&self.options.data_path);
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            // Any entry will do, since the mark behind it has both clocks.
            if recorded.abs_diff(skew()) > 1
                && log.appender().reserve_versions(Default::default()).is_ok()
            {
                recorded = skew();
            }
            let (positions, tunables) =
                (*self.command_log.positions.lock(), &self.options.tunables);
            let snapshot = u128::from(self.checkpoints.stats.lock().snapshot_bytes);
            let grown =
                snapshot * u128::from(100 + u64::from(tunables.pct_snapshot.load(Relaxed))) / 100;
            let threshold = grown.max(u128::from(tunables.min_logsize_mb.load(Relaxed)) << 20);
            let dead_files = self.store.spilled.unused().len() as u128;
            let due = u128::from(positions.earlier_bytes + positions.flush.offset) > threshold
                || dead_files >= MIN_DEAD_FILES
                    && dead_files * self.store.spill_len() as u128 > snapshot;
            let idle = self.loader.is_done() && self.checkpoints.turn.try_lock().is_ok();
            if (due || lacks_snapshot) && idle && !self.has_lost_files() {
                match self.checkpoint().await {
                    Ok(()) => lacks_snapshot = false,
                    Err(_) => tokio::time::sleep(CHECKPOINT_RETRY_PAUSE).await,
                }
            }
        }
    }
}
