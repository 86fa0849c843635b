//! The cluster as this node sees it, for `stats cluster` and `ramlog cluster status`.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::map::{Member, Standing};
use crate::index::{SLOTS, Slot};
use crate::transport::Health;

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
    pub under_replicated_segments: u64,
    pub members: Vec<MemberStatus>,
    /// What holds up the recoveries of the node that answers.
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberStatus {
    pub name: String,
    pub incarnation: u64,
    pub address: SocketAddr,
    /// `joining`, `up` or `down`.
    pub state: String,
    pub slots: usize,
    pub slots_recovering: usize,
    pub items: u64,
    pub bytes: u64,
    pub room_bytes: u64,
    pub limit_maxbytes: u64,
    pub under_replicated_segments: u64,
}

impl Cluster {
    pub(super) fn health(&self) -> Health {
        let master = self.master();
        Health {
            items: master.store.index.len() as u64,
            item_bytes: master.store.log.item_bytes() as u64,
            room_bytes: master.store.room() as u64,
            memory_bytes: self.config.memory as u64,
            under_replicated_segments: master.replication.under_replicated() as u64,
            phase: *self.phase.lock(),
        }
    }

    pub fn recoveries(&self) -> u64 {
        self.recoveries.load(Relaxed)
    }

    pub fn status(&self) -> Status {
        let (map, mut healths) = (self.directory.map(), self.healths.lock().clone());
        healths.insert(self.master().id, self.health());
        let describe = |member: &Member| {
            let alive = member.standing != Standing::Dead;
            let health = healths.get(&member.id).filter(|_| alive).copied().unwrap_or_default();
            let count = |recovering| {
                map.slots_where(|slot| {
                    alive && slot.master == Some(member.id) && slot.source.is_some() == recovering
                })
                .len()
            };
            let state = match member.standing {
                Standing::Joining => "joining",
                Standing::Up => "up",
                Standing::Dead => "down",
            };
            MemberStatus {
                name: member.name.clone(),
                incarnation: member.id.0,
                address: member.client_address,
                state: state.into(),
                slots: count(false),
                slots_recovering: count(true),
                items: health.items,
                bytes: health.item_bytes,
                room_bytes: health.room_bytes,
                limit_maxbytes: health.memory_bytes,
                under_replicated_segments: health.under_replicated_segments,
            }
        };
        let is_latest =
            |old: &&Member| map.members.iter().all(|new| new.name != old.name || new.id <= old.id);
        let mut members: Vec<_> = map.members.iter().filter(is_latest).map(describe).collect();
        members.sort_by_key(|member| member.address);

        let nodes_up = members.iter().filter(|member| member.state == "up").count();
        let slots_unavailable = Slot::all().filter(|&slot| map.server(slot).is_none()).count();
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
            under_replicated_segments,
            members,
            problems: self.setbacks.lock().values().cloned().collect(),
        }
    }
}
