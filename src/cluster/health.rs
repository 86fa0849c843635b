//! Whether the cluster would survive its next failure, and if not, why. No I/O.
//!
//! This is the one computation behind `cluster status`, `stats cluster`, `/readyz`, the status page
//! and the metrics. Its inputs are the map and what each member last said of itself in a heartbeat.
//! A member reports there all that only it can see, so every node arrives at the same causes.

use std::collections::{BTreeMap, BTreeSet};

use super::directory::Revision;
use super::map::{Member, Placement, Standing};
use crate::config::ClusterConfig;
use crate::index::SLOTS;
use crate::transport::{Cause, Guard, Health, MasterId, Phase, StoreFault, Trouble};

const WAIT: &str = "wait, and stop no node meanwhile";

impl Cause {
    pub const ALL: [Self; 10] = [
        Self::MetadataStore,
        Self::Disk,
        Self::TooFewNodes,
        Self::SilentNode,
        Self::StoppingNode,
        Self::UnrecordedEpoch,
        Self::StuckSlots,
        Self::UnservedSlots,
        Self::Recovery,
        Self::MissingReplicas,
    ];

    /// As in the status's JSON, and in the metrics' labels.
    pub fn name(self) -> String {
        let name = serde_json::to_value(self).expect("a cause always serializes");
        name.as_str().expect("a cause is a string").into()
    }
}

impl Trouble {
    pub fn new(cause: Cause, detail: String, remedy: &str) -> Self {
        Self { cause, detail, remedy: remedy.into() }
    }
}

impl Health {
    pub fn disk_trouble(&self) -> Option<&Trouble> {
        self.troubles.iter().find(|trouble| trouble.cause == Cause::Disk)
    }
}

impl std::fmt::Display for Trouble {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}; {}", self.detail, self.remedy)
    }
}

/// What one node knows at one moment.
pub struct View<'a> {
    pub options: &'a ClusterConfig,
    pub known: Revision,
    /// The latest of each member that this node has ever heard, and its own.
    pub healths: BTreeMap<MasterId, Health>,
    /// Alive in the map, but not answering this node. What they last said is out of date.
    pub unheard: Vec<MasterId>,
    /// Those of them that no other member hears either.
    pub silent: Vec<MasterId>,
}

impl View<'_> {
    pub fn is_there(&self, id: MasterId) -> bool {
        self.known.map.is_alive(id) && !self.silent.contains(&id)
    }

    pub fn health(&self, id: MasterId) -> Option<&Health> {
        self.healths.get(&id).filter(|_| self.is_there(id))
    }

    /// The members that answer this node, with what they say.
    fn reports(&self) -> impl Iterator<Item = (&Member, &Health)> {
        let heard = self.known.map.alive().filter(|member| !self.unheard.contains(&member.id));
        heard.filter_map(|member| Some((member, self.healths.get(&member.id)?)))
    }

    pub fn count_slots(&self, matches: impl Fn(&Placement) -> bool) -> usize {
        self.known.map.runs().filter(|(slot, _)| matches(slot)).map(|(_, len)| len).sum()
    }

    pub fn nodes_up(&self) -> usize {
        let is_up = |member: &&Member| member.standing == Standing::Up && self.is_there(member.id);
        self.known.map.alive().filter(is_up).count()
    }

    pub fn unserved_slots(&self) -> usize {
        let serves = |id| self.is_there(id) && !self.health(id).is_some_and(|it| it.withholds);
        SLOTS - self.count_slots(|slot| slot.serving && slot.master.is_some_and(serves))
    }

    pub fn is_unavailable(&self) -> bool {
        self.unserved_slots() > 0 || self.nodes_up() <= self.options.min_replicas
    }

    /// The worst that any member finds to be wrong with the metadata store.
    pub fn store_fault(&self) -> Option<StoreFault> {
        self.reports().filter_map(|(_, health)| health.store_fault).min()
    }

    /// Every reason why the cluster is not `ok`, in an order that is the same on all nodes.
    pub fn troubles(&self) -> Vec<Trouble> {
        let reported = self.reports().flat_map(|(_, health)| &health.troubles);
        let mut troubles: Vec<_> = reported.cloned().collect();
        troubles.extend(self.too_few_nodes());
        troubles.extend(self.stopping_nodes());
        troubles.extend(self.unserved());
        troubles.extend(self.recovery());
        troubles.extend(self.missing_replicas());
        troubles.sort();
        troubles.dedup();
        troubles
    }

    /// Why no node besides `own` may be stopped yet. It leaves out what only more nodes, or the other
    /// nodes' disks, would mend.
    pub fn reason_to_wait(&self, own: MasterId) -> Option<Trouble> {
        if let Some(trouble) = self.healths.get(&own).and_then(Health::disk_trouble) {
            return Some(trouble.clone());
        }
        let is_repairing = self.uncounted_members().next().is_some()
            || self.reports().any(|(_, health)| health.repairable_segments > 0);
        self.troubles().into_iter().find(|trouble| match trouble.cause {
            Cause::TooFewNodes | Cause::Disk => false,
            // While this node hears all the others, their own reports say whether that does harm.
            Cause::SilentNode => !self.unheard.is_empty(),
            Cause::MissingReplicas => is_repairing,
            _ => true,
        })
    }

    fn too_few_nodes(&self) -> Option<Trouble> {
        let up = self.known.map.takers().filter(|&id| self.is_there(id)).count();
        let replicas = self.options.replicas;
        let detail = format!(
            "only {up} nodes are up and not drained, but a master with {replicas} backups needs {}",
            replicas + 1
        );
        (up <= replicas).then(|| {
            Trouble::new(Cause::TooFewNodes, detail, "start the nodes that are down, or add one")
        })
    }

    /// A node answers heartbeats until the very end of a clean stop.
    fn stopping_nodes(&self) -> Option<Trouble> {
        let stopping = self.reports().filter(|(_, health)| health.phase != Phase::Serving);
        let names = names(stopping.map(|(member, _)| member));
        let detail = format!("these nodes are stopping: {names}");
        (!names.is_empty()).then(|| Trouble::new(Cause::StoppingNode, detail, WAIT))
    }

    fn unserved(&self) -> Option<Trouble> {
        let map = &self.known.map;
        if !map.is_founded() {
            let detail =
                format!("the cluster is founded only when {} nodes are up", map.initial_nodes);
            return Some(Trouble::new(Cause::UnservedSlots, detail, "start them"));
        }
        let count = self.unserved_slots();
        let detail = format!("{count} slots are not served");
        let remedy = "wait for a node to take them over, and mend any other cause";
        (count > 0).then(|| Trouble::new(Cause::UnservedSlots, detail, remedy))
    }

    fn recovery(&self) -> Option<Trouble> {
        let count = self.known.map.recovering_slots().len();
        let detail = format!("{count} slots still depend on the replicas of a dead master");
        (count > 0).then(|| Trouble::new(Cause::Recovery, detail, WAIT))
    }

    /// Those that have not counted their replicas since the members last changed.
    fn uncounted_members(&self) -> impl Iterator<Item = &Member> {
        let is_current = |health: &Health| health.counted_at >= self.known.members_changed_at;
        self.known.map.alive().filter(move |member| {
            !self.unheard.contains(&member.id)
                && !self.healths.get(&member.id).is_some_and(is_current)
        })
    }

    fn missing_replicas(&self) -> Option<Trouble> {
        let short = self.reports().filter(|(_, health)| health.under_replicated_segments > 0);
        let short = names(short.map(|(member, _)| member));
        let uncounted = names(self.uncounted_members());
        let detail = if !short.is_empty() {
            format!("segments of {short} have fewer than {} replicas", self.options.replicas)
        } else if !uncounted.is_empty() {
            format!("the replicas of {uncounted} have not been counted since the members changed")
        } else {
            return None;
        };
        let remedy =
            "stop no node until they are copied, which needs enough nodes with sound disks";
        Some(Trouble::new(Cause::MissingReplicas, detail, remedy))
    }

    /// One warning for each node that asks less of its clients than another. Any node serves any key,
    /// so the cluster is only as closed as its most open node.
    pub fn open_nodes(&self) -> Vec<String> {
        let asked_by_any: BTreeSet<_> =
            self.reports().flat_map(|(_, health)| demands(health.guard)).collect();
        let warn = |(member, health): (&Member, &Health)| {
            let lacking = Vec::from_iter(&asked_by_any - &demands(health.guard));
            (!lacking.is_empty()).then(|| {
                format!(
                    "{} is more open than other nodes: it serves every key without {}; give it their settings, and restart it",
                    member.name,
                    lacking.join(" or ")
                )
            })
        };
        self.reports().filter_map(warn).collect()
    }

    /// Names the node whose death would leave the others most short of room, if any would.
    pub fn lack_of_room(&self) -> Option<String> {
        let map = &self.known.map;
        let rooms = map.takers().filter_map(|id| self.health(id)).map(|health| health.room_bytes);
        let room: u64 = rooms.sum();
        let shortfall = |member: &'_ Member| {
            let health = self.health(member.id).filter(|health| health.items > 0)?;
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

/// What a node asks of its clients, in words.
fn demands(guard: Guard) -> BTreeSet<&'static str> {
    let all = [
        (guard.password, "a password"),
        (guard.tls, "TLS"),
        (guard.certificate, "a client certificate"),
    ];
    all.into_iter().filter(|(is_asked, _)| *is_asked).map(|(_, words)| words).collect()
}

fn names<'a>(members: impl Iterator<Item = &'a Member>) -> String {
    let mut names: Vec<_> = members.map(|member| &*member.name).collect();
    names.sort_unstable();
    names.join(", ")
}
