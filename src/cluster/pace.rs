//! Spreads out the work of a migration, so that clients keep most of the cores.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::master::Master;

/// While there are clients, work is followed by a rest this many times as long.
pub const REST: u32 = 4;
const MAX_REST: Duration = Duration::from_millis(50);

pub struct Pace<'a> {
    master: &'a Master,
    batches: u64,
    since: Instant,
}

impl<'a> Pace<'a> {
    pub fn new(master: &'a Master) -> Self {
        Self { master, batches: master.batches.load(Relaxed), since: Instant::now() }
    }

    /// To be called after each short piece of work.
    pub async fn rest(&mut self) {
        let worked = self.since.elapsed();
        tokio::task::yield_now().await;
        if self.master.batches.load(Relaxed) != self.batches {
            self.batches = self.master.batches.load(Relaxed);
            tokio::time::sleep((REST * worked).min(MAX_REST)).await;
        }
        self.since = Instant::now();
    }
}
