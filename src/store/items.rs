//! What the classic commands mean for a plain item.

use super::session::{Answer, Fields, Found, Session, Target};
use super::{Failure, Mode, Op, Outcome, Scratch, Step};
use crate::log::{Busy, Header, Marks};

/// The new item's header, or the outcome if there is none.
pub(super) type Written = Result<Header, Outcome>;

impl Session<'_> {
    #[inline]
    pub(super) fn on_item(
        &mut self,
        op: &Op,
        target: &Target<'_, '_>,
        live: Option<Found>,
        value: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        let outcome = match (op, live) {
            (&Op::Store { mode, flags, expiry }, _) => {
                let expires = self.store.deadline(expiry, self.now);
                let fields = Fields { flags, expires, ..Fields::default() };
                let written = self.store_item(target, live, (mode, fields), value, scratch)?;
                written.map_or_else(|outcome| outcome, |_| Outcome::Stored)
            }
            (_, None) => Outcome::NotFound,
            (Op::Delete, Some(_)) => {
                self.remove(target)?;
                Outcome::Deleted
            }
            (Op::GetAndTouch(_), Some((_, old))) if old.is_collection() => Outcome::NotFound,
            (&(Op::Touch(expiry) | Op::GetAndTouch(expiry)), Some(found @ (at, old))) => {
                target.indexed.inspect(|(cell, _)| cell.note_fetched(at));
                let expires = self.store.deadline(expiry, self.now);
                match self.amend(target, found, expires, old.marks, scratch)? {
                    Some(failure) => Outcome::Failed(failure),
                    None if matches!(op, Op::Touch(_)) => Outcome::Touched,
                    None => {
                        let value = Outcome::Value { flags: old.flags, token: old.cas_token() };
                        return Ok((value, live));
                    }
                }
            }
            (&Op::Count(step), Some(found)) => {
                let counted = self.count(target, found, step, Fields::kept(&found.1), scratch)?;
                counted.map_or_else(|outcome| outcome, |(number, _)| Outcome::Number(number))
            }
            (Op::Get | Op::Meta(_) | Op::Collection(_), _) => unreachable!("no classic write"),
        };
        Ok((outcome, None))
    }

    #[inline]
    pub(super) fn store_item(
        &mut self,
        target: &Target<'_, '_>,
        live: Option<Found>,
        (mode, fields): (Mode, Fields),
        value: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Written, Busy> {
        Ok(Err(match (mode, live) {
            _ if value.len() > self.store.max_value_len => Outcome::Failed(Failure::TooLarge),
            (_, Some((_, old))) if old.is_collection() => Outcome::WrongType,
            (Mode::Add, Some(_)) | (Mode::Replace | Mode::Append | Mode::Prepend, None) => {
                Outcome::NotStored
            }
            (Mode::Cas(_), None) => Outcome::NotFound,
            (Mode::Cas(token), Some((_, old))) if token != old.cas_token() => Outcome::Exists,
            (Mode::Append | Mode::Prepend, Some(found))
                if self.store.value_len(&found) as usize + value.len()
                    > self.store.max_value_len =>
            {
                Outcome::NotStored
            }
            (Mode::Append | Mode::Prepend, Some(found @ (_, old))) => {
                let (before, after) =
                    if mode == Mode::Prepend { (value, &[][..]) } else { (&[][..], value) };
                scratch.value.clear();
                scratch.value.extend_from_slice(before);
                scratch.value.extend_from_slice(self.store.value(
                    &found,
                    &scratch.fetched,
                    &mut scratch.entry,
                ));
                scratch.value.extend_from_slice(after);
                let fields = Fields { token: fields.token, ..Fields::kept(&old) };
                return Ok(self.put(target, fields, &scratch.value)?.map_err(Outcome::Failed));
            }
            _ => return Ok(self.put(target, fields, value)?.map_err(Outcome::Failed)),
        }))
    }

    /// Returns the new number with the header.
    pub(super) fn count(
        &mut self,
        target: &Target<'_, '_>,
        found @ (_, old): Found,
        step: Step,
        mut fields: Fields,
        scratch: &mut Scratch,
    ) -> Result<Result<(u64, Header), Outcome>, Busy> {
        if old.is_collection() {
            return Ok(Err(Outcome::WrongType));
        }
        let value = self.store.value(&found, &scratch.fetched, &mut scratch.value);
        let Some(number) = step.apply(value) else { return Ok(Err(Outcome::NotNumeric)) };
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number).as_bytes();
        // memcached makes a new item only for a longer number, and clients can tell.
        if digits.len() <= value.len() {
            (fields.marks, fields.in_place) = (old.marks.with(Marks::SPILLED, false), true);
        }
        Ok(self.put(target, fields, digits)?.map(|new| (number, new)).map_err(Outcome::Failed))
    }
}
