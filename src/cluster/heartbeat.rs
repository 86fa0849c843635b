//! Pings the other members. Answers renew this master's lease; silence starts a failover.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::MissedTickBehavior;

use super::Cluster;
use super::detector::Detector;
use super::directory::Revision;
use super::map::{ClusterMap, Standing};
use super::master::Master;
use crate::transport::{Lane, MasterId, Peer, Phase, Reply, Request, Response};

impl Cluster {
    pub(super) async fn heartbeat(&self, master: &Master) {
        let timeout = self.options.failure_timeout;
        let ids = |peers: &[Peer]| peers.iter().map(|peer| peer.id).collect::<Vec<_>>();
        let mut known = self.directory.revision();
        let mut peers = self.adopt_map(master, &known.map);
        let mut detector =
            Detector::new(timeout, &ids(&peers), self.cold_start_grace, self.clock.monotonic());
        let mut ticks = tokio::time::interval(Detector::interval(timeout));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut pings, mut pinged, mut verdict) = (FuturesUnordered::new(), BTreeSet::new(), None);
        loop {
            tokio::select! {
                biased;
                Some((id, sent_at, reply)) = pings.next() => {
                    pinged.remove(&id);
                    if self.on_answer(master, &mut detector, (id, sent_at), reply) {
                        self.choose_backups(master, &known, &detector);
                        master.replication.on_granted(id, sent_at);
                    }
                }
                () = self.directory.changed(known.number) => {
                    known = self.directory.revision();
                    peers = self.adopt_map(master, &known.map);
                    detector.set_members(&ids(&peers), self.clock.monotonic());
                    self.choose_backups(master, &known, &detector);
                    // New members are not kept waiting for the next round.
                    let new = peers.iter().filter(|peer| !detector.is_fit(peer.id) && pinged.insert(peer.id));
                    pings.extend(new.map(|&peer| self.ping(master, peer)));
                }
                Some(()) = OptionFuture::from(verdict.as_mut()) => verdict = None,
                _ = ticks.tick() => {
                    pings.extend(peers.iter().filter(|peer| pinged.insert(peer.id)).map(|&peer| self.ping(master, peer)));
                    detector.tick(self.clock.monotonic());
                    self.choose_backups(master, &known, &detector);
                    self.on_tick(master, &known.map, &detector);
                    let dead = detector.verdict();
                    if !dead.is_empty() && verdict.is_none() && *self.phase.lock() != Phase::Drained {
                        verdict = Some(self.mark_dead(master.id, dead).boxed());
                    }
                }
            }
        }
    }

    /// Says whether the member has become fit as a backup.
    fn on_answer(
        &self,
        master: &Master,
        detector: &mut Detector,
        (id, sent_at): (MasterId, Duration),
        reply: Option<Reply>,
    ) -> bool {
        match reply {
            Some((Response::Pong(mut health), map)) => {
                if self.directory.hear(health.map, &map).is_err() {
                    // The same ids may mean other members there, so it counts as silent.
                    return false;
                }
                self.absentees.on_heard(id);
                self.progress.record(id, health.progress);
                master.replication.on_lost(std::mem::take(&mut health.lost_replicas));
                master.store.raise_floor(id.0, health.floor);
                master.replication.on_granted(id, sent_at);
                if health.phase != Phase::Serving {
                    master.set_backup_leaving(true);
                }
                let fit = detector.on_heard(id, health.misses.clone(), self.clock.monotonic());
                self.healths.lock().insert(id, *health);
                fit
            }
            Some((Response::Fenced, _)) => {
                master.replication.deposed.cancel();
                false
            }
            _ => false,
        }
    }

    fn on_tick(&self, master: &Master, map: &ClusterMap, detector: &Detector) {
        *self.misses.lock() = detector.misses();
        self.detours.set_if(detector.detours(), |new, old| new != old);
        master.store.raise_floor(master.id.0, master.tickets.floor());
        master.withholds.store(self.must_withhold(map), Relaxed);
        if !self.has_been_ready.load(Relaxed) {
            // The node becomes ready at the first moment that allows it, whether or not anyone asks.
            self.not_ready();
        }
        let healths = self.healths.lock();
        master.set_backup_leaving(
            healths.iter().any(|(&id, health)| health.phase != Phase::Serving && map.is_alive(id)),
        );
    }

    fn choose_backups(&self, master: &Master, known: &Revision, detector: &Detector) {
        let fit = known.map.alive().filter(|member| detector.is_fit(member.id));
        let backups =
            known.map.backups(master.id, fit, (self.options.min_replicas, self.options.replicas));
        master.replication.set_backups(backups.iter().map(|member| member.peer()).collect());
        master.backups_chosen_at.store(known.number, Relaxed);
    }

    /// Acts on a new map, and returns the other live members.
    fn adopt_map(&self, master: &Master, map: &ClusterMap) -> Vec<Peer> {
        if !map.alive().any(|member| member.id == master.id && member.name == self.options.name) {
            master.replication.deposed.cancel();
        }
        let peers: Vec<_> = map
            .alive()
            .filter(|member| member.id != master.id)
            .map(|member| member.peer())
            .collect();
        let is_whole = map.members.iter().all(|member| member.standing == Standing::Up);
        master.replication.set_at_leisure(is_whole && map.alive().any(|member| member.draining));
        self.backup.observe(map.alive().map(|member| member.id).collect(), map.next_master);
        self.transport.set_members(master.id, &peers);
        // A dead master's last health tells its successors how much there is to load.
        self.healths.lock().retain(|&id, _| !map.is_recovered(id));
        self.progress.observe(map);
        let dead = master.store.floors().into_iter().filter(|&(id, _)| map.is_dead(MasterId(id)));
        dead.for_each(|(id, _)| master.store.raise_floor(id, u64::MAX));
        peers
    }

    pub(super) async fn ping(
        &self,
        master: &Master,
        peer: Peer,
    ) -> (MasterId, Duration, Option<Reply>) {
        let request =
            Request::Ping { master: master.id, revision: self.directory.revision().number };
        let sent_at = self.clock.monotonic();
        let call = self.transport.call(
            peer,
            peer.id,
            Lane::Control,
            request,
            Bytes::new(),
            self.options.failure_timeout,
        );
        (peer.id, sent_at, call.await.ok())
    }

    async fn mark_dead(&self, judge: MasterId, silent: Vec<MasterId>) {
        let marked = self.directory.update(|map| {
            // The store may have taken long to answer.
            let is_missed = |id: &&MasterId| self.misses.lock().contains(id);
            let silent = if map.is_alive(judge) { &silent[..] } else { &[] };
            let witnesses = self.witnesses.against(map);
            let mark = |&id| {
                let member =
                    map.alive_mut(id).filter(|it| !witnesses.contains(&it.peer_address))?;
                member.standing = Standing::Dead;
                Some(member.name.clone())
            };
            silent.iter().filter(is_missed).filter_map(mark).collect::<Vec<_>>()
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
