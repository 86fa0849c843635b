//! A master's side of replication, as a state machine: events and time in, actions out.
//!
//! `poll` compares what backups have acknowledged with what they should hold and sends the
//! difference, so repair after a loss is the same path as the first copy.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::ReplicationOptions;
use super::backups::Backups;
use super::copies::{Action, Copies, Extent, Goal, Replica};
use crate::log::{Log, LogEvent, LogPosition, Segment, SegmentId, Stored};
use crate::transport::{End, Keep, MasterId, Progress, ReplicaId};

/// Closed segments that are copied at one time.
const MAX_COPYING: usize = 3;

/// A repair at leisure is followed by a rest this many times as long.
const REST: u32 = 6;

#[derive(Debug)]
pub enum Event {
    /// The other live nodes.
    Backups(Vec<MasterId>),
    /// Whether the replicas that were given up still exist, so that replacing them is not urgent.
    AtLeisure(bool),
    /// A backup answered a call, sent at that time, without fencing this master.
    Granted {
        backup: MasterId,
        sent_at: Duration,
    },
    Written {
        segment: SegmentId,
        replica: ReplicaId,
        synced: bool,
    },
    Synced {
        segment: SegmentId,
        replica: ReplicaId,
    },
    /// A write or a sync failed or went unanswered. The replica is given up.
    Failed {
        segment: SegmentId,
        replica: ReplicaId,
    },
    /// Their backup no longer has the files of these replicas.
    Lost(Vec<ReplicaId>),
    Pruned {
        backup: MasterId,
        done: bool,
    },
    EpochRecorded(u64),
}

/// A head that is not yet closed and synced on its backups.
struct Head {
    source: Arc<Segment>,
    start: LogPosition,
    opening_len: usize,
    /// Its successor is open on its backups, so it may be closed.
    closing: bool,
    /// It is closed on its backups, so its successor may take data.
    closed: bool,
}

impl Head {
    /// Where the log ends if this head ends with `extent`. An empty extent says nothing.
    fn end_at(&self, extent: Extent) -> End {
        match extent.len {
            0 => End::default(),
            len => End { segment: self.source.id, len: len as u32 },
        }
    }
}

pub struct Replicator {
    options: ReplicationOptions,
    backups: Backups,
    segments: BTreeMap<SegmentId, Copies>,
    heads: VecDeque<Head>,
    /// Closed segments that lack replicas. Those not yet stored at all sort first.
    lacking: BTreeSet<(bool, SegmentId)>,
    copying: Vec<Arc<Segment>>,
    at_leisure: bool,
    /// When the one repair that is under way began, and at leisure, when the next may.
    repair_began: Option<Duration>,
    repair_after: Option<Duration>,
    /// Raised whenever a head's replica is given up. Nothing is acknowledged until it is recorded.
    epoch: u64,
    recorded_epoch: u64,
    recording: bool,
    sync_wanted: LogPosition,
    stored: Stored,
    /// The positions in `stored`, as a recovery would find them in the replicas.
    progress: Progress,
}

impl Replicator {
    pub fn new(options: ReplicationOptions, seed: u64) -> Self {
        Self {
            options,
            backups: Backups::new(seed),
            segments: BTreeMap::new(),
            heads: VecDeque::new(),
            lacking: BTreeSet::new(),
            copying: Vec::new(),
            at_leisure: false,
            repair_began: None,
            repair_after: None,
            epoch: 0,
            recorded_epoch: 0,
            recording: false,
            sync_wanted: LogPosition::default(),
            stored: Stored::default(),
            progress: Progress::default(),
        }
    }

    pub fn on_log_event(&mut self, event: LogEvent) {
        match event {
            LogEvent::HeadOpened { segment, opening_len } => {
                self.segments.insert(segment.id, Copies::default());
                let start = segment.start.expect("a head has a position");
                self.heads.push_back(Head {
                    source: segment,
                    start,
                    opening_len,
                    closing: false,
                    closed: false,
                });
            }
            LogEvent::Sealed(id) => {
                self.segments.insert(id, Copies::default());
                self.lacking.insert((false, id));
            }
            LogEvent::SyncWanted(position) => self.sync_wanted = self.sync_wanted.max(position),
            LogEvent::Freed(id) => {
                self.segments.remove(&id);
                self.copying.retain(|source| source.id != id);
                self.backups.prune_all();
            }
        }
    }

    pub fn on_event(&mut self, event: Event, now: Duration) {
        match event {
            Event::Backups(alive) => {
                self.backups.set(&alive);
                self.give_up(|replica| !alive.contains(&replica.backup));
            }
            Event::AtLeisure(at_leisure) => self.at_leisure = at_leisure,
            Event::Granted { backup, sent_at } => self.backups.on_granted(backup, sent_at),
            Event::Written { segment, replica, synced } => {
                _ = self.replica(segment, replica).map(|replica| replica.on_written(synced))
            }
            Event::Synced { segment, replica } => {
                _ = self.replica(segment, replica).map(Replica::on_synced)
            }
            Event::Failed { segment, replica: id } => {
                if let Some(backup) = self.replica(segment, id).map(|replica| replica.backup) {
                    self.backups.avoid(backup, now);
                    self.backups.prune_all();
                    self.give_up(|replica| replica.id == id);
                }
            }
            Event::Lost(lost) => {
                self.backups.prune_all();
                self.give_up(|replica| lost.contains(&replica.id));
            }
            Event::Pruned { backup, done } => self.backups.on_pruned(backup, done, now),
            Event::EpochRecorded(epoch) => (self.recorded_epoch, self.recording) = (epoch, false),
        }
    }

    fn replica(&mut self, segment: SegmentId, id: ReplicaId) -> Option<&mut Replica> {
        self.segments.get_mut(&segment)?.replicas.iter_mut().find(|replica| replica.id == id)
    }

    fn give_up(&mut self, lost: impl Fn(&Replica) -> bool) {
        // Until its close is synced, a head's replica can turn up open, and pass for the end of the log.
        let mut head_replicas =
            self.heads.iter().flat_map(|head| &self.segments[&head.source.id].replicas);
        if head_replicas.any(|replica| lost(replica) && !replica.synced.closed) {
            self.epoch += 1;
        }
        self.segments
            .values_mut()
            .for_each(|copies| copies.replicas.retain(|replica| !lost(replica)));
        self.find_lacking();
    }

    fn find_lacking(&mut self) {
        let count = self.replica_count();
        let lacking = self.segments.iter().filter(|&(&id, copies)| {
            (copies.settled() < count || !copies.stored) && !self.is_head(id)
        });
        self.lacking = lacking.map(|(&id, copies)| (copies.stored, id)).collect();
    }

    fn is_head(&self, id: SegmentId) -> bool {
        self.heads.iter().any(|head| head.source.id == id)
    }

    /// How many replicas a segment needs now.
    fn replica_count(&self) -> usize {
        self.backups.usable_count().clamp(self.options.min_replicas, self.options.replicas)
    }

    pub fn has_enough_backups(&self) -> bool {
        self.backups.usable_count() >= self.options.min_replicas
    }

    /// Returns what is to be sent, and what the log may now count on.
    pub fn poll(&mut self, log: &Log, now: Duration) -> (Vec<Action>, Stored) {
        let mut actions = Vec::new();
        if self.backups.forgive(now) {
            self.find_lacking();
        }
        self.advance_heads();
        self.copy_closed(log, now, &mut actions);
        self.copy_heads(&mut actions);
        while let Some(backup) = self.backups.next_to_prune(now) {
            actions.push(Action::Prune { backup, keep: self.keep_on(backup) });
        }
        let segments = std::mem::take(&mut self.stored.segments);
        (actions, Stored { segments, ..self.stored })
    }

    pub fn wake_at(&self) -> Option<Duration> {
        self.backups.wake_at().into_iter().chain(self.repair_after).min()
    }

    /// Moves the heads through their order: open the next, close this one, then data into the next.
    fn advance_heads(&mut self) {
        let count = self.replica_count();
        let least = |segments: &BTreeMap<_, Copies>, head: &Head| {
            segments[&head.source.id].least(count, |replica| replica.written)
        };
        for i in 0..self.heads.len() {
            let next_is_open =
                self.heads.get(i + 1).is_some_and(|next| least(&self.segments, next).len > 0);
            let head = &mut self.heads[i];
            head.closing |= next_is_open;
            let written = least(&self.segments, head);
            head.closed |= written.closed;
            if !head.closed {
                if self.epoch == self.recorded_epoch {
                    self.stored.durable = self.stored.durable.max(head.start.plus(written.len));
                    self.progress.written = self.progress.written.max(head.end_at(written));
                }
                break;
            }
        }
        while let Some(head) = self.heads.front().filter(|_| self.epoch == self.recorded_epoch) {
            let copies = self.segments.get_mut(&head.source.id).expect("a head is tracked");
            let synced = copies.least(count, |replica| replica.synced);
            self.stored.synced = self.stored.synced.max(head.start.plus(synced.len));
            self.progress.synced = self.progress.synced.max(head.end_at(synced));
            if !synced.closed {
                break;
            }
            copies.stored = true;
            self.stored.segments.push(head.source.id);
            self.heads.pop_front();
            // Copies that were given up were kept for as long as the head was open.
            self.backups.prune_all();
        }
    }

    fn copy_heads(&mut self, actions: &mut Vec<Action>) {
        let (count, unrecorded) = (self.replica_count(), self.epoch > self.recorded_epoch);
        let (mut takes_data, mut all_stamped) = (true, true);
        for head in &self.heads {
            let copies = self.segments.get_mut(&head.source.id).expect("a head is tracked");
            self.backups.scatter(copies, count);
            let len = if takes_data { head.source.len() } else { head.opening_len };
            let goal = Goal {
                extent: Extent { len, closed: head.closing },
                epoch: self.epoch,
                // Else a power cut could leave only replicas that the record calls stale.
                sync_with_write: unrecorded,
                sync_len: self.sync_wanted.0.saturating_sub(head.start.0) as usize,
            };
            copies
                .replicas
                .iter_mut()
                .for_each(|replica| replica.pursue(goal, &head.source, actions));
            let is_stamped =
                |replica: &Replica| replica.epoch == self.epoch || replica.written.closed;
            all_stamped &= copies.replicas.len() >= count && copies.replicas.iter().all(is_stamped);
            takes_data &= head.closed;
        }
        if unrecorded && all_stamped && !self.recording {
            self.recording = true;
            actions.push(Action::RecordEpoch(self.epoch));
        }
    }

    fn copy_closed(&mut self, log: &Log, now: Duration, actions: &mut Vec<Action>) {
        let count = self.replica_count();
        self.finish_copies(count);
        if self.copying.iter().all(|source| !self.segments[&source.id].stored)
            && let Some(began) = self.repair_began.take()
        {
            self.repair_after = self.at_leisure.then(|| now + REST * (now - began));
        }
        self.repair_after.take_if(|after| *after <= now);
        self.start_copies(log, now);
        for source in &self.copying {
            let copies =
                self.segments.get_mut(&source.id).expect("a segment being copied is tracked");
            self.backups.scatter(copies, count);
            let extent = Extent { len: source.len(), closed: true };
            let goal = Goal { extent, epoch: self.epoch, sync_with_write: true, sync_len: 0 };
            copies.replicas.iter_mut().for_each(|replica| replica.pursue(goal, source, actions));
        }
    }

    fn finish_copies(&mut self, count: usize) {
        let possible = self.has_enough_backups();
        self.copying.retain(|source| {
            let copies =
                self.segments.get_mut(&source.id).expect("a segment being copied is tracked");
            if copies.settled() < copies.replicas.len() || copies.settled() < count && possible {
                return true;
            }
            // Without backups the memory is let go; `find_lacking` brings the segment back later.
            if copies.settled() >= count {
                if std::mem::replace(&mut copies.stored, true) {
                    self.backups.prune_all();
                } else {
                    self.stored.segments.push(source.id);
                }
            }
            false
        });
    }

    fn start_copies(&mut self, log: &Log, now: Duration) {
        let mut waiting = Vec::new();
        while self.copying.len() + waiting.len() < MAX_COPYING
            && self.has_enough_backups()
            && let Some(&(stored, id)) = self.lacking.first()
            && !(stored && self.repair_began.or(self.repair_after).is_some())
        {
            self.lacking.pop_first();
            let needs_copy =
                |copies: &Copies| copies.settled() < self.replica_count() || !copies.stored;
            let needed = self.segments.get(&id).is_some_and(needs_copy)
                && self.copying.iter().all(|source| source.id != id);
            // A segment that was cleaned meanwhile is gone from memory, and its survivors take over.
            let Some(source) = log.segment(id).filter(|_| needed) else { continue };
            if source.compacted_at() <= self.stored.synced {
                self.repair_began = self.repair_began.or(stored.then_some(now));
                self.copying.push(source);
            } else {
                self.sync_wanted = self.sync_wanted.max(source.compacted_at());
                waiting.push((stored, id));
            }
        }
        self.lacking.extend(waiting);
    }

    fn keep_on(&self, backup: MasterId) -> Keep {
        let all = self.segments.values().flat_map(|copies| &copies.replicas);
        let mut replicas: Vec<_> =
            all.filter(|replica| replica.backup == backup).map(|replica| replica.id).collect();
        replicas.sort_unstable();
        let has_one = |copies: &Copies| {
            copies.replicas.iter().any(|replica| replica.backup == backup && replica.synced.closed)
        };
        let short = self
            .segments
            .iter()
            .filter(|(_, copies)| copies.settled() < self.options.replicas && !has_one(copies));
        Keep {
            from: self.backups.next_replica(),
            replicas,
            segments: short.map(|(&id, _)| id).collect(),
        }
    }

    /// Since when every backup of every open head is known not to have fenced this master.
    pub fn lease_start(&self) -> Option<Duration> {
        // A backup that was given up still counts until the metadata store says otherwise.
        if self.epoch > self.recorded_epoch {
            return None;
        }
        let open = self.heads.iter().filter(|head| !head.closed);
        let replicas = open.flat_map(|head| &self.segments[&head.source.id].replicas);
        replicas.map(|replica| self.backups.granted_at(replica.backup)).min()?
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    /// Whether nothing can be acknowledged until a new epoch is in the metadata store.
    pub fn awaits_epoch(&self) -> bool {
        self.epoch > self.recorded_epoch
    }

    /// Whether the log could need a replica that was given up.
    pub fn is_rebuilding(&self) -> bool {
        self.awaits_epoch() || self.short_of(self.replica_count()) > 0
    }

    /// How many segments of the durable log have fewer than `count` whole replicas.
    pub fn short_of(&self, count: usize) -> usize {
        let is_short = |&(&id, copies): &(&SegmentId, &Copies)| match self
            .heads
            .iter()
            .find(|head| head.source.id == id)
        {
            Some(head) => {
                let has_data = self.stored.durable > head.start.plus(head.opening_len);
                let holds = |replica: &&Replica| replica.written.len > 0 || !has_data;
                copies.replicas.iter().filter(holds).count() < count
            }
            None => copies.stored && copies.settled() < count,
        };
        self.segments.iter().filter(is_short).count()
    }
}
