//! How a log's writers, its cleaners and its home wake each other.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Signals {
    /// For the one task that carries the log to its home: there are new bytes or events.
    pub home: Notify,
    /// For everyone who waits on the log: memory was freed, or more of it is durable.
    pub progress: Notify,
    wakes: Mutex<u64>,
    cleaner: Condvar,
}

impl Signals {
    pub fn wake_cleaner(&self) {
        *self.wakes.lock() += 1;
        self.cleaner.notify_all();
    }

    /// To be read before looking for work, and passed to [`Self::rest`] if there is none.
    pub fn cleaner_wakes(&self) -> u64 {
        *self.wakes.lock()
    }

    /// Sleeps until a wake-up later than `seen`, or for `limit`.
    pub fn rest(&self, seen: u64, limit: Duration) {
        let mut wakes = self.wakes.lock();
        if *wakes == seen {
            self.cleaner.wait_for(&mut wakes, limit);
        }
    }

    /// Waits until `check` has an answer, trying it after each step of progress.
    pub async fn until<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            if let Some(answer) = check() {
                return answer;
            }
            progress.await;
        }
    }
}
