//! The names and headers of command logs and snapshots.

use std::io;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};
use time::{Date, Month, OffsetDateTime};

use crate::index::Seed;
use crate::log::checksum;
use crate::sys::Disk;

pub const HEADER_LEN: usize = 40;
/// Earlier formats lack some kinds of entry, and read the same.
const FORMAT: u32 = 3;
/// A lone node's files need nothing later, and so still open after a downgrade.
const LONE_FORMAT: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    CommandLog,
    Snapshot,
}

/// A time as `YYYYMMDDhhmmss`, in UTC. It only makes names; sequence numbers give the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl Stamp {
    pub fn at(unix_seconds: u64) -> Self {
        let time = OffsetDateTime::from_unix_timestamp(unix_seconds as i64)
            .unwrap_or(OffsetDateTime::UNIX_EPOCH);
        let parts = [time.month() as u8, time.day(), time.hour(), time.minute(), time.second()];
        Self(parts.iter().fold(time.year() as u64, |stamp, &part| stamp * 100 + u64::from(part)))
    }

    /// The present, or a second later than this one if that is later still.
    pub fn next(self, unix_seconds: u64) -> Self {
        let part = |place: u32| (self.0 / 100_u64.pow(place) % 100) as u8;
        let seconds = || {
            let date = Date::from_calendar_date(
                (self.0 / 100_u64.pow(5)) as i32,
                Month::try_from(part(4)).ok()?,
                part(3),
            );
            Some(date.ok()?.with_hms(part(2), part(1), part(0)).ok()?.assume_utc().unix_timestamp()
                as u64)
        };
        Self::at(unix_seconds)
            .max(seconds().map_or(Self(self.0 + 1), |seconds| Self::at(seconds + 1)))
    }
}

impl FileKind {
    fn prefix(self) -> &'static str {
        match self {
            Self::CommandLog => "cmdlog_",
            Self::Snapshot => "snapshot_",
        }
    }

    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::CommandLog => b"RAMLOGCL",
            Self::Snapshot => b"RAMLOGSN",
        }
    }

    pub fn path(self, dir: &Path, stamp: Stamp) -> PathBuf {
        dir.join(format!("{}{:014}", self.prefix(), stamp.0))
    }

    /// Where a file is written until it is whole.
    pub fn draft(self, dir: &Path) -> PathBuf {
        dir.join(format!("partial.{}", self.prefix().trim_end_matches('_')))
    }

    /// None unless the file has a name of this kind.
    pub fn stamp_of(self, path: &Path) -> Option<Stamp> {
        let digits = path.file_name()?.to_str()?.strip_prefix(self.prefix())?;
        digits.parse().ok().filter(|_| digits.len() == 14).map(Stamp)
    }

    /// The files of this kind in `dir`, oldest first.
    pub fn list(self, disk: &dyn Disk, dir: &Path) -> io::Result<Vec<(Stamp, PathBuf)>> {
        let mut files: Vec<_> = disk
            .list(dir)?
            .into_iter()
            .filter_map(|path| Some((self.stamp_of(&path)?, path)))
            .collect();
        files.sort();
        Ok(files)
    }

    /// Removes the files of this kind that are older than `stamp`.
    pub fn remove_before(self, disk: &dyn Disk, dir: &Path, stamp: Stamp) -> io::Result<()> {
        self.list(disk, dir)?
            .iter()
            .filter(|(old, _)| *old < stamp)
            .try_for_each(|(_, path)| disk.remove(path))?;
        disk.sync_dir(dir)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileHeader {
    pub kind: FileKind,
    pub seed: Seed,
    /// A snapshot goes with the command logs from its own number on.
    pub sequence: u64,
    /// A snapshot's length; 0 in a command log.
    pub len: u64,
}

/// Why stored data cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{} is damaged at offset {}", .0.display(), .1)]
    Damaged(PathBuf, u64),
    #[error("{0}")]
    Incomplete(String),
    #[error("{} is not a ramlog file; if ARCUS wrote it, give ramlog a directory of its own", .0.display())]
    Foreign(PathBuf),
    #[error("{} has format {} at offset 8, and this release reads up to format {FORMAT}", .0.display(), .1)]
    Newer(PathBuf, u32),
    #[error("{0}")]
    TooLarge(String),
}

impl FileHeader {
    pub fn encode(&self) -> Vec<u8> {
        self.encode_as(if self.sequence > 0 { LONE_FORMAT } else { FORMAT })
    }

    fn encode_as(&self, format: u32) -> Vec<u8> {
        let mut bytes = self.kind.magic().to_vec();
        bytes.put_u32_le(format);
        [self.seed.0, self.sequence, self.len]
            .into_iter()
            .for_each(|field| bytes.put_u64_le(field));
        bytes.put_u32_le(checksum(&bytes));
        bytes
    }

    pub fn decode(kind: FileKind, bytes: &[u8], path: &Path) -> Result<Self, Unusable> {
        let matching = bytes.iter().zip(kind.magic()).filter(|(a, b)| a == b).count();
        if matching < bytes.len().min(8) / 2 {
            return Err(Unusable::Foreign(path.into()));
        }
        let damaged = || Unusable::Damaged(path.into(), 0);
        let mut fields = bytes.get(8..HEADER_LEN).ok_or_else(damaged)?;
        let format = fields.get_u32_le();
        let header = Self {
            kind,
            seed: Seed(fields.get_u64_le()),
            sequence: fields.get_u64_le(),
            len: fields.get_u64_le(),
        };
        if format > FORMAT && matching == 8 {
            return Err(Unusable::Newer(path.into(), format));
        }
        if header.encode_as(format) == bytes[..HEADER_LEN] { Ok(header) } else { Err(damaged()) }
    }
}
