//! One incarnation of this node as a master: its store, and the gate that every answer passes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::map::ClusterMap;
use crate::cleaner::CleanerThreads;
use crate::config::{ClusterConfig, Config, Tunables};
use crate::index::{Seed, SlotSet};
use crate::log::LogPosition;
use crate::replication::{Replication, ReplicationOptions};
use crate::store::{Command, Expiry, Failure, Outcome, Scratch, Span, Store, StoreOptions};
use crate::sys::Clock;
use crate::transport::{MasterId, Reply, Response};

/// Once an answer holds this many bytes of values, the remaining commands are left for the next call.
const MAX_ANSWER_LEN: usize = 512 << 10;

pub struct Master {
    pub id: MasterId,
    pub store: Arc<Store>,
    pub replication: Replication,
    /// The requests under way. Closed when the node stops.
    pub requests: TaskTracker,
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
    fn refusal(&self) -> Option<Response> {
        if self.requests.is_closed() || self.replication.deposed.is_cancelled() {
            Some(Response::Refused("the master is leaving".into()))
        } else {
            (!self.replication.has_enough_backups())
                .then_some(Response::Failed(Failure::TooFewBackups))
        }
    }

    /// Runs hashed commands, up to the first whose slot is not served here, and answers when it is safe.
    pub async fn serve(
        &self,
        map: &ClusterMap,
        commands: &[Command],
        data: &[u8],
        deadline: Instant,
    ) -> Reply {
        let _under_way = self.requests.token();
        if let Some(refusal) = self.refusal() {
            return (refusal, Bytes::new());
        }
        let mine = commands
            .iter()
            .take_while(|command| map.server(command.hash.slot()) == Some(self.id))
            .count();
        let (mut outcomes, mut values) = (Vec::with_capacity(mine), Vec::new());
        let emit = |_, outcome: Outcome, value: &[u8]| {
            outcomes.push((outcome, Span::push(&mut values, value)));
            values.len() < MAX_ANSWER_LEN
        };
        let progress = self
            .store
            .run(&commands[..mine], data, &mut Scratch::default(), left(deadline), emit)
            .await;
        let waits = !self.tunables.async_logging.load(Relaxed) || self.backup_leaving.load(Relaxed);
        let position = if waits { progress.depends_on } else { LogPosition::default() };
        if self.replication.confirm(position, left(deadline)).await {
            (Response::Outcomes(outcomes), values.into())
        } else {
            (Response::Failed(Failure::OutcomeUnknown), Bytes::new())
        }
    }

    pub async fn flush(
        &self,
        map: &ClusterMap,
        id: u64,
        slots: &SlotSet,
        when: Expiry,
        deadline: Instant,
    ) -> Response {
        let _under_way = self.requests.token();
        if let Some(refusal) = self.refusal() {
            return refusal;
        }
        if slots.iter().any(|slot| map.server(slot) != Some(self.id)) {
            return Response::Refused("a slot is not served here".into());
        }
        match self.store.retry(left(deadline), || self.store.flush(id, slots, when)).await {
            Ok(position) if self.replication.confirm(position, left(deadline)).await => {
                Response::Done
            }
            Ok(_) => Response::Failed(Failure::OutcomeUnknown),
            Err(_) => Response::Failed(Failure::Stalled),
        }
    }
}

pub fn left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
