//! The cluster map: who the members are, and who serves or is to recover each slot.
//!
//! It is one record in the metadata store, so each change to it is one compare-and-swap.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::index::{SLOTS, Seed, Slot, SlotSet};
use crate::transport::{MasterId, Peer};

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
    pub peer_address: SocketAddr,
    pub client_address: SocketAddr,
    pub standing: Standing,
    /// Open replicas of its log with a lower epoch are stale.
    pub epoch: u64,
    /// How long it may serve reads after a backup's grant.
    pub lease_ms: u64,
    /// The operator accepts the loss of this dead master's newest writes.
    pub salvage: bool,
}

impl Member {
    pub fn peer(&self) -> Peer {
        Peer { id: self.id, address: self.peer_address }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// None until the cluster is founded.
    pub master: Option<MasterId>,
    /// The dead master whose log has the slot's data, until `master` has recovered it.
    pub source: Option<MasterId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub seed: Seed,
    pub initial_nodes: usize,
    pub next_master: u64,
    pub members: Vec<Member>,
    #[serde(with = "runs")]
    pub slots: Vec<Placement>,
}

impl ClusterMap {
    pub fn new(seed: Seed, initial_nodes: usize) -> Self {
        Self {
            seed,
            initial_nodes,
            next_master: 1,
            members: Vec::new(),
            slots: vec![Placement::default(); SLOTS],
        }
    }

    pub fn member(&self, id: MasterId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// A dead member can change nothing, its own epoch least of all.
    pub fn alive_mut(&mut self, id: MasterId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id && member.standing != Standing::Dead)
    }

    pub fn alive(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.standing != Standing::Dead)
    }

    pub fn is_alive(&self, id: MasterId) -> bool {
        self.alive().any(|member| member.id == id)
    }

    /// Whether the master is dead and no slot needs its log any more.
    pub fn is_recovered(&self, id: MasterId) -> bool {
        id.0 < self.next_master
            && !self.is_alive(id)
            && !self.slots.iter().any(|slot| slot.source == Some(id))
    }

    /// The live master that has the slot's data in memory.
    #[inline]
    pub fn server(&self, slot: Slot) -> Option<MasterId> {
        let placement = self.slots[slot.index()];
        placement.master.filter(|_| placement.source.is_none())
    }

    pub fn slots_where(&self, matches: impl Fn(Placement) -> bool) -> SlotSet {
        Slot::all().filter(|slot| matches(self.slots[slot.index()])).collect()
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
        let up: Vec<_> = self
            .members
            .iter()
            .filter(|member| member.standing == Standing::Up)
            .map(|member| member.id)
            .collect();
        if up.len() >= self.initial_nodes {
            self.spread(&self.slots_where(|slot| slot.master.is_none()), &up);
        }
        for dead in self.members.clone().iter().filter(|member| member.standing == Standing::Dead) {
            let orphans = self.slots_where(|slot| slot.master == Some(dead.id));
            // A recovery that was cut short starts again from the same log.
            orphans
                .iter()
                .for_each(|slot| _ = self.slots[slot.index()].source.get_or_insert(dead.id));
            // A node that is back gets its old slots, which are known to fit it.
            let heir = self
                .alive()
                .find(|member| member.name == dead.name)
                .map(|heir| (heir.id, heir.standing));
            match heir {
                Some((heir, Standing::Up)) => self.spread(&orphans, &[heir]),
                Some(_) => {}
                None => self.spread(&orphans, &up),
            }
        }
        // The last of each name stays, to be shown as down.
        let has_successor =
            |old: &Member| self.members.iter().any(|new| new.name == old.name && new.id > old.id);
        let is_needed = |old: &Member| {
            self.slots.iter().any(|slot| [slot.master, slot.source].contains(&Some(old.id)))
        };
        self.members = self
            .members
            .iter()
            .filter(|old| !has_successor(old) || is_needed(old))
            .cloned()
            .collect();
    }

    /// Gives `slots` to `masters` in runs, so that all end up with as nearly the same number as can be.
    pub fn spread(&mut self, slots: &SlotSet, masters: &[MasterId]) {
        if slots.is_empty() {
            return;
        }
        let held = |id| self.slots.iter().filter(|slot| slot.master == Some(id)).count();
        let mut shares: BTreeMap<_, _> = masters.iter().map(|&id| (id, (held(id), 0))).collect();
        for _ in slots.iter() {
            let Some((_, new)) = shares.values_mut().min_by_key(|(held, new)| held + new) else {
                return;
            };
            *new += 1;
        }
        let takers = shares.into_iter().flat_map(|(id, (_, new))| std::iter::repeat_n(id, new));
        slots.iter().zip(takers).for_each(|(slot, id)| self.slots[slot.index()].master = Some(id));
    }
}

/// Stores the slots as runs of equal placements.
mod runs {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::{Placement, SLOTS};

    pub fn serialize<S: Serializer>(slots: &[Placement], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(slots.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0])))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<Placement>, D::Error> {
        let runs = Vec::<(u16, Placement)>::deserialize(deserializer)?;
        let slots: Vec<_> = runs
            .into_iter()
            .flat_map(|(len, slot)| std::iter::repeat_n(slot, len.into()))
            .collect();
        if slots.len() == SLOTS {
            Ok(slots)
        } else {
            Err(D::Error::custom("the wrong number of slots"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(map: &mut ClusterMap, name: &str) -> MasterId {
        let address = "127.0.0.1:1".parse().unwrap();
        let (id, standing) = (MasterId(0), Standing::Joining);
        let member = Member {
            id,
            name: name.into(),
            peer_address: address,
            client_address: address,
            standing,
            epoch: 0,
            lease_ms: 500,
            salvage: false,
        };
        let id = map.join(member);
        map.settle();
        id
    }

    fn set(map: &mut ClusterMap, id: MasterId, standing: Standing) {
        map.alive_mut(id).unwrap().standing = standing;
        map.settle();
    }

    fn founded() -> (ClusterMap, [MasterId; 4]) {
        let mut map = ClusterMap::new(Seed(1), 4);
        let ids = ["a", "b", "c", "d"].map(|name| join(&mut map, name));
        for id in ids {
            assert_eq!(map.server(Slot(0)), None, "no slot is served before every founder is up");
            set(&mut map, id, Standing::Up);
        }
        (map, ids)
    }

    fn count(map: &ClusterMap, master: MasterId, source: Option<MasterId>) -> usize {
        map.slots_where(|slot| slot == Placement { master: Some(master), source }).len()
    }

    #[test]
    fn a_dead_masters_slots_are_split_and_keep_their_source_through_a_second_death() {
        let (mut map, [a, b, c, d]) = founded();
        assert_eq!([a, b, c, d].map(|id| count(&map, id, None)), [1024; 4]);
        set(&mut map, a, Standing::Dead);
        assert_eq!([b, c, d].map(|id| count(&map, id, Some(a))), [342, 341, 341]);
        set(&mut map, b, Standing::Dead);
        assert_eq!(count(&map, c, Some(a)) + count(&map, d, Some(a)), 1024);
        assert_eq!(count(&map, c, Some(b)) + count(&map, d, Some(b)), 1024);
        assert!(!map.is_recovered(a) && map.alive_mut(a).is_none());
        map.slots.iter_mut().for_each(|slot| slot.source = None);
        assert!(map.is_recovered(a) && !map.is_recovered(c) && !map.is_recovered(MasterId(99)));
    }

    #[test]
    fn a_restarted_node_gets_its_slots_back_once_its_first_head_is_replicated() {
        let (mut map, [a, ..]) = founded();
        let again = join(&mut map, "a");
        assert_eq!(count(&map, a, Some(a)), 1024);
        set(&mut map, again, Standing::Up);
        assert_eq!(count(&map, again, Some(a)), 1024);
        assert_eq!(
            serde_json::from_str::<ClusterMap>(&serde_json::to_string(&map).unwrap()).unwrap(),
            map
        );
    }
}
