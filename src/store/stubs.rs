//! Stubs: items whose values are on disk. A stub takes its item's place as a `touch` would, under a
//! new version and the old token, so it is logged, replayed and moved like any other item.

use crossbeam_epoch::Guard;

use super::session::{Fields, Found, Session};
use super::{Command, Failure, Fetched, Scratch, Spot, Store};
use crate::index::KeyHash;
use crate::log::{Busy, Entry, LogPosition, Marks};

/// The most values, and about the most bytes, that are read together for one batch.
const MAX_READS: usize = 128;
const MAX_READ_LEN: usize = 512 << 10;
/// Stubs that are written in one hold of the head.
const RUN: usize = 32;

/// An entry that has been written to a spilled segment.
pub struct Moved<'a> {
    pub entry: Entry<'a>,
    /// None if it came from memory.
    pub from: Option<Spot>,
    pub to: Spot,
}

impl Store {
    pub(super) fn spot(&self, (at, stub): &Found) -> Spot {
        Spot::decode(self.log.arena().view(*at, stub.value_range(), &mut Vec::new()))
    }

    /// As clients know it.
    #[inline]
    pub(super) fn value_len(&self, found @ (_, header): &Found) -> u32 {
        if header.is_stub() { self.spot(found).value_len() } else { header.value_len }
    }

    /// Why the item's value cannot be had, if so. Busy while it is still to be read, or has no room.
    #[inline(always)]
    pub(super) fn await_value(
        &self,
        key: &[u8],
        found: &Found,
        scratch: &mut Scratch,
    ) -> Result<Option<Failure>, Busy> {
        scratch.room.require(self.value_len(found) as usize)?;
        if !found.1.is_stub() {
            return Ok(None);
        }
        await_entry(key, self.spot(found), &mut scratch.fetched)
    }

    /// The value that has been awaited.
    #[inline(always)]
    pub(super) fn value<'a>(
        &'a self,
        found @ (at, header): &Found,
        fetched: &'a Fetched,
        buffer: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        if header.is_stub() {
            let entry = fetched.entries[&self.spot(found)].as_ref().expect("it was awaited");
            return Entry::trusted(entry).value();
        }
        self.log.arena().view(*at, header.value_range(), buffer)
    }

    fn spot_of(
        &self,
        (key, hash): (&[u8], KeyHash),
        pinned: &Guard,
        buffer: &mut Vec<u8>,
    ) -> Option<Spot> {
        let check = |at| Some((at, self.log.arena().header_if_key(at, key, buffer)?));
        let (_, found) = self.index.find(hash, pinned, check)?;
        found.1.is_stub().then(|| self.spot(&found))
    }

    /// Adds the values that later commands will want, so that the reads overlap.
    #[cold]
    pub(super) fn want_values(
        &self,
        commands: &[Command],
        data: &[u8],
        pinned: &Guard,
        scratch: &mut Scratch,
    ) {
        let Scratch { entry, fetched: Fetched { wanted, .. }, room, .. } = scratch;
        let mut len: usize = wanted.iter().map(|spot| spot.value_len() as usize).sum();
        for command in commands.iter().filter(|command| command.op.reads_value()) {
            if wanted.len() >= MAX_READS || len >= MAX_READ_LEN {
                return;
            }
            let spot = self.spot_of((command.key.of(data), command.hash), pinned, entry);
            if let Some(spot) = spot.filter(|spot| !wanted.contains(spot)) {
                len += spot.value_len() as usize;
                if len > room.left() {
                    return;
                }
                wanted.push(spot);
            }
        }
    }

    /// Whether the key's stub points at `spot`.
    pub fn points_at(&self, key: &[u8], spot: Spot) -> bool {
        self.spot_of((key, self.index.seed().hash(key)), &crossbeam_epoch::pin(), &mut Vec::new())
            == Some(spot)
    }

    /// Points the keys at their entries' new places, unless they have changed. Those must be durable.
    /// Leaves `moved` at the first for which the log is busy.
    pub fn point_at(&self, moved: &mut &[Moved<'_>]) -> Result<(), Busy> {
        let mut scratch = Scratch::default();
        while !moved.is_empty() {
            let pinned = crossbeam_epoch::pin();
            let mut session = Session::new(self, self.log.now(), &pinned, LogPosition::default());
            for &Moved { entry, from, to } in moved.iter().take(RUN) {
                let is_same = |found: &Found| match found.1.is_stub() {
                    true => Some(self.spot(found)) == from,
                    false => from.is_none() && found.1.version == entry.header.version,
                };
                session.rewrite(entry.key(), is_same, (&to.encode(), true), &mut scratch)?;
                *moved = &moved[1..];
            }
        }
        Ok(())
    }

    /// Puts a value that was read from `spot` back in memory, if there is room for it now.
    pub fn bring_back(&self, spot: Spot, entry: Entry<'_>) -> bool {
        if self.used_or_promised() + entry.bytes.len() > self.capacity() {
            return false;
        }
        let pinned = crossbeam_epoch::pin();
        let mut session = Session::new(self, self.log.now(), &pinned, LogPosition::default());
        let is_same = |found: &Found| found.1.is_stub() && self.spot(found) == spot;
        let done =
            session.rewrite(entry.key(), is_same, (entry.value(), false), &mut Scratch::default());
        drop(session);
        self.shed_if_short();
        done.unwrap_or(false)
    }
}

#[cold]
fn await_entry(key: &[u8], spot: Spot, fetched: &mut Fetched) -> Result<Option<Failure>, Busy> {
    let Some(entry) = fetched.entries.get(&spot) else {
        fetched.wanted.push(spot);
        return Err(Busy);
    };
    let is_sound = entry.as_ref().is_some_and(|entry| Entry::trusted(entry).key() == key);
    Ok((!is_sound).then_some(Failure::SpilledUnreadable))
}

impl Session<'_> {
    /// Changes how a live item is held, and nothing that clients see. Says whether it did.
    fn rewrite(
        &mut self,
        key: &[u8],
        is_same: impl FnOnce(&Found) -> bool,
        (value, as_stub): (&[u8], bool),
        scratch: &mut Scratch,
    ) -> Result<bool, Busy> {
        let (store, hash) = (self.store, self.store.index.seed().hash(key));
        // Held first, so that a slot which is frozen later has this in its durable log.
        self.appender();
        // Else reads of the item would wait for a disk that takes nothing.
        store.is_writable().then_some(()).ok_or(Busy)?;
        let (target, live) = self.lock(key, hash, scratch);
        let Some((_, old)) = live.filter(|found| store.may_shed(hash.slot()) && is_same(found))
        else {
            return Ok(false);
        };
        let fields = Fields::same(&old, old.marks.with(Marks::SPILLED, as_stub));
        self.as_upkeep(|this| this.write(&target, fields.draft(key, value), true)).map(|_| true)
    }
}
