//! `bop smget`: merges what each tree gives, on the node that the client talks to. It keeps only
//! the elements that are still in the running.

use std::cmp::Ordering;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::reply::{write_bkey, write_element};
use crate::protocol::text::request::BAD_CHUNK;
use crate::protocol::text::{write_line, write_number, write_outcome};
use crate::store::{Bkey, Bytes, Element, Listing, Merge, Outcome, Range, Shape, Status};

type Key = Arc<[u8]>;

#[derive(Clone)]
struct Candidate {
    bkey: Bytes,
    key: Key,
    /// Its line of the reply, from behind the key.
    line: Arc<[u8]>,
}

/// A tree that was trimmed where the range goes on.
#[derive(Clone)]
struct Trimmed {
    key: Key,
    edge: Bytes,
    last_match: Option<Bytes>,
}

#[derive(Clone)]
pub struct Merger {
    merge: Merge,
    descending: bool,
    hex: bool,
    offset: usize,
    /// With the offset.
    wanted: usize,
    best: Vec<Candidate>,
    contributors: FxHashSet<Key>,
    missed: Vec<(Key, Outcome)>,
    trimmed: Vec<Trimmed>,
}

fn bytes(name: &[u8]) -> Bytes {
    name.try_into().expect("a bkey")
}

impl Merger {
    pub fn new(range: &Range, merge: Merge) -> Self {
        let (best, contributors, missed, trimmed) = Default::default();
        Self {
            merge,
            descending: range.is_descending(),
            hex: range.from.hex,
            offset: range.offset as usize,
            wanted: range.offset as usize + range.count as usize,
            best,
            contributors,
            missed,
            trimmed,
        }
    }

    fn order<T: Ord>(&self, a: T, b: T) -> Ordering {
        if self.descending { b.cmp(&a) } else { a.cmp(&b) }
    }

    pub fn bound(&self) -> Option<Bkey> {
        self.best.get(self.wanted - 1).map(|last| Bkey { hex: self.hex, bytes: last.bkey.clone() })
    }

    /// The bytes of the elements that are still in the running.
    pub fn held_len(&self) -> usize {
        self.best.iter().map(|it| it.key.len() + it.line.len()).sum()
    }

    /// False if this tree fails the request; its error is then written.
    pub fn add(&mut self, key: &[u8], outcome: Outcome, value: &[u8], out: &mut Vec<u8>) -> bool {
        const OUT_OF_RANGE: Outcome = Outcome::Status(Status::OutOfRange);
        let until_trimmed = self.merge == Merge::UntilTrimmed;
        let outcome = match outcome {
            Outcome::Elements(Listing { count: 0, runs_into_trim: true, .. }) if until_trimmed => {
                OUT_OF_RANGE
            }
            _ => outcome,
        };
        match outcome {
            Outcome::Status(Status::NoElement) => {}
            OUT_OF_RANGE if !until_trimmed => self.missed.push((key.into(), outcome)),
            Outcome::NotFound | Outcome::Status(Status::Unreadable) => {
                self.missed.push((key.into(), outcome))
            }
            Outcome::Elements(listing) => {
                let key = Key::from(key);
                if listing.count > 0 && !self.contributors.insert(key.clone()) {
                    write_line(BAD_CHUNK, out);
                    return false;
                }
                self.take(key, listing, value);
            }
            _ => {
                write_outcome(outcome, &[], out);
                return false;
            }
        }
        true
    }

    fn take(&mut self, key: Key, listing: Listing, value: &[u8]) {
        let (mut elements, mut last_match, bound) = (Element::list(value), None, self.bound());
        let mut best = std::mem::take(&mut self.best);
        for element in elements.by_ref().take(listing.count as usize) {
            last_match = Some(element.name);
            if bound.as_ref().is_none_or(|bound| self.order(element.name, &bound.bytes).is_le()) {
                let mut line = Vec::new();
                write_number(listing.flags.into(), &mut line);
                line.push(b' ');
                write_element(element, Shape::Tree, self.hex, &mut line);
                best.push(Candidate {
                    bkey: bytes(element.name),
                    key: key.clone(),
                    line: line.into(),
                });
            }
        }
        best.sort_by(|a, b| self.order((&a.bkey, &a.key), (&b.bkey, &b.key)));
        if self.merge == Merge::Unique {
            best.dedup_by(|a, b| a.bkey == b.bkey);
        }
        best.truncate(self.wanted);
        self.best = best;
        if let Some(edge) = elements.next() {
            self.trimmed.push(Trimmed {
                key,
                edge: bytes(edge.name),
                last_match: last_match.map(bytes),
            });
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let until_trimmed = self.merge == Merge::UntilTrimmed;
        let last_matches = self.trimmed.iter().filter_map(|tree| tree.last_match.as_ref());
        let cut = last_matches.min_by(|a, b| self.order(a, b)).filter(|_| until_trimmed);
        let len =
            self.best.partition_point(|it| cut.is_none_or(|cut| self.order(&it.bkey, cut).is_le()));
        let shown = self.best.get(self.offset..len).unwrap_or_default();
        let heading = if until_trimmed { "VALUE" } else { "ELEMENTS" };
        write_line(&format!("{heading} {}", shown.len()), out);
        shown
            .iter()
            .flat_map(|it| [&it.key, &it.line])
            .for_each(|part| out.extend_from_slice(part));

        write_line(&format!("MISSED_KEYS {}", self.missed.len()), out);
        for (key, cause) in &self.missed {
            out.extend_from_slice(key);
            if until_trimmed {
                write_line("", out);
            } else {
                out.push(b' ');
                write_outcome(*cause, &[], out);
            }
        }
        if !until_trimmed {
            self.write_trimmed(out);
        }
        let duplicated = shown.windows(2).any(|pair| pair[0].bkey == pair[1].bkey);
        let end = match (duplicated, cut.is_some() && len < self.wanted) {
            (true, true) => "DUPLICATED_TRIMMED",
            (true, false) => "DUPLICATED",
            (false, true) => "TRIMMED",
            (false, false) => "END",
        };
        write_line(end, out);
    }

    /// Only the trees whose lost elements could have been in the reply.
    fn write_trimmed(&self, out: &mut Vec<u8>) {
        let bound = self.bound();
        let matters = |tree: &&Trimmed| {
            bound.as_ref().is_none_or(|bound| self.order(&tree.edge, &bound.bytes).is_lt())
        };
        let mut trees: Vec<_> = self.trimmed.iter().filter(matters).rev().collect();
        // Among equal edges, the tree that ran out last comes first.
        trees.sort_by(|a, b| {
            let ran_out = match (&a.last_match, &b.last_match) {
                (Some(first), Some(second)) => self.order((first, &a.key), (second, &b.key)),
                (first, second) => first.is_some().cmp(&second.is_some()),
            };
            self.order(&a.edge, &b.edge).then(ran_out.reverse())
        });
        write_line(&format!("TRIMMED_KEYS {}", trees.len()), out);
        for tree in trees {
            out.extend_from_slice(&tree.key);
            out.push(b' ');
            write_bkey(&tree.edge, self.hex, out);
            write_line("", out);
        }
    }
}
