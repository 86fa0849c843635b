//! Nodes outside the cluster that have served under a map which this node's does not follow from.
//!
//! Members whose disks were rolled back along with the metadata store cannot tell so by themselves.
//! A node with a newer disk can. It waits at its start, and keeps asking the members for their maps.
//! While it does, they serve nothing and do not presume it dead. A forced restore of the map ends that.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::map::ClusterMap;
use crate::transport::Caller;

/// A waiting node calls several times within this.
const CALL_LIFE: Duration = Duration::from_secs(2);
const MAX_CALLERS: usize = 256;

#[derive(Default)]
pub struct Witnesses {
    /// What each recent caller has said of itself, and when.
    calls: Mutex<BTreeMap<SocketAddr, (Caller, Instant)>>,
}

impl Witnesses {
    pub fn on_call(&self, caller: Caller) {
        let mut calls = self.calls.lock();
        calls.retain(|&address, (_, at)| address != caller.address && at.elapsed() < CALL_LIFE);
        if caller.served_under.is_some() && calls.len() < MAX_CALLERS {
            calls.insert(caller.address, (caller, Instant::now()));
        }
    }

    /// The addresses of those that know of changes which `map` lacks.
    pub fn against(&self, map: &ClusterMap) -> Vec<SocketAddr> {
        let contradicts = |caller: &Caller| {
            let Some(version) = caller.served_under else { return false };
            if version.cluster == map.seed.0 {
                !map.follows(version) && !map.overrules(version)
            } else {
                // An empty node has begun a map where the caller's cluster has lost its own.
                caller.has_replicas && !map.is_founded()
            }
        };
        let calls = self.calls.lock();
        let recent = calls.iter().filter(|(_, (_, at))| at.elapsed() < CALL_LIFE);
        recent.filter(|(_, (caller, _))| contradicts(caller)).map(|(&address, _)| address).collect()
    }
}
