//! The replicas of one segment, as far as their backups have acknowledged them.

use std::ops::Range;
use std::sync::Arc;

use crate::log::{Segment, SegmentId};
use crate::transport::{Keep, MasterId, ReplicaId, Write};

/// The most bytes in one write, so that a copy does not hold up its lane for long.
const MAX_WRITE_LEN: usize = 1 << 20;

pub enum Action {
    Write {
        backup: MasterId,
        write: Write,
        source: Arc<Segment>,
        range: Range<usize>,
    },
    Sync {
        backup: MasterId,
        segment: SegmentId,
        replica: ReplicaId,
    },
    Prune {
        backup: MasterId,
        keep: Keep,
    },
    /// Put in the metadata store that open replicas of lower epochs are stale.
    RecordEpoch(u64),
}

/// How much of a segment a replica has.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    /// Always the end of a command; 0 while the replica is catching up.
    pub len: usize,
    pub closed: bool,
}

pub struct Replica {
    pub id: ReplicaId,
    pub backup: MasterId,
    pub epoch: u64,
    pub written: Extent,
    pub synced: Extent,
    sent: usize,
    /// The one write under way, and where it ends. What is appended meanwhile makes the next.
    writing: Option<(Write, usize)>,
    syncing: Option<Extent>,
}

/// What the replicas of a segment should come to hold.
#[derive(Clone, Copy)]
pub struct Goal {
    pub extent: Extent,
    pub epoch: u64,
    /// Whether the write that reaches the goal is to be synced before it is acknowledged.
    pub sync_with_write: bool,
    /// How many bytes should be synced even if the segment is open.
    pub sync_len: usize,
}

impl Replica {
    pub fn new(id: ReplicaId, backup: MasterId) -> Self {
        let (written, synced) = Default::default();
        Self { id, backup, epoch: 0, written, synced, sent: 0, writing: None, syncing: None }
    }

    /// Sends whatever brings this replica nearer to `goal`.
    pub fn pursue(&mut self, goal: Goal, source: &Arc<Segment>, actions: &mut Vec<Action>) {
        let (backup, segment, replica) = (self.backup, source.id, self.id);
        let behind = self.written < goal.extent || self.epoch < goal.epoch;
        if behind && !self.written.closed && self.writing.is_none() {
            let range = self.sent..goal.extent.len.min(self.sent + MAX_WRITE_LEN);
            let whole = range.end == goal.extent.len;
            let (close, sync) = (whole && goal.extent.closed, whole && goal.sync_with_write);
            let write = Write {
                segment,
                replica,
                offset: self.sent as u32,
                epoch: goal.epoch,
                whole,
                close,
                sync,
            };
            self.writing = Some((write, range.end));
            actions.push(Action::Write { backup, write, source: source.clone(), range });
        }
        let worth_it = self.written.closed
            || (self.synced.len + 1..=self.written.len).contains(&goal.sync_len);
        if worth_it && self.synced < self.written && self.syncing.is_none() {
            self.syncing = Some(self.written);
            actions.push(Action::Sync { backup, segment, replica });
        }
    }

    pub fn on_written(&mut self, synced: bool) {
        let (write, end) = self.writing.take().expect("a write was under way");
        self.sent = end;
        if write.whole {
            (self.written, self.epoch) = (Extent { len: end, closed: write.close }, write.epoch);
            if synced {
                self.synced = self.written;
            }
        }
    }

    pub fn on_synced(&mut self) {
        self.synced = self.synced.max(self.syncing.take().expect("a sync was under way"));
    }
}

#[derive(Default)]
pub struct Copies {
    pub replicas: Vec<Replica>,
    /// The log has been told that the segment is stored.
    pub stored: bool,
}

impl Copies {
    /// The least that any replica has; nothing if there are fewer than `count`.
    pub fn least(&self, count: usize, extent: impl Fn(&Replica) -> Extent) -> Extent {
        self.replicas
            .iter()
            .map(extent)
            .min()
            .filter(|_| self.replicas.len() >= count)
            .unwrap_or_default()
    }

    /// How many replicas are closed and synced.
    pub fn settled(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.synced.closed).count()
    }
}
