//! Sets and maps. A map's element is named by its field. A set's is named by the hash of its data,
//! with a number behind that where members share one.

use rustc_hash::FxHashSet;

use super::bkey::Eflag;
use super::op::{Name, Removal, Status};
use super::plan::{Plan, Planner, answer, name};
use crate::index::Seed;
use crate::store::Outcome;

impl<'v> Planner<'_, 'v> {
    /// The position of the member that is the command's value, or else a free name for it.
    fn find_member(&mut self, seed: Seed) -> (Option<usize>, Name) {
        let hash = seed.hash(self.value).0.to_be_bytes();
        let mut free = name(&hash);
        for position in self.elements.rank(&hash).0..self.elements.len() {
            let member = self.elements.get(position);
            let Some(number) = member.name.strip_prefix(&hash) else { break };
            if member.data == self.value {
                return (Some(position), free);
            }
            if member.name == &free[..] {
                free.truncate(hash.len());
                free.extend((number.try_into().map_or(0, u32::from_be_bytes) + 1).to_be_bytes());
            }
        }
        (None, free)
    }

    pub fn has_member(&mut self, seed: Seed) -> Plan<'v> {
        Err(if self.find_member(seed).0.is_some() { Status::Member } else { Status::NoMember })
    }

    pub fn insert_member(&mut self, seed: Seed) -> Plan<'v> {
        match self.find_member(seed) {
            _ if self.is_full() => Err(Status::Overflowed),
            (Some(_), _) => Err(Status::ElementExists),
            (None, name) => {
                answer(self.adding(name, Eflag::new()), Outcome::Status(Status::Stored))
            }
        }
    }

    pub fn take_member(&mut self, seed: Seed, how: (bool, Removal)) -> Plan<'v> {
        let position = self.find_member(seed).0.ok_or(Status::NoElement)?;
        self.take(self.span(position..position + 1, false), how, Status::End)
    }

    pub fn take_sample(&self, count: usize, how: (bool, Removal)) -> Plan<'v> {
        let (len, mut chosen) = (self.elements.len(), FxHashSet::default());
        let mut picked = if count == 0 || count >= len {
            self.span(0..len, false)
        } else {
            // Floyd's way to draw without repeats.
            for last in len - count..len {
                _ = chosen.insert(fastrand::usize(..=last)) || chosen.insert(last);
            }
            chosen
                .into_iter()
                .map(|position| (position, self.elements.tree.get(position)))
                .collect()
        };
        if count > 0 {
            fastrand::shuffle(&mut picked);
        }
        self.take(picked, how, Status::End)
    }

    pub fn insert_field(&mut self, field: &[u8], replace: bool) -> Plan<'v> {
        let status = match self.elements.search(field) {
            Ok(_) if replace => Status::Replaced,
            Ok(_) => return Err(Status::ElementExists),
            Err(_) if self.is_full() => return Err(Status::Overflowed),
            Err(_) => Status::Stored,
        };
        answer(self.adding(name(field), Eflag::new()), Outcome::Status(status))
    }

    pub fn update_field(&mut self, field: &[u8]) -> Plan<'v> {
        self.elements.search(field).map_err(|_| Status::NoElement)?;
        answer(self.adding(name(field), Eflag::new()), Outcome::Status(Status::Updated))
    }

    pub fn take_fields(&mut self, separator: u8, how: (bool, Removal)) -> Plan<'v> {
        if self.value.is_empty() {
            return self.take(self.span(0..self.elements.len(), false), how, Status::End);
        }
        let (tree, mut taken) = (self.elements.tree, FxHashSet::default());
        let fields = self.value.split(|&byte| byte == separator);
        let found = fields.filter_map(|field| self.elements.search(field).ok());
        let picked = found.filter(|&position| how.1 == Removal::Keep || taken.insert(position));
        let picked = picked.map(|position| (position, tree.get(position))).collect();
        self.take(picked, how, Status::End)
    }
}
