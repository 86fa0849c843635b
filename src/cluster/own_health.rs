//! What this node says of itself in its heartbeats, and the checks of its disk behind that.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Cluster;
use super::detector::Detector;
use super::map::ClusterMap;
use super::master::Master;
use crate::config::{Config, Encryption, Endpoint};
use crate::replication::DiskFault;
use crate::transport::{Cause, Guard, Health, MasterId, StoreFault, Trouble};

const DISK_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// An address on loopback counts only where the node has no other.
fn guard(config: &Config) -> Guard {
    let is_remote = |endpoint: &&Endpoint| !endpoint.address.ip().to_canonical().is_loopback();
    let encryption = |endpoint: &Endpoint| endpoint.encryption;
    let weakest_remote = config.listen.iter().filter(is_remote).map(encryption).min();
    let weakest = weakest_remote.or_else(|| config.listen.iter().map(encryption).min());
    Guard {
        password: config.auth_file.is_some(),
        tls: weakest > Some(Encryption::None),
        certificate: weakest == Some(Encryption::Certificate),
    }
}

/// What is wrong with the store that holds `map`, if a node has served under another.
fn doubt_of(map: &ClusterMap) -> StoreFault {
    if map.is_founded() { StoreFault::Diverged } else { StoreFault::Foreign }
}

impl Cluster {
    /// Whether this node knows that what it would serve by `map` may be from the past.
    pub(super) fn must_withhold(&self, map: &ClusterMap) -> bool {
        !self.witnesses.against(map).is_empty()
            || self.directory.store_error().is_some_and(|it| it.fault == StoreFault::Overruled)
    }

    pub(super) fn health(&self, master: &Master) -> Health {
        let store = &master.store;
        let known = self.directory.revision();
        let findings = *self.findings.lock();
        // This is read before the counts of replicas, which are then at least as new.
        let backups_chosen_at = master.backups_chosen_at.load(Relaxed);
        // Until they are counted again, spilled segments may have lost copies with a member.
        let is_uncounted = findings.revision < known.number;
        let maybe_short = usize::from(is_uncounted && store.spilled.stubs() > 0);
        let short_spilled = findings.short.max(maybe_short);
        let short = master.replication.short_of(self.options.replicas) + short_spilled;
        let repairable = master.replication.short_of(self.possible_replicas(master, &known.map))
            + findings.repairable.max(maybe_short);
        let store_fault = self.directory.store_error().map(|error| error.fault);
        let contradiction =
            self.witnesses.against(&known.map).first().map(|_| doubt_of(&known.map));
        Health {
            map: known.map.version(),
            counted_at: backups_chosen_at.min(findings.revision),
            misses: self.misses.lock().clone(),
            floor: master.tickets.floor(),
            rebuilding: backups_chosen_at < known.number
                || master.replication.is_rebuilding()
                || is_uncounted
                || short_spilled > 0,
            used_bytes: store.used_or_promised() as u64,
            largest_collection_bytes: store.largest_collection() as u64,
            items: store.index.len() as u64,
            item_bytes: store.item_bytes() as u64,
            room_bytes: store.room() as u64,
            memory_bytes: store.log.geometry().memory() as u64,
            under_replicated_segments: short as u64,
            repairable_segments: repairable as u64,
            phase: *self.phase.lock(),
            progress: master.replication.progress(),
            lost_replicas: Vec::new(),
            store_fault: store_fault.or(contradiction),
            withholds: master.withholds.load(Relaxed),
            troubles: self.own_troubles(master, &known.map),
            guard: guard(&self.config),
        }
    }

    /// How many replicas of each segment the live members could hold, heard from yet or not.
    fn possible_replicas(&self, master: &Master, map: &ClusterMap) -> usize {
        let bad_disks = self.members_with_bad_disks();
        let others = map.alive().filter(|it| it.id != master.id && !bad_disks.contains(&it.id));
        let counts = (self.options.min_replicas, self.options.replicas);
        map.backups(master.id, others, counts).len().min(self.options.replicas)
    }

    /// The other members that say that their disks are full or fail.
    pub(super) fn members_with_bad_disks(&self) -> Vec<MasterId> {
        let healths = self.healths.lock();
        healths
            .iter()
            .filter(|(_, health)| health.disk_trouble().is_some())
            .map(|(&id, _)| id)
            .collect()
    }

    fn own_troubles(&self, master: &Master, map: &ClusterMap) -> Vec<Trouble> {
        let name = &self.options.name;
        let mut troubles: Vec<_> = self.setbacks.lock().values().cloned().collect();
        if let Some(error) = self.directory.store_error() {
            troubles.push(Trouble::new(
                Cause::MetadataStore,
                error.to_string(),
                error.fault.remedy(),
            ));
        }
        for address in self.witnesses.against(map) {
            let detail =
                format!("the node at {address} has served under a map that the members lack");
            troubles.push(Trouble::new(Cause::MetadataStore, detail, doubt_of(map).remedy()));
        }
        let lost = self.findings.lock().lost;
        if lost > 0 {
            troubles.push(Trouble::new(
                Cause::MissingReplicas,
                format!("{lost} spilled segments that {name} needs are on no live node"),
                "start the nodes that have them, or else write or delete the keys that cannot be read",
            ));
        }
        // A master that no longer uses this node, as after a drain, has lost nothing.
        let is_backed_here = |&owner: &MasterId| {
            let counts = (self.options.min_replicas, self.options.replicas);
            let backups = map.backups(owner, map.alive().filter(|it| it.id != owner), counts);
            map.is_alive(owner) && backups.iter().any(|backup| backup.id == master.id)
        };
        if self.backup.masters_with_lost_replicas().iter().any(is_backed_here) {
            troubles.push(Trouble::new(
                Cause::MissingReplicas,
                format!("replicas on {name} were removed or replaced"),
                "stop no node until their masters have copied them again",
            ));
        }
        let keep_fault = || self.directory.keep_error().map(DiskFault::Failing);
        troubles.extend(self.backup.disk_fault().or_else(keep_fault).map(|fault| match fault {
            DiskFault::Full(detail) => Trouble::new(
                Cause::Disk,
                format!("the disk of {name} is full ({detail})"),
                "give it more space, but remove none of the node's files",
            ),
            DiskFault::Failing(detail) => Trouble::new(
                Cause::Disk,
                format!("the disk of {name} fails ({detail})"),
                "mend it, or restart the node on an empty one",
            ),
        }));
        let unheard = self.detours.read(|detours| Vec::from_iter(detours.keys().copied()));
        let is_unheard = |id| unheard.contains(&id) || self.absentees.contains(id);
        for member in map.alive().filter(|member| is_unheard(member.id)) {
            let detail = format!("{} does not answer {name}", member.name);
            let remedy = "start it, or mend the network between the two";
            troubles.push(Trouble::new(Cause::SilentNode, detail, remedy));
        }
        if master.replication.awaits_epoch() {
            troubles.push(Trouble::new(
                Cause::UnrecordedEpoch,
                format!("{name} has lost a backup, and serves nothing until it has recorded that"),
                "it needs the metadata store, and `min_replicas` other nodes with sound disks",
            ));
        }
        troubles
    }

    /// Checks the replicas' disk, for as long as it is polled.
    pub(super) async fn watch_disk(&self) {
        loop {
            self.backup.check_disk(self.config.segment_len as u64).await;
            tokio::time::sleep(DISK_CHECK_INTERVAL).await;
        }
    }

    /// Writes down how far the logs have come, for as long as it is polled.
    pub(super) async fn keep_saving_progress(&self) {
        loop {
            tokio::time::sleep(Detector::interval(self.options.failure_timeout)).await;
            self.save_progress().await;
        }
    }

    pub(super) async fn save_progress(&self) {
        if let Err(error) = self.progress.save().await {
            // The check of the disk reports a failure that lasts.
            tracing::debug!("the logs' progress cannot be written: {error}");
        }
    }
}
