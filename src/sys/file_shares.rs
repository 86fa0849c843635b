//! Divides the limit on open files, so that connections cannot take the files that storage needs.

use nix::sys::resource::{Resource, getrlimit};

/// What a worker's event loop keeps open.
const FILES_PER_WORKER: usize = 4;

pub struct FileShares {
    limit: usize,
    /// All that is not for clients and workers. What the two shares below leave of it is for the command
    /// log, snapshots, replicas and the metadata store.
    reserve: usize,
}

impl FileShares {
    /// By the limit that is in force now.
    pub fn current() -> Self {
        let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE).expect("RLIMIT_NOFILE is valid");
        let limit = usize::try_from(limit).unwrap_or(usize::MAX);
        Self { limit, reserve: (limit / 8).clamp(128, 2048).min(limit / 2) }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn clients(&self, workers: usize) -> usize {
        (self.limit - self.reserve).saturating_sub(FILES_PER_WORKER * workers).max(1)
    }

    pub fn http_connections(&self) -> usize {
        (self.reserve / 8).max(1)
    }

    pub fn ssd_cache_files(&self) -> usize {
        self.reserve / 2
    }
}
