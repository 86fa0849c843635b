//! The cluster as this node sees it, for `stats cluster` and `ramlog cluster status`.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::health::View;
use super::map::{Member, Placement, Standing};
use crate::index::SLOTS;
use crate::sys::{Distribution, Latencies};
use crate::transport::{MasterId, StoreFault, Trouble};

#[derive(Serialize, Deserialize)]
pub struct Status {
    /// The node that answers.
    pub node: String,
    /// `ok` if the next failure would be survived, `unavailable` if some data cannot be served, and
    /// else `degraded`.
    pub state: String,
    /// `ok`, or one word for what is wrong with it.
    #[serde(default)]
    pub metadata_store: String,
    pub replicas: usize,
    pub nodes_up: usize,
    pub slots: usize,
    pub slots_unavailable: usize,
    /// Being recovered or migrated, whether served or not.
    #[serde(default)]
    pub slots_moving: usize,
    pub under_replicated_segments: u64,
    pub members: Vec<MemberStatus>,
    /// Why the state is not `ok`. They are the same on every node.
    #[serde(default)]
    pub causes: Vec<Trouble>,
    /// The causes as sentences, and then why the node that answers takes no more slots, if so.
    pub problems: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// How many nodes ask less of their clients than others do.
    #[serde(default)]
    pub open_nodes: usize,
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

impl View<'_> {
    /// Whether no slot needs the member, and every master has done without its replicas.
    fn is_drained(&self, id: MasterId) -> bool {
        let is_done = |member: &Member| {
            let health = self.health(member.id);
            health
                .is_some_and(|health| health.map.counter >= self.known.number && !health.rebuilding)
        };
        // A dead master's replicas are not copied anew, so they must not be needed either.
        self.count_slots(|slot| slot.master == Some(id) || !slot.is_settled()) == 0
            && self.known.map.alive().all(is_done)
    }

    fn describe(&self, member: &Member) -> MemberStatus {
        let is_there = self.is_there(member.id);
        let health = self.health(member.id).cloned().unwrap_or_default();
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
            slots: self.count_slots(|slot| is_own(slot) && slot.serving),
            slots_recovering: self.count_slots(|slot| is_own(slot) && !slot.is_settled()),
            items: health.items,
            bytes: health.item_bytes,
            room_bytes: health.room_bytes,
            limit_maxbytes: health.memory_bytes,
            under_replicated_segments: health.under_replicated_segments,
        }
    }
}

impl Cluster {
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

    fn view(&self) -> View<'_> {
        let known = self.directory.revision();
        let master = self.master();
        let mut healths = self.healths.lock().clone();
        healths.insert(master.id, self.health(&master));
        let mut detours = self.detours.read(Clone::clone);
        detours.retain(|&id, _| known.map.is_alive(id));
        let silent = detours.iter().filter(|(_, via)| via.is_none()).map(|(&id, _)| id).collect();
        let unheard = detours.into_keys().collect();
        View { options: &self.options, known, healths, unheard, silent }
    }

    /// Why this node should get no clients, if it should not.
    pub fn not_ready(&self) -> Option<String> {
        let view = self.view();
        let own = view.known.map.member(self.master().id);
        match own.filter(|own| own.standing == Standing::Up) {
            _ if view.is_unavailable() => Some("some slots are not served".into()),
            None => Some("the node has not joined the cluster".into()),
            Some(own) if own.draining => Some("the node is being drained".into()),
            Some(_) if self.has_been_ready.load(Relaxed) => None,
            // Whoever replaces nodes one by one takes readiness as leave to stop the next.
            Some(own) => match view.reason_to_wait(own.id) {
                Some(trouble) => {
                    Some(format!("it is not yet safe to stop another node: {trouble}"))
                }
                None => {
                    self.has_been_ready.store(true, Relaxed);
                    None
                }
            },
        }
    }

    pub fn status(&self) -> Status {
        let view = self.view();
        let all = &view.known.map.members;
        let is_latest =
            |old: &&Member| all.iter().all(|new| new.name != old.name || new.id <= old.id);
        let mut members: Vec<_> =
            all.iter().filter(is_latest).map(|member| view.describe(member)).collect();
        members.sort_by_key(|member| member.address);

        let causes = view.troubles();
        let state = if view.is_unavailable() {
            "unavailable"
        } else if causes.is_empty() {
            "ok"
        } else {
            "degraded"
        };
        let mut problems: Vec<_> = causes.iter().map(Trouble::to_string).collect();
        problems.extend(self.no_room.lock().clone());
        let open_nodes = view.open_nodes();
        Status {
            node: self.options.name.clone(),
            state: state.into(),
            metadata_store: view.store_fault().map_or("ok", StoreFault::word).into(),
            replicas: self.options.replicas,
            nodes_up: view.nodes_up(),
            slots: SLOTS,
            slots_unavailable: view.unserved_slots(),
            slots_moving: view.count_slots(|slot| slot.master.is_some() && !slot.is_settled()),
            under_replicated_segments: members.iter().map(|it| it.under_replicated_segments).sum(),
            members,
            causes,
            problems,
            open_nodes: open_nodes.len(),
            warnings: view.lack_of_room().into_iter().chain(open_nodes).collect(),
        }
    }
}
