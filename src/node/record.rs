//! The file in which a directory records whose it is. See docs/formats.md.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::index::Seed;
use crate::log::checksum;
use crate::sys::{SystemDisk, at_path, replace_file};

pub const OWNER_FILE: &str = "ramlog.owner";
const MAGIC: &str = "RAMLOGOW";
const FORMAT: u32 = 1;

/// Both roles are set only in a directory that had both kinds of files before it had a record.
/// A relative path starts from the record's directory.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct OwnerRecord {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lone: Option<LoneOwner>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<MemberOwner>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct LoneOwner {
    pub seed: Seed,
    pub snapshots: PathBuf,
    pub logs: PathBuf,
    pub archive: PathBuf,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub former: Option<FormerPlaces>,
}

/// Where a lone node still has files that it wrote under its working directory. All are absolute.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct FormerPlaces {
    /// The directory of the command logs that they go with. A copy of it has no right to them.
    pub logs: PathBuf,
    pub snapshots: Option<PathBuf>,
    pub archive: Option<PathBuf>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct MemberOwner {
    pub seed: Seed,
    /// None for a cluster whose map is in a file, which has no name.
    pub cluster: Option<String>,
    pub archive: PathBuf,
}

fn first_line(body: &[u8]) -> String {
    format!("{MAGIC} {FORMAT} {:08x}\n", checksum(body))
}

impl OwnerRecord {
    /// The record in `dir`, which names no role if there is none.
    pub fn read(dir: &Path) -> Result<Self> {
        let path = dir.join(OWNER_FILE);
        let bytes = match std::fs::read(&path) {
            // A directory that is missing, or cannot be entered, is reported by whatever needs it.
            Err(_) if !path.exists() => return Ok(Self::default()),
            read => read.map_err(at_path(&path))?,
        };
        let line_len = bytes.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let (line, body) = bytes.split_at(line_len);
        let line = String::from_utf8_lossy(line);
        let format = line.strip_prefix(MAGIC).and_then(|rest| rest.split_whitespace().next());
        let format = format.and_then(|digits| digits.parse().ok()).unwrap_or(FORMAT);
        ensure!(
            format <= FORMAT,
            "{} has format {format} at offset 9, and this release reads up to format {FORMAT}",
            path.display()
        );
        let record = serde_json::from_slice(body).ok().filter(|_| line == first_line(body));
        record.with_context(|| {
            format!(
                "{} is damaged at offset 0 or later; remove it, and a start writes it again",
                path.display()
            )
        })
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        let body = serde_json::to_string_pretty(self)? + "\n";
        let text = first_line(body.as_bytes()) + &body;
        replace_file(&SystemDisk, &dir.join(OWNER_FILE), text.as_bytes())
    }
}

/// `path` as the record in `dir` has it: relative if it is inside, so that the two can move together.
pub fn recorded_path(dir: &Path, path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    Ok(match path.strip_prefix(std::path::absolute(dir)?) {
        Ok(inside) if inside.as_os_str().is_empty() => ".".into(),
        Ok(inside) => inside.into(),
        Err(_) => path,
    })
}

/// The way back from `recorded_path`.
pub fn resolved_path(dir: &Path, recorded: &Path) -> PathBuf {
    dir.join(recorded).components().collect()
}
