//! Calls between members: making them, by a detour if need be, and answering them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::Cluster;
use super::archives::reply;
use super::detector::Detours;
use super::lending::measure;
use super::local::KeptMap;
use super::master::Master;
use crate::protocol::MAX_KEY_LEN;
use crate::store::{Command, Failure, Tickets};
use crate::sys::BusyPoll;
use crate::tier::{Part, SpillHome};
use crate::transport::{CallError, MasterId, Reply, Request, Response, Service};

/// How long a member may take over a call that no client has set a deadline for.
pub const CALL_LIMIT: Duration = Duration::from_secs(30);

/// How long a call waits for this node to finish joining. The others know of it a moment before that.
const JOIN_LIMIT: Duration = Duration::from_millis(500);

/// Answers other nodes. Until this node has joined, it can only say what it knows of the map.
pub struct ClusterService {
    kept: Arc<KeptMap>,
    cluster: Arc<SetOnce<Arc<Cluster>>>,
    busy_poll: BusyPoll,
}

impl ClusterService {
    pub fn new(kept: Arc<KeptMap>, busy_poll: BusyPoll) -> Self {
        Self { kept, cluster: Arc::default(), busy_poll }
    }

    pub fn set_joined(&self, cluster: Arc<Cluster>) {
        assert!(self.cluster.set(cluster).is_ok(), "a process joins once");
    }
}

impl Service for ClusterService {
    fn handle(&self, to: MasterId, request: Request, payload: Bytes) -> BoxFuture<'static, Reply> {
        match request {
            Request::Write { .. } | Request::Forward { .. } => self.busy_poll.on_traffic(),
            Request::Recall { caller } => {
                if let Some(caller) = caller {
                    self.kept.remember_caller(caller.address);
                    if let Some(cluster) = self.cluster.get() {
                        cluster.witnesses.on_call(caller);
                    }
                }
                let mut recollection = self.kept.recollection();
                if let Some(cluster) = self.cluster.get() {
                    // However many have called, a restore of the map must hear these.
                    recollection
                        .callers
                        .extend(cluster.witnesses.against(&cluster.directory.map()));
                }
                let json = serde_json::to_vec(&recollection).expect("it serializes");
                return std::future::ready((Response::Done, json.into())).boxed();
            }
            _ => {}
        }
        if let Some(cluster) = self.cluster.get() {
            return cluster.clone().handle(to, request, payload).boxed();
        }
        let cluster = self.cluster.clone();
        async move {
            match tokio::time::timeout(JOIN_LIMIT, cluster.wait()).await {
                Ok(cluster) => cluster.clone().handle(to, request, payload).await,
                Err(_) => (Response::Refused("the node is starting".into()), Bytes::new()),
            }
        }
        .boxed()
    }
}

impl Cluster {
    /// Ends early when the member dies, or the way to it changes.
    pub(super) async fn call(
        &self,
        to: MasterId,
        request: Request,
        payload: Bytes,
        limit: Duration,
    ) -> Result<Reply, CallError> {
        let detour = |detours: &Detours| detours.get(&to).copied().flatten();
        let (map, via) = (self.directory.map(), self.detours.read(detour));
        let first = map
            .member(via.unwrap_or(to))
            .filter(|first| map.is_alive(first.id) && map.is_alive(to));
        let call = self.transport.call(
            first.ok_or(CallError::NotSent)?.peer(),
            to,
            request.lane(),
            request,
            payload,
            limit,
        );
        tokio::select! {
            biased;
            reply = call => reply,
            () = self.detours.until(|detours| detour(detours) != via) => Err(CallError::Unanswered),
        }
    }

    pub(super) async fn ask_member(
        &self,
        to: MasterId,
        request: Request,
    ) -> Result<Reply, CallError> {
        self.call(to, request, Bytes::new(), CALL_LIMIT).await
    }

    /// For a caller that cannot reach `to` itself.
    async fn pass_on(&self, to: MasterId, request: Request, payload: Bytes) -> Reply {
        let map = self.directory.map();
        let is_elsewhere = map
            .member(to)
            .filter(|member| map.is_alive(to) && member.peer_address != self.options.advertise);
        let reply = match is_elsewhere {
            Some(member) => {
                self.transport
                    .call(member.peer(), to, request.lane(), request, payload, CALL_LIMIT)
                    .await
            }
            None => Err(CallError::NotSent),
        };
        reply.unwrap_or_else(|error| match error {
            CallError::NotSent => (
                Response::Refused(format!("member {to} cannot be reached from here")),
                Bytes::new(),
            ),
            CallError::Unanswered => (Response::Failed(Failure::OutcomeUnknown), Bytes::new()),
        })
    }

    async fn handle(self: Arc<Self>, to: MasterId, request: Request, payload: Bytes) -> Reply {
        let (here, backup) = (self.master(), &self.backup);
        let deadline =
            |patience_ms: u32| Instant::now() + Duration::from_millis(patience_ms.into());
        let response = match request {
            _ if to != here.id => return self.pass_on(to, request, payload).await,
            Request::Ping { master, revision } if backup.grant(master) => {
                return self.pong(&here, master, revision);
            }
            Request::Ping { .. } => Response::Fenced,
            Request::Recall { .. } => unreachable!("the service answers it"),
            Request::Write { master, write } => backup.write(master, write, payload).await,
            Request::Sync { master, replica } => backup.sync(master, replica).await,
            Request::Prune { master, keep } => backup.prune(master, keep).await,
            Request::Fence { master } => Response::Inventory {
                inventory: backup.fence(master).await,
                floor: here.tickets.floor(),
                least_end: self.progress.least_end(master),
            },
            Request::Fetch { master, of, part } => return backup.fetch(master, of, part).await,
            Request::Lookup { master, among, hashes } => {
                return backup.look_up(master, among, hashes).await;
            }
            Request::Extend { master, replica, offset, then } => {
                backup.extend(master, replica, offset, payload, then).await
            }
            Request::Borrow { slots, revision, loan } => {
                return self.lend(&here, slots, revision, loan).await;
            }
            Request::Spill(id) => {
                return reply(self.tier.archive.put(id, payload).await.map(|()| Bytes::new()));
            }
            Request::ReadSpilled { id, entry } => {
                let part = Part { id, entry: entry.map(|(start, end)| start..end) };
                return reply(self.tier.archive.read(part).await);
            }
            Request::Census => return self.census(&here).await,
            Request::Measure => Response::Sizes(measure(&here).await),
            Request::Forward { router, .. } if self.directory.map().is_dead(router) => {
                Response::Refused("the router is presumed dead".into())
            }
            Request::Forward { mut commands, router, tickets, floor, room, patience_ms }
                if commands.iter().all(|command| is_valid(command, &payload)) =>
            {
                Command::hash_all(&mut commands, &payload, here.store.index.seed());
                if !tickets.is_empty() {
                    here.store.raise_floor(router.0, floor);
                }
                let tickets = Tickets { router: router.0, numbers: &tickets };
                return self
                    .serve(
                        &here,
                        &commands,
                        (&payload, tickets),
                        room as usize,
                        deadline(patience_ms),
                    )
                    .await;
            }
            Request::Forward { .. } => Response::Refused("a command is malformed".into()),
            Request::Flush { flush, slots, patience_ms } => {
                self.flush_here(&here, &flush, &slots, deadline(patience_ms)).await
            }
            Request::Walk { query, slots, patience_ms } => {
                self.walk_here(&here, query, slots, deadline(patience_ms)).await
            }
        };
        (response, Bytes::new())
    }

    /// The map goes along to a member that is behind, which may be cut off from the metadata store.
    fn pong(&self, here: &Master, asker: MasterId, their_revision: u64) -> Reply {
        let mut health = self.health(here);
        let known = self.directory.revision();
        health.map = known.map.version();
        health.lost_replicas = self.backup.lost_replicas(asker);
        (
            Response::Pong(Box::new(health)),
            if known.number > their_revision { known.encoded } else { Bytes::new() },
        )
    }
}

fn is_valid(command: &Command, payload: &[u8]) -> bool {
    command.key.len as usize <= MAX_KEY_LEN
        && command.key.end().max(command.value.end()) <= payload.len()
}
