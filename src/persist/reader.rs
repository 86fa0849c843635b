//! Opens a command log or a snapshot by its seals, and finds keys in it without reading it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::names::{FileHeader, FileKind, HEADER_LEN, Unusable};
use super::records::{BLOCK_LEN, Gauges, Mark, Seal, reference};
use super::writer::OpenRun;
use crate::index::KeyHash;
use crate::log::{Entries, Entry, FIXED_LEN, Header, Kind};
use crate::sys::{Disk, DiskFile, at_path};

const SEARCH_STEP: u64 = 256 << 10;
/// For more entries than this, one read of their whole run is quicker than one for each.
const MAX_SCATTERED: usize = 512;

pub struct DataFile {
    pub path: PathBuf,
    pub header: FileHeader,
    file: Arc<dyn DiskFile>,
}

enum RunIndex {
    OnDisk {
        at: u64,
        fences: Vec<u32>,
    },
    /// Sorted.
    InMemory(Vec<u64>),
}

/// A stretch of a file, with an index from key hash to offset.
pub struct Run {
    pub file: Arc<DataFile>,
    /// Its entries, and its index blocks.
    pub bytes: Range<u64>,
    index: RunIndex,
}

pub struct Contents {
    /// Newest first.
    pub runs: Vec<Run>,
    pub open_run: OpenRun,
    /// Where the last whole command ends, and where the file does.
    pub sound_len: u64,
    pub len: u64,
    /// How much is known to be synced.
    pub marked_len: u64,
    pub gauges: Gauges,
}

impl DataFile {
    pub fn open(disk: &dyn Disk, kind: FileKind, path: PathBuf) -> Result<Arc<Self>, Unusable> {
        let file = disk.open(&path)?;
        let header = FileHeader::decode(
            kind,
            file.read(0, HEADER_LEN, &mut Vec::new()).map_err(at_path(&path))?,
            &path,
        )?;
        Ok(Arc::new(Self { path, header, file }))
    }

    /// A file that is open already, for writing.
    pub fn from_handle(path: PathBuf, header: FileHeader, file: Arc<dyn DiskFile>) -> Arc<Self> {
        Arc::new(Self { path, header, file })
    }

    pub fn handle(&self) -> &dyn DiskFile {
        &*self.file
    }

    pub fn damaged(&self, offset: u64) -> Unusable {
        Unusable::Damaged(self.path.clone(), offset)
    }

    pub fn read<'a>(
        &self,
        range: Range<u64>,
        buffer: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], Unusable> {
        let len = (range.end - range.start) as usize;
        buffer.resize(buffer.len().max(len), 0);
        match self.file.read_exact(range.start, &mut buffer[..len]) {
            Ok(()) => Ok(&buffer[..len]),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Err(self.damaged(range.start))
            }
            Err(error) => Err(at_path(&self.path)(error).into()),
        }
    }

    fn entry_at<'a>(&self, at: u64, buffer: &'a mut Vec<u8>) -> Result<Entry<'a>, Unusable> {
        let len = Header::entry_len(self.read(at..at + FIXED_LEN as u64, buffer)?);
        Entry::verify(self.read(at..at + len as u64, buffer)?).ok_or_else(|| self.damaged(at))
    }

    fn last_mark(&self, len: u64, buffer: &mut Vec<u8>) -> Result<Mark, Unusable> {
        let mut end = len;
        loop {
            let start = end.saturating_sub(SEARCH_STEP);
            if let Some(mark) =
                Mark::last_in(self.read(start..end, buffer)?, start, self.header.seed)
            {
                return Ok(mark);
            }
            if start == 0 {
                // Only a file that was cut by hand lacks the mark behind its first seal.
                return Ok(Mark { at: 0, last_seal: HEADER_LEN as u64, gauges: Gauges::default() });
            }
            end = start + Mark::LEN as u64;
        }
    }

    /// Reads the seals, and scans what follows the last.
    pub fn contents(self: &Arc<Self>) -> Result<Contents, Unusable> {
        let (len, mut buffer) = (self.file.len().map_err(at_path(&self.path))?, Vec::new());
        if self.header.kind == FileKind::Snapshot && len != self.header.len {
            return Err(self.damaged(len.min(self.header.len)));
        }
        let mark = self.last_mark(len, &mut buffer)?;
        let (open_run, sound_len) = self.scan_tail(&mark, len, &mut buffer)?;
        let mut refs = open_run.refs.clone();
        refs.sort_unstable();
        let mut runs = vec![Run {
            file: self.clone(),
            bytes: open_run.start..sound_len,
            index: RunIndex::InMemory(refs),
        }];
        let mut at = open_run.last_seal;
        while at != 0 {
            let seal = Seal::decode(self.entry_at(at, &mut buffer)?)
                .filter(|seal| seal.previous < seal.start && seal.start <= at);
            let seal = seal.ok_or_else(|| self.damaged(at))?;
            let index = RunIndex::OnDisk { at: seal.index_at, fences: seal.fences };
            runs.push(Run { file: self.clone(), bytes: seal.start..at, index });
            at = seal.previous;
        }
        runs.retain(|run| !run.bytes.is_empty());
        Ok(Contents { runs, open_run, sound_len, len, marked_len: mark.at, gauges: mark.gauges })
    }

    fn scan_tail(
        &self,
        mark: &Mark,
        len: u64,
        buffer: &mut Vec<u8>,
    ) -> Result<(OpenRun, u64), Unusable> {
        let (mut run, mut at, mut sound_len, mut sound_refs) =
            (OpenRun::default(), mark.last_seal, 0, 0);
        for entry in Entries::new(self.read(at..len, buffer)?) {
            let end = at + entry.bytes.len() as u64;
            if let Some(seal) = Seal::decode(entry) {
                run = OpenRun {
                    last_seal: at,
                    start: end,
                    refs: Vec::new(),
                    standing: seal.standing,
                };
            } else if entry.header.kind.is_keyed() {
                run.refs.push(reference(
                    self.header.seed.hash_of(entry.header.kind, entry.key()),
                    at - run.start,
                ));
            } else {
                run.standing.observe(entry);
            }
            // Index blocks count only with their seal.
            if !entry.header.chained && entry.header.kind != Kind::Index {
                (sound_len, sound_refs) = (end, run.refs.len());
            }
            at = end;
        }
        if at <= mark.at || run.last_seal == 0 {
            return Err(self.damaged(at));
        }
        run.refs.truncate(sound_refs);
        Ok((run, sound_len))
    }
}

impl Run {
    /// Where the entries lie that may belong to a key with this hash, the last first.
    fn offsets(&self, hash: KeyHash, buffer: &mut Vec<u8>) -> Result<Vec<u64>, Unusable> {
        let (wanted, mut offsets) = ((hash.0 >> 32) as u32, Vec::new());
        let mut search = |refs: &[u64]| {
            let end = refs.partition_point(|&reference| (reference >> 32) as u32 <= wanted);
            let found = refs[..end]
                .iter()
                .rev()
                .take_while(|&&reference| (reference >> 32) as u32 == wanted);
            offsets.extend(found.map(|reference| self.bytes.start + (reference & 0xffff_ffff)));
        };
        match &self.index {
            RunIndex::InMemory(refs) => search(refs),
            RunIndex::OnDisk { at, fences } => {
                for block in (0..fences.partition_point(|&fence| fence <= wanted)).rev() {
                    let at = at + (block * BLOCK_LEN) as u64;
                    let bytes =
                        self.file.read(at..self.bytes.end.min(at + BLOCK_LEN as u64), buffer)?;
                    let entry = Entry::verify(bytes).ok_or_else(|| self.file.damaged(at))?;
                    let refs = entry.value().as_chunks().0.iter().copied().map(u64::from_le_bytes);
                    search(&refs.collect::<Vec<_>>());
                    if fences[block] < wanted {
                        break;
                    }
                }
            }
        }
        Ok(offsets)
    }

    /// Shows `each` the entries that may belong to a key with this hash, the last first, until it
    /// returns true.
    pub fn search(
        &self,
        hash: KeyHash,
        buffer: &mut Vec<u8>,
        mut each: impl FnMut(Entry<'_>) -> bool,
    ) -> Result<(), Unusable> {
        let offsets = self.offsets(hash, buffer)?;
        let (scattered, dense) =
            offsets.split_at(if offsets.len() > MAX_SCATTERED { 1 } else { offsets.len() });
        for &at in scattered {
            if each(self.file.entry_at(at, buffer)?) {
                return Ok(());
            }
        }
        if let Some(&start) = dense.last() {
            let bytes = self.file.read(start..scattered[0], buffer)?;
            for &at in dense {
                let entry = Entry::verify(&bytes[(at - start) as usize..]);
                if each(entry.ok_or_else(|| self.file.damaged(at))?) {
                    break;
                }
            }
        }
        Ok(())
    }
}
