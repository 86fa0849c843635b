//! A key's hash and slot. Both reach files and other nodes, so neither may ever change.

use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};
use xxhash_rust::xxh3;

use crate::log::{ElementKey, Kind};

pub const SLOTS: usize = 4096;

/// The unit in which keys are given to masters and flushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u16);

impl Slot {
    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..SLOTS as u16).map(Self)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// From the top: 12 bits of slot, 20 of tag, 32 of bucket.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn slot(self) -> Slot {
        Slot((self.0 >> 52) as u16)
    }

    /// Where the key comes in a walk. Every bucket is one stretch of places, at any table size.
    pub fn place(self) -> u64 {
        (self.0 as u32).reverse_bits().into()
    }
}

/// Chosen at random for each data set, so that clients cannot aim collisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Seed(pub u64);

impl Seed {
    #[inline]
    pub fn hash(self, key: &[u8]) -> KeyHash {
        KeyHash(xxh3::xxh3_64_with_seed(key, self.0))
    }

    /// The hash of the client's key that an entry belongs to.
    #[inline]
    pub fn hash_of(self, kind: Kind, key: &[u8]) -> KeyHash {
        if kind.is_of_element() || kind == Kind::Completion {
            KeyHash(ElementKey::decode(key).hash)
        } else {
            self.hash(key)
        }
    }

    /// Wide enough to stand for an entry's key itself.
    pub fn fingerprint(self, kind: Kind, key: &[u8]) -> [u64; 2] {
        let wide = xxh3::xxh3_128_with_seed(key, self.0 ^ u64::from(kind.is_of_element()));
        [wide as u64, (wide >> 64) as u64]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SlotSet(Box<[u64; SLOTS / 64]>);

impl SlotSet {
    pub fn all() -> Self {
        Slot::all().collect()
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] & 1 << (slot.0 % 64) != 0
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 64] |= 1 << (slot.0 % 64);
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let (mut next_word, mut bits) = (0, 0_u64);
        std::iter::from_fn(move || {
            while bits == 0 {
                (bits, next_word) = (*self.0.get(next_word)?, next_word + 1);
            }
            let slot = 64 * (next_word as u16 - 1) + bits.trailing_zeros() as u16;
            bits &= bits - 1;
            Some(Slot(slot))
        })
    }

    pub fn filter(&self, mut keep: impl FnMut(Slot) -> bool) -> Self {
        self.iter().filter(|&slot| keep(slot)).collect()
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(*other.0).for_each(|(word, more)| *word |= more);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.0.iter_mut().zip(*other.0).for_each(|(word, less)| *word &= !less);
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(*other.0).any(|(word, theirs)| word & theirs != 0)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// 16 digits for each 64 slots, of which the lowest is the lowest bit.
    pub fn to_hex(&self) -> String {
        self.0.iter().map(|word| format!("{word:016x}")).collect()
    }

    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let (words, []) = text.as_chunks::<16>() else { return None };
        let parse = |word: &[u8; 16]| u64::from_str_radix(str::from_utf8(word).ok()?, 16).ok();
        Some(Self(words.iter().map(parse).collect::<Option<Box<_>>>()?.try_into().ok()?))
    }

    /// The members, as runs of neighbours.
    pub fn ranges(&self) -> Vec<Range<u16>> {
        let mut ranges = Vec::<Range<u16>>::new();
        for Slot(slot) in self.iter() {
            match ranges.last_mut() {
                Some(last) if last.end == slot => last.end += 1,
                _ => ranges.push(slot..slot + 1),
            }
        }
        ranges
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; SLOTS / 64]))
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| set.insert(slot));
        set
    }
}
