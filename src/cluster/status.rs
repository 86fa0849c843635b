//! The cluster as this node sees it, for `stats cluster` and `ramlog cluster status`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::directory::Revision;
use super::map::{Member, Placement, Standing};
use super::master::Master;
use crate::index::SLOTS;
use crate::sys::{Distribution, Latencies};
use crate::transport::{Health, MasterId};

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// The node that answers.
    pub node: String,
    /// `ok`; `degraded` if data lacks replicas; `unavailable` if some of it cannot be served.
    pub state: String,
    pub replicas: usize,
    pub nodes_up: usize,
    pub slots: usize,
    pub slots_unavailable: usize,
    /// Being recovered or migrated, whether served or not.
    #[serde(default)]
    pub slots_moving: usize,
    pub under_replicated_segments: u64,
    pub members: Vec<MemberStatus>,
    /// What keeps slots from coming to the node that answers.
    pub problems: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberStatus {
    pub name: String,
    pub incarnation: u64,
    pub address: SocketAddr,
    pub zone: Option<String>,
    /// `joining`, `up`, `draining`, `drained` or `down`.
    pub state: String,
    /// Those that it serves.
    pub slots: usize,
    /// Those that it has yet to load all of.
    pub slots_recovering: usize,
    pub items: u64,
    pub bytes: u64,
    pub room_bytes: u64,
    pub limit_maxbytes: u64,
    pub under_replicated_segments: u64,
}

/// Neighbouring slots that are placed alike.
#[derive(Serialize)]
pub struct SlotRun {
    len: usize,
    master: Option<String>,
    served: bool,
    /// `settled`, `recovering` or `migrating`.
    state: &'static str,
}

/// What this node knows at one moment.
struct View {
    known: Revision,
    /// Of live members.
    healths: BTreeMap<MasterId, Health>,
    /// Alive in the map, but heard by nobody here.
    silent: Vec<MasterId>,
}

impl View {
    fn is_there(&self, id: MasterId) -> bool {
        self.known.map.is_alive(id) && !self.silent.contains(&id)
    }

    fn count(&self, matches: impl Fn(&Placement) -> bool) -> usize {
        self.known.map.runs().filter(|(slot, _)| matches(slot)).map(|(_, len)| len).sum()
    }

    /// Whether no slot needs the member, and every master has done without its replicas.
    fn is_drained(&self, id: MasterId) -> bool {
        let is_done = |member: &Member| {
            let health = self.healths.get(&member.id).filter(|_| self.is_there(member.id));
            health.is_some_and(|health| health.revision >= self.known.number && !health.rebuilding)
        };
        // A dead master's replicas are not copied anew, so they must not be needed either.
        self.count(|slot| slot.master == Some(id) || !slot.is_settled()) == 0
            && self.known.map.alive().all(is_done)
    }

    fn describe(&self, member: &Member) -> MemberStatus {
        let is_there = self.is_there(member.id);
        let health = self.healths.get(&member.id).filter(|_| is_there).cloned().unwrap_or_default();
        let is_own = |slot: &Placement| is_there && slot.master == Some(member.id);
        let state = match member.standing {
            _ if !is_there => "down",
            Standing::Joining => "joining",
            _ if !member.draining => "up",
            _ if self.is_drained(member.id) => "drained",
            _ => "draining",
        };
        MemberStatus {
            name: member.name.clone(),
            incarnation: member.id.0,
            address: member.client_address,
            zone: member.zone.clone(),
            state: state.into(),
            slots: self.count(|slot| is_own(slot) && slot.serving),
            slots_recovering: self.count(|slot| is_own(slot) && !slot.is_settled()),
            items: health.items,
            bytes: health.item_bytes,
            room_bytes: health.room_bytes,
            limit_maxbytes: health.memory_bytes,
            under_replicated_segments: health.under_replicated_segments,
        }
    }

    /// Names the node whose death would leave the others most short of room, if any would.
    fn warning(&self) -> Option<String> {
        let map = &self.known.map;
        let health = |id| self.healths.get(&id).filter(|_| self.is_there(id));
        let room: u64 = map.takers().filter_map(health).map(|health| health.room_bytes).sum();
        let shortfall = |member: &'_ Member| {
            let health = health(member.id).filter(|health| health.items > 0)?;
            let others = room - if member.takes_slots() { health.room_bytes } else { 0 };
            (health.used_bytes > others).then(|| {
                (health.used_bytes - others, member.name.clone(), health.used_bytes, others)
            })
        };
        let (_, name, used, room) = map.alive().filter_map(shortfall).max()?;
        let [used, room] = [used, room].map(|bytes| bytes as f64 / f64::from(1 << 20));
        Some(format!(
            "if {name} died, the survivors could not hold its data: it has {used:.1} MB, and they have room for {room:.1} MB"
        ))
    }
}

impl Cluster {
    pub(super) fn health(&self, master: &Master) -> Health {
        let (store, revision) = (&master.store, self.directory.number());
        let findings = *self.findings.lock();
        // Until they are counted again, spilled segments may have lost copies with a member.
        let is_uncounted = findings.revision < revision;
        let short = findings.short.max((is_uncounted && store.spilled.stubs() > 0).into());
        Health {
            revision,
            misses: self.misses.lock().clone(),
            floor: master.tickets.floor(),
            rebuilding: master.backups_chosen_at.load(Relaxed) < revision
                || master.replication.is_rebuilding()
                || is_uncounted
                || short > 0,
            used_bytes: store.used_or_promised() as u64,
            largest_collection_bytes: store.largest_collection() as u64,
            items: store.index.len() as u64,
            item_bytes: store.item_bytes() as u64,
            room_bytes: store.room() as u64,
            memory_bytes: store.log.geometry().memory() as u64,
            under_replicated_segments: (master.replication.under_replicated() + short) as u64,
            phase: *self.phase.lock(),
        }
    }

    pub fn recoveries(&self) -> u64 {
        self.recoveries.load(Relaxed)
    }

    pub fn migrations(&self) -> u64 {
        self.migrations.load(Relaxed)
    }

    /// Of this backup's syncs, and of this master's appends.
    pub fn latencies(&self) -> (Distribution, Distribution) {
        (
            Latencies::sum([&self.backup.syncs]),
            Latencies::sum([&self.master().replication.round_trips]),
        )
    }

    pub fn slot_runs(&self) -> Vec<SlotRun> {
        let map = self.directory.map();
        let describe = |(slot, len): (&Placement, usize)| SlotRun {
            len,
            master: slot.master.and_then(|id| map.member(id)).map(|member| member.name.clone()),
            served: slot.serving,
            state: match slot.logs.iter().any(|tenure| map.is_dead(tenure.log)) {
                true => "recovering",
                false if slot.is_settled() => "settled",
                false => "migrating",
            },
        };
        map.runs().map(describe).collect()
    }

    pub fn status(&self) -> Status {
        let (known, master, mut healths) =
            (self.directory.revision(), self.master(), self.healths.lock().clone());
        healths.insert(master.id, self.health(&master));
        let silent = self.detours.read(|detours| {
            detours.iter().filter(|(_, via)| via.is_none()).map(|(&id, _)| id).collect()
        });
        let view = View { known, healths, silent };
        let all = &view.known.map.members;
        let is_latest =
            |old: &&Member| all.iter().all(|new| new.name != old.name || new.id <= old.id);
        let mut members: Vec<_> =
            all.iter().filter(is_latest).map(|member| view.describe(member)).collect();
        members.sort_by_key(|member| member.address);

        let nodes_up =
            members.iter().filter(|member| !["down", "joining"].contains(&&*member.state)).count();
        let slots_unavailable = SLOTS - members.iter().map(|member| member.slots).sum::<usize>();
        let under_replicated_segments =
            members.iter().map(|member| member.under_replicated_segments).sum();
        let state = if slots_unavailable > 0 || nodes_up <= self.options.min_replicas {
            "unavailable"
        } else if under_replicated_segments > 0 || nodes_up <= self.options.replicas {
            "degraded"
        } else {
            "ok"
        };
        Status {
            node: self.options.name.clone(),
            state: state.into(),
            replicas: self.options.replicas,
            nodes_up,
            slots: SLOTS,
            slots_unavailable,
            slots_moving: view.count(|slot| slot.master.is_some() && !slot.is_settled()),
            under_replicated_segments,
            members,
            problems: self.setbacks.lock().values().cloned().collect(),
            warnings: view.warning().into_iter().collect(),
        }
    }
}
