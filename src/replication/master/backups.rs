//! What a master knows of the nodes that it may use as backups.

use std::collections::BTreeMap;
use std::time::Duration;

use super::copies::{Copies, Replica};
use crate::transport::{MasterId, ReplicaId};

/// How long a backup that failed a call gets no new replica.
const COOL_OFF: Duration = Duration::from_secs(2);
const PRUNE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Standing {
    /// When the latest call that it granted a lease on was sent.
    granted_at: Option<Duration>,
    avoided_until: Option<Duration>,
    /// It holds replicas that are no longer wanted, or may.
    needs_pruning: bool,
    pruning: bool,
    prune_after: Duration,
}

pub struct Backups {
    nodes: BTreeMap<MasterId, Standing>,
    next_replica: u64,
    random: fastrand::Rng,
}

impl Backups {
    pub fn new(seed: u64) -> Self {
        Self { nodes: BTreeMap::new(), next_replica: 1, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn set(&mut self, alive: &[MasterId]) {
        self.nodes.retain(|id, _| alive.contains(id));
        for &id in alive {
            // A node that came back may hold replicas from before.
            self.nodes
                .entry(id)
                .or_insert_with(|| Standing { needs_pruning: true, ..Standing::default() });
        }
    }

    fn usable(&self) -> impl Iterator<Item = MasterId> {
        self.nodes.iter().filter(|(_, node)| node.avoided_until.is_none()).map(|(&id, _)| id)
    }

    pub fn usable_count(&self) -> usize {
        self.usable().count()
    }

    pub fn next_replica(&self) -> ReplicaId {
        ReplicaId(self.next_replica)
    }

    /// Adds replicas on backups picked at random, up to `count` or as many as there can be.
    pub fn scatter(&mut self, copies: &mut Copies, count: usize) {
        while copies.replicas.len() < count {
            let is_new =
                |id: &MasterId| copies.replicas.iter().all(|replica| replica.backup != *id);
            let choices: Vec<_> = self.usable().filter(is_new).collect();
            let Some(backup) = self.random.choice(choices) else { return };
            copies.replicas.push(Replica::new(self.next_replica(), backup));
            self.next_replica += 1;
        }
    }

    pub fn avoid(&mut self, id: MasterId, now: Duration) {
        self.nodes.entry(id).and_modify(|node| node.avoided_until = Some(now + COOL_OFF));
    }

    /// Ends the cool-offs that are over, and says whether there were any.
    pub fn forgive(&mut self, now: Duration) -> bool {
        self.nodes
            .values_mut()
            .filter_map(|node| node.avoided_until.take_if(|until| *until <= now))
            .count()
            > 0
    }

    pub fn on_granted(&mut self, id: MasterId, sent_at: Duration) {
        self.nodes
            .entry(id)
            .and_modify(|node| node.granted_at = node.granted_at.max(Some(sent_at)));
    }

    pub fn granted_at(&self, id: MasterId) -> Option<Duration> {
        self.nodes.get(&id)?.granted_at
    }

    pub fn prune_all(&mut self) {
        self.nodes.values_mut().for_each(|node| node.needs_pruning = true);
    }

    /// A backup whose pruning is to start now.
    pub fn next_to_prune(&mut self, now: Duration) -> Option<MasterId> {
        let (&id, node) = self
            .nodes
            .iter_mut()
            .find(|(_, node)| node.prune_due().is_some_and(|due| due <= now))?;
        (node.needs_pruning, node.pruning) = (false, true);
        Some(id)
    }

    pub fn on_pruned(&mut self, id: MasterId, done: bool, now: Duration) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.needs_pruning |= !done;
            (node.pruning, node.prune_after) = (false, now + PRUNE_INTERVAL);
        }
    }

    /// When time alone will next make something due.
    pub fn wake_at(&self) -> Option<Duration> {
        self.nodes.values().flat_map(|node| [node.avoided_until, node.prune_due()]).flatten().min()
    }
}

impl Standing {
    fn prune_due(&self) -> Option<Duration> {
        (self.needs_pruning && !self.pruning).then_some(self.prune_after)
    }
}
