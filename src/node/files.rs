//! The files that mark a running node: the lock on its directory, and its process id.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access};
use parking_lot::Mutex;

use super::owner;
use super::record::OWNER_FILE;
use crate::config::{Config, Durability};
use crate::index::Seed;
use crate::sys::{Disk, SystemDisk, at_path, parent};

/// Makes `dir` if need be, and keeps other processes out of it until the result is dropped. The lock
/// is on the directory itself, so that a node which refuses to start leaves nothing in it.
pub fn lock_dir(dir: &Path) -> Result<File> {
    SystemDisk.create_dir(dir).context("cannot make the directory")?;
    let file = File::open(dir).map_err(at_path(dir)).context("cannot open the directory")?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("the directory {} is in use by another ramlog process", dir.display())
        }
        Err(TryLockError::Error(error)) => {
            Err(at_path(dir)(error)).context("cannot lock the directory")
        }
    }
}

const NO_DATA_DIR: &str = "cannot make the data directory; give a writable --data-dir, or --durability off for a plain cache";

/// The directories for snapshots, command logs and replicas.
pub fn data_dirs(config: &Config) -> Vec<&PathBuf> {
    match (config.durability, &config.cluster) {
        (Durability::Off, _) => Vec::new(),
        (_, Some(_)) => vec![&config.data_dir, &config.data_path],
        (_, None) => vec![&config.data_path, &config.logs_path],
    }
}

/// Whether this user could make the data directories, and write to them. Makes none.
pub fn check_data_dirs(config: &Config) -> Result<()> {
    for dir in data_dirs(config) {
        let dir = std::path::absolute(dir)?;
        let nearest = dir.ancestors().find(|path| path.exists()).unwrap_or(&dir);
        let usable = access(&nearest.join("."), AccessFlags::W_OK | AccessFlags::X_OK);
        usable.with_context(|| nearest.display().to_string()).context(NO_DATA_DIR)?;
    }
    Ok(())
}

/// The directories of a running node, which it keeps other processes out of.
pub struct DataDirs {
    config: Arc<Config>,
    /// By canonical path.
    locks: Mutex<BTreeMap<PathBuf, File>>,
    /// False if the records could not be written, so that their absence says nothing.
    has_record: AtomicBool,
}

impl DataDirs {
    /// Makes and locks the directories, unless one of them is another role's or another cluster's.
    pub fn claim(config: Arc<Config>) -> Result<Self> {
        // Once before anything is made in them, and again when nobody else can change them.
        owner::check(&config)?;
        let locks = Mutex::new(lock_all(&config)?);
        let admission = owner::check(&config)?;
        for warning in &admission.warnings {
            tracing::warn!("{warning}");
        }
        admission.clear_vacant()?;
        Ok(Self { config, locks, has_record: AtomicBool::new(false) })
    }

    /// Makes, locks and records a lone node's data directories again, if one has been removed,
    /// replaced or emptied. Else it changes nothing.
    pub fn reclaim(&self, seed: Seed) -> Result<()> {
        let config = &self.config;
        let mut locks = self.locks.lock();
        for dir in data_dirs(config) {
            let is_locked = locks.values().any(|lock| is_handle_of(lock, dir));
            if !is_locked {
                owner::check(config)?;
                // The old directory has no name here any more, and its lock protects nothing.
                let lock = lock_dir(dir)?;
                locks.insert(dir.canonicalize()?, lock);
            }
            if !is_locked || self.has_record.load(Relaxed) && !dir.join(OWNER_FILE).exists() {
                if config.has_archive() && parent(&config.tier.archive_path) == dir {
                    SystemDisk.create_dir(&config.tier.archive_path)?;
                }
                self.record(seed);
            }
        }
        Ok(())
    }

    /// Records whose the directories are. It must wait until the node has started on them.
    pub fn record(&self, seed: Seed) {
        owner::record(&self.config, seed);
        let has_record = data_dirs(&self.config).iter().all(|dir| dir.join(OWNER_FILE).exists());
        self.has_record.store(has_record, Relaxed);
    }

    /// Whether the directories that may have this node's spilled segments are still there.
    pub fn has_archive(&self) -> bool {
        let tier = &self.config.tier;
        match &tier.former_archive_path {
            None => tier.archive_path.is_dir(),
            // A node that no longer spills has made no new archive.
            Some(former) if !self.config.has_archive() => former.is_dir(),
            Some(former) => former.is_dir() && tier.archive_path.is_dir(),
        }
    }
}

/// True also if that cannot be told, as when the directory may not be searched.
fn is_handle_of(handle: &File, dir: &Path) -> bool {
    match (handle.metadata(), dir.metadata()) {
        (Ok(held), Ok(named)) => held.dev() == named.dev() && held.ino() == named.ino(),
        (_, Err(error)) => error.kind() == ErrorKind::PermissionDenied,
        (Err(_), Ok(_)) => false,
    }
}

/// Locks each directory that the node keeps files in.
fn lock_all(config: &Config) -> Result<BTreeMap<PathBuf, File>> {
    let mut dirs = data_dirs(config);
    dirs.iter().try_for_each(|dir| SystemDisk.create_dir(dir)).context(NO_DATA_DIR)?;
    if config.has_archive() {
        SystemDisk
            .create_dir(&config.tier.archive_path)
            .context("cannot make the archive; give a writable --archive-path")?;
        dirs.push(&config.tier.archive_path);
    }
    dirs.extend(&config.tier.former_archive_path);
    // One that cannot be made is a disk that has failed, and the cache goes on without it.
    let caches = config.tier.caches.iter().map(|cache| &cache.path);
    dirs.extend(caches.filter(|dir| SystemDisk.create_dir(dir).is_ok()));
    let dirs = dirs.iter().map(|dir| dir.canonicalize()).collect::<Result<BTreeSet<_>, _>>()?;
    dirs.into_iter().map(|dir| lock_dir(&dir).map(|lock| (dir, lock))).collect()
}

/// Removed when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> Result<Self> {
        std::fs::write(path, format!("{}\n", std::process::id()))
            .map_err(at_path(path))
            .context("cannot write the pid file")?;
        Ok(Self(path.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
