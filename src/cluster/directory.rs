//! This node's copy of the cluster map, kept fresh, and the one way to change the map.
//!
//! A map comes from the metadata store, from this node's own change, or with the answer to a
//! heartbeat. Wherever it comes from, `adopt` takes it only if it follows from the current one, and
//! makes it durable in the data directory before any other part of the node can see it.
//!
//! A change is a compare-and-swap on top of the store's map, and only if that follows from the
//! current one. So a store that was emptied or rolled back is never written to, and the node goes on
//! with the map that it has. The store's revisions serve only for the compare-and-swap and the watch.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::local::KeptMap;
use super::map::ClusterMap;
use super::metadata::{MetadataStore, StoreError, StoredMap, is_founded, read_map};
use super::survey::addresses_in;
use crate::replication::EpochLedger;
use crate::sys::{Watched, blocking};
use crate::transport::{MapVersion, MasterId, StoreFault};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How often the store is read, and tested for taking writes, while the map does not change.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A node that cannot write the map to its disk for this long stops, so that others take over.
const KEEP_TIMEOUT: Duration = Duration::from_secs(10);
/// Each lost race is another node's success, so this many in a row do not happen by chance.
const MAX_RACES: usize = 1000;

#[derive(Clone)]
pub struct Revision {
    /// The map's counter.
    pub number: u64,
    /// The counter at which this node saw the last join, death or end of a recovery. What a member
    /// has counted under an earlier map says nothing of its replicas now.
    pub members_changed_at: u64,
    pub map: Arc<ClusterMap>,
    pub encoded: Bytes,
}

impl Revision {
    fn new(map: Arc<ClusterMap>, previous: Option<&Self>) -> Self {
        let number = map.version().counter;
        let has_same_members = |previous: &&Self| {
            previous.map.joins_and_deaths() == map.joins_and_deaths()
                && previous.map.recovering_slots().is_empty() == map.recovering_slots().is_empty()
        };
        let members_changed_at =
            previous.filter(has_same_members).map_or(number, |same| same.members_changed_at);
        Self { number, members_changed_at, encoded: map.encode(), map }
    }
}

/// The store holds a map that does not follow from this node's, and this node has nothing to lose
/// by its own. It must start again to take that map.
#[derive(Debug, thiserror::Error)]
#[error("the cluster map has been restored over the one that this node had joined")]
pub struct MapReplaced;

pub struct Directory {
    store: Arc<dyn MetadataStore>,
    /// None in a command that is no member.
    kept: Option<Arc<KeptMap>>,
    current: Watched<Revision>,
    /// The latest map that came with a heartbeat.
    heard: Watched<Option<Arc<ClusterMap>>>,
    /// This process's number in the map's list of writers.
    writer: AtomicU32,
    /// The store's own revision at the latest read; 0 if it was empty.
    store_revision: AtomicU64,
    store_error: Mutex<Option<StoreError>>,
    /// Where the live members are of a wrong map that the store holds.
    strangers: Mutex<BTreeSet<SocketAddr>>,
    /// Since when, and why, maps cannot be written to the data directory.
    keep_error: Mutex<Option<(Instant, String)>>,
}

impl Directory {
    /// `map` is the store's. The first change to it is the first map that is kept.
    pub fn new(
        store: Arc<dyn MetadataStore>,
        kept: Option<Arc<KeptMap>>,
        map: ClusterMap,
        writer: u32,
    ) -> Self {
        Self {
            store,
            kept,
            current: Watched::new(Revision::new(Arc::new(map), None)),
            heard: Watched::default(),
            writer: AtomicU32::new(writer),
            store_revision: AtomicU64::new(0),
            store_error: Mutex::default(),
            strangers: Mutex::default(),
            keep_error: Mutex::default(),
        }
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.current.read(|current| current.map.clone())
    }

    pub fn revision(&self) -> Revision {
        self.current.read(Revision::clone)
    }

    pub fn number(&self) -> u64 {
        self.current.read(|current| current.number)
    }

    /// Returns once there is a later revision than `seen`.
    pub async fn changed(&self, seen: u64) {
        self.current.until(|current| current.number > seen).await;
    }

    pub async fn until(&self, condition: impl Fn(&ClusterMap) -> bool) {
        self.current.until(|current| condition(&current.map)).await;
    }

    /// What the latest check found to be wrong with the store.
    pub fn store_error(&self) -> Option<StoreError> {
        self.store_error.lock().clone()
    }

    pub fn strangers(&self) -> BTreeSet<SocketAddr> {
        self.strangers.lock().clone()
    }

    /// Why the latest map could not be written to the data directory.
    pub fn keep_error(&self) -> Option<String> {
        self.keep_error.lock().as_ref().map(|(_, error)| error.clone())
    }

    fn is_news(&self, map: &ClusterMap) -> bool {
        let current = self.map().version();
        map.version().counter > current.counter && map.follows(current)
    }

    /// Makes `map` durable and then current, unless it is no news.
    async fn adopt(&self, map: Arc<ClusterMap>) -> Result<()> {
        if !self.is_news(&map) {
            return Ok(());
        }
        if let Some(kept) = self.kept.clone() {
            let map = map.clone();
            let written = blocking(move || kept.keep(&map)).await;
            let mut keep_error = self.keep_error.lock();
            let since = keep_error.take().map_or_else(Instant::now, |(since, _)| since);
            if let Err(error) = written {
                *keep_error = Some((since, error.to_string()));
                return Err(error).context("cannot write the cluster map to the data directory");
            }
        }
        let new = Revision::new(map, Some(&self.revision()));
        self.current
            .set_if(new, |new, old| new.number > old.number && new.map.follows(old.map.version()));
        Ok(())
    }

    /// Takes in the version of another member's map, and that map itself if it is the later one.
    /// Fails if neither node's map follows from the other's, so that they must not work together.
    pub fn hear(&self, version: MapVersion, encoded: &[u8]) -> Result<(), StoreFault> {
        let own = self.map();
        if own.follows(version) {
            return Ok(());
        }
        let theirs = ClusterMap::decode(encoded).map_err(|_| StoreFault::Diverged)?;
        if let Some(fault) = own.fault_of(Some(&theirs)) {
            return Err(fault);
        }
        self.heard.set_if(Some(Arc::new(theirs)), |_, old| {
            old.as_ref().is_none_or(|old| old.version().counter < version.counter)
        });
        Ok(())
    }

    /// Reads the store. Its map follows from the one that was current before, unless a fault is given.
    async fn read(&self) -> Result<(Option<StoredMap>, Option<StoreFault>)> {
        let known = self.map();
        let stored = read_map(&*self.store, &|stored| known.fault_of(stored).is_none()).await?;
        self.store_revision.store(stored.as_ref().map_or(0, |stored| stored.revision), Relaxed);
        let fault = known.fault_of(stored.as_ref().map(|stored| &stored.map));
        Ok((stored, fault))
    }

    /// Keeps the copy fresh and the store's state known, for as long as it is polled. Returns only
    /// if this process cannot go on.
    pub async fn follow(&self) -> anyhow::Error {
        tokio::select! {
            biased;
            error = self.follow_store() => error,
            never = self.follow_members() => match never {},
        }
    }

    async fn follow_members(&self) -> std::convert::Infallible {
        loop {
            self.heard.until(|heard| heard.as_ref().is_some_and(|map| self.is_news(map))).await;
            let heard = self.heard.read(Clone::clone).expect("a map was heard");
            if self.adopt(heard).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn follow_store(&self) -> anyhow::Error {
        let mut test_writes_at = Instant::now();
        loop {
            let mut checked = self.check_map().await;
            if checked.is_ok() && (Instant::now() >= test_writes_at || self.store_error().is_some())
            {
                checked = self.store.check_writable().await;
                test_writes_at = Instant::now() + CHECK_INTERVAL;
            }
            match checked {
                Err(error) if error.is::<MapReplaced>() => return error,
                checked => self.set_store_error(checked.err().map(StoreError::from)),
            }
            if let Some((since, error)) = &*self.keep_error.lock()
                && since.elapsed() >= KEEP_TIMEOUT
            {
                return anyhow::anyhow!(
                    "cannot write the cluster map to the data directory, so other nodes must take over: {error}"
                );
            }
            if self.store_error().is_some() || self.keep_error().is_some() {
                tokio::time::sleep(RETRY_PAUSE).await;
            } else {
                let change = self.store.watch(self.store_revision.load(Relaxed));
                let _ = tokio::time::timeout_at(test_writes_at, change).await;
            }
        }
    }

    /// Adopts the store's map, or says what is wrong with it.
    async fn check_map(&self) -> Result<()> {
        self.check_for_founded_map().await?;
        let (stored, fault) = self.read().await?;
        let stored = stored.map(|stored| stored.map);
        *self.strangers.lock() =
            addresses_in(stored.as_ref().filter(|_| fault.is_some())).collect();
        if let Some(fault) = fault {
            let objects = |kept: &Arc<KeptMap>| kept.recollection().objection(stored.as_ref());
            if self.kept.as_ref().is_some_and(|kept| objects(kept).is_none()) {
                bail!(MapReplaced);
            }
            bail!(StoreError::of_map(fault));
        }
        // A failure is the disk's, not the store's, and `keep_error` has it.
        let _ = self.adopt(Arc::new(stored.expect("an empty store is a fault"))).await;
        Ok(())
    }

    /// An empty node may have begun a map at a wrong endpoint, while the right one was away. It gives
    /// way as soon as any endpoint has the map of a cluster that is in use.
    async fn check_for_founded_map(&self) -> Result<()> {
        let own = self.map();
        if !own.is_founded() {
            let stored = read_map(&*self.store, &is_founded).await?.map(|stored| stored.map);
            if stored.is_some_and(|stored| stored.is_founded() && stored.seed != own.seed) {
                bail!(MapReplaced);
            }
        }
        Ok(())
    }

    fn set_store_error(&self, new: Option<StoreError>) {
        let mut known = self.store_error.lock();
        match (&*known, &new) {
            // The operator's choice stands through an outage of the store.
            (Some(old), Some(_)) if old.fault == StoreFault::Overruled => return,
            (Some(_), None) => tracing::info!("the metadata store is back"),
            (old, Some(new)) if old.as_ref().is_none_or(|old| old.fault != new.fault) => {
                tracing::warn!("failovers wait, since {new}; {}", new.fault.remedy());
            }
            _ => {}
        }
        *known = new;
    }

    /// Applies `change` to the latest map, again if another node was quicker.
    pub async fn update<T>(&self, change: impl FnMut(&mut ClusterMap) -> T) -> Result<T> {
        self.write(change, false).await
    }

    /// With `always`, writes the map even if it is the same as before.
    async fn write<T>(
        &self,
        mut change: impl FnMut(&mut ClusterMap) -> T,
        always: bool,
    ) -> Result<T> {
        for _ in 0..MAX_RACES {
            let base = match self.read().await? {
                (Some(base), None) => base,
                (_, fault) => bail!(StoreError::of_map(fault.unwrap_or(StoreFault::Empty))),
            };
            if self.keep_error().is_some() {
                // The store gets no more changes that this node could not act on.
                self.adopt(Arc::new(base.map.clone())).await?;
            }
            let mut map = base.map.clone();
            let result = change(&mut map);
            map.settle();
            if map == base.map && !always {
                self.adopt(Arc::new(map)).await?;
                return Ok(result);
            }
            map.advance(self.writer.load(Relaxed));
            match self.store.compare_and_swap(Some(base.revision), map.encode()).await {
                Ok(None) => {}
                Ok(Some(_)) => {
                    self.adopt(Arc::new(map)).await?;
                    return Ok(result);
                }
                Err(error) => {
                    // The change may have been made, and the store may be rolled back before this
                    // process learns of it. One writer must never be on both sides of that.
                    self.writer.fetch_add(1, Relaxed);
                    return Err(error);
                }
            }
        }
        bail!("the cluster map keeps changing")
    }

    /// Like `update`, but outlasts an outage of the store. `change` may find itself already applied.
    pub async fn insist<T>(&self, mut change: impl FnMut(&mut ClusterMap) -> T) -> T {
        let mut failed = false;
        loop {
            // What a failed attempt left in the store may not be durable.
            match self.write(&mut change, failed).await {
                Ok(result) => return result,
                Err(error) if !failed => {
                    tracing::warn!("cannot change the cluster map; will keep trying: {error:#}")
                }
                Err(_) => {}
            }
            failed = true;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

impl EpochLedger for Directory {
    fn record(&self, master: MasterId, epoch: u64) -> BoxFuture<'_, bool> {
        self.insist(move |map| {
            map.alive_mut(master).map(|member| member.epoch = member.epoch.max(epoch)).is_some()
        })
        .boxed()
    }
}
