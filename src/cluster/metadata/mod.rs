//! The metadata store: one record with get, compare-and-swap and watch.

mod etcd;
mod fault;
mod file;
mod gateway;

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::BoxFuture;

pub use fault::StoreError;
pub use file::{check_metadata_file, is_metadata_file};

use super::map::ClusterMap;
use crate::config::{ClusterConfig, Metadata};
use crate::sys::SystemDisk;
use crate::transport::cluster_name;

pub fn open_metadata(options: &ClusterConfig) -> Result<Arc<dyn MetadataStore>> {
    Ok(match &options.metadata {
        Metadata::File(path) => Arc::new(file::FileStore::new(Arc::new(SystemDisk), path.clone())?),
        Metadata::Etcd(config) => {
            let name =
                config.cluster_name.clone().map_or_else(|| cluster_name(&options.ca_file), Ok)?;
            Arc::new(etcd::EtcdStore::new(config, &format!("/ramlog/{name}/map"))?)
        }
    })
}

pub struct Record {
    /// The store's own number for this value. It can start again, so it orders nothing.
    pub revision: u64,
    pub value: Bytes,
}

/// Says whether what a store holds, or its holding nothing, is what the reader expects.
pub type Suits<'a, T> = dyn Fn(Option<&T>) -> bool + Sync + 'a;

pub struct StoredMap {
    pub revision: u64,
    pub map: ClusterMap,
}

/// What suits a reader that has no map of its own to compare with.
pub fn is_founded(stored: Option<&ClusterMap>) -> bool {
    stored.is_some_and(ClusterMap::is_founded)
}

pub async fn read_map(
    store: &dyn MetadataStore,
    suits: &Suits<'_, ClusterMap>,
) -> Result<Option<StoredMap>> {
    let decode =
        |record: Option<&Record>| record.map(|it| ClusterMap::decode(&it.value)).transpose();
    let record_suits =
        |record: Option<&Record>| decode(record).is_ok_and(|map| suits(map.as_ref()));
    let Some(record) = store.get(&record_suits).await? else { return Ok(None) };
    let map =
        ClusterMap::decode(&record.value).context("the metadata store holds no cluster map")?;
    Ok(Some(StoredMap { revision: record.revision, map }))
}

pub trait MetadataStore: Send + Sync {
    /// The latest record, which is durable. A store with several endpoints passes over those whose
    /// record does not suit, as long as another's may.
    fn get<'a>(&'a self, suits: &'a Suits<'a, Record>) -> BoxFuture<'a, Result<Option<Record>>>;

    /// Stores `value` if the revision is still `expected`, and returns the new one. After an error
    /// it is unknown whether that happened.
    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Bytes,
    ) -> BoxFuture<'_, Result<Option<u64>>>;

    /// Fails if the store would refuse a write now. It changes nothing.
    fn check_writable(&self) -> BoxFuture<'_, Result<()>>;

    /// Returns when the record may no longer be the one with the revision `seen`.
    fn watch(&self, seen: u64) -> BoxFuture<'_, ()>;
}
