//! The metadata store of a cluster on one machine: a file that is replaced under a lock.

use std::fs::{File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{MetadataStore, Record, StoreError, Suits};
use crate::log::checksum;
use crate::sys::{Disk, at_path, blocking, parent};
use crate::transport::StoreFault;

const MAGIC: &str = "RAMLOGMD";
/// Earlier formats differ only in the map, which reads any of them.
const FORMAT: u32 = 3;
/// With less space than this on its disk, the file counts as one that cannot be replaced.
const MIN_FREE_BYTES: u64 = 64 << 10;
const IF_DAMAGED: &str = "remove it, start the nodes, and run `ramlog cluster restore-map`";
const LOCK_LIMIT: Duration = Duration::from_secs(5);
const WATCH_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub struct FileStore {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

/// By its name, or by its first bytes.
pub fn is_metadata_file(path: &Path) -> bool {
    let mut first = [0; MAGIC.len()];
    let is_draft = path.extension().is_some_and(|end| end.len() == 16);
    path.ends_with("metadata")
        || !is_draft
            && File::open(path).and_then(|mut file| file.read_exact(&mut first)).is_ok()
            && first == MAGIC.as_bytes()
}

pub fn check_metadata_file(disk: Arc<dyn Disk>, path: &Path) -> Result<()> {
    FileStore::new(disk, path.into())?.read().map(drop)
}

impl FileStore {
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf) -> Result<Self> {
        Ok(Self { disk, path: std::path::absolute(path)? })
    }

    fn first_line(format: u32, record: &Record) -> String {
        let sum = checksum(&[&record.revision.to_le_bytes(), &*record.value].concat());
        format!("{MAGIC} {format} {} {sum:08x}", record.revision)
    }

    fn read(&self) -> Result<Option<Record>> {
        let mut buffer = Vec::new();
        let bytes = match self.disk.open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?.read(0, 64 << 20, &mut buffer).map_err(at_path(&self.path))?,
        };
        let (path, mut parts) = (self.path.display(), bytes.splitn(2, |&byte| byte == b'\n'));
        let line = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let [MAGIC, format, revision, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("{path} is damaged at offset 0, or is not a metadata file");
        };
        let format = format.parse().unwrap_or(0);
        ensure!(
            format <= FORMAT,
            "{path} has format {format} at offset 9, and this release reads up to format {FORMAT}"
        );
        let record = Record {
            revision: revision.parse().unwrap_or(0),
            value: Bytes::copy_from_slice(parts.next().unwrap_or_default()),
        };
        ensure!(
            format > 0 && line == Self::first_line(format, &record),
            "{path} is damaged at offset 0 or later: its checksum does not match; {IF_DAMAGED}"
        );
        Ok(Some(record))
    }

    fn lock(&self) -> Result<File> {
        let path = self.path.with_added_extension("lock");
        let (file, started) = (
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&path)
                .map_err(at_path(&path))?,
            Instant::now(),
        );
        loop {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_LIMIT => {
                    std::thread::sleep(Duration::from_millis(1))
                }
                locked => {
                    return locked
                        .map(|()| file)
                        .with_context(|| format!("cannot lock {}", path.display()));
                }
            }
        }
    }

    /// The syncs lie outside the lock, since a process that is frozen with it would stop all others.
    fn swap(&self, expected: Option<u64>, value: Bytes) -> Result<Option<u64>> {
        let record = Record { revision: expected.unwrap_or(0) + 1, value };
        let draft =
            self.path.with_added_extension(format!("{:016x}", RandomState::new().hash_one(())));
        let install = || {
            let file = self.disk.create(&draft)?;
            file.write_at(
                0,
                &[Self::first_line(FORMAT, &record).as_bytes(), b"\n", &record.value].concat(),
            )?;
            file.sync()?;
            let _locked = self.lock()?;
            let unchanged = self.read()?.map(|record| record.revision) == expected;
            if unchanged {
                self.disk.rename(&draft, &self.path)?;
            }
            anyhow::Ok(unchanged)
        };
        match install() {
            Ok(true) => self.sync_dir().map(|()| Some(record.revision)),
            lost => {
                let _ = self.disk.remove(&draft);
                lost.map(|_| None).with_context(|| format!("cannot write {}", self.path.display()))
            }
        }
    }

    fn sync_dir(&self) -> Result<()> {
        Ok(self.disk.sync_dir(self.path.parent().context("the metadata file is no file")?)?)
    }
}

impl MetadataStore for FileStore {
    fn get<'a>(&'a self, _: &'a Suits<'a, Record>) -> BoxFuture<'a, Result<Option<Record>>> {
        let this = self.clone();
        blocking(move || {
            let record = this.read()?;
            // Its writer may not have got that far, and nobody may act on what a power cut could undo.
            this.sync_dir()?;
            Ok(record)
        })
        .boxed()
    }

    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Bytes,
    ) -> BoxFuture<'_, Result<Option<u64>>> {
        let this = self.clone();
        blocking(move || this.swap(expected, value)).boxed()
    }

    fn check_writable(&self) -> BoxFuture<'_, Result<()>> {
        let this = self.clone();
        blocking(move || {
            let dir = parent(&this.path);
            if this.disk.writable_bytes(dir)? < MIN_FREE_BYTES {
                let detail = format!("the disk of {} has no space", dir.display());
                bail!(StoreError::with_detail(StoreFault::Full, &detail));
            }
            Ok(())
        })
        .boxed()
    }

    fn watch(&self, seen: u64) -> BoxFuture<'_, ()> {
        async move {
            let is_seen = |record: Record| record.revision == seen;
            while self.read().is_ok_and(|record| record.is_some_and(is_seen)) {
                tokio::time::sleep(WATCH_INTERVAL).await;
            }
        }
        .boxed()
    }
}
