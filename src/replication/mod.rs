//! A log's home in a cluster: replicas of its segments on other nodes.

mod backup;
mod master;

pub use backup::Backup;
pub use master::{EpochLedger, Replication, ReplicationOptions};
