//! A replica's file: a header, the segment's bytes as they lie in the master's memory, and an index.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::index::ReplicaIndex;
use crate::log::{Entry, FIXED_LEN, Header, SegmentId, checksum};
use crate::sys::{Disk, DiskFile, at_path};
use crate::transport::{MasterId, ReplicaId, ReplicaInfo, Write};

const MAGIC: &[u8; 8] = b"RAMLOGRP";
/// Format 1 lacks some kinds of entry and the extended header, and reads the same.
const FORMAT: u32 = 2;
pub const HEADER_LEN: usize = 64;
const MAX_SEGMENT_LEN: usize = 8 << 20;

/// What a file's name says, and its header repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name {
    pub master: MasterId,
    pub segment: SegmentId,
    pub replica: ReplicaId,
}

impl Name {
    pub fn path(&self, dir: &Path) -> PathBuf {
        dir.join(format!(
            "master-{}.segment-{}.replica-{}",
            self.master, self.segment, self.replica.0
        ))
    }

    pub fn parse(path: &Path) -> Option<Self> {
        let mut parts = path.file_name()?.to_str()?.split('.');
        let mut number = |prefix| parts.next()?.strip_prefix(prefix)?.parse().ok();
        let name = Self {
            master: MasterId(number("master-")?),
            segment: SegmentId(number("segment-")?),
            replica: ReplicaId(number("replica-")?),
        };
        (name.path(path.parent()?) == path).then_some(name)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Status {
    pub epoch: u64,
    /// This many bytes must be sound, or the replica is damaged; beyond lies a torn tail at worst.
    /// 0 while the replica is catching up.
    pub len: u32,
    pub closed: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("{} is damaged at offset 0", .0.display())]
    Damaged(PathBuf),
    #[error("{} has format {}, and this release reads up to format {FORMAT}", .0.display(), .1)]
    Newer(PathBuf, u32),
    #[error("{} belongs to another cluster than the metadata store describes", .0.display())]
    Foreign(PathBuf),
}

#[derive(Default)]
struct State {
    /// Only while the replica can still change.
    file: Option<Arc<dyn DiskFile>>,
    written: u32,
    status: Status,
    /// A write or sync failed, so nothing more can be promised.
    failed: bool,
    /// The file has been removed or replaced under this process.
    lost: bool,
}

pub struct ReplicaFile {
    pub name: Name,
    pub path: PathBuf,
    cluster: u64,
    state: Mutex<State>,
    /// Held during a sync, so that none can succeed beside one that fails: whether the file's
    /// directory entry is durable.
    listed: Mutex<bool>,
    pub index: Mutex<Option<Arc<ReplicaIndex>>>,
}

impl ReplicaFile {
    /// A replica with nothing in it. No file is touched.
    pub fn new(dir: &Path, cluster: u64, name: Name) -> Self {
        Self {
            name,
            path: name.path(dir),
            cluster,
            state: Mutex::default(),
            listed: Mutex::new(false),
            index: Mutex::default(),
        }
    }

    pub fn create(&self, disk: &dyn Disk) -> io::Result<()> {
        let file = disk.create(&self.path)?;
        file.write_at(0, &self.header(Status::default())).map_err(at_path(&self.path))?;
        self.state.lock().file = Some(file);
        Ok(())
    }

    /// The cluster that a file with these first bytes claims to be of.
    pub fn cluster_in(header: &[u8]) -> u64 {
        header.get(16..).and_then(|mut rest| rest.try_get_u64_le().ok()).unwrap_or(0)
    }

    /// Takes the status from the file of an earlier run.
    pub fn load(&self, disk: &dyn Disk) -> Result<(), Unusable> {
        let mut buffer = Vec::new();
        let header =
            disk.open(&self.path)?.read(0, HEADER_LEN, &mut buffer).map_err(at_path(&self.path))?;
        if header.is_empty() {
            return Ok(());
        }
        let damaged = || Unusable::Damaged(self.path.clone());
        let (mut fields, sum) = header.split_last_chunk().ok_or_else(damaged)?;
        if header.len() != HEADER_LEN
            || !fields.starts_with(MAGIC)
            || checksum(fields) != u32::from_le_bytes(*sum)
        {
            return Err(damaged());
        }
        fields.advance(MAGIC.len());
        let format = fields.get_u32_le();
        if format > FORMAT {
            return Err(Unusable::Newer(self.path.clone(), format));
        }
        let closed = fields.get_u32_le() != 0;
        if fields.get_u64_le() != self.cluster {
            return Err(Unusable::Foreign(self.path.clone()));
        }
        fields.advance(24);
        let status = Status { closed, epoch: fields.get_u64_le(), len: fields.get_u32_le() };
        if self.header_as(format, status) != header {
            return Err(damaged());
        }
        self.state.lock().status = status;
        Ok(())
    }

    fn header(&self, status: Status) -> Vec<u8> {
        self.header_as(FORMAT, status)
    }

    fn header_as(&self, format: u32, status: Status) -> Vec<u8> {
        let mut header = Vec::with_capacity(HEADER_LEN);
        header.put_slice(MAGIC);
        header.put_u32_le(format);
        header.put_u32_le(status.closed.into());
        for field in [
            self.cluster,
            self.name.master.0,
            self.name.segment.0,
            self.name.replica.0,
            status.epoch,
        ] {
            header.put_u64_le(field);
        }
        header.put_u32_le(status.len);
        header.put_u32_le(checksum(&header));
        header
    }

    pub fn status(&self) -> Status {
        self.state.lock().status
    }

    /// Whether it was begun in this run and can still change.
    pub fn is_open(&self) -> bool {
        self.state.lock().file.is_some()
    }

    /// Whether the path now leads to less than this process has written, as in an earlier copy.
    pub fn is_replaced(&self, disk: &dyn Disk) -> bool {
        let written = u64::from(self.state.lock().written);
        let stored = || disk.open(&self.path).and_then(|file| file.len());
        written > 0 && stored().is_ok_and(|stored| stored < HEADER_LEN as u64 + written)
    }

    /// From here on it takes no changes, and no recovery is told of it.
    pub fn mark_lost(&self) {
        let mut state = self.state.lock();
        state.file = None;
        state.lost = true;
    }

    /// How recovery may use it; not at all while it is catching up.
    pub fn info(&self) -> Option<ReplicaInfo> {
        let Status { epoch, len, closed } = {
            let state = self.state.lock();
            (!state.lost).then_some(state.status)?
        };
        (len > 0 || closed).then_some(ReplicaInfo {
            segment: self.name.segment,
            replica: self.name.replica,
            epoch,
            len,
            closed,
        })
    }

    /// Runs a change to the file. After one failure, all later ones fail.
    fn change(&self, change: impl FnOnce(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        let file = Some(self.state.lock())
            .filter(|state| !state.failed)
            .and_then(|state| state.file.clone());
        let file = file.ok_or_else(takes_no_changes);
        file.and_then(|file| change(&*file))
            .map_err(at_path(&self.path))
            .inspect_err(|_| self.state.lock().failed = true)
    }

    /// Opens the file anew and runs a change, since an earlier run may have begun the replica. After one
    /// failure, all later changes fail.
    fn reopen_and_change(
        &self,
        disk: &dyn Disk,
        change: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.state.lock().failed {
            return Err(at_path(&self.path)(takes_no_changes()));
        }
        let file = disk.open_to_write(&self.path)?;
        change(&*file).map_err(at_path(&self.path)).inspect_err(|_| self.state.lock().failed = true)
    }

    pub fn append(
        &self,
        disk: &dyn Disk,
        write: &Write,
        bytes: &[u8],
        sync: bool,
    ) -> io::Result<()> {
        let (written, old) = {
            let state = self.state.lock();
            (state.written, state.status)
        };
        let end = written as usize + bytes.len();
        let new = Status { epoch: write.epoch, len: end as u32, closed: write.close };
        self.change(|file| {
            if write.offset != written || old.closed || end > MAX_SEGMENT_LEN {
                return Err(io::Error::other("a write is out of order"));
            }
            file.write_at((HEADER_LEN + written as usize) as u64, bytes)
        })?;
        self.state.lock().written = new.len;
        if !write.whole {
            return Ok(());
        }
        // The header must not reach the disk ahead of the bytes that it vouches for.
        if sync {
            self.sync(disk)?;
        }
        self.change(|file| file.write_at(0, &self.header(new)))?;
        self.state.lock().status = new;
        // A length that lags is harmless, since recovery reads on past it. Nothing else may lag.
        if sync && (old.len == 0 || old.epoch != new.epoch || new.closed) {
            self.sync(disk)?;
        }
        Ok(())
    }

    pub fn sync(&self, disk: &dyn Disk) -> io::Result<()> {
        let mut listed = self.listed.lock();
        let closed = self.status().closed;
        if closed && !self.is_open() && *listed && self.info().is_some() {
            return Ok(());
        }
        self.change(|file| {
            file.sync()?;
            if !*listed {
                disk.sync_dir(self.path.parent().expect("a replica is in a directory"))?;
            }
            Ok(())
        })?;
        *listed = true;
        if closed {
            self.state.lock().file = None;
        }
        Ok(())
    }

    /// Adds to an open replica whose master is fenced. The header stays: a recovery reads on past it.
    pub fn extend(
        &self,
        disk: &dyn Disk,
        offset: usize,
        bytes: &[u8],
        sync: bool,
    ) -> io::Result<()> {
        if self.status().closed || offset + bytes.len() > MAX_SEGMENT_LEN {
            return Err(io::Error::other("a write is out of order"));
        }
        self.reopen_and_change(disk, |file| {
            file.write_at((HEADER_LEN + offset) as u64, bytes)?;
            if sync { file.sync() } else { Ok(()) }
        })
    }

    /// Adds the last bytes of the segment to a replica whose master is fenced, and closes it durably.
    pub fn complete(&self, disk: &dyn Disk, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mut listed = self.listed.lock();
        let old = self.status();
        let new = Status { len: (offset + bytes.len()) as u32, closed: true, ..old };
        // Each of the master's successors may ask for this.
        if old.closed && old.len == new.len {
            return Ok(());
        }
        // The header must not reach the disk ahead of the bytes that it vouches for.
        self.extend(disk, offset, bytes, true)?;
        self.reopen_and_change(disk, |file| {
            file.write_at(0, &self.header(new))?;
            file.sync()?;
            disk.sync_dir(self.path.parent().expect("a replica is in a directory"))
        })?;
        *listed = true;
        let mut state = self.state.lock();
        state.status = new;
        state.file = None;
        Ok(())
    }

    fn index_offset(&self) -> u64 {
        HEADER_LEN as u64 + u64::from(self.status().len)
    }

    /// Only once the close is synced, or the index could pass for part of an open head.
    pub fn write_index(&self, disk: &dyn Disk, index: &[u8]) -> io::Result<()> {
        disk.open_to_write(&self.path)?.write_at(self.index_offset(), index)
    }

    /// Whatever lies behind a closed replica's bytes, unchecked.
    pub fn read_index(&self, disk: &dyn Disk) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if self.status().closed {
            disk.open(&self.path)?
                .read(self.index_offset(), MAX_SEGMENT_LEN, &mut bytes)
                .map_err(at_path(&self.path))?;
        }
        Ok(bytes)
    }

    pub fn damaged(&self, offset: usize) -> io::Error {
        let text = format!("{} is damaged at offset {}", self.path.display(), HEADER_LEN + offset);
        io::Error::new(io::ErrorKind::InvalidData, text)
    }

    /// The entries at these offsets, checked.
    pub fn read_entries(&self, disk: &dyn Disk, offsets: &[usize]) -> io::Result<Vec<u8>> {
        let mut entries = Vec::new();
        let Some(file) = offsets.first().map(|_| disk.open(&self.path)).transpose()? else {
            return Ok(entries);
        };
        for &offset in offsets {
            let (start, at, mut fixed) =
                (entries.len(), (HEADER_LEN + offset) as u64, [0; FIXED_LEN]);
            let read = file.read_exact(at, &mut fixed).and_then(|()| {
                entries.resize(start + Header::entry_len(&fixed), 0);
                file.read_exact(at, &mut entries[start..])
            });
            if read.is_err() || Entry::verify(&entries[start..]).is_none() {
                return Err(self.damaged(offset));
            }
        }
        Ok(entries)
    }

    /// The segment's bytes, unchecked.
    pub fn read<'a>(&self, disk: &dyn Disk, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
        disk.open(&self.path)?
            .read(HEADER_LEN as u64, MAX_SEGMENT_LEN, buffer)
            .map_err(at_path(&self.path))
    }
}

fn takes_no_changes() -> io::Error {
    io::Error::other("the replica takes no more changes")
}
