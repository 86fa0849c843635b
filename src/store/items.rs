//! What each command means for a plain item.

use crossbeam_epoch::Guard;

use super::{Command, Expiry, Failure, Mode, Op, Outcome, Store};
use crate::cleaner::Subject;
use crate::index::{Cell, KeyHash, Locked};
use crate::log::{
    Address, Appender, Busy, Draft, Header, Kind, LogPosition, Version, tombstone_len,
};

/// Room to put together what lies across seglets. Reused, so that commands allocate nothing.
#[derive(Default)]
pub struct Scratch {
    pub(super) entry: Vec<u8>,
    value: Vec<u8>,
}

impl Scratch {
    pub fn capacity(&self) -> usize {
        self.entry.capacity() + self.value.capacity()
    }
}

/// A run of commands at one moment, under one epoch guard.
pub(super) struct Session<'a> {
    pub store: &'a Store,
    pub now: u32,
    pub pinned: &'a Guard,
    /// Taken at the first write.
    pub appender: Option<Appender<'a>>,
    /// How far the log must be durable before the outcomes so far may be revealed.
    pub depends_on: LogPosition,
}

type Found = (Address, Header);

/// A key that is locked for a change, with its entry, live or not.
struct Target<'a, 'k> {
    key: &'k [u8],
    locked: Locked<'a>,
    indexed: Option<(Cell<'a>, Found)>,
}

/// The fields of an item besides its key and value.
#[derive(Clone, Copy)]
struct Attributes {
    flags: u32,
    expires: u32,
    /// 0 for a new token.
    token: u64,
}

impl Attributes {
    fn kept(header: &Header) -> Self {
        Self { flags: header.flags, expires: header.expires, token: 0 }
    }
}

impl<'a> Session<'a> {
    /// Runs a command and hands its outcome to `emit`. When the log is busy, nothing has changed.
    #[inline(always)]
    pub fn run<T>(
        &mut self,
        command: &Command,
        data: &[u8],
        scratch: &mut Scratch,
        emit: impl FnOnce(Outcome, &[u8]) -> T,
    ) -> Result<T, Busy> {
        let (key, arena) = (command.key.of(data), self.store.log.arena());
        let (outcome, read) = if command.op.is_write() {
            self.write(command, data, scratch)?
        } else {
            let find = |at| Some((at, arena.header_if_key(at, key, &mut scratch.entry)?));
            let found = self.store.index.find(command.hash, self.pinned, find);
            (Outcome::NotFound, self.observe(found, command.hash))
        };
        Ok(match read {
            Some((at, header)) => {
                let value = arena.view(at, header.value_range(), &mut scratch.entry);
                emit(Outcome::Value { flags: header.flags, token: header.cas_token() }, value)
            }
            None => emit(outcome, &[]),
        })
    }

    /// The item if it is live. Notes every log entry that this answer reveals.
    #[inline(always)]
    fn observe(&mut self, found: Option<Found>, hash: KeyHash) -> Option<Found> {
        let store = self.store;
        if let Some((at, header)) = &found {
            self.depend_on(store.log.arena().end_position(*at, header.len()));
            if !store.is_void(header, self.now, || hash.slot()) {
                return found;
            }
        }
        self.depend_on(store.index.removed_at(hash).max(store.flushes.position()));
        None
    }

    #[inline]
    fn depend_on(&mut self, position: LogPosition) {
        self.depends_on = self.depends_on.max(position);
    }

    fn appender(&mut self) -> &mut Appender<'a> {
        self.appender.get_or_insert_with(|| self.store.log.appender())
    }

    /// Returns the outcome, or else the item whose value is the outcome.
    fn write(
        &mut self,
        command: &Command,
        data: &[u8],
        scratch: &mut Scratch,
    ) -> Result<(Outcome, Option<Found>), Busy> {
        let (store, key, value) = (self.store, command.key.of(data), command.value.of(data));
        let arena = store.log.arena();
        if !store.is_writable() {
            return Ok((Outcome::Failed(Failure::DiskFailing), None));
        }
        // The head is locked before the key.
        self.appender();
        let locked = store.index.lock(command.hash);
        let indexed =
            locked.find(|at| Some((at, arena.header_if_key(at, key, &mut scratch.entry)?)));
        let live = self.observe(indexed.map(|(_, found)| found), command.hash);
        let target = Target { key, locked, indexed };

        let outcome = match (command.op, live) {
            (Op::Store { .. }, _) if value.len() > store.max_value_len => {
                Outcome::Failed(Failure::TooLarge)
            }
            (Op::Store { mode, flags, expiry }, _) => match (mode, live) {
                (Mode::Add, Some(_)) | (Mode::Replace | Mode::Append | Mode::Prepend, None) => {
                    Outcome::NotStored
                }
                (Mode::Cas(_), None) => Outcome::NotFound,
                (Mode::Cas(token), Some((_, old))) if token != old.cas_token() => Outcome::Exists,
                (Mode::Append | Mode::Prepend, Some(old)) => {
                    self.extend(&target, old, mode, value, scratch)?
                }
                _ => {
                    let attributes =
                        Attributes { flags, expires: store.deadline(expiry, self.now), token: 0 };
                    self.put(&target, attributes, value, Outcome::Stored)?
                }
            },
            (_, None) => Outcome::NotFound,
            (Op::Delete, Some(_)) => {
                self.remove(&target)?;
                Outcome::Deleted
            }
            (Op::Touch(expiry), Some(old)) => self.touch(&target, old, expiry, scratch)?,
            (Op::GetAndTouch(expiry), Some(old)) => {
                match self.touch(&target, old, expiry, scratch)? {
                    // The guard keeps the old entry readable, and it has the same value and token.
                    Outcome::Touched => return Ok((Outcome::Touched, live)),
                    failed => failed,
                }
            }
            (Op::Increment(by), Some(old)) => {
                self.count(&target, old, scratch, |n| n.wrapping_add(by))?
            }
            (Op::Decrement(by), Some(old)) => {
                self.count(&target, old, scratch, |n| n.saturating_sub(by))?
            }
            (Op::Get, _) => unreachable!("not a write"),
        };
        Ok((outcome, None))
    }

    fn extend(
        &mut self,
        target: &Target<'_, '_>,
        (at, old): Found,
        mode: Mode,
        more: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        if old.value_len as usize + more.len() > self.store.max_value_len {
            return Ok(Outcome::NotStored);
        }
        let (before, after) = if mode == Mode::Prepend { (more, &[][..]) } else { (&[][..], more) };
        scratch.value.clear();
        scratch.value.extend_from_slice(before);
        self.store.log.arena().copy_to(at, old.value_range(), &mut scratch.value);
        scratch.value.extend_from_slice(after);
        self.put(target, Attributes::kept(&old), &scratch.value, Outcome::Stored)
    }

    fn touch(
        &mut self,
        target: &Target<'_, '_>,
        (at, old): Found,
        expiry: Expiry,
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        let expires = self.store.deadline(expiry, self.now);
        if expires == old.expires {
            return Ok(Outcome::Touched);
        }
        let value = self.store.log.arena().view(at, old.value_range(), &mut scratch.value);
        self.put(
            target,
            Attributes { flags: old.flags, expires, token: old.cas_token() },
            value,
            Outcome::Touched,
        )
    }

    fn count(
        &mut self,
        target: &Target<'_, '_>,
        (at, old): Found,
        scratch: &mut Scratch,
        step: impl FnOnce(u64) -> u64,
    ) -> Result<Outcome, Busy> {
        let value = self.store.log.arena().view(at, old.value_range(), &mut scratch.value);
        let Some(number) = parse_counter(value).map(step) else { return Ok(Outcome::NotNumeric) };
        let mut digits = itoa::Buffer::new();
        self.put(
            target,
            Attributes::kept(&old),
            digits.format(number).as_bytes(),
            Outcome::Number(number),
        )
    }

    /// Makes `value` the key's item and returns `done`, or a failure if the store is full.
    #[inline]
    fn put(
        &mut self,
        target: &Target<'_, '_>,
        attributes: Attributes,
        value: &[u8],
        done: Outcome,
    ) -> Result<Outcome, Busy> {
        let (store, log) = (self.store, &self.store.log);
        let mut draft = Draft::new(Kind::Item, Version::default(), target.key, value);
        let header = &mut draft.header;
        (header.flags, header.expires, header.token) =
            (attributes.flags, attributes.expires, attributes.token);
        if header.is_expired(self.now) {
            self.remove(target)?;
            return Ok(done);
        }
        let (len, old) = (header.len(), target.indexed.map(|(_, (at, old))| (at, old.len())));
        if !store.admits(len, old.map(|(_, len)| len))? {
            return Ok(Outcome::Failed(Failure::OutOfMemory));
        }
        let cell = match target.indexed {
            Some((cell, _)) => cell,
            None => target.locked.vacancy()?,
        };
        self.bury(target, len)?;
        let appender = self.appender();
        // Drawn only now: refused writes must not use up versions that no digest has reserved.
        draft.header.version = appender.next_version();
        target.locked.set(cell, appender.append(&draft));
        self.depends_on = appender.position();
        log.account(len, old);
        Ok(done)
    }

    fn remove(&mut self, target: &Target<'_, '_>) -> Result<(), Busy> {
        let Some((cell, (at, old))) = target.indexed else { return Ok(()) };
        self.bury(target, 0)?;
        self.depends_on = self.appender().position();
        target.locked.remove(cell, self.depends_on);
        self.store.log.account(0, Some((at, old.len())));
        Ok(())
    }

    /// Logs the death of the key's entry, with room behind it for `replacement_len` bytes.
    #[inline]
    fn bury(&mut self, target: &Target<'_, '_>, replacement_len: usize) -> Result<(), Busy> {
        let old =
            target.indexed.as_ref().filter(|_| self.store.log.needs_tombstone(replacement_len > 0));
        let appender = self.appender();
        appender.reserve(replacement_len + old.map_or(0, |_| tombstone_len(target.key)))?;
        if let Some((_, (at, header))) = old {
            appender.bury(target.key, (*at, header), replacement_len > 0);
        }
        Ok(())
    }
}

/// Reads a number as memcached does: blanks and a plus sign may lead, and a blank ends it.
fn parse_counter(value: &[u8]) -> Option<u64> {
    let word =
        value.trim_ascii_start().split(|byte| byte.is_ascii_whitespace() || *byte == 0).next()?;
    std::str::from_utf8(word).ok()?.parse().ok()
}
