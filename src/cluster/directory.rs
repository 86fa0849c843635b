//! This node's copy of the cluster map, kept fresh, and the one way to change the map.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::map::ClusterMap;
use super::metadata::{MetadataStore, Record};
use crate::replication::EpochLedger;
use crate::sys::Watched;
use crate::transport::MasterId;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Each lost race is another node's success, so this many in a row do not happen by chance.
const MAX_RACES: usize = 1000;

#[derive(Clone)]
pub struct Revision {
    pub number: u64,
    pub map: Arc<ClusterMap>,
    pub encoded: Bytes,
}

impl Revision {
    fn decode(record: Record) -> Result<Self> {
        let map = serde_json::from_slice(&record.value)
            .context("the metadata store holds no cluster map")?;
        Ok(Self { number: record.revision, map: Arc::new(map), encoded: record.value })
    }
}

fn encode(map: &ClusterMap) -> Bytes {
    serde_json::to_vec(map).expect("a map always serializes").into()
}

pub struct Directory {
    store: Arc<dyn MetadataStore>,
    current: Watched<Revision>,
}

impl Directory {
    /// Reads the map. Where there is none yet, stores the one that `found` makes.
    pub async fn open(
        store: Arc<dyn MetadataStore>,
        found: impl FnOnce() -> Result<ClusterMap>,
    ) -> Result<Self> {
        let mut record = store.get().await?;
        if record.is_none() {
            // Whoever wins, and whether or not an answer comes, the store then says.
            let stored = store.compare_and_swap(None, encode(&found()?)).await;
            record = store.get().await?;
            if record.is_none() {
                stored?;
            }
        }
        let revision = Revision::decode(record.context("the metadata store is empty")?)?;
        Ok(Self { store, current: Watched::new(revision) })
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

    fn publish(&self, revision: Revision) {
        self.current
            .set_if(revision, |new, old| new.number > old.number && new.map.seed == old.map.seed);
    }

    /// Takes in a map that another member has from the store.
    pub fn hear(&self, revision: u64, value: &Bytes) {
        if revision > self.number()
            && let Ok(heard) =
                Revision::decode(Record { revision, value: Bytes::copy_from_slice(value) })
        {
            self.publish(heard);
        }
    }

    async fn refresh(&self) -> Result<Revision> {
        let known = self.revision();
        let record =
            self.store.get().await?.context("the cluster map is gone from the metadata store")?;
        if record.revision == known.number && record.value == known.encoded {
            return Ok(known);
        }
        let revision = Revision::decode(record)?;
        ensure!(
            revision.map.seed == known.map.seed && revision.number > known.number,
            "the metadata store holds an older map, or another cluster's"
        );
        self.publish(revision.clone());
        Ok(revision)
    }

    /// Keeps the copy fresh for as long as it is polled.
    pub async fn follow(&self) {
        let mut failing = false;
        loop {
            if !failing {
                self.store.watch(self.number()).await;
            }
            match self.refresh().await {
                Ok(_) if std::mem::take(&mut failing) => {
                    tracing::info!("the metadata store is back")
                }
                Ok(_) => {}
                Err(error) if !std::mem::replace(&mut failing, true) => {
                    tracing::warn!("cannot read the cluster map; failovers wait for it: {error:#}")
                }
                Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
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
            let base = self.refresh().await?;
            let mut map = ClusterMap::clone(&base.map);
            let result = change(&mut map);
            map.settle();
            if map == *base.map && !always {
                return Ok(result);
            }
            let encoded = encode(&map);
            if let Some(number) =
                self.store.compare_and_swap(Some(base.number), encoded.clone()).await?
            {
                self.publish(Revision { number, map: Arc::new(map), encoded });
                return Ok(result);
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
