//! Flushes: a version cut-off for each slot, and perhaps a deadline at which it will be raised.
//!
//! A flush record holds this whole state, and every head repeats the latest, so a flush lasts as
//! long as the log does.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::{Expiry, Store};
use crate::index::{SLOTS, Slot, SlotSet};
use crate::log::{Busy, Draft, Entry, Kind, LogPosition, Version};

/// How many flushes are remembered, so that one which is sent again is not applied again.
const REMEMBERED: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct SlotFlush {
    /// Items up to this version are gone.
    cutoff: Version,
    /// 0 if no flush is pending.
    deadline: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlushState {
    slots: Vec<SlotFlush>,
    applied: Vec<(u64, SlotSet)>,
}

impl Default for FlushState {
    fn default() -> Self {
        Self { slots: vec![SlotFlush::default(); SLOTS], applied: Vec::new() }
    }
}

impl FlushState {
    pub(super) fn cutoff(&self, slot: Slot) -> Version {
        self.slots[slot.index()].cutoff
    }

    /// Notes that flush `id` has reached `slots`, and returns those that it had not before.
    fn remember(&mut self, id: u64, slots: impl Iterator<Item = Slot>) -> Vec<Slot> {
        let at = self.applied.iter().position(|(known, _)| *known == id).unwrap_or_else(|| {
            self.applied.push((id, SlotSet::default()));
            self.applied.len() - 1
        });
        let done = &mut self.applied[at].1;
        let fresh: Vec<_> = slots.filter(|&slot| !done.contains(slot)).collect();
        fresh.iter().for_each(|&slot| done.insert(slot));
        fresh
    }

    fn encode(&self, version: Version) -> Vec<u8> {
        let mut value = Vec::new();
        for run in self.slots.chunk_by(|a, b| a == b) {
            value.put_u16_le(run.len() as u16);
            value.put_u64_le(run[0].cutoff.0);
            value.put_u32_le(run[0].deadline);
        }
        for (id, slots) in &self.applied {
            let ranges = slots.ranges();
            value.put_u64_le(*id);
            value.put_u16_le(ranges.len() as u16);
            ranges
                .iter()
                .flat_map(|range| [range.start, range.end])
                .for_each(|edge| value.put_u16_le(edge));
        }
        Draft::new(Kind::Flush, version, &[], &value).to_vec()
    }

    pub fn decode(entry: Entry<'_>) -> Option<Self> {
        let (mut value, mut state) =
            (entry.value(), Self { slots: Vec::new(), applied: Vec::new() });
        while state.slots.len() < SLOTS {
            let end = state.slots.len() + usize::from(value.try_get_u16_le().ok()?);
            let cutoff = Version(value.try_get_u64_le().ok()?);
            state.slots.resize(end, SlotFlush { cutoff, deadline: value.try_get_u32_le().ok()? });
        }
        while !value.is_empty() {
            let (id, mut slots) = (value.try_get_u64_le().ok()?, SlotSet::default());
            for _ in 0..value.try_get_u16_le().ok()? {
                let range =
                    value.try_get_u16_le().ok()?..value.try_get_u16_le().ok()?.min(SLOTS as u16);
                range.for_each(|slot| slots.insert(Slot(slot)));
            }
            state.applied.push((id, slots));
        }
        (state.slots.len() == SLOTS).then_some(state)
    }
}

/// The state in force, laid out for readers that take no lock.
pub(super) struct Flushes {
    /// Changed only by the holder of the head.
    state: Mutex<FlushState>,
    cutoffs: Box<[AtomicU64]>,
    highest_cutoff: AtomicU64,
    next_deadline: AtomicU32,
    /// The end of the latest flush record: any miss may reveal it.
    position: AtomicU64,
}

impl Flushes {
    pub fn new() -> Self {
        Self {
            state: Mutex::default(),
            cutoffs: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            highest_cutoff: AtomicU64::new(0),
            next_deadline: AtomicU32::new(u32::MAX),
            position: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn covers(&self, version: Version, slot: impl FnOnce() -> Slot) -> bool {
        version.0 <= self.highest_cutoff.load(Acquire)
            && version.0 <= self.cutoffs[slot().index()].load(Acquire)
    }

    #[inline]
    pub fn position(&self) -> LogPosition {
        LogPosition(self.position.load(Relaxed))
    }

    fn publish(&self, state: &FlushState, position: LogPosition) {
        self.position.store(position.0, Relaxed);
        self.cutoffs
            .iter()
            .zip(&state.slots)
            .for_each(|(cutoff, slot)| cutoff.store(slot.cutoff.0, Release));
        self.highest_cutoff
            .store(state.slots.iter().map(|slot| slot.cutoff.0).max().unwrap_or(0), Release);
        let deadlines =
            state.slots.iter().map(|slot| slot.deadline).filter(|&deadline| deadline != 0);
        self.next_deadline.store(deadlines.min().unwrap_or(u32::MAX), Release);
    }
}

impl Store {
    /// Flushes `slots` at `when`, in place of any flush that is pending there, as memcached does.
    /// Returns how far the log must be durable for that to last.
    pub fn flush(&self, id: u64, slots: &SlotSet, when: Expiry) -> Result<LogPosition, Busy> {
        let now = self.log.now();
        let deadline = self.deadline(when, now).max(1);
        self.change_flushes(now, |state| {
            for slot in state.remember(id, slots.iter()) {
                state.slots[slot.index()].deadline = deadline;
            }
        })
    }

    /// Takes up the state in this node's own files, into an empty log.
    pub fn restore_flushes(&self, stored: &FlushState) {
        self.adopt_flushes(stored, &SlotSet::all()).expect("an empty log has room");
        // Unless a deadline has passed, a miss reveals nothing that is not on disk already.
        if self.flushes.state.lock().slots == stored.slots {
            self.flushes.position.store(0, Relaxed);
        }
    }

    /// Takes over what a predecessor knew of flushes in `slots`.
    pub(super) fn adopt_flushes(
        &self,
        theirs: &FlushState,
        slots: &SlotSet,
    ) -> Result<LogPosition, Busy> {
        self.change_flushes(self.log.now(), |state| {
            slots.iter().for_each(|slot| state.slots[slot.index()] = theirs.slots[slot.index()]);
            for (id, reached) in &theirs.applied {
                state.remember(*id, reached.iter().filter(|&slot| slots.contains(slot)));
            }
        })
    }

    /// Must precede any command at `now`. That way all that the log holds while a flush is pending
    /// was written before its deadline, and whoever applies it can cut off at the latest version.
    #[inline]
    pub(super) fn apply_due_flushes(&self, now: u32) -> Result<(), Busy> {
        if self.flushes.next_deadline.load(Acquire) <= now {
            self.change_flushes(now, |_| {})?;
        }
        Ok(())
    }

    fn change_flushes(
        &self,
        now: u32,
        change: impl FnOnce(&mut FlushState),
    ) -> Result<LogPosition, Busy> {
        let mut appender = self.log.appender();
        let mut current = self.flushes.state.lock();
        let (mut state, version) = (current.clone(), appender.next_version());
        let apply_due = |state: &mut FlushState| {
            let due = state.slots.iter_mut().filter(|slot| (1..=now).contains(&slot.deadline));
            due.for_each(|slot| *slot = SlotFlush { cutoff: version, deadline: 0 });
        };
        apply_due(&mut state);
        change(&mut state);
        state.applied.drain(..state.applied.len().saturating_sub(REMEMBERED));
        apply_due(&mut state);
        if state != *current {
            appender.set_standing(state.encode(version))?;
            self.flushes.publish(&state, appender.position());
            self.log.note_flush();
            if state.slots.iter().all(|slot| slot.cutoff == version) {
                // Nothing that is yet to be loaded needs room any more.
                self.promised.store(0, Relaxed);
            }
            *current = state;
        }
        Ok(appender.position())
    }
}
