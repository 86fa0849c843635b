//! The clock and the disk, behind traits, and the few other things asked of the system.

mod busy_poll;
pub mod cgroup;
mod clock;
mod disk;
mod file_shares;
mod latencies;
mod logging;
pub mod process;
mod stderr;
mod syslog;
#[cfg(test)]
pub mod test_disk;
mod watched;

pub use busy_poll::BusyPoll;
#[cfg(any(test, fuzzing))]
pub use clock::ManualClock;
pub use clock::{Clock, SystemClock};
pub use disk::{Disk, DiskFile, SystemDisk, at_path, install_file, parent, replace_file};
pub use file_shares::FileShares;
pub use latencies::{Distribution, Latencies};
pub use logging::Verbosity;
pub use stderr::dropped_log_lines;
pub use watched::Watched;

#[cfg(test)]
tokio::task_local! {
    /// In a simulation: decides how long blocking work takes, which then needs no thread.
    pub static SIMULATED_WORK: std::cell::RefCell<fastrand::Rng>;
}

/// Runs file or CPU work that would stall an event loop on a thread of its own.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    #[cfg(test)]
    if let Ok(millis) = SIMULATED_WORK.try_with(|random| random.borrow_mut().u64(..3)) {
        tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down and is about to drop the caller.
        Err(_) => std::future::pending().await,
    }
}
