//! A backup: keeps other masters' replicas, grants their leases, and fences them for recovery.
//!
//! A replica's buffer is its file's page cache, so what was acknowledged outlives this process.

mod check;
mod extract;
mod file;
mod index;
mod read;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use check::{check_replica, is_replica, master_of_replica, remove_replicas_of_cluster};
pub use watch::DiskFault;

use crate::index::Seed;
use crate::sys::{Clock, Disk, Latencies, blocking};
use crate::transport::{Inventory, Keep, MasterId, ReplicaId, Response, Write};
use file::{Name, ReplicaFile, Unusable};
use watch::DiskState;

/// Where the replicas are, in a member's data directory.
pub const REPLICA_DIR: &str = "replicas";
/// Appends up to this length go to the page cache from the event loop: a thread hop costs more.
const MAX_INLINE_LEN: usize = 256 << 10;
/// Replicas that are read for recoveries at one time.
const MAX_READS: usize = 2;

#[derive(Default)]
struct State {
    replicas: BTreeMap<(MasterId, ReplicaId), Arc<ReplicaFile>>,
    last_grants: BTreeMap<MasterId, Duration>,
    fenced: BTreeSet<MasterId>,
    /// From the latest map: the masters that are alive, and the first id not yet given out.
    alive: BTreeSet<MasterId>,
    next_master: u64,
}

impl State {
    fn is_fenced(&self, master: MasterId) -> bool {
        self.fenced.contains(&master)
            || master.0 < self.next_master && !self.alive.contains(&master)
    }

    fn replicas_of(&self, master: MasterId) -> impl Iterator<Item = &Arc<ReplicaFile>> {
        self.replicas
            .range((master, ReplicaId(0))..=(master, ReplicaId(u64::MAX)))
            .map(|(_, file)| file)
    }
}

pub struct Backup {
    disk: Arc<dyn Disk>,
    clock: Arc<dyn Clock>,
    dir: PathBuf,
    /// The data set's seed, which also tells one cluster's files from another's.
    seed: Seed,
    always_sync: bool,
    /// An earlier process may have granted leases until this one started.
    started: Duration,
    pub syncs: Latencies,
    state: Mutex<State>,
    /// The replicas in `state` whose files are gone.
    lost: Mutex<BTreeSet<(MasterId, ReplicaId)>>,
    disk_state: Mutex<DiskState>,
    /// Held while the directory is listed or files are removed.
    directory: Mutex<()>,
    /// For background reads, and for those that clients wait for.
    reads: [Semaphore; 2],
    /// Fresh memory costs more than the reading does.
    read_buffers: Mutex<Vec<Vec<u8>>>,
}

fn refused(error: impl ToString) -> Response {
    Response::Refused(error.to_string())
}

impl Backup {
    /// Finds the replicas of earlier runs. `observe` must follow before any request.
    pub fn open(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        dir: PathBuf,
        seed: Seed,
        always_sync: bool,
    ) -> anyhow::Result<Arc<Self>> {
        disk.create_dir(&dir)?;
        let (started, reads) = (clock.monotonic(), [(); 2].map(|()| Semaphore::new(MAX_READS)));
        let (state, directory, read_buffers) = Default::default();
        let backup = Self {
            disk,
            clock,
            dir,
            seed,
            always_sync,
            started,
            syncs: Latencies::default(),
            state,
            lost: Mutex::default(),
            disk_state: Mutex::default(),
            directory,
            reads,
            read_buffers,
        };
        backup.scan(None)?;
        Ok(Arc::new(backup))
    }

    /// Reads the headers of files, of one master or all, that are not known to be whole.
    fn scan(&self, only: Option<MasterId>) -> Result<(), Unusable> {
        let _directory = self.directory.lock();
        for name in self.disk.list(&self.dir)?.iter().filter_map(|path| Name::parse(path)) {
            let key = (name.master, name.replica);
            let known = self
                .state
                .lock()
                .replicas
                .get(&key)
                .is_some_and(|file| file.is_open() || file.info().is_some());
            if known || only.is_some_and(|master| master != name.master) {
                continue;
            }
            let file = ReplicaFile::new(&self.dir, self.seed.0, name);
            match file.load(&*self.disk) {
                Ok(()) => {}
                Err(error @ (Unusable::Newer(..) | Unusable::Foreign(_))) if only.is_none() => {
                    return Err(error);
                }
                Err(error) => tracing::error!("passing over a replica: {error}"),
            }
            self.state.lock().replicas.insert(key, Arc::new(file));
        }
        Ok(())
    }

    /// Takes in a new map. Masters that are not `alive` are fenced from here on.
    pub fn observe(&self, alive: BTreeSet<MasterId>, next_master: u64) {
        let mut state = self.state.lock();
        state.fenced.retain(|master| master.0 >= next_master || alive.contains(master));
        (state.alive, state.next_master) = (alive, next_master);
    }

    /// Drops the replicas of masters that are fully recovered.
    pub async fn forget(
        self: &Arc<Self>,
        is_recovered: impl Fn(MasterId) -> bool,
    ) -> io::Result<()> {
        let gone = {
            let mut state = self.state.lock();
            state.last_grants.retain(|&master, _| !is_recovered(master));
            let mut masters: Vec<_> = state.replicas.keys().map(|&(master, _)| master).collect();
            masters.dedup();
            masters.retain(|&master| is_recovered(master));
            masters.iter().flat_map(|&master| state.replicas_of(master)).cloned().collect()
        };
        self.remove(gone).await
    }

    async fn remove(self: &Arc<Self>, files: Vec<Arc<ReplicaFile>>) -> io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let this = self.clone();
        blocking(move || {
            for file in files {
                let _directory = this.directory.lock();
                if let Err(error) = this.disk.remove(&file.path)
                    && error.kind() != io::ErrorKind::NotFound
                {
                    return Err(error);
                }
                let key = (file.name.master, file.name.replica);
                this.state.lock().replicas.remove(&key);
                this.lost.lock().remove(&key);
            }
            this.disk.sync_dir(&this.dir)
        })
        .await
    }

    /// Renews a master's lease, unless it is fenced.
    pub fn grant(&self, master: MasterId) -> bool {
        let mut state = self.state.lock();
        let granted = !state.is_fenced(master);
        if granted {
            state.last_grants.insert(master, self.clock.monotonic());
        }
        granted
    }

    fn replica(&self, master: MasterId, replica: ReplicaId) -> io::Result<Arc<ReplicaFile>> {
        self.state
            .lock()
            .replicas
            .get(&(master, replica))
            .cloned()
            .ok_or_else(|| io::Error::other("no such replica"))
    }

    pub async fn write(self: &Arc<Self>, master: MasterId, write: Write, bytes: Bytes) -> Response {
        if !self.grant(master) {
            return Response::Fenced;
        }
        let sync = write.whole && (write.sync || self.always_sync);
        let inline = !sync && write.offset > 0 && bytes.len() <= MAX_INLINE_LEN;
        let this = self.clone();
        let append = move || {
            if write.offset == 0 {
                this.create(Name { master, segment: write.segment, replica: write.replica })?;
            }
            let file = this.replica(master, write.replica)?;
            let append = || file.append(&*this.disk, &write, &bytes, sync);
            if sync { this.syncs.time(&*this.clock, append) } else { append() }?;
            if sync && write.close {
                this.store_index(&file);
            }
            Ok::<_, io::Error>(())
        };
        match if inline { append() } else { blocking(append).await } {
            Err(error) => self.refuse_write(&error),
            // Checked again: a recovery that fenced meanwhile may not have seen these bytes.
            Ok(()) if self.grant(master) => Response::Written { synced: sync },
            Ok(()) => Response::Fenced,
        }
    }

    fn create(&self, name: Name) -> io::Result<()> {
        let file = Arc::new(ReplicaFile::new(&self.dir, self.seed.0, name));
        match self.state.lock().replicas.entry((name.master, name.replica)) {
            std::collections::btree_map::Entry::Vacant(place) => place.insert(file.clone()),
            _ => return Err(io::Error::other("the replica exists already")),
        };
        file.create(&*self.disk)
    }

    pub async fn sync(self: &Arc<Self>, master: MasterId, replica: ReplicaId) -> Response {
        let this = self.clone();
        let sync = move || {
            let file = this.replica(master, replica)?;
            let was_open = file.is_open();
            this.syncs.time(&*this.clock, || file.sync(&*this.disk))?;
            if was_open && !file.is_open() {
                this.store_index(&file);
            }
            Ok::<_, io::Error>(())
        };
        blocking(sync).await.map_or_else(|error| self.refuse_write(&error), |()| Response::Done)
    }

    fn refuse_write(&self, error: &io::Error) -> Response {
        self.note_write_error(error);
        refused(error)
    }

    pub async fn prune(self: &Arc<Self>, master: MasterId, keep: Keep) -> Response {
        let unwanted = {
            let state = self.state.lock();
            if state.is_fenced(master) {
                return Response::Fenced;
            }
            let is_wanted = |file: &ReplicaFile| {
                file.name.replica >= keep.from
                    || keep.replicas.binary_search(&file.name.replica).is_ok()
                    || keep.segments.binary_search(&file.name.segment).is_ok()
                        && file.info().is_some()
            };
            state.replicas_of(master).filter(|file| !is_wanted(file)).cloned().collect()
        };
        self.remove(unwanted).await.map_or_else(refused, |()| Response::Done)
    }

    pub async fn fence(self: &Arc<Self>, master: MasterId) -> Inventory {
        self.state.lock().fenced.insert(master);
        // An operator may have put a missing file back.
        let this = self.clone();
        if let Err(error) = blocking(move || this.scan(Some(master))).await {
            tracing::error!("cannot list replicas: {error}");
        }
        let state = self.state.lock();
        let last_grant = state.last_grants.get(&master).copied().unwrap_or(self.started);
        Inventory {
            replicas: state.replicas_of(master).filter_map(|file| file.info()).collect(),
            quiet_ms: (self.clock.monotonic() - last_grant).as_millis() as u64,
        }
    }
}
