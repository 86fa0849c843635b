//! The cluster map: who the members are, who serves each slot, and which logs hold its data.
//!
//! It is one record in the metadata store, so each change to it is one compare-and-swap.

mod balance;
mod lineage;
mod stored;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::index::{SLOTS, Seed, Slot, SlotSet};
use crate::log::SegmentId;
use crate::transport::{End, MasterId, Peer};
use lineage::Lineage;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// A backup and a router, whose first head is not yet replicated.
    Joining,
    Up,
    /// For good: the node can only come back as a new member.
    Dead,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: MasterId,
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    pub peer_address: SocketAddr,
    pub client_address: SocketAddr,
    pub standing: Standing,
    /// It is giving up its slots and replicas.
    #[serde(default)]
    pub draining: bool,
    /// Open replicas of its log with a lower epoch are stale.
    pub epoch: u64,
    /// How long it may serve reads after a backup's grant.
    pub lease_ms: u64,
    /// Where its log ends, once it is dead. Its first successor fixes that, so that every recovery sees the same writes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end: Option<End>,
    /// The operator accepts the loss of this dead master's newest writes.
    pub salvage: bool,
}

impl Member {
    pub fn peer(&self) -> Peer {
        Peer { id: self.id, address: self.peer_address }
    }

    pub fn takes_slots(&self) -> bool {
        self.standing == Standing::Up && !self.draining
    }
}

/// A log's part in a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    pub log: MasterId,
    /// Lower segments have only what is left from an earlier ownership.
    pub since: SegmentId,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// None until the cluster is founded.
    pub master: Option<MasterId>,
    /// The master is alive, and answers for the slot. Its log is then the last of `logs`.
    pub serving: bool,
    /// Together they hold the slot's data. Oldest first.
    pub logs: Arc<[Tenure]>,
}

impl Placement {
    /// Of a master that has all of the slot's data in its own log.
    pub fn settled(tenure: Tenure) -> Self {
        Self { master: Some(tenure.log), serving: true, logs: [tenure].into() }
    }

    pub fn is_settled(&self) -> bool {
        self.serving && self.logs.len() == 1
    }

    pub fn tenure(&self, log: MasterId) -> Option<Tenure> {
        self.logs.iter().copied().find(|tenure| tenure.log == log)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    /// Seeds the hash of keys. It is drawn at random, and is also the cluster's id.
    pub seed: Seed,
    #[serde(default)]
    lineage: Lineage,
    pub initial_nodes: usize,
    pub next_master: u64,
    /// By rising id.
    pub members: Vec<Member>,
    #[serde(with = "stored")]
    pub slots: Vec<Placement>,
}

impl ClusterMap {
    pub fn new(seed: Seed, initial_nodes: usize) -> Self {
        Self {
            seed,
            lineage: Lineage::default(),
            initial_nodes,
            next_master: 1,
            members: Vec::new(),
            slots: vec![Placement::default(); SLOTS],
        }
    }

    pub fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("a map always serializes").into()
    }

    pub fn decode(json: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(json)
    }

    /// Whether the slots have been given out. Until then the cluster has no data.
    pub fn is_founded(&self) -> bool {
        self.slots[0].master.is_some()
    }

    /// A number that rises whenever the set of live members changes.
    pub fn joins_and_deaths(&self) -> u64 {
        2 * self.next_master - self.alive().count() as u64
    }

    /// The slots that still need a dead master's log. That log's replicas are not copied anew.
    pub fn recovering_slots(&self) -> SlotSet {
        self.slots_where(|slot| slot.logs.iter().any(|tenure| self.is_dead(tenure.log)))
    }

    pub fn member(&self, id: MasterId) -> Option<&Member> {
        let at = self.members.binary_search_by_key(&id, |member| member.id).ok()?;
        Some(&self.members[at])
    }

    pub fn member_mut(&mut self, id: MasterId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    /// A dead member can change nothing, its own epoch least of all.
    pub fn alive_mut(&mut self, id: MasterId) -> Option<&mut Member> {
        self.member_mut(id).filter(|member| member.standing != Standing::Dead)
    }

    pub fn alive(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.standing != Standing::Dead)
    }

    pub fn is_alive(&self, id: MasterId) -> bool {
        self.member(id).is_some_and(|member| member.standing != Standing::Dead)
    }

    /// Neither alive, nor so new that this map lacks it.
    pub fn is_dead(&self, id: MasterId) -> bool {
        id.0 < self.next_master && !self.is_alive(id)
    }

    /// Each run of slots with one placement, and its length.
    pub fn runs(&self) -> impl Iterator<Item = (&Placement, usize)> {
        stored::runs(&self.slots)
    }

    pub fn needs_log(&self, id: MasterId) -> bool {
        self.runs().any(|(slot, _)| slot.tenure(id).is_some())
    }

    /// Whether the master is dead and no slot needs its log any more.
    pub fn is_recovered(&self, id: MasterId) -> bool {
        self.is_dead(id) && !self.needs_log(id)
    }

    #[inline]
    pub fn server(&self, slot: Slot) -> Option<MasterId> {
        let placement = &self.slots[slot.index()];
        placement.master.filter(|_| placement.serving)
    }

    pub fn is_settled_on(&self, slot: Slot, master: MasterId) -> bool {
        self.server(slot) == Some(master) && self.slots[slot.index()].is_settled()
    }

    /// Whether no slot is being recovered or migrated.
    pub fn is_settled(&self) -> bool {
        self.runs().all(|(slot, _)| slot.is_settled())
    }

    pub fn slots_where(&self, matches: impl Fn(&Placement) -> bool) -> SlotSet {
        let (mut slots, mut end) = (SlotSet::default(), 0);
        for (placement, len) in self.runs() {
            end += len as u16;
            if matches(placement) {
                (end - len as u16..end).for_each(|slot| slots.insert(Slot(slot)));
            }
        }
        slots
    }

    /// Adds a member, as the successor of any with its name.
    pub fn join(&mut self, mut member: Member) -> MasterId {
        for earlier in self.members.iter_mut().filter(|earlier| earlier.name == member.name) {
            earlier.standing = Standing::Dead;
        }
        member.id = MasterId(self.next_master);
        self.next_master += 1;
        self.members.push(member);
        MasterId(self.next_master - 1)
    }

    /// Draws the consequences of a change: slots without a live master get one, where there is one.
    pub fn settle(&mut self) {
        self.found();
        while let Some(orphans) = self.place_next_orphans() {
            self.spread(&orphans.0, &orphans.1);
        }
        // The last of each name stays, to be shown as down, unless it was drained.
        let has_left = |old: &Member| {
            old.standing == Standing::Dead
                && (old.draining
                    || self.members.iter().any(|new| new.name == old.name && new.id > old.id))
                && !self
                    .runs()
                    .any(|(slot, _)| slot.master == Some(old.id) || slot.tenure(old.id).is_some())
        };
        self.members = self.members.iter().filter(|old| !has_left(old)).cloned().collect();
    }

    fn found(&mut self) {
        let takers: Vec<_> = self.takers().collect();
        if !self.is_founded() && takers.len() >= self.initial_nodes {
            self.spread(&SlotSet::all(), &takers);
            for slot in &mut self.slots {
                let log = slot.master.expect("it was just given one");
                *slot = Placement::settled(Tenure { log, since: SegmentId::default() });
            }
        }
    }

    /// Some slots of a dead master that others can take, and who those are.
    fn place_next_orphans(&mut self) -> Option<(SlotSet, Vec<MasterId>)> {
        let orphaned = |slot: &&Placement| slot.master.is_some_and(|id| !self.is_alive(id));
        let placements: Vec<_> =
            self.runs().map(|(slot, _)| slot).filter(orphaned).cloned().collect();
        for placement in placements {
            let slots = self.slots_where(|slot| {
                slot.master == placement.master
                    && slot.logs.iter().map(|it| it.log).eq(placement.logs.iter().map(|it| it.log))
            });
            // A migration that never began to serve goes back.
            if let [Tenure { log, .. }] = *placement.logs
                && self.is_alive(log)
            {
                slots.iter().for_each(|slot| {
                    self.slots[slot.index()] = Placement::settled(self.slots[slot.index()].logs[0])
                });
                continue;
            }
            slots.iter().for_each(|slot| self.slots[slot.index()].serving = false);
            let heirs = self.heirs(&placement);
            if !heirs.is_empty() {
                return Some((slots, heirs));
            }
        }
        None
    }

    fn heirs(&self, placement: &Placement) -> Vec<MasterId> {
        let name = placement.master.and_then(|id| self.member(id)).map(|dead| &dead.name);
        // A master cannot load a slot from its own log.
        let able = || self.alive().filter(|member| placement.tenure(member.id).is_none());
        let pick = |is_fit: &dyn Fn(&Member) -> bool| -> Vec<_> {
            able().filter(|member| is_fit(member)).map(|member| member.id).collect()
        };
        // A node that is back gets its old slots, which are known to fit it.
        if able().any(|member| Some(&member.name) == name && !member.draining) {
            return pick(&|member| Some(&member.name) == name && member.standing == Standing::Up);
        }
        Some(pick(&Member::takes_slots))
            .filter(|heirs| !heirs.is_empty())
            .unwrap_or_else(|| pick(&|member| member.standing == Standing::Up))
    }
}
