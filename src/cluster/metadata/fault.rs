//! What can be wrong with the metadata store, in an operator's words.

use crate::transport::StoreFault;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{description}")]
pub struct StoreError {
    pub fault: StoreFault,
    description: String,
}

impl StoreError {
    /// For a store that answers, but not with the map that it should have.
    pub fn of_map(fault: StoreFault) -> Self {
        Self { fault, description: fault.description().into() }
    }

    pub fn with_detail(fault: StoreFault, detail: &str) -> Self {
        Self { fault, description: format!("{} ({detail})", fault.description()) }
    }
}

impl From<anyhow::Error> for StoreError {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast() {
            Ok(known) => known,
            Err(other) => Self::with_detail(StoreFault::Unreachable, &format!("{other:#}")),
        }
    }
}

impl StoreFault {
    /// The value of `metadata_store` in `stats cluster`.
    pub fn word(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::Older => "older",
            Self::Foreign => "foreign",
            Self::Diverged | Self::Overruled => "diverged",
            Self::Full => "full",
            Self::Unreachable => "unreachable",
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Empty => "the metadata store is empty, and has lost the cluster map",
            Self::Older => "the metadata store was rolled back to an older cluster map",
            Self::Foreign => "the metadata store holds another cluster's map",
            Self::Diverged => "the metadata store holds a map that was changed after a rollback",
            Self::Overruled => {
                "a forced restore has given up the map under which this node has served"
            }
            Self::Full => "the metadata store is full, and takes no writes",
            Self::Unreachable => "the metadata store cannot be used",
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::Empty | Self::Foreign => {
                "check that it is the right store, then run `ramlog cluster restore-map --config FILE` with any node's settings"
            }
            Self::Older | Self::Diverged => {
                "run `ramlog cluster restore-map --config FILE` with any node's settings"
            }
            Self::Overruled => "stop the node, move its replicas/ away, and start it again",
            Self::Full => {
                "give it space; for etcd, run `etcdctl compact REVISION` with the revision from `etcdctl endpoint status -w json`, then `etcdctl defrag` and `etcdctl alarm disarm`"
            }
            Self::Unreachable => {
                "bring it back, or start an empty one in its place and run `ramlog cluster restore-map --config FILE`"
            }
        }
    }
}
