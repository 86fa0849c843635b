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
use crate::store::walk::Query;
use crate::store::{Command, Failure, Flush, Outcome, Scratch, Span, Store, StoreOptions};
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
            .run(&commands[..mine], data, &mut Scratch::default(), (false, left(deadline)), emit)
            .await;
        if self.confirm(progress.depends_on, deadline).await {
            (Response::Outcomes(outcomes), values.into())
        } else {
            (Response::Failed(Failure::OutcomeUnknown), Bytes::new())
        }
    }

    /// Waits until an answer that depends on `position` may be sent. False if it must not be.
    async fn confirm(&self, position: LogPosition, deadline: Instant) -> bool {
        let waits = !self.tunables.async_logging.load(Relaxed) || self.backup_leaving.load(Relaxed);
        self.replication
            .confirm(if waits { position } else { LogPosition::default() }, left(deadline))
            .await
    }

    fn refusal_for(&self, map: &ClusterMap, slots: &SlotSet) -> Option<Response> {
        let is_foreign = slots.iter().any(|slot| map.server(slot) != Some(self.id));
        self.refusal().or(is_foreign.then(|| Response::Refused("a slot is not served here".into())))
    }

    pub async fn flush(
        &self,
        map: &ClusterMap,
        flush: &Flush,
        slots: &SlotSet,
        deadline: Instant,
    ) -> Response {
        let _under_way = self.requests.token();
        if let Some(refusal) = self.refusal_for(map, slots) {
            return refusal;
        }
        match self.store.run_flush(flush, slots, left(deadline)).await {
            Ok((found, position)) if self.replication.confirm(position, left(deadline)).await => {
                Response::Flushed { found }
            }
            Ok(_) => Response::Failed(Failure::OutcomeUnknown),
            Err(_) => Response::Failed(Failure::Stalled),
        }
    }

    pub async fn walk(
        &self,
        map: &ClusterMap,
        query: Query,
        slots: SlotSet,
        deadline: Instant,
    ) -> Response {
        if let Some(refusal) = self.refusal_for(map, &slots) {
            return refusal;
        }
        let page = self.store.page(query, slots).await;
        let end = self.store.log.appender().position();
        if self.confirm(end, deadline).await {
            Response::Page(page)
        } else {
            Response::Failed(Failure::Stalled)
        }
    }
}

pub fn left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
