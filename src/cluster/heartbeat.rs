//! Pings the other members. Answers renew this master's lease; silence starts a failover.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::MissedTickBehavior;

use super::Cluster;
use super::detector::Detector;
use super::map::Standing;
use super::master::Master;
use crate::transport::{Lane, MasterId, Peer, Phase, Request, Response};

impl Cluster {
    pub(super) async fn heartbeat(&self, master: &Master) {
        let timeout = self.options.failure_timeout;
        let ids = |peers: &[Peer]| peers.iter().map(|peer| peer.id).collect::<Vec<_>>();
        let mut changes = self.directory.subscribe();
        let mut peers = self.adopt_map(master);
        let mut detector = Detector::new(
            timeout,
            &ids(&peers),
            self.options.cold_start_wait,
            self.clock.monotonic(),
        );
        let mut ticks = tokio::time::interval(Detector::interval(timeout));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut pings, mut pinged, mut verdict) = (FuturesUnordered::new(), BTreeSet::new(), None);
        loop {
            tokio::select! {
                biased;
                Some((id, sent_at, response)) = pings.next() => {
                    pinged.remove(&id);
                    match response {
                        Some(Response::Pong(health)) => {
                            detector.on_heard(id, self.clock.monotonic());
                            let mut healths = self.healths.lock();
                            healths.insert(id, health);
                            master.set_backup_leaving(healths.values().any(|health| health.phase != Phase::Serving));
                            drop(healths);
                            // A member that has never answered would only hold up the head.
                            master.replication.set_backups(peers.iter().copied().filter(|peer| detector.has_heard(peer.id)).collect());
                            master.replication.on_granted(id, sent_at);
                        }
                        Some(Response::Fenced) => master.replication.deposed.cancel(),
                        _ => {}
                    }
                }
                _ = changes.changed() => {
                    peers = self.adopt_map(master);
                    detector.set_members(&ids(&peers), self.clock.monotonic());
                    master.replication.set_backups(peers.iter().copied().filter(|peer| detector.has_heard(peer.id)).collect());
                    // New members are not kept waiting for the next round.
                    let new = peers.iter().filter(|peer| !detector.has_heard(peer.id) && pinged.insert(peer.id));
                    pings.extend(new.map(|&peer| self.ping(master, peer)));
                }
                Some(()) = OptionFuture::from(verdict.as_mut()) => verdict = None,
                _ = ticks.tick() => {
                    pings.extend(peers.iter().filter(|peer| pinged.insert(peer.id)).map(|&peer| self.ping(master, peer)));
                    let silent = detector.tick(self.clock.monotonic());
                    if !silent.is_empty() && verdict.is_none() && *self.phase.lock() != Phase::Drained {
                        verdict = Some(self.mark_dead(master.id, silent).boxed());
                    }
                }
            }
        }
    }

    /// Acts on the latest map, and returns the other live members.
    fn adopt_map(&self, master: &Master) -> Vec<Peer> {
        let map = self.directory.map();
        if !map.is_alive(master.id) {
            master.replication.deposed.cancel();
        }
        let peers: Vec<_> = map
            .alive()
            .filter(|member| member.id != master.id)
            .map(|member| member.peer())
            .collect();
        self.backup.observe(map.alive().map(|member| member.id).collect(), map.next_master);
        self.transport.set_members(master.id, &peers);
        self.healths.lock().retain(|&id, _| map.is_alive(id));
        peers
    }

    async fn ping(&self, master: &Master, peer: Peer) -> (MasterId, Duration, Option<Response>) {
        let (request, sent_at) = (Request::Ping { master: master.id }, self.clock.monotonic());
        let reply = self
            .transport
            .call(peer, Lane::Control, request, Bytes::new(), self.options.failure_timeout)
            .await;
        (peer.id, sent_at, reply.ok().map(|(response, _)| response))
    }

    async fn mark_dead(&self, judge: MasterId, silent: Vec<MasterId>) {
        let marked = self.directory.update(|map| {
            let silent = if map.is_alive(judge) { &silent[..] } else { &[] };
            let mark = |&id| {
                let member = map.alive_mut(id)?;
                member.standing = Standing::Dead;
                Some(member.name.clone())
            };
            silent.iter().filter_map(mark).collect::<Vec<_>>()
        });
        match marked.await {
            Ok(names) => names.iter().for_each(|name| {
                tracing::warn!("{name} does not answer; its slots are being recovered")
            }),
            Err(error) => {
                tracing::warn!("a failover waits for the metadata store: {error:#}");
                tokio::time::sleep(self.options.failure_timeout).await;
            }
        }
    }
}
