//! An element: as an entry of the log, and in the lists that outcomes carry.

use super::tree::{Ref, Tree};
use crate::log::{Arena, ElementKey, Entry};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Element<'a> {
    pub name: &'a [u8],
    pub eflag: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> Element<'a> {
    /// Appends the value of its entry.
    pub(super) fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(self.eflag.len() as u8);
        out.extend_from_slice(self.eflag);
        out.extend_from_slice(self.data);
    }

    pub(super) fn read(arena: &'a Arena, it: Ref, scratch: &'a mut Vec<u8>) -> Self {
        Self::of(Entry::trusted(arena.view(it.at(), 0..it.len(), scratch)))
    }

    #[inline]
    pub fn of(entry: Entry<'a>) -> Self {
        let (eflag_len, rest) = entry.value().split_first().expect("an element");
        let (eflag, data) = rest.split_at((*eflag_len).into());
        Self { name: ElementKey::decode(entry.key()).name, eflag, data }
    }

    pub fn add_to_list(&self, out: &mut Vec<u8>) {
        let [a, b, c, d] = (self.data.len() as u32).to_le_bytes();
        out.extend_from_slice(&[self.name.len() as u8, self.eflag.len() as u8, a, b, c, d]);
        [self.name, self.eflag, self.data].iter().for_each(|part| out.extend_from_slice(part));
    }

    pub fn list(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let &[name_len, eflag_len, data_len @ ..] = bytes.split_off(..6)?.as_array::<6>()?;
            Some(Self {
                name: bytes.split_off(..usize::from(name_len))?,
                eflag: bytes.split_off(..usize::from(eflag_len))?,
                data: bytes.split_off(..u32::from_le_bytes(data_len) as usize)?,
            })
        })
    }
}

/// A collection's elements, while they can neither change nor move.
pub struct Elements<'a> {
    pub tree: &'a Tree,
    pub arena: &'a Arena,
    pub scratch: &'a mut Vec<u8>,
}

impl Elements<'_> {
    pub fn len(&self) -> usize {
        self.tree.len()
    }

    pub fn read(&mut self, it: Ref) -> Element<'_> {
        Element::read(self.arena, it, self.scratch)
    }

    pub fn get(&mut self, position: usize) -> Element<'_> {
        self.read(self.tree.get(position))
    }

    /// The position of a name, or else the one that it would get.
    pub fn search(&mut self, name: &[u8]) -> Result<usize, usize> {
        self.tree.search(Ref::prefix_of(name), |it| self.read(it).name.cmp(name))
    }

    /// Appends the entries from the name `from` on, until `out` has `end` bytes. Returns the name of
    /// the first that is left.
    pub fn copy_entries(&mut self, from: &[u8], end: usize, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        let (tree, mut next) = (self.tree, None);
        tree.visit(self.rank(from).0..tree.len(), false, |_, it| {
            if out.len() >= end {
                next = Some(self.read(it).name.to_vec());
                return false;
            }
            self.arena.copy_to(it.at(), 0..it.len(), out);
            true
        });
        next
    }

    /// How many names precede this one, and how many do not follow it.
    pub fn rank(&mut self, name: &[u8]) -> (usize, usize) {
        self.search(name).map_or_else(|at| (at, at), |at| (at, at + 1))
    }
}
