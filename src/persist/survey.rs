//! Finds the files that a node starts from, and checks what can be checked quickly. Writes nothing.

use std::path::Path;
use std::sync::Arc;

use super::listing::{Listed, LoneFiles};
use super::names::{FileKind, Stamp, Unusable};
use super::reader::{Contents, DataFile, Run};
use crate::sys::Disk;

pub struct Found {
    /// The snapshot and the command logs, oldest first.
    pub files: Vec<Arc<DataFile>>,
    /// The last command log, and its end. Its runs are in `runs`.
    pub log: Arc<DataFile>,
    pub tail: Contents,
    /// Of all files, newest first.
    pub runs: Vec<Run>,
    pub stamp: Stamp,
    /// None if the first start ended before it had written its empty snapshot.
    pub snapshot_len: Option<u64>,
    pub earlier_log_bytes: u64,
}

/// The last snapshot and every command log since it began; none if there are no files at all.
pub fn survey(
    disk: &dyn Disk,
    data_path: &Path,
    logs_path: &Path,
) -> Result<Option<Found>, Unusable> {
    let listed = LoneFiles::list(disk, data_path, logs_path)?;
    let open = |kind, file: &Listed| DataFile::open(disk, kind, file.path.clone());
    let snapshot =
        listed.snapshots.last().map(|file| open(FileKind::Snapshot, file)).transpose()?;
    let Some(&Listed { stamp, .. }) = listed.current_logs().last() else {
        let missing = |file: Arc<DataFile>| {
            format!("{} has no command log in {}", file.path.display(), logs_path.display())
        };
        return snapshot.map_or(Ok(None), |file| Err(Unusable::Incomplete(missing(file))));
    };
    let logs = listed.current_logs().iter().map(|file| open(FileKind::CommandLog, file));
    let logs: Vec<_> = logs.collect::<Result<_, _>>()?;
    let (first, seed) = snapshot
        .as_ref()
        .map_or((1, logs[0].header.seed), |file| (file.header.sequence, file.header.seed));
    for (log, sequence) in logs.iter().zip(first..) {
        if (log.header.sequence, log.header.seed) != (sequence, seed) {
            let (log, dir) = (log.path.display(), data_path.display());
            return Err(Unusable::Incomplete(format!(
                "the command log before {log}, or its snapshot in {dir}, is missing"
            )));
        }
    }

    let (log, earlier) = logs.split_last().expect("there is a log");
    let mut tail = log.contents()?;
    let (mut runs, mut earlier_log_bytes) = (std::mem::take(&mut tail.runs), 0);
    for file in earlier.iter().rev().chain(&snapshot) {
        let contents = file.contents()?;
        // These were sealed and synced before a later file was made, so none can be torn.
        if contents.sound_len < contents.len || !contents.open_run.refs.is_empty() {
            return Err(file.damaged(contents.sound_len));
        }
        earlier_log_bytes +=
            if file.header.kind == FileKind::CommandLog { contents.len } else { 0 };
        runs.extend(contents.runs);
    }
    let snapshot_len = snapshot.as_ref().map(|file| file.header.len);
    let files = snapshot.into_iter().chain(logs.iter().cloned()).collect();
    Ok(Some(Found { files, log: log.clone(), tail, runs, stamp, snapshot_len, earlier_log_bytes }))
}
