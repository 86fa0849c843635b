//! Flushes: a version cut-off for each slot, and perhaps a deadline at which it will be raised.
//!
//! A flush record holds this whole state, and every head repeats the latest, so a flush lasts as
//! long as the log does. That of a prefix only hides its items, and lasts until they are purged.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytes::{Buf, BufMut};
use parking_lot::RwLock;
use rkyv::{Archive, Deserialize, Serialize};

use super::walk::prefix_of;
use super::{Expiry, Store};
use crate::index::{SLOTS, Slot, SlotSet};
use crate::log::{Busy, Draft, Entry, Kind, LogPosition, Version};
use crate::sys::blocking;

/// How many flushes are remembered, so that one which is sent again is not applied again.
const REMEMBERED: usize = 32;
/// About how many bytes of the record the prefixes in force may take, and as many the pending ones.
/// Past that a flush waits for the purge, or for their deadlines.
const MAX_PREFIXES_LEN: usize = 5 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Flush {
    /// The same each time that this flush is sent.
    pub id: u64,
    pub when: Expiry,
    /// Only the keys with this prefix.
    pub prefix: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct SlotFlush {
    /// Items up to this version are gone.
    cutoff: Version,
    /// 0 if no flush is pending.
    deadline: u32,
}

impl SlotFlush {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.cutoff.0);
        out.put_u32_le(self.deadline);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let cutoff = Version(bytes.try_get_u64_le().ok()?);
        Some(Self { cutoff, deadline: bytes.try_get_u32_le().ok()? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PrefixFlush {
    prefix: Vec<u8>,
    slots: SlotSet,
    /// Either pending or in force.
    state: SlotFlush,
}

fn encode_slots(slots: &SlotSet, out: &mut Vec<u8>) {
    let ranges = slots.ranges();
    out.put_u16_le(ranges.len() as u16);
    ranges.iter().flat_map(|range| [range.start, range.end]).for_each(|edge| out.put_u16_le(edge));
}

fn decode_slots(bytes: &mut &[u8]) -> Option<SlotSet> {
    let mut slots = SlotSet::default();
    for _ in 0..bytes.try_get_u16_le().ok()? {
        let range = bytes.try_get_u16_le().ok()?..bytes.try_get_u16_le().ok()?.min(SLOTS as u16);
        range.for_each(|slot| slots.insert(Slot(slot)));
    }
    Some(slots)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlushState {
    slots: Vec<SlotFlush>,
    applied: Vec<(u64, SlotSet)>,
    prefixes: Vec<PrefixFlush>,
}

impl Default for FlushState {
    fn default() -> Self {
        Self { slots: vec![SlotFlush::default(); SLOTS], applied: Vec::new(), prefixes: Vec::new() }
    }
}

impl FlushState {
    pub(super) fn cutoff(&self, slot: Slot) -> Version {
        self.slots[slot.index()].cutoff
    }

    fn hides(&self, version: Version, key: &[u8], slot: Slot) -> bool {
        self.prefixes.iter().any(|flush| {
            version <= flush.state.cutoff
                && flush.slots.contains(slot)
                && prefix_of(key) == flush.prefix
        })
    }

    /// Whether a flush that is in force covers this item.
    pub fn kills(&self, version: Version, key: &[u8], slot: Slot) -> bool {
        version <= self.cutoff(slot) || self.hides(version, key, slot)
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

    fn encode_prefixes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for PrefixFlush { prefix, slots, state } in &self.prefixes {
            bytes.put_u8(prefix.len() as u8);
            bytes.put_slice(prefix);
            state.encode(&mut bytes);
            encode_slots(slots, &mut bytes);
        }
        bytes
    }

    /// The prefixes come last, and the entry's flags give their length.
    fn encode(&self, version: Version) -> Vec<u8> {
        let (mut value, prefixes) = (Vec::new(), self.encode_prefixes());
        for run in self.slots.chunk_by(|a, b| a == b) {
            value.put_u16_le(run.len() as u16);
            run[0].encode(&mut value);
        }
        for (id, slots) in &self.applied {
            value.put_u64_le(*id);
            encode_slots(slots, &mut value);
        }
        value.put_slice(&prefixes);
        let mut draft = Draft::new(Kind::Flush, version, &[], &value);
        draft.header.flags = prefixes.len() as u32;
        draft.to_vec()
    }

    pub fn decode(entry: Entry<'_>) -> Option<Self> {
        let mut state = Self { slots: Vec::new(), ..Self::default() };
        let (mut value, mut prefixes) = entry
            .value()
            .split_at(entry.header.value_len.checked_sub(entry.header.flags)? as usize);
        while state.slots.len() < SLOTS {
            let end = state.slots.len() + usize::from(value.try_get_u16_le().ok()?);
            state.slots.resize(end, SlotFlush::decode(&mut value)?);
        }
        while !value.is_empty() {
            state.applied.push((value.try_get_u64_le().ok()?, decode_slots(&mut value)?));
        }
        while let Ok(len) = prefixes.try_get_u8() {
            state.prefixes.push(PrefixFlush {
                prefix: prefixes.split_off(..usize::from(len))?.to_vec(),
                state: SlotFlush::decode(&mut prefixes)?,
                slots: decode_slots(&mut prefixes)?,
            });
        }
        (state.slots.len() == SLOTS).then_some(state)
    }

    /// Takes `slots` out of the prefix flushes that `applies` picks.
    fn withdraw(&mut self, slots: &SlotSet, applies: impl Fn(&PrefixFlush) -> bool) {
        for flush in self.prefixes.iter_mut().filter(|flush| applies(flush)) {
            flush.slots = flush.slots.iter().filter(|&slot| !slots.contains(slot)).collect();
        }
        self.prefixes.retain(|flush| !flush.slots.is_empty());
    }

    fn all_mut(&mut self) -> impl Iterator<Item = &mut SlotFlush> {
        self.slots.iter_mut().chain(self.prefixes.iter_mut().map(|flush| &mut flush.state))
    }
}

/// The state in force, laid out for readers that take no lock.
pub(super) struct Flushes {
    /// Changed only by the holder of the head.
    state: RwLock<FlushState>,
    cutoffs: Box<[AtomicU64]>,
    highest_cutoff: AtomicU64,
    highest_prefix_cutoff: AtomicU64,
    next_deadline: AtomicU32,
    /// The end of the latest flush record: any miss may reveal it.
    position: AtomicU64,
}

impl Flushes {
    pub fn new() -> Self {
        Self {
            state: RwLock::default(),
            highest_prefix_cutoff: AtomicU64::new(0),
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

    /// Whether the flush of a prefix hides this item.
    #[inline]
    pub fn hides(&self, version: Version, key: &[u8], slot: impl FnOnce() -> Slot) -> bool {
        version.0 <= self.highest_prefix_cutoff.load(Acquire) && self.look_up(version, key, slot())
    }

    #[cold]
    fn look_up(&self, version: Version, key: &[u8], slot: Slot) -> bool {
        self.state.read().hides(version, key, slot)
    }

    pub fn has_any(&self) -> bool {
        self.highest_cutoff.load(Acquire) > 0
    }

    pub fn hides_prefixes(&self) -> bool {
        self.highest_prefix_cutoff.load(Acquire) > 0
    }

    pub fn prefixes_in_force(&self) -> Vec<PrefixFlush> {
        self.state
            .read()
            .prefixes
            .iter()
            .filter(|flush| flush.state.deadline == 0)
            .cloned()
            .collect()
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
        let prefixes = state.prefixes.iter().map(|flush| &flush.state);
        self.highest_prefix_cutoff
            .store(prefixes.clone().map(|flush| flush.cutoff.0).max().unwrap_or(0), Release);
        let deadlines = state
            .slots
            .iter()
            .chain(prefixes)
            .map(|slot| slot.deadline)
            .filter(|&deadline| deadline != 0);
        self.next_deadline.store(deadlines.min().unwrap_or(u32::MAX), Release);
    }
}

impl Store {
    /// Flushes `slots` at `when`, in place of any flush that is pending there, as memcached does.
    /// Returns how far the log must be durable for that to last.
    pub fn flush(&self, flush: &Flush, slots: &SlotSet) -> Result<LogPosition, Busy> {
        let now = self.log.now();
        let deadline = self.deadline(flush.when, now).max(1);
        let is_alike = |other: &&PrefixFlush| (other.state.deadline == 0) == (deadline <= now);
        let len = |other: &PrefixFlush| other.prefix.len() + 15 + 4 * other.slots.ranges().len();
        let taken =
            || self.flushes.state.read().prefixes.iter().filter(is_alike).map(len).sum::<usize>();
        if flush.prefix.is_some() && taken() > MAX_PREFIXES_LEN {
            return Err(Busy);
        }
        self.change_flushes(now, |state| {
            let slots: SlotSet = state.remember(flush.id, slots.iter()).into_iter().collect();
            let Some(prefix) = flush.prefix.clone() else {
                return slots.iter().for_each(|slot| state.slots[slot.index()].deadline = deadline);
            };
            // One that is in force at once covers all that an earlier one did.
            let replaces = |old: &SlotFlush| old.deadline != 0 || deadline <= now;
            state.withdraw(&slots, |old| old.prefix == prefix && replaces(&old.state));
            if !slots.is_empty() {
                let pending = SlotFlush { cutoff: Version::default(), deadline };
                state.prefixes.push(PrefixFlush { prefix, slots, state: pending });
            }
        })
    }

    /// Whether the flush may find an item, which one of a prefix must tell its client.
    pub async fn has_anything_for(self: &Arc<Self>, flush: &Flush, slots: &SlotSet) -> bool {
        let Some(prefix) = flush.prefix.clone().filter(|prefix| !prefix.is_empty()) else {
            return true;
        };
        let (store, slots) = (self.clone(), slots.clone());
        blocking(move || store.may_have_prefix(&prefix, &slots)).await
    }

    /// Like `flush`, but logs nothing for one that is due at once and has `found` nothing.
    pub fn flush_if(
        &self,
        found: bool,
        flush: &Flush,
        slots: &SlotSet,
    ) -> Result<LogPosition, Busy> {
        if !found && flush.when == Expiry::In(0) {
            return Ok(self.log.appender().position());
        }
        self.flush(flush, slots)
    }

    /// Forgets flushes whose items all have tombstones.
    pub(super) fn retire_prefixes(&self, purged: &[PrefixFlush]) -> Result<LogPosition, Busy> {
        self.change_flushes(self.log.now(), |state| {
            state.prefixes.retain(|flush| !purged.contains(flush))
        })
    }

    /// The state in force, as a flush record.
    pub fn flush_record(&self) -> Vec<u8> {
        self.flushes.state.read().encode(Version::default())
    }

    /// Takes up the state in this node's own files, into an empty log.
    pub fn restore_flushes(&self, stored: &FlushState) {
        self.adopt_flushes(stored, &SlotSet::all()).expect("an empty log has room");
        // Unless a deadline has passed, a miss reveals nothing that is not on disk already.
        let state = self.flushes.state.read();
        if state.slots == stored.slots && state.prefixes == stored.prefixes {
            self.flushes.position.store(0, Relaxed);
        }
    }

    /// Takes over what a predecessor knew of flushes in `slots`.
    pub fn adopt_flushes(&self, theirs: &FlushState, slots: &SlotSet) -> Result<LogPosition, Busy> {
        self.change_flushes(self.log.now(), |state| {
            slots.iter().for_each(|slot| state.slots[slot.index()] = theirs.slots[slot.index()]);
            state.withdraw(slots, |_| true);
            for flush in &theirs.prefixes {
                let slots: SlotSet =
                    flush.slots.iter().filter(|&slot| slots.contains(slot)).collect();
                state
                    .prefixes
                    .extend((!slots.is_empty()).then(|| PrefixFlush { slots, ..flush.clone() }));
            }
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
        let current = self.flushes.state.read().clone();
        let (mut state, version) = (current.clone(), appender.next_version());
        let apply_due = |state: &mut FlushState| {
            let due = state.all_mut().filter(|slot| (1..=now).contains(&slot.deadline));
            due.for_each(|slot| *slot = SlotFlush { cutoff: version, deadline: 0 });
        };
        apply_due(&mut state);
        change(&mut state);
        state.applied.drain(..state.applied.len().saturating_sub(REMEMBERED));
        apply_due(&mut state);
        if state != current {
            appender.set_standing(state.encode(version))?;
            let mut published = self.flushes.state.write();
            self.flushes.publish(&state, appender.position());
            if state.slots == current.slots {
                self.log.signals().wake_cleaner();
            } else {
                self.log.note_flush();
            }
            if state.slots.iter().all(|slot| slot.cutoff == version) {
                // Nothing that is yet to be loaded needs room any more.
                self.promised.store(0, Relaxed);
            }
            *published = state;
        }
        Ok(appender.position())
    }
}
