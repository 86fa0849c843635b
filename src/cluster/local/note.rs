//! A small value that is rewritten often, in two files that take turns.
//!
//! Each write goes in place into the file with the older value, so a crash can only tear that one.
//! Both files get their space at the first write, so later writes succeed on a full disk too.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::log::checksum;
use crate::sys::{Disk, DiskFile, at_path, parent, replace_file};

const FORMAT: u32 = 1;
/// A file's length is a multiple of this, and leaves at least half as much for its value to grow.
const BLOCK_LEN: usize = 32 << 10;
const MAX_FILE_LEN: usize = 64 << 20;

pub struct Note {
    disk: Arc<dyn Disk>,
    magic: &'static str,
    paths: [PathBuf; 2],
    /// How many writes there have been. Its parity says which file has the latest.
    generation: u64,
    /// The files at `paths`, if they are kept open.
    open_files: Option<[Arc<dyn DiskFile>; 2]>,
    /// The files that were torn or damaged when they were read.
    pub damaged: Vec<PathBuf>,
}

/// What one of the two files holds.
enum Contents<T> {
    /// It is missing, or has not been written yet.
    Nothing,
    Damaged,
    Value {
        generation: u64,
        value: T,
    },
}

/// Whether a write must outlast a power cut.
#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    Synced,
    Unsynced,
}

fn first_line(magic: &str, generation: u64, json: &[u8]) -> String {
    let sum = checksum(&[&generation.to_le_bytes(), json].concat());
    format!("{magic} {FORMAT} {generation} {sum:08x}")
}

impl Note {
    /// Reads the latest sound value, if there is one. Changes no file.
    pub fn open<T: DeserializeOwned>(
        disk: Arc<dyn Disk>,
        magic: &'static str,
        path: &Path,
    ) -> Result<(Self, Option<T>)> {
        let paths = [path.with_added_extension("alt"), path.into()];
        let mut note =
            Self { disk, magic, paths, generation: 0, open_files: None, damaged: Vec::new() };
        let mut latest = None;
        for path in &note.paths {
            match note.read(path)? {
                Contents::Value { generation, value } if generation > note.generation => {
                    note.generation = generation;
                    latest = Some(value);
                }
                Contents::Damaged => {
                    tracing::warn!("{} is torn or damaged, and is passed over", path.display());
                    note.damaged.push(path.clone());
                }
                Contents::Value { .. } | Contents::Nothing => {}
            }
        }
        Ok((note, latest))
    }

    fn read<T: DeserializeOwned>(&self, path: &Path) -> Result<Contents<T>> {
        let mut buffer = Vec::new();
        let bytes = match self.disk.open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Contents::Nothing),
            file => file?.read(0, MAX_FILE_LEN, &mut buffer).map_err(at_path(path))?,
        };
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let line = String::from_utf8_lossy(lines.next().unwrap_or_default());
        let json = lines.next().unwrap_or_default();
        if let [magic, format, generation, ..] = line.split(' ').collect::<Vec<_>>()[..]
            && magic == self.magic
        {
            let format = format.parse().unwrap_or(0);
            ensure!(
                format <= FORMAT,
                "{} has format {format} at offset 9, and this release reads up to format {FORMAT}",
                path.display()
            );
            let generation = generation.parse().unwrap_or(0);
            if line == first_line(magic, generation, json)
                && let Ok(value) = serde_json::from_slice(json)
            {
                return Ok(Contents::Value { generation, value });
            }
        }
        Ok(if line.is_empty() { Contents::Nothing } else { Contents::Damaged })
    }

    pub fn write(&mut self, value: &impl Serialize, flush: Flush) -> io::Result<()> {
        let generation = self.generation + 1;
        let json = serde_json::to_vec(value)?;
        let line = first_line(self.magic, generation, &json);
        let contents = [line.as_bytes(), b"\n", &json, b"\n"].concat();
        let turn = generation as usize % 2;
        let path = &self.paths[turn];
        let file = match &self.open_files {
            Some(files) => files[turn].clone(),
            None => self.open_file(path, contents.len())?,
        };
        file.write_at(0, &contents).map_err(at_path(path))?;
        if flush == Flush::Synced {
            file.sync().map_err(at_path(path))?;
        }
        self.generation = generation;
        Ok(())
    }

    /// From here on, a write that is not synced is a single call to the kernel.
    pub fn keep_open(&mut self) -> io::Result<()> {
        let [first, second] = &self.paths;
        self.open_files = Some([self.open_file(first, 0)?, self.open_file(second, 0)?]);
        Ok(())
    }

    fn open_file(&self, path: &Path, value_len: usize) -> io::Result<Arc<dyn DiskFile>> {
        match self.disk.open_to_write(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.create_missing_files(value_len)?;
                self.disk.open_to_write(path)
            }
            file => file,
        }
    }

    /// Makes the directory too, in case it has been removed under the running node.
    fn create_missing_files(&self, value_len: usize) -> io::Result<()> {
        let dir = parent(&self.paths[0]);
        self.disk.create_dir(dir)?;
        let blank = vec![b'\n'; (value_len + BLOCK_LEN / 2).next_multiple_of(BLOCK_LEN)];
        for path in &self.paths {
            if self.disk.open(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                replace_file(&*self.disk, path, &blank)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::test_disk::TestDisk;

    const PATH: &str = "/data/note";

    fn open(disk: &TestDisk) -> Result<(Note, Option<String>)> {
        Note::open(Arc::new(disk.clone()), "TEST", Path::new(PATH))
    }

    #[test]
    fn a_power_cut_at_any_step_leaves_the_last_synced_value_or_the_next() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let value = |number: usize| number.to_string().repeat(2000);
        for failing_step in (0..30).cycle().take(300) {
            let disk = TestDisk::default();
            disk.fail_steps(failing_step..usize::MAX);
            let (mut note, _) = open(&disk).unwrap();
            let written =
                (0..).take_while(|&n| note.write(&value(n), Flush::Synced).is_ok()).count();
            let (_, found) = open(&disk.after_power_cut(&mut random)).unwrap();
            assert!(found == written.checked_sub(1).map(value) || found == Some(value(written)));
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let disk = TestDisk::default();
        open(&disk).unwrap().0.write(&"value", Flush::Synced).unwrap();
        disk.edit(Path::new(PATH), |bytes| bytes[5] = b'2');
        let error = open(&disk).err().unwrap().to_string();
        assert!(error.contains("/data/note has format 2"), "{error}");
    }
}
