//! Which segments a log has, and how far each is on its way into or out of the durable log.
//!
//! Survivors and recovered segments enter by a *swap*, in four steps: their home stores them, a
//! digest lists them in place of the cleaned segments, that digest is synced, and only then do the
//! cleaned segments leave, taking with them the need for the tombstones that name them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::segment::Debts;
use super::{LogPosition, Segment, SegmentId};

/// Where a log goes outside memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Home {
    None,
    /// Takes only what goes through the head. Cleaning stays in memory, and tombstones need not.
    CommandLog,
    /// Keep every segment, until a digest drops it.
    Backups,
}

/// What a log asks of its home outside memory.
pub enum LogEvent {
    /// A new head. Its first `opening_len` bytes, the digest, precede the close of the old head.
    HeadOpened { segment: Arc<Segment>, opening_len: usize },
    /// A closed survivor or side segment, to be stored whole.
    Sealed(SegmentId),
    /// The log is to be synced up to here.
    SyncWanted(LogPosition),
    /// The segment has left the log; its copies may go.
    Freed(SegmentId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub struct SwapId(u64);

struct Swap {
    id: SwapId,
    added: Vec<SegmentId>,
    removed: Vec<SegmentId>,
    /// Where the first digest that shows the swap ends.
    announced_at: Option<LogPosition>,
}

#[derive(Default)]
struct Row {
    /// None while it is being built, and once it has been cleaned.
    segment: Option<Arc<Segment>>,
    /// Its length at its home, which compaction does not change.
    stored_len: usize,
    debts: Debts,
    tombstone_bytes: usize,
    /// Closed and synced at its home.
    stored: bool,
    /// Part of the log, with no swap pending.
    joined: bool,
    /// A cleaner is working on it.
    claimed: bool,
    sweeping: bool,
    /// It may have entries that were loaded during this hold.
    loaded: bool,
    /// Its place in the queue that is searched for cold items. None for the open head, which is last.
    turn: Option<u64>,
    /// At this length it held nothing that could ever leave memory.
    barren_len: usize,
}

/// The segment that is to be searched for cold items next. It is claimed.
pub struct Turn {
    pub segment: Arc<Segment>,
    reconsidered: u64,
}

/// How far the search of a segment came.
pub enum Searched {
    To(usize),
    /// `barren_len` is the length at which it had nothing to give, or else 0.
    Through {
        barren_len: usize,
    },
}

/// A segment in memory, as the cleaner's policy sees it.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub id: SegmentId,
    pub seglets: usize,
    pub stored_len: usize,
    pub item_bytes: usize,
    pub tombstone_bytes: usize,
    pub cleanable: bool,
    pub claimed: bool,
    /// It may hold expired or flushed items that still count as live.
    pub due: bool,
}

impl Usage {
    pub fn live_bytes(&self) -> usize {
        self.item_bytes + self.tombstone_bytes
    }
}

/// The segments that a tombstone could still be needed for.
pub struct Present {
    ids: Vec<SegmentId>,
    next: SegmentId,
    /// Those that stay present even when they are cleaned.
    held: Vec<SegmentId>,
}

impl Present {
    #[inline]
    pub fn contains(&self, id: SegmentId) -> bool {
        id >= self.next || self.ids.binary_search(&id).is_ok()
    }

    /// For a pass whose victims leave the log in one digest, with whatever they say of each other.
    pub fn without(mut self, victims: &[SegmentId]) -> Self {
        self.ids.retain(|id| self.held.contains(id) || !victims.contains(id));
        self
    }
}

pub struct Table {
    /// Whatever the home has no part in happens at once.
    home: Home,
    rows: BTreeMap<SegmentId, Row>,
    swaps: Vec<Swap>,
    /// Heads that are not yet stored.
    open_heads: VecDeque<SegmentId>,
    next_segment: u64,
    next_swap: u64,
    next_turn: u64,
    reconsidered: u64,
    holds: usize,
    /// Cleaned during a hold. They have left the log, and only keep tombstones alive.
    ghosts: Vec<SegmentId>,
    pub events: Vec<LogEvent>,
}

impl Table {
    pub fn new(home: Home) -> Self {
        Self {
            home,
            rows: BTreeMap::new(),
            swaps: Vec::new(),
            open_heads: VecDeque::new(),
            next_segment: 1,
            next_swap: 0,
            next_turn: 0,
            reconsidered: 0,
            holds: 0,
            ghosts: Vec::new(),
            events: Vec::new(),
        }
    }

    fn row(&mut self, id: SegmentId) -> &mut Row {
        self.rows.get_mut(&id).expect("the segment is in the log")
    }

    pub fn tell_home(&mut self, event: LogEvent) {
        let is_head = matches!(event, LogEvent::HeadOpened { .. });
        if self.home == Home::Backups || self.home == Home::CommandLog && is_head {
            self.events.push(event);
        }
    }

    pub fn next_id(&self) -> SegmentId {
        SegmentId(self.next_segment)
    }

    /// From here on, tombstones that name the new segment are kept.
    pub fn add(&mut self) -> SegmentId {
        let id = self.next_id();
        self.next_segment += 1;
        self.rows.insert(id, Row::default());
        id
    }

    pub fn add_head(&mut self, segment: Arc<Segment>) {
        assert_eq!(self.add(), segment.id);
        if self.home != Home::None {
            self.open_heads.push_back(segment.id);
        }
        let row = self.row(segment.id);
        (row.segment, row.joined) = (Some(segment.clone()), true);
        self.tell_home(LogEvent::HeadOpened { opening_len: segment.len(), segment });
    }

    pub fn open_heads(&self) -> usize {
        self.open_heads.len()
    }

    /// Records a closed head, survivor or side segment.
    pub fn close(&mut self, segment: Arc<Segment>, debts: Debts) {
        let stored =
            self.home == Home::None || self.home == Home::CommandLog && segment.start.is_none();
        let turn = self.take_turn();
        let row = self.row(segment.id);
        row.turn = Some(turn);
        row.stored_len = segment.len();
        row.stored |= stored;
        if segment.start.is_none() {
            self.tell_home(LogEvent::Sealed(segment.id));
        }
        self.replace(segment, debts);
    }

    /// Puts `segment` in place of the one with its id, and returns that.
    pub fn replace(&mut self, segment: Arc<Segment>, mut debts: Debts) -> Option<Arc<Segment>> {
        debts.retain(|target, _| self.home == Home::Backups && self.rows.contains_key(target));
        let row = self.row(segment.id);
        row.tombstone_bytes = debts.values().map(|&bytes| bytes as usize).sum();
        row.debts = debts;
        row.segment.replace(segment)
    }

    pub fn mark_stored(&mut self, id: SegmentId) {
        self.open_heads.retain(|&head| head != id);
        if let Some(row) = self.rows.get_mut(&id) {
            row.stored = true;
        }
    }

    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.rows.get(&id)?.segment.clone()
    }

    /// Reserves all of `ids` for one cleaner, or none.
    pub fn claim(&mut self, ids: &[SegmentId]) -> Option<Vec<Arc<Segment>>> {
        let free = |id| self.rows.get(id).filter(|row| !row.claimed)?.segment.clone();
        let segments = ids.iter().map(free).collect::<Option<_>>()?;
        ids.iter().for_each(|&id| self.row(id).claimed = true);
        Some(segments)
    }

    pub fn release(&mut self, id: SegmentId) {
        if let Some(row) = self.rows.get_mut(&id) {
            (row.claimed, row.sweeping) = (false, false);
        }
    }

    /// Keeps a claimed segment due until it is released.
    pub fn mark_sweeping(&mut self, id: SegmentId) {
        if let Some(row) = self.rows.get_mut(&id) {
            row.sweeping = true;
        }
    }

    /// Starts a swap. The caller holds the memory of `removed` until readers have left it.
    pub fn swap(&mut self, added: Vec<SegmentId>, removed: Vec<SegmentId>) -> SwapId {
        // Survivors queue about where the greater part of their entries did.
        let weighted = |id| {
            let row = &self.rows[id];
            let weight = row.segment.as_ref().map_or(0, |segment| segment.len() as u128);
            (u128::from(row.turn.unwrap_or(0)) * weight, weight)
        };
        let (sum, weight) =
            removed.iter().map(weighted).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
        if let Some(mean) = sum.checked_div(weight) {
            added.iter().for_each(|&id| self.row(id).turn = Some(mean as u64));
        }
        for &id in &removed {
            let row = self.row(id);
            (row.segment, row.debts, row.tombstone_bytes) = (None, Debts::default(), 0);
        }
        // A swap that removes nothing is of a side log.
        let loaded =
            self.holds > 0 && (removed.is_empty() || removed.iter().any(|id| self.rows[id].loaded));
        added.iter().for_each(|&id| self.row(id).loaded = loaded);
        self.next_swap += 1;
        let swap = Swap { id: SwapId(self.next_swap), added, removed, announced_at: None };
        if self.home == Home::Backups {
            self.swaps.push(swap);
        } else {
            self.complete(swap);
        }
        SwapId(self.next_swap)
    }

    fn is_ready(&self, swap: &Swap) -> bool {
        swap.announced_at.is_none() && swap.added.iter().all(|id| self.rows[id].stored)
    }

    pub fn has_ready_swap(&self) -> bool {
        self.swaps.iter().any(|swap| self.is_ready(swap))
    }

    pub fn is_pending(&self, id: SwapId) -> bool {
        self.swaps.iter().any(|swap| swap.id <= id)
    }

    /// The segments that the next digest lists, a new head aside. Call `announce` once it is written.
    pub fn listed(&self) -> Vec<SegmentId> {
        let shown =
            || self.swaps.iter().filter(|swap| swap.announced_at.is_some() || self.is_ready(swap));
        let removed: Vec<_> = shown().flat_map(|swap| &swap.removed).collect();
        let joined = self.rows.iter().filter(|(id, row)| row.joined && !removed.contains(id));
        joined.map(|(id, _)| id).chain(shown().flat_map(|swap| &swap.added)).copied().collect()
    }

    pub fn announce(&mut self, digest_end: LogPosition) {
        let ready: Vec<_> =
            (0..self.swaps.len()).filter(|&i| self.is_ready(&self.swaps[i])).collect();
        if !ready.is_empty() {
            self.tell_home(LogEvent::SyncWanted(digest_end));
        }
        ready.into_iter().for_each(|i| self.swaps[i].announced_at = Some(digest_end));
    }

    /// Completes the swaps whose digests are synced, and says whether there were any.
    pub fn mark_synced(&mut self, synced: LogPosition) -> bool {
        let is_done = |swap: &mut Swap| swap.announced_at.is_some_and(|end| end <= synced);
        let done: Vec<_> = self.swaps.extract_if(.., is_done).collect();
        let any = !done.is_empty();
        done.into_iter().for_each(|swap| self.complete(swap));
        any
    }

    fn complete(&mut self, swap: Swap) {
        swap.added.iter().for_each(|&id| self.row(id).joined = true);
        for id in swap.removed {
            if !self.rows[&id].loaded {
                self.remove(id);
            } else {
                self.row(id).joined = false;
                self.ghosts.push(id);
                self.tell_home(LogEvent::Freed(id));
            }
        }
    }

    pub fn hold(&mut self) {
        self.holds += 1;
    }

    pub fn unhold(&mut self) {
        self.holds -= 1;
        if self.holds == 0 {
            std::mem::take(&mut self.ghosts).into_iter().for_each(|id| self.remove(id));
            self.rows.values_mut().for_each(|row| row.loaded = false);
        }
    }

    /// The bytes of the tombstones that only a hold keeps.
    pub fn held_bytes(&self) -> usize {
        let owed =
            |row: &Row| self.ghosts.iter().filter_map(|ghost| row.debts.get(ghost)).sum::<u32>();
        self.rows.values().map(|row| owed(row) as usize).sum()
    }

    /// Forgets a segment that no durable digest lists.
    pub fn remove(&mut self, id: SegmentId) {
        self.rows.remove(&id);
        for row in self.rows.values_mut() {
            row.tombstone_bytes -= row.debts.remove(&id).unwrap_or(0) as usize;
        }
        self.tell_home(LogEvent::Freed(id));
    }

    pub fn present(&self) -> Present {
        if self.home != Home::Backups {
            return Present { ids: Vec::new(), next: SegmentId(u64::MAX), held: Vec::new() };
        }
        Present {
            ids: self.rows.keys().copied().collect(),
            next: self.next_id(),
            held: self.rows.iter().filter(|(_, row)| row.loaded).map(|(&id, _)| id).collect(),
        }
    }

    pub fn usage(&self, now: u32, flushes: u64) -> Vec<Usage> {
        let describe = |row: &Row| {
            let segment = row.segment.as_ref()?;
            Some(Usage {
                id: segment.id,
                seglets: segment.seglet_count(),
                stored_len: row.stored_len.max(segment.len()),
                item_bytes: segment.live_item_bytes(),
                tombstone_bytes: row.tombstone_bytes,
                cleanable: row.stored && row.joined && !row.claimed,
                claimed: row.claimed,
                due: row.sweeping || segment.is_due(now, flushes),
            })
        };
        self.rows.values().filter_map(describe).collect()
    }
}

/// The queue that is searched for cold items.
impl Table {
    fn take_turn(&mut self) -> u64 {
        self.next_turn += 1;
        self.next_turn
    }

    /// The turn that a segment gets which joins the queue now.
    pub fn end_of_queue(&self) -> u64 {
        self.next_turn + 1
    }

    fn queue(&self) -> impl Iterator<Item = (u64, &Row, &Arc<Segment>)> {
        self.rows.values().filter_map(|row| {
            let segment = row.segment.as_ref()?;
            (segment.len() != row.barren_len && segment.live_item_bytes() > 0).then_some((
                row.turn.unwrap_or(u64::MAX),
                row,
                segment,
            ))
        })
    }

    pub fn may_have_cold_items(&self) -> bool {
        self.queue().next().is_some()
    }

    /// None if the first in the queue is being cleaned, or its turn is later than `last`.
    pub fn claim_turn(&mut self, last: u64) -> Option<Turn> {
        let (turn, row, segment) = self.queue().min_by_key(|(turn, ..)| *turn)?;
        let segment = (turn <= last && !row.claimed).then(|| segment.clone())?;
        self.row(segment.id).claimed = true;
        Some(Turn { segment, reconsidered: self.reconsidered })
    }

    pub fn end_turn(&mut self, Turn { segment, reconsidered }: &Turn, searched: Searched) {
        let (next, is_current) = (self.take_turn(), *reconsidered == self.reconsidered);
        // A side log may have been abandoned.
        let Some(row) = self.rows.get_mut(&segment.id) else { return };
        row.claimed = false;
        match searched {
            Searched::To(offset) => segment.set_searched(offset),
            Searched::Through { barren_len } => {
                segment.set_searched(0);
                row.turn = row.turn.map(|_| next);
                row.barren_len = if is_current { barren_len } else { 0 };
            }
        }
    }

    /// Items that had to stay may now go.
    pub fn reconsider(&mut self) {
        self.reconsidered += 1;
        self.rows.values_mut().for_each(|row| row.barren_len = 0);
    }
}
