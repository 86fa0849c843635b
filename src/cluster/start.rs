//! Before a node joins: finding a map that it may act on.
//!
//! A node that joined by a rolled-back map would use a member's id twice, and would lead others to
//! serve old logs and to remove new ones. So it compares the store's map with the one on its own
//! disk. That disk may be empty or from the past, so it also asks the other members for theirs. It
//! waits for as long as anyone objects, and `ramlog cluster restore-map` ends that.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use tokio::time::Instant;

use super::Environment;
use super::directory::Directory;
use super::local::Recollection;
use super::map::ClusterMap;
use super::metadata::{StoreError, is_founded, read_map};
use super::survey::{Answers, ask_nodes};
use crate::config::{ClusterConfig, Config};
use crate::index::Seed;
use crate::replication::REPLICA_DIR;
use crate::sys::Watched;
use crate::transport::StoreFault;

/// How long one round of questions to the other nodes takes at most.
const ROUND: Duration = Duration::from_millis(250);
/// A node listens for clients only after this wait, so a longer `cold_start_wait_ms` adds nothing.
const MAX_WAIT_FOR_PEERS: Duration = Duration::from_secs(3);

/// The map to join by.
pub struct Agreed {
    pub map: ClusterMap,
    /// What is left of `cold_start_wait_ms` for the members that have not answered.
    pub grace: Duration,
}

/// Returns the store's map once neither this node nor another objects to it. Where there is none,
/// and no node knows of one, it stores a new cluster's.
pub async fn agree_on_map(
    config: &Config,
    options: &ClusterConfig,
    environment: &mut Environment,
) -> Result<Agreed> {
    let start = Start { options, environment };
    // A store that cannot be used at all is more likely a wrong setting than an outage.
    let mut stored = start.read_store().await?;
    let own = start.environment.kept.recollection();
    ensure!(
        stored.is_some() || own.map.is_some() || !own.has_replicas,
        "{} is from an earlier run, but the metadata store is empty; put {} back, or remove that directory to start afresh",
        config.data_dir.join(REPLICA_DIR).display(),
        options.metadata
    );
    let mut waiting_since = Instant::now();
    loop {
        let round_end = Instant::now() + ROUND;
        let peers = start.peers(stored.as_ref());
        let answers = start.ask(&peers).await;
        // The store is read last, so that it is not behind the answers merely by timing.
        let objection = match start.read_store().await {
            Ok(latest) => {
                stored = latest;
                start.objection(stored.as_ref(), &answers)
            }
            Err(error) => Some(advice(&StoreError::from(error), None)),
        };
        let has_heard_enough = answers.values().any(Recollection::is_serving)
            || start.peers(stored.as_ref()).iter().all(|peer| answers.contains_key(peer))
            || waiting_since.elapsed() >= options.cold_start_wait.min(MAX_WAIT_FOR_PEERS);
        let may_join = objection.is_none() && has_heard_enough;
        if objection.is_some() {
            waiting_since = Instant::now();
        }
        start.publish(objection);
        if may_join {
            break;
        }
        tokio::time::sleep_until(round_end).await;
    }
    let grace = options.cold_start_wait.saturating_sub(waiting_since.elapsed());
    let map = match stored {
        Some(map) => map,
        None => found_cluster(options, environment).await?,
    };
    Ok(Agreed { map, grace })
}

/// Stores a new cluster's map, unless another node is quicker, and returns the one that won.
async fn found_cluster(
    options: &ClusterConfig,
    environment: &mut Environment,
) -> Result<ClusterMap> {
    let mut map = ClusterMap::new(Seed(environment.random.u64(..)), options.initial_nodes);
    map.advance(environment.random.u32(..));
    let store = &*environment.metadata;
    // Whoever wins, and whether or not an answer comes, the store then says.
    let written = store.compare_and_swap(None, map.encode()).await;
    match read_map(store, &|stored| stored.is_some()).await? {
        Some(stored) => Ok(stored.map),
        None => written.and(None.context("the metadata store is empty")),
    }
}

/// Tells clients and the HTTP port why a join takes long, for as long as it is polled.
pub async fn publish_store_errors(
    directory: &Directory,
    waiting: &Watched<Option<String>>,
) -> Infallible {
    loop {
        tokio::time::sleep(ROUND).await;
        let reason = directory.store_error().map(|error| advice(&error, None));
        waiting.set_if(reason, |new, old| new != old);
    }
}

fn advice(error: &StoreError, witness: Option<&str>) -> String {
    let witness = witness.map(|name| format!(", as {name} knows")).unwrap_or_default();
    format!("the node waits to start, since {error}{witness}; {}", error.fault.remedy())
}

struct Start<'a> {
    options: &'a ClusterConfig,
    environment: &'a Environment,
}

impl Start<'_> {
    async fn read_store(&self) -> Result<Option<ClusterMap>> {
        let own = self.environment.kept.recollection();
        let suits =
            |stored: Option<&ClusterMap>| is_founded(stored) && own.objection(stored).is_none();
        Ok(read_map(&*self.environment.metadata, &suits).await?.map(|stored| stored.map))
    }

    /// The other nodes that may have a newer map than `stored`.
    fn peers(&self, stored: Option<&ClusterMap>) -> BTreeSet<SocketAddr> {
        let own = self.environment.kept.recollection();
        let kept = own.map.as_ref().filter(|&kept| kept.fault_of(stored).is_some());
        let others = stored.into_iter().chain(kept).flat_map(ClusterMap::alive);
        let mut peers: BTreeSet<_> = others
            .filter(|member| member.name != self.options.name)
            .map(|member| member.peer_address)
            .collect();
        peers.extend(&own.callers);
        peers.remove(&self.options.advertise);
        peers
    }

    /// A member that serves hears all the others, so its answer is enough.
    async fn ask(&self, peers: &BTreeSet<SocketAddr>) -> Answers {
        let transport = &*self.environment.transport;
        let caller = Some(self.environment.kept.as_caller(self.options.advertise));
        let mut calls = ask_nodes(transport, peers.iter().copied(), caller, ROUND);
        let mut answers = Answers::new();
        while !answers.values().any(Recollection::is_serving)
            && let Some((address, answer)) = calls.next().await
        {
            answers.extend(answer.map(|answer| (address, answer)));
        }
        answers
    }

    /// Why this node must not join by `stored`, and what to do about it.
    fn objection(&self, stored: Option<&ClusterMap>, answers: &Answers) -> Option<String> {
        if let Some(fault) = self.environment.kept.recollection().objection(stored) {
            return Some(advice(&StoreError::of_map(fault), None));
        }
        // A node whose map was given up must not keep others out of the cluster that goes on.
        let is_in_use =
            answers.values().any(|peer| peer.is_serving() && peer.objection(stored).is_none());
        answers.values().find_map(|peer| {
            let fault = peer.objection(stored).filter(|&fault| fault != StoreFault::Overruled)?;
            (fault == StoreFault::Older || !is_in_use)
                .then(|| advice(&StoreError::of_map(fault), Some(&peer.name)))
        })
    }

    /// Tells the log, the HTTP port and clients why the node waits, or that it no longer does.
    fn publish(&self, objection: Option<String>) {
        self.environment.waiting.set_if(objection, |new, old| {
            if let Some(reason) = new.as_ref().filter(|_| new != old) {
                tracing::warn!("{reason}");
            }
            new != old
        });
    }
}
