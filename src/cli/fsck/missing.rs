//! Looks for the files that the stored ones refer to, and which are not there.
//!
//! A node may keep its snapshots, command logs and archive in three places. The other places are
//! sought among the directories that were checked, and then where the owner record says they are.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cli::tally::counted;
use crate::index::Seed;
use crate::log::Entry;
use crate::node::{OwnerRecord, resolved_path};
use crate::persist::offline::check_sequence;
use crate::persist::{FileKind, listing, sound_entries};
use crate::store::SpillId;
use crate::sys::{SystemDisk, parent};
use crate::tier::DataSet;

const IF_ELSEWHERE: &str = "if that is kept elsewhere, give fsck that directory too";

/// A snapshot or a command log that has been checked.
pub struct Stored {
    pub path: PathBuf,
    pub kind: FileKind,
    pub seed: Seed,
    pub is_of_lone_node: bool,
    /// Whether it is a snapshot that a member wrote.
    pub is_of_member: bool,
    /// The spilled segments that it names.
    pub spilled: BTreeSet<SpillId>,
}

/// The files that have been checked, and found sound.
#[derive(Default)]
pub struct Inventory {
    pub stored: Vec<Stored>,
    /// The names of the spilled segments in archives. Copies in a cache do not count.
    pub archived: BTreeSet<String>,
    pub replicas: Vec<PathBuf>,
    /// A map in a file comes with a whole cluster on one machine.
    pub has_map: bool,
}

#[derive(Default)]
pub struct Verdict {
    pub faults: BTreeSet<String>,
    pub notes: BTreeSet<String>,
}

/// Where a lone node's record says that its files are.
#[derive(Default)]
struct Places {
    snapshots: Vec<PathBuf>,
    logs: Option<PathBuf>,
    archives: Vec<PathBuf>,
}

impl Places {
    fn recorded_in(dir: &Path) -> Result<Self> {
        let Some(owner) = OwnerRecord::read(dir)?.lone else { return Ok(Self::default()) };
        let mut places = Self {
            snapshots: vec![resolved_path(dir, &owner.snapshots)],
            logs: Some(resolved_path(dir, &owner.logs)),
            archives: vec![resolved_path(dir, &owner.archive)],
        };
        if let Some(former) = owner.former {
            places.snapshots.extend(former.snapshots);
            places.archives.extend(former.archive);
        }
        Ok(places)
    }
}

impl Inventory {
    pub fn find_missing(&self) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        let dirs: BTreeSet<_> = self.lone_files().map(|file| parent(&file.path)).collect();
        for dir in dirs {
            self.check_lone_node(dir, &mut verdict)?;
        }
        let dirs: BTreeSet<_> = self.replicas.iter().map(|path| parent(parent(path))).collect();
        let mut archives = Vec::new();
        for dir in dirs {
            if let Some(owner) = OwnerRecord::read(dir)?.member {
                let archive = resolved_path(dir, &owner.archive);
                self.check_archive_of_member(dir, &archive, &mut verdict)?;
                archives.push(archive);
            }
        }
        // A member's segments may lie with any member, so only a whole cluster can lack them.
        for snapshot in self.stored.iter().filter(|file| self.has_map && file.is_of_member) {
            self.check_segments(snapshot, &archives, &mut verdict);
        }
        Ok(verdict)
    }

    fn lone_files(&self) -> impl Iterator<Item = &Stored> {
        self.stored.iter().filter(|file| file.is_of_lone_node)
    }

    fn has(&self, dir: &Path, kind: FileKind) -> bool {
        self.lone_files().any(|file| file.kind == kind && parent(&file.path) == dir)
    }

    /// The checked directory with the files of this kind that go with those in `dir`.
    fn dir_of(&self, kind: FileKind, dir: &Path) -> Option<PathBuf> {
        if self.has(dir, kind) {
            return Some(dir.into());
        }
        let own = self.lone_files().find(|file| parent(&file.path) == dir)?;
        // A directory that has both kinds is whole by itself, and so a copy.
        let is_partner = |file: &&Stored| {
            file.kind == kind && file.seed == own.seed && !self.has(parent(&file.path), own.kind)
        };
        self.lone_files().find(is_partner).map(|file| parent(&file.path).into())
    }

    fn check_lone_node(&self, dir: &Path, verdict: &mut Verdict) -> Result<()> {
        let places = Places::recorded_in(dir)?;
        let has_snapshot = |dir: &&PathBuf| {
            listing::lone_snapshots(&SystemDisk, dir).is_ok_and(|files| !files.is_empty())
        };
        let snapshots = self.dir_of(FileKind::Snapshot, dir);
        let snapshots = snapshots.or_else(|| places.snapshots.iter().find(has_snapshot).cloned());
        let logs = self.dir_of(FileKind::CommandLog, dir).or(places.logs.clone());
        let snapshots_dir = snapshots.as_deref().unwrap_or(dir);
        let logs_dir = logs.as_deref().unwrap_or(dir);

        let needed = match check_sequence(snapshots_dir, logs_dir) {
            Ok(needed) => needed,
            // With no record either, it may be a copy of the snapshot alone, which can be restored.
            Err(error) if logs.is_none() => {
                verdict.notes.insert(format!("{error}; {IF_ELSEWHERE}"));
                let files = self.lone_files().filter(|file| parent(&file.path) == dir);
                files.map(|file| file.path.clone()).collect()
            }
            Err(error) => {
                verdict.faults.insert(match snapshots.is_none() {
                    true => format!("{error}; {IF_ELSEWHERE}"),
                    false => error.to_string(),
                });
                return Ok(());
            }
        };
        if snapshots.is_none() && places.logs.is_some() {
            verdict.faults.insert(format!(
                "the snapshot that goes with {} is missing; it was empty, and a start writes another",
                dir.display()
            ));
        }
        for path in needed {
            match self.stored.iter().find(|file| file.path == path) {
                Some(file) if parent(&path) == dir => {
                    self.check_segments(file, &places.archives, verdict)
                }
                Some(_) => {}
                None => _ = verdict.notes.insert(not_read(parent(&path))),
            }
        }
        Ok(())
    }

    fn check_segments(&self, file: &Stored, archives: &[PathBuf], verdict: &mut Verdict) {
        let mut missing = Vec::new();
        for &id in &file.spilled {
            let name = DataSet::Durable(file.seed).name(id);
            if self.archived.contains(&name) {
                continue;
            }
            match archives.iter().find(|archive| archive.join(&name).is_file()) {
                Some(archive) => _ = verdict.notes.insert(not_read(archive)),
                None => missing.push(id),
            }
        }
        let Some(first) = missing.first() else { return };
        let place = match archives.first() {
            Some(archive) => format!("the archive is {}", archive.display()),
            None => "they belong in an archive".into(),
        };
        verdict.faults.insert(format!(
            "{} names {} not found here, such as {first}; {place}, and {IF_ELSEWHERE}",
            file.path.display(),
            counted(missing.len() as u64, "spilled segment")
        ));
    }

    /// Which segments a member should hold only the running cluster knows, but it has an archive.
    fn check_archive_of_member(
        &self,
        dir: &Path,
        archive: &Path,
        verdict: &mut Verdict,
    ) -> Result<()> {
        if archive.is_dir() {
            return Ok(());
        }
        for replica in self.replicas.iter().filter(|path| parent(parent(path)) == dir) {
            let mut has_stubs = false;
            sound_entries(&SystemDisk, replica, |entry: Entry<'_>| {
                has_stubs |= entry.header.is_stub();
                Ok(())
            })?;
            if has_stubs {
                verdict.faults.insert(format!(
                    "{} names spilled segments, and the member's archive {} is missing",
                    replica.display(),
                    archive.display()
                ));
                break;
            }
        }
        Ok(())
    }
}

fn not_read(dir: &Path) -> String {
    format!(
        "the files needed from {} are there, but were not read through; give fsck that directory too",
        dir.display()
    )
}
