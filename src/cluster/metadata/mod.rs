//! The metadata store: one record with get, compare-and-swap and watch.

mod file;

use anyhow::Result;
use futures_util::future::BoxFuture;

pub use file::FileStore;

pub struct Record {
    /// Rises with every change.
    pub revision: u64,
    pub value: Vec<u8>,
}

pub trait MetadataStore: Send + Sync {
    /// The latest record, which is durable.
    fn get(&self) -> BoxFuture<'_, Result<Option<Record>>>;

    /// Stores `value` if the revision is still `expected`, and returns the new one. After an error
    /// it is unknown whether that happened.
    fn compare_and_swap(
        &self,
        expected: Option<u64>,
        value: Vec<u8>,
    ) -> BoxFuture<'_, Result<Option<u64>>>;

    /// Returns when there may be a revision later than `seen`.
    fn watch(&self, seen: u64) -> BoxFuture<'_, ()>;
}
