//! A run of commands on a store: finding a key, and the steps by which any command changes one.

use std::cell::RefCell;

use crossbeam_epoch::Guard;

use super::{
    AnswerRoom, CollectionId, Command, Failure, Fetched, Op, Outcome, STICKY, Store, Ticket,
};
use crate::cleaner::Subject;
use crate::index::{Cell, KeyHash, Locked};
use crate::log::{
    Address, Appender, Busy, Draft, Header, Kind, LogPosition, Marks, Version, tombstone_len,
};

/// Room to put together what lies across seglets. Reused, so that commands allocate nothing.
#[derive(Default)]
pub struct Scratch {
    pub(super) entry: Vec<u8>,
    pub(super) value: Vec<u8>,
    /// The value of an outcome, where that is no item's.
    pub(super) answer: Vec<u8>,
    pub fetched: Fetched,
    pub room: AnswerRoom,
}

thread_local! {
    static THREAD_BUFFERS: RefCell<[Vec<u8>; 3]> = RefCell::default();
}

impl Scratch {
    /// Lends the thread's buffers for as long as `work` runs. They grow as long as the largest value,
    /// so a connection that waits must not have its own.
    #[inline]
    pub(super) fn with_thread_buffers<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.swap_with_thread();
        let result = work(self);
        self.swap_with_thread();
        result
    }

    #[inline]
    fn swap_with_thread(&mut self) {
        THREAD_BUFFERS.with_borrow_mut(|[entry, value, answer]| {
            std::mem::swap(&mut self.entry, entry);
            std::mem::swap(&mut self.value, value);
            std::mem::swap(&mut self.answer, answer);
        });
    }
}

/// Commands at one moment, under one epoch guard.
pub(super) struct Session<'a> {
    pub store: &'a Store,
    pub now: u32,
    pub pinned: &'a Guard,
    /// Taken at the first write.
    pub appender: Option<Appender<'a>>,
    /// How far the log must be durable before the outcomes so far may be revealed.
    pub depends_on: LogPosition,
}

pub(super) type Found = (Address, Header);
/// An outcome, and the item whose value goes with it. The guard keeps that readable even if replaced.
pub(super) type Answer = (Outcome, Option<Found>);

/// A key that is locked, with its entry, live or not.
pub(super) struct Target<'a, 'k> {
    pub key: &'k [u8],
    pub hash: KeyHash,
    pub locked: Locked<'a>,
    pub indexed: Option<(Cell<'a>, Found)>,
}

impl<'a> Target<'a, '_> {
    /// Asked for before appending, since nothing may fail after that.
    #[inline]
    pub fn cell(&self) -> Result<Cell<'a>, Busy> {
        self.indexed.map_or_else(|| self.locked.vacancy(), |(cell, _)| Ok(cell))
    }
}

/// The fields of an item besides its key and value.
#[derive(Clone, Copy, Default)]
pub(super) struct Fields {
    pub flags: u32,
    pub expires: u32,
    /// 0 for a new token.
    pub token: u64,
    pub marks: Marks,
    /// It is the same item to clients, and counts as read if that was.
    pub in_place: bool,
}

impl Fields {
    pub fn kept(header: &Header) -> Self {
        Self { flags: header.flags, expires: header.expires, ..Self::default() }
    }

    /// For what clients are to see as the very same item.
    pub fn same(header: &Header, marks: Marks) -> Self {
        Self { token: header.cas_token(), marks, in_place: true, ..Self::kept(header) }
    }

    #[inline]
    pub fn draft<'a>(&self, key: &'a [u8], value: &'a [u8]) -> Draft<'a> {
        let mut draft = Draft::new(Kind::Item, Version::default(), key, value);
        let header = &mut draft.header;
        (header.flags, header.expires, header.token, header.marks) =
            (self.flags, self.expires, self.token, self.marks);
        draft
    }
}

impl<'a> Session<'a> {
    pub fn new(store: &'a Store, now: u32, pinned: &'a Guard, depends_on: LogPosition) -> Self {
        Self { store, now, pinned, appender: None, depends_on }
    }

    /// Runs a command and hands its outcome to `emit`. When the log is busy, nothing has changed.
    #[inline(always)]
    pub fn run<T>(
        &mut self,
        command: &Command,
        data: &[u8],
        ticket: impl FnOnce() -> Option<Ticket>,
        scratch: &mut Scratch,
        emit: impl FnOnce(Outcome, &[u8]) -> T,
    ) -> Result<T, Busy> {
        let (key, store) = (command.key.of(data), self.store);
        if !matches!(command.op, Op::Get) {
            scratch.answer.clear();
            return Ok(match self.run_other(command, data, ticket(), scratch)? {
                (outcome, Some(found)) => {
                    emit(outcome, store.value(&found, &scratch.fetched, &mut scratch.entry))
                }
                (outcome, None) => emit(outcome, &scratch.answer),
            });
        }
        Ok(match self.find(key, command.hash, scratch) {
            Some((cell, found @ (at, header))) => {
                if let Some(failure) = store.await_value(key, &found, scratch)? {
                    return Ok(emit(Outcome::Failed(failure), &[]));
                }
                cell.note_fetched(at);
                self.store.accesses.note_if_watched(command.hash, self.now);
                let value = store.value(&found, &scratch.fetched, &mut scratch.entry);
                emit(Outcome::Value { flags: header.flags, token: header.cas_token() }, value)
            }
            None => emit(Outcome::NotFound, &[]),
        })
    }

    /// The key's plain item if it is live, found without a lock.
    #[inline(always)]
    pub fn find(
        &mut self,
        key: &[u8],
        hash: KeyHash,
        scratch: &mut Scratch,
    ) -> Option<(Cell<'a>, Found)> {
        let (index, arena) = (&self.store.index, self.store.log.arena());
        let check = |at| Some((at, arena.header_if_key(at, key, &mut scratch.entry)?));
        let found = index.find(hash, self.pinned, check);
        self.observe(found.map(|(_, found)| found), key, hash)?;
        found.filter(|(_, (_, header))| !header.is_collection())
    }

    fn run_other(
        &mut self,
        command: &Command,
        data: &[u8],
        ticket: Option<Ticket>,
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        let mut writes = command.op.is_write();
        if let Op::Meta(meta) = &command.op
            && !writes
        {
            // It may have claimed the item when it was first sent.
            if let Some(outcome) = ticket.and_then(|ticket| self.recall(ticket, scratch)) {
                return Ok((outcome, None));
            }
            match self.peek(meta, command.key.of(data), command.hash, scratch)? {
                Some(answer) => return Ok(answer),
                None => writes = true,
            }
        }
        if writes {
            if !self.store.is_writable() {
                return Ok((Outcome::Failed(Failure::DiskFailing), None));
            }
            // The head is locked before the key.
            self.appender();
            if let Some(ticket) = ticket {
                return self.run_once(command, data, ticket, scratch);
            }
        }
        self.run_locked(command, data, scratch)
    }

    #[inline]
    pub(super) fn run_locked(
        &mut self,
        command: &Command,
        data: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        let (key, value) = (command.key.of(data), command.value.of(data));
        let (target, live) = self.lock(key, command.hash, scratch);
        if let Some(found @ (_, item)) = &live
            && command.op.reads_value()
            && (item.is_stub() || command.op.answers_with_value())
            && let Some(failure) = self.store.await_value(key, found, scratch)?
        {
            return Ok((Outcome::Failed(failure), None));
        }
        match &command.op {
            Op::Collection(op) => {
                Ok((self.on_collection(op, (&target, live), value, scratch)?, None))
            }
            Op::Meta(meta) => self.on_meta(meta, &target, live, value, scratch),
            op => self.on_item(op, &target, live, value, scratch),
        }
    }

    /// Locks a key, and gives its item if that is live.
    #[inline(always)]
    pub fn lock<'k>(
        &mut self,
        key: &'k [u8],
        hash: KeyHash,
        scratch: &mut Scratch,
    ) -> (Target<'a, 'k>, Option<Found>) {
        let (arena, locked) = (self.store.log.arena(), self.store.index.lock(hash));
        let indexed =
            locked.find(|at| Some((at, arena.header_if_key(at, key, &mut scratch.entry)?)));
        let live = self.observe(indexed.map(|(_, found)| found), key, hash);
        (Target { key, hash, locked, indexed }, live)
    }

    /// The item if it is live. Notes every log entry that this answer reveals.
    #[inline(always)]
    fn observe(&mut self, found: Option<Found>, key: &[u8], hash: KeyHash) -> Option<Found> {
        let store = self.store;
        if let Some((at, header)) = &found {
            self.depend_on(store.log.arena().end_position(*at, header.len()));
            if store.is_live(header, key, hash, self.now) {
                return found;
            }
        }
        self.depend_on(store.index.removed_at(hash).max(store.flushes.position()));
        None
    }

    #[inline]
    pub fn depend_on(&mut self, position: LogPosition) {
        self.depends_on = self.depends_on.max(position);
    }

    pub fn appender(&mut self) -> &mut Appender<'a> {
        self.appender.get_or_insert_with(|| self.store.log.appender())
    }

    /// Makes `value` the key's item, and returns its header. The target is out of date afterwards.
    #[inline]
    pub fn put(
        &mut self,
        target: &Target<'_, '_>,
        fields: Fields,
        value: &[u8],
    ) -> Result<Result<Header, Failure>, Busy> {
        let (store, draft) = (self.store, fields.draft(target.key, value));
        if draft.header.is_expired(self.now) {
            self.remove(target)?;
            return Ok(Ok(draft.header));
        }
        let (len, old) = (draft.header.len(), target.indexed.as_ref().map(|(_, (_, old))| old));
        let sticky_len = || old.filter(|old| old.expires == STICKY).map_or(0, Header::len);
        if fields.expires == STICKY && !store.admits_sticky(len, sticky_len()) {
            return Ok(Err(Failure::OutOfMemory));
        }
        if !store.admits(len, old.map(Header::len))? {
            return Ok(Err(store.refusal()));
        }
        self.write(target, draft, fields.in_place).map(Ok)
    }

    /// The same for an item that may be stored.
    #[inline(always)]
    pub fn write(
        &mut self,
        target: &Target<'_, '_>,
        mut draft: Draft<'_>,
        in_place: bool,
    ) -> Result<Header, Busy> {
        let (store, cell) = (self.store, target.cell()?);
        self.bury(target, draft.header.len())?;
        let appender = self.appender();
        // Drawn only now: refused writes must not use up versions that no digest has reserved.
        draft.header.version = appender.next_version();
        let new @ (at, header) = (appender.append(&draft), draft.header);
        self.depends_on = appender.position();
        match &target.indexed {
            Some(_) if in_place => target.locked.relocate(cell, at),
            Some((_, (_, old))) => {
                target.locked.set(cell, at);
                store.forget(old, target.hash);
            }
            None => {
                target.locked.set(cell, at);
                if store.shedding.ghosts.has(target.hash) {
                    target.locked.add_use(cell);
                }
            }
        }
        if header.is_collection() {
            store
                .collections
                .open(CollectionId::of(&header, target.hash), header.expires == STICKY);
        }
        store.account(Some(&new), target.indexed.as_ref().map(|(_, old)| old));
        Ok(header)
    }

    /// Gives an item another expiry or other marks. Its value and token stay.
    pub fn amend(
        &mut self,
        target: &Target<'_, '_>,
        (at, old): Found,
        expires: u32,
        marks: Marks,
        scratch: &mut Scratch,
    ) -> Result<Option<Failure>, Busy> {
        if (expires, marks) == (old.expires, old.marks) {
            return Ok(None);
        }
        let value = self.store.log.arena().view(at, old.value_range(), &mut scratch.value);
        let fields = Fields { expires, ..Fields::same(&old, marks) };
        Ok(self.put(target, fields, value)?.err())
    }

    pub fn remove(&mut self, target: &Target<'_, '_>) -> Result<(), Busy> {
        let Some((cell, (at, old))) = target.indexed else { return Ok(()) };
        self.bury(target, 0)?;
        self.depends_on = self.appender().position();
        target.locked.remove(cell, self.depends_on);
        self.store.on_removed(at, &old, target.hash);
        Ok(())
    }

    /// Logs the death of the key's entry, with room behind it for `replacement_len` bytes.
    #[inline]
    fn bury(&mut self, target: &Target<'_, '_>, replacement_len: usize) -> Result<(), Busy> {
        let old =
            target.indexed.as_ref().filter(|_| self.store.log.needs_tombstone(replacement_len > 0));
        let appender = self.appender();
        appender.reserve(replacement_len + old.map_or(0, |_| tombstone_len(target.key.len())))?;
        if let Some((_, (at, header))) = old {
            appender.bury(target.key, (*at, header), replacement_len > 0);
        }
        Ok(())
    }
}
