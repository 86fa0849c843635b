//! A log's home in a cluster: replicas of its segments on other nodes.

mod backup;
mod master;

pub use backup::{Backup, check_replica, is_replica};
pub use master::{EpochLedger, Replication, ReplicationOptions};
