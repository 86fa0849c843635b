//! The one command type that every protocol parses into, and its outcomes.
//!
//! Keys and values are not copied: commands point into the buffer of their batch.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use super::{CollectionOp, Facts, Listing, Meta, Status, Step, Verb};
use crate::index::{KeyHash, Seed};
use crate::log::Header;

/// A stretch of a batch's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline]
    pub fn new(start: usize, len: usize) -> Self {
        Self { start: start as u32, len: len as u32 }
    }

    /// Appends `bytes` to `buffer`, and says where they are.
    pub fn push(buffer: &mut Vec<u8>, bytes: &[u8]) -> Self {
        buffer.extend_from_slice(bytes);
        Self::new(buffer.len() - bytes.len(), bytes.len())
    }

    #[inline]
    pub fn end(self) -> usize {
        self.start as usize + self.len as usize
    }

    #[inline]
    pub fn of(self, buffer: &[u8]) -> &[u8] {
        &buffer[self.start as usize..self.end()]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Expiry {
    Never,
    /// Seconds from now; 0 has already passed.
    In(u32),
    /// A Unix time.
    At(u32),
    /// ARCUS's items that neither expire nor are evicted.
    Sticky,
}

/// The expiry of a sticky item, on the log's clock.
pub const STICKY: u32 = u32::MAX;

/// How long an item has left: seconds, or one of two constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Lifetime(pub u32);

impl Lifetime {
    pub const ENDLESS: Self = Self(STICKY - 1);
    pub const STICKY: Self = Self(STICKY);

    pub fn of(header: &Header, now: u32) -> Self {
        match header.expires {
            0 => Self::ENDLESS,
            STICKY => Self::STICKY,
            expires => Self(expires.saturating_sub(now)),
        }
    }

    pub fn seconds(self) -> Option<u32> {
        (self.0 < Self::ENDLESS.0).then_some(self.0)
    }
}

impl Default for Lifetime {
    fn default() -> Self {
        Self::ENDLESS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Op {
    Get,
    GetAndTouch(Expiry),
    Touch(Expiry),
    Store {
        mode: Mode,
        flags: u32,
        expiry: Expiry,
    },
    Delete,
    Count(Step),
    /// Boxed, so that the classic commands stay small.
    Meta(Box<Meta>),
    Collection(Box<CollectionOp>),
}

impl Op {
    #[inline]
    pub fn is_write(&self) -> bool {
        match self {
            Self::Get => false,
            Self::Meta(meta) => meta.is_write(),
            Self::Collection(op) => op.action.is_write(),
            _ => true,
        }
    }

    /// Whether its outcome comes with the value of a plain item.
    pub fn answers_with_value(&self) -> bool {
        match self {
            Self::Get | Self::GetAndTouch(_) => true,
            Self::Meta(meta) => matches!(meta.verb, Verb::Fetch(fetch) if fetch.value),
            _ => false,
        }
    }

    /// Whether it needs the value of a plain item.
    pub fn reads_value(&self) -> bool {
        let joins = |mode: &Mode| matches!(mode, Mode::Append | Mode::Prepend);
        match self {
            Self::Get | Self::GetAndTouch(_) | Self::Count(_) => true,
            Self::Store { mode, .. } => joins(mode),
            Self::Meta(meta) => match &meta.verb {
                Verb::Fetch(fetch) => fetch.value,
                Verb::Store(mode) => joins(mode),
                Verb::Count { .. } => true,
                Verb::Delete { .. } => false,
            },
            Self::Touch(_) | Self::Delete | Self::Collection(_) => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Command {
    pub op: Op,
    pub key: Span,
    pub value: Span,
    /// It runs only if the command before it did, without an error.
    pub guarded: bool,
    /// Filled in by each node that handles the command.
    #[rkyv(with = rkyv::with::Skip)]
    pub hash: KeyHash,
}

impl Command {
    #[inline]
    pub fn new(op: Op, key: Span, value: Span) -> Self {
        Self { op, key, value, guarded: false, hash: KeyHash::default() }
    }

    #[inline]
    pub fn hash_all(commands: &mut [Self], data: &[u8], seed: Seed) {
        commands.iter_mut().for_each(|command| command.hash = seed.hash(command.key.of(data)));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Outcome {
    /// The value's bytes travel beside it.
    Value {
        flags: u32,
        token: u64,
    },
    NotFound,
    Stored,
    NotStored,
    Exists,
    Deleted,
    Touched,
    Number(u64),
    NotNumeric,
    /// The key holds another kind of item than the command is for.
    WrongType,
    /// Of a meta command. A value that was asked for, or a counter's digits, travel beside it.
    Item(Facts),
    Status(Status),
    Elements(Listing),
    Attributes {
        flags: u32,
        lifetime: Lifetime,
        count: u32,
    },
    /// It was guarded, and did not run.
    Skipped,
    Failed(Failure),
}

impl Outcome {
    /// Whether it keeps a guarded command from running.
    #[inline]
    pub fn halts(&self) -> bool {
        matches!(self, Self::NotNumeric | Self::Skipped | Self::Failed(_))
    }
}

/// Why a command has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Failure {
    OutOfMemory,
    TooLarge,
    Stalled,
    TooFewBackups,
    NoMaster,
    /// Only after these two may a write have taken effect.
    OutcomeUnknown,
    NotSynced,
    DiskFailing,
    Damaged,
    TooManyElements,
    Loading,
    /// The write took effect.
    AnswerLost,
    CannotSpill,
    SpilledUnreadable,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "out of memory storing object",
            Self::TooLarge => "object too large for cache",
            Self::Stalled => "timed out waiting for the cleaner, the disk or the backups",
            Self::NotSynced => "outcome unknown: the command log could not be synced",
            Self::DiskFailing => "the command log cannot be written: the disk is full or failing",
            Self::Damaged => "the key's data is damaged on disk; see the server's log",
            Self::TooManyElements => "too many elements for one command; take them in parts",
            Self::Loading => "the node is still loading its data",
            Self::AnswerLost => {
                "the command took effect, but its long answer was lost in a failover"
            }
            Self::CannotSpill => "out of memory, and nothing can be spilled: the archive's disk is full, missing or failing",
            Self::SpilledUnreadable => "the spilled value cannot be read: its archive file is missing, damaged or out of reach",
            Self::TooFewBackups => "too few backups are alive",
            Self::NoMaster => "no master could serve the key in time; see ramlog cluster status",
            Self::OutcomeUnknown => "outcome unknown: the master did not confirm the request",
        })
    }
}
