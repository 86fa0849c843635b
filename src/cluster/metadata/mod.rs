//! The metadata store: one record with get, compare-and-swap and watch.

mod etcd;
mod file;
mod gateway;

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::BoxFuture;

pub use file::{check_metadata_file, is_metadata_file};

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
    /// Rises with every change.
    pub revision: u64,
    pub value: Bytes,
}

pub trait MetadataStore: Send + Sync {
    /// The latest record, which is durable.
    fn get(&self) -> BoxFuture<'_, Result<Option<Record>>>;

    /// Stores `value` if the revision is still `expected`, and returns the new one. After an error
    /// it is unknown whether that happened.
    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Bytes,
    ) -> BoxFuture<'_, Result<Option<u64>>>;

    /// Returns when there may be a revision later than `seen`.
    fn watch(&self, seen: u64) -> BoxFuture<'_, ()>;
}
