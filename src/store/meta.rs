//! The general form of the commands on plain items, as memcached's meta protocol has it. The binary
//! protocol and ARCUS's counters use it too.

use rkyv::{Archive, Deserialize, Serialize};

use super::items::Written;
use super::session::{Answer, Fields, Found, Session, Target};
use super::{Expiry, Lifetime, Mode, Outcome, Scratch, Step};
use crate::index::{Cell, KeyHash};
use crate::log::{Busy, Header, Marks};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Meta {
    pub verb: Verb,
    /// The token that the item must have.
    pub compare: Option<u64>,
    /// The token that a changed item gets; 0 for a new one.
    pub token: u64,
    pub flags: u32,
    pub expiry: Option<Expiry>,
    /// Makes a missing item, with this expiry.
    pub vivify: Option<Expiry>,
    pub invalidate: bool,
    pub binary_key: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Verb {
    Fetch(Fetch),
    Store(Mode),
    /// With `empty`, the item stays and only its value goes.
    Delete {
        empty: bool,
    },
    Count {
        step: Step,
        initial: u64,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Fetch {
    pub value: bool,
    /// It counts as a read of the item.
    pub bump: bool,
    /// It wants `Facts::idle`.
    pub idle: bool,
    /// It takes the right to refresh a stale item, if nobody has.
    pub claims: bool,
    /// And that of one which expires before this; judged by its new expiry if true.
    pub recache: Option<(Expiry, bool)>,
}

/// An item as a command left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Facts {
    pub token: u64,
    pub flags: u32,
    pub len: u32,
    pub lifetime: Lifetime,
    /// These four are as they were before the command.
    pub old_lifetime: Lifetime,
    pub idle: u32,
    pub fetched: bool,
    pub marks: Marks,
    pub created: bool,
    /// This command got the right to refresh it.
    pub won: bool,
}

impl Meta {
    pub fn new(verb: Verb) -> Self {
        Self {
            verb,
            compare: None,
            token: 0,
            flags: 0,
            expiry: None,
            vivify: None,
            invalidate: false,
            binary_key: false,
        }
    }

    /// Any other may write too, to claim a stale item. It is safe to repeat all the same.
    pub fn is_write(&self) -> bool {
        let reads = matches!(self.verb, Verb::Fetch(Fetch { recache: None, .. }));
        !reads || self.expiry.is_some() || self.vivify.is_some()
    }
}

fn is_unclaimed(header: &Header) -> bool {
    header.marks.has(Marks::STALE) && !header.marks.has(Marks::CLAIMED)
}

impl Session<'_> {
    /// Answers a fetch without a lock, unless it must claim the item.
    pub(super) fn peek(
        &mut self,
        meta: &Meta,
        key: &[u8],
        hash: KeyHash,
        scratch: &mut Scratch,
    ) -> Result<Option<Answer>, Busy> {
        let Verb::Fetch(fetch) = &meta.verb else { return Ok(None) };
        Ok(match self.find(key, hash, scratch) {
            None => Some((Outcome::NotFound, None)),
            Some((_, (_, header))) if fetch.claims && is_unclaimed(&header) => None,
            Some((cell, found)) => {
                if fetch.value
                    && let Some(failure) = self.store.await_value(key, &found, scratch)?
                {
                    return Ok(Some((Outcome::Failed(failure), None)));
                }
                let facts = self.read(fetch, hash, cell, found);
                Some((Outcome::Item(facts), fetch.value.then_some(found)))
            }
        })
    }

    fn facts(&self, header: &Header) -> Facts {
        let lifetime = Lifetime::of(header, self.now);
        Facts {
            token: header.cas_token(),
            flags: header.flags,
            len: header.value_len,
            lifetime,
            old_lifetime: lifetime,
            marks: header.marks,
            ..Facts::default()
        }
    }

    fn read(&self, fetch: &Fetch, hash: KeyHash, cell: Cell<'_>, (at, header): Found) -> Facts {
        let accesses = &self.store.accesses;
        let idle = if fetch.idle { accesses.idle(hash, header.version, self.now) } else { 0 };
        let len = self.store.value_len(&(at, header));
        let facts = Facts { idle, len, fetched: cell.was_fetched(), ..self.facts(&header) };
        if fetch.bump {
            cell.note_fetched(at);
            accesses.note_if_watched(hash, self.now);
        }
        facts
    }

    fn expires(&self, expiry: Option<Expiry>, otherwise: u32) -> u32 {
        expiry.map_or(otherwise, |expiry| self.store.deadline(expiry, self.now))
    }

    pub(super) fn on_meta(
        &mut self,
        meta: &Meta,
        target: &Target<'_, '_>,
        live: Option<Found>,
        value: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        let written = match (meta.verb, live) {
            (Verb::Store(mode), _) => self.meta_store(meta, mode, target, live, value, scratch)?,
            (Verb::Delete { .. }, None) => Err(Outcome::NotFound),
            (Verb::Delete { empty }, Some(found)) => {
                Err(self.meta_delete(meta, empty, target, found, scratch)?)
            }
            (_, None) if meta.vivify.is_none() => Err(Outcome::NotFound),
            (_, None) => return Ok((self.vivify(meta, target, scratch)?, None)),
            (Verb::Fetch(_), Some((_, old))) if old.is_collection() => {
                Err(if meta.vivify.is_some() { Outcome::WrongType } else { Outcome::NotFound })
            }
            (Verb::Fetch(fetch), Some(found)) => {
                return self.meta_fetch(meta, &fetch, target, found, scratch);
            }
            (Verb::Count { step, .. }, Some(found)) => {
                return Ok((self.meta_count(meta, step, target, found, scratch)?, None));
            }
        };
        Ok((written.map_or_else(|outcome| outcome, |new| Outcome::Item(self.facts(&new))), None))
    }

    fn vivify(
        &mut self,
        meta: &Meta,
        target: &Target<'_, '_>,
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        let won = matches!(meta.verb, Verb::Fetch(_));
        if let Verb::Count { initial, .. } = meta.verb {
            scratch.answer.extend(itoa::Buffer::new().format(initial).bytes());
        }
        let fields = Fields {
            flags: meta.flags,
            expires: self.expires(meta.vivify, 0),
            token: meta.token,
            marks: Marks::NONE.with(Marks::CLAIMED, won),
            in_place: false,
        };
        let new = match self.put(target, fields, &scratch.answer)? {
            Ok(new) => new,
            Err(failure) => return Ok(Outcome::Failed(failure)),
        };
        if let Verb::Fetch(Fetch { bump: true, .. }) = meta.verb {
            let arena = self.store.log.arena();
            let is_key = |at| arena.header_if_key(at, target.key, &mut scratch.entry).map(|_| at);
            target.locked.find(is_key).inspect(|(cell, at)| cell.note_fetched(*at));
        }
        let (old_lifetime, marks) = Default::default();
        Ok(Outcome::Item(Facts { old_lifetime, marks, created: true, won, ..self.facts(&new) }))
    }

    fn meta_fetch(
        &mut self,
        meta: &Meta,
        fetch: &Fetch,
        target: &Target<'_, '_>,
        found @ (_, old): Found,
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        let expires = self.expires(meta.expiry, old.expires);
        let is_due = fetch.recache.is_some_and(|(before, by_new)| {
            (1..self.expires(Some(before), 0)).contains(if by_new {
                &expires
            } else {
                &old.expires
            })
        });
        let won = fetch.claims && (is_unclaimed(&old) || is_due && !old.marks.has(Marks::CLAIMED));
        let marks = if won { old.marks.with(Marks::CLAIMED, true) } else { old.marks };
        let facts = self.read(fetch, target.hash, target.cell()?, found);
        let lifetime = Lifetime::of(&Header { expires, ..old }, self.now);
        Ok(match self.amend(target, found, expires, marks, scratch)? {
            Some(failure) => (Outcome::Failed(failure), None),
            None => (Outcome::Item(Facts { lifetime, won, ..facts }), fetch.value.then_some(found)),
        })
    }

    fn meta_store(
        &mut self,
        meta: &Meta,
        mut mode: Mode,
        target: &Target<'_, '_>,
        live: Option<Found>,
        value: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Written, Busy> {
        let mut fields = Fields {
            flags: meta.flags,
            expires: self.expires(meta.expiry, 0),
            token: meta.token,
            marks: Marks::NONE.with(Marks::BINARY_KEY, meta.binary_key),
            in_place: false,
        };
        match (mode, meta.compare, live) {
            // An outdated value is better than none, but it leaves the item as due as it was.
            (Mode::Set | Mode::Replace, Some(token), Some((_, old)))
                if meta.invalidate && (1..old.cas_token()).contains(&token) =>
            {
                let claimed = old.marks.has(Marks::CLAIMED);
                fields.marks = fields.marks.with(Marks::STALE, true).with(Marks::CLAIMED, claimed);
                fields.expires = old.expires;
            }
            (Mode::Set | Mode::Replace, Some(token), _) => mode = Mode::Cas(token),
            (Mode::Append | Mode::Prepend, Some(token @ 1..), Some((_, old)))
                if token != old.cas_token() =>
            {
                return Ok(Err(Outcome::Exists));
            }
            (Mode::Append | Mode::Prepend, _, None) if meta.vivify.is_some() => {
                (mode, fields.expires) = (Mode::Set, self.expires(meta.vivify, 0));
            }
            _ => {}
        }
        self.store_item(target, live, (mode, fields), value, scratch)
    }

    fn meta_delete(
        &mut self,
        meta: &Meta,
        empty: bool,
        target: &Target<'_, '_>,
        (at, old): Found,
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        if meta.compare.is_some_and(|token| token != old.cas_token()) {
            return Ok(Outcome::Exists);
        }
        if !empty && !meta.invalidate {
            return self.remove(target).map(|()| Outcome::Deleted);
        }
        if old.is_collection() {
            return Ok(Outcome::WrongType);
        }
        let (base, value) = match empty {
            true => (Fields { flags: meta.flags, ..Fields::default() }, &[][..]),
            false => (
                Fields { marks: old.marks, in_place: true, ..Fields::kept(&old) },
                self.store.log.arena().view(at, old.value_range(), &mut scratch.value),
            ),
        };
        let fields = Fields {
            expires: self.expires(meta.expiry, base.expires),
            token: if meta.token != 0 || meta.invalidate { meta.token } else { old.cas_token() },
            marks: base.marks.with(Marks::STALE, meta.invalidate).with(Marks::CLAIMED, false),
            ..base
        };
        Ok(self.put(target, fields, value)?.map_or_else(Outcome::Failed, |_| Outcome::Deleted))
    }

    fn meta_count(
        &mut self,
        meta: &Meta,
        step: Step,
        target: &Target<'_, '_>,
        found @ (_, old): Found,
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        if old.value_len > 0
            && meta.compare.is_some_and(|token| ![0, old.cas_token()].contains(&token))
        {
            return Ok(Outcome::Exists);
        }
        let expires = self.expires(meta.expiry, old.expires);
        let fields = Fields { expires, token: meta.token, ..Fields::kept(&old) };
        Ok(match self.count(target, found, step, fields, scratch)? {
            Ok((number, new)) => {
                scratch.answer.extend(itoa::Buffer::new().format(number).bytes());
                Outcome::Item(Facts {
                    old_lifetime: Lifetime::of(&old, self.now),
                    ..self.facts(&new)
                })
            }
            Err(outcome) => outcome,
        })
    }
}
