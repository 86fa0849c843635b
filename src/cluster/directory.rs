//! This node's copy of the cluster map, kept fresh, and the one way to change the map.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::map::ClusterMap;
use super::metadata::{MetadataStore, Record};
use crate::replication::EpochLedger;
use crate::transport::MasterId;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Each lost race is another node's success, so this many in a row do not happen by chance.
const MAX_RACES: usize = 1000;

#[derive(Clone)]
pub struct Revision {
    number: u64,
    pub map: Arc<ClusterMap>,
}

impl Revision {
    fn decode(record: Record) -> Result<Self> {
        let map = serde_json::from_slice(&record.value)
            .context("the metadata store holds no cluster map")?;
        Ok(Self { number: record.revision, map: Arc::new(map) })
    }
}

fn encode(map: &ClusterMap) -> Vec<u8> {
    serde_json::to_vec(map).expect("a map always serializes")
}

pub struct Directory {
    store: Arc<dyn MetadataStore>,
    current: watch::Sender<Revision>,
}

impl Directory {
    /// Reads the map. Where there is none yet, stores the one that `found` makes.
    pub async fn open(
        store: Arc<dyn MetadataStore>,
        found: impl FnOnce() -> Result<ClusterMap>,
    ) -> Result<Self> {
        let mut record = store.get().await?;
        if record.is_none() {
            store.compare_and_swap(None, encode(&found()?)).await?;
            record = store.get().await?;
        }
        let revision = Revision::decode(record.context("the metadata store is empty")?)?;
        Ok(Self { store, current: watch::Sender::new(revision) })
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.current.borrow().map.clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Revision> {
        self.current.subscribe()
    }

    fn publish(&self, revision: Revision) {
        self.current.send_if_modified(|current| {
            let newer = revision.number > current.number;
            if newer {
                *current = revision;
            }
            newer
        });
    }

    async fn refresh(&self) -> Result<Revision> {
        let known = self.current.borrow().clone();
        let revision = Revision::decode(
            self.store.get().await?.context("the cluster map is gone from the metadata store")?,
        )?;
        ensure!(
            revision.map.seed == known.map.seed && revision.number >= known.number,
            "the metadata store holds an older map, or another cluster's"
        );
        self.publish(revision.clone());
        Ok(revision)
    }

    /// Keeps the copy fresh for as long as it is polled.
    pub async fn follow(&self) {
        loop {
            let seen = self.current.borrow().number;
            self.store.watch(seen).await;
            if let Err(error) = self.refresh().await {
                tracing::warn!("cannot read the cluster map: {error:#}");
                tokio::time::sleep(RETRY_PAUSE).await;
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
            if let Some(number) =
                self.store.compare_and_swap(Some(base.number), encode(&map)).await?
            {
                self.publish(Revision { number, map: Arc::new(map) });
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
        self.insist(move |map| map.alive_mut(master).map(|member| member.epoch = epoch).is_some())
            .boxed()
    }
}
