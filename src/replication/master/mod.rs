//! Drives a master's replicator over the transport, and tells requests when they may answer.

mod backups;
mod copies;
mod machine;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::log::{LogEvent, LogPosition};
use crate::store::Store;
use crate::sys::Latencies;
use crate::transport::{Lane, MasterId, Peer, Progress, ReplicaId, Request, Response, Transport};
use copies::Action;
use machine::{Event, Replicator};

/// How long a backup that is alive may take over a call that waits for its disk.
const DISK_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy)]
pub struct ReplicationOptions {
    pub replicas: usize,
    pub min_replicas: usize,
    /// How long a recovery waits from a backup's last grant.
    pub lease: Duration,
}

/// Where a master's replication epoch is kept.
pub trait EpochLedger: Send + Sync {
    /// Tries until it is done, or returns false if the master has been marked dead.
    fn record(&self, master: MasterId, epoch: u64) -> BoxFuture<'_, bool>;
}

pub struct Replication {
    id: MasterId,
    store: Arc<Store>,
    lease: Duration,
    machine: Mutex<Replicator>,
    peers: Mutex<Vec<Peer>>,
    lease_until_ns: AtomicU64,
    synced: AtomicU64,
    has_enough_backups: AtomicBool,
    /// Of appends to the head.
    pub round_trips: Latencies,
    /// Cancelled once this master knows that it is presumed dead.
    pub deposed: CancellationToken,
}

impl Replication {
    pub fn new(id: MasterId, store: Arc<Store>, options: ReplicationOptions) -> Self {
        let machine = Mutex::new(Replicator::new(options, store.index.seed().0 ^ id.0));
        Self {
            id,
            store,
            // The tenth that is held back covers clocks that run at different rates.
            lease: options.lease * 9 / 10,
            machine,
            peers: Mutex::default(),
            lease_until_ns: AtomicU64::new(0),
            synced: AtomicU64::new(0),
            has_enough_backups: AtomicBool::new(false),
            round_trips: Latencies::default(),
            deposed: CancellationToken::new(),
        }
    }

    fn now(&self) -> Duration {
        self.store.log.clock().monotonic()
    }

    fn tell(&self, event: Event) {
        self.machine.lock().on_event(event, self.now());
        self.store.log.signals().home.notify_one();
    }

    pub fn set_backups(&self, peers: Vec<Peer>) {
        let ids = peers.iter().map(|peer| peer.id).collect();
        if std::mem::replace(&mut *self.peers.lock(), peers.clone()) != peers {
            self.tell(Event::Backups(ids));
        }
    }

    pub fn set_at_leisure(&self, at_leisure: bool) {
        self.tell(Event::AtLeisure(at_leisure));
    }

    /// A node answered a heartbeat that was sent at `sent_at`.
    pub fn on_granted(&self, backup: MasterId, sent_at: Duration) {
        self.tell(Event::Granted { backup, sent_at });
    }

    /// A backup says that it no longer has these replicas.
    pub fn on_lost(&self, replicas: Vec<ReplicaId>) {
        if !replicas.is_empty() {
            self.tell(Event::Lost(replicas));
        }
    }

    pub fn has_enough_backups(&self) -> bool {
        self.has_enough_backups.load(Relaxed)
    }

    pub fn synced(&self) -> LogPosition {
        LogPosition(self.synced.load(Relaxed))
    }

    pub fn progress(&self) -> Progress {
        self.machine.lock().progress()
    }

    /// How many segments of the durable log have fewer than `count` whole replicas.
    pub fn short_of(&self, count: usize) -> usize {
        self.machine.lock().short_of(count)
    }

    pub fn awaits_epoch(&self) -> bool {
        self.machine.lock().awaits_epoch()
    }

    pub fn is_rebuilding(&self) -> bool {
        self.machine.lock().is_rebuilding()
    }

    /// Waits until the log is durable up to `position` and the lease holds. Then no successor had
    /// taken over when the caller read what it is about to reveal. False if that is not so in time.
    pub async fn confirm(&self, position: LogPosition, patience: Duration) -> bool {
        let is_confirmed = || {
            // The clock is read after the data, so a pause between the two cannot hide.
            fence(SeqCst);
            self.store.log.durable() >= position
                && (self.now().as_nanos() as u64) < self.lease_until_ns.load(Relaxed)
        };
        is_confirmed() || self.wait(patience, is_confirmed).await
    }

    /// Waits until all that is in the log now is on the backups' disks.
    pub async fn sync(&self, patience: Duration) -> bool {
        let end = self.store.log.appender().position();
        self.machine.lock().on_log_event(LogEvent::SyncWanted(end));
        self.store.log.signals().home.notify_one();
        self.wait(patience, || self.synced() >= end).await
    }

    async fn wait(&self, patience: Duration, condition: impl Fn() -> bool) -> bool {
        let met = self.store.log.signals().until(|| condition().then_some(()));
        matches!(
            tokio::time::timeout(patience, self.deposed.run_until_cancelled(met)).await,
            Ok(Some(()))
        )
    }

    /// Replicates the log for as long as it is polled. `on_progress` learns how far the log has come
    /// before any client does.
    pub async fn run(
        &self,
        transport: &dyn Transport,
        ledger: &dyn EpochLedger,
        on_progress: impl Fn(Progress),
    ) {
        let mut calls = FuturesUnordered::new();
        loop {
            let (actions, wake_at) = self.poll(&on_progress);
            calls.extend(actions.into_iter().map(|action| self.perform(action, transport, ledger)));
            let timer = async {
                match wake_at {
                    Some(at) => tokio::time::sleep(at.saturating_sub(self.now())).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                Some(()) = calls.next() => while let Some(Some(())) = calls.next().now_or_never() {},
                () = self.store.log.signals().home.notified() => {}
                () = timer => {}
            }
        }
    }

    fn poll(&self, on_progress: impl Fn(Progress)) -> (Vec<Action>, Option<Duration>) {
        let (log, now) = (&self.store.log, self.now());
        let mut machine = self.machine.lock();
        log.take_events().into_iter().for_each(|event| machine.on_log_event(event));
        let progress_before = machine.progress();
        let (actions, stored) = machine.poll(log, now);
        let progress = machine.progress();
        self.has_enough_backups.store(machine.has_enough_backups(), Relaxed);
        let (lease_start, wake_at) = (machine.lease_start(), machine.wake_at());
        drop(machine);
        if progress != progress_before {
            on_progress(progress);
        }

        let lease_until = lease_start.map_or(0, |start| (start + self.lease).as_nanos() as u64);
        let lease_was = self.lease_until_ns.fetch_max(lease_until, Relaxed);
        // Requests wait on the lease only if it has run out, or is just about to.
        let renewed = lease_until > lease_was && Duration::from_nanos(lease_was) <= self.now();
        let synced = self.synced.fetch_max(stored.synced.0, Relaxed) < stored.synced.0;
        log.advance(&stored);
        if renewed || synced {
            log.signals().progress.notify_waiters();
        }
        (actions, wake_at)
    }

    async fn perform(&self, action: Action, transport: &dyn Transport, ledger: &dyn EpochLedger) {
        let master = self.id;
        let event = match action {
            Action::Write { backup, write, source, range } => {
                let (segment, replica, payload) =
                    (write.segment, write.replica, source.to_vec(range));
                let lane = if source.start.is_some() { Lane::Head } else { Lane::Bulk };
                drop(source);
                match self
                    .call(transport, backup, lane, Request::Write { master, write }, payload.into())
                    .await
                {
                    Some(Response::Written { synced }) => {
                        Event::Written { segment, replica, synced }
                    }
                    _ => Event::Failed { segment, replica },
                }
            }
            Action::Sync { backup, segment, replica } => {
                match self
                    .call(
                        transport,
                        backup,
                        Lane::Head,
                        Request::Sync { master, replica },
                        Bytes::new(),
                    )
                    .await
                {
                    Some(Response::Done) => Event::Synced { segment, replica },
                    _ => Event::Failed { segment, replica },
                }
            }
            Action::Prune { backup, keep } => {
                let response = self
                    .call(
                        transport,
                        backup,
                        Lane::Bulk,
                        Request::Prune { master, keep },
                        Bytes::new(),
                    )
                    .await;
                Event::Pruned { backup, done: matches!(response, Some(Response::Done)) }
            }
            Action::RecordEpoch(epoch) if ledger.record(master, epoch).await => {
                Event::EpochRecorded(epoch)
            }
            Action::RecordEpoch(_) => return self.deposed.cancel(),
        };
        self.machine.lock().on_event(event, self.now());
    }

    async fn call(
        &self,
        transport: &dyn Transport,
        backup: MasterId,
        lane: Lane,
        request: Request,
        payload: Bytes,
    ) -> Option<Response> {
        let peer = self.peers.lock().iter().find(|peer| peer.id == backup).copied()?;
        let (sent_at, grants) = (self.now(), matches!(request, Request::Write { .. }));
        match transport.call(peer, peer.id, lane, request, payload, DISK_LIMIT).await {
            Ok((Response::Fenced, _)) => self.deposed.cancel(),
            Ok((Response::Refused(reason), _)) => {
                tracing::warn!(%backup, "a backup refused: {reason}")
            }
            Ok((response, _)) => {
                if grants && lane == Lane::Head {
                    self.round_trips.record(self.now() - sent_at, 1);
                }
                if grants {
                    self.machine.lock().on_event(Event::Granted { backup, sent_at }, sent_at);
                }
                return Some(response);
            }
            Err(error) => tracing::debug!(%backup, "a call to a backup failed: {error}"),
        }
        None
    }
}
