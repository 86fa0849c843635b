//! The files that mark a running node: the lock on its directory, and its process id.

use std::collections::BTreeSet;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access};

use crate::config::{Config, Durability};
use crate::sys::{Disk, SystemDisk, at_path};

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

fn data_dirs(config: &Config) -> Vec<&PathBuf> {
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

/// Locks each directory that the node keeps files in.
pub fn lock_data_dirs(config: &Config) -> Result<Vec<File>> {
    let mut dirs = data_dirs(config);
    dirs.iter().try_for_each(|dir| SystemDisk.create_dir(dir)).context(NO_DATA_DIR)?;
    if config.has_archive() {
        SystemDisk
            .create_dir(&config.tier.archive_path)
            .context("cannot make the archive; give a writable --archive-path")?;
        dirs.push(&config.tier.archive_path);
    }
    // One that cannot be made is a disk that has failed, and the cache goes on without it.
    let caches = config.tier.caches.iter().map(|cache| &cache.path);
    dirs.extend(caches.filter(|dir| SystemDisk.create_dir(dir).is_ok()));
    let dirs = dirs.iter().map(|dir| dir.canonicalize()).collect::<Result<BTreeSet<_>, _>>()?;
    dirs.iter().map(|dir| lock_dir(dir)).collect()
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
