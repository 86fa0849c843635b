//! What nodes say to each other. Any change here needs a new `WIRE_VERSION`.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use super::{Caller, End, Health};
use crate::index::{KeyHash, SlotSet};
use crate::log::SegmentId;
use crate::store::walk::{Page, Query};
use crate::store::{CollectionId, Command, Failure, Flush, Outcome, Span, SpillId};

/// Offered in the TLS handshake, which fails between nodes that differ.
pub const WIRE_VERSION: &[u8] = b"ramlog/3";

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
    Default,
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
    /// A heartbeat, whose answer also renews the sender's lease, and brings any later map.
    Ping {
        master: MasterId,
        revision: u64,
    },
    /// What the node knows of the map, as JSON in the answer's payload. It is answered before the node
    /// has joined, too. `caller` is None for a command that is no node.
    Recall {
        caller: Option<Caller>,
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
        of: Extent,
        part: Part,
    },
    /// The latest entries of some keys. Each hash comes with the lowest segment that counts for it.
    Lookup {
        master: MasterId,
        among: Vec<Extent>,
        hashes: Vec<(KeyHash, SegmentId)>,
    },
    /// The payload holds what a copy of a dead master's head lacks.
    Extend {
        master: MasterId,
        replica: ReplicaId,
        offset: u32,
        then: Then,
    },
    /// For slots that the map has taken from a live master, by `revision` at the latest.
    Borrow {
        slots: SlotSet,
        revision: u64,
        loan: Loan,
    },
    /// How much room each slot takes.
    Measure,
    /// The payload holds a spilled segment, for the archive.
    Spill(SpillId),
    /// The entry from one offset to another, or all of the segment.
    ReadSpilled {
        id: SpillId,
        entry: Option<(u32, u32)>,
    },
    Census,
    /// The payload holds the keys and values.
    Forward {
        commands: Vec<Command>,
        router: MasterId,
        /// By command; 0 for a read.
        tickets: Vec<u64>,
        /// The router will never again send a lower ticket.
        floor: u64,
        /// The most bytes of values that the answer may have.
        room: u32,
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

impl Request {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Ping { .. } | Self::Recall { .. } | Self::Fence { .. } => Lane::Control,
            Self::Fetch { part, .. } if !part.is_urgent() => Lane::Bulk,
            Self::Borrow { loan: Loan::Items { .. }, .. } => Lane::Bulk,
            Self::Spill(_) | Self::ReadSpilled { entry: None, .. } | Self::Census => Lane::Bulk,
            _ => Lane::Forward,
        }
    }
}

/// A replica: all that it promises, or exactly its first `len` bytes.
#[derive(Clone, Copy, Debug, Archive, Serialize, Deserialize)]
pub struct Extent {
    pub replica: ReplicaId,
    pub len: Option<u32>,
}

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub enum Part {
    /// The last digest and flush record, and the length up to the last whole command. With
    /// `salvage`, damage only ends the replica early.
    Records {
        salvage: bool,
    },
    Entries {
        stage: Stage,
        slots: SlotSet,
    },
    /// The records of these routers, from their floors up.
    Completions {
        slots: SlotSet,
        floors: Vec<(u64, u64)>,
    },
    /// Elements and their tombstones. The hashes are sorted.
    Elements(Vec<KeyHash>),
    /// The bytes as they are.
    Tail {
        from: u32,
    },
    /// It tells a head, which begins with a digest, from any other segment.
    FirstEntry,
}

impl Part {
    /// Whether clients may be waiting for it.
    pub fn is_urgent(&self) -> bool {
        !matches!(self, Self::Entries { .. })
    }
}

/// What becomes of a replica once a recovery has extended it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Then {
    StayOpen,
    /// It has the whole segment.
    Close,
}

/// What is asked of a master whose slots are moving away.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub enum Loan {
    /// Stop serving them, and make them durable.
    Begin,
    Items {
        from: u64,
    },
    Keys(Vec<KeyHash>),
    /// Those of the first collection from the name `from` on.
    Elements {
        ids: Vec<CollectionId>,
        from: Vec<u8>,
    },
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
    /// The payload holds the map, if that is later than the sender's.
    Pong(Box<Health>),
    Written {
        synced: bool,
    },
    /// The sender is presumed dead, and is being replaced.
    Fenced,
    Inventory {
        inventory: Inventory,
        /// The node that answers will never again send a lower ticket.
        floor: u64,
        /// It knows that the master's log came at least this far.
        least_end: End,
    },
    /// The payload holds the entries.
    Fetched {
        len: u32,
    },
    /// The replica is no good, for the reason given.
    Damaged {
        replica: ReplicaId,
        reason: String,
    },
    /// For the first so many hashes. The payload holds the entries.
    Found {
        answered: u32,
        with_elements: Vec<SegmentId>,
    },
    /// The payload holds the flush record and the completion records.
    Begun {
        version: u64,
        time: u32,
        floors: Vec<(u64, u64)>,
    },
    /// The payload holds the entries. `next` is a place, or else a count of hashes or collections.
    Lent {
        next: u64,
        name: Vec<u8>,
    },
    Sizes(Vec<u64>),
    Census(Census),
    /// For the first so many commands; the others did not run. The payload holds the values.
    Outcomes {
        outcomes: Vec<(Outcome, Span)>,
        /// The length of the next command's value, if there was no room for it.
        wanted_room: Option<u32>,
    },
    Flushed {
        found: bool,
    },
    Page(Page),
    Failed(Failure),
    /// Nothing was done, for the reason given.
    Refused(String),
}

/// A member's spilled segments. The lists are sorted.
#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub struct Census {
    /// Of its map, after it had listed those that it needs.
    pub revision: u64,
    pub held: Vec<SpillId>,
    /// By its store, and by its snapshot.
    pub needed: Vec<SpillId>,
    pub named: Vec<SpillId>,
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
    pub len: u32,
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
