//! How far each master's log is known to have come. It exposes a replica from the past.
//!
//! A disk that was restored from a snapshot holds a head that looks like the end of a log, and the
//! backups with the true end may be away. So each master reports its progress in its heartbeats, and
//! every member writes down the latest that it has heard, and its own. A recovery asks all members,
//! and refuses an end that comes before any of their answers.
//!
//! Those reports lag by a heartbeat. So a master also writes its own progress to a second file before
//! it acknowledges anything. While its disk survives, not even its last write can be rolled back.
//!
//! The files are not synced, since one that lags only knows less. But a power cut may take from the
//! replicas what was written and not synced, and may spare these files. So after the machine has
//! booted again, only the synced progress counts.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::note::{Flush, Note};
use crate::cluster::map::ClusterMap;
use crate::sys::{Disk, blocking};
use crate::transport::{End, MapVersion, MasterId, Progress};

pub const FILE: &str = "log-progress";
pub const OWN_FILE: &str = "own-progress";
pub const MAGIC: &str = "RAMLOGLP";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stored {
    /// The map whose member ids these are. After a rollback, an id may have meant another log.
    map: MapVersion,
    boot_id: String,
    logs: BTreeMap<MasterId, Progress>,
}

struct File {
    note: Note,
    /// What this process has last written to it.
    contents: Option<Stored>,
}

pub struct KnownProgress {
    /// Held throughout a write. It is taken before `known`.
    file: Mutex<File>,
    known: Mutex<Stored>,
    /// For this node's own log. None if the files could not be made.
    own_note: Mutex<Option<Note>>,
}

impl KnownProgress {
    /// `boot_id` differs after each start of the machine, and is empty where that cannot be told.
    pub fn open(
        disk: Arc<dyn Disk>,
        data_dir: &Path,
        map: &ClusterMap,
        boot_id: String,
    ) -> Result<Arc<Self>> {
        let (note, of_all) = Note::open::<Stored>(disk.clone(), MAGIC, &data_dir.join(FILE))?;
        let (own_note, of_own) = Note::open::<Stored>(disk, MAGIC, &data_dir.join(OWN_FILE))?;
        let this = Self {
            file: Mutex::new(File { note, contents: None }),
            known: Mutex::new(Stored {
                map: map.version(),
                boot_id: boot_id.clone(),
                logs: BTreeMap::new(),
            }),
            own_note: Mutex::default(),
        };
        for stored in of_all.into_iter().chain(of_own).filter(|stored| map.follows(stored.map)) {
            let is_same_boot = stored.boot_id == boot_id && !boot_id.is_empty();
            for (master, Progress { written, synced }) in stored.logs {
                let written = if is_same_boot { written } else { synced };
                this.record(master, Progress { written, synced });
            }
        }
        if let Err(error) = this.take_over_own_note(own_note) {
            tracing::warn!("this master's progress cannot be written down: {error}");
        }
        Ok(Arc::new(this))
    }

    /// What the last incarnation left in `note` moves to the other file, before this one overwrites it.
    fn take_over_own_note(&self, mut note: Note) -> io::Result<()> {
        self.write_file()?;
        note.keep_open()?;
        *self.own_note.lock() = Some(note);
        Ok(())
    }

    /// Writes down this node's own progress. Like a backup's append, it waits only for the page cache.
    pub fn record_own(&self, master: MasterId, progress: Progress) {
        self.record(master, progress);
        let stored = {
            let known = self.known.lock();
            let logs = [(master, progress)].into();
            Stored { map: known.map, boot_id: known.boot_id.clone(), logs }
        };
        if let Some(note) = &mut *self.own_note.lock() {
            // The check of the disk reports a failure that lasts.
            let _ = note.write(&stored, Flush::Unsynced);
        }
    }

    pub fn record(&self, master: MasterId, progress: Progress) {
        let logs = &mut self.known.lock().logs;
        let known = logs.entry(master).or_default();
        known.written = known.written.max(progress.written);
        known.synced = known.synced.max(progress.synced);
    }

    /// The master's log cannot end before this.
    pub fn least_end(&self, master: MasterId) -> End {
        self.known.lock().logs.get(&master).map(|progress| progress.written).unwrap_or_default()
    }

    /// Takes in a new map, and keeps only the logs that a recovery by it could still ask for.
    pub fn observe(&self, map: &ClusterMap) {
        let mut known = self.known.lock();
        known.map = map.version();
        known.logs.retain(|&master, _| !map.is_recovered(master));
    }

    /// Writes the file, if there is anything new.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        blocking(move || this.write_file()).await
    }

    fn write_file(&self) -> io::Result<()> {
        let mut file = self.file.lock();
        let known = self.known.lock().clone();
        if file.contents.as_ref() != Some(&known) {
            file.note.write(&known, Flush::Unsynced)?;
            file.contents = Some(known);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::Seed;
    use crate::log::SegmentId;
    use crate::sys::test_disk::TestDisk;

    #[tokio::test]
    async fn after_a_boot_only_what_was_synced_counts_and_under_another_map_nothing() {
        let disk = TestDisk::default();
        let open = |writer, boot_id: &str| {
            let mut map = ClusterMap::new(Seed(1), 3);
            map.advance(writer);
            KnownProgress::open(Arc::new(disk.clone()), Path::new("/data"), &map, boot_id.into())
        };
        let synced = End { segment: SegmentId(4), len: 100 };
        let written = End { segment: SegmentId(5), len: 50 };
        let known = open(1, "first").unwrap();
        known.record(MasterId(7), Progress { written, synced });
        known.save().await.unwrap();
        known.record_own(MasterId(8), Progress { written, synced });

        // Each start of a new incarnation overwrites what the last one wrote of itself.
        open(1, "first").unwrap().record_own(MasterId(9), Progress::default());
        for (writer, boot_id, least) in
            [(1, "first", written), (1, "second", synced), (2, "second", End::default())]
        {
            let known = open(writer, boot_id).unwrap();
            assert_eq!([7, 8].map(|id| known.least_end(MasterId(id))), [least; 2]);
        }
    }
}
