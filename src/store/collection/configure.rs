//! `getattr` and `setattr`, on collections and on plain items.

use super::attributes::{Attributes, Shape};
use super::edit::Heading;
use super::element::Element;
use super::op::{Changes, Status};
use super::plan::{Edit, Planner};
use crate::log::Busy;
use crate::store::session::{Found, Session, Target};
use crate::store::{Lifetime, Outcome, STICKY, Scratch};

impl Session<'_> {
    /// For a collection the outcome's value is its attributes, then its first and last elements.
    pub(super) fn describe(
        &mut self,
        live: Option<Found>,
        heading: Option<Heading>,
        scratch: &mut Scratch,
    ) -> Outcome {
        let Some((_, header)) = live else { return Outcome::NotFound };
        let mut answer = std::mem::take(&mut scratch.answer);
        let count = heading.map_or(0, |mut heading| {
            answer.extend(heading.attributes.encode());
            self.plan(&mut heading, &[0; 4], &[], scratch, |planner| {
                let len = planner.elements.len();
                for position in len.checked_sub(1).into_iter().flat_map(|last| [0, last]) {
                    let name = planner.elements.get(position).name;
                    Element { name, ..Element::default() }.add_to_list(&mut answer);
                }
                len as u32
            })
        });
        scratch.answer = answer;
        Outcome::Attributes {
            flags: header.flags,
            lifetime: Lifetime::of(&header, self.now),
            count,
        }
    }

    pub(super) fn configure(
        &mut self,
        changes: &Changes,
        limits: &[u32; 4],
        (target, live): (&Target<'_, '_>, Option<Found>),
        heading: Option<Heading>,
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        let Some(found @ (_, old)) = live else { return Ok(Outcome::NotFound) };
        let expires =
            changes.expiry.map_or(old.expires, |expiry| self.store.deadline(expiry, self.now));
        if (expires == STICKY) != (old.expires == STICKY) {
            return Ok(Outcome::Status(Status::BadAttribute));
        }
        let failure = match heading {
            // As in ARCUS, an attribute that the item lacks is ignored.
            None => self.amend(target, found, expires, old.marks, scratch)?,
            Some(mut heading) => {
                let change = |planner: &mut Planner<'_, '_>| planner.change(changes, limits);
                if let Err(status) = self.plan(&mut heading, limits, &[], scratch, change) {
                    return Ok(Outcome::Status(status));
                }
                heading.changed |= std::mem::replace(&mut heading.expires, expires) != expires;
                self.edit(target, &heading, &Edit::default(), scratch)?
            }
        };
        Ok(failure.map_or(Outcome::Status(Status::Ok), Outcome::Failed))
    }
}

impl Planner<'_, '_> {
    /// After an error the attributes are not to be kept.
    fn change(&mut self, changes: &Changes, limits: &[u32; 4]) -> Result<(), Status> {
        let (shape, len) = (self.attributes.shape, self.elements.len());
        let require = |sound: bool| if sound { Ok(()) } else { Err(Status::BadAttribute) };
        if let Some(wanted) = changes.max_count {
            self.attributes.max_count = Attributes::granted(wanted, limits[shape as usize]);
            require(wanted < 0 || self.attributes.capacity(limits) >= len)?;
        }
        if let Some(overflow) = changes.overflow {
            require(overflow.suits(shape))?;
            self.attributes.trimmed &= self.attributes.overflow == overflow;
            self.attributes.overflow = overflow;
        }
        self.attributes.readable |= changes.readable;
        match &changes.max_range {
            None => {}
            Some(_) if shape != Shape::Tree => {}
            Some(None) => {
                if len == 0 && !self.attributes.max_range.is_empty() {
                    self.attributes.hex = None;
                }
                self.attributes.max_range.clear();
            }
            Some(Some(range)) => {
                require(len == 0 || self.check_kind(range).is_ok())?;
                let is_new = range.bytes != self.attributes.max_range;
                require(len < 2 || !is_new || self.spread(range.bytes.len()) <= range.bytes)?;
                self.attributes.hex = Some(range.hex);
                self.attributes.max_range = range.bytes.clone();
            }
        }
        Ok(())
    }
}
