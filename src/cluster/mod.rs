//! This node as a member of a cluster: a master, a backup and a router.

mod detector;
mod directory;
mod heartbeat;
mod map;
mod master;
mod metadata;
mod recovery;
mod router;
mod service;
mod status;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::{Mutex, RwLock};
use tokio::task::JoinSet;

pub use metadata::{FileStore, MetadataStore};
pub use router::Routing;
pub use service::ClusterService;
pub use status::Status;

use crate::config::{ClusterConfig, Config};
use crate::index::Seed;
use crate::log::LogPosition;
use crate::persist::{Checkpoints, PersistOptions};
use crate::replication::Backup;
use crate::store::Store;
use crate::sys::{Clock, Disk, blocking};
use crate::transport::{Health, MasterId, Phase, Transport};
use detector::Detector;
use directory::Directory;
use map::{ClusterMap, Member, Standing};
use master::Master;

/// How long a stopping node gives each of: its requests, its backups, and other stopping nodes.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// What a member runs on.
pub struct Environment {
    pub clock: Arc<dyn Clock>,
    pub disk: Arc<dyn Disk>,
    pub transport: Arc<dyn Transport>,
    pub metadata: Arc<dyn MetadataStore>,
    pub random: fastrand::Rng,
}

pub struct Cluster {
    config: Arc<Config>,
    options: ClusterConfig,
    clock: Arc<dyn Clock>,
    transport: Arc<dyn Transport>,
    random: Mutex<fastrand::Rng>,
    directory: Directory,
    backup: Arc<Backup>,
    pub checkpoints: Checkpoints,
    /// Replaced when this node has been presumed dead, and joins again.
    master: RwLock<Arc<Master>>,
    phase: Mutex<Phase>,
    /// What the other members last said of themselves.
    healths: Mutex<BTreeMap<MasterId, Health>>,
    /// By dead master: why its recovery is not getting on.
    setbacks: Mutex<BTreeMap<MasterId, String>>,
    recoveries: AtomicU64,
}

fn new_member(config: &Config, options: &ClusterConfig) -> Member {
    Member {
        id: MasterId(0),
        name: options.name.clone(),
        peer_address: options.advertise,
        client_address: config.listen[0],
        standing: Standing::Joining,
        epoch: 0,
        lease_ms: options.failure_timeout.as_millis() as u64,
        salvage: false,
    }
}

impl Cluster {
    /// Enters the map as a new incarnation of this node. `run` must follow at once.
    pub async fn join(
        config: Arc<Config>,
        options: ClusterConfig,
        mut environment: Environment,
    ) -> Result<Arc<Self>> {
        let replica_dir = config.data_dir.join("replicas");
        let directory = Directory::open(environment.metadata, || {
            ensure!(
                environment
                    .disk
                    .list(&replica_dir)
                    .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound),
                "{} is from an earlier run, but the metadata store is empty; put {} back, or remove that directory to start afresh",
                replica_dir.display(),
                options.metadata_file.display()
            );
            Ok(ClusterMap::new(Seed(environment.random.u64(..)), options.initial_nodes))
        });
        let directory = directory.await?;
        let (seed, clock) = (directory.map().seed, environment.clock);
        let checkpoints = Checkpoints::without_command_log(
            environment.disk.clone(),
            clock.clone(),
            PersistOptions::new(&config),
        )?;
        let backup =
            Backup::open(environment.disk, clock.clone(), replica_dir, seed, options.backup_fsync)?;
        let id = directory.update(|map| map.join(new_member(&config, &options))).await?;
        let map = directory.map();
        backup.observe(map.alive().map(|member| member.id).collect(), map.next_master);
        let master = Master::start(id, &config, &options, seed, clock.clone())
            .context("cannot set up the log's memory")?;
        Ok(Arc::new(Self {
            config,
            options,
            clock,
            transport: environment.transport,
            random: Mutex::new(environment.random),
            directory,
            backup,
            checkpoints,
            master: RwLock::new(master),
            phase: Mutex::new(Phase::Serving),
            healths: Mutex::default(),
            setbacks: Mutex::default(),
            recoveries: AtomicU64::new(0),
        }))
    }

    fn master(&self) -> Arc<Master> {
        self.master.read().clone()
    }

    /// This node's own share of the data.
    pub fn store(&self) -> Arc<Store> {
        self.master().store.clone()
    }

    /// Where clients reach the live nodes, and a number that rises whenever that changes.
    pub fn client_addresses(&self) -> (u64, Vec<SocketAddr>) {
        let map = self.directory.map();
        let reachable = |member: &Member| match member.client_address {
            address if address.ip().is_unspecified() => {
                SocketAddr::new(member.peer_address.ip(), address.port())
            }
            address => address,
        };
        let addresses: Vec<_> = map.alive().map(reachable).collect();
        // Joins and deaths, added up.
        (2 * map.next_master - addresses.len() as u64, addresses)
    }

    /// Plays this node's part for as long as it is polled. Returns only if it cannot go on.
    pub async fn run(self: Arc<Self>) -> Result<()> {
        let mut tasks = JoinSet::new();
        let this = self.clone();
        tasks.spawn(async move {
            _ = tokio::join!(this.directory.follow(), this.drop_recovered_replicas())
        });
        loop {
            self.act_as(self.master()).await;
            tracing::warn!(
                "this node was presumed dead and others take over its data; it joins again, empty"
            );
            self.setbacks.lock().clear();
            let (old, name) = (self.master().id, &self.options.name);
            let rejoin = |map: &mut ClusterMap| {
                let replaced = map.alive().any(|new| {
                    new.name == *name && new.id > old && new.peer_address != self.options.advertise
                });
                (!replaced).then(|| map.join(new_member(&self.config, &self.options)))
            };
            let Some(id) = self.directory.insist(rejoin).await else {
                bail!("another process has joined the cluster under this node's name, {name}");
            };
            let master = Master::start(
                id,
                &self.config,
                &self.options,
                self.directory.map().seed,
                self.clock.clone(),
            )?;
            let _deposed = std::mem::replace(&mut *self.master.write(), master);
        }
    }

    /// Returns once `master` is deposed.
    async fn act_as(self: &Arc<Self>, master: Arc<Master>) {
        let mut tasks = JoinSet::new();
        let (this, it) = (self.clone(), master.clone());
        tasks.spawn(async move { it.replication.run(&*this.transport, &this.directory).await });
        let (this, it) = (self.clone(), master.clone());
        tasks.spawn(async move { this.heartbeat(&it).await });
        let (this, it) = (self.clone(), master.clone());
        tasks.spawn(async move {
            // Else a recovery could not tell this master's empty log from a lost one.
            while !it.replication.sync(this.config.patience).await {
                if it.replication.deposed.is_cancelled() {
                    return;
                }
                tracing::info!("waiting for other nodes to act as backups");
            }
            this.directory
                .insist(|map| map.alive_mut(it.id).map(|member| member.standing = Standing::Up))
                .await;
            tracing::info!("joined the cluster as {}, incarnation {}", this.options.name, it.id);
            this.recover(&it).await;
        });
        master.replication.deposed.cancelled().await;
        tasks.shutdown().await;
    }

    async fn drop_recovered_replicas(&self) {
        let mut changes = self.directory.subscribe();
        loop {
            let map = self.directory.map();
            match self.backup.forget(|master| map.is_recovered(master)).await {
                Ok(()) => _ = changes.changed().await,
                Err(error) => {
                    tracing::warn!("cannot remove a recovered master's replica: {error}");
                    tokio::time::sleep(Duration::from_secs(10)).await;
                }
            }
        }
    }

    /// Writes a snapshot of this master's items. Its backups' segments are its command log.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<()> {
        let _turn = self.checkpoints.turn.lock().await;
        let (this, master, runtime) =
            (self.clone(), self.master(), tokio::runtime::Handle::current());
        blocking(move || {
            let sync_log = || {
                ensure!(
                    runtime.block_on(master.replication.sync(this.config.patience)),
                    "the backups did not sync the log"
                );
                Ok(())
            };
            this.checkpoints.run(&master.store, |_| Ok(0), sync_log).map(drop)
        })
        .await
    }

    /// This incarnation's id, and how far its log is appended, on its backups, and on their disks.
    pub fn log_positions(&self) -> (MasterId, [LogPosition; 3]) {
        let master = self.master();
        (
            master.id,
            [master.store.log.end(), master.store.log.durable(), master.replication.synced()],
        )
    }

    /// Asks nodes that are stopping too to stay until this one has finished.
    pub fn announce_stop(&self) {
        *self.phase.lock() = Phase::Draining;
    }

    /// Puts all that this master acknowledged on its backups' disks, and lets them do likewise.
    pub async fn stop(&self) {
        let master = self.master();
        master.requests.close();
        let _ = tokio::time::timeout(STOP_LIMIT, master.requests.wait()).await;
        let is_durable = || master.store.log.durable() >= master.store.log.end();
        if master.replication.has_enough_backups() || !is_durable() {
            master.replication.sync(STOP_LIMIT).await;
        }
        if !is_durable() {
            tracing::warn!(
                "no backup confirmed the end of the log; in async mode its last writes may be lost"
            );
        }
        *self.phase.lock() = Phase::Drained;
        let interval =
            Detector::interval(self.options.failure_timeout).min(Duration::from_millis(500));
        let others_finish = async {
            tokio::time::sleep(2 * interval).await;
            while self.healths.lock().values().any(|health| health.phase == Phase::Draining) {
                tokio::time::sleep(interval).await;
            }
        };
        let _ = tokio::time::timeout(STOP_LIMIT, others_finish).await;
    }
}

/// Lets the recoveries that are under way give up their masters' newest writes, and names those.
pub async fn allow_salvage(metadata: Arc<dyn MetadataStore>) -> Result<Vec<String>> {
    let directory = Directory::open(metadata, || bail!("there is no cluster map")).await?;
    let allow = |map: &mut ClusterMap| {
        let sources: Vec<_> = map.slots.iter().filter_map(|slot| slot.source).collect();
        let unrecovered = map.members.iter_mut().filter(|member| sources.contains(&member.id));
        let mark = |member: &mut Member| {
            member.salvage = true;
            member.name.clone()
        };
        unrecovered.map(mark).collect()
    };
    directory.update(allow).await
}
