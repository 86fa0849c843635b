//! A disk in memory that keeps written and synced bytes apart, and can fail or lose power.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, DiskFile, parent};

const SECTOR: usize = 512;

#[derive(Clone, Default)]
struct Content {
    written: Vec<u8>,
    synced: Vec<u8>,
    dirty: Vec<Range<usize>>,
}

#[derive(Default)]
struct State {
    files: Vec<Content>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    steps: usize,
    failing: Range<usize>,
}

impl State {
    /// Counts a change, which fails if its number is among those that are to.
    fn step(&mut self) -> io::Result<()> {
        self.steps += 1;
        if self.failing.contains(&(self.steps - 1)) {
            Err(io::Error::other("injected fault"))
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Default)]
pub struct TestDisk(Arc<Mutex<State>>);

struct TestFile(TestDisk, usize);

impl TestDisk {
    pub fn steps(&self) -> usize {
        self.0.lock().steps
    }

    pub fn fail_steps(&self, steps: Range<usize>) {
        self.0.lock().failing = steps;
    }

    /// What a power cut may leave: of all that is unsynced, any sectors, any length and any names.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng) -> Self {
        let (state, luck) = (self.0.lock(), random.u8(..=4));
        let mut survivor = |file: &Content| {
            let mut bytes = file.synced.clone();
            bytes.resize(
                random.usize(
                    bytes.len().min(file.written.len())..=bytes.len().max(file.written.len()),
                ),
                0,
            );
            let sectors = file
                .dirty
                .iter()
                .flat_map(|range| range.start / SECTOR..range.end.div_ceil(SECTOR));
            for sector in sectors.filter(|_| random.u8(..4) < luck) {
                let end = ((sector + 1) * SECTOR).min(bytes.len()).min(file.written.len());
                let range = (sector * SECTOR).min(end)..end;
                bytes[range.clone()].copy_from_slice(&file.written[range]);
            }
            Content { written: bytes.clone(), synced: bytes, dirty: Vec::new() }
        };
        let files = state.files.iter().map(&mut survivor).collect();
        let mut names = state.synced_names.clone();
        names.retain(|path, _| state.names.contains_key(path) || random.bool());
        names.extend(state.names.clone().into_iter().filter(|_| random.bool()));
        Self(Arc::new(Mutex::new(State {
            files,
            synced_names: names.clone(),
            names,
            ..State::default()
        })))
    }

    /// Changes a file behind the program's back.
    pub fn edit(&self, path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.lock();
        let file = &mut state.files[state.names[path]];
        edit(&mut file.written);
        (file.synced, file.dirty) = (file.written.clone(), Vec::new());
    }

    /// A copy with everything synced.
    pub fn copy(&self) -> Self {
        let state = self.0.lock();
        let files = state.files.iter().map(|file| Content {
            synced: file.written.clone(),
            dirty: Vec::new(),
            ..file.clone()
        });
        let (names, synced_names) = (state.names.clone(), state.names.clone());
        Self(Arc::new(Mutex::new(State {
            files: files.collect(),
            names,
            synced_names,
            ..State::default()
        })))
    }
}

impl Disk for TestDisk {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let state = &mut *self.0.lock();
        state.step()?;
        state.names.insert(path.into(), state.files.len());
        state.files.push(Content::default());
        Ok(Arc::new(TestFile(self.clone(), state.files.len() - 1)))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(TestFile(
            self.clone(),
            *self.0.lock().names.get(path).ok_or(io::ErrorKind::NotFound)?,
        )))
    }

    fn open_to_write(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        self.open(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        let file = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        Ok(state.names.remove(path).map(drop).ok_or(io::ErrorKind::NotFound)?)
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(self.0.lock().names.keys().filter(|path| parent(path) == dir).cloned().collect())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.step()?;
        state.synced_names.retain(|path, _| parent(path) != dir);
        state
            .synced_names
            .extend(state.names.clone().into_iter().filter(|(path, _)| parent(path) == dir));
        Ok(())
    }

    fn writable_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(u64::MAX)
    }
}

impl DiskFile for TestFile {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let result = state.step();
        // A write that fails has gone half way.
        let bytes = if result.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        let (file, range) =
            (&mut state.files[self.1], offset as usize..offset as usize + bytes.len());
        file.written.resize(file.written.len().max(range.end), 0);
        file.written[range.clone()].copy_from_slice(bytes);
        file.dirty.push(range);
        result
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().files[self.1].written.len() as u64)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.step()?;
        state.files[self.1].written.truncate(len as usize);
        Ok(())
    }

    fn read_exact(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.0.0.lock();
        let bytes =
            state.files[self.1].written.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    /// As in Linux, a sync that fails forgets what was dirty.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let result = state.step();
        let file = &mut state.files[self.1];
        let dirty = std::mem::take(&mut file.dirty);
        result?;
        file.synced.resize(file.written.len(), 0);
        for range in dirty
            .into_iter()
            .map(|range| range.start.min(file.written.len())..range.end.min(file.written.len()))
        {
            file.synced[range.clone()].copy_from_slice(&file.written[range]);
        }
        Ok(())
    }
}
