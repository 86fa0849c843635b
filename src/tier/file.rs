//! A spilled segment as a file: its name, its header, and the checks of what is read from it.

use std::fmt;
use std::io;
use std::ops::Range;

use bytes::BufMut;

use crate::index::Seed;
use crate::log::{Entries, Entry, checksum};
use crate::store::{SpillId, Spot};
use crate::sys::DiskFile;

pub const HEADER_LEN: usize = 28;
/// No sound file is longer.
const MAX_LEN: u64 = 1 << 24;
const MAGIC: &[u8; 8] = b"RAMLOGSP";
const FORMAT: u32 = 1;

/// Whose files they are. It starts each name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DataSet {
    Durable(Seed),
    /// With durability off. What an earlier run has left is removed.
    Transient,
}

impl fmt::Display for DataSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Durable(seed) => write!(f, "{:016x}", seed.0),
            Self::Transient => f.write_str("transient"),
        }
    }
}

impl DataSet {
    /// The one that a file's name starts with, and what follows its dot.
    pub fn of(name: &str) -> Option<(Self, &str)> {
        let (set, rest) = name.split_once('.')?;
        let seed = u64::from_str_radix(set, 16).ok().filter(|_| set.len() == 16);
        let durable = seed.map(|seed| Self::Durable(Seed(seed)));
        Some((durable.or((set == "transient").then_some(Self::Transient))?, rest))
    }

    pub fn name(self, id: SpillId) -> String {
        format!("{self}.spilled_{id}")
    }

    /// The segment that a file of this data set is for, and the rest of its name.
    pub fn parse(self, name: &str) -> Option<(SpillId, &str)> {
        let (id, rest) = name.strip_prefix(&format!("{self}.spilled_"))?.split_at_checked(16)?;
        Some((SpillId(u64::from_str_radix(id, 16).ok()?), rest))
    }
}

fn header(id: SpillId, len: usize) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.put_u32_le(FORMAT);
    header.put_u64_le(id.0);
    header.put_u32_le(len as u32);
    header.put_u32_le(checksum(&header));
    header
}

/// Room for the header, behind which the entries go.
pub fn begin(capacity: usize) -> Vec<u8> {
    let mut file = Vec::with_capacity(capacity);
    file.resize(HEADER_LEN, 0);
    file
}

pub fn finish(file: &mut [u8], id: SpillId) {
    let header = header(id, file.len());
    file[..HEADER_LEN].copy_from_slice(&header);
}

/// The entries of a sound file, each with its offset.
pub fn entries(file: &[u8]) -> impl Iterator<Item = (usize, Entry<'_>)> {
    let mut entries = Entries::new(&file[HEADER_LEN..]);
    std::iter::from_fn(move || Some((HEADER_LEN + entries.offset(), entries.next()?)))
}

/// One entry of a spilled segment, or all of the file.
#[derive(Clone)]
pub struct Part {
    pub id: SpillId,
    pub entry: Option<Range<u32>>,
}

impl Part {
    pub fn whole(id: SpillId) -> Self {
        Self { id, entry: None }
    }

    pub fn of(spot: Spot) -> Self {
        Self { id: spot.segment, entry: Some(spot.range()) }
    }

    /// Fails with `InvalidData` unless `bytes` are what was asked for.
    pub fn check(&self, bytes: &[u8]) -> io::Result<()> {
        let damage = match &self.entry {
            Some(range) => Entry::verify(bytes)
                .is_none_or(|entry| entry.bytes.len() != range.len())
                .then_some(range.start as usize),
            None if !bytes.starts_with(&header(self.id, bytes.len())) => Some(0),
            None => {
                let mut entries = Entries::new(&bytes[HEADER_LEN..]);
                entries.by_ref().count();
                Some(HEADER_LEN + entries.offset()).filter(|&end| end < bytes.len())
            }
        };
        damage.map_or(Ok(()), |offset| Err(damaged(offset as u64)))
    }

    /// Reads and checks it.
    pub fn read(&self, file: &dyn DiskFile) -> io::Result<Vec<u8>> {
        let (offset, len) = match &self.entry {
            Some(range) => (range.start.into(), range.len() as u64),
            None => (0, file.len()?),
        };
        let mut bytes = vec![0; len.min(MAX_LEN) as usize];
        match file.read_exact(offset, &mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged(offset)),
            read => read.and_then(|()| self.check(&bytes)).map(|()| bytes),
        }
    }
}

fn damaged(offset: u64) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("damaged at offset {offset}"))
}
