//! The index of one collection: a counted b+tree of references to its elements, in order of name.

use std::cmp::Ordering;
use std::ops::Range;

use crate::log::Address;

const MAX_LEN: usize = 64;
const MIN_LEN: usize = MAX_LEN / 4;
/// Nodes grow by this many places, and not by doubling, so that little of them is empty.
const GROWTH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ref {
    /// The start of the name. Only where two are equal must the log be read.
    pub prefix: u64,
    /// The entry's length, above its address.
    place: u64,
}

impl Ref {
    pub fn new(name: &[u8], at: Address, len: usize) -> Self {
        Self { prefix: Self::prefix_of(name), place: (len as u64) << Address::BITS | at.0 }
    }

    pub fn prefix_of(name: &[u8]) -> u64 {
        let (mut bytes, len) = ([0; 8], name.len().min(8));
        bytes[..len].copy_from_slice(&name[..len]);
        u64::from_be_bytes(bytes)
    }

    pub fn at(self) -> Address {
        Address(self.place & ((1 << Address::BITS) - 1))
    }

    pub fn len(self) -> usize {
        (self.place >> Address::BITS) as usize
    }
}

enum Node {
    Leaf(Vec<Ref>),
    Branch(Vec<Tree>),
}

pub struct Tree {
    /// The prefix of the first reference.
    first: u64,
    len: usize,
    node: Node,
}

impl Tree {
    pub const EMPTY: &Self = &Self::new();

    pub const fn new() -> Self {
        Self { first: 0, len: 0, node: Node::Leaf(Vec::new()) }
    }

    fn of(node: Node) -> Self {
        let len = match &node {
            Node::Leaf(refs) => refs.len(),
            Node::Branch(children) => children.iter().map(Self::len).sum(),
        };
        let mut tree = Self { first: 0, len, node };
        tree.note_first();
        tree
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn width(&self) -> usize {
        match &self.node {
            Node::Leaf(refs) => refs.len(),
            Node::Branch(children) => children.len(),
        }
    }

    fn note_first(&mut self) {
        self.first = match &self.node {
            Node::Leaf(refs) => refs.first().map_or(0, |first| first.prefix),
            Node::Branch(children) => children[0].first,
        };
    }

    /// The position of a name, or else the one that it would get. `tie` compares an element with
    /// the same prefix to it.
    pub fn search(
        &self,
        prefix: u64,
        mut tie: impl FnMut(Ref) -> Ordering,
    ) -> Result<usize, usize> {
        let (mut tree, mut before) = (self, 0);
        loop {
            match &tree.node {
                Node::Branch(children) => {
                    let not_after = |child: &Self| {
                        child.first.cmp(&prefix).then_with(|| tie(child.get(0))).is_le()
                    };
                    let at = children[1..].partition_point(not_after);
                    before += children[..at].iter().map(Self::len).sum::<usize>();
                    tree = &children[at];
                }
                Node::Leaf(refs) => {
                    let found =
                        refs.binary_search_by(|&it| it.prefix.cmp(&prefix).then_with(|| tie(it)));
                    return found.map(|at| before + at).map_err(|at| before + at);
                }
            }
        }
    }

    pub fn get(&self, position: usize) -> Ref {
        match &self.node {
            Node::Leaf(refs) => refs[position],
            Node::Branch(children) => {
                let (at, within) = child_at(children, position);
                children[at].get(within)
            }
        }
    }

    /// Puts a reference to the same name in place of another.
    pub fn replace(&mut self, position: usize, new: Ref) {
        match &mut self.node {
            Node::Leaf(refs) => refs[position] = new,
            Node::Branch(children) => {
                let (at, within) = child_at(children, position);
                children[at].replace(within, new);
            }
        }
    }

    /// Calls `each` with the positions of `range` and their references, until it returns false.
    pub fn visit(
        &self,
        range: Range<usize>,
        backwards: bool,
        mut each: impl FnMut(usize, Ref) -> bool,
    ) {
        let mut left = range;
        while !left.is_empty() {
            let next = if backwards { left.end - 1 } else { left.start };
            let (refs, within) = self.leaf_at(next);
            let start = next - within;
            let here = left.start.max(start)..left.end.min(start + refs.len());
            left = if backwards { left.start..here.start } else { here.end..left.end };
            let visit = |position| each(position, refs[position - start]);
            if !(if backwards { here.rev().all(visit) } else { here.into_iter().all(visit) }) {
                return;
            }
        }
    }

    fn leaf_at(&self, position: usize) -> (&[Ref], usize) {
        match &self.node {
            Node::Leaf(refs) => (refs, position),
            Node::Branch(children) => {
                let (at, within) = child_at(children, position);
                children[at].leaf_at(within)
            }
        }
    }

    pub fn insert(&mut self, position: usize, new: Ref) {
        self.insert_below(position, new);
        if let Some(second) = self.split_if_over() {
            let first = std::mem::replace(self, Self::new());
            *self = Self::of(Node::Branch(vec![first, second]));
        }
    }

    fn insert_below(&mut self, position: usize, new: Ref) {
        match &mut self.node {
            Node::Leaf(refs) => insert_tightly(refs, position, new),
            Node::Branch(children) => {
                let (at, within) = child_at(children, position);
                children[at].insert_below(within, new);
                if let Some(second) = children[at].split_if_over() {
                    insert_tightly(children, at + 1, second);
                }
            }
        }
        self.len += 1;
        self.note_first();
    }

    fn split_if_over(&mut self) -> Option<Self> {
        let half = Some(self.width()).filter(|&width| width > MAX_LEN)? / 2;
        let second = Self::of(match &mut self.node {
            Node::Leaf(refs) => Node::Leaf(refs.split_off(half)),
            Node::Branch(children) => Node::Branch(children.split_off(half)),
        });
        self.len -= second.len;
        self.tighten();
        Some(second)
    }

    pub fn remove(&mut self, position: usize) {
        match &mut self.node {
            Node::Leaf(refs) => _ = refs.remove(position),
            Node::Branch(children) => {
                let (at, within) = child_at(children, position);
                children[at].remove(within);
                if children[at].width() < MIN_LEN {
                    let first = at.saturating_sub(1);
                    let second = children.remove(first + 1);
                    children[first].absorb(second);
                    if let Some(second) = children[first].split_if_over() {
                        children.insert(first + 1, second);
                    }
                }
                // Only the root can get this narrow.
                if children.len() == 1 {
                    *self = children.remove(0);
                    return;
                }
            }
        }
        self.len -= 1;
        self.note_first();
        self.tighten();
    }

    fn absorb(&mut self, next: Self) {
        self.len += next.len;
        match (&mut self.node, next.node) {
            (Node::Leaf(refs), Node::Leaf(more)) => refs.extend(more),
            (Node::Branch(children), Node::Branch(more)) => children.extend(more),
            _ => unreachable!("all leaves are at one depth"),
        }
        self.tighten();
    }

    fn tighten(&mut self) {
        fn tighten<T>(items: &mut Vec<T>) {
            if items.capacity() > items.len() + 2 * GROWTH {
                items.shrink_to_fit();
            }
        }
        match &mut self.node {
            Node::Leaf(refs) => tighten(refs),
            Node::Branch(children) => tighten(children),
        }
    }
}

/// The child that holds a position, and the position within it. The last also holds the end.
fn child_at(children: &[Tree], mut position: usize) -> (usize, usize) {
    let mut at = 0;
    while position >= children[at].len && at + 1 < children.len() {
        position -= children[at].len;
        at += 1;
    }
    (at, position)
}

fn insert_tightly<T>(items: &mut Vec<T>, at: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(GROWTH);
    }
    items.insert(at, item);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::seeded;

    #[test]
    fn it_keeps_order_and_counts_while_it_grows_three_levels_deep_and_shrinks() {
        let (mut random, mut tree, mut model) = (seeded(), Tree::new(), Vec::<u64>::new());
        // Sixteen names share each prefix, and the address stands for the rest of the name.
        let reference = |name: u64| Ref::new(&(name / 16).to_be_bytes(), Address(name), 1);
        for step in 0..60_000 {
            let name = random.u64(..20_000);
            let found = tree.search(name / 16, |it| it.at().0.cmp(&name));
            assert_eq!(found, model.binary_search(&name));
            if step < 30_000 {
                if let Err(at) = found {
                    tree.insert(at, reference(name));
                    model.insert(at, name);
                }
            } else if let Some(at) = random.choice(0..model.len()) {
                tree.remove(at);
                model.remove(at);
            }
            let (start, backwards, mut seen) =
                (random.usize(..=model.len()), random.bool(), vec![]);
            let range = start..model.len().min(start + 100);
            tree.visit(range.clone(), backwards, |at, it| {
                seen.insert(if backwards { 0 } else { seen.len() }, (at, it));
                true
            });
            assert!(seen.into_iter().eq(range.map(|at| (at, reference(model[at])))));
            assert_eq!(tree.len(), model.len());
        }
        assert_eq!(tree.len(), 0);
    }
}
