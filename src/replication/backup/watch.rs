//! A backup's look at its own disk: whether the replicas are still there, and whether more would fit.
//!
//! Writes to an open file go on succeeding after the file has been removed or replaced. So the
//! backup lists its directory now and then, and marks the replicas whose files are gone as lost.
//! Their masters learn of that with their next heartbeat, and copy those segments again.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::Backup;
use super::file::ReplicaFile;
use crate::sys::blocking;
use crate::transport::{MasterId, ReplicaId};

/// A failed write counts for this long. A master tries a failing backup again more often than that.
const WRITE_ERROR_LIFE: Duration = Duration::from_secs(5);
/// Where there are more closed replicas than this, they take turns at having their lengths checked.
const CLOSED_FILES_PER_CHECK: usize = 512;
/// The rest are reported once the master has given these up.
const MAX_LOST_REPORTED: usize = 1024;

/// Why a backup cannot be counted on to take replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DiskFault {
    Full(String),
    Failing(String),
}

impl From<&io::Error> for DiskFault {
    fn from(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full(error.to_string()),
            _ => Self::Failing(error.to_string()),
        }
    }
}

#[derive(Default)]
pub(super) struct DiskState {
    /// What the latest check found.
    checked: Option<DiskFault>,
    /// When a write last failed, and how.
    failed_write: Option<(Duration, DiskFault)>,
}

impl Backup {
    pub fn disk_fault(&self) -> Option<DiskFault> {
        let state = self.disk_state.lock();
        let is_recent = |(at, _): &(Duration, _)| self.clock.monotonic() < *at + WRITE_ERROR_LIFE;
        let failed_write = state.failed_write.clone().filter(is_recent);
        state.checked.clone().or(failed_write.map(|(_, fault)| fault))
    }

    /// The master's replicas whose files are gone, and which it has not yet given up.
    pub fn lost_replicas(&self, master: MasterId) -> Vec<ReplicaId> {
        let lost = self.lost.lock();
        let of_master = lost.range((master, ReplicaId(0))..=(master, ReplicaId(u64::MAX)));
        of_master.map(|&(_, replica)| replica).take(MAX_LOST_REPORTED).collect()
    }

    /// The masters that have not yet given up some replica whose file is gone.
    pub fn masters_with_lost_replicas(&self) -> BTreeSet<MasterId> {
        self.lost.lock().iter().map(|&(master, _)| master).collect()
    }

    /// Remembers the error if it is the disk's, and not that of a request that came out of order.
    pub(super) fn note_write_error(&self, error: &io::Error) {
        if error.kind() != ErrorKind::Other {
            self.disk_state.lock().failed_write = Some((self.clock.monotonic(), error.into()));
        }
    }

    /// Looks at the disk once. With less than `needed_bytes` free, it counts as full.
    pub async fn check_disk(self: &Arc<Self>, needed_bytes: u64) {
        let this = self.clone();
        let free_bytes = blocking(move || {
            this.find_lost_replicas()?;
            this.disk.writable_bytes(&this.dir)
        });
        let fault = match free_bytes.await {
            Ok(free_bytes) if free_bytes >= needed_bytes => None,
            Ok(_) => Some(DiskFault::Full(format!(
                "{} has no room for another segment",
                self.dir.display()
            ))),
            Err(error) => Some(DiskFault::from(&error)),
        };
        self.disk_state.lock().checked = fault;
    }

    /// Has the replica's master copy the segment again.
    pub(super) fn give_up(&self, file: &ReplicaFile) {
        file.mark_lost();
        self.lost.lock().insert((file.name.master, file.name.replica));
    }

    fn find_lost_replicas(&self) -> io::Result<()> {
        // No file is removed while this is held, and each of `stored` was made before the listing.
        let _directory = self.directory.lock();
        let mut stored: Vec<_> = self.state.lock().replicas.values().cloned().collect();
        stored.retain(|file| file.is_open() || file.info().is_some());
        let listed: BTreeSet<_> = match self.disk.list(&self.dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => BTreeSet::new(),
            paths => paths?.into_iter().collect(),
        };
        let rounds = stored.len().div_ceil(CLOSED_FILES_PER_CHECK) as u64;
        let round = self.clock.monotonic().as_secs();
        stored.retain(|file| {
            let is_due = file.is_open() || file.name.replica.0 % rounds == round % rounds;
            !listed.contains(&file.path) || is_due && file.is_replaced(&*self.disk)
        });
        for file in &stored {
            self.give_up(file);
        }
        if let Some(first) = stored.first() {
            tracing::error!(
                "{} replicas were removed or replaced under this node, among them {}; their masters copy them again",
                stored.len(),
                first.path.display()
            );
        }
        Ok(())
    }
}
