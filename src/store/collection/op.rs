//! What clients may ask of a collection, and what they are told.

use arrayvec::ArrayVec;
use rkyv::{Archive, Deserialize, Serialize};

use super::attributes::{Overflow, Shape};
use super::bkey::{Bkey, Eflag, EflagUpdate, Filter};
use crate::store::Expiry;

pub const MAX_FIELD_LEN: usize = 250;

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct CollectionOp {
    pub action: Action,
    /// By shape: the most elements that the node which took the request allows.
    pub limits: [u32; 4],
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Action {
    Create(Shape, Creation),
    Insert(Insertion),
    /// Changes an element's eflag, or its data to the command's value, or both.
    Update {
        place: Place,
        eflag: Option<EflagUpdate>,
        with_data: bool,
    },
    Count {
        bkey: Bkey,
        step: Step,
        initial: Option<(u64, Eflag)>,
    },
    Select {
        selection: Selection,
        read: bool,
        removal: Removal,
    },
    /// Whether the command's value is in the set.
    Exists,
    Size(Range),
    /// The position of a bkey, and perhaps the elements up to so many places from it.
    Position {
        bkey: Bkey,
        descending: bool,
        around: Option<u32>,
    },
    /// One tree's part in a merge: its first matches, but none past `bound`.
    Contribute {
        range: Range,
        merge: Merge,
        bound: Option<Bkey>,
    },
    /// These two work on plain items too.
    Describe(Vec<Attribute>),
    Configure(Changes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Creation {
    pub flags: u32,
    pub expiry: Expiry,
    /// 0 for the default, and negative for whatever the limit is.
    pub max_count: i32,
    pub overflow: Option<Overflow>,
    pub readable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Insertion {
    pub place: Place,
    pub eflag: Eflag,
    pub replace: bool,
    pub create: Option<Creation>,
    pub get_trimmed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Place {
    Index(i32),
    Member,
    Field(Vec<u8>),
    Bkey(Bkey),
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Selection {
    Indexes(i32, i32),
    /// So many members at random; 0 for all.
    Sample(u32),
    /// The member that is the command's value.
    Member,
    /// The fields in the command's value; all if it is empty.
    Fields {
        separator: u8,
    },
    Range(Range),
    Positions {
        descending: bool,
        from: u32,
        to: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Range {
    pub from: Bkey,
    pub to: Bkey,
    pub filter: Option<Filter>,
    pub offset: u32,
    /// 0 for all.
    pub count: u32,
}

impl Range {
    pub fn is_descending(&self) -> bool {
        self.from > self.to
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Removal {
    Keep,
    Delete,
    /// Deletes the collection too, if that empties it.
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Merge {
    /// The older form, which ends where any tree was trimmed.
    UntilTrimmed,
    Duplicates,
    Unique,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Step {
    Up(u64),
    Down(u64),
}

impl Step {
    /// The counter in `value` after this step. As in memcached, blanks and a plus sign may lead, and
    /// a blank ends it.
    pub fn apply(self, value: &[u8]) -> Option<u64> {
        let is_end = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0;
        let word = value.trim_ascii_start().split(is_end).next()?;
        let number: u64 = std::str::from_utf8(word).ok()?.parse().ok()?;
        Some(match self {
            Self::Up(by) => number.wrapping_add(by),
            Self::Down(by) => number.saturating_sub(by),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Attribute {
    Type,
    Flags,
    Expiry,
    Count,
    MaxCount,
    Overflow,
    Readable,
    MaxRange,
    MinBkey,
    MaxBkey,
    Trimmed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Changes {
    pub expiry: Option<Expiry>,
    pub max_count: Option<i32>,
    pub overflow: Option<Overflow>,
    pub readable: bool,
    pub max_range: Option<Option<Bkey>>,
}

impl Place {
    fn shape(&self) -> Shape {
        match self {
            Self::Index(_) => Shape::List,
            Self::Member => Shape::Set,
            Self::Field(_) => Shape::Map,
            Self::Bkey(_) => Shape::Tree,
        }
    }
}

impl Action {
    /// None if it applies to any item.
    pub fn shape(&self) -> Option<Shape> {
        Some(match self {
            Self::Create(shape, _) => *shape,
            Self::Insert(Insertion { place, .. }) | Self::Update { place, .. } => place.shape(),
            Self::Select { selection, .. } => match selection {
                Selection::Indexes(..) => Shape::List,
                Selection::Sample(_) | Selection::Member => Shape::Set,
                Selection::Fields { .. } => Shape::Map,
                Selection::Range(_) | Selection::Positions { .. } => Shape::Tree,
            },
            Self::Exists => Shape::Set,
            Self::Count { .. }
            | Self::Size(_)
            | Self::Position { .. }
            | Self::Contribute { .. } => Shape::Tree,
            Self::Describe(_) | Self::Configure(_) => return None,
        })
    }

    pub fn is_write(&self) -> bool {
        match self {
            Self::Select { removal, .. } => *removal != Removal::Keep,
            Self::Describe(_) => false,
            _ => !self.reads_elements(),
        }
    }

    /// Whether it is refused while the collection is unreadable.
    pub fn reads_elements(&self) -> bool {
        match self {
            Self::Select { read, .. } => *read,
            Self::Exists | Self::Size(_) | Self::Position { .. } | Self::Contribute { .. } => true,
            _ => false,
        }
    }
}

/// The outcomes that are one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Status {
    Ok,
    End,
    Created,
    Stored,
    CreatedStored,
    Replaced,
    Updated,
    Deleted,
    Dropped,
    Trimmed,
    Member,
    NoMember,
    NoElement,
    ElementExists,
    Overflowed,
    OutOfRange,
    Unreadable,
    BkeyMismatch,
    EflagMismatch,
    NothingToUpdate,
    NoSuchAttribute,
    BadAttribute,
}

/// Heads a list of elements, which travels as the outcome's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Listing {
    pub flags: u32,
    pub count: u32,
    pub end: Status,
    /// The names are hexadecimal bkeys.
    pub hex: bool,
    /// For `Position`: that of the bkey in the tree, and in this list.
    pub position: (u32, u32),
    /// For `Contribute`: the range runs on into what was trimmed. The tree's last bkey before that
    /// follows the list, as one more element.
    pub runs_into_trim: bool,
}

pub type Name = ArrayVec<u8, MAX_FIELD_LEN>;
