//! All that the node can say of itself at one moment, for its metrics and its status page.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use serde::Serialize;

use super::{Alone, Backend, Server};
use crate::cluster::{SlotRun, Status};
use crate::protocol::StatsGroup;
use crate::sys::{Distribution, Latencies};

/// It has no key and no value of any client's.
#[derive(Serialize)]
pub struct Report {
    /// By group and name, as `stats` gives them.
    pub stats: BTreeMap<&'static str, BTreeMap<String, String>>,
    pub durability: &'static str,
    /// Why this node should get no clients, if so.
    pub not_ready: Option<String>,
    pub requests: Distribution,
    pub fsyncs: Distribution,
    pub replication: Distribution,
    /// Oldest first.
    pub segments: Vec<SegmentShare>,
    pub segment_bytes: usize,
    pub cluster: Option<Status>,
    pub slots: Vec<SlotRun>,
}

#[derive(Serialize)]
pub struct SegmentShare {
    pub id: u64,
    /// The memory that it takes.
    pub bytes: usize,
    pub live_bytes: usize,
}

impl Server {
    pub fn not_ready(&self) -> Option<String> {
        let reason = match &self.backend {
            _ if self.stopping.load(SeqCst) => Some("the node is stopping"),
            Backend::Alone(Alone { persistence: Some(it), .. }) if it.has_failed() => {
                Some("the data could not all be loaded; see the log")
            }
            Backend::Alone(Alone { persistence: Some(it), .. }) if it.has_lost_files() => {
                Some("the data files were removed, moved or replaced; see the log")
            }
            Backend::Alone(alone) => {
                (!alone.store.is_writable()).then_some("the command log cannot be written")
            }
            Backend::Cluster(cluster) => return cluster.not_ready(),
        };
        reason.map(String::from)
    }

    /// What is wrong with the cluster, each with what to do about it.
    pub fn problems(&self) -> Vec<String> {
        match &self.backend {
            Backend::Alone(_) => Vec::new(),
            Backend::Cluster(cluster) => cluster.status().problems,
        }
    }

    pub fn report(&self) -> Report {
        use StatsGroup::*;
        let groups = [
            ("general", General),
            ("log", Log),
            ("tier", Tier),
            ("persistence", Persistence),
            ("cluster", Cluster),
        ];
        let (log, none) = (&self.backend.store().log, || Latencies::sum([]));
        let (fsyncs, replication, cluster, slots) = match &self.backend {
            Backend::Alone(alone) => {
                let logs = alone.persistence.iter().map(|it| &it.command_log.syncs);
                (Latencies::sum(logs), none(), None, Vec::new())
            }
            Backend::Cluster(cluster) => {
                let (fsyncs, replication) = cluster.latencies();
                (fsyncs, replication, Some(cluster.status()), cluster.slot_runs())
            }
        };
        let share = |usage: crate::log::Usage| SegmentShare {
            id: usage.id.0,
            bytes: usage.seglets * log.geometry().seglet_len,
            live_bytes: usage.live_bytes(),
        };
        Report {
            stats: groups
                .map(|(name, group)| (name, self.stats(group).into_iter().collect()))
                .into(),
            durability: self.durability().name(),
            not_ready: self.not_ready(),
            requests: Latencies::sum(self.workers.iter().map(|worker| &worker.latencies)),
            fsyncs,
            replication,
            segments: log.usage().into_iter().map(share).collect(),
            segment_bytes: self.config.segment_len,
            cluster,
            slots,
        }
    }
}
