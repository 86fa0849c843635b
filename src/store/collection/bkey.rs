//! A b+tree's keys and element flags, and the filters and updates on those flags.

use std::cmp::Ordering;

use arrayvec::ArrayVec;
use rkyv::{Archive, Deserialize, Serialize};

pub const MAX_BYTES_LEN: usize = 31;
pub type Bytes = ArrayVec<u8, MAX_BYTES_LEN>;
/// Empty for none.
pub type Eflag = Bytes;

/// An integer is its eight bytes, highest first, so both kinds sort as bytes do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct Bkey {
    pub hex: bool,
    pub bytes: Bytes,
}

impl Bkey {
    pub fn number(number: u64) -> Self {
        Self { hex: false, bytes: number.to_be_bytes().into_iter().collect() }
    }
}

/// `a - b - borrow`, on the first `len` bytes of each, with zeros behind a shorter one.
pub fn subtract(a: &[u8], b: &[u8], mut borrow: bool, len: usize) -> Bytes {
    let mut difference: Bytes = std::iter::repeat_n(0, len).collect();
    for at in (0..len).rev() {
        let byte = |bytes: &[u8]| bytes.get(at).copied().unwrap_or(0);
        (difference[at], borrow) = byte(a).borrowing_sub(byte(b), borrow);
    }
    difference
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Bitwise {
    And,
    Or,
    Xor,
}

impl Bitwise {
    fn apply(self, bytes: &mut [u8], operand: &[u8]) {
        bytes.iter_mut().zip(operand).for_each(|(byte, other)| match self {
            Self::And => *byte &= other,
            Self::Or => *byte |= other,
            Self::Xor => *byte ^= other,
        });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Filter {
    pub offset: u8,
    pub bitwise: Option<(Bitwise, Bytes)>,
    pub comparison: Comparison,
    /// All of one length. Several mean "in" or "not in".
    pub values: Vec<Bytes>,
}

impl Filter {
    pub fn passes(&self, eflag: &[u8]) -> bool {
        let (start, len) = (usize::from(self.offset), self.values.first().map_or(0, Bytes::len));
        let Some(part) = eflag.get(start..start + len) else {
            return self.comparison == Comparison::Ne;
        };
        let mut part: Bytes = part.iter().copied().collect();
        if let Some((bitwise, operand)) = &self.bitwise {
            bitwise.apply(&mut part, operand);
        }
        let any =
            |test: fn(Ordering) -> bool| self.values.iter().any(|value| test(part.cmp(value)));
        match self.comparison {
            Comparison::Eq => any(Ordering::is_eq),
            Comparison::Ne => !any(Ordering::is_eq),
            Comparison::Lt => any(Ordering::is_lt),
            Comparison::Le => any(Ordering::is_le),
            Comparison::Gt => any(Ordering::is_gt),
            Comparison::Ge => any(Ordering::is_ge),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct EflagUpdate {
    /// Where and how `value` is worked in; none if it replaces the eflag.
    pub part: Option<(u8, Bitwise)>,
    pub value: Bytes,
}

impl EflagUpdate {
    /// None if the eflag lacks that part.
    pub fn apply(&self, eflag: &[u8]) -> Option<Eflag> {
        let Some((offset, bitwise)) = self.part else { return Some(self.value.clone()) };
        let (mut eflag, start) = (Eflag::try_from(eflag).ok()?, usize::from(offset));
        if !self.value.is_empty() {
            bitwise.apply(eflag.get_mut(start..start + self.value.len())?, &self.value);
        }
        Some(eflag)
    }
}
