//! What a command is to do to a collection, worked out before anything changes.

use std::borrow::Cow;
use std::ops::Range;

use super::attributes::Attributes;
use super::bkey::Eflag;
use super::element::Elements;
use super::op::{Listing, Name, Removal, Status};
use super::tree::Ref;
use crate::store::Outcome;

pub struct NewElement<'a> {
    pub name: Name,
    pub eflag: Eflag,
    pub data: Cow<'a, [u8]>,
}

/// A change to the elements.
#[derive(Default)]
pub struct Edit<'a> {
    /// Rising positions.
    pub removed: Vec<usize>,
    /// Replaces any element with its name.
    pub added: Option<NewElement<'a>>,
    /// The collection goes.
    pub drop: bool,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub enum Step<'a> {
    /// The last. `listed` are the elements of the outcome's value.
    Answer { edit: Edit<'a>, outcome: Outcome, listed: Vec<Ref> },
    /// Give the elements at these positions these names, one by one, and then plan again.
    Rename(Vec<(usize, Name)>),
}

/// An error is an answer that changes no element.
pub type Plan<'a> = Result<Step<'a>, Status>;

/// Everything that a plan is made from. The planner changes `attributes` in place.
pub struct Planner<'a, 'v> {
    pub attributes: &'a mut Attributes,
    pub elements: Elements<'a>,
    pub flags: u32,
    pub capacity: usize,
    /// The command's value.
    pub value: &'v [u8],
}

pub fn name(bytes: &[u8]) -> Name {
    bytes.try_into().expect("a name is no longer than a field")
}

pub fn answer<'a>(edit: Edit<'a>, outcome: Outcome) -> Plan<'a> {
    Ok(Step::Answer { edit, outcome, listed: Vec::new() })
}

impl<'v> Planner<'_, 'v> {
    pub fn is_full(&self) -> bool {
        self.elements.len() >= self.capacity
    }

    /// The edit that stores the command's value under `name`.
    pub fn adding(&self, name: Name, eflag: Eflag) -> Edit<'v> {
        Edit { added: Some(NewElement { name, eflag, data: self.value.into() }), ..Edit::default() }
    }

    /// The positions and references of a range.
    pub fn span(&self, range: Range<usize>, backwards: bool) -> Vec<(usize, Ref)> {
        let mut picked = Vec::with_capacity(range.len());
        self.elements.tree.visit(range, backwards, |position, it| {
            picked.push((position, it));
            true
        });
        picked
    }

    /// From one position to another, either way. An end that lies outside moves to the nearest.
    pub fn between(&self, from: i64, to: i64) -> Vec<(usize, Ref)> {
        let len = self.elements.len() as i64;
        let (start, end) = (from.min(to).clamp(0, len), (from.max(to) + 1).clamp(0, len));
        self.span(start as usize..end as usize, from > to)
    }

    pub fn listing(&self, count: usize, end: Status) -> Listing {
        Listing {
            flags: self.flags,
            count: count as u32,
            end,
            hex: self.attributes.hex == Some(true),
            position: (0, 0),
            runs_into_trim: false,
        }
    }

    /// Reads or removes what was picked, or both. `end` is the last word of a mere read.
    pub fn take(
        &self,
        picked: Vec<(usize, Ref)>,
        (read, removal): (bool, Removal),
        mut end: Status,
    ) -> Plan<'v> {
        if picked.is_empty() {
            return Err(Status::NoElement);
        }
        let mut edit = Edit::default();
        if removal != Removal::Keep {
            edit.removed = picked.iter().map(|(position, _)| *position).collect();
            edit.removed.sort_unstable();
            edit.drop = removal == Removal::Drop && picked.len() == self.elements.len();
            end = if edit.drop { Status::Dropped } else { Status::Deleted };
        }
        if !read {
            return answer(edit, Outcome::Status(end));
        }
        let outcome = Outcome::Elements(self.listing(picked.len(), end));
        Ok(Step::Answer { edit, outcome, listed: picked.into_iter().map(|(_, it)| it).collect() })
    }
}
