//! ARCUS's collections. A collection is an item that holds its attributes, and one entry for each
//! element. A command is planned against the elements, and the plan is then logged as one edit.

mod attributes;
mod bkey;
mod btree;
mod configure;
mod edit;
mod element;
mod list;
mod members;
mod op;
mod plan;
mod ranges;
mod table;
mod tree;

pub use attributes::{Attributes, Overflow, Shape};
pub use bkey::{Bitwise, Bkey, Bytes, Comparison, EflagUpdate, Filter, MAX_BYTES_LEN};
pub use btree::End;
pub use element::Element;
pub use op::{
    Action, Attribute, Changes, CollectionOp, Creation, Insertion, Listing, MAX_FIELD_LEN, Merge,
    Place, Range, Removal, Selection, Status, Step,
};
pub use table::CollectionId;
pub(super) use {
    element::Elements,
    table::{COLLECTION_COST, Collections, ELEMENT_COST},
    tree::Ref,
};

use super::session::{Found, Session, Target};
use super::{Failure, Outcome, Scratch};
use crate::index::Seed;
use crate::log::Busy;
use edit::Heading;
use plan::{Edit, NewElement, Plan, Planner, answer};
use tree::Tree;

/// The most bytes of elements in one answer.
pub const MAX_LISTING_LEN: usize = 64 << 20;

impl Session<'_> {
    /// Leaves the outcome's value in `scratch.answer`.
    pub(super) fn on_collection(
        &mut self,
        op: &CollectionOp,
        (target, live): (&Target<'_, '_>, Option<Found>),
        value: &[u8],
        scratch: &mut Scratch,
    ) -> Result<Outcome, Busy> {
        let (store, arena) = (self.store, self.store.log.arena());
        let found = live.and_then(|found| self.heading(found, target, &mut scratch.entry));
        let creation = match &op.action {
            Action::Describe(_) => return Ok(self.describe(live, found, scratch)),
            Action::Configure(changes) => {
                return self.configure(changes, &op.limits, (target, live), found, scratch);
            }
            Action::Create(_, creation) => Some(creation),
            Action::Insert(insertion) => insertion.create.as_ref(),
            Action::Update { eflag: None, with_data: false, .. } => {
                return Ok(Outcome::Status(Status::NothingToUpdate));
            }
            _ => None,
        };
        let shape = op.action.shape().expect("only attributes apply to any item");
        let mut heading = match (live, found, creation) {
            (Some(_), ..) if matches!(op.action, Action::Create(..)) => return Ok(Outcome::Exists),
            (_, Some(found), _) if found.attributes.shape == shape => found,
            (Some(_), ..) => return Ok(Outcome::WrongType),
            (None, _, None) => return Ok(Outcome::NotFound),
            (None, _, Some(creation)) => Heading {
                flags: creation.flags,
                expires: store.deadline(creation.expiry, self.now),
                attributes: Attributes::new(shape, creation, op.limits[shape as usize]),
                id: None,
                changed: true,
            },
        };
        target.indexed.filter(|_| live.is_some()).inspect(|(cell, (at, _))| cell.note_fetched(*at));
        if op.action.reads_elements() && !heading.attributes.readable {
            return Ok(Outcome::Status(Status::Unreadable));
        }
        let (edit, mut outcome, listed) = loop {
            let step = self.plan(&mut heading, &op.limits, value, scratch, |planner| {
                planner.plan(&op.action, store.index.seed())
            });
            match step {
                Ok(plan::Step::Answer { edit, outcome, listed }) => break (edit, outcome, listed),
                Err(status) if heading.id.is_none() => return Ok(Outcome::Status(status)),
                Err(status) => break (Edit::default(), Outcome::Status(status), Vec::new()),
                Ok(plan::Step::Rename(moves)) => {
                    for (position, name) in moves {
                        let id = heading.id.expect("a new list has room");
                        let list = store.collections.lock(id).filter(|list| !list.half_copied);
                        let it = list.ok_or(Busy)?.tree.get(position);
                        let data =
                            Element::read(arena, it, &mut scratch.entry).data.to_vec().into();
                        let added = Some(NewElement { name, eflag: Bytes::new(), data });
                        let edit = Edit { removed: vec![position], added, drop: false };
                        // A renaming changes nothing for clients, and is a command of its own.
                        let trailer_len = std::mem::take(&mut self.appender().trailer_len);
                        let renamed = self.edit(target, &heading, &edit, scratch);
                        self.appender().trailer_len = trailer_len;
                        if let Some(failure) = renamed? {
                            return Ok(Outcome::Failed(failure));
                        }
                    }
                }
            }
        };
        let listing_len = listed.iter().map(|it| it.len()).sum();
        if listing_len > MAX_LISTING_LEN {
            return Ok(Outcome::Failed(Failure::TooManyElements));
        }
        scratch.room.require(listing_len)?;
        if heading.id.is_none() && outcome == Outcome::Status(Status::Stored) {
            outcome = Outcome::Status(Status::CreatedStored);
        }
        // The guard keeps the entries readable, wherever the cleaner has moved them since.
        listed.iter().take(32).for_each(|it| arena.prefetch_entry(it.at(), 3));
        for it in listed {
            Element::read(arena, it, &mut scratch.entry).add_to_list(&mut scratch.answer);
        }
        Ok(self.edit(target, &heading, &edit, scratch)?.map_or(outcome, Outcome::Failed))
    }

    /// None for a plain item.
    fn heading(
        &self,
        (at, header): Found,
        target: &Target<'_, '_>,
        scratch: &mut Vec<u8>,
    ) -> Option<Heading> {
        header.is_collection().then(|| {
            let value = self.store.log.arena().view(at, header.value_range(), scratch);
            Heading {
                flags: header.flags,
                expires: header.expires,
                attributes: Attributes::decode(value).expect("a collection has attributes").0,
                id: Some(CollectionId::of(&header, target.hash)),
                changed: false,
            }
        })
    }

    /// Lets `plan` see the elements and change the attributes.
    fn plan<'v, T>(
        &mut self,
        heading: &mut Heading,
        limits: &[u32; 4],
        value: &'v [u8],
        scratch: &mut Scratch,
        plan: impl FnOnce(&mut Planner<'_, 'v>) -> T,
    ) -> T {
        let (store, before) = (self.store, heading.attributes.clone());
        let collection = heading.id.map(|id| store.collections.lock(id).expect("its item is live"));
        collection.iter().for_each(|collection| self.depend_on(collection.changed_at));
        let tree = collection.as_ref().map_or(Tree::EMPTY, |collection| &collection.tree);
        let planned = plan(&mut Planner {
            capacity: before.capacity(limits),
            attributes: &mut heading.attributes,
            elements: Elements { tree, arena: store.log.arena(), scratch: &mut scratch.entry },
            flags: heading.flags,
            value,
        });
        heading.changed |= heading.attributes != before;
        planned
    }
}

impl<'v> Planner<'_, 'v> {
    fn plan(&mut self, action: &Action, seed: Seed) -> Plan<'v> {
        match action {
            Action::Create(..) => answer(Edit::default(), Outcome::Status(Status::Created)),
            Action::Insert(insertion) => match &insertion.place {
                Place::Index(index) => self.insert_at(*index),
                Place::Member => self.insert_member(seed),
                Place::Field(field) => self.insert_field(field, insertion.replace),
                Place::Bkey(bkey) => self.insert_bkey(bkey, insertion),
            },
            Action::Update { place: Place::Field(field), .. } => self.update_field(field),
            Action::Update { place: Place::Bkey(bkey), eflag, with_data } => {
                self.update_bkey(bkey, eflag.as_ref(), *with_data)
            }
            Action::Count { bkey, step, initial } => self.count_bkey(bkey, *step, initial.as_ref()),
            Action::Select { selection, read, removal } => {
                let how = (*read, *removal);
                match *selection {
                    Selection::Indexes(from, to) => self.take_indexes(from, to, how),
                    Selection::Sample(count) => self.take_sample(count as usize, how),
                    Selection::Member => self.take_member(seed, how),
                    Selection::Fields { separator } => self.take_fields(separator, how),
                    Selection::Range(ref range) => self.take_range(range, how),
                    Selection::Positions { descending, from, to } => {
                        self.take_positions(descending, from, to)
                    }
                }
            }
            Action::Exists => self.has_member(seed),
            Action::Size(range) => self.size(range),
            Action::Position { bkey, descending, around } => {
                self.position(bkey, *descending, *around)
            }
            Action::Contribute { range, bound, .. } => self.contribute(range, bound.as_ref()),
            Action::Update { .. } | Action::Describe(_) | Action::Configure(_) => {
                Err(Status::NothingToUpdate)
            }
        }
    }
}
