//! Entering the map: at a start, and again after being presumed dead.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::Cluster;
use super::local::KeptMap;
use super::map::{ClusterMap, Member, Standing};
use crate::config::{ClusterConfig, Config};
use crate::replication::REPLICA_DIR;
use crate::transport::{MasterId, Probe, Transport};

/// In failure timeouts: how long a node that reaches few of the others waits before it joins anyway.
const MAX_REJOIN_WAIT: u32 = 20;

pub fn new_member(config: &Config, options: &ClusterConfig) -> Member {
    Member {
        id: MasterId(0),
        name: options.name.clone(),
        zone: options.zone.clone(),
        peer_address: options.advertise,
        client_address: config.listen[0].address,
        standing: Standing::Joining,
        draining: false,
        epoch: 0,
        lease_ms: options.failure_timeout.as_millis() as u64,
        end: None,
        salvage: false,
    }
}

fn probes<'a>(
    map: &'a ClusterMap,
    transport: &dyn Transport,
    options: &ClusterConfig,
    limit: Duration,
) -> FuturesUnordered<impl Future<Output = (&'a Member, Probe)> + use<'a>> {
    let others = map.alive().filter(|member| member.peer_address != options.advertise);
    others
        .map(|member| {
            let probe = transport.probe(member.peer_address, limit);
            async move { (member, probe.await) }
        })
        .collect()
}

/// Fails if the running members cannot talk to this node. It then stays out of the map, where it
/// would depose any member of its name.
pub async fn check_welcome(
    map: &ClusterMap,
    transport: &dyn Transport,
    options: &ClusterConfig,
) -> Result<()> {
    let (mut probes, mut refusal) =
        (probes(map, transport, options, options.failure_timeout / 2), None);
    while let Some((member, probe)) = probes.next().await {
        match probe {
            Probe::Reached => return Ok(()),
            Probe::Incompatible(cause) => refusal = Some((member, cause)),
            Probe::Silent => {}
        }
    }
    match refusal {
        Some((member, cause)) => {
            bail!("cannot join {} at {}: {cause}", member.name, member.peer_address)
        }
        None => Ok(()),
    }
}

/// Fails if the node has replicas of a master that `map` does not know yet. Where the node has kept no
/// map, as at its first start after an upgrade, that is the only sign of a store that was rolled back.
pub fn check_replicas(map: &ClusterMap, kept: &KeptMap, config: &Config) -> Result<()> {
    ensure!(
        kept.recollection().highest_master < Some(MasterId(map.next_master)),
        "{} is newer than the map in the metadata store; put the latest map back, or remove that directory to start this node empty",
        config.data_dir.join(REPLICA_DIR).display()
    );
    Ok(())
}

impl Cluster {
    /// Enters the map in place of the deposed incarnation `old`.
    pub(super) async fn rejoin(&self, old: MasterId) -> Result<MasterId> {
        self.wait_for_links().await;
        let Self { options, config, .. } = self;
        let rejoin = |map: &mut ClusterMap| {
            let replaced = map.alive().any(|new| {
                new.name == options.name && new.id > old && new.peer_address != options.advertise
            });
            let draining = self.draining.load(Relaxed);
            (!replaced).then(|| map.join(Member { draining, ..new_member(config, options) }))
        };
        match self.directory.insist(rejoin).await {
            Some(id) => Ok(id),
            None => bail!(
                "another process has joined the cluster under this node's name, {}",
                options.name
            ),
        }
    }

    /// A node that joined while it is cut off would hold up every recovery until it is marked dead again.
    async fn wait_for_links(&self) {
        let timeout = self.options.failure_timeout;
        let deadline = Instant::now() + MAX_REJOIN_WAIT * timeout;
        while Instant::now() < deadline {
            let (map, next) = (self.directory.map(), Instant::now() + timeout / 2);
            let mut probes = probes(&map, &*self.transport, &self.options, timeout / 2);
            let mut missing = (probes.len() / 2 + 1).min(probes.len());
            while missing > 0
                && let Some((_, probe)) = probes.next().await
            {
                missing -= usize::from(probe == Probe::Reached);
            }
            if missing == 0 {
                return;
            }
            tokio::time::sleep_until(next).await;
        }
    }
}
