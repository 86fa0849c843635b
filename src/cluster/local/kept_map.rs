//! The newest map that this node has acted on, in its data directory.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::note::{Flush, Note};
use crate::cluster::map::{ClusterMap, Standing};
use crate::replication::{REPLICA_DIR, master_of_replica};
use crate::sys::Disk;
use crate::transport::{Caller, MapVersion, MasterId, StoreFault};

pub const FILE: &str = "cluster-map";
pub const MAGIC: &str = "RAMLOGKM";
/// One is enough to find all the others.
const MAX_CALLERS: usize = 16;

/// What one node knows of the map. Nodes that start, and `restore-map`, ask the members for it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recollection {
    pub name: String,
    pub map: Option<ClusterMap>,
    /// The newest map under which the node was up in a founded cluster. Nothing that it has done
    /// since can have been acknowledged to a client.
    served_under: Option<MapVersion>,
    /// Without any, the node may begin anew, or give way to a forced restore.
    pub has_replicas: bool,
    /// The highest master of which it had a replica at its start.
    pub highest_master: Option<MasterId>,
    /// Whether this process has joined the cluster.
    pub is_running: bool,
    /// The nodes that have asked this one. A node with no map knows of no others.
    pub callers: BTreeSet<SocketAddr>,
}

impl Recollection {
    /// Why this node must not act on `stored`, if it must not.
    pub fn objection(&self, stored: Option<&ClusterMap>) -> Option<StoreFault> {
        let known = self.map.as_ref()?;
        let Some(fault) = known.fault_of(stored) else {
            // A replica can be newer than the map beside it.
            let next_master = stored.map(|stored| MasterId(stored.next_master));
            return (self.highest_master >= next_master).then_some(StoreFault::Older);
        };
        let has_nothing_to_lose = match (fault, stored) {
            (StoreFault::Older, _) => false,
            // Even a node without replicas knows that the stored map would serve stale data.
            (StoreFault::Diverged, Some(stored)) => self.has_served_only_before(stored),
            _ if !self.has_replicas => true,
            (StoreFault::Foreign, _) => !known.is_founded(),
            (StoreFault::Overruled, Some(stored)) => self.has_served_only_before(stored),
            _ => false,
        };
        (!has_nothing_to_lose).then_some(fault)
    }

    /// Whether `map` follows from every map under which the node has served.
    fn has_served_only_before(&self, map: &ClusterMap) -> bool {
        self.served_under.is_none_or(|version| map.follows(version))
    }

    /// Whether the node is running, and up in a founded cluster.
    pub fn is_serving(&self) -> bool {
        self.is_running && self.served_under == self.map.as_ref().map(ClusterMap::version)
    }
}

/// The file's contents.
#[derive(Serialize, Deserialize)]
struct Stored {
    served_under: Option<MapVersion>,
    map: ClusterMap,
}

pub struct KeptMap {
    disk: Arc<dyn Disk>,
    replica_dir: PathBuf,
    /// Held throughout a write. It is taken before `recollection`.
    note: Mutex<Note>,
    recollection: Mutex<Recollection>,
}

impl KeptMap {
    /// Reads what an earlier run of the node `name` has left. Changes no file.
    pub fn open(disk: Arc<dyn Disk>, data_dir: &Path, name: &str) -> Result<Arc<Self>> {
        let (note, stored) = Note::open::<Stored>(disk.clone(), MAGIC, &data_dir.join(FILE))?;
        let recollection = Recollection {
            name: name.into(),
            served_under: stored.as_ref().and_then(|stored| stored.served_under),
            map: stored.map(|stored| stored.map),
            has_replicas: false,
            highest_master: None,
            is_running: false,
            callers: BTreeSet::new(),
        };
        let this = Self {
            disk,
            replica_dir: data_dir.join(REPLICA_DIR),
            note: Mutex::new(note),
            recollection: Mutex::new(recollection),
        };
        this.list_replicas()?;
        Ok(Arc::new(this))
    }

    /// Finds out which replicas the node has. Only before it joins.
    pub fn list_replicas(&self) -> io::Result<()> {
        let replicas = match self.disk.list(&self.replica_dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed?,
        };
        let mut recollection = self.recollection.lock();
        recollection.has_replicas = !replicas.is_empty();
        recollection.highest_master = replicas.iter().filter_map(|it| master_of_replica(it)).max();
        Ok(())
    }

    pub fn recollection(&self) -> Recollection {
        self.recollection.lock().clone()
    }

    /// How this node, at `address`, introduces itself to those that it asks.
    pub fn as_caller(&self, address: SocketAddr) -> Caller {
        let own = self.recollection.lock();
        Caller { address, served_under: own.served_under, has_replicas: own.has_replicas }
    }

    pub fn remember_caller(&self, address: SocketAddr) {
        let callers = &mut self.recollection.lock().callers;
        if callers.len() < MAX_CALLERS {
            callers.insert(address);
        }
    }

    /// Makes `map` durable, unless this process has kept a later one. It blocks.
    pub fn keep(&self, map: &ClusterMap) -> io::Result<()> {
        let mut note = self.note.lock();
        let before = self.recollection();
        if before.is_running && before.map.is_some_and(|kept| kept.follows(map.version())) {
            return Ok(());
        }
        let is_up =
            map.alive().any(|member| member.name == before.name && member.standing == Standing::Up);
        let served_under = if is_up && map.is_founded() {
            Some(map.version())
        } else {
            before.served_under.filter(|&version| map.follows(version))
        };
        let stored = Stored { served_under, map: map.clone() };
        note.write(&stored, Flush::Synced)?;

        let mut recollection = self.recollection.lock();
        recollection.map = Some(stored.map);
        recollection.served_under = served_under;
        recollection.is_running = true;
        // From here on a master may send one at any time.
        recollection.has_replicas = true;
        Ok(())
    }
}
