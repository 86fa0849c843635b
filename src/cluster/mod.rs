//! This node as a member of a cluster: a master, a backup and a router.

mod archives;
mod census;
mod detector;
mod directory;
mod health;
mod heartbeat;
mod join;
mod lending;
mod local;
mod map;
mod master;
mod metadata;
mod migration;
mod own_health;
mod pace;
mod restore;
mod roll_call;
mod router;
mod routing;
mod serve;
mod service;
#[cfg(test)]
mod simulation;
mod start;
mod status;
mod survey;
mod takeover;
mod tickets;
mod witnesses;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::{Mutex, RwLock};

pub use directory::MapReplaced;
pub use local::{KEPT_MAP_FILE, KeptMap, check_member_note, is_member_note};
pub use metadata::{MetadataStore, check_metadata_file, is_metadata_file, open_metadata};
pub use restore::{MapRestore, Restored};
pub use routing::Routing;
pub use service::ClusterService;
pub use status::{SlotRun, Status};

use crate::config::{ClusterConfig, Config};
use crate::log::LogPosition;
use crate::persist::{Checkpoints, PersistOptions};
use crate::replication::{Backup, REPLICA_DIR, remove_replicas_of_cluster};
use crate::store::Store;
use crate::sys::{Clock, Disk, Watched, blocking};
use crate::tier::{DataSet, Tier};
use crate::transport::{Health, MasterId, Phase, Transport, Trouble};
use census::Findings;
use detector::{Detector, Detours};
use directory::Directory;
use local::KnownProgress;
use map::{ClusterMap, Member, Placement, Standing};
use master::Master;
use roll_call::Absentees;
use witnesses::Witnesses;

/// How long a stopping node gives each of: its requests, its backups, and other stopping nodes.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// How often a node tells silent members of itself while the metadata store lacks the map.
const CALL_OUT_INTERVAL: Duration = Duration::from_millis(250);
/// If entering the map takes this long, the node checks for what would keep it out for good.
const SLOW_JOIN: Duration = Duration::from_secs(1);

const SLOTS_MOVE: &str = "slots are moving to or from this node; try again later";

/// What a member runs on.
pub struct Environment {
    pub clock: Arc<dyn Clock>,
    pub disk: Arc<dyn Disk>,
    pub transport: Arc<dyn Transport>,
    pub metadata: Arc<dyn MetadataStore>,
    pub kept: Arc<KeptMap>,
    /// Where the node says why it cannot join yet, for as long as that is so.
    pub waiting: Arc<Watched<Option<String>>>,
    /// Differs after each start of the machine.
    pub boot_id: String,
    pub random: fastrand::Rng,
}

pub struct Cluster {
    config: Arc<Config>,
    options: ClusterConfig,
    clock: Arc<dyn Clock>,
    transport: Arc<dyn Transport>,
    random: Mutex<fastrand::Rng>,
    directory: Directory,
    kept: Arc<KeptMap>,
    witnesses: Witnesses,
    progress: Arc<KnownProgress>,
    /// How long the members that were there at the start may stay silent at first.
    cold_start_grace: Duration,
    backup: Arc<Backup>,
    pub checkpoints: Arc<Checkpoints>,
    pub tier: Arc<Tier>,
    findings: Mutex<Findings>,
    /// Replaced when this node has been presumed dead, and joins again.
    master: RwLock<Arc<Master>>,
    phase: Mutex<Phase>,
    /// It lasts as long as the process, also through a wrong verdict of death.
    draining: AtomicBool,
    /// What the other members last said of themselves.
    healths: Mutex<BTreeMap<MasterId, Health>>,
    /// The members that this node has not heard for a while, and the ways round to those that are silent.
    misses: Mutex<Vec<MasterId>>,
    detours: Watched<Detours>,
    absentees: Absentees,
    /// Why slots are not coming here, by the master that they are to come from.
    setbacks: Mutex<BTreeMap<MasterId, Trouble>>,
    /// Why this node takes no more slots although it has less than its share.
    no_room: Mutex<Option<String>>,
    /// Whether, at some moment since this process started, it was safe to stop another node.
    has_been_ready: AtomicBool,
    recoveries: AtomicU64,
    migrations: AtomicU64,
}

impl Cluster {
    /// Enters the map as a new incarnation of this node. `run` must follow at once.
    pub async fn join(
        config: Arc<Config>,
        options: ClusterConfig,
        mut environment: Environment,
    ) -> Result<Arc<Self>> {
        let agreed = start::agree_on_map(&config, &options, &mut environment).await?;
        join::check_welcome(&agreed.map, &*environment.transport, &options).await?;
        let seed = agreed.map.seed;
        let clock = environment.clock;
        let checkpoints = Checkpoints::without_command_log(
            environment.disk.clone(),
            clock.clone(),
            PersistOptions::new(&config),
        )?;
        let (disk, random) = (environment.disk.clone(), environment.random.fork());
        let tier = Tier::open(disk, &*clock, &config, DataSet::Durable(seed), random)?;
        let disk = environment.disk;
        let replica_dir = config.data_dir.join(REPLICA_DIR);
        if let Some(kept) = environment.kept.recollection().map
            && kept.seed != seed
            && !kept.is_founded()
        {
            // They hold the empty logs of a cluster that never began.
            remove_replicas_of_cluster(&*disk, &replica_dir, kept.seed)?;
            environment.kept.list_replicas()?;
        }
        let backup =
            Backup::open(disk.clone(), clock.clone(), replica_dir, seed, options.backup_fsync)?;
        join::check_replicas(&agreed.map, &environment.kept, &config)?;
        let progress =
            KnownProgress::open(disk, &config.data_dir, &agreed.map, environment.boot_id)?;
        let writer = environment.random.u32(..);
        let directory = Directory::new(
            environment.metadata,
            Some(environment.kept.clone()),
            agreed.map,
            writer,
        );
        let id = tokio::select! {
            biased;
            id = directory.insist(|map| map.join(join::new_member(&config, &options))) => id,
            error = tokio::time::sleep(SLOW_JOIN).then(|()| directory.follow()) => return Err(error),
            never = start::publish_store_errors(&directory, &environment.waiting) => match never {},
        };
        environment.waiting.set_if(None, |new, old| new != old);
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
            kept: environment.kept,
            witnesses: Witnesses::default(),
            progress,
            cold_start_grace: agreed.grace,
            backup,
            checkpoints: Arc::new(checkpoints),
            tier,
            findings: Mutex::default(),
            master: RwLock::new(master),
            phase: Mutex::new(Phase::Serving),
            draining: AtomicBool::new(false),
            healths: Mutex::default(),
            setbacks: Mutex::default(),
            no_room: Mutex::default(),
            has_been_ready: AtomicBool::new(false),
            misses: Mutex::default(),
            detours: Watched::default(),
            absentees: Absentees::default(),
            recoveries: AtomicU64::new(0),
            migrations: AtomicU64::new(0),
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
        (map.joins_and_deaths(), map.alive().map(reachable).collect())
    }

    /// Plays this node's part for as long as it is polled. Returns only if it cannot go on. After
    /// the error `MapReplaced`, a new process can.
    pub async fn run(self: Arc<Self>) -> Result<()> {
        let upkeep = FuturesUnordered::from_iter([
            self.drop_recovered_replicas().boxed(),
            self.watch_disk().boxed(),
            self.keep_saving_progress().boxed(),
            self.call_out().boxed(),
        ]);
        tokio::select! {
            biased;
            failed = self.act() => failed,
            error = self.directory.follow() => Err(error),
            _ = upkeep.count() => unreachable!("upkeep never ends"),
        }
    }

    /// A node that starts with an empty disk beside an empty store knows of no other. So while the
    /// store is in trouble, this node makes itself known wherever a member is silent, and to the
    /// members of any wrong map in the store.
    async fn call_out(&self) {
        loop {
            tokio::time::sleep(CALL_OUT_INTERVAL).await;
            if self.directory.store_error().is_none() {
                continue;
            }
            let map = self.directory.map();
            let misses = self.misses.lock().clone();
            let mut addresses = self.directory.strangers();
            addresses.extend(misses.iter().filter_map(|&id| Some(map.member(id)?.peer_address)));
            addresses.remove(&self.options.advertise);
            let caller = Some(self.kept.as_caller(self.options.advertise));
            survey::ask_nodes(&*self.transport, addresses, caller, CALL_OUT_INTERVAL).count().await;
        }
    }

    async fn act(&self) -> Result<()> {
        loop {
            let master = self.master();
            self.act_as(&master).await;
            tracing::warn!(
                "this node was presumed dead and others take over its data; it joins again, empty"
            );
            self.setbacks.lock().clear();
            *self.no_room.lock() = None;
            self.misses.lock().clear();
            let id = self.rejoin(master.id).await?;
            let seed = self.directory.map().seed;
            *self.master.write() =
                Master::start(id, &self.config, &self.options, seed, self.clock.clone())?;
        }
    }

    /// Returns once `master` is deposed.
    async fn act_as(&self, master: &Master) {
        let own_slots = async {
            // Else a recovery could not tell this master's empty log from a lost one.
            while !master.replication.sync(self.config.patience).await {
                if master.replication.deposed.is_cancelled() {
                    return;
                }
                tracing::info!("waiting for other nodes to act as backups");
            }
            self.directory
                .insist(|map| map.alive_mut(master.id).map(|member| member.standing = Standing::Up))
                .await;
            tracing::info!(
                "joined the cluster as {}, incarnation {}",
                self.options.name,
                master.id
            );
            tokio::join!(biased; self.take_over(master), self.balance(master), self.keep_dropping_lent(master));
        };
        let on_progress = |progress| self.progress.record_own(master.id, progress);
        // Each is polled only when it has been woken.
        let jobs = FuturesUnordered::from_iter([
            master.replication.run(&*self.transport, &self.directory, on_progress).boxed(),
            self.heartbeat(master).boxed(),
            own_slots.boxed(),
            self.tier.run(&master.store, self).boxed(),
            self.keep_archives(master).boxed(),
        ]);
        master.replication.deposed.run_until_cancelled(jobs.count()).await;
    }

    async fn drop_recovered_replicas(&self) {
        loop {
            let known = self.directory.revision();
            match self.backup.forget(|master| known.map.is_recovered(master)).await {
                Ok(()) => self.directory.changed(known.number).await,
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
        // Its slots, if memory has all of them and nothing else.
        let id = master.id;
        let own = move |map: &ClusterMap| {
            let is_moving = |slot: &Placement| {
                !slot.is_settled() && (slot.master == Some(id) || slot.tenure(id).is_some())
            };
            (!map.runs().any(|(slot, _)| is_moving(slot)))
                .then(|| map.slots_where(|slot| slot.master == Some(id)))
        };
        let _ = tokio::time::timeout(
            self.config.patience,
            self.directory.until(|map| own(map).is_some()),
        )
        .await;
        let before = own(&self.directory.map()).context(SLOTS_MOVE)?;
        self.drop_lent(&master).await;
        blocking(move || {
            let sync_log = || {
                ensure!(own(&this.directory.map()).as_ref() == Some(&before), SLOTS_MOVE);
                ensure!(
                    runtime.block_on(master.replication.sync(this.config.patience)),
                    "the backups did not sync the log"
                );
                Ok(())
            };
            this.checkpoints.run(&master.store, Some(&before), |_| Ok(0), sync_log).map(drop)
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
        self.save_progress().await;
        *self.phase.lock() = Phase::Drained;
        let interval =
            Detector::interval(self.options.failure_timeout).min(Duration::from_millis(500));
        let others_finish = async {
            tokio::time::sleep(2 * interval).await;
            let is_stopping = |(&id, health): (&MasterId, &Health)| {
                health.phase == Phase::Draining && self.directory.map().is_alive(id)
            };
            while self.healths.lock().iter().any(is_stopping) {
                tokio::time::sleep(interval).await;
            }
        };
        let _ = tokio::time::timeout(STOP_LIMIT, others_finish).await;
    }
}

/// Lets the recoveries that are under way give up their masters' newest writes, and names those.
pub async fn allow_salvage(metadata: Arc<dyn MetadataStore>) -> Result<Vec<String>> {
    let stored = metadata::read_map(&*metadata, &metadata::is_founded).await?;
    let stored = stored.context("there is no cluster map; see `ramlog cluster restore-map`")?;
    let directory = Directory::new(metadata, None, stored.map, fastrand::u32(..));
    let allow = |map: &mut ClusterMap| {
        let sources: Vec<_> = map
            .members
            .iter()
            .map(|member| member.id)
            .filter(|&id| map.is_dead(id) && map.needs_log(id))
            .collect();
        let unrecovered = map.members.iter_mut().filter(|member| sources.contains(&member.id));
        let mark = |member: &mut Member| {
            member.salvage = true;
            member.name.clone()
        };
        unrecovered.map(mark).collect()
    };
    directory.update(allow).await
}
