//! A collection's attributes, which are the value of its item. See docs/formats.md.

use arrayvec::ArrayVec;
use rkyv::{Archive, Deserialize, Serialize};

use super::bkey::{Bytes, MAX_BYTES_LEN};
use super::op::Creation;

const DEFAULT_MAX_COUNT: i32 = 4000;
const FIXED_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Shape {
    List,
    Set,
    Map,
    Tree,
}

impl Shape {
    pub const ALL: [Self; 4] = [Self::List, Self::Set, Self::Map, Self::Tree];
}

/// What an insertion into a full collection does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Overflow {
    Error,
    HeadTrim,
    TailTrim,
    SmallestTrim,
    LargestTrim,
    /// These two do not let readers know.
    SmallestSilentTrim,
    LargestSilentTrim,
}

impl Overflow {
    pub const ALL: [Self; 7] = [
        Self::Error,
        Self::HeadTrim,
        Self::TailTrim,
        Self::SmallestTrim,
        Self::LargestTrim,
        Self::SmallestSilentTrim,
        Self::LargestSilentTrim,
    ];

    pub fn suits(self, shape: Shape) -> bool {
        match self {
            Self::Error => true,
            Self::HeadTrim | Self::TailTrim => shape == Shape::List,
            _ => shape == Shape::Tree,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub shape: Shape,
    pub overflow: Overflow,
    pub readable: bool,
    pub trimmed: bool,
    /// Whether the bkeys are hexadecimal, once that is known.
    pub hex: Option<bool>,
    /// Negative for whatever the limit is.
    pub max_count: i32,
    /// The greatest distance between two bkeys; empty for any.
    pub max_range: Bytes,
}

impl Attributes {
    pub(super) fn new(shape: Shape, creation: &Creation, limit: u32) -> Self {
        let usual = match shape {
            Shape::List => Overflow::TailTrim,
            Shape::Set | Shape::Map => Overflow::Error,
            Shape::Tree => Overflow::SmallestTrim,
        };
        Self {
            shape,
            overflow: creation.overflow.unwrap_or(usual),
            readable: creation.readable,
            trimmed: false,
            hex: None,
            max_count: Self::granted(creation.max_count, limit),
            max_range: Bytes::new(),
        }
    }

    pub(super) fn granted(max_count: i32, limit: u32) -> i32 {
        if max_count == 0 { DEFAULT_MAX_COUNT } else { max_count.clamp(-1, limit as i32) }
    }

    /// How many elements it may have.
    pub fn capacity(&self, limits: &[u32; 4]) -> usize {
        self.max_count.try_into().unwrap_or(limits[self.shape as usize] as usize)
    }

    pub(super) fn encode(&self) -> ArrayVec<u8, { FIXED_LEN + MAX_BYTES_LEN }> {
        let bits = [self.readable, self.trimmed, self.hex.is_some(), self.hex == Some(true)];
        let bits = bits.iter().rfold(0, |all, &bit| all << 1 | u8::from(bit));
        let fixed = [self.shape as u8, self.overflow as u8, bits, self.max_range.len() as u8];
        fixed
            .into_iter()
            .chain(self.max_count.to_le_bytes())
            .chain(self.max_range.clone())
            .collect()
    }

    /// The attributes at the start of `bytes`, and what follows them.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&[shape, overflow, bits, range_len, max_count @ ..], rest) =
            bytes.split_first_chunk::<FIXED_LEN>()?;
        let (max_range, rest) = rest.split_at_checked(range_len.into())?;
        let attributes = Self {
            shape: *Shape::ALL.get(usize::from(shape))?,
            overflow: *Overflow::ALL.get(usize::from(overflow))?,
            readable: bits & 1 != 0,
            trimmed: bits & 2 != 0,
            hex: (bits & 4 != 0).then_some(bits & 8 != 0),
            max_count: i32::from_le_bytes(max_count),
            max_range: max_range.try_into().ok()?,
        };
        Some((attributes, rest))
    }
}
