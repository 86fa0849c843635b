//! One incarnation of this node as a master: its store, and the gate that every answer passes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::lending::Lent;
use super::takeover::Load;
use super::tickets::TicketBook;
use crate::cleaner::CleanerThreads;
use crate::config::{ClusterConfig, Config, Tunables};
use crate::index::Seed;
use crate::log::LogPosition;
use crate::replication::{Replication, ReplicationOptions};
use crate::store::{Failure, Store, StoreOptions};
use crate::sys::Clock;
use crate::transport::{MasterId, Response};

pub struct Master {
    pub id: MasterId,
    pub store: Arc<Store>,
    pub replication: Replication,
    /// The requests under way. Closed when the node stops.
    pub requests: TaskTracker,
    /// How many batches of commands have come here.
    pub batches: AtomicU64,
    /// For the writes that this node forwards.
    pub tickets: TicketBook,
    /// Shared from the check of the map until the commands have run. So once a new map is known,
    /// taking it alone waits out all that ran under an old one.
    pub gate: RwLock<()>,
    /// For the slots that are served, and not yet all in memory.
    pub loads: RwLock<Vec<Arc<Load>>>,
    pub lent: Mutex<Lent>,
    /// Held while the items of slots that have left are dropped.
    pub dropping: tokio::sync::Mutex<()>,
    /// How much room the slots of its latest move need.
    pub incoming_bytes: AtomicUsize,
    /// The revision of the map by which its backups were chosen.
    pub backups_chosen_at: AtomicU64,
    /// Set while the node knows that its map may be from the past. It then serves nothing.
    pub withholds: AtomicBool,
    tunables: Arc<Tunables>,
    backup_leaving: AtomicBool,
    _cleaners: CleanerThreads<Store>,
}

impl Master {
    pub fn start(
        id: MasterId,
        config: &Config,
        options: &ClusterConfig,
        seed: Seed,
        clock: Arc<dyn Clock>,
    ) -> io::Result<Arc<Self>> {
        let store = Store::new(StoreOptions::new(config, seed), clock)?;
        let ClusterConfig { replicas, min_replicas, failure_timeout: lease, .. } = *options;
        Ok(Arc::new(Self {
            id,
            replication: Replication::new(
                id,
                store.clone(),
                ReplicationOptions { replicas, min_replicas, lease },
            ),
            requests: TaskTracker::new(),
            batches: AtomicU64::new(0),
            tickets: TicketBook::default(),
            gate: RwLock::new(()),
            loads: RwLock::default(),
            lent: Mutex::default(),
            dropping: tokio::sync::Mutex::new(()),
            incoming_bytes: AtomicUsize::new(0),
            backups_chosen_at: AtomicU64::new(0),
            withholds: AtomicBool::new(false),
            tunables: config.tunables.clone(),
            backup_leaving: AtomicBool::new(false),
            _cleaners: CleanerThreads::start(store.clone(), config.cleaner_threads)?,
            store,
        }))
    }

    /// While another node is stopping, even async writes wait: it may be the last backup.
    pub fn set_backup_leaving(&self, leaving: bool) {
        self.backup_leaving.store(leaving, Relaxed);
    }

    /// Why nothing may run now, if so.
    pub fn refusal(&self) -> Option<Response> {
        if self.requests.is_closed() || self.replication.deposed.is_cancelled() {
            Some(Response::Refused("the master is leaving".into()))
        } else if self.withholds.load(Relaxed) {
            Some(Response::Refused("the master's map may be from the past".into()))
        } else {
            (!self.replication.has_enough_backups())
                .then_some(Response::Failed(Failure::TooFewBackups))
        }
    }

    /// Waits until an answer that depends on `position` may be sent. False if it must not be.
    pub async fn confirm(&self, position: LogPosition, deadline: Instant) -> bool {
        let waits = !self.tunables.async_logging.load(Relaxed) || self.backup_leaving.load(Relaxed);
        self.replication
            .confirm(if waits { position } else { LogPosition::default() }, left(deadline))
            .await
    }
}

pub fn left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
