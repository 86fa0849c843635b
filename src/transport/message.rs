//! What nodes say to each other. Any change here needs a new `WIRE_VERSION`.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::index::SlotSet;
use crate::log::SegmentId;
use crate::store::walk::{Page, Query};
use crate::store::{Command, Failure, Flush, Outcome, Span};

/// Offered in the TLS handshake, which fails between nodes that differ.
pub const WIRE_VERSION: &[u8] = b"ramlog/2";

/// One incarnation of a node, and its log. Never reused in a cluster.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct MasterId(pub u64);

impl fmt::Display for MasterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One attempt to keep one segment on one backup. Never reused by a master, so a late write cannot
/// land in a newer copy.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct ReplicaId(pub u64);

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub enum Request {
    /// A heartbeat, whose answer also renews the sender's lease.
    Ping {
        master: MasterId,
    },
    /// The payload holds the bytes.
    Write {
        master: MasterId,
        write: Write,
    },
    Sync {
        master: MasterId,
        replica: ReplicaId,
    },
    Prune {
        master: MasterId,
        keep: Keep,
    },
    /// Refuse this master from now on, and list its replicas.
    Fence {
        master: MasterId,
    },
    Fetch {
        master: MasterId,
        replica: ReplicaId,
        part: Part,
    },
    /// The payload holds the keys and values.
    Forward {
        commands: Vec<Command>,
        patience_ms: u32,
    },
    Flush {
        flush: Flush,
        slots: SlotSet,
        patience_ms: u32,
    },
    Walk {
        query: Query,
        slots: SlotSet,
        patience_ms: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Write {
    pub segment: SegmentId,
    pub replica: ReplicaId,
    pub offset: u32,
    pub epoch: u64,
    /// With these bytes the replica has caught up, at the end of a command.
    pub whole: bool,
    pub close: bool,
    /// Sync before answering.
    pub sync: bool,
}

/// The replicas that a master still wants on a backup.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Keep {
    /// This one and later ones were begun after the list was made.
    pub from: ReplicaId,
    /// Sorted.
    pub replicas: Vec<ReplicaId>,
    /// Segments that are short of replicas, so that any whole copy is worth keeping. Sorted.
    pub segments: Vec<SegmentId>,
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub enum Part {
    /// The last digest and flush record, and the length up to the last whole command. With
    /// `salvage`, damage only ends the replica early.
    Records { salvage: bool },
    /// Some entries of `slots`, within the first `len` bytes or the whole replica.
    Entries { stage: Stage, slots: SlotSet, len: Option<u32> },
}

/// In the order in which a recovery wants them, so that nothing dead takes up memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Stage {
    Tombstones,
    Items,
    Elements,
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub enum Response {
    Done,
    Pong(Health),
    Written {
        synced: bool,
    },
    /// The sender is presumed dead, and is being replaced.
    Fenced,
    Inventory(Inventory),
    /// The payload holds the entries.
    Fetched {
        len: u32,
    },
    /// The replica is no good, for the reason given.
    Damaged(String),
    /// For the first so many commands; the others did not run. The payload holds the values.
    Outcomes(Vec<(Outcome, Span)>),
    Flushed {
        found: bool,
    },
    Page(Page),
    Failed(Failure),
    /// Nothing was done, for the reason given.
    Refused(String),
}

#[derive(Clone, Copy, Debug, Default, Archive, Serialize, Deserialize)]
pub struct Health {
    pub items: u64,
    pub item_bytes: u64,
    pub room_bytes: u64,
    pub memory_bytes: u64,
    pub under_replicated_segments: u64,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Serving,
    /// Stopping, and still in need of its backups.
    Draining,
    Drained,
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub struct Inventory {
    /// Only whole ones.
    pub replicas: Vec<ReplicaInfo>,
    /// How long ago this backup last renewed the master's lease, at the least.
    pub quiet_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ReplicaInfo {
    pub segment: SegmentId,
    pub replica: ReplicaId,
    pub epoch: u64,
    /// Only heads are ever whole and open.
    pub closed: bool,
}

/// Each lane is one long-lived stream, so that no kind of traffic waits behind a lower one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Bulk,
    Forward,
    Head,
    Control,
}

impl Lane {
    pub const ALL: [Self; 4] = [Self::Bulk, Self::Forward, Self::Head, Self::Control];
}
