//! memcached's binary protocol.

mod parser;
mod reply;

pub use parser::Parser;
pub use reply::{answer, reply};

/// The first byte of every request.
pub const REQUEST: u8 = 0x80;
const HEADER_LEN: usize = 24;

/// What a reply repeats of its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    opcode: u8,
    opaque: [u8; 4],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Get { touches: bool, with_key: bool },
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Verbosity,
    Mechanisms,
    Sasl,
    Unknown,
}

impl Tag {
    fn operation(self) -> Operation {
        let get = |touches, with_key| Operation::Get { touches, with_key };
        match self.opcode {
            0x00 | 0x09 => get(false, false),
            0x0c | 0x0d => get(false, true),
            0x1d | 0x1e => get(true, false),
            0x23 | 0x24 => get(true, true),
            0x1c => Operation::Touch,
            0x01 | 0x11 => Operation::Set,
            0x02 | 0x12 => Operation::Add,
            0x03 | 0x13 => Operation::Replace,
            0x04 | 0x14 => Operation::Delete,
            0x05 | 0x15 => Operation::Increment,
            0x06 | 0x16 => Operation::Decrement,
            0x07 | 0x17 => Operation::Quit,
            0x08 | 0x18 => Operation::Flush,
            0x0e | 0x19 => Operation::Append,
            0x0f | 0x1a => Operation::Prepend,
            0x0a => Operation::Noop,
            0x0b => Operation::Version,
            0x10 => Operation::Stat,
            0x1b => Operation::Verbosity,
            0x20 => Operation::Mechanisms,
            0x21 | 0x22 => Operation::Sasl,
            _ => Operation::Unknown,
        }
    }

    /// A quiet get says nothing of a miss, and any other quiet command nothing of success.
    fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}
