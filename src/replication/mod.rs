//! A log's home in a cluster: replicas of its segments on other nodes.

mod backup;
mod master;

pub use backup::{
    Backup, DiskFault, REPLICA_DIR, check_replica, is_replica, master_of_replica,
    remove_replicas_of_cluster,
};
pub use master::{EpochLedger, Replication, ReplicationOptions};
