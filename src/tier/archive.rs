//! A directory of spilled segments: a lone node's home for them, or a member's share of a cluster's.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;

use super::SpillHome;
use super::file::{DataSet, Part};
use crate::config::TierConfig;
use crate::index::Seed;
use crate::store::{SpillId, Store};
use crate::sys::{Disk, at_path, blocking, install_file};

#[derive(Clone, Copy)]
struct Held {
    len: u64,
    is_sound: bool,
    /// Whether the file is in the former archive.
    is_former: bool,
}

pub struct Archive {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    /// Where a lone node's older segments stay until they are dead.
    former_dir: Option<PathBuf>,
    set: DataSet,
    files: Mutex<BTreeMap<SpillId, Held>>,
    /// Two members may send the same segment at once.
    drafts: AtomicU64,
}

impl Archive {
    /// Makes the directory if it `is_needed`. Once running, a node never does: a disk may be unmounted.
    pub fn open(
        disk: Arc<dyn Disk>,
        config: &TierConfig,
        set: DataSet,
        is_needed: bool,
    ) -> io::Result<Arc<Self>> {
        let dir = config.archive_path.clone();
        let former_dir = config.former_archive_path.clone();
        if is_needed {
            disk.create_dir(&dir)?;
        }
        let paths = match disk.list(&dir) {
            _ if set == DataSet::Transient && !is_needed => Vec::new(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            paths => paths?,
        };
        let former_paths = former_dir.as_ref().map(|dir| disk.list(dir)).transpose()?;
        let mut files = BTreeMap::new();
        // Of two copies, the one in the present archive comes last, and counts.
        for path in former_paths.into_iter().flatten().chain(paths) {
            match path.file_name().and_then(|name| set.parse(name.to_str()?)) {
                Some((id, "")) if set != DataSet::Transient => {
                    let len = disk.open(&path)?.len()?;
                    let is_former = former_dir.as_deref() == path.parent();
                    files.insert(id, Held { len, is_sound: true, is_former });
                }
                Some((_, rest)) if rest.is_empty() || rest.ends_with(".partial") => {
                    disk.remove(&path)?
                }
                _ => {}
            }
        }
        Ok(Arc::new(Self {
            disk,
            dir,
            former_dir,
            set,
            files: Mutex::new(files),
            drafts: AtomicU64::new(0),
        }))
    }

    fn path(&self, id: SpillId) -> PathBuf {
        let is_former = self.files.lock().get(&id).is_some_and(|held| held.is_former);
        let dir = self.former_dir.as_ref().filter(|_| is_former).unwrap_or(&self.dir);
        dir.join(self.set.name(id))
    }

    /// In order.
    pub fn list(&self) -> Vec<SpillId> {
        self.files.lock().keys().copied().collect()
    }

    /// Those that are sound as far as is known, and whose files are there now.
    pub fn present(&self) -> Vec<SpillId> {
        let known = self.files.lock().clone();
        let paths = self.disk.list(&self.dir).unwrap_or_default();
        let parse = |path: &PathBuf| {
            self.set
                .parse(path.file_name()?.to_str()?)
                .filter(|(_, rest)| rest.is_empty())
                .map(|(id, _)| id)
        };
        let there: BTreeSet<_> = paths.iter().filter_map(parse).collect();
        known
            .into_iter()
            .filter(|(id, held)| held.is_sound && there.contains(id))
            .map(|(id, _)| id)
            .collect()
    }

    pub fn bytes(&self) -> u64 {
        self.files.lock().values().map(|held| held.len).sum()
    }

    /// Checks a file and makes it durable, in place of any that is there.
    pub fn write(&self, id: SpillId, bytes: &[u8]) -> io::Result<()> {
        Part::whole(id).check(bytes)?;
        let path = self.dir.join(self.set.name(id));
        let draft =
            path.with_added_extension(format!("{}.partial", self.drafts.fetch_add(1, Relaxed)));
        install_file(&*self.disk, &draft, &path, bytes)?;
        let synced = self.disk.sync_dir(&self.dir);
        let held = Held { len: bytes.len() as u64, is_sound: synced.is_ok(), is_former: false };
        self.files.lock().insert(id, held);
        synced
    }

    pub fn read_part(&self, part: &Part) -> io::Result<Vec<u8>> {
        let path = self.path(part.id);
        let read = self.disk.open(&path).and_then(|file| part.read(&*file).map_err(at_path(&path)));
        if let Err(error) = &read
            && matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound)
            && let Some(held) = self.files.lock().get_mut(&part.id).filter(|held| held.is_sound)
        {
            held.is_sound = false;
            tracing::error!("a spilled segment cannot be read: {error}");
        }
        read
    }

    pub async fn remove(self: &Arc<Self>, ids: Vec<SpillId>) {
        if ids.is_empty() {
            return;
        }
        let this = self.clone();
        let remove = move || {
            for id in ids {
                let path = this.path(id);
                let mut files = this.files.lock();
                let held = files.remove(&id);
                drop(files);
                match this.disk.remove(&path) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => {
                        this.files.lock().extend(held.map(|held| (id, held)));
                        return Err(error);
                    }
                    _ => {}
                }
            }
            if let Some(dir) = &this.former_dir {
                this.disk.sync_dir(dir)?;
            }
            this.disk.sync_dir(&this.dir)
        };
        if let Err(error) = blocking(remove).await {
            tracing::warn!("cannot remove a spilled segment: {error}");
        }
    }
}

/// The seeds of the durable data sets that have segments in an archive or a cache. A directory that
/// cannot be listed has none.
pub fn data_sets_in(disk: &dyn Disk, dir: &Path) -> Vec<Seed> {
    let mut seeds = Vec::new();
    for path in disk.list(dir).unwrap_or_default() {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        if let Some((set @ DataSet::Durable(seed), _)) = DataSet::of(name)
            && set.parse(name).is_some()
            && !seeds.contains(&seed)
        {
            seeds.push(seed);
        }
    }
    seeds
}

/// Moves the segments that a salvaged store has no stub for into the directory `name` of their archive.
/// They would count as dead, but the files with their stubs may yet turn up.
pub fn set_aside_unused(
    disk: &dyn Disk,
    config: &TierConfig,
    store: &Store,
    name: &str,
) -> io::Result<()> {
    let set = DataSet::Durable(store.index.seed());
    let is_unused = |path: &PathBuf| {
        let segment = path.file_name().and_then(|name| set.parse(name.to_str()?));
        matches!(segment, Some((id, "")) if !store.spilled.is_live(id))
    };
    for dir in [&config.archive_path].into_iter().chain(&config.former_archive_path) {
        let mut unused = disk.list(dir).unwrap_or_default();
        unused.retain(is_unused);
        if unused.is_empty() {
            continue;
        }
        let aside = dir.join(name);
        disk.create_dir(&aside)?;
        for path in &unused {
            disk.rename(path, &aside.join(path.file_name().expect("a segment has a name")))?;
        }
        disk.sync_dir(&aside)?;
        disk.sync_dir(dir)?;
        tracing::warn!("{} spilled segments are kept in {}", unused.len(), aside.display());
    }
    Ok(())
}

impl SpillHome for Arc<Archive> {
    async fn put(&self, id: SpillId, file: Bytes) -> io::Result<()> {
        let this = self.clone();
        blocking(move || this.write(id, &file)).await
    }

    async fn read(&self, part: Part) -> io::Result<Bytes> {
        let this = self.clone();
        blocking(move || this.read_part(&part).map(Bytes::from)).await
    }

    fn is_settled(&self) -> bool {
        true
    }
}
