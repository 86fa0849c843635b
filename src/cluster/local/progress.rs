//! How far each master's log is known to have come. It exposes a replica from the past.
//!
//! A disk that was restored from a snapshot holds a head that looks like the end of a log, and the
//! backups with the true end may be away. So each master reports its progress in its heartbeats, and
//! every member writes down the latest that it has heard, and its own. A recovery asks all members,
//! and refuses an end that comes before any of their answers.
//!
//! The file is not synced, since one that lags only knows less. But a power cut may take from the
//! replicas what was written and not synced, and may spare this file. So after the machine has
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
}

impl KnownProgress {
    /// `boot_id` differs after each start of the machine, and is empty where that cannot be told.
    pub fn open(
        disk: Arc<dyn Disk>,
        data_dir: &Path,
        map: &ClusterMap,
        boot_id: String,
    ) -> Result<Arc<Self>> {
        let (note, stored) = Note::open::<Stored>(disk, MAGIC, &data_dir.join(FILE))?;
        let mut known = Stored { map: map.version(), boot_id, logs: BTreeMap::new() };
        if let Some(stored) = stored.filter(|stored| map.follows(stored.map)) {
            known.logs = stored.logs;
            if stored.boot_id != known.boot_id || known.boot_id.is_empty() {
                for progress in known.logs.values_mut() {
                    progress.written = progress.synced;
                }
            }
        }
        let file = File { note, contents: None };
        Ok(Arc::new(Self { file: Mutex::new(file), known: Mutex::new(known) }))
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
        blocking(move || {
            let mut file = this.file.lock();
            let known = this.known.lock().clone();
            if file.contents.as_ref() != Some(&known) {
                file.note.write(&known, Flush::Unsynced)?;
                file.contents = Some(known);
            }
            Ok(())
        })
        .await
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

        assert_eq!(open(1, "first").unwrap().least_end(MasterId(7)), written);
        assert_eq!(open(1, "second").unwrap().least_end(MasterId(7)), synced);
        assert_eq!(open(2, "first").unwrap().least_end(MasterId(7)), End::default());
    }
}
