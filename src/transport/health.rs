//! What a member says of itself in each answer to a heartbeat. Any change here needs a new
//! `WIRE_VERSION`.

use std::net::SocketAddr;

use rkyv::{Archive, Deserialize, Serialize};

use super::{MasterId, ReplicaId};
use crate::log::SegmentId;

#[derive(Clone, Debug, Default, Archive, Serialize, Deserialize)]
pub struct Health {
    /// The version of its map.
    pub map: MapVersion,
    /// The counter of the map by which it has chosen its backups and counted its spilled segments.
    pub counted_at: u64,
    /// The members that it has not heard for a while.
    pub misses: Vec<MasterId>,
    /// It will never again send a lower ticket.
    pub floor: u64,
    /// Its log could need a replica that it has given up, or that this map would have it give up.
    pub rebuilding: bool,
    /// What counts against its capacity.
    pub used_bytes: u64,
    /// The most that any one of its collections has held.
    pub largest_collection_bytes: u64,
    pub items: u64,
    pub item_bytes: u64,
    pub room_bytes: u64,
    pub memory_bytes: u64,
    /// Segments with fewer copies than is configured.
    pub under_replicated_segments: u64,
    /// Segments with fewer copies than the live members could hold.
    pub repairable_segments: u64,
    pub phase: Phase,
    pub progress: Progress,
    /// The asking master's replicas whose files this member no longer has.
    pub lost_replicas: Vec<ReplicaId>,
    /// What is wrong with the metadata store, as this member sees it.
    pub store_fault: Option<StoreFault>,
    /// It serves none of its slots, since it knows that its map may be from the past.
    pub withholds: bool,
    /// What only this member can see to be wrong.
    pub troubles: Vec<Trouble>,
    pub guard: Guard,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Serving,
    /// Stopping, and still in need of its backups.
    Draining,
    Drained,
}

/// Names one state of one cluster's map.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct MapVersion {
    /// The cluster's seed, which is also its id.
    pub cluster: u64,
    pub counter: u64,
    /// A random number of the process that made the change.
    pub writer: u32,
}

/// A node that asks another what it knows of the map.
#[derive(Clone, Copy, Debug, Archive, Serialize, Deserialize)]
pub struct Caller {
    /// Where it can be asked in turn.
    pub address: SocketAddr,
    /// The newest map under which it was up.
    pub served_under: Option<MapVersion>,
    pub has_replicas: bool,
}

/// A place in a master's log: so many bytes into one of its heads.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct End {
    pub segment: SegmentId,
    pub len: u32,
}

/// How far a master's log has come on all of its backups.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Progress {
    /// They have acknowledged this much.
    pub written: End,
    /// This much outlasts a power cut too.
    pub synced: End,
}

/// Why the metadata store cannot record a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum StoreFault {
    /// It has no map.
    Empty,
    /// Its map is an earlier one than a node has.
    Older,
    /// Its map is another cluster's.
    Foreign,
    /// Its map was changed after it had been rolled back.
    Diverged,
    /// Its map was restored by force, over the one that a node has served under.
    Overruled,
    /// It can be read, but refuses writes for lack of space.
    Full,
    /// It does not answer, or gives an error.
    Unreachable,
}

/// One reason why a cluster is not `ok`.
#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Trouble {
    pub cause: Cause,
    /// What is wrong, and on which node.
    pub detail: String,
    /// What an operator should do about it.
    pub remedy: String,
}

/// The kinds of trouble, with those first that tend to bring about the others.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    MetadataStore,
    Disk,
    TooFewNodes,
    SilentNode,
    StoppingNode,
    UnrecordedEpoch,
    StuckSlots,
    UnservedSlots,
    Recovery,
    MissingReplicas,
}

/// What a member asks of its clients, on the address where it asks least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Guard {
    pub password: bool,
    pub tls: bool,
    pub certificate: bool,
}
