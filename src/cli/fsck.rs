//! `ramlog fsck`: reads every byte of the files under some directories, and changes nothing.

mod missing;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use indicatif::ProgressBar;

use super::tally::{counted, progress_bar};
use crate::cluster::{check_member_note, check_metadata_file, is_member_note, is_metadata_file};
use crate::node::{OWNER_FILE, OwnerRecord, lock_dir};
use crate::persist::FileKind;
use crate::persist::offline::StoredFile;
use crate::replication::{check_replica, is_replica};
use crate::store::SpillId;
use crate::sys::{Disk, SystemDisk, at_path, parent};
use crate::tier::{DataSet, Part, is_sound_metadata};
use missing::{Inventory, Stored};

/// Ends a loop of symbolic links.
const MAX_DEPTH: usize = 16;

#[derive(Args)]
pub struct FsckArgs {
    /// The directory of a stopped node or cluster, a backup, an archive or an SSD cache; several if a node's files are spread out
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
}

enum Kind {
    Stored(FileKind),
    Replica,
    /// With whether it is the archive's, and no copy in a cache.
    Spilled(SpillId, bool),
    CacheMetadata,
    Map,
    /// A member's copy of the map, or its record of how far the logs have come.
    MemberNote,
}

impl Kind {
    /// Or why the file is skipped.
    fn of(path: &Path) -> Result<Self, &'static str> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let stored = [FileKind::Snapshot, FileKind::CommandLog]
            .into_iter()
            .find(|kind| kind.stamp_of(path).is_some());
        let tiered = DataSet::of(name).and_then(|(set, rest)| match rest {
            "metadata" => Some(Self::CacheMetadata),
            _ => set.parse(name).map(|(id, cache_id)| Self::Spilled(id, cache_id.is_empty())),
        });
        let is_set_aside = parent(path)
            .file_name()
            .is_some_and(|dir| dir.as_encoded_bytes().starts_with(b"damaged_"));
        match stored.map(Self::Stored).or(tiered) {
            _ if name.starts_with("partial.")
                || name.ends_with(".partial")
                || name.ends_with(".new") =>
            {
                Err("unfinished, and of no use to a node")
            }
            Some(Self::Stored(_)) if is_set_aside => Err("set aside by --salvage"),
            Some(kind) => Ok(kind),
            None if is_member_note(path) => Ok(Self::MemberNote),
            None if is_replica(path) => Ok(Self::Replica),
            None if is_metadata_file(path) => Ok(Self::Map),
            None => Err("no data, such as settings, certificates and logs"),
        }
    }
}

#[derive(Default)]
struct Findings {
    damage: Vec<String>,
    notes: Vec<String>,
    inventory: Inventory,
}

/// Holds each directory's lock, so that no node starts meanwhile.
fn list(
    dir: &Path,
    depth: usize,
    files: &mut Vec<PathBuf>,
    locks: &mut Vec<(PathBuf, std::fs::File)>,
) -> Result<()> {
    let real = dir.canonicalize().map_err(at_path(dir))?;
    if depth > MAX_DEPTH || locks.iter().any(|(known, _)| *known == real) {
        return Ok(());
    }
    locks.push((real, lock_dir(dir).context("fsck works offline; stop the node first")?));
    let mut paths = SystemDisk.list(dir)?;
    paths.sort();
    for path in paths {
        if path.is_dir() && !path.ends_with("lost+found") {
            list(&path, depth + 1, files, locks)?;
        } else if path.is_file() {
            files.push(path);
        }
    }
    Ok(())
}

impl Findings {
    fn check(&mut self, path: &Path, kind: Kind, bar: &ProgressBar) -> Result<()> {
        let (name, mut torn_at) = (path.display(), None);
        match kind {
            Kind::Stored(kind) => {
                let file = StoredFile::open(kind, path)?;
                let checked = file.check(|len| bar.inc(len))?;
                torn_at = checked.torn_at;
                self.inventory.stored.push(Stored {
                    path: path.into(),
                    kind,
                    seed: file.seed(),
                    is_of_lone_node: file.is_of_lone_node(),
                    is_of_member: checked.slots.is_some(),
                    spilled: checked.spilled,
                });
            }
            Kind::Replica => {
                torn_at = check_replica(&SystemDisk, path)?;
                self.inventory.replicas.push(path.into());
            }
            Kind::Spilled(id, is_archived) => {
                if is_archived && let Some(name) = path.file_name() {
                    self.inventory.archived.insert(name.to_string_lossy().into());
                }
                Part::whole(id)
                    .read(&*SystemDisk.open(path)?)
                    .map_err(|error| anyhow!("{name} is {error}"))?;
            }
            Kind::CacheMetadata => ensure!(
                is_sound_metadata(&std::fs::read(path).map_err(at_path(path))?),
                "{name} is damaged at offset 0 or later; a node would start that cache afresh"
            ),
            Kind::Map => {
                check_metadata_file(Arc::new(SystemDisk), path)?;
                self.inventory.has_map = true;
            }
            Kind::MemberNote => check_member_note(Arc::new(SystemDisk), path)?,
        }
        self.notes.extend(torn_at.map(|at| {
            format!("{name} has a torn tail from offset {at}; nothing acknowledged is in it")
        }));
        Ok(())
    }
}

pub fn run(FsckArgs { dirs }: FsckArgs) -> Result<()> {
    let mut paths = Vec::new();
    let mut locks = Vec::new();
    for dir in &dirs {
        ensure!(dir.is_dir(), "{} is no directory", dir.display());
        list(dir, 0, &mut paths, &mut locks)?;
    }
    let names: Vec<_> = dirs.iter().map(|dir| dir.display().to_string()).collect();
    let subject = names.join(" with ");

    // Owner records hold no data, and so are not counted.
    let mut findings = Findings::default();
    for record in paths.extract_if(.., |path| path.ends_with(OWNER_FILE)) {
        if let Err(error) = OwnerRecord::read(parent(&record)) {
            findings.damage.push(format!("{error:#}"));
        }
    }
    let (mut files, mut skipped) = (Vec::new(), std::collections::BTreeMap::<_, u64>::new());
    for path in paths {
        match Kind::of(&path) {
            Ok(kind) => files.push((path.metadata().map_err(at_path(&path))?.len(), path, kind)),
            Err(reason) => *skipped.entry(reason).or_default() += 1,
        }
    }
    ensure!(!files.is_empty(), "{subject} holds no data of ramlog's");
    let (count, bytes) = (files.len() as u64, files.iter().map(|(len, ..)| len).sum());
    let bar = progress_bar("checking", bytes, "{bytes} of {total_bytes}");
    for (len, path, kind) in files {
        let end = bar.position() + len;
        if let Err(error) = findings.check(&path, kind, &bar) {
            findings.damage.push(format!("{error:#}"));
        }
        bar.set_position(end);
    }
    drop(bar);
    if findings.damage.is_empty() {
        let verdict = findings.inventory.find_missing()?;
        findings.damage.extend(verdict.faults);
        findings.notes.extend(verdict.notes);
    }

    let (mut out, faults) = (std::io::stdout().lock(), findings.damage.len() as u64);
    findings.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    findings.damage.iter().try_for_each(|damage| writeln!(out, "{damage}"))?;
    writeln!(
        out,
        "checked {} with {bytes} bytes; {}",
        counted(count, "file"),
        counted(faults, "fault")
    )?;
    skipped.iter().try_for_each(|(reason, count)| writeln!(out, "  skipped {count}: {reason}"))?;
    ensure!(faults == 0, "{subject} is not sound: {}", findings.damage[0]);
    Ok(())
}
