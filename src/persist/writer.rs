//! Appends entries to a command log or a snapshot, in indexed runs.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::names::{FileHeader, HEADER_LEN};
use super::reader::DataFile;
use super::records::{Gauges, Mark, REFS_PER_BLOCK, Seal, Standing, reference};
use crate::log::{Draft, Entry, Header, Kind, Version};
use crate::sys::{Disk, DiskFile, at_path, parent};

const MIN_PADDING: usize = 16 << 10;
const MAX_PADDING: usize = 1 << 20;
/// Long enough to be other than zeros, unless a value is made of them.
const TAIL_LEN: usize = 256;

/// The run that a file ends in, which has no index on disk yet.
#[derive(Clone, Default)]
pub struct OpenRun {
    pub last_seal: u64,
    pub start: u64,
    pub refs: Vec<u64>,
    pub standing: Standing,
}

/// The last bytes that a sync has covered. A file that lacks them is not the one that was written.
#[derive(Clone, Default)]
pub struct SyncedTail {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

pub struct FileWriter {
    pub header: FileHeader,
    pub path: PathBuf,
    file: Arc<dyn DiskFile>,
    /// A restart scans at most one run of about this length, and probes the index of each other one.
    run_len: u64,
    run: OpenRun,
    synced_len: u64,
    pub synced_tail: SyncedTail,
    /// What follows the synced bytes, and how much of that the file has.
    unsynced: Vec<u8>,
    written: usize,
    /// How far the file may have been padded with zeros.
    padded_len: u64,
}

impl FileWriter {
    /// Starts a file under a draft's name, with an empty run that holds `standing`.
    pub fn create(
        disk: &dyn Disk,
        draft: PathBuf,
        header: FileHeader,
        run_len: u64,
        standing: Standing,
    ) -> io::Result<Self> {
        let run = OpenRun { start: HEADER_LEN as u64, standing, ..OpenRun::default() };
        let mut writer = Self::resume(disk.create(&draft)?, draft, header, run_len, run, 0);
        writer.unsynced = header.encode();
        writer.seal();
        Ok(writer)
    }

    /// Goes on in a file whose first `len` bytes are synced.
    pub fn resume(
        file: Arc<dyn DiskFile>,
        path: PathBuf,
        header: FileHeader,
        run_len: u64,
        run: OpenRun,
        len: u64,
    ) -> Self {
        Self {
            header,
            path,
            file,
            run_len,
            run,
            synced_len: len,
            synced_tail: SyncedTail::default(),
            unsynced: Vec::new(),
            written: 0,
            padded_len: 0,
        }
    }

    pub fn len(&self) -> u64 {
        self.synced_len + self.unsynced.len() as u64
    }

    pub fn data_file(&self) -> Arc<DataFile> {
        DataFile::from_handle(self.path.clone(), self.header, self.file.clone())
    }

    pub fn synced_len(&self) -> u64 {
        self.synced_len
    }

    pub fn standing(&self) -> &Standing {
        &self.run.standing
    }

    /// Takes the whole entries that `fill` appends to its buffer.
    pub fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        let mut at = self.unsynced.len();
        fill(&mut self.unsynced);
        while let Some(header) = Header::parse(&self.unsynced[at..]) {
            let entry = Entry { header, bytes: &self.unsynced[at..at + header.len()] };
            if header.kind.is_keyed() {
                let offset = self.synced_len + at as u64 - self.run.start;
                self.run
                    .refs
                    .push(reference(self.header.seed.hash_of(header.kind, entry.key()), offset));
            } else {
                self.run.standing.observe(entry);
            }
            at += header.len();
        }
        if self.len() - self.run.start >= self.run_len
            || self.run.refs.len() as u64 >= self.run_len / 64
        {
            self.seal();
        }
    }

    /// Ends the run with its index.
    pub fn seal(&mut self) {
        let (index_at, run) = (self.len(), &mut self.run);
        run.refs.sort_unstable();
        let (mut fences, mut value) = (Vec::new(), Vec::new());
        for block in run.refs.chunks(REFS_PER_BLOCK) {
            fences.push((block[0] >> 32) as u32);
            value.clear();
            value.extend(block.iter().flat_map(|reference| reference.to_le_bytes()));
            self.unsynced.extend(Draft::new(Kind::Index, Version::default(), &[], &value).to_vec());
        }
        let seal = Seal {
            previous: run.last_seal,
            start: run.start,
            index_at,
            fences,
            standing: run.standing.clone(),
        };
        run.last_seal = self.synced_len + self.unsynced.len() as u64;
        self.unsynced.extend(seal.encode());
        run.start = self.synced_len + self.unsynced.len() as u64;
        run.refs.clear();
    }

    pub fn write(&mut self) -> io::Result<()> {
        let offset = self.synced_len + self.written as u64;
        self.file.write_at(offset, &self.unsynced[self.written..]).map_err(at_path(&self.path))?;
        self.written = self.unsynced.len();
        Ok(())
    }

    /// Keeps zeros ahead of short appends. A sync that only overwrites has no metadata to write, and
    /// takes half the time.
    pub fn pad(&mut self) {
        static ZEROS: [u8; MAX_PADDING] = [0; MAX_PADDING];
        let (end, len) =
            (self.len() + Mark::LEN as u64, (self.synced_len as usize / 4).min(MAX_PADDING));
        if self.padded_len < end && 8 * self.unsynced.len() <= len && len >= MIN_PADDING {
            self.padded_len = self.len() + len as u64;
            // A full disk is left for the entries to report.
            let _ = self.file.write_at(self.len(), &ZEROS[..len]);
        }
    }

    /// Takes the zeros away. The next sync makes that durable; if it fails, this must be done again.
    pub fn trim(&mut self) -> io::Result<()> {
        self.padded_len = 0;
        self.file.truncate(self.len()).map_err(at_path(&self.path))
    }

    /// After a failure the kernel may have dropped the bytes, so the next call writes them all again.
    pub fn sync(&mut self) -> io::Result<()> {
        let synced = self.write().and_then(|()| self.file.sync().map_err(at_path(&self.path)));
        self.written = 0;
        synced?;
        self.synced_len = self.len();
        if !self.unsynced.is_empty() {
            let tail = &self.unsynced[self.unsynced.len().saturating_sub(TAIL_LEN)..];
            self.synced_tail.offset = self.synced_len - tail.len() as u64;
            tail.clone_into(&mut self.synced_tail.bytes);
        }
        self.unsynced.clear();
        Ok(())
    }

    /// Only right after a sync, or in a draft.
    pub fn mark(&mut self, gauges: Gauges) {
        let mark = Mark { at: self.len(), last_seal: self.run.last_seal, gauges };
        self.unsynced.extend(mark.encode(self.header.seed));
    }

    /// Fixes the file's length in its header, as a snapshot has it.
    pub fn fix_len(&mut self) -> io::Result<()> {
        self.sync()?;
        self.header.len = self.len();
        self.file.write_at(0, &self.header.encode()).map_err(at_path(&self.path))
    }

    /// Gives a draft its name. Once `path` is that name, `sync_name` makes it durable.
    pub fn rename(&mut self, disk: &dyn Disk, path: &Path) -> io::Result<()> {
        self.sync()?;
        disk.rename(&self.path, path)?;
        self.path = path.into();
        Ok(())
    }

    pub fn sync_name(&self, disk: &dyn Disk) -> io::Result<()> {
        disk.sync_dir(parent(&self.path))
    }
}
