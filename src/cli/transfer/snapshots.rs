//! Finds snapshots and the archives that go with them, and turns their entries into records.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use super::record::{Body, Record};
use crate::index::Seed;
use crate::log::{ElementKey, Entry, Header, Marks};
use crate::persist::FileKind;
use crate::persist::offline::latest_snapshot;
use crate::store::{Attributes, Element, Expiry, STICKY, Spot};
use crate::sys::{Disk, SystemDisk, at_path, parent};
use crate::tier::{DataSet, Part};

/// A cluster's directory has one for each node, which may have its data in a further one.
const MAX_DEPTH: usize = 2;

#[derive(Default)]
pub struct Found {
    pub snapshots: Vec<PathBuf>,
    archives: BTreeSet<PathBuf>,
    /// Whether, in a directory that both roles have used, the lone node's data is meant.
    prefers_lone: bool,
}

fn directories(dir: &Path) -> Vec<PathBuf> {
    let is_wanted = |path: &PathBuf| {
        path.is_dir()
            && !path
                .file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(b"damaged_"))
    };
    let mut found: Vec<_> =
        SystemDisk.list(dir).unwrap_or_default().into_iter().filter(is_wanted).collect();
    found.sort();
    found
}

impl Found {
    pub fn new(paths: &[PathBuf], archives: &[PathBuf], prefers_lone: bool) -> Result<Self> {
        let mut this = Self { prefers_lone, ..Self::default() };
        for path in paths {
            let before = this.snapshots.len();
            if path.metadata().map_err(at_path(path))?.is_dir() {
                this.search(path, 0)?;
            } else {
                ensure!(
                    FileKind::CommandLog.stamp_of(path).is_none(),
                    "{} is a command log; name its snapshot, with --with-command-logs",
                    path.display()
                );
                this.snapshots.push(path.clone());
            }
            ensure!(
                this.snapshots.len() > before,
                "{} has no snapshot; `ramlog backup` makes one, and so does the command `checkpoint` on each node",
                path.display()
            );
        }
        for archive in archives {
            ensure!(archive.is_dir(), "--archive {} is no directory", archive.display());
            this.archives.extend(directories(archive).into_iter().chain([archive.clone()]));
        }
        // In a cluster a spilled segment may lie with any member, also one that has no snapshot.
        for snapshot in &this.snapshots {
            let dir = parent(snapshot);
            let members = directories(&dir.join("..")).into_iter().chain([dir.into()]);
            let archives = members.map(|member| member.join("archive")).chain([dir.into()]);
            this.archives.extend(archives.filter_map(|archive| archive.canonicalize().ok()));
        }
        Ok(this)
    }

    fn search(&mut self, dir: &Path, depth: usize) -> Result<()> {
        match latest_snapshot(dir, self.prefers_lone)? {
            Some(snapshot) => self.snapshots.push(snapshot),
            None if dir.join("replicas").is_dir() => _ = self.archives.insert(dir.join("archive")),
            None if depth < MAX_DEPTH => {
                directories(dir).iter().try_for_each(|dir| self.search(dir, depth + 1))?
            }
            None => {}
        }
        Ok(())
    }

    /// From the first sound copy, or why there is none.
    fn spilled_value(&self, seed: Seed, stub: Entry<'_>) -> Result<Vec<u8>, &'static str> {
        let spot = Spot::decode(stub.value());
        let mut cause = "its spilled value is in no archive that was found; see --archive";
        for archive in &self.archives {
            let Ok(file) =
                SystemDisk.open(&archive.join(DataSet::Durable(seed).name(spot.segment)))
            else {
                continue;
            };
            match Part::of(spot).read(&*file) {
                Ok(entry) if Entry::trusted(&entry).key() == stub.key() => {
                    return Ok(Entry::trusted(&entry).value().into());
                }
                _ => cause = "its spilled value is damaged; see `ramlog fsck`",
            }
        }
        Err(cause)
    }
}

/// Takes the entries of one snapshot in order. There a few collections are followed by all their
/// elements, before any other item.
pub struct Gatherer<'a> {
    found: &'a Found,
    seed: Seed,
    /// By hash and incarnation.
    open: FxHashMap<(u64, u64), Record>,
    has_had_elements: bool,
}

impl<'a> Gatherer<'a> {
    pub fn new(found: &'a Found, seed: Seed) -> Self {
        Self { found, seed, open: FxHashMap::default(), has_had_elements: false }
    }

    pub fn add_element(&mut self, entry: Entry<'_>) {
        let key = ElementKey::decode(entry.key());
        if let Some(Record { body: Body::Collection(_, list), .. }) =
            self.open.get_mut(&(key.hash, key.incarnation))
        {
            Element::of(entry).add_to_list(list);
        }
        self.has_had_elements = true;
    }

    /// For the mark of a collection that went while it was copied. False if it is not open.
    pub fn drop_collection(&mut self, tombstone: Entry<'_>) -> bool {
        let key = ElementKey::decode(tombstone.key());
        self.open.remove(&(key.hash, key.incarnation)).is_some()
    }

    /// The collections that are whole, given that an item comes next, or the end does.
    pub fn take_whole(&mut self, is_end: bool) -> Vec<Record> {
        let are_whole = std::mem::take(&mut self.has_had_elements) || is_end;
        if are_whole { self.open.drain().map(|(_, record)| record).collect() } else { Vec::new() }
    }

    /// `header` stands in for the item's. A collection is kept for its elements.
    pub fn add_item(
        &mut self,
        header: &Header,
        item: Entry<'_>,
    ) -> Result<Option<Record>, &'static str> {
        let body = if header.is_collection() {
            Body::Collection(
                Attributes::decode(item.value()).ok_or("its attributes cannot be read")?.0,
                Vec::new(),
            )
        } else {
            let data = if header.is_stub() {
                self.found.spilled_value(self.seed, item)?
            } else {
                item.value().into()
            };
            Body::Value { data, is_stale: header.marks.has(Marks::STALE) }
        };
        let expiry = match header.expires {
            0 => Expiry::Never,
            STICKY => Expiry::Sticky,
            time => Expiry::At(time),
        };
        let record = Record { key: item.key().into(), flags: header.flags, expiry, body };
        if !header.is_collection() {
            return Ok(Some(record));
        }
        self.open.insert((self.seed.hash(item.key()).0, header.cas_token()), record);
        Ok(None)
    }
}
