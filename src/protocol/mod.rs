//! Bytes to commands, and outcomes to bytes. No I/O.

mod arcus;
mod binary;
mod codec;
mod control;
mod meta;
#[cfg(test)]
mod refusal_tests;
#[cfg(test)]
mod tests;
mod text;

pub use arcus::{
    OVERFLOW_NAMES, Pattern, bkey, hex, overflow, write_bkey, write_keys, write_prefix_stats,
    write_prefixes,
};
pub use codec::{Bookmark, Codec};
pub use control::{Answer, Control, Export, Scan, StatsGroup, Tunable};
pub use meta::write_dump;

use crate::config::{Dialect, Protocols};
use crate::store::{Command, Expiry, Op, Span};

/// The longest key of any dialect.
pub const MAX_KEY_LEN: usize = 16_000;
/// The most commands in one batch. A longer multi-get runs as several.
pub const MAX_BATCH: usize = 512;

pub const MAX_RELATIVE_EXPIRY: u64 = 30 * 24 * 3600;

/// What requests are held to.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub dialect: Dialect,
    pub protocols: Protocols,
    pub max_value_len: usize,
    /// As in any cache, a `set` that is too large takes the old value away, which would be stale.
    pub evicts: bool,
    /// With the line end behind it, as ARCUS counts.
    pub max_element_len: usize,
    /// By shape.
    pub max_elements: [u32; 4],
}

impl Rules {
    #[inline]
    fn max_key_len(&self) -> usize {
        if self.dialect == Dialect::Arcus { MAX_KEY_LEN } else { 250 }
    }

    /// memcached's rule: up to 30 days is relative, more is a Unix time, and negative has passed.
    #[inline]
    fn expiry(&self, seconds: i64) -> Expiry {
        match seconds {
            0 => Expiry::Never,
            -1 if self.dialect == Dialect::Arcus => Expiry::Sticky,
            ..0 => Expiry::In(0),
            _ if seconds as u64 <= MAX_RELATIVE_EXPIRY => Expiry::In(seconds as u32),
            _ => Expiry::At(seconds.try_into().unwrap_or(u32::MAX)),
        }
    }
}

/// Whether a connection may run commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Standing {
    /// The server has no passwords.
    #[default]
    Free,
    Locked,
    LoggedIn,
}

/// The last word of a request, which says what becomes of its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Reply,
    NoReply,
    /// The reply is held until a request comes that does not end so.
    Pipe,
}

/// How the outcome of a command is to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Line(Ending),
    /// One key of a retrieval.
    Value {
        with_token: bool,
        last: bool,
    },
    /// One key of `bop mget` or `bop smget`.
    Tree {
        last: bool,
    },
    /// With the flags of the request.
    Meta(Span),
    MetaDebug,
    Binary(binary::Tag),
    /// No client asked for it.
    Silent,
}

/// Commands that can run together, each with its form.
pub struct Batch {
    /// The most commands that the parsers put in it.
    limit: usize,
    pub commands: Vec<Command>,
    pub forms: Vec<Form>,
    /// Keys that are to be written over their base64 in the input.
    decoded_keys: Vec<(Span, Vec<u8>)>,
}

impl Default for Batch {
    fn default() -> Self {
        Self::with_limit(MAX_BATCH)
    }
}

impl Batch {
    pub fn with_limit(limit: usize) -> Self {
        Self { limit, commands: Vec::new(), forms: Vec::new(), decoded_keys: Vec::new() }
    }

    #[inline]
    fn push(&mut self, command: Command, form: Form) {
        self.commands.push(command);
        self.forms.push(form);
    }

    /// Where a key will lie once any base64 of it is overwritten.
    #[inline]
    fn decode_key(&mut self, mut key: Span, decoded: Option<Vec<u8>>) -> Span {
        if let Some(decoded) = decoded {
            key.len = decoded.len() as u32;
            self.decoded_keys.push((key, decoded));
        }
        key
    }

    #[cold]
    fn discard(&mut self, key: Span) {
        self.push(Command::new(Op::Delete, key, Span::default()), Form::Silent);
    }

    fn clear(&mut self) {
        self.commands.clear();
        self.forms.clear();
    }
}

/// Why parsing stopped.
#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    /// The next request is not all there. It has at least this many bytes.
    Incomplete(usize),
    BatchFull,
    Control(Control),
}
